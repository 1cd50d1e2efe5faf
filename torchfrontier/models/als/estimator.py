"""The GMM estimator of Ahn, Lee and Schmidt for one equation (Emvalomatis 2009, §4.3.2)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, fitting, put, take
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import Hypothesis, Outcomes, chi_square, if_rejectable
from torchfrontier.core.inference import CovType
from torchfrontier.core.linalg import cross_products
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.random import Random
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import Trim, relative_log_efficiency
from torchfrontier.core.sample import Sample, Scaling
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Covariates
from torchfrontier.models.als.equation import Equation, InstrumentPeriods, Rows, TimeEffects, across_periods
from torchfrontier.models.als.fit import ALSFit
from torchfrontier.models.als.projection import effects, period_effects
from torchfrontier.models.als.selection import Count, Grid, Penalty, Rule, Selection, Significance
from torchfrontier.models.als.system import Optimum, System
from torchfrontier.models.factor.estimator import centred
from torchfrontier.models.factor.regression import Span, polynomials

_USUAL_MOST = 3
_MOST_MOMENTS = 5000


@dataclass(frozen=True, kw_only=True)
class ALS(Estimator):
    """yᵢₜ = δₜ + Xᵢₜβ + θₜ′αᵢ + εᵢₜ, for many firms and few periods. ε may be correlated over time.

    factors: how many there are, or the rule that chooses: sequential "sargan" tests, or "bic" (eq. 4.20).
    max_factors: the most that may be chosen; by default 3.
    significance: the size of those tests.
    penalty: α in eq. 4.20.
    time_effects: δₜ is free ("dummies"), or is part of the factors ("absorbed"), as in the dissertation.
    instruments: a formula whose variables take the place of X as instruments. A constant is always one.
    instrument_periods: a period's instruments are their "current" values, those and the firm's "mean", or the values
        of "all" periods. The last two need strict exogeneity.
    weighting: the second step allows any covariance within a firm ("cluster"), or takes ε to be "white_noise".
    trim: the share of each period's effects, at each end, that is pulled in before scoring.
    max_iterations: the most steps that the optimiser tries from each start.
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
    _title = "Time-varying effects by GMM (Ahn, Lee and Schmidt)"
    _fit_type = ALSFit
    _revision = 2
    _cov_types = ("cluster", "hessian")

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
        variables = k if self.instruments is None else len(self._columns("z").columns)
        return variables * {"current": 1, "mean": 2, "all": periods}[self.instrument_periods]

    def _absorbed(self) -> str:
        alike, fixed = "is the same for all firms in each period", super()._absorbed()
        return alike if self.factors == 0 else f"{alike}, or {fixed}" if self.time_effects == "dummies" else fixed

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        p = self.factors if isinstance(self.factors, int) else 0
        factors = torch.full_like(coverage.first, p)
        rows, constant = Rows.of(coverage, factors, self._width), ~self._dummies(factors)
        periods, firms = rows.transformed.sum(-1), rows.firms
        instruments = self._per_period(k, periods + p) + constant.long()
        moments, parameters = periods * instruments, k + periods * p
        last = f"the last {count(p, 'period')}" if p > 1 else "the last period"
        return [
            Requirement(
                (periods > 0) & ((rows.used.sum(1) > p + 1) | ~rows.transformed).all(-1),
                f"With {count(p, 'factor')}, als needs {count(p + 1, 'period')}, and in each of them {p + 2} firms"
                f"{f' that are also observed in {last}' * (p > 0)}. Add data, drop the periods that have few such "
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
                f"{count(int(firms[0]), 'firm')}{f' observed in {last}' * (p > 0)}, so the weighting matrix is "
                "singular. Reduce the periods, the terms, the instruments or instrument_periods, or "
                f"{'pass weighting=' + repr('white_noise') if self.weighting == 'cluster' else 'use lee_schmidt'}.",
            ),
        ]

    def _scan(self, sample: Sample) -> Scan:
        return Scan(cross_products(sample.variables.detach()), series=sample.variables.detach().mT)

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        """What the period effects explain is known only once all firms have been seen."""
        (_, _, series), scaling = super()._scan_all(y, x, coverage)
        assert series is not None
        sample, constant = Sample(series.mT, coverage), Span.of(polynomials(coverage, 0), coverage)
        if self.factors == 0:
            left = centred(sample)
        else:
            dummies = self.time_effects == "dummies"
            left = constant.remainder(centred(sample)) if dummies else constant.outside(sample.variables)
        return Scan(cross_products(left)), scaling

    def _solve(self, problem: Problem) -> Solution:
        data, usable = (problem.observations, problem.scaling), problem.usable
        (batch, _, periods, k), width = problem.observations.x.shape, self._width
        size = self._members(problem.observations.x)

        def solve(members: Tensor, factors: Tensor) -> Optimum:
            system = self._system(*take(data, members), factors[:, 0])
            return system.solve(usable[members], self.max_iterations)

        # Refused members are left out: the weighting matrix of one with far too many moments would not fit in memory.
        members, zero = usable.nonzero().squeeze(1), torch.zeros_like(problem.coverage.first)
        optimum = Optimum.refused(problem.resolution.new_zeros(batch, k + periods * width), equations=1)
        unknown = optimum.criterion
        factors, state = zero[:, None] + (self.factors if isinstance(self.factors, int) else 0), {}
        if isinstance(self.factors, str):
            selection = self._selection
            blank = unknown[:, None].repeat(1, selection.most + 1)
            grid = Grid(blank, blank, blank, blank, optimum.status[:, None].repeat(1, selection.most + 1))
            if len(members):
                grid = put(grid, members, selection.grid(solve, members, size))
            factors, state = selection.chosen(grid, self.factors), {"grid": torch.stack(grid[:4], -1)}
        if len(members):
            optimum = put(optimum, members, blockwise(solve, members, factors[members], size=size))

        beta, theta = optimum.params[:, :k], optimum.params[:, k:].unflatten(1, (periods, width))
        rows, dimension = Rows.of(problem.coverage, factors[:, 0], width), factors[:, 0] * usable
        state |= {name: getattr(optimum, name) for name in ("first", "criterion", "df", "moments", "firms", "strength")}
        state |= {"second": optimum.params.detach(), "factors": rows.factors(theta), "dimension": dimension}
        free = torch.ones_like(beta, dtype=torch.bool)
        return Solution(
            params=beta,
            at_zero=~free,
            free=free,
            loglik=unknown,
            density_rows=problem.coverage.nobs,
            n_params=(optimum.moments - optimum.df).double(),
            status=optimum.status,
            iterations=optimum.iterations,
            dimension=dimension,
            state=state,
        )

    def _system(self, observations: Observations, scaling: Scaling, factors: Tensor) -> System:
        y, x, z, coverage = observations
        whitening = scaling.whitening(cost=self.cost)
        variables = whitening.apply(y, x, coverage).variables
        values = variables[:, :-1] if self.instruments is None else self._columns("z").values(z, coverage)
        if self.time_effects == "absorbed":  # the factors hold the level, so the variables keep their own origins
            variables = coverage.observed(variables - whitening.offset[..., None])
        instruments = across_periods(values, coverage, self.instrument_periods)
        equation = Equation.of(variables, instruments, Rows.of(coverage, factors, self._width), self._dummies(factors))
        return System([equation], scaling.resolution, white_noise=self.weighting == "white_noise")

    def _members(self, x: Tensor) -> int:
        _, firms, periods, k = x.shape
        moments = periods * (1 + int(self._per_period(k, periods)))
        return fitting("recursion", moments * (firms + moments), x.device)

    def _common(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        common = period_effects(residual, own["factors"], coverage, every_firm=FIRST_RELEASE in own)
        return common * self._dummies(own["dimension"])[:, None, None]

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        effect = effects(residual, self._common(residual, coverage, own), own["factors"], coverage)
        return Prediction(effect, relative_log_efficiency(effect, coverage, self.trim))

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """With new white noise, of the variance that the factors leave."""
        effect = self._predict(residual, coverage, own).effect
        spare = (coverage.counts - own["dimension"][:, None]).clamp_min(0).sum(-1).clamp_min(1)
        sigma = (coverage.observed(residual - effect).square().sum((1, 2)) / spare).sqrt()[:, None, None]
        return self._predict(coverage.observed(effect + sigma * random.normal(*residual.shape)), coverage, own).effect

    def _errors(self, observations: Observations, estimates: Estimates) -> Tensor:
        k = observations.x.shape[-1]
        jacobian = self._layout(k).jacobian(estimates.scaling, cost=self.cost)
        return jacobian @ self._joint_covariance(observations, estimates)[:, :k, :k] @ jacobian.mT

    def _joint_covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """Of the standardised slopes and Θ₁."""

        def block(members: Tensor) -> Tensor:
            some, scaling, state = take((observations, estimates.scaling, estimates.solution.state), members)
            system = self._system(some, scaling, state["dimension"])
            return system.covariance(state["second"], state["first"], clustered=self.cov_type == "cluster")

        members = (estimates.solution.status <= Status.BOUNDARY).nonzero().squeeze(1)
        point = estimates.solution.state["second"]
        cov = point.new_full((*point.shape, point.shape[-1]), torch.nan)
        return put(cov, members, blockwise(block, members, size=self._members(observations.x))) if len(members) else cov

    def _explain_singularity(self) -> str:
        return (
            "The weighting matrix is singular, or the moments do not determine the parameters. An instrument may vary "
            "in only a few firms, or a period may have only a few firms. Reduce the instruments, the periods or the "
            "factors, or pass weighting='white_noise'."
        )

    def _tests(self) -> dict[str, Hypothesis]:
        null = "the moment conditions hold with this many factors"
        return super()._tests() | {"sargan": Hypothesis("Sargan test", null, self._sargan)}

    def _sargan(self, fit: Fit) -> Outcomes:
        state = fit._solution.state
        test = chi_square(state["criterion"], state["df"])
        return if_rejectable(test, state["firms"]) if self.weighting == "cluster" and not fit._first_release else test
