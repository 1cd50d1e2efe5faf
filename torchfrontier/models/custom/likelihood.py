"""A user's log-density and its companions, with their answers checked."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.records import Residuals

Kind = Literal["scale", "location", "real", "positive", "unit"]
Density = Callable[[Tensor, Tensor, dict[str, Tensor]], Tensor]
"""(residual, mask, parameters) -> [batch, firm, time] or [batch, firm]."""
Sampler = Callable[[Random, torch.Size, dict[str, Tensor]], Tensor]

_ZERO = "the data leave no room for that part of the error."


class Definition(NamedTuple):
    """The arguments of `torchfrontier.custom_model`."""

    name: str
    loglik: Density
    kinds: tuple[tuple[str, Kind], ...]
    efficiency: Density | None
    simulate: Sampler | None
    initial: tuple[tuple[str, float], ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(name, kind, _ZERO)
            if kind in ("scale", "location")
            else Parameter(name, "ratio", domain=None if kind == "real" else kind)
            for name, kind in self.kinds
        )

    def terms(self, residual: Tensor, pattern: ObservationPattern, params: dict[str, Tensor]) -> Tensor:
        """The log-likelihood's, [batch, firm, term], and zero where nothing is observed."""
        mask = pattern.mask.expand_as(residual)
        terms = self._by_cell_or_firm("loglik", self.loglik(residual, mask, params), residual)
        return torch.where(mask if terms.shape == mask.shape else mask.any(-1, keepdim=True), terms, 0.0)

    def log_efficiency(self, at: Residuals[Any]) -> Tensor:
        if self.efficiency is None:
            return torch.full_like(at.values, torch.nan)
        mask = at.pattern.mask.expand_as(at.values)
        scores = self._by_cell_or_firm("efficiency", self.efficiency(at.values, mask, at.params), at.values)
        return torch.where(mask, scores, 1.0).clamp_min(torch.finfo(scores.dtype).tiny).log()

    def _by_cell_or_firm(self, function: str, values: object, residual: Tensor) -> Tensor:
        if isinstance(values, Tensor) and values.shape in (residual.shape, (*residual.shape[:2], 1)):
            return values
        if isinstance(values, Tensor) and values.shape == residual.shape[:2]:
            return values[..., None]
        given = list(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise SpecificationError(
            f"The {function} of {self.name} gives {given} for a residual of {list(residual.shape)}. It must give a "
            "tensor with a value for each cell, [batch, firm, time], or for each firm, [batch, firm]."
        )
