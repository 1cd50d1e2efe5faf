"""The estimator: its options, and what it tells the shared steps of a fit."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from types import ModuleType
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.hypotheses import Hypothesis
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.likelihood import LikelihoodEstimator, search_status
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import Trim, relative_log_efficiency, relative_log_interval
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.search import Search
from torchfrontier.core.special import safe_sqrt
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Covariates, Regressors, Terms
from torchfrontier.likelihoods import cosine, kalman
from torchfrontier.models.kalman import hypotheses, search, share, two_step, whitening
from torchfrontier.models.kalman.dynamics import DYNAMICS, Dynamics, Name
from torchfrontier.models.kalman.fit import KalmanFit
from torchfrontier.models.kalman.whitening import Summary

_NUMBERS = {3: "three", 4: "four", 5: "five"}


@dataclass(frozen=True, kw_only=True)
class Kalman(LikelihoodEstimator):
    """yᵢₜ = Xᵢₜβ + μᵢₜ + vᵢₜ, where each firm's effect μ is the state of a Kalman filter (eq. 1).

    dynamics: the state equation. By default μ is a random walk (eq. 3).
    effects: whether a period's effect uses all of the firm's observations, or only those up to that period.
    trim: the share of each period's effects, at each end, that is pulled in before scoring (footnote 18).
    prior_variance: start from this multiple of the sum of the model's variances, such as 1e7, not exactly diffuse.
    square_root: carry a factor of the states' covariance, which a large prior variance cannot spoil.
    method: the slopes by maximum likelihood ("ml"), or from "differences" before the filter runs (eq. 4).
    endogenous: the terms that need instruments. Under "ml" each gets a control function.
    instruments: the excluded ones. The other terms are their own instruments.
    """

    dynamics: Name = "level"
    effects: Literal["smoothed", "filtered"] = "smoothed"
    trim: Trim = 0.0
    prior_variance: Annotated[float, Between(1, 1e12)] | None = None
    square_root: bool = False
    method: Literal["ml", "differences"] = "ml"
    endogenous: Regressors | None = None
    instruments: Covariates | None = None

    name = "kalman"
    _title = "Kalman filter estimator (Duygun, Kutlu and Sickles 2016)"
    _fit_type = KalmanFit
    _gives_intervals = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._dynamics.stationary and self.prior_variance is not None:
            raise SpecificationError("stationary_ar1 has no diffuse state. Leave prior_variance out, or use ar1.")
        if self.method == "differences" and self._dynamics.free_rho:
            raise SpecificationError(
                f"Differences do not remove the effects of {self.dynamics}. Use dynamics='level', 'drift' or 'trend'."
            )
        if (self.endogenous is None) != (self.instruments is None):
            raise SpecificationError(
                "endogenous and instruments go together, as in endogenous='~ log(labour)', instruments='~ log(wage)'."
            )
        if self._two_step and self.cov_type == "opg":
            raise SpecificationError("cov_type='opg' cannot allow for a first step. Use 'hessian' or 'cluster'.")

    @property
    def _dynamics(self) -> Dynamics:
        return DYNAMICS[self.dynamics]._replace(prior_variance=self.prior_variance, square_root=self.square_root)

    @property
    def _intercept(self) -> bool:
        return self._dynamics.intercept

    @property
    def _simulates(self) -> bool:
        return not self._two_step

    def _parameters(self) -> tuple[Parameter, ...]:
        controls = (Parameter(f"control:x{column}", "ratio", regressor=column) for column in self._controlled)
        return *controls, *self._dynamics.parameters

    def _absorbed(self) -> str:
        lines = self._dynamics.has_slope and not self._dynamics.free_rho
        return "is constant, or a line in time, within every firm" if lines else super()._absorbed()

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        dynamics, size = self._dynamics, self._layout(k).size
        first = ("", " besides each firm's first", " besides each firm's first two")[dynamics.diffuse]
        return [
            Requirement(
                coverage.counts.amax(-1) >= dynamics.shortest,
                f"No firm is observed in {_NUMBERS[dynamics.shortest]} or more periods, so noise cannot be told from "
                f"change in efficiency. Add periods, or use {'simpler dynamics, ' * dynamics.has_slope}fe or pitt_lee.",
            ),
            Requirement(
                coverage.nobs - whitening.diffuse_states(dynamics, coverage) >= size,
                f"There are too few rows: {size} parameters need as many rows{first}. Add data or drop terms.",
            ),
        ]

    def _tests(self) -> dict[str, Hypothesis]:
        return super()._tests() | hypotheses.of(self)

    def _explain_divergence(self, own: dict[str, float]) -> str:
        return "The likelihood keeps rising as |rho| grows, so the data do not identify it. Use simpler dynamics."

    # The filter.

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return kalman.loglik_terms(residual, coverage.pattern, self._dynamics.of(own))

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        if self.effects == "filtered":
            effect = kalman.filtered(residual, coverage.pattern, self._dynamics.of(own)).mean
        elif whitening.in_cosines(self._dynamics, coverage):
            effect = cosine.smoothed_means(residual, own["sigma_v"], own["sigma_level"])
        else:
            effect = kalman.smoothed_means(residual, coverage.pattern, self._dynamics.of(own))
        return Prediction(effect, relative_log_efficiency(effect, coverage, self.trim))

    def _level(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> kalman.Level:
        if self.effects == "filtered":
            return kalman.filtered(residual, coverage.pattern, self._dynamics.of(own))
        variance = kalman.smoothed_variances(coverage.pattern, self._dynamics.of(own))
        return kalman.Level(self._predict(residual, coverage, own).effect, variance)

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        effect, variance = self._level(residual, coverage, own)
        critical = NormalDist().inv_cdf((1 + level) / 2)
        lower, upper = relative_log_interval(effect, variance, coverage, self.trim, critical)
        margin = critical * variance.sqrt()
        return Interval(Prediction(effect - margin, lower), Prediction(effect + margin, upper))

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """Given the values on which the likelihood conditions."""
        return kalman.simulated(random.normal(*residual.shape), coverage.pattern, self._dynamics.of(own), residual)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        effect, variance = self._level(residual, coverage, own)
        return effect + variance.sqrt() * random.normal(*effect.shape)

    # The search.

    @property
    def _search(self) -> ModuleType:
        return share if self.dynamics == "level" else search

    def _scan(self, sample: Sample) -> Scan:
        return whitening.scan(self._dynamics, sample)

    def _quadratic(self, coverage: Coverage) -> bool:
        return whitening.in_cosines(self._dynamics, coverage)

    def _summarise(self, problem: Problem) -> Summary:
        summary = whitening.summarise(self._dynamics, problem)
        return summary if self._search is share else search.with_coordinates(summary)

    def _objective(self, point: Tensor, summary: Summary) -> Tensor:
        value: Tensor = self._search.objective(point, summary)
        return value

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        found: tuple[Outcome, Tensor] = self._search.maximise(search, usable)
        return found

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        ends: list[tuple[Outcome, Tensor]] = self._search.survey(search, wanted)
        return ends

    def _solution(self, outcome: Outcome, summary: Summary) -> Solution:
        at: search.Optimum = self._search.optimum(outcome.point, summary)
        params = torch.cat([at.beta, safe_sqrt(at.variances), *([] if at.rho is None else [at.rho])], -1)
        at_zero = torch.nn.functional.pad(at.at_zero, (at.beta.shape[-1], int(at.rho is not None)))
        status = search_status(outcome.converged | at.exact, at_zero, at.diverged)
        return Solution(
            params=params,
            at_zero=at_zero,
            free=torch.nn.functional.pad(at.free, (at.beta.shape[-1], 0), value=True),
            loglik=outcome.value.masked_fill(at.exact, torch.inf),
            density_rows=summary.nobs,
            n_params=torch.full_like(summary.nobs, params.shape[-1]),
            status=status if summary.full_rank is None else status.masked_fill(~summary.full_rank, Status.SINGULAR),
            iterations=outcome.iterations,
        )

    # Endogenous regressors: a first step, and then all of the above.

    @property
    def _two_step(self) -> bool:
        return self.method == "differences" or self.endogenous is not None

    @property
    def _revision(self) -> int:
        second_differences = self.method == "differences" and self._dynamics.has_slope
        return 2 if second_differences or (self._controlled and self._intercept) else 1

    @property
    def _controlled(self) -> tuple[int, ...]:
        """The regressors that have a control function."""
        return Terms.of(self.endogenous, "x").columns if self.endogenous and self.method == "ml" else ()

    @property
    def _second_step(self) -> "Kalman":
        return replace(self, method="ml", endogenous=None, instruments=None)

    def _estimate(self, observations: Observations) -> Estimates:
        if not self._two_step:
            return super()._estimate(observations)
        return two_step.estimate(self, observations, lambda data: [self._second_step._estimate(data)])[0]

    def _optima(self, observations: Observations) -> list[Estimates]:
        if not self._two_step:
            return super()._optima(observations)
        return two_step.estimate(self, observations, self._second_step._optima)

    def _residual(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if self._controlled:
            return self._second_step._residual(two_step.with_controls(self, observations, state), params, {})
        return super()._residual(observations, params, state)

    def _errors(self, observations: Observations, estimates: Estimates) -> Tensor:
        if self._two_step:
            return two_step.errors(self, observations, estimates)
        return super()._errors(observations, estimates)

    def _profiled(self, layout: Layout, params: Tensor) -> Tensor:
        free = super()._profiled(layout, params)
        free[:, layout.slopes] = self.method == "ml"
        return free

    def _explain_singularity(self) -> str:
        decay = (
            f"Under {self.dynamics} each firm's start decays as rho^t, which the terms repeat, as a full set of period "
            "dummies does. Merge two periods' dummies, or use other dynamics."
        )
        if not self._two_step:
            return decay
        adjacent = " Differences also need rows in adjacent periods." * (self.method == "differences")
        return (
            "The first step has no solution. Each instrument must vary apart from the firm effects and the exogenous "
            f"terms, and together they must explain a part of each endogenous term, but not all of it.{adjacent}"
        ) + f" Or else: {decay}" * self._dynamics.free_rho
