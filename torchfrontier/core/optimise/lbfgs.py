"""Batched L-BFGS within bounds (Nocedal and Wright 2006, ch. 7).

Every member has its own history, step length and stopping test. One pass of the loop evaluates one trial point for
each unfinished member: some accept theirs and take a new direction while others shorten their step, so none waits
for another's line search.

On a GPU each operation costs a launch whatever its size, so a pass is written with few of them. To that end a vector is
a row, [batch, 1, p], and a number is [batch, 1, 1].
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose, is_launch_bound, put, take
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.optimise import graphs

Evaluate = Callable[[Tensor, Any], tuple[Tensor, Tensor]]
"""(points [batch, p], data) -> (values [batch], gradients [batch, p])."""

HISTORY = 12
TOLERANCE = 1e-13
"""On g′H⁻¹g. For a log-likelihood that is the squared distance to the optimum, in standard errors."""
NEARLY = 1e-9
"""Below this, a step is taken on trust if the last one's rate of progress would carry it within the tolerance."""
STALLED_TOLERANCE = 1e-6
"""What is accepted when rounding leaves no step that lowers the value."""
MAX_REJECTIONS = 12
MAX_MOVE = 2.0
"""The longest first trial along any coordinate. Coordinates are expected to be of order one."""


class Bounds(NamedTuple):
    """Limits on each coordinate, [batch, p]. Equal limits hold a coordinate fixed.

    Attributes
    ----------
    lower : Tensor
        [batch, p].
    upper : Tensor
        [batch, p].

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> extend.Bounds(torch.zeros(1, 2), torch.ones(1, 2)).interior(torch.tensor([[0.0, 0.5]])).tolist()
    [[False, True]]
    """

    lower: Tensor
    upper: Tensor

    def hold(self, coordinate: int, value: Tensor | float) -> "Bounds":
        lower, upper = self.lower.clone(), self.upper.clone()
        lower[:, coordinate] = upper[:, coordinate] = value
        return Bounds(lower, upper)

    def blocked(self, point: Tensor, move: Tensor) -> Tensor:
        """The coordinates that lie on a bound and that a move does not take away from it."""
        return ((point <= self.lower) & (move <= 0)) | ((point >= self.upper) & (move >= 0)) | self.held

    def interior(self, point: Tensor) -> Tensor:
        return (point > self.lower) & (point < self.upper)

    @property
    def held(self) -> Tensor:
        return self.lower == self.upper


class OptimizeResult(NamedTuple):
    """Where each member's search ended.

    Attributes
    ----------
    point : Tensor
        [batch, p].
    value : Tensor
        [batch].
    converged : Tensor
        [batch].
    iterations : Tensor
        [batch]: trial points evaluated.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> extend.OptimizeResult._fields
    ('point', 'value', 'converged', 'iterations')
    """

    point: Tensor
    value: Tensor
    converged: Tensor
    iterations: Tensor


class _Task(NamedTuple):
    """What stays the same throughout a member's search."""

    data: Any
    lower: Tensor
    upper: Tensor
    initial: Tensor  # the first estimate of the inverse Hessian, [batch, p, p], or its diagonal as a row
    noise: Tensor


class _Line(NamedTuple):
    """A point and the search that is under way from it."""

    place: Tensor  # [batch, 1, 2p + 1]: the point, the gradient there, and the value
    blocked: Tensor  # the coordinates that the gradient presses against a bound
    history: Tensor  # [batch, pair, 2p]: the latest moves and their changes of gradient, oldest first, or else zeros
    uphill: Tensor  # H⁻¹g, against which the search goes
    decrement: Tensor  # g′H⁻¹g: twice the fall in value that the full step promises
    step: Tensor  # the next multiple of that to try
    enough: Tensor  # the decrement below which the search ends
    rejections: Tensor
    tried: Tensor
    running: Tensor


