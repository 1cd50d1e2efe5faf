"""The system of eq. 5.3 on a batch of panels. Its equations are cost, each share but the last, and Euler's."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import autograd_enabled
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.batching import blockwise, detach, items_per_block, take
from torchfrontier.core.numerics.linalg import cross_products, matvec
from torchfrontier.core.optimise.differentiable import differentiable
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.options import Between, checked, option_types
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import combination
from torchfrontier.core.status import Status
from torchfrontier.models.als.equation import FactorEquation, InstrumentPeriods, MomentRows, TimeEffects, across_periods
from torchfrontier.models.als.projection import effects
from torchfrontier.models.als.selection import Count, Grid, Penalty, Rule, Selection, Significance
from torchfrontier.models.als.system import System, SystemOptimum
from torchfrontier.models.structural.cost import CostFunction, Plants, terms

_RESOLUTION = 1e-7
"""The least standard deviation of residuals that counts as noise. Log costs, shares and rental prices have no unit."""


class StructuralEstimates(NamedTuple):
    beta: Tensor  # [batch, term]; NaN where the fit is singular
    factors: tuple[Tensor, ...]  # each equation's Θ, [batch, time, width]
    independent: Tensor  # [batch, term]: the terms that are not combinations of earlier ones
    optimum: SystemOptimum


class StructuralScores(NamedTuple):
    """[batch, firm, time], with a last axis of the inputs but the numeraire for those of shares."""

    efficiency: Tensor  # eq. 5.6
    effect: Tensor  # μ₁
    share_effect: Tensor  # μ₂
    optimal_share: Tensor  # eq. 5.7
    allocative_efficiency: Tensor  # NaN where the optimal share is not positive
    dynamic_inefficiency: Tensor  # μ₃; NaN in the last period, like the next two
    rental_price: Tensor  # r − μ₃
    psi: Tensor  # eq. 4.7, with perfect foresight; NaN where next period's investment is zero
    adjustment_cost: Tensor  # h in eq. 5.1


@dataclass(frozen=True, kw_only=True)
class Structural:
    """See `torchfrontier.fit_structural` for the options."""

    euler: bool = True
    time_effects: TimeEffects = "dummies"
    instrument_periods: InstrumentPeriods = "current"
    collapse: bool = False
    max_factors: Count = 1
    significance: Significance = 0.05
    penalty: Penalty = 0.5
    cov_type: Literal["cluster", "hessian"] = "cluster"
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    first_release: ClassVar[bool] = False

    def __post_init__(self) -> None:
        owner: type = type(self)
        for option, annotation in option_types(owner).items():
            object.__setattr__(self, option, checked(option, getattr(self, option), annotation))

    def fit(self, plants: Plants, factors: Tensor | tuple[int, ...] | Rule) -> "StructuralFit":
        """factors: each equation's count, for all members or for each [batch, equation], or the rule that chooses."""
        with autograd_enabled():
            counts, estimates, grid = differentiable(self._fit, plants, factors, most=1, name="the structural model")
        return StructuralFit(self, plants, counts, estimates, grid)

    def _fit(
        self, plants: Plants, factors: Tensor | tuple[int, ...] | Rule
    ) -> tuple[Tensor, StructuralEstimates, Grid | None]:
        grid = None
        if isinstance(factors, str):
            grid = self.grid(plants)
            factors = self.selection(plants).chosen(grid, factors)
        counts = torch.as_tensor(factors, device=plants.cost.device).expand(len(plants.cost), -1)
        if counts.shape[1] != self.equations(plants):
            raise SpecificationError(f"factors needs {self.equations(plants)} counts, one for each equation.")
        width = max(1, int(counts.max()))
        return counts, blockwise(self._estimate, plants, counts, width, size=self.members(plants)), grid

    def equations(self, plants: Plants) -> int:
        return plants.prices.shape[-1] + self.euler

    def selection(self, plants: Plants) -> Selection:
        return Selection(self.equations(plants), self.max_factors, self.significance, self.penalty)

    def grid(self, plants: Plants) -> Grid:
        def solve(members: Tensor, factors: Tensor) -> SystemOptimum:
            return self._estimate(take(plants, members), factors, max(1, self.max_factors)).optimum

        members = torch.arange(len(plants.cost), device=plants.cost.device)
        with autograd_enabled():
            return self.selection(plants).grid(solve, members, self.members(plants))

    def members(self, plants: Plants) -> int:
        """How many are fitted at once."""
        _, firms, periods, inputs = plants.prices.shape
        moments = periods * (inputs + 2) ** 2 * {"current": 1, "mean": 2, "all": periods}[self.instrument_periods]
        return items_per_block("recursion", moments * (firms + moments), plants.cost.device)

    def variables(self, function: CostFunction, factors: Tensor) -> list[Tensor]:
        shares = [function.share_equation(price, factors[:, 1 + price]) for price in range(len(function.by_prices))]
        return [function.cost_equation(), *shares, *([function.euler_equation()] if self.euler else [])]

    def dummies(self, equation: int, factors: Tensor) -> Tensor:
        """Only the cost equation has a δₜ. It is free unless there are factors to absorb it."""
        return ((factors[:, 0] == 0) | (self.time_effects == "dummies")) & (equation == 0)

    def system(self, plants: Plants, factors: Tensor, width: int) -> tuple[System, Root]:
        """In coordinates b in which the cost function's terms are orthonormal, and the R for which β = R′b."""
        function = CostFunction.of(plants)
        values = function.terms.detach()
        root = Root.of(cross_products(values - values.mean((2, 3), keepdim=True)) / values[0, 0].numel())
        change = torch.nn.functional.pad(root.matrix, (0, 1, 0, 1))
        change[:, -1, -1] = 1.0

        kinds, equations = ["cost", *["shares"] * len(function.by_prices), "euler"], []
        for index, (variables, kind) in enumerate(zip(self.variables(function, factors), kinds, strict=False)):
            pattern = _complete(variables[:, 0])
            # A forecast error is correlated with what comes after it, so the Euler equation keeps to the present.
            periods = "current" if kind == "euler" else self.instrument_periods
            instruments = across_periods(self.instruments(function, kind)[..., : variables.shape[-1]], pattern, periods)
            if self.collapse and kind == "cost" and kind not in plants.instruments:
                # The factors get instruments of their own, or they would use up one of those that the slopes need.
                size = function.logs[:, -2:].mean(-1, keepdim=True).expand_as(function.logs[:, -2:])
                instruments = torch.cat([size, instruments], 1)
            standardised = (change @ variables.flatten(2)).view(variables.shape)
            rows = MomentRows.of(pattern, factors[:, index], width)
            equations.append(FactorEquation.of(standardised, instruments, rows, self.dummies(index, factors)))
        # Without capital or investment in the cost function, and with a constant factor, the Euler equation holds.
        relative = len(equations) - 1 if self.euler and not self.first_release else None
        resolution = torch.full_like(plants.interest, _RESOLUTION)
        return System(equations, resolution, relative=relative, collapse=self.collapse), root

    def instruments(self, function: CostFunction, equation: str) -> Tensor:
        if self.first_release and equation == "euler" and equation not in function.plants.instruments:
            return torch.cat([function.cost.log()[:, None], function.logs[:, -2:]], 1)
        return function.instruments(equation)

    def _estimate(self, plants: Plants, factors: Tensor, width: int) -> StructuralEstimates:
        system, root = self.system(plants, factors, width)
        optimum = system.solve(root.kept.all(-1), self.max_iterations)
        slopes, thetas = system.split(optimum.params)
        beta = matvec(root.matrix.mT, slopes).masked_fill((optimum.status >= Status.SINGULAR)[:, None], torch.nan)
        paths = tuple(equation.rows.factors(theta) for equation, theta in zip(system.equations, thetas, strict=True))
        return StructuralEstimates(beta, paths, root.kept, optimum)


