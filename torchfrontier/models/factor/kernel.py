"""The likelihood of `completion.py` and its expected moments in compiled form. A block's rows are the periods."""

import math

import numpy as np

from torchfrontier.core.compiled.cells import rows_in, scratch
from torchfrontier.core.compiled.jit import kernel, step
from torchfrontier.core.compiled.lanes import Array, Lanes, lane, lanes, total, vectors
from torchfrontier.core.compiled.packing import FIRM, HEADER, LENGTH, SEEN, WIDTH
from torchfrontier.core.compiled.special import log


@step
def _regress(
    block: Array, rows: int, model: Array, unit: float, errors: Array, inverse: Array, loadings: Array
) -> Lanes:
    """Each firm's errors, loadings and their covariance, in units of the noise. Gives the log determinant.

    model: [1 + r, time], β₀ and the functions in those units. loadings: [2, r], with room for work.
    """
    width, determinant = len(model) - 1, lanes(0.0)
    for row in range(rows):
        errors[row] = unit * block[row, -1] - model[0, row] * block[row, SEEN]
    for i in range(width):
        pull, one = lanes(0.0), model[i + 1]
        for row in range(rows):
            pull += one[row] * errors[row]
        loadings[1, i] = pull
        for j in range(i + 1):
            product, other = lanes(1.0 if i == j else 0.0), model[j + 1]
            for row in range(rows):
                product += (one[row] * other[row]) * block[row, SEEN]
            inverse[i, j] = inverse[j, i] = product
    for i in range(width):  # Gauss and Jordan's inverse
        determinant, pivot = determinant + log(inverse[i, i]), 1.0 / inverse[i, i]
        inverse[i, i] = lanes(1.0)
        for j in range(width):
            inverse[i, j] *= pivot
        for other_row in range(width):
            if other_row != i:
                share, inverse[other_row, i] = inverse[other_row, i], lanes(0.0)
                for j in range(width):
                    inverse[other_row, j] -= share * inverse[i, j]
    for i in range(width):
        loading, one = lanes(0.0), model[i + 1]
        for j in range(width):
            loading += inverse[i, j] * loadings[1, j]
        loadings[0, i] = loading
        for row in range(rows):
            errors[row] -= one[row] * block[row, SEEN] * loading
    return determinant


@step
def _add_product(left: Array, right: Array, scale: float, out: Array) -> None:
    """Of small matrices."""
    for i in range(out.shape[0]):
        for inner in range(right.shape[0]):
            weight = scale * left[i, inner]
            for j in range(out.shape[1]):
                out[i, j] += weight * right[inner, j]


