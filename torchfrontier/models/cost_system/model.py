"""The cost system on a batch of panels: its options, estimates, errors and scores."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.driver import autograd_enabled
from torchfrontier.core.inference.covariance import delta_method, sandwich
from torchfrontier.core.numerics.batching import blockwise, detach, items_per_block
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.differentiable import differentiable
from torchfrontier.core.options import Between, checked, option_types
from torchfrontier.core.relative import Trim, relative_log_efficiency
from torchfrontier.core.status import Status
from torchfrontier.models.cost_system.equations import CostEquations, Costs, behaviour, split
from torchfrontier.models.cost_system.search import CostOptimum, WhitenedSystem, solve


class CostScores(NamedTuple):
    """[batch, firm, time], and zero where unobserved."""

    technical: Tensor  # log efficiency, like the next
    allocative: Tensor
    effect: Tensor
    shares: Tensor  # [batch, input, firm, time], as fitted


@dataclass(frozen=True, kw_only=True)
class CostSystem:
    """See `torchfrontier.fit_cost_system` for the options."""

    shadow_prices: bool = False
    firm_effects: bool = False
    trend: bool = False
    normalise: Literal["geometric_mean", "none"] = "geometric_mean"
    trim: Trim = 0.0
    cov_type: Literal["cluster", "robust", "hessian"] = "cluster"
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    def __post_init__(self) -> None:
        owner: type = type(self)
        for option, annotation in option_types(owner).items():
            object.__setattr__(self, option, checked(option, getattr(self, option), annotation))

    @property
    def cov_lags(self) -> None:
        return None

    def fit(self, costs: Costs) -> "CostFit":
        blocks = partial(blockwise, self._estimate, size=self.members(costs))
        with autograd_enabled():
            return CostFit(self, costs, *differentiable(blocks, costs, most=1, name="the cost system"))

    def members(self, costs: Costs) -> int:
        """How many are fitted at once."""
        variables = costs.prices.shape[-1] + costs.outputs.shape[-1] + 1
        return items_per_block("recursion", costs.prices[0].numel() * variables**2 // 2, costs.cost.device)

    def equations(self, costs: Costs) -> CostEquations:
        return CostEquations.of(costs, trend=self.trend, firm_effects=self.firm_effects)

    def free(self, equations: CostEquations) -> Tensor:
        """[batch, p]. Firm effects take the place of the intercept."""
        (batch, variables, _), prices = equations.z.shape, equations.prices
        flags = [not self.firm_effects] + [True] * (variables * (variables + 3) // 2) + [self.shadow_prices] * prices
        return torch.tensor(flags, device=equations.z.device).expand(batch, -1)

    def reported(self, point: Tensor, equations: CostEquations) -> Tensor:
        """The coefficients of log c itself, as a function of the prices that firms act on, and log θ."""
        variables, prices = equations.z.shape[1], equations.prices
        function, log_theta = split(point, variables, prices)
        origin = -pad(log_theta, (0, variables - prices)) - (equations.centre if self.normalise == "none" else 0.0)
        constant, gradient, _ = function.about(origin)
        params = torch.cat([constant[:, None], gradient, point[:, 1 + variables :]], 1)
        return params[:, int(self.firm_effects) : None if self.shadow_prices else -prices]

    def _estimate(self, costs: Costs) -> tuple[CostOptimum, Tensor, CostScores]:
        equations = self.equations(costs)
        optimum = solve(equations, self.free(equations), self.max_iterations)
        params = self.reported(optimum.point, equations)
        refused = (optimum.status >= Status.SINGULAR)[:, None]
        return optimum, params.masked_fill(refused, torch.nan), self._scores(optimum.point, equations)

    def _scores(self, point: Tensor, equations: CostEquations) -> CostScores:
        z, pattern, prices = equations.z, equations.pattern, equations.prices
        fitted, (function, log_theta) = behaviour(point, z, prices), split(point, z.shape[1], prices)
        least = function.at(z - pad(log_theta, (0, z.shape[1] - prices))[..., None])[0]
        effect = firm_means(equations.departures(point)[:, 0], pattern)
        technical = relative_log_efficiency(-effect, pattern, self.trim)
        allocative = equations.on_grid(least - fitted.log_cost if self.shadow_prices else torch.zeros_like(least))
        by_row = (pattern.observed(part.expand_as(allocative)) for part in (technical, effect))
        return CostScores(next(by_row), allocative, next(by_row), equations.on_grid(fitted.shares))


@dataclass(frozen=True, eq=False)
class CostFit:
    """The parameters and the scores carry gradients to the data. Covariances are computed on first use."""

    model: CostSystem
    costs: Costs
    optimum: CostOptimum
    params: Tensor
    scores: CostScores

    @cached_property
    def covariances(self) -> tuple[Tensor, Tensor]:
        """Those of the search's point, and of the parameters."""

        def block(costs: Costs, optimum: CostOptimum) -> tuple[Tensor, Tensor]:
            model, equations = self.model, self.model.equations(costs)
            system, free = WhitenedSystem.at(optimum.point, equations), model.free(equations)
            cov = sandwich(model, lambda: system.information, lambda: system.scores, free, equations.pattern)
            cov = cov.masked_fill((optimum.status != Status.CONVERGED)[:, None, None], torch.nan)
            return cov, delta_method(partial(model.reported, equations=equations), optimum.point, cov)

        with torch.inference_mode(False), torch.no_grad():
            return blockwise(block, *detach((self.costs, self.optimum)), size=self.model.members(self.costs))
