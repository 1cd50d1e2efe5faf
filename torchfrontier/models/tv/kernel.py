"""The likelihood of `Rotated` groups in compiled form, with a row of the stacked system in lanes.

The one block has the rows of each matrix of cross products, and then single rows. Each ends with its eigenvalue and
its copies.
"""

import math

import numpy as np

from torchfrontier.core.compiled.jit import kernel, step
from torchfrontier.core.compiled.lanes import Array, lanes, total, vectors
from torchfrontier.core.compiled.packing import WIDTH
from torchfrontier.core.numerics.special import LOG_2PI

COLUMNS, OWN, OF_MATRICES, SOURCES = range(4)
"""The options: the system's size, the firms' own variances, the rows of matrices, and each shock's variance."""
NOBS, LEAST, VOLUME, UNITS = range(4)
"""The numbers. The units are followed by the offsets."""


@step
def _sweep(matrix: Array) -> float:
    """Leaves minus the inverse, the coefficients and the squares, for the last column on the others. Gives log |A|."""
    size, logs = len(matrix), 0.0
    rows, floats = vectors(matrix), matrix.reshape(size, -1)
    for pivot in range(size - 1):
        inverse, own = 1 / floats[pivot, pivot], rows[pivot]
        logs, floats[pivot, pivot] = logs - math.log(inverse), -1.0
        for block in range(len(own)):
            own[block] *= inverse
        for i in range(size):
            if i != pivot:
                share, other, floats[i, pivot] = floats[i, pivot], rows[i], 0.0
                for block in range(len(own)):
                    other[block] -= share * own[block]
    return logs


@kernel
def searched(point: Array, gradient: Array, cells: Array, numbers: Array, options: Array) -> float:
    size, own, count = options[COLUMNS], options[OWN], len(point)
    variances, rates, by_variances = np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        unit, offset = numbers[UNITS + i], numbers[UNITS + count + i]
        variances[i], rates[i] = unit * point[i] * (point[i] + offset), unit * (2 * point[i] + offset)
    trend = variances[1] if own > 1 else 0.0
    noise, floored = max(variances[0], numbers[LEAST] - trend), variances[0] + trend < numbers[LEAST]

    rows, given, sources = vectors(cells[0]), cells[0].reshape(cells.shape[1], -1), options[SOURCES:]
    work, logs = np.zeros((2, size, cells.shape[2], WIDTH)), 0.0
    sums, gram, system = vectors(work[0]), work[0].reshape(size, -1), work[1].reshape(size, -1)
    for row in range(len(rows)):
        variance, single = noise + trend * given[row, -2], row >= options[OF_MATRICES]
        logs += given[row, -1] * math.log(variance) if given[row, -1] else 0.0
        for i in range(0 if single else row % size, (size if given[row, -1] else 0) if single else row % size + 1):
            weight, line, values = (given[row, i] if single else 1.0) / variance, sums[i], rows[row]
            for block in range(i // WIDTH + 1):
                line[block] += weight * values[block]
    sigmas = np.ones(size)
    for i in range(len(sources)):
        sigmas[i] = math.sqrt(variances[sources[i]] + 1e-40)
    for i in range(size):
        for j in range(i + 1):
            gram[j, i] = gram[i, j]
            system[i, j] = system[j, i] = gram[i, j] * sigmas[i] * sigmas[j] + (i == j and i < len(sources))
    logs += _sweep(work[1])
    squares = system[-1, size - 1]
    value = -0.5 * (numbers[NOBS] * LOG_2PI + logs - numbers[VOLUME] + (0.0 if squares < 0 else squares))
    if len(gradient) == 0:
        return value

    # The second moments of the coefficients, as a lower triangle whose entries off the diagonal count twice.
    mean, system[-1, size - 1] = system[-1], -1.0
    for i in range(size):
        for j in range(i + 1):
            moment = (mean[i] * mean[j] - system[i, j] if i < size - 1 else -mean[j]) * sigmas[i] * sigmas[j]
            system[i, j] = moment if i == j else 2 * moment
            if j < len(sources):
                by_variances[sources[j]] -= 0.5 * moment * gram[i, j] / sigmas[j] ** 2
            if j < i < len(sources):
                by_variances[sources[i]] -= 0.5 * moment * gram[i, j] / sigmas[i] ** 2
        system[i, i + 1 :].fill(0.0)
    moments = vectors(work[1])
    for row in range(len(rows)):
        variance, single, explained = noise + trend * given[row, -2], row >= options[OF_MATRICES], lanes(0.0)
        for i in range(0 if single else row % size, (size if given[row, -1] else 0) if single else row % size + 1):
            part, line, values = lanes(0.0), moments[i], rows[row]
            for block in range(i // WIDTH + 1):
                part += line[block] * values[block]
            explained += (given[row, i] if single else 1.0) * part
        slope = 0.5 * (total(explained) / variance - given[row, -1]) / variance
        by_variances[0] += slope
        by_variances[own - 1] += slope * given[row, -2] * (own > 1)
    if floored:
        by_variances[own - 1] -= by_variances[0]
        by_variances[0] = 0.0
    for i in range(count):
        gradient[i] = by_variances[i] * rates[i]
    return value