def minimise(
    evaluate: Evaluate,
    data: Any,
    start: Tensor,
    bounds: Bounds,
    inverse_hessian: Tensor,
    *,
    noise: Tensor,
    iterations: int,
    strictness: float = 1.0,
    light_data: bool = False,
    at_start: tuple[Tensor, Tensor] | None = None,
) -> OptimizeResult:
    """Minimise each member's function from its start, for at most so many trial points.

    data: a record of whatever `evaluate` needs. Finished members are dropped from it.
    inverse_hessian: [batch, p, p], a positive definite estimate at the start, or its diagonal [batch, 1, p].
    noise: [batch], the rounding error of a value. Smaller differences are judged by the gradient instead.
    strictness: scales what the tolerances are compared with.
    light_data: whether the record only points to the data, so that dropping a member costs nothing.
    at_start: the value and the gradient there, if they are known.
    """
    point = start.clamp(*bounds)
    task = _Task(data, bounds.lower[:, None], bounds.upper[:, None], inverse_hessian, noise[:, None, None])
    line = _first_line(_place(point, *(at_start or evaluate(point, data))), task, strictness)
    if graphs.wanted():
        line = line._replace(history=line.history.new_zeros(len(point), HISTORY, line.history.shape[-1]))
        line = graphs.repeated(partial(_advance, evaluate, strictness=strictness), line, task, times=iterations)
        return _result(line, task, strictness)

    members, result = None, None
    for _ in range(iterations):
        left = line.running.view(-1).nonzero().squeeze(1)  # the iteration's one synchronisation with the host
        if len(left) == 0:
            break
        # Dropping members copies the others' data, so it waits until a fair share has finished.
        few = len(line.place) - 1 if light_data else 0.7 * len(line.place)
        if len(left) <= few and not is_launch_bound(task):
            result = _merged(result, members, _result(line, task, strictness))
            members, (line, task) = left if members is None else members[left], take((line, task), left)
        line = _advance(evaluate, line, task, strictness)
    return _merged(result, members, _result(line, task, strictness))


def _advance(evaluate: Evaluate, line: _Line, task: _Task, strictness: float) -> _Line:
    """Try each running member's next point, and either move there or shorten the step."""
    point, gradient, _ = _parts(line.place)
    trial = torch.addcmul(point, line.step, line.uphill, value=-1).clamp(task.lower, task.upper)[:, 0]
    reached = _place(trial, *evaluate(trial, task.data))
    difference = reached - line.place
    move, change, rise = _parts(difference)
    slope, easing = gradient @ move.mT, change @ move.mT
    # Armijo's test, or its equivalent in slopes where values differ by rounding alone (Hager and Zhang 2005).
    allowed = torch.where(easing <= -1.8 * slope, task.noise, 1e-4 * slope)
    accept = (rise <= allowed) & (slope < 0) & (reached.abs().sum(-1, keepdim=True) < math.inf) & line.running

    place = torch.where(accept, reached, line.place)
    room = _Room.at(place, task)
    blocked, convex = room.against(_parts(place)[1]) <= 0, easing > -1e-8 * slope
    pair = torch.cat([move, change.masked_fill(blocked, 0.0)], -1)
    history = _remembered(line.history, pair, accept & convex, forget=(blocked != line.blocked).any(-1, keepdim=True))
    uphill, decrement, longest = _direction(place, blocked, room, history, task.initial)

    # Where the slope did not ease, the history learns nothing, so the next step has to be longer by itself.
    onward = (4 * line.step).clamp_min(1.0).masked_fill(convex, 1.0).minimum(longest)
    parabola = (slope / (slope - rise)).nan_to_num(0.0).clamp(0.2, 1.0)  # twice the share at which it is lowest
    rejected = line.running ^ accept
    step = torch.where(accept, onward, torch.where(rejected, line.step * parabola / 2, line.step))
    rejections = (line.rejections + rejected).masked_fill(accept, 0)

    tolerance = TOLERANCE / strictness
    on_course = (tolerance * line.decrement).sqrt().clamp(tolerance, NEARLY / strictness)
    enough = torch.where(accept, on_course.masked_fill(onward != 1, tolerance), line.enough)
    running = (decrement >= enough) & (rejections < MAX_REJECTIONS) & line.running
    return _Line(
        place, blocked, history, uphill, decrement, step, enough, rejections, line.tried + line.running, running
    )


