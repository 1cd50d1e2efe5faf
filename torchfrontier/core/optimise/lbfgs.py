"""Batched L-BFGS within bounds (Nocedal and Wright 2006, ch. 7).

Every member has its own history, step length and stopping test. One pass of the loop evaluates one trial point for
each unfinished member: some accept theirs and take a new direction while others shorten their step, so none waits
for another's line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose, put, take
from torchfrontier.core.numerics.linalg import diagonal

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


class _Curvature(NamedTuple):
    """The inverse Hessian, as a first estimate and the latest pairs of moves and gradient changes, oldest first."""

    initial: Tensor  # [batch, p, p], or its diagonal [batch, 1, p]
    moves: Tensor  # [batch, history, p]; an unused slot is zero
    changes: Tensor  # [batch, history, p]

    def times(self, gradient: Tensor) -> Tensor:
        """The two-loop recursion, each loop written as a triangular solve (Byrd, Nocedal and Schnabel 1994)."""
        products = self.moves @ self.changes.mT
        curvatures = diagonal(products).clone()
        diagonal(products).masked_fill_(curvatures == 0, 1.0)
        first = torch.linalg.solve_triangular(products, self.moves @ gradient[..., None], upper=True)
        scaled = _times(self.initial, gradient[..., None] - self.changes.mT @ first)
        target = curvatures[..., None] * first - self.changes @ scaled
        second = torch.linalg.solve_triangular(products.mT, target, upper=False)
        result: Tensor = scaled + self.moves.mT @ second
        return result.squeeze(-1)

    def remember(self, move: Tensor, change: Tensor, *, add: Tensor, forget: Tensor) -> "_Curvature":
        def pushed(history: Tensor, newest: Tensor) -> Tensor:
            if history.shape[1] < HISTORY:  # young histories are short, which saves work and changes nothing
                history = torch.cat([torch.zeros_like(newest[:, None]), history], 1)
            history = choose(add, torch.cat([history[:, 1:], newest[:, None]], 1), history)
            return history.masked_fill(forget[:, None, None], 0.0)

        return _Curvature(self.initial, pushed(self.moves, move), pushed(self.changes, change))


def _times(matrix: Tensor, column: Tensor) -> Tensor:
    return matrix.mT * column if matrix.shape[1] == 1 else matrix @ column


class _Line(NamedTuple):
    """A point and the search that is under way from it."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    direction: Tensor
    step: Tensor  # the next multiple of the direction to try
    rejections: Tensor
    earlier_decrement: Tensor  # that of the previous point, or 0

    @property
    def decrement(self) -> Tensor:
        """g′H⁻¹g: twice the fall in value that the full step promises."""
        return -(self.gradient * self.direction).sum(-1)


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
) -> OptimizeResult:
    """Minimise each member's function from its start, for at most so many trial points.

    data: a record of whatever `evaluate` needs. Finished members are dropped from it.
    inverse_hessian: [batch, p, p], a positive definite estimate at the start, or its diagonal [batch, 1, p].
    noise: [batch], the rounding error of a value. Smaller differences are judged by the gradient instead.
    strictness: scales what the tolerances are compared with.
    light_data: whether the record only points to the data, so that dropping a member costs nothing.
    """
    point = start.clamp(*bounds)
    value, gradient = evaluate(point, data)
    curvature = _Curvature(inverse_hessian, point[:, None][:, :0], point[:, None][:, :0])
    tried = torch.zeros_like(value, dtype=torch.long)
    line = _new_line(
        point,
        value,
        gradient,
        _times(inverse_hessian, _inward(gradient, point, bounds)[..., None])[..., 0],
        bounds,
        1.0,
    )
    members = torch.arange(len(point), device=point.device)
    result = OptimizeResult(point, value, torch.zeros_like(value, dtype=torch.bool), tried)

    for iteration in range(iterations + 1):
        decrement, stalled = strictness * line.decrement, line.rejections >= MAX_REJECTIONS
        on_course = (decrement < NEARLY) & (decrement.square() < TOLERANCE * strictness * line.earlier_decrement)
        trusted = (on_course | (decrement < TOLERANCE)) & (decrement > 0) & (line.step == 1)
        converged = trusted | (decrement.abs() < torch.where(stalled, STALLED_TOLERANCE, TOLERANCE))
        converged &= line.value.isfinite()
        running = ~(converged | stalled) & (decrement > 0) & (iteration < iterations)
        left = running.nonzero().squeeze(1)  # the iteration's one synchronisation with the host
        # Dropping members copies the others' data, so it waits until a fair share has finished.
        if len(left) <= (len(members) - 1 if light_data else 0.7 * len(members)):
            point = choose(trusted, line.point + line.direction, line.point).clamp(*bounds)
            result = put(
                result, members, OptimizeResult(point, line.value - trusted * line.decrement / 2, converged, tried)
            )
            if len(left) == 0:
                break
            working = (members, data, bounds, noise, line, curvature, tried, running)
            members, data, bounds, noise, line, curvature, tried, running = take(working, left)
        advanced, curvature = _advance(evaluate, data, line, curvature, bounds, noise)
        line, tried = choose(running, advanced, line), tried + running
    return result


