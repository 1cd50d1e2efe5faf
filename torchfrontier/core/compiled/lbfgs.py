"""The compiled twin of `optimise/lbfgs.py`, for one member at a time, with the curvature that it starts from."""

import math
from typing import Any

import numpy as np

from torchfrontier.core.compiled.jit import step
from torchfrontier.core.compiled.lanes import Array
from torchfrontier.core.optimise.lbfgs import HISTORY, MAX_MOVE, MAX_REJECTIONS, NEARLY, STALLED_TOLERANCE, TOLERANCE

Member = tuple[Array, Array, Array]
"""A kernel's cells, numbers and options."""


@step
def climb(
    function: Any,
    member: Member,
    point: Array,
    lower: Array,
    upper: Array,
    inverse: Array,
    noise: float,
    limit: int,
    strictness: float,
) -> tuple[float, bool, int]:
    """Moves the point, and gives the value there, whether it converged, and the trials."""
    size, work = len(point), np.zeros((5 + 2 * HISTORY, len(point)))
    ascent, direction, trial, arrived, weights = work[0], work[1], work[2], work[3], np.zeros((2, HISTORY))
    moves, changes, remembered = work[5 : 5 + HISTORY], work[5 + HISTORY :], 0
    value = function(point, ascent, *member)
    length, earlier, rejections, tried, turned = 1.0, 0.0, 0, 0, True
    while True:
        if turned:
            for j in range(size):
                work[4, j] = 0.0 if _blocked(point[j], ascent[j], lower[j], upper[j]) else ascent[j]
            _scale(work[4], direction, inverse, moves, changes, remembered, weights)
            for j in range(size):
                x, low, high = point[j], lower[j], upper[j]
                if _blocked(x, ascent[j], low, high) or _blocked(x, direction[j], low, high):
                    direction[j] = 0.0
                if direction[j] != 0:  # a hair past the bound, so that clamping lands exactly on it
                    room = min(high - x if direction[j] > 0 else x - low, MAX_MOVE)
                    length = min(length, (room * (1 + 1e-9) + 1e-15) / abs(direction[j]))
        decrement, stalled = strictness * _dot(ascent, direction), rejections >= MAX_REJECTIONS
        on_course = decrement < NEARLY and decrement * decrement < TOLERANCE * earlier
        trusted = (on_course or decrement < TOLERANCE) and decrement > 0 and length == 1
        converged = (trusted or abs(decrement) < (STALLED_TOLERANCE if stalled else TOLERANCE)) and math.isfinite(value)
        if converged or stalled or not decrement > 0 or tried >= limit:
            if trusted:
                value += decrement / (2 * strictness)
                for j in range(size):
                    point[j] = min(max(point[j] + direction[j], lower[j]), upper[j])
            return value, converged, tried

        for j in range(size):
            trial[j] = min(max(point[j] + length * direction[j], lower[j]), upper[j])
        reached, slope, end_slope, same_face = function(trial, arrived, *member), 0.0, 0.0, True
        for j in range(size):
            slope += ascent[j] * (trial[j] - point[j])
            end_slope += arrived[j] * (trial[j] - point[j])
        gain, tried = reached - value, tried + 1
        higher = gain >= 1e-4 * slope or (gain >= -noise and end_slope >= -0.8 * slope)
        turned = higher and slope > 0 and math.isfinite(reached) and math.isfinite(end_slope)
        if not turned:
            parabola = 0.5 * slope / (slope - gain)
            length, rejections = length * (min(parabola, 0.5) if parabola > 0.1 else 0.1), rejections + 1
            continue
        concave, slot = slope - end_slope > 1e-8 * slope, remembered % HISTORY
        for j in range(size):
            blocked = _blocked(trial[j], arrived[j], lower[j], upper[j])
            same_face &= blocked == _blocked(point[j], ascent[j], lower[j], upper[j])
            if concave:
                moves[slot, j], changes[slot, j] = trial[j] - point[j], 0.0 if blocked else ascent[j] - arrived[j]
            point[j], ascent[j] = trial[j], arrived[j]
        remembered = remembered + concave if same_face else 0
        value, earlier, rejections, length = reached, decrement, 0, 1.0 if concave else 4 * max(length, 0.25)


