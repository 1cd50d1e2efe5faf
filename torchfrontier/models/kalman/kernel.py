"""What the optimiser calls of the compiled filter: the likelihood, at the parameters or at a search's point."""

import math

import numpy as np

from torchfrontier.core.compiled.cells import add_products, residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import inlined, kernel, step
from torchfrontier.core.compiled.lanes import Array, total, vectors
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.kalman.filter_kernel import RESIDUAL, D, Space, U, error_products, smooth

DIFFUSE, FREE_RHO, SIGMAS = range(3)
"""The options, from `Dynamics`."""
NOBS, PERIODS, LEAST, UNITS, SHARED = 0, 1, 2, 3, 6
"""The numbers of a search. From `SHARED` on there may be the variances' scale and the slopes, if those are known."""


@step
def _score(cells: Array, model: Space, options: Array, beta: Array, by_beta: Array) -> tuple[float, Array]:
    """The log-likelihood, and its derivatives by the variances and ρ. Those by β are found if there is room for
    them.
    """
    constant = int(len(beta) == cells.shape[2] - 1)
    kept, sums, found = scratch(D + 1, cells.shape[1]), scratch(1, len(by_beta))[0], scratch(1, 5)[0]
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        residuals(block, rows, beta[0] if constant else 0.0, beta[constant:], kept[RESIDUAL])
        for place, part in enumerate(smooth(block, rows, model, options[FREE_RHO] > 0, kept)):
            found[place] += part
        add_products(block, rows, kept[U], 1 - constant, sums)
    by_space = np.zeros(4)
    for place in range(4):
        by_space[place] = total(found[place + 1])
    for place in range(len(by_beta)):
        by_beta[place] = total(sums[place])
    return total(found[0]), by_space


@inlined
def _first_column(options: Array) -> int:
    """The column of ones is a variable where the dynamics leave room for an intercept."""
    estimated_start = options[DIFFUSE] == 0 and options[SIGMAS] == 3
    return int(not (estimated_start or (options[FREE_RHO] and options[DIFFUSE] < 2)))


@kernel
def cross_products(point: Array, gram: Array, cells: Array, _: Array, options: Array) -> float:
    """At the three variances and ρ."""
    first = _first_column(options)
    model, size = Space(point[0], point[1], point[2], point[3], options[DIFFUSE]), cells.shape[2] - first
    return error_products(cells, model, first, gram.reshape(size, size))


@kernel
def loglik(point: Array, gradient: Array, cells: Array, _: Array, options: Array) -> float:
    """At the model's parameters."""
    k, wandering = len(point) - options[SIGMAS] - options[FREE_RHO], options[SIGMAS] == 3
    rho = point[-1] if options[FREE_RHO] else 1.0
    model = Space(point[k] ** 2, point[k + 1] ** 2, point[k + 2] ** 2 if wandering else 0.0, rho, options[DIFFUSE])
    value, by_space = _score(cells, model, options, point[:k], gradient[:k])
    for place in range(k, len(gradient)):
        gradient[place] = 2 * point[place] * by_space[place - k] if place - k < options[SIGMAS] else by_space[3]
    return value


@kernel
def searched(point: Array, gradient: Array, cells: Array, numbers: Array, options: Array) -> float:
    """The objective of `share.py` if the point has one coordinate, and otherwise that of `search.py`."""
    values, jacobian = np.zeros(4), np.zeros((4, len(point)))
    if len(point) == 1:
        by_share(point, numbers, values, jacobian)
    else:
        _by_variances(point, numbers, options, values, jacobian)
    if len(numbers) > SHARED:
        value, scale, beta = 0.0, numbers[SHARED], numbers[SHARED + 1 :]
    else:
        first, nobs = _first_column(options), numbers[NOBS]
        gram, beta = np.zeros((cells.shape[2] - first, cells.shape[2] - first)), np.zeros(cells.shape[2] - first - 1)
        logs = error_products(cells, Space(values[0], values[1], values[2], values[3], options[DIFFUSE]), first, gram)
        squares, solvable = eliminate(gram, beta)
        scale = max(squares / nobs, numbers[LEAST]) if len(point) == 1 else 1.0
        value = -0.5 * (nobs * LOG_2PI + logs + (nobs * (1 + math.log(scale)) if len(point) == 1 else squares))
        value = value if solvable or not options[FREE_RHO] else -math.inf
        if len(gradient) == 0:
            return value
    # The slopes and the scale are the best ones, so their own movement does not matter.
    model = Space(scale * values[0], scale * values[1], scale * values[2], values[3], options[DIFFUSE])
    part, by_space = _score(cells, model, options, beta, gradient[:0])
    for j in range(len(gradient)):
        gradient[j] = by_space[3] * jacobian[3, j]
        for i in range(3):
            gradient[j] += scale * by_space[i] * jacobian[i, j]
    return part if len(numbers) > SHARED else value


@step
def by_share(point: Array, numbers: Array, values: Array, jacobian: Array) -> None:
    rate, unit = 2 * math.log(numbers[PERIODS]), 4 / numbers[PERIODS] ** 2
    level, noise = unit * math.expm1(rate * point[0]), -math.expm1(rate * (point[0] - 1))
    values[1], values[3] = level / (level + noise), 1.0
    jacobian[1, 0] = rate * ((level + unit) * noise + level * (1 - noise)) / (level + noise) ** 2
    values[0], jacobian[0, 0] = 1 - values[1], -jacobian[1, 0]


@step
def _by_variances(point: Array, numbers: Array, options: Array, values: Array, jacobian: Array) -> None:
    offset, values[3] = 1.0, 1.0
    for i in range(options[SIGMAS]):
        values[i] = numbers[UNITS + i] * point[i] * (point[i] + offset)
        jacobian[i, i], offset = numbers[UNITS + i] * (2 * point[i] + offset), offset / numbers[PERIODS]
    if options[DIFFUSE] == 0 and options[FREE_RHO]:
        pull, rate = point[2] * (point[2] + 1 / numbers[PERIODS]), 2 * point[2] + 1 / numbers[PERIODS]
        jacobian[1, 2], jacobian[3, 2], values[3] = values[1] * (2 - 2 * pull) * rate, -rate, 1 - pull
        jacobian[1, 1], values[1] = jacobian[1, 1] * pull * (2 - pull), values[1] * pull * (2 - pull)
    elif options[FREE_RHO]:
        values[3], jacobian[3, -1] = point[-1], 1.0
    if values[0] + values[1] + values[2] < numbers[LEAST]:
        values[0] = numbers[LEAST] - values[1] - values[2]
        for j in range(len(point)):
            jacobian[0, j] = -jacobian[1, j] - jacobian[2, j]


@step
def eliminate(gram: Array, beta: Array) -> tuple[float, bool]:
    """The residual sum of squares by elimination, and whether the regressors are independent."""
    k, solvable = len(beta), True
    for i in range(k):
        beta[i] = gram[i, i]
    for pivot in range(k):
        solvable &= gram[pivot, pivot] > 1e-10 * beta[pivot]
        for i in range(pivot + 1, k + 1):
            factor = gram[pivot, i] / gram[pivot, pivot]
            for j in range(i, k + 1):
                gram[i, j] -= factor * gram[pivot, j]
    for i in range(k - 1, -1, -1):
        left = gram[i, k]
        for j in range(i + 1, k):
            left -= gram[i, j] * beta[j]
        beta[i] = left / gram[i, i]
    return gram[k, k], solvable