def _advance(
    evaluate: Evaluate, data: Any, line: _Line, curvature: _Curvature, bounds: Bounds, noise: Tensor
) -> tuple[_Line, _Curvature]:
    """Try each member's next point, and either move there or shorten the step."""
    point = (line.point + line.step[:, None] * line.direction).clamp(*bounds)
    value, gradient = evaluate(point, data)
    move = point - line.point
    slope, end_slope = (line.gradient * move).sum(-1), (gradient * move).sum(-1)
    rise = value - line.value
    # Armijo's test, or its equivalent in slopes where values differ by rounding alone (Hager and Zhang 2005).
    lower = (rise <= 1e-4 * slope) | ((rise <= noise) & (end_slope <= -0.8 * slope))
    accept = lower & (slope < 0) & value.isfinite() & end_slope.isfinite()

    blocked = bounds.blocked(point, -gradient)
    same_face = (blocked == bounds.blocked(line.point, -line.gradient)).all(-1)
    change = (gradient - line.gradient).masked_fill(blocked, 0.0)
    convex = end_slope - slope > -1e-8 * slope
    curvature = curvature.remember(move, change, add=accept & convex, forget=accept & ~same_face)

    # Where the slope did not ease, the history learns nothing, so the next step has to be longer by itself.
    step = torch.where(convex, 1.0, 4 * line.step.clamp_min(0.25))
    moved = _new_line(point, value, gradient, curvature.times(gradient.masked_fill(blocked, 0.0)), bounds, step)
    parabola = (-0.5 * slope / (rise - slope)).nan_to_num(0.1).clamp(0.1, 0.5)
    shortened = line._replace(step=line.step * parabola, rejections=line.rejections + 1)
    return choose(accept, moved._replace(earlier_decrement=line.decrement), shortened), curvature


def _inward(gradient: Tensor, point: Tensor, bounds: Bounds) -> Tensor:
    return gradient.masked_fill(bounds.blocked(point, -gradient), 0.0)


def _new_line(
    point: Tensor, value: Tensor, gradient: Tensor, scaled_gradient: Tensor, bounds: Bounds, step: Tensor | float
) -> _Line:
    """The search against a scaled gradient, stopping at the first bound that it meets."""
    direction = -scaled_gradient
    direction = direction.masked_fill(bounds.blocked(point, -gradient) | bounds.blocked(point, direction), 0.0)
    room = torch.where(direction > 0, bounds.upper - point, point - bounds.lower).clamp_max(MAX_MOVE)
    # A hair past the bound, so that clamping lands exactly on it.
    longest = torch.where(direction == 0, torch.inf, (room * (1 + 1e-9) + 1e-15) / direction.abs()).amin(-1)
    zero = torch.zeros_like(value)
    return _Line(point, value, gradient, direction, longest.clamp(max=step), zero.long(), zero)
