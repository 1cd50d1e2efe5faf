"""Maximising a batched objective: L-BFGS with restarts, from one start or from several."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import ClosedForm, TwoForms, closed_form_of, kernel_of
from torchfrontier.core.compiled.packing import Kernel, Packed
from torchfrontier.core.numerics.batching import (
    Record,
    Unit,
    blockwise,
    choose,
    detach,
    flattened,
    is_launch_bound,
    items_per_block,
    join,
    put,
    shared,
    split,
    take,
)
from torchfrontier.core.numerics.interpolation import chebyshev_nodes, differentiation_matrix, interpolation_weights
from torchfrontier.core.numerics.linalg import diagonal, eigh, identity_like
from torchfrontier.core.optimise.derivatives import (
    Curvature,
    Objective,
    central_differences,
    hessian,
    value_and_gradient,
)
from torchfrontier.core.optimise.lbfgs import Bounds, Evaluate, OptimizeResult, minimise

ROUND = 40
"""Iterations after which an unfinished member starts afresh from its exact Hessian."""
TIE = 1e-7
"""Log-likelihoods that differ by less than this count as equal."""
_NODES, _STEPS = 11, 50
_MOST_RENEWED = 400
"""With more coordinates a Hessian costs more than it saves, and a restart keeps the start's estimate."""
_MOST_ROTATED = 48
"""With more coordinates, the compiled optimiser's own eigenvectors take longer than LAPACK's."""


class Start(NamedTuple):
    """Where a search begins, for each member that wants it.

    Attributes
    ----------
    point : Tensor
        [batch, p].
    bounds : Bounds
        Those of the search.
    wanted : Tensor
        [batch], boolean.
    inverse_hessian : Tensor, optional
        Of minus the objective; computed exactly if absent.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> zero = torch.zeros(3, 2)
    >>> start = extend.Start(zero, extend.Bounds(zero - 1, zero + 1), wanted=torch.ones(3, dtype=torch.bool))
    """

    point: Tensor
    bounds: Bounds
    wanted: Tensor
    inverse_hessian: Tensor | None = None


