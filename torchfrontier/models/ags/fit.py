"""What a fit of the model offers firm by firm, as tensors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import blockwise, map_tensors, per_member
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit, Result
from torchfrontier.core.hypotheses import Outcomes
from torchfrontier.core.linalg import diagonal
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.errors import LevelCovariance, equal_speeds
from torchfrontier.models.ags.jackknife import speed_bias
from torchfrontier.models.ags.method import State
from torchfrontier.models.ags.path import Path, frontier

if TYPE_CHECKING:
    from torchfrontier.models.ags.estimator import AGS


class ByFirm(NamedTuple):
    """[batch, firm] each, and NaN for a firm that has none."""

    estimate: Tensor
    std_error: Tensor


class _Inference(NamedTuple):
    """In standard units."""

    inefficiency: ByFirm
    speeds: ByFirm
    output_loss: ByFirm
    equal_inefficiency: Outcomes
    equal_speeds: Outcomes  # Wald's, which only a fit that release 0.1.0 saved reports


class AGSFit(Fit):
    """`effect` is φᵢ and `efficiency` is exp(φᵢ − best), both for the long run. What follows carries no gradient."""

    estimator: AGS

    @property
    def long_run(self) -> ByFirm:
        """Long-run inefficiency relative to the best firm, best − φᵢ."""
        return self._presented(self._inference.inefficiency, self._estimates.scaling.scale)

    @property
    def speeds(self) -> ByFirm:
        """ρᵢ, the share of its distance from its long-run level that a firm removes in a period."""
        return self._presented(self._inference.speeds, torch.ones_like(self._estimates.nobs))

    @property
    def output_loss(self) -> ByFirm:
        """(1 − ρᵢ)γ/ρᵢ, the log output lost, or log cost added, by adopting innovations slowly (eq. 5)."""
        if self.estimator.time_effects != "trend":
            raise SpecificationError("The output loss is defined by a linear trend. Fit with time_effects='trend'.")
        return self._presented(self._inference.output_loss, self._estimates.scaling.scale)

    @cached_property
    def short_run(self) -> Tensor:
        """[batch, firm, time]: best − φᵢ − aᵢₜ, the distance from the best firm's long-run path, noise and all."""

        def block(observations: Observations, estimates: Estimates) -> Tensor:
            residual, own = self.estimator._residual(observations, estimates.params, estimates.solution.state)
            coverage = observations.coverage
            effect, log_efficiency = self.estimator._predict(residual, coverage, own)
            path = Path.of(residual, coverage, own, cost=self.estimator.cost)
            return coverage.observed(effect - log_efficiency - path.series, torch.nan)

        return self._from_data(block).masked_fill(~self._estimated[:, None, None], torch.nan).to(self.panel.dtype)

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Wald's limits, [batch, p] each. Those of ρ also span the ones about ρ less its bias, by the jackknife."""
        lower, upper = super().conf_int(level=level)
        if not self._first_release:
            lower[:, -1] -= self._speed_bias.clamp_min(0)
            upper[:, -1] -= self._speed_bias.clamp_max(0)
        return lower, upper

    @cached_property
    def _speed_bias(self) -> Tensor:
        """By the jackknife. Where a half cannot be fitted, it is that of least squares (Nickell 1981)."""
        bias = self._from_data(partial(speed_bias, self.estimator._estimate, self.estimator._form))
        nickell = (2 - self._estimates.params[:, -1].detach()) / self._rows_by_firm
        return torch.where(bias.isnan(), nickell, bias).to(self.panel.dtype)

    @property
    def _rows_by_firm(self) -> Tensor:
        """[batch]: the mean number of rows with lags, among the firms that have any."""
        rows = self.estimator._form.rows(Coverage.of(self.panel.mask))
        return rows.nobs / rows.firms

    @cached_property
    def _time_effect(self) -> Tensor:
        def block(observations: Observations, estimates: Estimates) -> Tensor:
            residual, own = self.estimator._residual(observations, estimates.params, estimates.solution.state)
            return frontier(residual, observations.coverage, own, cost=self.estimator.cost).expand_as(residual)

        return self._from_data(block) * (-1 if self.estimator.cost else 1)

    @cached_property
    def _inference(self) -> _Inference:
        return self._from_equation(self._infer)

    def _infer(self, equation: Equation, state: State) -> _Inference:
        theta, free, levels = state["theta"], state["free"], state["levels"]
        linearised = self.estimator._method.linearise(equation, state)
        cov = self.estimator._theta_covariance(equation, linearised, state)
        present, speeds = state["present"], equation.speeds
        covariance = LevelCovariance.of(equation, linearised, theta, cov)
        best, base = levels.masked_fill(~present, -torch.inf).max(-1, keepdim=True)
        variances = covariance.distance_variances(base).masked_fill(state["exact"][:, None], 0.0)

        def loss(theta: Tensor) -> Tensor:
            return (1 / theta[:, speeds] - 1) * equation.trend(theta)

        def by_firm(estimate: Tensor, variance: Tensor, known: Tensor) -> ByFirm:
            return ByFirm(*(torch.where(known & present, part, torch.nan) for part in (estimate, variance.sqrt())))

        by_theta, has_speed = derivatives.scores(loss, theta), free[:, speeds]
        return _Inference(
            by_firm(best - levels, variances, present),
            by_firm(theta[:, speeds], diagonal(cov)[:, speeds], has_speed),
            by_firm(loss(theta), (by_theta @ cov * by_theta).sum(-1), has_speed),
            covariance.equality(levels),
            equal_speeds(theta[:, speeds], cov[:, speeds, speeds], has_speed),
        )

    def _from_equation(self, function: Callable[[Equation, State], Result]) -> Result:
        def block(observations: Observations, estimates: Estimates) -> Result:
            return function(self.estimator._equation(observations, estimates.scaling), estimates.solution.state)

        size = self.estimator._members("block", self.panel.x)
        return self._from_data(lambda observations, estimates: blockwise(block, observations, estimates, size=size))

    def _presented(self, values: ByFirm, unit: Tensor) -> ByFirm:
        def shown(part: Tensor, known: Tensor) -> Tensor:
            return torch.where(per_member(known, part), part * per_member(unit, part), torch.nan).to(self.panel.dtype)

        return map_tensors(shown, values, ByFirm(self._estimated, self.converged))