def _first_line(place: Tensor, task: _Task, strictness: float) -> _Line:
    room, history = _Room.at(place, task), place[:, :0, :-1]
    blocked = room.against(_parts(place)[1]) <= 0
    uphill, decrement, longest = _direction(place, blocked, room, history, task.initial)
    enough, zero = torch.full_like(decrement, TOLERANCE / strictness), torch.zeros_like(decrement, dtype=torch.long)
    return _Line(
        place, blocked, history, uphill, decrement, longest.clamp_max(1), enough, zero, zero, decrement >= enough
    )


def _result(line: _Line, task: _Task, strictness: float) -> OptimizeResult:
    """A search that ends with a full step ahead of it takes that on trust."""
    (point, _, value), decrement = _parts(line.place), line.decrement
    trusted = (decrement < line.enough) & (decrement > 0) & (line.step == 1)
    accepted = line.enough.masked_fill(line.rejections >= MAX_REJECTIONS, STALLED_TOLERANCE / strictness)
    converged = (decrement.abs() < accepted) & (value.abs() < math.inf)
    point, value = choose(trusted, (point - line.uphill, value.sub(decrement, alpha=0.5)), (point, value))
    return OptimizeResult(
        point.clamp(task.lower, task.upper)[:, 0], value[:, 0, 0], converged[:, 0, 0], line.tried[:, 0, 0]
    )


def _merged(whole: OptimizeResult | None, members: Tensor | None, part: OptimizeResult) -> OptimizeResult:
    return part if whole is None or members is None else put(whole, members, part)


def _place(point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    return torch.cat([point, gradient, value[:, None]], -1)[:, None]


def _parts(place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    size = place.shape[-1] // 2
    return place[..., :size], place[..., size:-1], place[..., -1:]


class _Room(NamedTuple):
    """How far each coordinate is from its bounds."""

    below: Tensor
    above: Tensor

    @staticmethod
    def at(place: Tensor, task: _Task) -> "_Room":
        point = _parts(place)[0]
        return _Room(point - task.lower, task.upper - point)

    def against(self, uphill: Tensor) -> Tensor:
        return torch.where(uphill < 0, self.above, self.below)


def _remembered(history: Tensor, pair: Tensor, add: Tensor, *, forget: Tensor) -> Tensor:
    if history.shape[1] < HISTORY:  # young histories are short, which saves work and changes nothing
        history = torch.nn.functional.pad(history, (0, 0, 1, 0))
    return torch.where(add, torch.cat([history[:, 1:], pair], 1), history).masked_fill_(forget, 0.0)


def _direction(
    place: Tensor, blocked: Tensor, room: _Room, history: Tensor, initial: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """H⁻¹g among the coordinates that can move, its decrement, and the multiple of it that meets the first bound."""
    gradient = _parts(place)[1].masked_fill(blocked, 0.0)
    uphill = _two_loops(gradient, history, initial)
    ahead = room.against(uphill)
    uphill = uphill.masked_fill(blocked | (ahead <= 0), 0.0)
    # A hair past the bound, so that clamping lands exactly on it.
    longest = ((ahead.clamp_max(MAX_MOVE) * (1 + 1e-9) + 1e-15) / uphill.abs()).amin(-1, keepdim=True)
    return uphill, gradient @ uphill.mT, longest


def _two_loops(gradient: Tensor, history: Tensor, initial: Tensor) -> Tensor:
    """The two-loop recursion, each loop written as a triangular solve (Byrd, Nocedal and Schnabel 1994)."""

    def scaled(row: Tensor) -> Tensor:
        return row * initial if initial.shape[1] == 1 else row @ initial

    if history.shape[1] == 0:
        return scaled(gradient)
    moves, changes = history.chunk(2, -1)
    products = changes @ moves.mT
    curvatures = diagonal(products)
    curvatures.masked_fill_(curvatures == 0, 1.0)
    first = torch.linalg.solve_triangular(products, gradient @ moves.mT, upper=False, left=False)
    middle = scaled(torch.baddbmm(gradient, first, changes, alpha=-1))
    target = torch.baddbmm(curvatures[:, None] * first, middle, changes.mT, alpha=-1)
    return torch.baddbmm(middle, torch.linalg.solve_triangular(products.mT, target, upper=True, left=False), moves)
