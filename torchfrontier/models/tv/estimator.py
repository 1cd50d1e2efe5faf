"""The estimator: its options, and what it tells the shared steps of a fit."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import Unit, fitting
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.likelihood import SearchEstimator, search_status
from torchfrontier.core.linalg import inverse_on
from torchfrontier.core.model import Requirement
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.profile import Likelihood, SigmaLimits, SigmaRequest, profile_limits
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import Trim, relative_log_efficiency, relative_log_interval
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.search import Search
from torchfrontier.core.special import safe_sqrt
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Regressors, Terms
from torchfrontier.likelihoods.trends import shock_loadings
from torchfrontier.models.css import CSS
from torchfrontier.models.tv import search
from torchfrontier.models.tv.blocks import TRENDS, Blocks, Name, periods_to_go
from torchfrontier.models.tv.fit import TimeVaryingFit
from torchfrontier.models.tv.search import Summary
from torchfrontier.models.tv.smoother import Smoothed, by_regressor, smooth

MOST_STATES = 3000
"""The cost is cubic in them."""


@dataclass(frozen=True, kw_only=True)
class TimeVarying(SearchEstimator):
    """yᵢₜ = μₜ + γᵢₜ + Xᵢₜβₜ + vᵢₜ (eq. 8). By default there is no μ, and γ and β are random walks (eq. 15).

    firm: the trend of γ.
    common: the trend of μ.
    slopes: the trend of β.
    varying: the terms whose slopes follow that trend; by default all. The others' are constant.
    shift: whether each such term is measured from its minimum in the panel (section 5.1).
    trim: the share of each period's effects, at each end, that is pulled in before scoring.
    """

    firm: Name = "random_walk"
    common: Name = "constant"
    slopes: Name = "random_walk"
    varying: Regressors | None = None
    shift: bool = True
    trim: Trim = 0.0

    name = "tv"
    _title = "Time-varying frontier (Peyrache and Rambaldi 2012)"
    _fit_type = TimeVaryingFit
    _cov_types = ("hessian",)  # the common states tie the firms together, so there are no independent scores
    _gives_intervals = True
    _simulates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slopes == "constant" and self.varying is not None:
            raise SpecificationError("With slopes='constant' no slope varies. Leave varying out, or choose a trend.")

    def _blocks(self, k: int) -> Blocks:
        varying = tuple(range(k)) if self.varying is None else Terms.of(self.varying, "x").columns
        slopes = TRENDS[self.slopes if varying else "constant"]
        return Blocks(TRENDS[self.firm], TRENDS[self.common], slopes, varying if any(slopes) else ())

    def _parameters(self) -> tuple[Parameter, ...]:
        return self._blocks(1).parameters

    def _layout(self, k: int) -> Layout:
        return Layout(False, k, self._blocks(k).parameters)

    @property
    def _within(self) -> CSS:
        return CSS(degree=TRENDS[self.firm].degree)

    def _absorbed(self) -> str:
        return self._within._absorbed()

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        blocks = self._blocks(k)
        size, shortest = self._layout(k).size + len(blocks.powers), sum(blocks.firm) + 2
        periods = max(map(sum, blocks.moving), default=0) + 1
        return [
            Requirement(
                coverage.counts.amax(-1) >= shortest,
                f"No firm is observed in {shortest} or more periods, which firm={self.firm!r} needs. Add periods, or "
                "choose a simpler trend.",
            ),
            Requirement(
                coverage.pattern.any(1).sum(-1) >= periods,
                f"The trends of common and slopes need {periods} periods. Add periods, or choose simpler ones.",
            ),
            Requirement(
                search.contrasts(blocks, coverage) >= size,
                f"There are too few rows: {size} parameters need as many rows besides each firm's first "
                f"{blocks.firm.degree + 1}. Add data, drop terms, or choose simpler trends.",
            ),
            Requirement(
                coverage.firms >= 1 + bool(blocks.firm.orders and blocks.common.orders),
                "With one firm, its shocks cannot be told from common ones. Use common='constant'.",
            ),
        ]

    def _explain_singularity(self) -> str:
        return (
            "A trend of the common term or of a slope repeats one of the terms, as a time trend or period dummies "
            "would. Drop those terms, leave them out of varying, or choose a simpler trend."
        )

    def _members_in(self, unit: Unit, x: Tensor) -> int:
        firms, periods, k = x.shape[1:]
        columns = self._blocks(k).columns(k, periods)
        if max(columns, periods) > MOST_STATES:
            raise DataError(
                f"tv would follow {max(columns, periods):,} states, one for each period and kind of shock to a varying "
                f"term, and the limit is {MOST_STATES:,}. Name fewer terms in varying, or use a coarser calendar."
            )
        matrices = periods if search.rotates(self._blocks(k), k, periods) else 16
        return fitting(unit, firms * periods * (columns + periods) // 4 + matrices * columns**2, x.device)

    # The search.

    def _scan(self, sample: Sample) -> Scan:
        return Scan(self._within._scan(sample).gram, series=sample.variables.mT)

    def _summarise(self, problem: Problem) -> Summary:
        assert problem.data.series is not None
        blocks, coverage = self._blocks(problem.observations.x.shape[-1]), problem.coverage
        moving, fixed = blocks.variables(self._shifted(problem.observations)[0], problem.data.series.mT, coverage)
        return search.summarise(blocks, moving, fixed, coverage, problem.resolution)

    def _objective(self, point: Tensor, summary: Summary) -> Tensor:
        return search.loglik(search.variances_at(point, summary), summary)

    def _rounding(self, point: Tensor, summary: Summary) -> Tensor:
        own = search.variances_at(point, summary)[:, : 1 + summary.blocks.firm.orders].sum(-1)
        return summary.nobs * (1e-11 + 1e-13 / own)  # the shared trends cancel a sum of squares of about nobs / own

    def _maximise(self, climber: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        return search.maximise(climber, usable)

    def _survey(self, climber: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        return search.survey(climber, wanted)

    def _solution(self, outcome: Outcome, summary: Summary) -> Solution:
        blocks, variances = summary.blocks, search.variances_at(outcome.point, summary)
        last, paths = blocks.paths(search.system(variances, summary).posterior(errors=False), summary.to_go)
        k, own = last.shape[1], 1 + blocks.firm.orders
        least = 2 * summary.least
        none_own, exact = variances[:, :own].sum(-1) <= least, variances.sum(-1) <= least
        zero = (variances == 0) | exact[:, None]
        zero[:, :own] |= none_own[:, None]
        at_zero = torch.nn.functional.pad(zero, (k, 0))
        status = search_status(outcome.converged | exact, at_zero).masked_fill(~summary.full_rank, Status.SINGULAR)
        return Solution(
            params=torch.cat([last[..., 0], safe_sqrt(variances)], -1),
            at_zero=at_zero,
            free=~at_zero,
            loglik=outcome.value.masked_fill(exact, torch.inf),
            density_rows=summary.nobs,
            n_params=torch.full_like(summary.nobs, variances.shape[-1] + k + len(blocks.powers)),
            status=status,
            iterations=outcome.iterations,
            residual_dof=summary.nobs if variances.shape[-1] == 1 else None,
            state={"paths": by_regressor(blocks, paths[..., 0], k).mT},
        )

    def _errors(self, observations: Observations, estimates: Estimates) -> Tensor:
        """The slopes' are the smoother's. Those of the spreads, which are uncorrelated with them, are the Hessian's."""
        k, solution = observations.x.shape[-1], estimates.solution
        summary, spreads = self._summarise(self._pose(observations)[0]), solution.params[:, k:]
        last, _ = summary.blocks.paths(search.system(spreads.square(), summary).posterior(errors=True), summary.to_go)
        hessian = derivatives.hessian(lambda point, data: search.loglik(point.square(), data), spreads, summary)
        slopes, scale = estimates.scaling.slopes()[0] @ last[..., 1:], estimates.scaling.scale[:, None, None]
        cov = torch.nn.functional.pad(scale.square() * inverse_on(-hessian, solution.free[:, k:]), (k, 0, k, 0))
        cov[:, :k, :k] = slopes @ slopes.mT
        return cov

    def _sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """The slopes are states, which the likelihood integrates out."""
        k, optimum = observations.x.shape[-1], estimates.solution.params
        layout, summary = self._layout(k), self._summarise(self._pose(observations)[0])

        def loglik(point: Tensor, summary: Summary) -> Tensor:
            return search.loglik(point[:, k:].square(), summary)

        likelihood = Likelihood(loglik, summary, optimum, layout.sigmas(optimum.device).expand_as(optimum))
        units = layout.jacobian(estimates.scaling, cost=self.cost)
        return profile_limits(likelihood, layout, estimates.params, units, wanted)

    # The smoother. It starts from the residual at the last period's slopes, and is handed the regressors too.

    def _shifted(self, observations: Observations) -> tuple[Tensor, Tensor]:
        """The production frontier's regressors less their origin, [batch, k, firm, time], and that origin."""
        x, coverage = observations.x.movedim(-1, 1).double(), observations.coverage
        shifted = self._blocks(x.shape[1]).varying if self.shift else ()
        lowest = coverage.observed(x, torch.inf).amin((2, 3)).unbind(1)
        parts = [
            value[:, None] if column in shifted else value.new_zeros(len(x), 1) for column, value in enumerate(lowest)
        ]
        origin = torch.cat([x[:, :0, 0, 0], *parts], 1)
        return coverage.observed((x - origin[..., None, None]) * (-1 if self.cost else 1)), origin

    def _residual(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        (shifted, _), k = self._shifted(observations), observations.x.shape[-1]
        response = observations.coverage.observed(observations.y.double() * (-1 if self.cost else 1))
        residual = response - (params[:, :k, None, None] * shifted).sum(1)
        return residual, {"shifted": shifted, "variances": params[:, k:].square()}

    def _smooth(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], *, errors: bool) -> Smoothed:
        blocks = self._blocks(own["shifted"].shape[1])
        return smooth(blocks, residual, own["shifted"], coverage, own["variances"], errors=errors)

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        effect = self._smooth(residual, coverage, own, errors=False).effect[:, 0]
        return Prediction(effect, relative_log_efficiency(effect, coverage, self.trim))

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        _, columns, variance = self._smooth(residual, coverage, own, errors=True)
        effect, shared, critical = columns[:, 0], columns[:, 1:], NormalDist().inv_cdf((1 + level) / 2)
        lower, upper = relative_log_interval(effect, variance, coverage, self.trim, critical, shared)
        margin = critical * (variance + shared.square().sum(1)).sqrt()
        return Interval(Prediction(effect - margin, lower), Prediction(effect + margin, upper))

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """The estimates do not depend on the diffuse states, so those are zero, but for the last period's slopes."""
        blocks, (batch, firms, periods) = self._blocks(own["shifted"].shape[1]), residual.shape
        to_go, (variances, shared) = periods_to_go(coverage), blocks.split(own["variances"], periods)
        spreads, (moving, _) = (
            variances.sqrt()[:, None, :, None],
            blocks.variables(own["shifted"], residual[:, None], coverage),
        )
        paths = blocks.shocks(to_go) @ (shared.sqrt() * random.normal(*shared.shape))[:, None, :, None]
        steps = spreads[:, :, 1:] * random.normal(batch, firms, blocks.firm.orders, periods - 1)
        effect = torch.einsum("nots,nios->nit", shock_loadings(to_go, blocks.firm.orders), steps)
        return (moving * paths.movedim(3, 1)).sum(2) + effect + spreads[:, :, 0] * random.normal(batch, firms, periods)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        _, columns, variance = self._smooth(residual, coverage, own, errors=True)
        shared = (columns[:, 1:] * random.normal(len(columns), columns.shape[1] - 1, 1, 1)).sum(1)
        return columns[:, 0] + shared + variance.sqrt() * random.normal(*variance.shape)
