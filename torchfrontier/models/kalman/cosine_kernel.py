"""`cosine.py` in compiled form, with a frequency in each lane."""

import math

import numpy as np

from torchfrontier.core.compiled.cells import firms_of, scratch
from torchfrontier.core.compiled.jit import kernel
from torchfrontier.core.compiled.lanes import Array, lanes, total, vectors, where
from torchfrontier.core.compiled.special import log
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.kalman.kernel import LEAST, NOBS, PERIODS, by_share, eliminate


@kernel
def spectra(
    start: int, stop: int, y: Array, x: Array, origin: Array, whitening: Array, basis: Array, out: Array
) -> None:
    """Σᵢ cᵢⱼcᵢⱼ′, and in a last row Σᵢ cᵢⱼ, for [x, y] less an origin, and whitened if asked.

    Even cosines are symmetric about the middle period and odd ones are not, which halves the work.
    basis: [parity, block, period up to the middle, WIDTH]. out: [job, variable + 1, variable, parity × block, WIDTH].
    """
    (_, firms, periods, k), (_, blocks, half, _) = x.shape, basis.shape
    size, padded = k + 1, -(-(k + 1) // 3) * 3
    lines, folded, found = np.zeros((size, periods)), np.zeros((2, padded, half)), scratch(padded, 2 * blocks)
    for job in range(start, stop):
        (member, low, high), sums = firms_of(job, firms), vectors(out[job])
        for firm in range(low, high):
            for i in range(k):
                for period in range(periods):
                    lines[i, period] = x[member, np.uint64(firm), period, i] - origin[member, i]
            for period in range(periods):
                lines[k, period] = y[member, np.uint64(firm), period] - origin[member, k]
            for i in range(k if len(whitening) else -1, -1, -1):
                own, weight = lines[i], whitening[member, i, i]
                for period in range(periods):
                    own[period] *= weight
                for j in range(i):
                    other, weight = lines[j], whitening[member, i, j]
                    for period in range(periods):
                        own[period] += weight * other[period]
            for i in range(size):
                for period in range(half):
                    early, late = lines[i, period], lines[i, np.uint64(periods - 1 - period)]
                    folded[0, i, period], folded[1, i, period] = early + late, early - late
            for block in range(2 * blocks):
                waves, values = vectors(basis[block // blocks, block % blocks]), folded[block // blocks]
                for first in range(0, size, 3):
                    a, b, c = lanes(0.0), lanes(0.0), lanes(0.0)
                    for period in range(half):
                        a += waves[period] * values[np.uint64(first), period]
                        b += waves[period] * values[np.uint64(first + 1), period]
                        c += waves[period] * values[np.uint64(first + 2), period]
                    found[first, block], found[first + 1, block], found[first + 2, block] = a, b, c
            for i in range(size):
                for block in range(2 * blocks):
                    sums[size, i, block] += found[i, block]
                for j in range(i + 1):
                    for block in range(2 * blocks):
                        sums[i, j, block] += found[i, block] * found[j, block]
        for i in range(size):
            for j in range(i):
                for block in range(2 * blocks):
                    sums[j, i, block] = sums[i, j, block]


@kernel
def searched(point: Array, gradient: Array, cells: Array, numbers: Array, _: Array) -> float:
    """The objective of `share.py`. The one block's rows are frequencies: each has its cross products, and then λ."""
    rows, values, jacobian = vectors(cells[0]), np.zeros(4), np.zeros((4, 1))
    by_share(point, numbers, values, jacobian)
    size, nobs = int(math.sqrt(rows.shape[1] - 0.5)), numbers[NOBS]
    sums, logs, by_logs = scratch(2, size * size), lanes(0.0), lanes(0.0)
    for row in range(len(rows)):
        eigenvalue = rows[row, -1]
        density = where(eigenvalue > 0.0, values[1] + values[0] * eigenvalue, 1.0)
        weight, growth = eigenvalue / density, where(eigenvalue > 0.0, (1.0 - eigenvalue) / density, 0.0)
        logs, by_logs = logs + log(density), by_logs + growth
        for pair in range(size * size):
            sums[0, pair] += weight * rows[row, pair]
            sums[1, pair] -= weight * growth * rows[row, pair]
    gram, mix, firms = np.zeros((size, size)), np.zeros(size), nobs / (numbers[PERIODS] - 1)
    for pair in range(size * size):
        gram[pair // size, pair % size] = total(sums[0, pair])
    scale, by_squares, mix[-1] = max(eliminate(gram, mix[:-1])[0] / nobs, numbers[LEAST]), 0.0, -1.0
    for pair in range(size * size if len(gradient) else 0):
        by_squares += mix[pair // size] * mix[pair % size] * total(sums[1, pair])
    if len(gradient):
        gradient[0] = -0.5 * (firms * total(by_logs) + by_squares / scale) * jacobian[1, 0]
    return -0.5 * (nobs * (LOG_2PI + 1 + math.log(scale)) + firms * total(logs))
