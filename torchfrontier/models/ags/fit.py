"""What a fit of the model offers firm by firm, as tensors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core import driver
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit, Frontier, Result
from torchfrontier.core.inference.covariance import delta_variances
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, chi_square
from torchfrontier.core.numerics.batching import blockwise, map_tensors, per_member
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates, Residuals
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations
from torchfrontier.models.ags import alike
from torchfrontier.models.ags.differences import DifferenceGMM
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.errors import LevelCovariance, equal_speeds
from torchfrontier.models.ags.gmm import TwoStep
from torchfrontier.models.ags.jackknife import speed_bias
from torchfrontier.models.ags.method import AdjustmentState
from torchfrontier.models.ags.nlgls import IteratedGLS
from torchfrontier.models.ags.options import (
    AGSOptions,
    covariance_of_theta,
    equation_of,
    lags_of,
    members_at_once,
    method_of,
    theta_covariance,
)
from torchfrontier.models.ags.path import Path, frontier


class ByFirm(NamedTuple):
    """[batch, firm] each, and NaN for a firm that has none."""

    estimate: Tensor
    std_error: Tensor


class _Inference(NamedTuple):
    """In standard units."""

    inefficiency: ByFirm
    speeds: ByFirm
    output_loss: ByFirm
    equal_inefficiency: TestResult
    equal_speeds: TestResult  # Wald's, which only a fit that release 0.1.0 saved reports


class AGSFit(Fit):
    """`effect` is φᵢ and `efficiency` is exp(φᵢ − best), both for the long run. What follows carries no gradient."""

    estimator: AGSOptions

    @property
    def long_run(self) -> ByFirm:
        """Long-run inefficiency relative to the best firm, best − φᵢ."""
        return self._presented(self._inference.inefficiency, self.estimates.scaling.scale)

    @property
    def speeds(self) -> ByFirm:
        """ρᵢ, the share of its distance from its long-run level that a firm removes in a period."""
        return self._presented(self._inference.speeds, torch.ones_like(self.estimates.nobs))

    @property
    def output_loss(self) -> ByFirm:
        """(1 − ρᵢ)γ/ρᵢ, the log output lost, or log cost added, by adopting innovations slowly (eq. 5)."""
        if self.estimator.time_effects != "trend":
            raise SpecificationError("The output loss is defined by a linear trend. Fit with time_effects='trend'.")
        return self._presented(self._inference.output_loss, self.estimates.scaling.scale)

    @cached_property
    def short_run(self) -> Tensor:
        """[batch, firm, time]: best − φᵢ − aᵢₜ, the distance from the best firm's long-run path, noise and all."""

        def distance(at: Residuals[AdjustmentState]) -> Tensor:
            effect, log_efficiency = against_best(self.estimator.predict(at).effect, at.pattern, trim=0.0)
            path = Path.of(at, cost=self.estimator.cost)
            return at.pattern.observed(effect - log_efficiency - path.series, torch.nan)

        return self.from_residuals(distance).masked_fill(~self.estimated[:, None, None], torch.nan).to(self.panel.dtype)

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Wald's limits, [batch, p] each. If firms' constants bias ρ, its limits also span those about ρ less that.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        lower, upper = super().conf_int(level=level)
        if not (self.solution.first_release or lags_of(self.estimator).differenced):
            lower[:, -1] -= self._speed_bias.clamp_min(0)
            upper[:, -1] -= self._speed_bias.clamp_max(0)
        return lower, upper

    @cached_property
    def _speed_bias(self) -> Tensor:
        """By the jackknife. Where a half cannot be fitted, it is that of least squares (Nickell 1981)."""
        bias = self.from_data(partial(speed_bias, partial(driver.estimate, self.estimator), lags_of(self.estimator)))
        nickell = (2 - self.estimates.params[:, -1].detach()) / rows_by_firm(self)
        return torch.where(bias.isnan(), nickell, bias).to(self.panel.dtype)

    @property
    def frontier(self) -> Frontier:
        return super().frontier._replace(time_effect=self._time_effect)

    @cached_property
    def _time_effect(self) -> Tensor:
        cost = self.estimator.cost
        return self.from_residuals(lambda at: frontier(at, cost=cost).expand_as(at.values)) * (-1 if cost else 1)

    @cached_property
    def _inference(self) -> _Inference:
        return self._from_equation(self._infer)

    @cached_property
    def first_stage(self) -> Tensor:
        """[batch]: under difference GMM, the F statistic for how well the instruments show the speed. Otherwise NaN."""
        if not isinstance(method := method_of(self.estimator), DifferenceGMM):
            return torch.full_like(self.loglik, torch.nan)
        return torch.where(self.converged, self._from_equation(method.strength), torch.nan).to(self.panel.dtype)

    def _infer(self, equation: Equation, state: AdjustmentState) -> _Inference:
        theta, free, levels = state.theta, state.free, state.levels
        cov, linearised = covariance_of_theta(self.estimator, equation, state)
        present, speeds = state.present, equation.speeds
        if linearised is None:
            covariance = LevelCovariance.of_means(equation, theta, cov)
        else:
            covariance = LevelCovariance.of(equation, linearised, theta, cov)
        best, base = levels.masked_fill(~present, -torch.inf).max(-1, keepdim=True)
        variances = covariance.distance_variances(base).masked_fill(state.exact[:, None], 0.0)

        def loss(theta: Tensor) -> Tensor:
            return (1 / theta[:, speeds] - 1) * equation.trend(theta)

        def by_firm(estimate: Tensor, variance: Tensor, known: Tensor) -> ByFirm:
            return ByFirm(*(torch.where(known & present, part, torch.nan) for part in (estimate, variance.sqrt())))

        has_speed = free[:, speeds]
        return _Inference(
            by_firm(best - levels, variances, present),
            by_firm(theta[:, speeds], diagonal(cov)[:, speeds], has_speed),
            by_firm(loss(theta), delta_variances(loss, theta, cov), has_speed),
            covariance.equality(levels),
            equal_speeds(theta[:, speeds], cov[:, speeds, speeds], has_speed),
        )

    def _from_equation(self, function: Callable[[Equation, AdjustmentState], Result]) -> Result:
        def block(observations: Observations, estimates: Estimates) -> Result:
            return function(equation_of(self.estimator, observations, estimates.scaling), estimates.solution.state)

        size = members_at_once(self.estimator, "block", self.panel.x)
        return self.from_data(lambda observations, estimates: blockwise(block, observations, estimates, size=size))

    def _presented(self, values: ByFirm, unit: Tensor) -> ByFirm:
        def shown(part: Tensor, known: Tensor) -> Tensor:
            return torch.where(per_member(known, part), part * per_member(unit, part), torch.nan).to(self.panel.dtype)

        return map_tensors(shown, values, ByFirm(self.estimated, self.converged))