class Search(NamedTuple):
    """An objective on a batch of data, ready to be maximised.

    Attributes
    ----------
    objective : callable
        `(point, data) -> [batch]`.
    rounding : callable
        The same, for its rounding error.
    data : object
        Any record on the batch axis.
    max_iterations : int
        From each start.
    block : int
        The most members that are evaluated at once.
    differences : bool
        Whether a start's curvature comes from nearby gradients.
    curvature : callable
        Gives the Hessian.
    strictness : float
        Below 1, it loosens the test of convergence by that factor.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> def parabola(point, data):
    ...     return -((point - data) ** 2).sum(-1)
    >>> zero = torch.zeros(1, 1).double()
    >>> search = extend.Search(parabola, lambda point, data: 0 * point[:, 0], zero + 0.5, 100)
    >>> search.run(extend.Start(zero, extend.Bounds(zero - 1, zero + 1), torch.tensor([True]))).point.tolist()
    [[0.5]]
    """

    objective: Objective
    rounding: Objective
    data: Any
    max_iterations: int
    block: int = sys.maxsize
    differences: bool = False
    curvature: Curvature = hessian
    strictness: float = 1.0

    def run(self, start: Start) -> OptimizeResult:
        """The maximum from one start. A member that did not want it stays there, with the value −∞."""
        members = start.wanted.nonzero().squeeze(1)
        if len(members) == len(start.point):
            return self._search_from(start)
        found = untried(start.point)
        return put(found, members, self.on(members)._search_from(take(start, members))) if len(members) else found

    def run_all(self, starts: Sequence[Start]) -> list[OptimizeResult]:
        """The maximum from each of several starts, run side by side on the batch axis."""
        if len(starts) == 1:
            return [self.run(starts[0])]
        joined = join(starts)
        found, jobs = untried(joined.point), joined.wanted.nonzero().squeeze(1)
        if len(jobs):
            members, chosen = jobs % len(starts[0].point), take(joined, jobs)
            ends = on_members(
                lambda start, data: self._replace(data=data)._search_from(start), chosen, self.data, members, "copies"
            )
            found = put(found, jobs, ends)
        return split(found, len(starts))

    def resume(self, found: OptimizeResult, bounds: Bounds, wanted: Tensor | None = None) -> OptimizeResult:
        """Go on from where a search ended, with its curvature taken afresh."""
        more = self.run(Start(found.point, bounds, torch.ones_like(found.converged) if wanted is None else wanted))
        return more._replace(iterations=found.iterations + more.iterations)

    def polish(self, found: OptimizeResult, bounds: Bounds) -> OptimizeResult:
        """One more search is a Newton step, after which the last digits do not depend on the way there."""
        last = self.resume(found, bounds, found.converged)
        return choose(last.converged, last, found)._replace(iterations=last.iterations)

    def on(self, members: Tensor) -> "Search":
        return self._replace(data=shared(self.data, members))

    def _search_from(self, start: Start) -> OptimizeResult:
        def again(members: Tensor, before: OptimizeResult, bounds: Bounds, steps: int) -> tuple[OptimizeResult, Bounds]:
            kept = take(start.inverse_hessian, members) if before.point.shape[1] > _MOST_RENEWED else None
            return self.on(members)._round(before.point, bounds, kept, steps), bounds

        point, limit = start.point.clamp(*start.bounds), self.max_iterations
        first = self._round(point, start.bounds, start.inverse_hessian, min(ROUND, limit))
        return restarted(again, first, start.bounds, first.value.isfinite(), range(ROUND, limit, ROUND))[0]

    def _round(self, point: Tensor, bounds: Bounds, inverse_hessian: Tensor | None, iterations: int) -> OptimizeResult:
        noise, kernel = self.rounding(point, self.data), kernel_of(self.objective, self.data)
        if kernel is not None:
            from torchfrontier.core.compiled import evaluation

            if not evaluation.is_large(kernel):
                if inverse_hessian is None and point.shape[1] > _MOST_ROTATED:
                    free = ~bounds.held
                    inverse_hessian = definite_inverse(-evaluation.hessian(kernel, point, free), bounds.interior(point))
                return evaluation.maximise(kernel, point, bounds, inverse_hessian, noise, iterations, self.strictness)

        (evaluate, data), at_start = self._negated(kernel), None
        if inverse_hessian is None:
            # A GPU with room to spare takes all the differences at once, and autograd a coordinate at a time.
            spare = self.curvature is hessian and is_launch_bound((point, data), copies=point.shape[1] + 1)
            if self.differences or spare or data is not self.data:
                curvature, at_start = _differenced(evaluate, point.clamp(*bounds), data, bounds)
            else:
                curvature = -blockwise(partial(self.curvature, self.objective), point, self.data, size=self.block)
            inverse_hessian = definite_inverse(curvature, bounds.interior(point))
        result = minimise(
            evaluate,
            data,
            point,
            bounds,
            inverse_hessian,
            noise=noise,
            iterations=iterations,
            strictness=self.strictness,
            light_data=kernel is not None,
            at_start=at_start,
        )
        return result._replace(value=-result.value)

    def _negated(self, kernel: Kernel | None) -> tuple[Evaluate, Any]:
        """Minus the value and the gradient in the quickest form that there is, and the data that it takes."""
        if kernel is not None:
            return partial(_minus, _by_kernel), kernel
        closed = closed_form_of(self.objective, self.data)
        function = partial(value_and_gradient, self.objective) if closed is None else _by_formula
        return partial(_minus, partial(blockwise, function, size=self.block)), closed or self.data


def _minus(evaluate: Evaluate, point: Tensor, data: Any) -> tuple[Tensor, Tensor]:
    value, gradient = evaluate(point, data)
    return -value, -gradient


