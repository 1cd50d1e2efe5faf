"""Maximising a batched objective: L-BFGS with restarts, from one start or from several."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import blockwise, choose, map_tensors, put, take
from torchfrontier.core.numerics.interpolation import chebyshev_nodes, differentiation_matrix, interpolation_weights
from torchfrontier.core.numerics.linalg import diagonal, identity_like
from torchfrontier.core.optimise.derivatives import Curvature, Objective, hessian, value_and_gradient
from torchfrontier.core.optimise.lbfgs import Bounds, Evaluate, OptimizeResult, minimise

ROUND = 40
"""Iterations after which an unfinished member starts afresh from its exact Hessian."""
TIE = 1e-7
"""Log-likelihoods that differ by less than this count as equal."""
_COPIED_NUMBERS = 2**23
_NODES, _STEPS = 11, 50


class Start(NamedTuple):
    """Where a search begins, for each member that wants it."""

    point: Tensor  # [batch, p]
    bounds: Bounds
    wanted: Tensor  # [batch], boolean
    inverse_hessian: Tensor | None = None  # [batch, p, p], of minus the objective; computed exactly if absent


class Search(NamedTuple):
    """An objective on a batch of data, ready to be maximised."""

    objective: Objective
    rounding: Objective  # the objective's rounding error near a point
    data: Any
    max_iterations: int
    block: int = sys.maxsize  # the most members that are evaluated at once
    differences: bool = False  # whether a start's curvature comes from nearby gradients, where that is cheaper
    curvature: Curvature = hessian

    def run(self, start: Start) -> OptimizeResult:
        """The maximum from one start. A member that did not want it stays there, with the value −∞."""
        members = start.wanted.nonzero().squeeze(1)
        if len(members) == len(start.point):
            return self._search_from(start)
        untried = _untried(start.point)
        return put(untried, members, self.on(members)._search_from(take(start, members))) if len(members) else untried

    def run_all(self, starts: Sequence[Start]) -> list[OptimizeResult]:
        """The maximum from each of several starts, run side by side on the batch axis."""
        batch = len(starts[0].point)
        joined = map_tensors(lambda *parts: torch.cat(parts), *starts)
        found, jobs = _untried(joined.point), joined.wanted.nonzero().squeeze(1)
        if len(jobs):
            searched = blockwise(
                lambda job: self.on(job % batch)._search_from(take(joined, job)), jobs, size=self._copies()
            )
            found = put(found, jobs, searched)
        return [OptimizeResult(*parts) for parts in zip(*(field.split(batch) for field in found), strict=True)]

    def on(self, members: Tensor) -> "Search":
        return self._replace(data=take(self.data, members))

    def _copies(self) -> int:
        """How many members' data may be copied for side-by-side starts."""
        sizes: list[int] = []

        def measure(tensor: Tensor) -> Tensor:
            sizes.append(tensor[0].numel())
            return tensor

        map_tensors(measure, self.data)
        return max(1, _COPIED_NUMBERS // sum(sizes))

    def _search_from(self, start: Start) -> OptimizeResult:
        point, bounds = start.point.clamp(*start.bounds), start.bounds
        result = self._round(point, bounds, start.inverse_hessian, min(ROUND, self.max_iterations))
        improving = result.value.isfinite()
        for spent in range(ROUND, self.max_iterations, ROUND):
            members = (improving & ~result.converged).nonzero().squeeze(1)
            if len(members) == 0:
                break
            before = take(result, members)
            after = self.on(members)._round(
                before.point, take(bounds, members), None, min(ROUND, self.max_iterations - spent)
            )
            improving = put(improving, members, (after.point != before.point).any(-1))
            result = put(result, members, after._replace(iterations=before.iterations + after.iterations))
        return result

    def _round(self, point: Tensor, bounds: Bounds, inverse_hessian: Tensor | None, iterations: int) -> OptimizeResult:
        def evaluate(point: Tensor, data: Any) -> tuple[Tensor, Tensor]:
            value, gradient = blockwise(partial(value_and_gradient, self.objective), point, data, size=self.block)
            return -value, -gradient

        if inverse_hessian is None:
            if self.differences:
                curvature = _differenced(evaluate, point, self.data, bounds)
            else:
                curvature = -blockwise(partial(self.curvature, self.objective), point, self.data, size=self.block)
            inverse_hessian = definite_inverse(curvature, bounds.interior(point))
        noise = self.rounding(point, self.data)
        result = minimise(evaluate, self.data, point, bounds, inverse_hessian, noise=noise, iterations=iterations)
        return result._replace(value=-result.value)


def highest(results: Sequence[OptimizeResult]) -> OptimizeResult:
    """Each member's best outcome, with the iterations of all. A tie goes to one that converged, then to the first."""
    best, *rivals = results
    for rival in rivals:
        margin = TIE * torch.where(rival.converged & ~best.converged, -1, 1)
        wins = rival.value > best.value.nan_to_num(-torch.inf, neginf=-torch.inf) + margin
        best = choose(wins, rival, best)._replace(iterations=best.iterations + rival.iterations)
    return best


def unit_interval_starts(search: Search, *, wanted: Tensor) -> list[Start]:
    """Starts for a search over [0, 1]: at the objective's highest peak, and at its next peak if it has one.

    A few values without gradients fix a polynomial that is close to the objective everywhere. Its peaks are found on
    a grid and polished by Newton's method, which gives the curvature too.
    """
    zero = torch.zeros_like(wanted, dtype=torch.float64)[:, None]
    nodes = chebyshev_nodes(_NODES, zero)

    def evaluate(zero: Tensor, data: Any) -> Tensor:
        return torch.stack([search.objective(zero + node, data) for node in nodes], -1)

    at_nodes = blockwise(evaluate, zero, search.data, size=search.block)
    grid = torch.linspace(0, 1, _STEPS + 1, dtype=zero.dtype, device=zero.device)
    values = at_nodes @ interpolation_weights(grid, _NODES).mT
    padded = torch.nn.functional.pad(values, (1, 1), value=-torch.inf)
    peaks = values.masked_fill(~((values >= padded[:, :-2]) & (values > padded[:, 2:])), -torch.inf).topk(2)

    point = peak = grid[peaks.indices]
    derivative = differentiation_matrix(_NODES, zero)
    derivatives = torch.stack([at_nodes @ derivative.mT, at_nodes @ (derivative @ derivative).mT], -1)
    for _ in range(2):
        slope, curvature = (interpolation_weights(point, _NODES) @ derivatives).unbind(-1)
        bend = curvature.abs().clamp_min(1e-3)
        point = (point + slope / bend).clamp(peak - 1 / _STEPS, peak + 1 / _STEPS).clamp(0, 1)
    exists, bounds = wanted[:, None] & peaks.values.isfinite(), Bounds(zero, zero + 1)
    return [Start(point[:, rank, None], bounds, exists[:, rank], 1 / bend[:, rank, None, None]) for rank in range(2)]


def _differenced(evaluate: Evaluate, point: Tensor, data: Any, bounds: Bounds) -> Tensor:
    """The Hessian, from the gradients a short step inward along each coordinate."""
    step = 1e-5 * (point.abs() + 1e-2)
    step = torch.where(point + step > bounds.upper, -step, step)
    moved = [evaluate(point + move, data)[1] for move in torch.diag_embed(step).unbind(1)]
    matrix = (torch.stack(moved, 1) - evaluate(point, data)[1][:, None]) / step[..., None]
    return (matrix + matrix.mT) / 2


def _untried(point: Tensor) -> OptimizeResult:
    value = torch.full_like(point[:, 0], -torch.inf)
    return OptimizeResult(
        point, value, torch.zeros_like(value, dtype=torch.bool), torch.zeros_like(value, dtype=torch.long)
    )


def definite_inverse(matrix: Tensor, coupled: Tensor) -> Tensor:
    """The inverse of a symmetric matrix whose eigenvalues are made positive, so that it always points downhill.

    Coordinates that are not `coupled` keep their diagonal entry alone.
    """
    keep = (coupled[:, :, None] & coupled[:, None, :]) | identity_like(matrix).bool()
    matrix = torch.where(keep & matrix.isfinite(), matrix, 0.0)
    scale = diagonal(matrix).abs().clamp_min(1e-3).rsqrt()
    eigenvalues, vectors = torch.linalg.eigh(matrix * scale[:, :, None] * scale[:, None, :])
    root: Tensor = scale[:, :, None] * vectors * eigenvalues.abs().clamp_min(1e-10).rsqrt()[:, None, :]
    return root @ root.mT
