"""The latent class frontier (Orea and Kumbhakar 2004; Greene 2005; Kneip and Sickles 2010, §4.4)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import blockwise
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.hypotheses import Hypothesis
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Observations, Problem, Solution
from torchfrontier.core.sample import Sample, Scaling
from torchfrontier.core.search import Search
from torchfrontier.core.terms import Covariates, Regressors, Terms
from torchfrontier.likelihoods import mixture
from torchfrontier.likelihoods.composed import RowError
from torchfrontier.models.composed import hypotheses
from torchfrontier.models.composed.row_errors import Standing
from torchfrontier.models.composed.rows import RowDrawEstimator, Rows
from torchfrontier.models.latent_class.fit import LatentClassFit
from torchfrontier.models.latent_class.layout import ClassLayout, arranged, reported
from torchfrontier.models.latent_class.search import Classes


@dataclass(frozen=True, kw_only=True)
class LatentClass(RowDrawEstimator):
    """In class j, yᵢₜ = αⱼ + Xᵢₜβⱼ + vᵢₜ − uᵢₜ as in `SFA`, whose options each class takes. The class is not observed.

    classes: how many there are.
    membership: whether a class holds for all of an "entity"'s rows, or is drawn for each "observation".
    log_odds: a formula for the log odds of each class against the last.
    varying: a formula for the frontier's terms that differ among classes; by default all of them.
    common: which spread all classes share, with its determinants. The shape of inefficiency goes with "sigma_u".
    min_share: a maximum at which a class has less than this share of the rows does not count.
    starts: how many random ones are searched from. With 8 or more, twice as many again start from the best of many
        mixtures of normal regressions, and rounds of half as many follow around the best maximum.
    seed: fixes those starts.
    """

    classes: Annotated[int, Between(2, 100)] = 2
    membership: Literal["entity", "observation"] = "entity"
    log_odds: Covariates | None = None
    varying: Regressors | None = None
    common: Literal["sigma_v", "sigma_u", "both"] | None = None
    min_share: Annotated[float, Between(0, 0.5)] = 0.02
    starts: Annotated[int, Between(1, 1000)] = 24
    seed: Seed = 0

    name = "latent_class"
    _title = "Latent class frontier (Orea and Kumbhakar 2004; Greene 2005)"
    _fit_type = LatentClassFit
    _revision = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes * self.min_share >= 1:
            raise SpecificationError(f"{self.classes} classes cannot each have min_share={self.min_share}. Lower it.")

    def _classes(self, k: int) -> Classes:
        varying = Terms(tuple(range(k)), True) if self.varying is None else Terms.of(self.varying, "x")
        if not varying.size and self.common == "both":
            raise SpecificationError("With these varying= and common= the classes cannot differ. Free something.")
        noise, inefficiency = (self.common in (name, "both") for name in ("sigma_v", "sigma_u"))
        odds_terms, by_firm = self._odds.size if self._odds else 1, self.membership == "entity"
        return Classes(
            self.classes, self._row_errors, varying, odds_terms, noise, inefficiency, by_firm, self.min_share
        )

    @property
    def _shared(self) -> bool:
        return self.common is not None

    @property
    def _odds(self) -> Terms | None:
        terms = Terms.of(self.log_odds or "~ 1")
        if not terms.constant:
            raise SpecificationError("log_odds needs its constant, or the classes' order would matter. Remove '- 1'.")
        return terms if terms.columns else None

    def _layout(self, k: int) -> ClassLayout:
        return ClassLayout.of(self._classes(k), k, self._odds)

    def _parameters(self) -> tuple[Parameter, ...]:
        return self._layout(max(self._columns("x").columns, default=-1) + 1).declared

    @property
    def _restrictions(self) -> int:
        return (self._row_errors.size - self._row_errors.spread) * (
            1 if self.common in ("sigma_u", "both") else self.classes
        )

    @property
    def _width(self) -> int:
        return self.classes

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        rows = 2 * self.classes * (self._classes(k).varying.size + self._row_errors.size) + k
        firms = self.classes + 1 if self.membership == "entity" else 1
        return [
            Requirement(
                coverage.nobs > rows,
                f"{self.classes} classes need over {rows} rows. Add data, or use fewer classes or terms.",
            ),
            Requirement(
                coverage.firms >= firms, "There must be more firms than classes. Use membership='observation'."
            ),
        ]

    def _tests(self) -> dict[str, Hypothesis]:
        """The skewness of pooled residuals says nothing of a mixture, so the ratio stands alone."""
        ratio = hypotheses.likelihood_ratio("there is no inefficiency", "gain", self._restrictions)
        return super()._tests() | {"inefficiency": ratio}

    def _explain_divergence(self, own: dict[str, float]) -> str:
        for number in range(1, self.classes + 1):
            values = {name.removeprefix(f"class{number}:"): value for name, value in own.items()}
            if limit := self._distribution.explain_limit(values):
                return f"Class {number} is at a limit of its distribution. {limit}"
        causes = ["from every start a class collapsed onto a few rows or merged with another"]
        causes += ["the determinants in log_odds separate the classes perfectly"] * bool(self._odds)
        causes += ["a class has rows without inefficiency or without noise"] * bool(self._row_errors.layout.linear)
        return (
            f"Either {', or '.join(causes)}, or a term does not vary among a class's rows. Use fewer classes, varying "
            "terms or determinants, or more starts, and check that cost= matches the frontier. If one class is truly "
            "small, lower min_share."
        )

    # The model in the data's units.

    def _residual(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """From the average frontier. "departure" is how far each class's own lies above that."""
        (residual, own), (_, x, _, coverage) = super()._residual(observations, params, state), observations
        layout = self._layout(x.shape[-1])
        coefficients = torch.stack([params[:, place] - layout.varied_of(params) for place in layout.frontiers], 1)
        departure = (coefficients @ layout.varying.design(x, coverage).flatten(2)).unflatten(-1, x.shape[1:3])
        return residual, own | {"departure": -departure if self.cost else departure}

    def _mixture(self, coverage: Coverage, own: dict[str, Tensor]) -> tuple[RowError, Tensor]:
        """The classes' errors, and the logs of their prior probabilities."""

        def stacked(name: str, classes: int) -> Tensor:
            return torch.stack([own.get(f"class{j + 1}:{name}", own.get(name)) for j in range(classes)], 1)  # type: ignore[misc]

        error = self._row_errors.error({p.name: stacked(p.name, self.classes) for p in self._row_errors.parameters})
        log_odds = stacked("log_odds", self.classes - 1)
        return error, mixture.log_probabilities(log_odds, coverage, by_firm=self.membership == "entity")

    def _log_joint(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        error, log_prior = self._mixture(coverage, own)
        density = error.log_density(residual[:, None] - own["departure"])
        return mixture.log_joint(density, log_prior, coverage, by_firm=self.membership == "entity")

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return self._log_joint(residual, coverage, own).logsumexp(1)

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> mixture.Mixture:
        classes = self._mixture(coverage, own)[0].posterior(residual[:, None] - own["departure"])
        return mixture.Mixture(classes, self._log_joint(residual, coverage, own).log_softmax(1))

    def _moments_before_data(self, coverage: Coverage, own: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        (_, prior), log_prior = self._mixture(coverage, own)
        moments = prior.mean(), prior.variance() + prior.mean().square(), prior.log_efficiency().exp()
        mean, square, efficiency = ((log_prior.exp() * moment).sum(1) for moment in moments)
        return mean, square - mean.square(), efficiency

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        error, log_prior = self._mixture(coverage, own)
        return self._from_a_class(own["departure"] + error.draw(random, own["departure"].shape), log_prior, random)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        classes, log_weights = self._posterior(residual, coverage, own)
        return -self._from_a_class(classes.quantile(random.uniform(*residual.shape)[:, None]), log_weights, random)

    def _from_a_class(self, values: Tensor, log_weights: Tensor, random: Random) -> Tensor:
        batch, _, firms, periods = values.shape
        uniform = random.uniform(batch, 1, firms, 1 if self.membership == "entity" else periods)
        return values.take_along_dim(mixture.drawn(log_weights, uniform), 1)[:, 0]

    # The search, in standard units.

    def _designs(self, observations: Observations, scaling: Scaling) -> dict[str, Tensor]:
        """The classes' designs are equal, so one of each serves."""
        return {name.split(":")[-1]: design for name, design in super()._designs(observations, scaling).items()}

    def _basis(self, problem: Problem) -> Tensor:
        return self._layout(problem.observations.x.shape[-1]).basis(problem.scaling, cost=self.cost)

    def _on(self, rows: Rows) -> Classes:
        return self._classes(rows.sample.variables.shape[1] - 1)

    def _objective(self, point: Tensor, summary: Rows) -> Tensor:
        return self._on(summary).terms(point, summary).sum((1, 2))

    def _rounding(self, point: Tensor, summary: Rows) -> Tensor:
        return summary.nobs * self._row_errors.rounding(self._on(summary).unpack(point).blocks).amax(-1)

    def _nested(self, search: Search, usable: Tensor) -> dict[str, Outcome]:
        return {"gain": self._on(search.data).no_inefficiency(search, usable, self.starts, self.seed)}

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        rows, classes = search.data, self._on(search.data)
        best = classes.maximise(self._search(rows), usable, rows.nested["gain"], self.starts, self.seed)
        return best, classes.bounds(best.point, rows).interior(best.point)

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        rows, classes = search.data, self._on(search.data)
        ends = classes.survey(self._search(rows), wanted, self.starts, self.seed)
        return [(end, classes.bounds(end.point, rows).interior(end.point)) for end in ends]

    def _solution(self, outcome: Outcome, summary: Rows) -> Solution:
        point, classes = outcome.point.detach(), self._on(summary)
        parts, interior = classes.unpack(point), classes.bounds(point, summary).interior(point)
        at_zero, free, diverged = classes.errors.standing(parts.blocks, summary.least_noise[:, None])
        diverged = diverged.any(-1) | ~classes.intact(point, summary) | self._is_flat(outcome, summary, interior)
        diverged |= ~interior[:, -classes.odds_terms * (self.classes - 1) :].all(-1)
        always = [torch.ones_like(part, dtype=torch.bool) for part in (parts.departures, parts.odds)]
        standing = Standing(
            arranged(classes, ~always[0], at_zero, ~always[1]), arranged(classes, always[0], free, always[1]), diverged
        )
        solution = self._packed(outcome, summary, reported(classes, outcome.point, summary), standing)
        assert summary.basis is not None
        state = {
            "point": point,
            "interior": interior,
            "basis": summary.basis,
            "shares": classes.shares(parts, summary).detach(),
        }
        return solution._replace(n_params=solution.n_params - classes.varying.size, state=solution.state | state)

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """The average frontier is a function of the rest, so the search's own coordinates carry the covariance."""

        def block(sample: Sample, state: dict[str, Tensor]) -> Tensor:
            point, nobs = state["point"], sample.coverage.nobs
            rows = Rows(sample, nobs, torch.zeros_like(nobs), {}, state["basis"])
            cov = self._sandwich(
                information=lambda: -derivatives.hessian(self._objective, point, rows),
                scores=lambda: derivatives.scores(lambda point: self._on(rows).terms(point, rows), point),
                free=state["interior"],
                coverage=sample.coverage,
            )
            jacobian = derivatives.scores(lambda point: reported(self._on(rows), point, rows), point)
            return jacobian @ cov @ jacobian.mT

        return blockwise(block, sample, solution.state, size=self._members(sample.variables[:, -1]))
