"""The GMM estimator of Ahn, Lee and Schmidt for one equation (Emvalomatis 2009, §4.3.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.covariance import CovType
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, chi_square, if_rejectable
from torchfrontier.core.info import CONSTANT_WITHIN_FIRMS, ModelInfo, Wording
from torchfrontier.core.numerics.batching import blockwise, detach, items_per_block, put, take
from torchfrontier.core.numerics.linalg import cross_products, diagonal
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, named_columns
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import Trim, against_best
from torchfrontier.core.sample import Observations, Sample, Scaling
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Covariates
from torchfrontier.models.als.equation import FactorEquation, InstrumentPeriods, MomentRows, TimeEffects, across_periods
from torchfrontier.models.als.fit import ShortPanelFit, by_period
from torchfrontier.models.als.projection import effects, period_effects
from torchfrontier.models.als.selection import Count, Grid, Penalty, Rule, Selection, Significance
from torchfrontier.models.als.system import System, SystemOptimum
from torchfrontier.models.factor.base import centred
from torchfrontier.models.factor.forecasting import factor_outlook, with_new_periods
from torchfrontier.models.factor.regression import Span, polynomials

_USUAL_MOST = 3
_MOST_MOMENTS = 5000
_SINGULAR = (
    "The weighting matrix is singular, or the moments do not determine the parameters. An instrument may vary in only "
    "a few firms, or a period may have only a few firms. Reduce the instruments, the periods or the factors, or pass "
    "weighting='white_noise'."
)


class ALSState(NamedTuple):
    factors: Tensor  # Θ, [batch, time, p]
    dimension: Tensor
    first: Tensor  # the standardised slopes and Θ₁ of each step
    second: Tensor
    criterion: Tensor
    df: Tensor
    moments: Tensor
    firms: Tensor  # that the moments use
    strength: Tensor  # of the instruments
    grid: Tensor | None = None  # [batch, number of factors, column of `Grid`], where a rule chose


class ALSFit(ShortPanelFit):
    estimator: "ALS"

    @cached_property
    def factor_errors(self) -> Tensor:
        """[batch, time, p]: the standard errors of `factors`. NaN for the entries that are fixed."""
        variances = diagonal(self.from_data(self.estimator._joint_covariance))[:, self.layout.k :]
        variances = variances.masked_fill((variances == 0) | ~self.converged[:, None], torch.nan)
        return by_period(self, variances.sqrt().view_as(self.solution.state.factors))


@dataclass(frozen=True, kw_only=True)
class ALS(Estimator):
    """yᵢₜ = δₜ + Xᵢₜβ + θₜ′αᵢ + εᵢₜ, for many firms and few periods. ε may be correlated over time.

    Parameters
    ----------
    factors : int or {"sargan", "bic"}
        How many there are, or the rule that chooses: sequential "sargan" tests, or "bic" (eq. 4.20).
    max_factors : int, optional
        The most that may be chosen; by default 3.
    significance : float
        The size of those tests.
    penalty : float
        α in eq. 4.20.
    time_effects : {"dummies", "absorbed"}
        δₜ is free ("dummies"), or is part of the factors ("absorbed"), as in the dissertation.
    instruments : str, optional
        A formula whose variables take the place of X as instruments. A constant is always one.
    instrument_periods : {"current", "mean", "all"}
        A period's instruments are their "current" values, those and the firm's "mean", or the values of "all" periods.
        The last two need strict exogeneity.
    weighting : {"cluster", "white_noise"}
        The second step allows any covariance within a firm ("cluster"), or takes ε to be "white_noise".
    trim : float
        The share of each period's effects, at each end, that is pulled in before scoring.
    max_iterations : int
        The most steps that the optimiser tries from each start.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.ALS(weighting="white_noise").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    cov_type: CovType = "cluster"
    factors: Count | Rule = 1
    max_factors: Count | None = None
    significance: Significance = 0.05
    penalty: Penalty = 0.5
    time_effects: TimeEffects = "dummies"
    instruments: Covariates | None = None
    instrument_periods: InstrumentPeriods = "mean"
    weighting: Literal["cluster", "white_noise"] = "cluster"
    trim: Trim = 0.0
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    name = "als"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.factors, int) and self.max_factors is not None:
            raise SpecificationError(
                f"max_factors limits a choice, but factors={self.factors} leaves none. Pass factors='sargan' or 'bic'."
            )

    @property
    def _selection(self) -> Selection:
        most = _USUAL_MOST if self.max_factors is None else self.max_factors
        return Selection(1, most, self.significance, self.penalty)

    @property
    def _width(self) -> int:
        return max(1, self.factors if isinstance(self.factors, int) else self._selection.most)

    def _dummies(self, factors: Tensor) -> Tensor:
        return (factors == 0) | (self.time_effects == "dummies")

    def _per_period(self, k: int, periods: Tensor | int) -> Tensor | int:
        """How many instruments each period has besides the constant."""
        variables = k if self.instruments is None else len(named_columns(self, "z").columns)
        return variables * {"current": 1, "mean": 2, "all": periods}[self.instrument_periods]

    @property
    def info(self) -> ModelInfo:
        alike, fixed = "is the same for all firms in each period", CONSTANT_WITHIN_FIRMS
        absorbed = alike if self.factors == 0 else f"{alike}, or {fixed}" if self.time_effects == "dummies" else fixed
        return ModelInfo(
            title="Time-varying effects by GMM (Ahn, Lee and Schmidt)",
            criterion="gmm",
            benchmark="best_firm",
            trim=self.trim,
            cov_types=("cluster", "hessian"),
            within=self.factors != 0,
            revision=2,
            fit_type=ALSFit,
            state_type=ALSState,
            wording=Wording(absorbed=absorbed, singular=_SINGULAR),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        p = self.factors if isinstance(self.factors, int) else 0
        factors = torch.full_like(pattern.first, p)
        rows, constant = MomentRows.of(pattern, factors, self._width), ~self._dummies(factors)
        periods, firms = rows.transformed.sum(-1), rows.firms
        instruments = self._per_period(k, periods + p) + constant.long()
        moments, parameters = periods * instruments, k + periods * p
        last = f"the last {count(p, 'period')}" if p > 1 else "the last period"
        also, seen = (f" that are also observed in {last}", f" observed in {last}") if p else ("", "")
        return [
            Requirement(
                (periods > 0) & ((rows.used.sum(1) > p + 1) | ~rows.transformed).all(-1),
                f"With {count(p, 'factor')}, als needs {count(p + 1, 'period')}, and in each of them {p + 2} firms"
                f"{also}. Add data, drop the periods that have few such "
                "firms, or use lee_schmidt.",
            ),
            Requirement(
                moments >= parameters.clamp_min(1),
                f"There are {count(int(moments[0]), 'moment')} for {count(int(parameters[0]), 'parameter')}, which is "
                "too few. Ask for fewer factors, add instruments, pass instrument_periods='all', or use lee_schmidt.",
            ),
            Requirement(
                moments <= _MOST_MOMENTS,
                f"There are {count(int(moments[0]), 'moment')}, and the limit is {_MOST_MOMENTS:,}: als is for short "
                "panels. Reduce the periods or the instruments, or use ife.",
            ),
            Requirement(
                (moments if self.weighting == "cluster" else instruments + 1) < firms,
                f"There are {count(int(moments[0]), 'moment')} ({int(instruments[0]):,} a period) and only "
                f"{count(int(firms[0]), 'firm')}{seen}, so the weighting matrix is "
                "singular. Reduce the periods, the terms, the instruments or instrument_periods, or "
                f"{'pass weighting=' + repr('white_noise') if self.weighting == 'cluster' else 'use lee_schmidt'}.",
            ),
        ]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        """What the period effects explain is known only once all firms have been seen."""
        detached, pattern = detach(observations), observations.pattern
        statistics, scaling = super().statistics(detached)
        series = statistics.series
        assert series is not None
        sample, constant = Sample(series.mT, pattern), Span.of(polynomials(pattern, 0), pattern)
        if self.factors == 0:
            left = centred(sample)
        else:
            dummies = self.time_effects == "dummies"
            left = constant.remainder(centred(sample)) if dummies else constant.outside(sample.variables)
        return SufficientStatistics(cross_products(left)), scaling

    def estimate(self, problem: Problem) -> Solution[Any]:
        data, usable = (problem.observations, problem.scaling), problem.usable
        (batch, _, periods, k), width = problem.observations.x.shape, self._width
        size = self._members(problem.observations.x)

        def solve(members: Tensor, factors: Tensor) -> SystemOptimum:
            system = self._system(*take(data, members), factors[:, 0])
            return system.solve(usable[members], self.max_iterations)

        # Refused members are left out: the weighting matrix of one with far too many moments would not fit in memory.
        members, zero = usable.nonzero().squeeze(1), torch.zeros_like(problem.pattern.first)
        optimum = SystemOptimum.refused(problem.resolution.new_zeros(batch, k + periods * width), equations=1)
        unknown = optimum.criterion
        factors, searched = zero[:, None] + (self.factors if isinstance(self.factors, int) else 0), None
        if isinstance(self.factors, str):
            selection = self._selection
            blank = unknown[:, None].repeat(1, selection.most + 1)
            grid = Grid(blank, blank, blank, blank, optimum.status[:, None].repeat(1, selection.most + 1))
            if len(members):
                grid = put(grid, members, selection.grid(solve, members, size))
            factors, searched = selection.chosen(grid, self.factors), torch.stack(grid[:4], -1)
        if len(members):
            optimum = put(optimum, members, blockwise(solve, members, factors[members], size=size))

        beta, theta = optimum.params[:, :k], optimum.params[:, k:].unflatten(1, (periods, width))
        rows, dimension = MomentRows.of(problem.pattern, factors[:, 0], width), factors[:, 0] * usable
        about = optimum.criterion, optimum.df, optimum.moments, optimum.firms, optimum.strength
        return Solution.of(beta, problem.pattern.nobs, unknown)._replace(
            n_params=(optimum.moments - optimum.df).double(),
            status=optimum.status,
            iterations=optimum.iterations,
            dimension=dimension,
            state=ALSState(rows.factors(theta), dimension, optimum.first, optimum.params.detach(), *about, searched),
        )

    def _system(self, observations: Observations, scaling: Scaling, factors: Tensor) -> System:
        y, x, z, pattern = observations
        whitening = scaling.whitening(cost=self.cost)
        variables = whitening.apply(y, x, pattern).variables
        values = variables[:, :-1] if self.instruments is None else named_columns(self, "z").values(z, pattern)
        if self.time_effects == "absorbed":  # the factors hold the level, so the variables keep their own origins
            variables = pattern.observed(variables - whitening.offset[..., None])
        instruments = across_periods(values, pattern, self.instrument_periods)
        equation = FactorEquation.of(
            variables, instruments, MomentRows.of(pattern, factors, self._width), self._dummies(factors)
        )
        return System([equation], scaling.resolution, white_noise=self.weighting == "white_noise")

    def _members(self, x: Tensor) -> int:
        _, firms, periods, k = x.shape
        moments = periods * (1 + int(self._per_period(k, periods)))
        return items_per_block("recursion", moments * (firms + moments), x.device)

    def common_path(self, at: Residuals[ALSState]) -> Tensor:
        """δₜ, [batch, 1, time]."""
        common = period_effects(at.values, at.state.factors, at.pattern, every_firm=at.first_release)
        return common * self._dummies(at.state.dimension)[:, None, None]

    def predict(self, at: Residuals[ALSState]) -> Prediction:
        effect = effects(at.values, self.common_path(at), at.state.factors, at.pattern)
        return against_best(effect, at.pattern, self.trim)

    def _fitted_parts(self, extension: Extension) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals, δₜ and the factors."""
        at = extension.residuals(self, extension.fitted)
        state = at.state._replace(factors=extension.on_calendar(at.state.factors))
        return at.values, self.common_path(at._replace(state=state)), state.factors

    def outlook(self, extension: Extension) -> Outlook:
        return factor_outlook(extension, *self._fitted_parts(extension), in_frontier=False)

    def carried(self, extension: Extension) -> Extension:
        (residual, *parts), at = self._fitted_parts(extension), extension.residuals(self, extension.wider)
        factors = with_new_periods(
            extension, residual, at.values, *parts, dummies=bool(self._dummies(at.state.dimension))
        )
        return extension.with_state(at.state._replace(factors=factors))

    def draw_effect(self, at: Residuals[ALSState], random: Random) -> Tensor:
        """With new white noise, of the variance that the factors leave."""
        effect = self.predict(at).effect
        spare = (at.pattern.counts - at.state.dimension[:, None]).clamp_min(0).sum(-1).clamp_min(1)
        sigma = (at.pattern.observed(at.values - effect).square().sum((1, 2)) / spare).sqrt()[:, None, None]
        return self.predict(
            at._replace(values=at.pattern.observed(effect + sigma * random.normal(*at.values.shape)))
        ).effect

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        k = observations.x.shape[-1]
        return self._joint_covariance(observations, estimates)[:, :k, :k]

    def _joint_covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """Of the standardised slopes and Θ₁."""

        def block(members: Tensor) -> Tensor:
            some, scaling, state = take((observations, estimates.scaling, estimates.solution.state), members)
            system = self._system(some, scaling, state.dimension)
            return system.covariance(
                state.second, state.first, clustered=self.cov_type == "cluster", pattern=some.pattern
            )

        members = (estimates.solution.status <= Status.BOUNDARY).nonzero().squeeze(1)
        point = estimates.solution.state.second
        cov = point.new_full((*point.shape, point.shape[-1]), torch.nan)
        return put(cov, members, blockwise(block, members, size=self._members(observations.x))) if len(members) else cov

    def tests(self) -> dict[str, Hypothesis]:
        null = "the moment conditions hold with this many factors"
        return {"sargan": Hypothesis("Sargan test", null, self._sargan)}

    def _sargan(self, fit: Fit) -> TestResult:
        state = fit.solution.state
        test = chi_square(state.criterion, state.df)
        return (
            if_rejectable(test, state.firms) if self.weighting == "cluster" and not fit.solution.first_release else test
        )
