"""The estimator: its options, and the steps that the core asks of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import Record, detach
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import Hypothesis, Outcomes, chi_square
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.likelihood import LikelihoodEstimator, search_status
from torchfrontier.core.linalg import cross_products
from torchfrontier.core.maxima import most_interior
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Interval, Prediction, Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.likelihoods.quadrature.process import Link
from torchfrontier.likelihoods.quadrature.rules import Adaptive, Fixed, Rule
from torchfrontier.models.dynamic import accuracy, maximum, objective, paths, wording
from torchfrontier.models.dynamic.coordinates import NOISE, PERSISTENCE, SHOCK, SPREAD, Coordinates
from torchfrontier.models.dynamic.fit import DynamicFit
from torchfrontier.models.dynamic.objective import Data, Summary
from torchfrontier.models.dynamic.paths import Paths, Statistics

_WIDEST_IN_LOGS = 15.0  # a standard deviation of the pooled residuals
_USUAL_NODES = {"adaptive": 32, "gauss_hermite": 64, "importance": 500}
_MOST_NODES = {"adaptive": 128, "gauss_hermite": 500, "importance": 2000}


@dataclass(frozen=True, kw_only=True)
class Dynamic(LikelihoodEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ + log TEᵢₜ, where a function s of TE follows sᵢₜ = δ + ρsᵢ,ₜ₋₁ + wᵢₜ (eq. 3.1 to 3.3).

    stationary: whether a firm's first state has the long-run distribution, or a mean and a spread of its own.
    link: s is log((1 − TE) / TE) under "logit", and log(−log TE) under "log" (eq. 2.13).
    delta: environmental variables in the state equation, such as "~ age + size". The first state's mean then has
        them too.
    effects: whether a period's score uses all of the firm's observations, or only those up to that period.
    integration: "adaptive" quadrature, or the dissertation's fixed "gauss_hermite" rule or "importance" sampling.
    nodes: how many. By default an adaptive rule takes as many as it needs, and the others 64 and 500.
    seed: of importance sampling.
    """

    stationary: bool = False
    link: Link = "logit"
    delta: Covariates | None = None
    effects: Literal["smoothed", "filtered"] = "smoothed"
    integration: Literal["adaptive", "gauss_hermite", "importance"] = "adaptive"
    nodes: Annotated[int, Between(4, 2000)] | None = None
    seed: Seed | None = None

    name = "dynamic"
    _title = "Dynamic efficiency in state-space form (Emvalomatis 2009)"
    _fit_type = DynamicFit
    _intercept = True
    _gives_intervals = True
    _simulates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is not None and self.integration != "importance":
            raise SpecificationError("seed belongs to integration='importance'. Pass that too, or leave seed out.")
        if (self.nodes or 0) > (most := _MOST_NODES[self.integration]):
            raise SpecificationError(
                f"nodes must be at most {most} with integration={self.integration!r}, not {self.nodes}. For more "
                "accuracy leave out both options, and the rule is refined until it is accurate."
            )

    def _parameters(self) -> tuple[Parameter, ...]:
        terms = None if self.delta is None else Terms.of(self.delta)
        if terms is not None and not terms.constant:
            raise SpecificationError("The state equation always has a constant. Remove '- 1' or '0 +' from delta.")
        delta, mu_1 = (Parameter(name, "ratio", terms=terms) for name in ("delta", "mu_1"))
        start = () if self.stationary else (mu_1, wording.SIGMA_1)
        return wording.SIGMA_V, delta, Parameter("rho", "ratio"), wording.SIGMA_W, *start

    def _concept(self, name: str) -> str:
        return f"of the {self.link} state" if name in ("rho", "sigma_w") else ""

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        size = self._layout(k).size
        return [
            Requirement(coverage.counts.amax(-1) >= 3, wording.TOO_SHORT),
            Requirement(coverage.firms >= 2, "There is one firm, and a spread of efficiency needs several. Add firms."),
            Requirement(coverage.nobs > size, f"There are too few rows for {size} parameters. Add data or drop terms."),
        ]

    def _scopes(self, coverage: Coverage) -> dict[str, tuple[Tensor, str, str]]:
        if self.stationary or self.delta is None:
            return {}
        mask = coverage.pattern.expand(*coverage.counts.shape, -1)
        later = mask & (mask.cumsum(-1) > 1)
        return {"mu_1": (mask & ~later, *wording.FIRST_PERIODS), "delta": (later, *wording.LATER_PERIODS)}

    def _explain_divergence(self, own: dict[str, float]) -> str:
        return wording.divergence(own, stationary=self.stationary, fixed_nodes=self.integration != "adaptive")

    def _explain_singularity(self) -> str:
        return wording.IN_LEVELS

    def _tests(self) -> dict[str, Hypothesis]:
        stationarity = Hypothesis("LR test", "the state is stationary", self._test_stationarity)
        return {**super()._tests(), "stationarity": stationarity}

    def _test_stationarity(self, fit: Fit) -> Outcomes:
        """Of eq. 3.4 and 3.5, by fitting the other model too."""
        other = replace(self, stationary=not self.stationary, effects="smoothed").fit(fit.panel)
        free, restricted = (other, fit) if self.stationary else (fit, other)
        statistic = 2 * (free._solution.loglik - restricted._solution.loglik)
        valid = other.converged & (statistic > -1e-3) & statistic.isfinite()
        return chi_square(torch.where(valid, statistic.clamp_min(0), torch.nan), 2 + self._coordinates.covariates)

    # Given the parameters. `own` holds the verified "rung", unless the caller is a module, which may not branch.

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        series = self._paths(residual, coverage, own)
        if series.traceable:
            return series.loglik(self._unverified_rules[0])[..., None]
        terms: Tensor = self._by_rule(lambda rule, part: part.loglik(rule), own["rung"], series)
        return terms[..., None]

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        return Prediction(*self._scores(paths.expectations, residual, coverage, own, dense=False))

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        lower, upper = self._scores(paths.limits(level), residual, coverage, own, dense=True)
        return Interval(Prediction(lower, lower), Prediction(upper, upper))

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._scores(paths.draws(random), residual, coverage, own, dense=True)[0]

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._paths(residual, coverage, own).simulated(random)

    def _paths(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Paths:
        return Paths.of(residual, coverage.pattern, own, self.link, traceable="rung" not in own)

    def _scores(
        self, statistics: Statistics, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], *, dense: bool
    ) -> tuple[Tensor, ...]:
        """They are integrated accurately whatever rule the likelihood had."""

        def scores(rule: Rule, series: Paths) -> tuple[Tensor, ...]:
            given = series.smoothed if self.effects == "smoothed" else series.filtered
            return given(statistics, rule.dense() if dense else rule)

        series = self._paths(residual, coverage, own)
        return (
            scores(self._unverified_rules[1], series)
            if series.traceable
            else accuracy.by_rung(scores, own["rung"], series)
        )

    def _chosen_rule(self) -> Rule | None:
        """The rule that the options fix, if they do."""
        nodes = self.nodes or _USUAL_NODES[self.integration]
        if self.integration == "adaptive":
            return None if self.nodes is None else Adaptive.of(nodes)
        return Fixed.sampled(nodes, self.seed or 0) if self.integration == "importance" else Fixed.gauss_hermite(nodes)

    @cached_property
    def _unverified_rules(self) -> tuple[Rule, Rule]:
        """For a module's likelihood and for its scores."""
        usual = Adaptive.of(_USUAL_NODES["adaptive"])
        chosen = self._chosen_rule() or usual
        return chosen, chosen if isinstance(chosen, Adaptive) else usual

    def _by_rule(self, function: Callable[[Rule, Any], Record], rung: Tensor, record: Any) -> Record:
        """With the rule of each member's likelihood."""
        chosen = self._chosen_rule()
        return accuracy.by_rung(function, rung, record) if chosen is None else function(chosen, record)

    # The search.

    @property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.link, self.stationary, len(self._columns("z").columns))

    def _scan(self, sample: Sample) -> Scan:
        return Scan(cross_products(sample.variables), series=sample.variables.mT)

    def _summarise(self, problem: Problem) -> Data:
        assert problem.data.series is not None
        variables = problem.data.series.mT
        mask = problem.coverage.pattern.expand_as(variables[:, 0])
        return Data(variables, problem.designs.get("delta"), mask, problem.scaling.scale)

    def _solve(self, problem: Problem) -> Solution:
        data, coordinates = self._summarise(problem), self._coordinates
        fixed, usable = detach(data), problem.usable & ~self._in_levels(data)
        options = self._chosen_rule(), self.max_iterations
        with torch.no_grad():
            found = maximum.maximise(fixed, coordinates, usable, *options)
            if self.maximum == "interior":
                found = most_interior(
                    found,
                    lambda wanted: maximum.survey(fixed, coordinates, wanted & usable, *options),
                    lambda end: self._solution(end.outcome, fixed),
                )
        outcome = found.outcome

        def attached(rule: Rule, record: tuple[Tensor, Data]) -> tuple[Tensor, Tensor]:
            point, summary = record[0], Summary.of(record[1], coordinates, rule)
            moving = derivatives.implicit(
                objective.loglik, point, summary, coordinates.interior(point), objective.hessian
            )
            return moving, objective.loglik(derivatives.envelope(point, moving), summary)

        if any(part.requires_grad for part in (data.variables, *problem.designs.values())):
            point, value = self._by_rule(attached, found.rung, (outcome.point, data))
            outcome = outcome._replace(point=point, value=value)
        state = {"rung": found.rung, "error": found.error, "point": found.outcome.point, "scale": data.scale}
        solution = self._solution(outcome, data)
        status = solution.status.masked_fill(self._in_levels(data), Status.INVALID_DATA)
        return solution._replace(status=status, state=state)

    def _solutions(self, problem: Problem) -> list[Solution]:
        data = self._summarise(problem)
        usable = problem.usable & ~self._in_levels(data)
        ends = maximum.survey(data, self._coordinates, usable, self._chosen_rule(), self.max_iterations)
        return [self._solution(end.outcome, data) for end in ends]

    def _in_levels(self, data: Data) -> Tensor:
        return (data.scale > _WIDEST_IN_LOGS) & (self.link == "logit")

    def _params(self, point: Tensor, scale: Tensor) -> Tensor:
        """In standard units. The state's spreads have no unit, so they are divided by the one that the core applies."""
        values = self._coordinates.decode(point[..., None], scale)._asdict()
        own = [values[p.name][..., 0] / (scale[:, None] if p.kind == "spread" else 1) for p in self._parameters()]
        return torch.cat([values["intercept"][..., 0], point[:, self._coordinates.size :], *own], -1)

    def _solution(self, outcome: Outcome, summary: Data) -> Solution:
        point, nobs = outcome.point.detach(), summary.nobs
        params, inside = self._params(outcome.point, summary.scale), self._coordinates.interior(point)
        places, floored = self._layout(summary.k).places, point <= 0
        unit_root = ~inside[:, PERSISTENCE, None] & self.stationary
        at_zero = torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, places["sigma_v"]] = floored[:, NOISE, None]
        at_zero[:, places["sigma_w"]] = floored[:, SPREAD if self.stationary else SHOCK, None] | unit_root
        if not self.stationary:
            at_zero[:, places["sigma_1"]] = floored[:, SPREAD, None]
        free = ~at_zero
        free[:, places["delta"]] = free[:, places["rho"]] = ~unit_root
        exact = at_zero[:, places["sigma_v"].start] & at_zero[:, places["sigma_w"].start]
        diverged = self._coordinates.diverged(point) | (at_zero.any(-1) & (self.integration != "adaptive"))
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=(outcome.value + nobs * summary.scale.log()).masked_fill(exact, torch.inf),
            density_rows=nobs,
            n_params=torch.full_like(nobs, params.shape[-1]),
            status=search_status(outcome.converged, at_zero, diverged),
            iterations=outcome.iterations,
        )

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """In the search's coordinates, where a boundary holds just one of them, and then by the delta method."""
        coordinates, (variables, coverage), state = self._coordinates, sample[:2], solution.state
        data = Data(variables, sample.designs.get("delta"), coverage.pattern.expand_as(variables[:, 0]), state["scale"])

        def covariance(rule: Rule, record: tuple[Tensor, Data, Coverage]) -> Tensor:
            point, summary = record[0], Summary.of(record[1], coordinates, rule)
            return self._sandwich(
                information=lambda: -objective.hessian(None, point, summary),
                scores=lambda: objective.scores(point, summary),
                free=coordinates.interior(point),
                coverage=record[2],
            )

        jacobian = derivatives.scores(lambda point: self._params(point, state["scale"]), state["point"])
        return jacobian @ self._by_rule(covariance, state["rung"], (state["point"], data, coverage)) @ jacobian.mT
