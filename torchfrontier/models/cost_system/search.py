"""Iterated SUR, whose limit is the maximum of the normal likelihood with Σ concentrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.linalg import (
    cholesky,
    cross_products,
    diagonal,
    identity_like,
    inverse_factor,
    inverse_on,
    matvec,
)
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, highest
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.status import Status
from torchfrontier.models.cost_system.equations import CostEquations, with_numeraire

MOST_DISTORTION = 4.0
"""The bound on |log θ|."""
_RESOLUTION = 1e-7
"""The least standard deviation of residuals that counts as noise. Log costs and shares have no unit."""
_ROUNDS = 8


class CostOptimum(NamedTuple):
    point: Tensor  # [batch, p]
    independent: Tensor  # [batch, p]: the coordinates that the earlier ones leave something to determine
    loglik: Tensor
    status: Tensor
    iterations: Tensor


def _factor(residuals: Tensor, equations: CostEquations) -> Tensor:
    """Of Σ."""
    sigma = cross_products(residuals) / equations.pattern.nobs[:, None, None]
    return cholesky(sigma + _RESOLUTION**2 * identity_like(sigma))[0]


def loglik(point: Tensor, equations: CostEquations) -> Tensor:
    """It is −∞ where shadow shares are so negative that cost has no logarithm."""
    residuals = equations.residuals(point)
    factor = _factor(residuals, equations)
    value = -equations.pattern.nobs * (diagonal(factor).log().sum(-1) + 0.5 * factor.shape[-1] * (LOG_2PI + 1))
    return value.masked_fill(~residuals.isfinite().flatten(1).all(-1), -torch.inf)


class WhitenedSystem(NamedTuple):
    """The residuals [batch, equation, firm, time] and their derivatives [..., p], each times Σ^(−1/2)."""

    residuals: Tensor
    jacobian: Tensor

    @staticmethod
    def at(point: Tensor, equations: CostEquations, jacobian: Tensor | None = None) -> "WhitenedSystem":
        residuals = equations.residuals(point)
        jacobian = derivatives.scores(equations.residuals, point) if jacobian is None else jacobian
        root = inverse_factor(_factor(residuals, equations))
        return WhitenedSystem(*((root @ part.flatten(2)).view(part.shape) for part in (residuals, jacobian)))

    @property
    def information(self) -> Tensor:
        return self.jacobian.flatten(1, 3).mT @ self.jacobian.flatten(1, 3)

    @property
    def scores(self) -> Tensor:
        """[batch, firm, time, p]."""
        return -(self.jacobian * self.residuals[..., None]).sum(1)


def solve(equations: CostEquations, free: Tensor, max_iterations: int) -> CostOptimum:
    """free: [batch, p]. Where the shadow prices are among those, the system without them gives the starts."""
    prices, data = equations.prices, detach(equations)
    shadow = torch.arange(free.shape[1], device=free.device) >= free.shape[1] - prices
    linear = free & ~shadow
    limit = torch.where(shadow, MOST_DISTORTION, torch.inf).double().expand_as(free)
    bounds = Bounds(-limit.masked_fill(~free, 0.0), limit.masked_fill(~free, 0.0))
    with torch.no_grad():
        point = torch.zeros_like(limit)
        jacobian = derivatives.scores(data.residuals, point)
        gram = cross_products(jacobian.movedim(-1, 1) * linear[..., None, None, None])
        independent = Root.of(gram, diagonal(gram) + data.pattern.nobs[:, None]).kept | ~linear
        rows = data.pattern.nobs - data.pattern.firms * data.firm_effects
        usable = independent.all(-1) & (rows > data.z.shape[1] + 1 + prices) & (rows * (prices + 1) > free.sum(-1))
        for _ in range(_ROUNDS):
            system = WhitenedSystem.at(point, data, jacobian)
            point = point + matvec(inverse_on(system.information, linear).nan_to_num(0.0), system.scores.sum((1, 2)))
        exact = (diagonal(_factor(data.residuals(point), data)) < 10 * _RESOLUTION).any(-1)

        search = Search(loglik, lambda _, given: 1e-11 * given.pattern.nobs, data, max_iterations)
        starts = [point, *(_distorted(point, prices) if free[:, -1].any() else [])]
        found: OptimizeResult = highest(search.run_all([Start(start, bounds, usable & ~exact) for start in starts]))
        found = search.polish(found, bounds)
    point, inside = found.point, bounds.interior(found.point)
    if torch.is_grad_enabled() and (equations.z.requires_grad or equations.observed.requires_grad):
        point = derivatives.implicit(loglik, point, equations, inside)
    status = torch.where(found.converged, Status.CONVERGED, Status.ITERATION_LIMIT).masked_fill(exact, Status.BOUNDARY)
    status = status.masked_fill((free & ~inside).any(-1), Status.NO_FINITE_OPTIMUM).masked_fill(
        ~usable, Status.SINGULAR
    )
    return CostOptimum(point, independent, loglik(point, equations), status, found.iterations)


def _distorted(point: Tensor, prices: int) -> list[Tensor]:
    """With each shadow price higher or lower, and the same cost and shares at the centre of the data."""
    shares, starts = with_numeraire(point[:, 1 : 1 + prices]), []
    moves = torch.eye(prices + 1, dtype=point.dtype, device=point.device)[: prices + 1 if prices > 1 else 1]
    for move in torch.cat([moves, -moves]):
        log_theta, start = move - move[-1], point.clone()
        total = (shares * log_theta.exp()).sum(-1, keepdim=True)
        start[:, :1] += total.log().nan_to_num(0.0) * (point[:, :1] != 0)
        start[:, 1 : 1 + prices], start[:, -prices:] = (shares * log_theta.exp() / total)[:, :-1], log_theta[:-1]
        starts.append(start)
    return starts