def _by_kernel(point: Tensor, data: Kernel) -> tuple[Tensor, Tensor]:
    from torchfrontier.core.compiled import evaluation

    return evaluation.value_and_gradient(data, point)


def _by_formula(point: Tensor, data: ClosedForm) -> tuple[Tensor, Tensor]:
    return data.value_and_gradient(point)


def for_each(function: Callable[[Any, Any], Record], jobs: Sequence[Any], data: Any) -> list[Record]:
    """function(job, data) for each: in turn on a CPU, which spares it copies, and as one batch on a GPU."""
    if len(jobs) <= 1 or flattened(jobs[0])[0].device.type != "cuda":
        return [function(job, data) for job in jobs]
    return split(side_by_side(function, jobs, data, "copies"), len(jobs))


def side_by_side(function: Callable[[Any, Any], Record], starts: Sequence[Any], data: Any, unit: Unit) -> Record:
    """function(start, data) for each start and member, as one batch in the order of the starts."""
    first = flattened(data)[0]
    return on_members(
        function, join(starts), data, torch.arange(len(first), device=first.device).repeat(len(starts)), unit
    )


def on_members(function: Callable[[Any, Any], Record], jobs: Any, data: Any, members: Tensor, unit: Unit) -> Record:
    """function(jobs, the data of each one's member). unit: of work, which limits the copies that there are at once."""
    size = items_per_block(unit, sum(tensor.shape[1:].numel() for tensor in flattened(data)), members.device)
    if len(flattened(data)[0]) == 1 and any(isinstance(part, Packed) for part in data):
        size *= 8  # nothing is copied, and a kernel takes all starts through a part of the panel at once
    return blockwise(lambda jobs, members: function(jobs, shared(data, members)), jobs, members, size=size)


def restarted(
    again: Callable[[Tensor, OptimizeResult, Record, int], tuple[OptimizeResult, Record]],
    found: OptimizeResult,
    extra: Record,
    going: Tensor,
    spent: range,
) -> tuple[OptimizeResult, Record]:
    """Restart the unfinished searches among those that are `going`, for as long as they move.

    again: (members, their results, their `extra`, the most steps) -> new ones.
    spent: the steps that have been taken at each restart. Its end is their limit.
    """
    for taken in spent:
        if len(members := (going & ~found.converged).nonzero().squeeze(1)) == 0:
            break
        before, theirs = take((found, extra), members)
        after, theirs = again(members, before, theirs, min(spent.step, spent.stop - taken))
        after = after._replace(iterations=before.iterations + after.iterations)
        moved = (after.point != before.point).any(-1) | (after.point.shape[1] == 0)  # the place may all be in `extra`
        found, extra, going = put((found, extra, going), members, (after, theirs, moved))
    return found, extra


def highest_with(ends: Sequence[tuple[OptimizeResult, Record]]) -> tuple[OptimizeResult, Record]:
    """`highest`, and whatever else goes with each member's winner."""
    best: Any = highest([result._replace(point=(result.point, extra)) for result, extra in ends])  # type: ignore[arg-type]
    return best._replace(point=best.point[0]), best.point[1]


def highest(results: Sequence[OptimizeResult]) -> OptimizeResult:
    """Each member's best outcome, with the iterations of all. A tie goes to one that converged, then to the first."""
    return highest_of(join(results), len(results))


def highest_of(joined: OptimizeResult, count: int) -> OptimizeResult:
    """`highest` of so many results, one after another on the batch axis."""
    value, converged = joined.value.nan_to_num(-torch.inf, torch.inf, -torch.inf).view(count, -1), joined.converged
    tied = value >= value.amax(0) - TIE
    winner = (tied.byte() + (tied & converged.view(count, -1))).argmax(0)
    best = take(joined, winner * len(winner) + torch.arange(len(winner), device=winner.device))
    return best._replace(iterations=joined.iterations.view(count, -1).sum(0))


