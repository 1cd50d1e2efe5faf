"""The latent class frontier (Orea and Kumbhakar 2004; Greene 2005; Kneip and Sickles 2010, §4.4)."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import uses_kernels
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.covariance import delta_method
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.likelihood import kernel_for, likelihood_covariance
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution, State
from torchfrontier.core.sample import Observations
from torchfrontier.core.terms import Covariates, Regressors, Terms
from torchfrontier.models.composed import compiled, hypotheses
from torchfrontier.models.composed.base import concepts, members_at_once, nesting
from torchfrontier.models.composed.likelihood import RowError
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.rows import RowData, RowDrawEstimator, row_errors
from torchfrontier.models.latent_class import likelihood
from torchfrontier.models.latent_class.fit import ClassState, LatentClassFit
from torchfrontier.models.latent_class.layout import ClassLayout, reported
from torchfrontier.models.latent_class.maximisation import ClassMaximisation, with_one_design
from torchfrontier.models.latent_class.search import Classes


@dataclass(frozen=True, kw_only=True)
class LatentClass(RowDrawEstimator):
    """In class j, yᵢₜ = αⱼ + Xᵢₜβⱼ + vᵢₜ − uᵢₜ as in `SFA`, whose options each class takes. The class is not observed.

    Parameters
    ----------
    starts : int
        How many random ones are searched from. With 8 or more, twice as many again start from the best of many mixtures
        of normal regressions, and rounds of half as many follow around the best maximum.
    classes : int
        How many there are.
    membership : {"entity", "observation"}
        Whether a class holds for all of an "entity"'s rows, or is drawn for each "observation".
    log_odds : str, optional
        A formula for the log odds of each class against the last.
    varying : str, optional
        A formula for the frontier's terms that differ among classes; by default all of them.
    common : {"sigma_v", "sigma_u", "both"}, optional
        Which standard deviation all classes share, with its determinants. The shape of inefficiency goes with
        "sigma_u".
    min_share : float
        A maximum at which a class has less than this share of the rows does not count.
    seed : int
        Fixes those starts.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.LatentClass(starts=1, common="both").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.efficiency.shape
    torch.Size([1, 60, 6])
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes * self.min_share >= 1:
            raise SpecificationError(f"{self.classes} classes cannot each have min_share={self.min_share}. Lower it.")

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Latent class frontier (Orea and Kumbhakar 2004; Greene 2005)",
            criterion="ml",
            derivatives=2,
            weighted=True,
            revision=2,
            fit_type=LatentClassFit,
            state_type=ClassState,
            nests=nesting(self.distribution, classes=self.classes, membership=self.membership),
            wording=Wording(diverged=self._explain_divergence, concepts=concepts(self.distribution)),
        )

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_at_once(x, self.classes) if step == "predict" else super().block_size(step, x)

    @property
    def _row_errors(self) -> RowErrors:
        return row_errors(self, shared=self.common is not None)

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
    def _odds(self) -> Terms | None:
        terms = Terms.of(self.log_odds or "~ 1")
        if not terms.constant:
            raise SpecificationError("log_odds needs its constant, or the classes' order would matter. Remove '- 1'.")
        return terms if terms.columns else None

    def parameters(self, k: int) -> ClassLayout:
        return ClassLayout.of(self._classes(k), k, self._odds)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        rows = 2 * self.classes * (self._classes(k).varying.size + self._row_errors.size) + k
        firms = self.classes + 1 if self.membership == "entity" else 1
        return [
            Requirement(
                pattern.nobs > rows,
                f"{self.classes} classes need over {rows} rows. Add data, or use fewer classes or terms.",
            ),
            Requirement(pattern.firms >= firms, "There must be more firms than classes. Use membership='observation'."),
        ]

    def tests(self) -> dict[str, Hypothesis]:
        """The skewness of pooled residuals says nothing of a mixture, so the ratio stands alone."""
        errors, copies = self._row_errors, 1 if self.common in ("sigma_u", "both") else self.classes
        restrictions = (errors.size - errors.sigma_place) * copies
        ratio = hypotheses.likelihood_ratio("there is no inefficiency", attrgetter("gain"), restrictions)
        return super().tests() | {"inefficiency": ratio}

    def _explain_divergence(self, params: dict[str, float]) -> str:
        for number in range(1, self.classes + 1):
            values = {name.removeprefix(f"class{number}:"): value for name, value in params.items()}
            if limit := self._row_errors.distribution.explain_limit(values):
                return f"Class {number} is at a limit of its distribution. {limit}"
        causes = ["from every start a class collapsed onto a few rows or merged with another"]
        causes += ["the determinants in log_odds separate the classes perfectly"] if self._odds else []
        causes += ["a class has rows without inefficiency or without noise"] if self._row_errors.layout.linear else []
        return (
            f"Either {', or '.join(causes)}, or a term does not vary among a class's rows. Use fewer classes, varying "
            "terms or determinants, or more starts, and check that cost= matches the frontier. If one class is truly "
            "small, lower min_share."
        )

    # The model in the data's units.

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[State]) -> Residuals[State]:
        """From the average frontier. The parameter "departure" is how far each class's own lies above that."""
        at, (_, x, _, pattern) = super().residuals(observations, params, solution), observations
        layout = self.parameters(x.shape[-1])
        coefficients = torch.stack([params[:, place] - layout.varied_of(params) for place in layout.frontiers], 1)
        departure = (coefficients @ layout.varying.design(x, pattern).flatten(2)).unflatten(-1, x.shape[1:3])
        return at._replace(params=at.params | {"departure": -departure if self.cost else departure})

    def _mixture(self, pattern: ObservationPattern, params: dict[str, Tensor]) -> tuple[RowError, Tensor]:
        """The classes' errors, and the logs of their prior probabilities."""

        def stacked(name: str, classes: int) -> Tensor:
            return torch.stack([params.get(f"class{j + 1}:{name}", params.get(name)) for j in range(classes)], 1)  # type: ignore[misc]

        error = self._row_errors.error({p.name: stacked(p.name, self.classes) for p in self._row_errors.parameters})
        log_odds = stacked("log_odds", self.classes - 1)
        return error, likelihood.log_probabilities(log_odds, pattern, by_firm=self.membership == "entity")

    def _log_joint(self, at: Residuals[ClassState]) -> Tensor:
        error, log_prior = self._mixture(at.pattern, at.params)
        density = error.log_density(at.values[:, None] - at.params["departure"])
        return likelihood.log_joint(density, log_prior, at.pattern, by_firm=self.membership == "entity")

    def loglik_terms(self, at: Residuals[ClassState]) -> Tensor:
        return self._log_joint(at).logsumexp(1)

    def inefficiency(self, at: Residuals[ClassState]) -> likelihood.Mixture:
        classes = self._mixture(at.pattern, at.params)[0].posterior(at.values[:, None] - at.params["departure"])
        return likelihood.Mixture(classes, self._log_joint(at).log_softmax(1))

    def departure(self, at: Residuals[ClassState]) -> Tensor:
        return (self._log_joint(at).softmax(1) * at.params["departure"]).sum(1)

    def prior_moments(self, at: Residuals[ClassState]) -> tuple[Tensor, Tensor, Tensor]:
        (_, prior), log_prior = self._mixture(at.pattern, at.params)
        moments = prior.mean(), prior.variance() + prior.mean().square(), prior.log_efficiency().exp()
        mean, square, efficiency = ((log_prior.exp() * moment).sum(1) for moment in moments)
        return mean, square - mean.square(), efficiency

    def simulate(self, at: Residuals[ClassState], random: Random) -> Tensor:
        error, log_prior = self._mixture(at.pattern, at.params)
        return self._from_a_class(
            at.params["departure"] + error.draw(random, at.params["departure"].shape), log_prior, random
        )

    def draw_effect(self, at: Residuals[ClassState], random: Random) -> Tensor:
        classes, log_weights = self.inefficiency(at)
        return -self._from_a_class(classes.quantile(random.uniform(*at.values.shape)[:, None]), log_weights, random)

    def _from_a_class(self, values: Tensor, log_weights: Tensor, random: Random) -> Tensor:
        batch, _, firms, periods = values.shape
        uniform = random.uniform(batch, 1, firms, 1 if self.membership == "entity" else periods)
        return values.take_along_dim(likelihood.drawn(log_weights, uniform), 1)[:, 0]

    # The search, in standard units.

    def estimate(self, problem: Problem) -> Solution[ClassState]:
        return maximise(self._maximisation(problem.observations), problem, self)

    def optima(self, problem: Problem) -> list[Solution[ClassState]]:
        return all_maxima(self._maximisation(problem.observations), problem, self)

    def _maximisation(self, observations: Observations) -> ClassMaximisation:
        k = observations.x.shape[-1]
        basis, settings = partial(self.parameters(k).basis, cost=self.cost), (self.starts, self.seed)
        return ClassMaximisation(
            self._row_errors, self.classes, self.max_iterations, self._classes(k), basis, *settings
        )

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """The average frontier is a function of the rest, so the search's own coordinates carry the covariance."""
        state, pattern = estimates.solution.state, observations.pattern
        classes, rows = self._classes(observations.x.shape[-1]), _rows(self, observations, estimates)
        cov = likelihood_covariance(
            self, partial(classes.terms, rows=rows), state.point, state.interior, pattern, classes.kernel(rows)
        )
        return delta_method(lambda point: reported(classes, point, rows), state.point, cov)


def _rows(model: LatentClass, observations: Observations, estimates: Estimates) -> RowData:
    sample, nobs = with_one_design(standardised(model, observations, estimates.scaling)), observations.pattern.nobs
    cells = compiled.packed(sample) if uses_kernels(model.backend, nobs) else None
    return RowData(sample, nobs, torch.zeros_like(nobs), {}, estimates.solution.state.basis, cells)


@kernel_for.register
def _kernel(model: LatentClass, observations: Observations, estimates: Estimates) -> Kernel | None:
    k = observations.x.shape[-1]
    return model._classes(k).kernel(
        _rows(model, observations, estimates), model.parameters(k).sources(model._row_errors)
    )
