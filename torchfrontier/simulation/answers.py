"""What an estimator, or a plain function of a panel, says about a batch of replications."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.panel import Panel
from torchfrontier.core.status import Status
from torchfrontier.simulation.plan import Function

_KEYS = ("beta", "std_errors", "effect", "efficiency", "converged")


class Answer(NamedTuple):
    given: Any  # as it was returned
    status: Tensor
    beta: Tensor
    effect: Tensor  # NaN where there is none, like the next
    efficiency: Tensor
    std_errors: Tensor | None = None  # of the slopes, from a function

    @staticmethod
    def of(label: str, model: Estimator | Function, panel: Panel, *, cost: bool) -> "Answer":
        given = (
            (replace(model, cost=True) if cost else model).fit(panel) if isinstance(model, Estimator) else model(panel)
        )
        if not isinstance(given, Fit):
            return _of_function(label, given, panel)
        if given.beta.shape != (len(panel), panel.x.shape[-1]) or given.effect.shape != panel.y.shape:
            raise SpecificationError(f"{label} gives a Fit of another panel's shape. Return a dict of tensors instead.")
        return Answer(given, given.status, given.beta.detach(), given.effect.detach(), given.efficiency.detach())


def _of_function(label: str, given: Any, panel: Panel) -> Answer:
    """It gives the slopes, or a mapping or a record that has some of `_KEYS` and whatever its metrics need."""
    parts = {"beta": given} if isinstance(given, Tensor | np.ndarray) else given
    parts = parts if isinstance(parts, Mapping) else {key: getattr(given, key) for key in _KEYS if hasattr(given, key)}
    if not parts:
        raise SpecificationError(
            f"{label} returns a {type(given).__name__}. Return a Fit, the slopes as [batch, k], or a dict with some "
            f"of {', '.join(_KEYS)}."
        )

    def part(key: str, *shape: int) -> Tensor:
        values = torch.as_tensor(parts.get(key, torch.nan), device=panel.device).detach().double()
        values = values[..., None] if len(shape) == 3 and values.ndim == 2 else values
        if key in parts and values.shape not in (shape, (*shape[:-1], 1) if len(shape) == 3 else shape):
            raise SpecificationError(f"The {key} of {label} is {list(values.shape)}, and must be {list(shape)}.")
        return values.expand(shape)

    slopes = len(panel), panel.x.shape[-1]
    beta, stopped = part("beta", *slopes), part("converged", len(panel)) == 0
    status = torch.where(stopped, Status.ITERATION_LIMIT, Status.CONVERGED)
    status = status.masked_fill(~beta.isfinite().all(-1) & ("beta" in parts), Status.INVALID_DATA)
    scores = (part(key, *panel.y.shape) for key in ("effect", "efficiency"))
    return Answer(given, status, beta, next(scores), next(scores), part("std_errors", *slopes))
