"""Batched non-linear GMM (Hansen 1982).

    θ̂ minimises J(θ) = m(θ)′Λ⁻¹m(θ),    cov θ̂ = (G′Λ⁻¹G)⁻¹,    G = ∂m/∂θ′

The moments m are sums over the sample, not means, and Λ is the covariance of those sums. J is then Hansen's statistic
as it stands, and −J/2 is on the scale of a log-likelihood, which is what the optimiser's tolerances assume.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.batching import detach, take
from torchfrontier.core.numerics.linalg import diagonal, inverse_on, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, highest
from torchfrontier.core.optimise.weighting import Root, Weighting
from torchfrontier.core.status import Status

Starts = Sequence[tuple[Tensor, Tensor]]
"""Points [batch, p] to search from, each with the members [batch] that want it."""


class GMMStep(NamedTuple):
    """The minimum of the criterion under one weighting."""

    params: Tensor  # [batch, p], attached to the graph of the data and of the weighting
    criterion: Tensor
    df: Tensor  # moments less parameters
    status: Tensor  # SINGULAR where the moments do not determine the parameters
    iterations: Tensor
    weighting: Weighting

    @property
    def hansen(self) -> TestResult:
        """The test of the overidentifying restrictions, if the weighting is the efficient one."""
        return chi_square(self.criterion, self.df)


@dataclass(frozen=True)
class Conditions:
    """Moment conditions E m(θ) = 0.

    moments: (θ [batch, p], data) -> [batch, moment], where the data are any record. Coordinates of θ are expected to
        be of order one.
    derivative: the same -> G [batch, moment, p]. Without it G comes from autograd, at the cost of p passes.
    """

    moments: Callable[[Tensor, Any], Tensor]
    derivative: Callable[[Tensor, Any], Tensor] | None = None
    max_iterations: int = 500

    def jacobian(self, params: Tensor, data: Any) -> Tensor:
        if self.derivative is not None:
            return self.derivative(params, data)
        return derivatives.scores(lambda point: self.moments(point, detach(data)), params)

    def information(self, params: Tensor, data: Any, weighting: Weighting) -> Tensor:
        """G′Λ⁻¹G, [batch, p, p]."""
        whitened = weighting.whiten(self.jacobian(params, data))
        return whitened.mT @ whitened

    def minimise(self, data: Any, weighting: Weighting, starts: Starts, free: Tensor) -> GMMStep:
        """The lowest criterion from any start. Coordinates that are not `free` [batch, p] stay where they start."""
        problem = data, weighting
        with torch.no_grad():
            search = Search(self._objective, self._rounding, detach(problem), self.max_iterations)
            params, value, converged, iterations = best_from(starts, search, free, self._curvature)
            inverse = inverse_on(self.information(params, *problem), free, tolerance=1e-13)
            params = self._sharpened(params, problem, inverse.nan_to_num(0.0) * converged[:, None, None])
        if torch.is_grad_enabled() and self._objective(params, problem).requires_grad:
            params = derivatives.implicit(self._objective, params, problem, free)
        df = weighting.rank - free.sum(-1)
        status = torch.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT)
        status = status.masked_fill((df < 0) | ~diagonal(inverse).isfinite().all(-1), Status.SINGULAR)
        return GMMStep(params, (-2 * value).clamp_min(0), df, status, iterations, weighting)

    def two_step(
        self,
        data: Any,
        weighting: Weighting,
        reweigh: Callable[[Tensor], Weighting],
        starts: Callable[[Weighting, Tensor | None], Starts],
        free: Tensor,
    ) -> tuple[GMMStep, GMMStep]:
        """Both steps. The second has the worse of their statuses, and is SINGULAR if its Λ has lost rank.

        weighting: the first step's. That of the instruments' own cross products makes it non-linear 2SLS.
        reweigh: the moments' covariance at the first step's estimates.
        starts: for a step, given its weighting and the estimates of the step before, if any.
        """
        first = self.minimise(data, weighting, starts(detach(weighting), None), free)
        efficient = reweigh(first.params)
        second = self.minimise(data, efficient, starts(detach(efficient), first.params.detach()), free)
        lost = efficient.shared.kept.sum(-1) < weighting.shared.kept.sum(-1)
        status = torch.maximum(first.status, second.status).masked_fill(lost, Status.SINGULAR)
        return first, second._replace(status=status, iterations=first.iterations + second.iterations)

    def _sharpened(self, params: Tensor, problem: tuple[Any, Weighting], inverse: Tensor) -> Tensor:
        """A start may lie just inside the tolerance. Secant steps make the last digits independent of it."""
        gradient = derivatives.value_and_gradient(self._objective, params, problem)[1].nan_to_num(0.0)
        for _ in range(2):
            move = matvec(inverse, gradient)
            change = gradient - derivatives.value_and_gradient(self._objective, params + move, problem)[1]
            length = ((gradient * move).sum(-1, keepdim=True) / (change * move).sum(-1, keepdim=True)).nan_to_num(0.0)
            length = length.clamp(0, 4)
            params, gradient = params + length * move, (gradient - length * change).nan_to_num(0.0)
        return params

    def _objective(self, params: Tensor, problem: tuple[Any, Weighting]) -> Tensor:
        data, weighting = problem
        return -0.5 * weighting.whiten(self.moments(params, data)[..., None]).square().sum((1, 2))

    def _curvature(self, params: Tensor, problem: tuple[Any, Weighting]) -> Tensor:
        return self.information(params, *problem)

    def _rounding(self, params: Tensor, problem: tuple[Any, Weighting]) -> Tensor:
        return 1e-9 * (1 - self._objective(params, problem))


def best_from(
    starts: Starts, search: Search, free: Tensor, information: Callable[[Tensor, Any], Tensor]
) -> OptimizeResult:
    """The best of unbounded searches. Each begins with a Gauss–Newton step, damped if the information is singular."""

    def run(point: Tensor, wanted: Tensor) -> OptimizeResult:
        inverse = point.new_zeros(*point.shape, point.shape[-1])
        members = wanted.nonzero().squeeze(1)
        if len(members):
            own = (point, search.data) if len(members) == len(point) else take((point, search.data), members)
            matrix = information(*own)
            inverse[members] = inverse_on(matrix + torch.diag_embed(1e-10 * diagonal(matrix) + 1e-20), free[members])
        bounds = Bounds(point.masked_fill(free, -torch.inf), point.masked_fill(free, torch.inf))
        return search.run(Start(point, bounds, wanted, inverse))

    return highest([run(*start) for start in starts])


def linearised(jacobian: Tensor, weighting: Weighting, free: Tensor) -> tuple[Tensor, Tensor]:
    """(G′Λ⁻¹G)⁻¹, and the same times G′Λ⁻¹, which is how the estimates respond to the moments."""
    weights = weighting.solve(jacobian)
    inverse = inverse_on(jacobian.mT @ weights, free)
    return inverse, inverse @ weights.mT


def corrected_influence(
    first: Tensor, second: Tensor, contributions: Callable[[Tensor], Tensor], point: Tensor, weights: Tensor
) -> Tensor:
    """The second step's response to the moments, given that its Λ moves with the first step (Windmeijer 2005).

    first, second: each step's own response, [batch, p, moment].
    contributions: θ -> each firm's part in the moments, [batch, moment, firm], from which Λ is estimated at `point`.
    weights: Λ⁻¹m at the second step's estimates.
    """

    def shift(point: Tensor) -> Tensor:
        terms = contributions(point)
        return (second @ (terms @ (terms.mT @ weights)))[..., 0]

    return second + derivatives.scores(shift, point) @ first


def overidentification(moments: Tensor, jacobian: Tensor, weighting: Weighting) -> tuple[Tensor, Tensor]:
    """The minimum of J, and its degrees of freedom, for moments [batch, moment] made linear at a consistent estimate.

    The difference between its values on two nested sets of moments tests those that one lacks (Newey 1985).
    """
    whitened = weighting.whiten(torch.cat([jacobian, moments[..., None]], -1))
    gram = whitened.mT @ whitened
    root = Root.of(gram[:, :-1, :-1])
    explained = (root.matrix @ gram[:, :-1, -1:]).square().sum((1, 2))
    return gram[:, -1, -1] - explained, weighting.rank - root.kept.sum(-1)
