"""The options of the time-varying frontier, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.core.records import Residuals
from torchfrontier.core.relative import Trim
from torchfrontier.core.sample import Observations
from torchfrontier.core.terms import Regressors, Terms, columns_of
from torchfrontier.models.tv.blocks import TRENDS, Name, StateBlocks
from torchfrontier.models.tv.smoother import Smoothed, smooth


@dataclass(frozen=True, kw_only=True)
class TimeVaryingOptions(SearchEstimator):
    firm: Name = "random_walk"
    common: Name = "constant"
    slopes: Name = "random_walk"
    varying: Regressors | None = None
    shift: bool = True
    trim: Trim = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slopes == "constant" and self.varying is not None:
            raise SpecificationError("With slopes='constant' no slope varies. Leave varying out, or choose a trend.")


def blocks_of(model: TimeVaryingOptions, k: int) -> StateBlocks:
    varying = tuple(range(k)) if model.varying is None else Terms.of(model.varying, "x").columns
    slopes = TRENDS[model.slopes if varying else "constant"]
    return StateBlocks(TRENDS[model.firm], TRENDS[model.common], slopes, varying if any(slopes) else ())


def shifted_regressors(
    model: TimeVaryingOptions,
    observations: Observations,
    columns: Sequence[int] | None = None,
    origin: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The production frontier's regressors or some of them, less their origin: [batch, k, firm, time], and that."""
    x, pattern, k = observations.x.movedim(-1, 1), observations.pattern, observations.x.shape[-1]
    shifted = blocks_of(model, k).varying if model.shift else ()
    x, columns = (x.double(), range(k)) if columns is None else (columns_of(x, columns).double(), columns)
    parts = [
        pattern.observed(values, torch.inf).amin((1, 2))[:, None] if column in shifted else x.new_zeros(len(x), 1)
        for column, values in zip(columns, x.unbind(1), strict=True)
    ]
    origin = torch.cat([x[:, :0, 0, 0], *parts], 1) if origin is None else origin
    moved = origin[..., None, None] - x if model.cost else x - origin[..., None, None]
    return moved if pattern.complete else moved.masked_fill_(~pattern.mask[:, None], 0.0), origin


def smoothed(model: TimeVaryingOptions, at: Residuals[Any], *, errors: bool) -> Smoothed:
    assert at.regressors is not None
    blocks = blocks_of(model, at.regressors.shape[1])
    return smooth(blocks, at.values, at.regressors, at.pattern, at.params["variances"], errors=errors)