def rows_by_firm(fit: AGSFit) -> Tensor:
    """[batch]: the mean number of rows with lags, among the firms that have any."""
    rows = lags_of(fit.estimator).rows(ObservationPattern.of(fit.panel.mask))
    return rows.nobs / rows.firms


def hypotheses(method: TwoStep | IteratedGLS | DifferenceGMM, *, firm_speeds: bool) -> dict[str, Hypothesis]:
    """The tests that each way of fitting the model offers (§3)."""
    tests = {}

    def add(name: str, title: str, null: str, compute: Callable[[AGSFit], TestResult], *distribution: str) -> None:
        def unless_exact(fit: AGSFit) -> TestResult:
            results = compute(fit)
            return results._replace(pvalue=results.pvalue.masked_fill(fit.solution.state.exact, torch.nan))

        tests[name] = Hypothesis(title, null, unless_exact, *distribution)

    if isinstance(method, DifferenceGMM):
        add("hansen", "Hansen test", "the instruments are valid", _minimised_criterion)
        order = (method.output_lag or 2) + 1
        for name, apart, null in (
            ("serial_correlation", order, f"the differenced errors are uncorrelated at lag {order}"),
            ("deterministic", 2, "the frontier is deterministic"),
        ):
            add(name, f"AR({apart}) test", null, partial(_serial_correlation, method, apart), "z")
        return tests
    if isinstance(method, IteratedGLS):
        add(
            "hansen",
            "Hansen test",
            "the regressors are weakly exogenous",
            lambda fit: fit._from_equation(method.hansen),
        )
        null = "the frontier is deterministic"
        add("conditional_moment", "CM test", null, lambda fit: fit._from_equation(method.conditional_moment))
    else:
        add("hansen", "Hansen test", "the instruments are valid", _minimised_criterion)
        if lag := method.instruments.output_lag:
            null = f"output at lag {lag} is a valid instrument"
            add("exogeneity", "Exogeneity test", null, lambda fit: fit._from_equation(method.exogeneity))
    add("equal_inefficiency", "Wald test", "long-run inefficiency is equal", _equal_levels)
    if firm_speeds:
        add("equal_speeds", "Score test", "the speeds are equal", _equal_speeds)
    return tests


def _minimised_criterion(fit: AGSFit) -> TestResult:
    return chi_square(fit.solution.state.criterion, fit.solution.state.df)


def _serial_correlation(method: DifferenceGMM, order: int, fit: AGSFit) -> TestResult:
    return fit._from_equation(partial(method.serial_correlation, order))


def _equal_levels(fit: AGSFit) -> TestResult:
    wald = fit._inference.equal_inefficiency
    if fit.solution.first_release:
        return wald
    rho, error = (part[:, -1].detach().double() for part in (fit.params, fit.std_errors))
    return alike.levels_test(wald, rho, fit._speed_bias.double(), error, rows_by_firm(fit))


def _equal_speeds(fit: AGSFit) -> TestResult:
    if fit.solution.first_release:
        return fit._inference.equal_speeds
    method = method_of(fit.estimator)
    assert not isinstance(method, DifferenceGMM)
    return fit._from_equation(partial(alike.speeds_test, method, partial(theta_covariance, fit.estimator)))
