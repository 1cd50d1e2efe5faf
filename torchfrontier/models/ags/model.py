"""The model's options, and its place among the shared steps of a fit."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook, around_a_level, wandering
from torchfrontier.core.inference.covariance import delta_method
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.numerics.batching import blockwise
from torchfrontier.core.numerics.linalg import cross_products, least_squares
from torchfrontier.core.numerics.within import period_totals, time_root, within
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.fit import AGSFit, hypotheses
from torchfrontier.models.ags.method import AdjustmentState
from torchfrontier.models.ags.options import (
    AGSOptions,
    covariance_of_theta,
    equation_of,
    lags_of,
    members_at_once,
    method_of,
)
from torchfrontier.models.ags.path import Path, frontier

MOST_SPEEDS = 1000
_MOST_MOMENTS = 5000
_IN_LAGS_ALONE = "some term varies only in periods that serve as lags. Drop it."
_FAILURES = {  # what to do about a singular fit, and about one without a finite optimum
    "gmm": (
        "The moments do not determine the parameters. There may be fewer instruments than parameters (add "
        "instruments, or raise instrument_lags), or more instruments than the rows can weigh (lower "
        f"instrument_lags, or use 'gmm1'). Otherwise {_IN_LAGS_ALONE}",
        "In a step of GMM the firms' speeds shrink to 0 as the trend grows, so the series show no return to a "
        "common path. Check for a unit root with unit_root_test, or use speed='common'.",
    ),
    "difference_gmm": (
        "The moments do not determine the parameters. There may be more instruments than the firms can weigh (keep "
        "collapse=True, lower instrument_lags, or with few firms use method='gmm'), or fewer than parameters (add "
        f"instruments, or raise instrument_lags). Otherwise {_IN_LAGS_ALONE}",
        "Check for a unit root with unit_root_test.",
    ),
    "nlgls": (
        f"The dynamic equation does not determine all of the parameters: {_IN_LAGS_ALONE}",
        "The equation can fit one firm exactly, which then takes all the weight. Drop it, or use method='gmm'.",
    ),
}


@dataclass(frozen=True, kw_only=True)
class AGS(AGSOptions):
    """yᵢₜ = Xᵢₜβ + β₀ + γt + vᵢₜ − uᵢₜ, where uᵢₜ moves to the firm's long-run level at the speed ρ.

    Parameters
    ----------
    method : {"gmm", "nlgls", "difference_gmm"}
        "gmm" for a stochastic frontier, or "nlgls" for a deterministic one, which has no vᵢₜ. Both need long series.
        "difference_gmm" is for many firms and few periods.
    speed : {"common", "firm"}
        One that is "common" to all firms, or one for each "firm". `rho` is then their mean.
    time_effects : {"trend", "dummies"}
        A linear "trend", or "dummies".
    instruments : {"gmm1", "gmm2"} or str, optional
        "gmm1" has X and its lags, firm dummies, the time terms and lagged output; "gmm2" crosses t and lagged output
        with the firm dummies. The default is the first for one speed and the second for one a firm. A formula puts its
        variables in the place of X in the default.
    instrument_lags : int
        X, or the formula's variables, are instruments at the lags from 0 to this. Under "difference_gmm", output has
        so many lags beyond its first, and X has all from 1 to the deepest of those.
    output_lag : int, optional
        The lag of output that is an instrument, or None. Under "difference_gmm" its lags begin one period earlier.
    bandwidth : int
        The lags in the Newey–West estimate of the moments' covariance.
    collapse : bool
        Whether under "difference_gmm" each lag gives one moment, and not one for each period.
    trim : float
        The share of the long-run levels, at each end, that is pulled in before scoring.
    max_iterations : int
        The most steps that the optimiser tries from each start.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("ags")(tfr.Random(0), 1, 11, 46)
    >>> fit = tfr.models.AGS().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.efficiency.shape
    torch.Size([1, 11, 46])
    """

    name = "ags"

    @property
    def info(self) -> ModelInfo:
        absorbed = "changes only in step with time, if at all, and the model has a trend"
        if self.time_effects == "dummies":
            absorbed = "changes alike in all firms, if at all, and the model has time dummies"
        singular, diverged = _FAILURES[self.method]
        return ModelInfo(
            title="Dynamic frontier with partial adjustment (Ahn, Good and Sickles 2000)",
            criterion="ml" if self.method == "nlgls" else "gmm",
            benchmark="best_firm",
            trim=self.trim,
            cov_types=("hessian", "cluster")
            if lags_of(self).differenced
            else ("hessian", "robust", "cluster", "newey_west"),
            lagged=True,
            fit_type=AGSFit,
            state_type=AdjustmentState,
            wording=Wording(
                "firm and time effects", absorbed, singular, lambda _: diverged, {"rho": "speed of adjustment"}
            ),
        )

    def parameters(self, k: int) -> Layout:
        trend = (Parameter("trend", "location"),) if self.time_effects == "trend" else ()
        return Layout(False, k, (*trend, Parameter("rho", "ratio")))

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        form, rows = lags_of(self), lags_of(self).rows(pattern)
        if form.differenced:
            periods = (self.output_lag or 1) + 2
            return [
                Requirement(
                    (rows.firms > k + 2) & (pattern.periods >= periods),
                    f"There are too few rows: difference GMM takes {periods} periods, and more than {k + 2} firms "
                    "that are observed in three consecutive ones. Add data, or drop terms.",
                )
            ]
        time_terms = rows.mask.any(1).sum(-1) - 1 if form.dummies else 1
        parameters = k + time_terms + rows.firms + (rows.firms if form.firm_speeds else 1)
        several = f" and has {form.fewest_rows} such rows" if form.firm_speeds else ""
        return [
            Requirement(
                rows.nobs > parameters,
                "There are too few rows: a row counts only if its firm is observed in the "
                f"{count(form.lags, 'period')} before it{several}, and more must remain than the slopes, time terms, "
                "speeds and firm constants together. Add periods, or drop terms.",
            )
        ]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        """What the time terms explain is known only once all firms have been seen."""
        if self.speed == "firm" and observations.y.shape[1] > MOST_SPEEDS:
            raise SpecificationError(
                f"speed='firm' is for at most {MOST_SPEEDS:,} firms, and there are {observations.y.shape[1]:,}. Use "
                "speed='common', within groups of like firms if need be."
            )

        _, _, periods, k = observations.x.shape
        if not self.collapse and (k + 1) * min(self.instrument_lags + 3, periods) * periods > _MOST_MOMENTS:
            raise SpecificationError(
                f"With {periods:,} periods, collapse=False would make over {_MOST_MOMENTS:,} moments. Leave it out."
            )

        def of_tile(sample: Sample) -> SufficientStatistics:
            deviations, totals = period_totals(sample.variables, sample.pattern)
            return SufficientStatistics(cross_products(deviations), totals)

        (gram, totals, *_), scaling = standardised_statistics(of_tile, observations, cost=self.cost)
        assert totals is not None
        explained = totals @ time_root(observations.pattern, dummies=lags_of(self).dummies).mT
        return SufficientStatistics(gram - explained @ explained.mT), scaling

    def estimate(self, problem: Problem) -> Solution[Any]:
        return blockwise(self._solve_some, problem, size=members_at_once(self, "recursion", problem.observations.x))

    def _solve_some(self, problem: Problem) -> Solution[AdjustmentState]:
        equation, pattern = equation_of(self, problem.observations, problem.scaling), problem.pattern
        free, rows = equation.free(), equation.rows
        # Without any deviation from the long run, nothing shows a speed. It is held at 1, which is the static model.
        static = least_squares(problem.statistics.gram.detach())[1] <= pattern.nobs * problem.resolution.square()
        free[:, equation.speeds] &= ~static[:, None]
        optimum = method_of(self).solve(equation, free, problem.usable, problem.resolution)

        theta = optimum.theta
        levels = mean = equation.level(theta, pattern)
        if optimum.constants is not None:
            levels = torch.where(rows.counts > 0, equation.long_run(theta, optimum.constants), mean)
        params = self._reported(equation, theta, free)
        estimated = torch.ones_like(params, dtype=torch.bool)
        estimated[:, -1] = ~static
        above_mean = (levels - mean) * problem.scaling.scale[:, None]
        shared = theta.detach(), free, optimum.exact, levels.detach(), pattern.counts > 0, above_mean
        state = AdjustmentState(*shared, **optimum.state)
        return Solution(
            params=params,
            at_zero=torch.zeros_like(estimated),
            free=estimated,
            loglik=optimum.loglik,
            nobs_effective=rows.nobs,
            n_params=free.sum(-1) + rows.firms + optimum.variances,
            status=optimum.status.masked_fill(optimum.exact & (optimum.status != Status.SINGULAR), Status.BOUNDARY),
            iterations=optimum.iterations,
            state=state,
        )

    def predict(self, at: Residuals[AdjustmentState]) -> Prediction:
        effect = Path.of(at, cost=self.cost).mean + at.state.above_mean[..., None]
        return against_best(effect, at.pattern, self.trim)

    def draw_effect(self, at: Residuals[AdjustmentState], random: Random) -> Tensor:
        """A resample's state belongs to other firms, so levels come from the parameters and the residuals alone."""
        path, rho = Path.of(at, cost=self.cost), at.params["rho"]
        if lags_of(self).differenced:
            return path.mean + path.mean_variance(rho).sqrt() * random.normal(*path.mean.shape)
        return path.draw_levels(rho, random)

    def outlook(self, extension: Extension) -> Outlook:
        at = extension.residuals(self, extension.fitted)
        edge = common = frontier(at, cost=self.cost)
        if self.time_effects == "trend":  # firms that adjust slowly are still closing in on it, at a pace of their own
            time = within(at.pattern.observed(at.pattern.time.expand_as(at.values)), at.pattern)
            common = (time * at.values).sum() / time.square().sum() * at.pattern.time
        precision = around_a_level(
            Path(at.pattern.observed(at.values - common), at.pattern).covariance(at.params["rho"])
        )
        if self.time_effects == "trend":
            return Outlook(precision, common, edge)
        common = common[..., extension.nearest]
        return Outlook(precision, common, common, wandering(common[0], extension))

    def carried(self, extension: Extension) -> Extension:
        """A firm's level moves as least squares would move it, or under difference GMM with its mean."""
        fitted, wider = (extension.residuals(self, rows) for rows in (extension.fitted, extension.wider))
        before, after = (Path.of(at, cost=self.cost).above_mean(at.params["rho"]) for at in (fitted, wider))
        above = torch.nn.functional.pad(fitted.state.above_mean, (0, after.shape[1] - fitted.state.above_mean.shape[1]))
        above = above if lags_of(self).differenced else above + (after - before)
        return extension.with_state(fitted.state._replace(above_mean=above))

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        def block(observations: Observations, scaling: Scaling, state: AdjustmentState) -> Tensor:
            equation = equation_of(self, observations, scaling)
            cov, _ = covariance_of_theta(self, equation, state)
            return delta_method(lambda theta: self._reported(equation, theta, state.free), state.theta, cov)

        size = members_at_once(self, "block", observations.x)
        return blockwise(block, observations, estimates.scaling, estimates.solution.state, size=size)

    def tests(self) -> dict[str, Hypothesis]:
        return hypotheses(method_of(self), firm_speeds=self.speed == "firm")

    def _reported(self, equation: Equation, theta: Tensor, free: Tensor) -> Tensor:
        """β, γ in the sign of the data, and the mean speed."""
        speeds, counted = theta[:, equation.speeds], free[:, equation.speeds]
        rho = 1 + ((speeds - 1) * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)
        trend = [] if equation.form.dummies else [equation.trend(theta) * (-1 if self.cost else 1)]
        return torch.cat([theta[:, : equation.k], *trend, rho], 1)