def unit_interval_starts(search: Search, *, wanted: Tensor) -> list[Start]:
    """Starts for a search over [0, 1]: at the objective's highest peak, and at its next peak if it has one.

    A few values without gradients fix a polynomial that is close to the objective everywhere. Its peaks are found on
    a grid and polished by Newton's method, which gives the curvature too.
    """
    zero = torch.zeros_like(wanted, dtype=torch.float64)[:, None]
    nodes = chebyshev_nodes(_NODES, zero)

    def evaluate(zero: Tensor, data: Any) -> Tensor:
        return torch.stack(for_each(search.objective, (zero + nodes).split(1, -1), data), -1)

    if (kernel := kernel_of(search.objective, search.data)) is None:
        at_nodes = blockwise(evaluate, zero, search.data, size=search.block)
    else:
        from torchfrontier.core.compiled import evaluation

        if isinstance(search.objective, TwoForms) and kernel.shared and evaluation.is_large(kernel):
            # What its parts must share already decides the value.
            starts = [zero + node for node in nodes]
            at_nodes = side_by_side(search.objective.tensors, starts, search.data, "copies").view(_NODES, -1).mT
        else:
            at_nodes = evaluation.values(kernel, (zero + nodes)[..., None])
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


def _differenced(evaluate: Evaluate, point: Tensor, data: Any, bounds: Bounds) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The Hessian, from the gradients a short step inward along each coordinate, and the evaluation at the point."""
    step = 1e-5 * (point.abs() + 1e-2)
    step = torch.where(point + step > bounds.upper, -step, step)
    at_point, *moved = for_each(evaluate, [point, *(point[:, None] + torch.diag_embed(step)).unbind(1)], data)
    matrix = (torch.stack([gradient for _, gradient in moved], 1) - at_point[1][:, None]) / step[..., None]
    return (matrix + matrix.mT) / 2, at_point


def untried(point: Tensor) -> OptimizeResult:
    value = torch.full_like(point[:, 0], -torch.inf)
    return OptimizeResult(
        point, value, torch.zeros_like(value, dtype=torch.bool), torch.zeros_like(value, dtype=torch.long)
    )


def definite_inverse(matrix: Tensor, coupled: Tensor) -> Tensor:
    """The inverse of a symmetric matrix whose eigenvalues are made positive, so that it always points downhill.

    Coordinates that are not `coupled` keep their diagonal entry alone.
    """
    keep = (coupled[:, :, None] & coupled[:, None, :]) | identity_like(matrix).bool()
    matrix = torch.where(keep, matrix.nan_to_num(0.0, 0.0, 0.0), 0.0)
    scale = diagonal(matrix).abs().clamp_min(1e-3).rsqrt()
    eigenvalues, vectors = eigh(matrix * scale[:, :, None] * scale[:, None, :])
    root: Tensor = scale[:, :, None] * vectors * eigenvalues.abs().clamp_min(1e-10).rsqrt()[:, None, :]
    return root @ root.mT


def hessian_on(objective: Objective, point: Tensor, data: Any, free: Tensor, block: int = sys.maxsize) -> Tensor:
    """The Hessian, or as much of it as lies among the free coordinates. It carries no derivative.

    block: the most points at which a closed form is evaluated at once.
    """
    if (kernel := kernel_of(objective, data)) is not None:
        from torchfrontier.core.compiled import evaluation

        return evaluation.hessian(kernel, point.detach(), free)
    if (closed := closed_form_of(objective, detach(data))) is None:
        return hessian(objective, point, data)

    def gradients(moves: Tensor) -> Tensor:
        points = (point.detach()[:, None] + moves).unbind(1)
        return torch.stack([at[1] for at in for_each(partial(blockwise, _by_formula, size=block), points, closed)], 1)

    return central_differences(gradients, point.detach(), free)