@step
def _blocked(x: float, move: float, lower: float, upper: float) -> bool:
    return (x <= lower and move <= 0) or (x >= upper and move >= 0) or lower == upper


@step
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@step
def _scale(
    gradient: Array, scaled: Array, inverse: Array, moves: Array, changes: Array, remembered: int, weights: Array
) -> None:
    """The two-loop recursion."""
    oldest = max(0, remembered - HISTORY)
    for pair in range(remembered - 1, oldest - 1, -1):
        slot = pair % HISTORY
        weights[0, slot] = _dot(moves[slot], changes[slot]) or 1.0
        weights[1, slot] = _dot(moves[slot], gradient) / weights[0, slot]
        for j in range(len(gradient)):
            gradient[j] -= weights[1, slot] * changes[slot, j]
    for j in range(len(gradient)):
        scaled[j] = inverse[0, j] * gradient[j if len(inverse) == 1 else 0]
    for i in range(1, len(inverse)):
        row, weight = inverse[i], gradient[i]
        for j in range(len(gradient) if weight else 0):
            scaled[j] += weight * row[j]
    for pair in range(oldest, remembered):
        slot = pair % HISTORY
        weight = weights[1, slot] - _dot(changes[slot], scaled) / weights[0, slot]
        for j in range(len(gradient)):
            scaled[j] += weight * moves[slot, j]


@step
def inverse_curvature(function: Any, member: Member, point: Array, lower: Array, upper: Array, inverse: Array) -> None:
    """`definite_inverse` of minus the Hessian, from the gradients a short step inward along each coordinate."""
    size = len(point)
    matrix, gradient, scale = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    function(point, gradient, *member)
    for i in range(size):
        if lower[i] < upper[i]:
            x, move = point[i], 1e-6 * (abs(point[i]) + 1e-2)
            point[i] = x - move if x + move > upper[i] else x + move
            function(point, matrix[i], *member)
            for j in range(size):
                matrix[i, j] = (gradient[j] - matrix[i, j]) / (point[i] - x)
            point[i] = x
        scale[i] = 1 / math.sqrt(abs(matrix[i, i]) if 1e-3 < abs(matrix[i, i]) < math.inf else 1e-3)
    for i in range(size):
        for j in range(i + 1):
            entry = 0.5 * (matrix[i, j] + matrix[j, i]) * scale[i] * scale[j]
            coupled = i == j or (lower[i] < point[i] < upper[i] and lower[j] < point[j] < upper[j])
            matrix[i, j] = matrix[j, i] = entry if coupled and math.isfinite(entry) else 0.0
    axes = _diagonalise(matrix)
    for i in range(size):
        root = 1 / math.sqrt(max(abs(matrix[i, i]), 1e-10))
        for j in range(size):
            axes[j, i] *= root * scale[j]
    for i in range(size):
        for j in range(size):
            inverse[i, j] = _dot(axes[i], axes[j])


@step
def _diagonalise(matrix: Array) -> Array:
    """Jacobi's rotations leave the eigenvalues on the diagonal. Gives the eigenvectors as columns."""
    size = len(matrix)
    axes = np.zeros((size, size))
    for i in range(size):
        axes[i, i] = 1.0
    for _ in range(30):
        turned = False
        for i in range(size):
            for j in range(i):
                if abs(matrix[i, j]) <= 1e-14 + 1e-6 * math.sqrt(abs(matrix[i, i] * matrix[j, j])):
                    continue
                turned, cotangent = True, (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
                tangent = math.copysign(1.0, cotangent) / (abs(cotangent) + math.sqrt(1 + cotangent * cotangent))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                for n in range(size):
                    a, b, c, d = matrix[n, i], matrix[n, j], axes[n, i], axes[n, j]
                    matrix[n, i], matrix[n, j] = cosine * (a - tangent * b), cosine * (tangent * a + b)
                    axes[n, i], axes[n, j] = cosine * (c - tangent * d), cosine * (tangent * c + d)
                for n in range(size):
                    a, b = matrix[i, n], matrix[j, n]
                    matrix[i, n], matrix[j, n] = cosine * (a - tangent * b), cosine * (tangent * a + b)
        if not turned:
            break
    return axes
