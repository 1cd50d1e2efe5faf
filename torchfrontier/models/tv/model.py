"""The estimator: its options, and what it tells the shared steps of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torchfrontier.core.driver import pose
from torchfrontier.core.errors import DataError
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.profile import ProfiledLikelihood, SigmaLimits, SigmaRequest, profile_limits
from torchfrontier.core.info import ModelInfo, Nesting, Wording
from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import inverse_on, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution, State
from torchfrontier.core.relative import against_best, relative_log_interval
from torchfrontier.core.sample import Observations, Sample, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.terms import columns_of
from torchfrontier.models.linear.projection import polynomial_absorbs, polynomial_basis
from torchfrontier.models.tv import search
from torchfrontier.models.tv.blocks import TRENDS, periods_to_go
from torchfrontier.models.tv.fit import SlopePaths, TimeVaryingFit
from torchfrontier.models.tv.likelihood import shock_loadings
from torchfrontier.models.tv.maximisation import TimeVaryingMaximisation
from torchfrontier.models.tv.options import TimeVaryingOptions, blocks_of, shifted_regressors, smoothed
from torchfrontier.models.tv.search import TimeVaryingData

MOST_STATES = 3000
"""The cost is cubic in them."""
_REPEATED = (
    "A trend of the common term or of a slope repeats one of the terms, as a time trend or period dummies would. Drop "
    "those terms, leave them out of varying, or choose a simpler trend."
)


@dataclass(frozen=True, kw_only=True)
class TimeVarying(TimeVaryingOptions):
    """yᵢₜ = μₜ + γᵢₜ + Xᵢₜβₜ + vᵢₜ (eq. 8). By default there is no μ, and γ and β are random walks (eq. 15).

    Parameters
    ----------
    firm : {"constant", "linear", "quadratic", "random_walk", "double_trend"}
        The trend of γ.
    common : {"constant", "linear", "quadratic", "random_walk", "double_trend"}
        The trend of μ.
    slopes : {"constant", "linear", "quadratic", "random_walk", "double_trend"}
        The trend of β.
    varying : str, optional
        The terms whose slopes follow that trend; by default all. The others' are constant.
    shift : bool
        Whether each such term is measured from its minimum in the panel (section 5.1).
    trim : float
        The share of each period's effects, at each end, that is pulled in before scoring.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.TimeVarying(slopes="constant").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1', 'sigma_v', 'sigma_level']
    """

    name = "tv"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Time-varying frontier (Peyrache and Rambaldi 2012)",
            criterion="ml",
            benchmark="best_firm",
            trim=self.trim,
            cov_types=("hessian",),  # the common states tie the firms together, so there are no independent scores
            derivatives=2,
            fit_type=TimeVaryingFit,
            state_type=SlopePaths,
            nests=Nesting(traits=self._traits),
            wording=Wording(absorbed=polynomial_absorbs(TRENDS[self.firm].degree), singular=_REPEATED),
        )

    def _traits(self, terms: Sequence[str]) -> dict[str, object]:
        """The varying terms share one standard deviation, so nested fits must have the same ones."""
        blocks = blocks_of(self, len(terms))
        varying = " + ".join(sorted(terms[column] for column in blocks.varying))
        return {"varying": varying, "shift": self.shift} if blocks.slopes.orders else {}

    def parameters(self, k: int) -> Layout:
        return Layout(False, k, blocks_of(self, k).parameters)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        blocks = blocks_of(self, k)
        size, shortest = self.parameters(k).size + len(blocks.powers), sum(blocks.firm) + 2
        periods = max(map(sum, blocks.moving), default=0) + 1
        return [
            Requirement(
                pattern.counts.amax(-1) >= shortest,
                f"No firm is observed in {shortest} or more periods, which firm={self.firm!r} needs. Add periods, or "
                "choose a simpler trend.",
            ),
            Requirement(
                pattern.mask.any(1).sum(-1) >= periods,
                f"The trends of common and slopes need {periods} periods. Add periods, or choose simpler ones.",
            ),
            Requirement(
                search.contrasts(blocks, pattern) >= size,
                f"There are too few rows: {size} parameters need as many rows besides each firm's first "
                f"{blocks.firm.degree + 1}. Add data, drop terms, or choose simpler trends.",
            ),
            Requirement(
                pattern.firms >= 1 + bool(blocks.firm.orders and blocks.common.orders),
                "With one firm, its shocks cannot be told from common ones. Use common='constant'.",
            ),
        ]

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        if step == "estimate":
            return super().block_size(step, x)
        firms, periods, k = x.shape[1:]
        columns = blocks_of(self, k).columns(k, periods)
        if max(columns, periods) > MOST_STATES:
            raise DataError(
                f"tv would follow {max(columns, periods):,} states, one for each period and kind of shock to a varying "
                f"term, and the limit is {MOST_STATES:,}. Name fewer terms in varying, or use a coarser calendar."
            )
        matrices = periods if search.rotates(blocks_of(self, k), k, periods) else 16
        return items_per_block(
            "chunk" if step == "fit" else "block",
            firms * periods * (columns + periods) // 4 + matrices * columns**2,
            x.device,
        )

    # The search.

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        def of_tile(sample: Sample) -> SufficientStatistics:
            return polynomial_basis(TRENDS[self.firm].degree).statistics(sample)._replace(series=sample.variables.mT)

        return standardised_statistics(of_tile, observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[SlopePaths]:
        return maximise(TimeVaryingMaximisation(self), problem, self)

    def optima(self, problem: Problem) -> list[Solution[SlopePaths]]:
        return all_maxima(TimeVaryingMaximisation(self), problem, self)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """The slopes' are the smoother's. Those of the sigmas, which are uncorrelated with them, are the Hessian's."""
        k, solution = observations.x.shape[-1], estimates.solution
        data, sigmas = TimeVaryingMaximisation(self).data(pose(self, observations)[0]), solution.params[:, k:]
        last, _ = data.blocks.paths(search.system(sigmas.square(), data).posterior(errors=True), data.to_go)
        hessian = derivatives.hessian(lambda point, data: search.loglik(point.square(), data), sigmas, data)
        cov = torch.nn.functional.pad(inverse_on(-hessian, solution.free[:, k:]), (k, 0, k, 0))
        cov[:, :k, :k] = last[..., 1:] @ last[..., 1:].mT
        return cov

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """The slopes are states, which the likelihood integrates out."""
        k, optimum = observations.x.shape[-1], estimates.solution.params
        layout, data = self.parameters(k), TimeVaryingMaximisation(self).data(pose(self, observations)[0])

        def loglik(point: Tensor, data: TimeVaryingData) -> Tensor:
            return search.loglik(point[:, k:].square(), data)

        likelihood = ProfiledLikelihood(loglik, data, optimum, layout.sigmas(optimum.device).expand_as(optimum))
        units = layout.jacobian(estimates.scaling, cost=self.cost)
        return profile_limits(likelihood, layout, estimates.params, units, wanted)

    # The smoother. It starts from the residual at the last period's slopes, and is handed the regressors too.

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[State]) -> Residuals[State]:
        origin = getattr(solution.state, "origin", None)
        (shifted, _), (y, x, _, pattern) = shifted_regressors(self, observations, origin=origin), observations
        slopes, sigmas = params[:, : x.shape[-1]], params[:, x.shape[-1] :]
        residual = pattern.observed(y.double() * (-1 if self.cost else 1)) - torch.einsum(
            "nk,nkit->nit", slopes, shifted
        )
        return Residuals(residual, pattern, {"variances": sigmas.square()}, solution.state, regressors=shifted)

    def predict(self, at: Residuals[SlopePaths]) -> Prediction:
        effect = smoothed(self, at, errors=False).effect
        return against_best(effect, at.pattern, self.trim)

    def interval(self, at: Residuals[SlopePaths], level: float) -> Interval:
        (_, effect, variance, shared, _), critical = (
            smoothed(self, at, errors=True),
            NormalDist().inv_cdf((1 + level) / 2),
        )
        lower, upper = relative_log_interval(effect, variance, at.pattern, self.trim, critical, shared())
        margin = critical * sum((part.square().sum(1) for part in shared()), variance).sqrt()
        return Interval(Prediction(effect - margin, lower), Prediction(effect + margin, upper))

    def simulate(self, at: Residuals[SlopePaths], random: Random) -> Tensor:
        """The estimates do not depend on the diffuse states, so those are zero, but for the last period's slopes."""
        assert at.regressors is not None
        blocks, (batch, firms, periods) = blocks_of(self, at.regressors.shape[1]), at.values.shape
        to_go, (variances, shared) = periods_to_go(at.pattern), blocks.split(at.params["variances"], periods)
        sigmas, (moving, _) = (
            variances.sqrt()[:, None, :, None],
            blocks.variables(columns_of(at.regressors, blocks.varying), at.values[:, None], at.pattern),
        )
        paths = blocks.shocks(to_go) @ (shared.sqrt() * random.normal(*shared.shape))[:, None, :, None]
        steps = sigmas[:, :, 1:] * random.normal(batch, firms, blocks.firm.orders, periods - 1)
        effect = torch.einsum("nots,nios->nit", shock_loadings(to_go, blocks.firm.orders), steps)
        return (moving * paths.movedim(3, 1)).sum(2) + effect + sigmas[:, :, 0] * random.normal(batch, firms, periods)

    def carried(self, extension: Extension) -> Extension:
        """States are dated from the last period of the whole grid, and the regressors keep the fit's origin."""
        state = extension.estimates.solution.state._replace(origin=shifted_regressors(self, extension.fitted)[1])
        fitted, wider = (
            rows._replace(pattern=ObservationPattern.on_whole_axis(rows.pattern.mask))
            for rows in (extension.fitted, extension.wider)
        )
        return extension.with_state(state)._replace(fitted=fitted, wider=wider)

    def outlook(self, extension: Extension) -> Outlook:
        extension = self.carried(extension)
        at, regressors = (
            extension.residuals(self, extension.fitted),
            extension.residuals(self, extension.wider).regressors,
        )
        assert regressors is not None
        blocks, to_go, paths = (
            blocks_of(self, regressors.shape[1]),
            periods_to_go(at.pattern),
            smoothed(self, at, errors=True),
        )
        variances = blocks.split(at.params["variances"], to_go.shape[-1])[0]

        def moved(columns: slice) -> Tensor:
            return torch.einsum("nctk,nkit->ncit", paths.slopes[:, columns], regressors)

        def errors() -> Iterator[Tensor]:
            size = items_per_block("recursion", at.values.numel(), to_go.device)
            parts = (slice(start, start + size) for start in range(1, paths.slopes.shape[1], size))
            return (moved(part) + paths.common[:, part, None] for part in parts)

        def precision(series: Tensor, mask: Tensor) -> Tensor:
            return matvec(blocks.precision(variances, mask, to_go), series)

        frontier = moved(slice(1))[:, 0]
        return Outlook(precision, frontier + paths.common[:, :1], frontier, errors=errors)

    def draw_effect(self, at: Residuals[SlopePaths], random: Random) -> Tensor:
        slopes, effect, variance, shared, _ = smoothed(self, at, errors=True)
        normals = random.normal(len(effect), slopes.shape[1] - 1, 1, 1)
        for part in shared():
            effect, normals = effect + (part * normals[:, : part.shape[1]]).sum(1), normals[:, part.shape[1] :]
        return effect + variance.sqrt() * random.normal(*variance.shape[:2], 1)  # alike in all periods, which errs wide