@dataclass(frozen=True, kw_only=True)
class FirstReleaseStructural(Structural):
    """With the Euler moments of release 0.1.0, from which the errors and tests of a fit that it saved are computed."""

    first_release: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class StructuralFit:
    """The estimates carry gradients to the data, and so do the scores. What is derived is computed on first use."""

    model: Structural
    plants: Plants
    counts: Tensor  # [batch, equation]: the numbers of factors
    estimates: StructuralEstimates
    searched: Grid | None  # if they were chosen

    @cached_property
    def grid(self) -> Grid:
        return self.searched or self.model.grid(self.plants)

    @cached_property
    def errors(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The covariance of β, and the standard errors of each Θ, which are NaN for its fixed entries."""

        def block(plants: Plants, counts: Tensor, estimates: StructuralEstimates) -> tuple[Tensor, tuple[Tensor, ...]]:
            system, root = self.model.system(plants, counts, estimates.factors[0].shape[-1])
            optimum, k = estimates.optimum, estimates.beta.shape[-1]
            cov = system.covariance(optimum.params, optimum.first, clustered=self.model.cov_type == "cluster")
            cov = cov.masked_fill((optimum.status > Status.BOUNDARY)[:, None, None], torch.nan)
            variances = system.split(cov.diagonal(dim1=1, dim2=2))[1]
            errors = tuple(variance.masked_fill(variance == 0, torch.nan).sqrt() for variance in variances)
            return root.matrix.mT @ cov[:, :k, :k] @ root.matrix, errors

        with torch.inference_mode(False), torch.no_grad():
            records = detach((self.plants, self.counts, self.estimates))
            return blockwise(block, *records, size=self.model.members(self.plants))

    @cached_property
    def scores(self) -> StructuralScores:
        blocks = partial(blockwise, self._scores, size=self.model.members(self.plants))
        with autograd_enabled():
            return differentiable(blocks, self.plants, self.counts, self.estimates, most=1, name="the structural model")

    def _scores(self, plants: Plants, counts: Tensor, estimates: StructuralEstimates) -> StructuralScores:
        function, beta, model = CostFunction.of(plants), estimates.beta, self.model
        prices = len(function.by_prices)

        def effect(equation: int, variables: Tensor) -> Tensor:
            residual = _weighted(variables, combination(beta))
            common = residual.mean(1, keepdim=True) * model.dummies(equation, counts)[:, None, None]
            return effects(residual, common, estimates.factors[equation], _complete(residual))

        cost, *others = (effect(*numbered) for numbered in enumerate(model.variables(function, counts)))
        # Without factors, a share's effect is the price's own coefficient.
        shares = torch.stack(others[:prices], -1) + (beta[:, :prices] * (counts[:, 1 : 1 + prices] == 0))[:, None, None]
        optimal = torch.stack([_weighted(slopes, beta) for slopes in function.by_prices], -1)
        now, later = (_weighted(margin, beta) for margin in function.margins())
        dynamic = _with_last_period(others[-1] if model.euler else torch.full_like(now, torch.nan))
        adjustment = function.terms - terms(function.logs, torch.zeros_like(plants.investment))
        return StructuralScores(
            efficiency=(cost.amin(1, keepdim=True) - cost).exp(),
            effect=cost,
            share_effect=shares,
            optimal_share=optimal,
            allocative_efficiency=_ratio(plants.shares, optimal, optimal > 0),
            dynamic_inefficiency=dynamic,
            rental_price=function.rental - dynamic,
            psi=_with_last_period(_ratio(now + function.rental, later, later != 0)),
            adjustment_cost=_weighted(adjustment, beta).exp(),
        )


def _complete(cells: Tensor) -> ObservationPattern:
    return ObservationPattern.of(cells.new_ones((), dtype=torch.bool).expand(cells.shape))


def _weighted(variables: Tensor, weights: Tensor) -> Tensor:
    return (weights[:, None] @ variables.flatten(2)).view_as(variables[:, 0])


def _ratio(top: Tensor, bottom: Tensor, defined: Tensor) -> Tensor:
    return torch.where(defined, top / torch.where(defined, bottom, 1.0), torch.nan)


def _with_last_period(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=torch.nan)
