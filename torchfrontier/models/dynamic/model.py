"""The estimator: its options, and the steps that the core asks of it."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import OF_KERNEL, uses_kernels
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.covariance import delta_method, sandwich
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, chi_square
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, Nesting, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.maxima import most_interior
from torchfrontier.core.optimise.maximisation import search_status
from torchfrontier.core.optimise.search import hessian_on
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, named_columns
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution, WarmStart
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Terms
from torchfrontier.models.dynamic import accuracy, maximum, objective, paths, wording
from torchfrontier.models.dynamic.fit import DynamicFit
from torchfrontier.models.dynamic.objective import DynamicData, QuadratureData
from torchfrontier.models.dynamic.options import DynamicOptions, Quadrature, by_rule, chosen_rule, paths_of
from torchfrontier.models.dynamic.paths import Paths, Statistics
from torchfrontier.models.dynamic.quadrature.rules import Rule
from torchfrontier.models.dynamic.reparameterisation import NOISE, PERSISTENCE, SHOCK, SIGMA, DynamicReparameterisation

_WIDEST_IN_LOGS = 15.0  # a standard deviation of the pooled residuals


@dataclass(frozen=True, kw_only=True)
class Dynamic(DynamicOptions):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ + log TEᵢₜ, where a function s of TE follows sᵢₜ = δ + ρsᵢ,ₜ₋₁ + wᵢₜ (eq. 3.1 to 3.3).

    Parameters
    ----------
    stationary : bool
        Whether a firm's first state has the long-run distribution, or a mean and a standard deviation of its own.
    link : {"logit", "log"}
        s is log((1 − TE) / TE) under "logit", and log(−log TE) under "log" (eq. 2.13).
    delta : str, optional
        Environmental variables in the state equation, such as "~ age + size". The first state's mean then has them too.
    effects : {"smoothed", "filtered"}
        Whether a period's score uses all of the firm's observations, or only those up to that period.
    integration : {"adaptive", "gauss_hermite", "importance"}
        "adaptive" quadrature, or the dissertation's fixed "gauss_hermite" rule or "importance" sampling.
    nodes : int, optional
        How many. By default an adaptive rule takes as many as it needs, and the others 64 and 500.
    seed : int, optional
        Of importance sampling.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.Dynamic(stationary=True).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'delta', 'rho', 'sigma_w']
    """

    name = "dynamic"

    @property
    def info(self) -> ModelInfo:
        diverged = partial(wording.divergence, stationary=self.stationary, fixed_nodes=self.integration != "adaptive")
        concepts = dict.fromkeys(("rho", "sigma_w"), f"of the {self.link} state")
        return ModelInfo(
            title="Dynamic efficiency in state-space form (Emvalomatis 2009)",
            criterion="ml",
            derivatives=2,
            fit_type=DynamicFit,
            state_type=Quadrature,
            nests=Nesting(traits=lambda _: {"link": self.link}, implied=("sigma_1",) if self.stationary else ()),
            wording=Wording(singular=wording.IN_LEVELS, diverged=diverged, concepts=concepts),
        )

    def parameters(self, k: int) -> Layout:
        terms = None if self.delta is None else Terms.of(self.delta)
        if terms is not None and not terms.constant:
            raise SpecificationError("The state equation always has a constant. Remove '- 1' or '0 +' from delta.")
        delta, mu_1 = (Parameter(name, "ratio", terms=terms) for name in ("delta", "mu_1"))
        if terms is not None and not self.stationary:
            delta, mu_1 = delta._replace(scope=wording.later_periods), mu_1._replace(scope=wording.first_periods)
        start = () if self.stationary else (mu_1, wording.SIGMA_1)
        return Layout(True, k, (wording.SIGMA_V, delta, Parameter("rho", "ratio"), wording.SIGMA_W, *start))

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        size = self.parameters(k).size
        return [
            Requirement(pattern.counts.amax(-1) >= 3, wording.TOO_SHORT),
            Requirement(
                pattern.firms >= 2,
                "There is one firm, and a distribution of efficiency needs several. Add firms.",
            ),
            Requirement(pattern.nobs > size, f"There are too few rows for {size} parameters. Add data or drop terms."),
        ]

    def tests(self) -> dict[str, Hypothesis]:
        stationarity = Hypothesis("LR test", "the state is stationary", self._test_stationarity)
        return {"stationarity": stationarity}

    def _test_stationarity(self, fit: Fit) -> TestResult:
        """Of eq. 3.4 and 3.5, by fitting the other model too."""
        other = replace(self, stationary=not self.stationary, effects="smoothed").fit(fit.panel)
        free, restricted = (other, fit) if self.stationary else (fit, other)
        statistic = 2 * (free.solution.loglik - restricted.solution.loglik)
        valid = other.converged & (statistic > -1e-3) & statistic.isfinite()
        return chi_square(torch.where(valid, statistic.clamp_min(0), torch.nan), 2 + self._reparam.covariates)

    # Given the parameters. A module's state is the rules that it made for its likelihood and for its scores.

    def loglik_terms(self, at: Residuals[Any]) -> Tensor:
        series = paths_of(self, at)
        if series.traceable:
            return series.loglik(at.state[0])[..., None]
        terms: Tensor = by_rule(self, lambda rule, part: part.loglik(rule), at.state.level, series)
        return terms[..., None]

    def predict(self, at: Residuals[Any]) -> Prediction:
        return Prediction(*self._scores(paths.expectations, at, dense=False))

    def interval(self, at: Residuals[Any], level: float) -> Interval:
        lower, upper = self._scores(paths.limits(level), at, dense=True)
        return Interval(Prediction(lower, lower), Prediction(upper, upper))

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        return self._scores(paths.draws(random), at, dense=True)[0]

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        return paths_of(self, at).simulated(random)

    def _scores(self, statistics: Statistics, at: Residuals[Any], *, dense: bool) -> tuple[Tensor, ...]:
        """They are integrated accurately whatever rule the likelihood had."""

        def scores(rule: Rule, series: Paths) -> tuple[Tensor, ...]:
            given = series.smoothed if self.effects == "smoothed" else series.filtered
            return given(statistics, rule.dense() if dense else rule)

        series = paths_of(self, at)
        return scores(at.state[1], series) if series.traceable else accuracy.by_level(scores, at.state.level, series)

    # The search.

    @property
    def _reparam(self) -> DynamicReparameterisation:
        return DynamicReparameterisation(self.link, self.stationary, len(named_columns(self, "z").columns))

    def _data(self, problem: Problem) -> DynamicData:
        assert problem.statistics.series is not None
        variables = problem.statistics.series.mT
        mask = problem.pattern.mask.expand_as(variables[:, 0])
        return DynamicData(variables, problem.designs.get("delta"), mask, problem.scaling.scale)

    def estimate(self, problem: Problem) -> Solution[Any]:
        data, reparam = self._data(problem), self._reparam
        fixed, usable = detach(data).with_cells(problem.compiled), problem.usable & ~self._in_levels(data)
        options = chosen_rule(self), self.max_iterations
        with torch.no_grad():
            found, restart = maximum.maximise(fixed, reparam, usable, *options, problem.start)
            if self.maximum == "interior":
                found = most_interior(
                    found,
                    lambda wanted: maximum.survey(fixed, reparam, wanted & usable, *options),
                    lambda end: self._solution(end.result, fixed),
                )
        result = found.result

        def attached(rule: Rule, record: tuple[Tensor, DynamicData]) -> tuple[Tensor, Tensor]:
            point, rows = record[0], QuadratureData.of(record[1], reparam, rule)
            moving = derivatives.implicit(objective.loglik, point, rows, reparam.interior(point), objective.hessian)
            return moving, objective.loglik(derivatives.envelope(point, moving), rows)

        if any(part.requires_grad for part in (data.variables, *problem.designs.values())):
            point, value = by_rule(self, attached, found.quadrature_level, (result.point, data))
            result = result._replace(point=point, value=value)
        state = Quadrature(found.quadrature_level, found.error, found.result.point, data.scale)
        solution = self._solution(result, data)
        status = solution.status.masked_fill(self._in_levels(data), Status.INVALID_DATA)
        return solution._replace(status=status, state=state, restart=restart)

    def optima(self, problem: Problem) -> list[Solution[Any]]:
        data = self._data(problem).with_cells(problem.compiled)
        usable = problem.usable & ~self._in_levels(data)
        ends = maximum.survey(data, self._reparam, usable, chosen_rule(self), self.max_iterations)
        return [self._solution(end.result, data)._replace(restart=WarmStart.at(end.result.point)) for end in ends]

    def _in_levels(self, data: DynamicData) -> Tensor:
        return (data.scale > _WIDEST_IN_LOGS) & (self.link == "logit")

    def _params(self, point: Tensor, scale: Tensor) -> Tensor:
        """In standard units. The state's sigmas have no unit, so they are divided by the one that the core applies."""
        values = self._reparam.decode(point[..., None], scale)._asdict()
        params = [
            values[p.name][..., 0] / (scale[:, None] if p.kind == "scale" else 1) for p in self.parameters(0).declared
        ]
        return torch.cat([values["intercept"][..., 0], point[:, self._reparam.size :], *params], -1)

    def _solution(self, result: OptimizeResult, data: DynamicData) -> Solution[Any]:
        point, nobs = result.point.detach(), data.nobs
        params, inside = self._params(result.point, data.scale), self._reparam.interior(point)
        places, floored = self.parameters(data.k).places, point <= 0
        unit_root = ~inside[:, PERSISTENCE, None] & self.stationary
        at_zero = torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, places["sigma_v"]] = floored[:, NOISE, None]
        at_zero[:, places["sigma_w"]] = floored[:, SIGMA if self.stationary else SHOCK, None] | unit_root
        if not self.stationary:
            at_zero[:, places["sigma_1"]] = floored[:, SIGMA, None]
        free = ~at_zero
        free[:, places["delta"]] = free[:, places["rho"]] = ~unit_root
        exact = at_zero[:, places["sigma_v"].start] & at_zero[:, places["sigma_w"].start]
        diverged = self._reparam.diverged(point) | (at_zero.any(-1) & (self.integration != "adaptive"))
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=(result.value + nobs * data.scale.log()).masked_fill(exact, torch.inf),
            nobs_effective=nobs,
            n_params=torch.full_like(nobs, params.shape[-1]),
            status=search_status(result.converged, at_zero, diverged),
            iterations=result.iterations,
        )

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """In the search's coordinates, where a boundary holds just one of them, and then by the delta method."""
        reparam, pattern, state = self._reparam, observations.pattern, estimates.solution.state
        data = _data_of(self, observations, estimates).with_cells(uses_kernels(self.backend, observations.y))

        def covariance(rule: Rule, record: tuple[Tensor, DynamicData, ObservationPattern]) -> Tensor:
            point, rows = record[0], cache(lambda: QuadratureData.of(record[1], reparam, rule))
            kernel, free = record[1].kernel(reparam, rule), reparam.interior(point)
            return sandwich(
                self,
                information=lambda: (
                    -(hessian_on(OF_KERNEL, point, kernel, free) if kernel else objective.hessian(None, point, rows()))
                ),
                scores=lambda: objective.in_panel_order(objective.scores(point, rows()), rows()),
                free=free,
                pattern=record[2],
            )

        cov = by_rule(self, covariance, state.level, (state.point, data, pattern))
        return delta_method(lambda point: self._params(point, state.scale), state.point, cov)

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        limits = super().sigma_limits
        found: SigmaLimits = by_rule(
            self, lambda _, record: limits(*record), estimates.solution.state.level, (observations, estimates, wanted)
        )
        return found


def _data_of(model: Dynamic, observations: Observations, estimates: Estimates) -> DynamicData:
    variables, pattern, designs = standardised(model, observations, estimates.scaling)
    return DynamicData(
        variables, designs.get("delta"), pattern.mask.expand_as(variables[:, 0]), estimates.scaling.scale
    )


@kernel_for.register
def _kernel(model: Dynamic, observations: Observations, estimates: Estimates) -> Kernel | None:
    """For members that share a rule."""
    rule = chosen_rule(model) or accuracy.RULES[int(estimates.solution.state.level.max())]()
    return _data_of(model, observations, estimates).with_cells(True).kernel(model._reparam, rule, searched=False)
