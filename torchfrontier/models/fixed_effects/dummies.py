"""The firms' constants as parameters (Greene 2005), concentrated out of the likelihood."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem, Solution
from torchfrontier.models.composed.likelihood import RowError, TruncatedNormal
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.fixed_effects.within import SkewStarts

_LEAST_NOISE = 0.01
"""Of the residuals' standard deviation. Toward zero each constant rests on one row, and the likelihood has corners."""
_MOST_STEPS = 40


def less_constants(error: RowError, residual: Tensor, pattern: ObservationPattern) -> Tensor:
    """Each firm's residuals less its likeliest constant, through which derivatives pass."""
    with torch.no_grad():
        constant, bend = _likeliest(detach(error), residual.detach(), pattern)
    if torch.is_grad_enabled():
        for _ in range(derivatives.order()):  # each step makes one more order of derivatives right
            constant = constant + _slope_and_bend(error, residual - constant, pattern)[0] / bend
    return pattern.observed(residual - constant)


def _slope_and_bend(error: RowError, residual: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """Of a firm's log-likelihood in its constant. They are moments of the noise given the residual."""
    posterior, precision = error.posterior(residual), error.sigma_v.square().reciprocal()
    assert isinstance(posterior, TruncatedNormal)
    slope, bend = residual + posterior.mean(), (1 - posterior.variance().detach() * precision).clamp(1e-10, 1)
    slope, bend = (pattern.observed(part * precision).sum(-1, keepdim=True) for part in (slope, bend))
    return slope, bend.masked_fill(bend == 0, 1.0)


def _likeliest(error: RowError, residual: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """The slope is convex and falls, so after its first step Newton's method rises to the root from the left."""
    centred = pattern.observed(residual + error.prior.mean())
    # A density with one peak has it within √3 standard deviations of its mean.
    reach = (3 * (error.sigma_v.square() + error.prior.variance())).sqrt()
    lowest = pattern.observed(centred - reach, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
    highest_row = pattern.observed(residual - error.sigma_v, -torch.inf).amax(-1, keepdim=True)
    constant = torch.maximum(firm_means(centred, pattern), highest_row)
    for _ in range(_MOST_STEPS):
        slope, bend = _slope_and_bend(error, residual - constant, pattern)
        constant = torch.maximum(constant + slope / bend, lowest)
        if not (slope.square() > 1e-16 * bend).any():
            break
    return constant, bend


@dataclass(frozen=True)
class DummiesMaximisation(SkewStarts):
    def rows(self, problem: Problem) -> RowData:
        rows = super().rows(problem)
        return rows._replace(least_noise=rows.least_noise.clamp_min(_LEAST_NOISE))

    def params(self, point: Tensor, rows: RowData) -> Tensor:
        """A σ_v on its floor is a share of the standard unit, and so its derivatives must follow that unit's."""
        params = super().params(point, rows)
        if self.errors.log_sigma_v is not None or not rows.sample.variables.requires_grad:
            return params
        unit, (before, noise, after) = (
            (rows.moment(2)[:, None] + 1e-30).sqrt(),
            params.tensor_split([1 + rows.k, 2 + rows.k], 1),
        )
        return torch.cat([before, noise * (unit / unit.detach()), after], -1)

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[Any]:
        solution = super().solution(result, data)
        return solution._replace(n_params=solution.n_params + data.sample.pattern.firms)