@kernel
def loglik(point: Array, gradient: Array, cells: Array, numbers: Array, _: Array) -> float:
    """numbers: the anchor's noise, the penalty for each row, then [1 + 2r, time]: its β₀, its functions, its frame.

    Everything is in units of the anchor's noise.
    """
    periods, anchor = cells.shape[1] - 1, numbers[2:].reshape(-1, cells.shape[1] - 1)
    width, shrunk = len(anchor) // 2, math.exp(-point[-1])
    move, frame = point[:-1].reshape(periods, width + 1), anchor[width + 1 :]
    model, unit, by_model = np.zeros((width + 1, periods)), np.zeros((width, periods)), np.zeros((width + 1, periods))
    within, mixing, by_mixing = np.zeros((width, width + 1)), np.zeros((width + 1, width)), np.zeros((width + 1, width))
    _add_product(frame, move, 1.0, within)
    for i in range(width + 1):
        for row in range(periods):
            model[i, row] = anchor[i, row] / numbers[0] + move[row, i]
        for j in range(width):
            mixing[i, j] = within[j, i]
    _add_product(mixing, frame, -1.0, model)
    idle = 0.0
    for i in range(width):
        for row in range(periods):
            unit[i, row] = model[i + 1, row] + frame[i, row]
        for j in range(width):
            mixing[i + 1, j] = 0.5 * (within[j, i + 1] + within[i, j + 1])
            idle += (within[j, i + 1] - mixing[i + 1, j]) ** 2
    _add_product(mixing, unit, 1.0, model)
    for i in range(width + 1):
        for row in range(periods):
            model[i, row] *= shrunk

    errors, inverse, loadings = scratch(1, periods)[0], scratch(width, width), scratch(2, width)
    sums, squares, logs, nobs, spare = scratch(width + 1, periods), lanes(0.0), lanes(0.0), lanes(0.0), lanes(0.0)
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        copies = block[HEADER, -1]
        logs += copies * _regress(block, rows, model, shrunk / numbers[0], errors, inverse, loadings)
        for row in range(rows):
            squares, nobs = squares + copies * errors[row] * errors[row], nobs + copies * block[row, SEEN]
            errors[row] *= copies
            sums[0, row] += errors[row]
        for i in range(width):
            loading, own = loadings[0, i], sums[i + 1]
            logs, spare = logs + copies * loading * loading, spare + copies * (1.0 - inverse[i, i])
            for row in range(rows):
                own[row] += errors[row] * loading
            for j in range(width):
                doubt, other = copies * inverse[i, j], model[j + 1]
                for row in range(rows):
                    own[row] -= other[row] * block[row, SEEN] * doubt
    penalty = numbers[1] * total(nobs)
    if len(gradient):
        gradient[-1] = total(squares + spare - nobs)
        for i in range(width + 1):
            for row in range(periods):
                by_model[i, row] = shrunk * total(sums[i, row])
                for j in range(width):
                    by_mixing[i, j] += by_model[i, row] * unit[j, row]
        unit.fill(0.0)
        for i in range(width + 1):
            for j in range(width):
                for row in range(periods):
                    unit[j, row] += mixing[i, j] * by_model[i, row]
        for i in range(width + 1):
            for row in range(periods if i else 0):
                by_model[i, row] += unit[i - 1, row]
            for j in range(width):
                weight = by_mixing[0, j]
                if i:
                    weight = 0.5 * (by_mixing[i, j] + by_mixing[j + 1, i - 1]) - penalty * (within[j, i] - mixing[i, j])
                for row in range(periods):
                    weight -= frame[j, row] * by_model[i, row]
                for row in range(periods):
                    by_model[i, row] += weight * frame[j, row]
            for row in range(periods):
                gradient[row * (width + 1) + i] = by_model[i, row]
    return -0.5 * (total(squares + logs) + penalty * idle) - total(nobs) * (point[-1] + math.log(numbers[0]))


@kernel
def fill(
    start: int, stop: int, members: Array, cells: Array, models: Array, noise: Array, filled: Array, doubt: Array
) -> None:
    """Puts expectations in the gaps of `filled`, and adds the lower triangles of their covariances to `doubt`.

    models: [batch, 1 + r, time]. Those and the covariances are in units of the noise.
    """
    width, periods = models.shape[1] - 1, models.shape[2]
    errors, inverse, loadings = scratch(1, periods)[0], scratch(width, width), scratch(2, width)
    gaps, functions, pulled = np.zeros(periods, np.int64), np.zeros((width, periods)), np.zeros(periods)
    for job in range(start, stop):
        model, own = models[job], doubt[job]
        for number in range(cells.shape[1]):
            floats = cells[members[job], number]
            block, rows, seen = vectors(floats), rows_in(floats), lanes(0.0)
            for row in range(rows):
                seen += block[row, SEEN]
            if total(seen) < WIDTH * periods:
                _regress(block, rows, model, 1 / noise[job], errors, inverse, loadings)
            for place in range(WIDTH):
                if floats[HEADER, LENGTH, place] == 0 or lane(seen, place) == periods:
                    continue
                count, line = 0, filled[job, int(floats[HEADER, FIRM, place])]
                for row in range(periods):
                    gaps[count] = row
                    count += row >= rows or floats[row, SEEN, place] == 0
                for gap in range(count):
                    value = model[0, gaps[gap]]
                    pulled[: gap + 1].fill(0.0)
                    for i in range(width):
                        functions[i, gap] = model[i + 1, gaps[gap]]
                        value, weight = value + functions[i, gap] * lane(loadings[0, i], place), 0.0
                        for j in range(width):
                            weight += lane(inverse[i, j], place) * model[j + 1, gaps[gap]]
                        for other in range(gap + 1):
                            pulled[other] += weight * functions[i, other]
                    line[gaps[gap]], pulled[gap] = value * noise[job], pulled[gap] + 1.0
                    for other in range(gap + 1):
                        own[np.uint64(gaps[gap]), np.uint64(gaps[other])] += pulled[other]
