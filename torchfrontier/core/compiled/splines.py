"""The penalties of `roughness.py` as banded matrices, so that smoothing a firm costs what its rows cost.

K = D′C⁻¹D, where D takes divided differences between observed periods and C is tridiagonal (Reinsch 1967). All that
smoothing needs comes from M = noise·DD′ + change·C, for I − Z = noise·D′M⁻¹D. Lanes hold several series, or several
ratios of the two variances.
"""

import math

import numpy as np

from torchfrontier.core.compiled.jit import inlined, step
from torchfrontier.core.compiled.lanes import Array, Lanes, lanes, sqrt, vectors
from torchfrontier.core.compiled.packing import WIDTH

FIRST_DIFFERENCES, SECOND_DIFFERENCES, CUBIC_SPLINE = range(3)
"""In the order of `Penalty`."""
_D, _C, _DD, BANDS = 0, 3, 5, 8
"""A row of D from its diagonal on, and rows of C and of DD′ from their diagonals back."""
PIVOT = 0
"""A row of M's factors has the inverse of its pivot, and then its two entries of L."""


@inlined
def lane_numbers() -> Lanes:
    """0, 1, 2, …, which tell the lanes that are in use from those to spare."""
    return vectors(np.arange(float(WIDTH)).reshape(1, WIDTH))[0]


@step
def knots_of(seen: Array, knots: Array) -> Array:
    """The observed periods, at the start of `knots`."""
    count = 0
    for period in range(len(seen)):
        knots[count] = period
        count += seen[period]
    return knots[:count]


@step
def bands_of(knots: Array, penalty: int, bands: Array) -> tuple[int, float]:
    """Fills them in, and gives the rows of D and the log of what turns |M| into the determinant of a covariance."""
    rows, log_jacobian = max(len(knots) - (1 if penalty == FIRST_DIFFERENCES else 2), 0), 0.0
    for j in range(rows):
        row, gap = bands[j], float(knots[j + 1] - knots[j])
        if penalty == FIRST_DIFFERENCES:
            row[_D], row[_D + 1], row[_D + 2], row[_C], row[_C + 1] = -1.0, 1.0, 0.0, gap, 0.0
        else:
            later, discrete = float(knots[j + 2] - knots[j + 1]), (penalty == SECOND_DIFFERENCES) / 6
            row[_D], row[_D + 1], row[_D + 2] = 1 / gap, -1 / gap - 1 / later, 1 / later
            row[_C] = (gap + later) / 3 + discrete * (row[_D] + row[_D + 2])
            row[_C + 1] = gap / 6 - discrete * row[_D] if j else 0.0
            log_jacobian += 2 * math.log(later) if later > 1 else 0.0
        row[_DD] = row[_D] ** 2 + row[_D + 1] ** 2 + row[_D + 2] ** 2
        row[_DD + 1] = row[_D] * bands[j - 1, _D + 1] + row[_D + 1] * bands[j - 1, _D + 2] if j else 0.0
        row[_DD + 2] = row[_D] * bands[j - 2, _D + 2] if j > 1 else 0.0
    return rows, log_jacobian


@step
def factorise(bands: Array, rows: int, noise: Lanes, change: Lanes, factors: Array) -> None:
    """M = L diag(pivots) L′."""
    last = before = below = lanes(0.0)
    for j in range(rows):
        far = noise * bands[j, _DD + 2]
        near = noise * bands[j, _DD + 1] + change * bands[j, _C + 1] - far * below
        factors[j, 1], factors[j, 2] = near * last, far * before
        pivot = noise * bands[j, _DD] + change * bands[j, _C] - near * factors[j, 1] - far * factors[j, 2]
        last, before, below = 1.0 / pivot, last, factors[j, 1]
        factors[j, PIVOT] = last


@inlined
def innovations(bands: Array, factors: Array, first: int, rows: int, values: Array, out: Array) -> None:
    """L⁻¹D times values whose differences are zero before the `first`. The values have a finite one to spare."""
    last = before = lanes(0.0)
    for row in range(first, rows):
        j, one, two = np.uint64(row), np.uint64(row + 1), np.uint64(row + 2)
        difference = bands[j, _D] * values[j] + bands[j, _D + 1] * values[one] + bands[j, _D + 2] * values[two]
        last, before = difference - factors[j, 2] * before - factors[j, 1] * last, last
        out[j] = last


@inlined
def spread_back(bands: Array, factors: Array, first: int, rows: int, scale: Lanes, out: Array) -> None:
    """Turns innovations into scale·D′M⁻¹D times their values, from two rows after the `first` on, or in all."""
    near = far = once = twice = lanes(0.0)
    for row in range(rows - 1, first - 1, -1):
        j = np.uint64(row)
        solved = out[j] * (scale * factors[j, PIVOT]) - near
        near, far = far + factors[j, 1] * solved, factors[j, 2] * solved
        out[np.uint64(row + 2)] = twice + bands[j, _D + 2] * solved
        twice, once = once + bands[j, _D + 1] * solved, bands[j, _D] * solved
    out[first + 1], out[first] = twice, once


@step
def roughen(bands: Array, factors: Array, first: int, rows: int, noise: Lanes, values: Array, out: Array) -> None:
    """(I − Z) times the values."""
    innovations(bands, factors, first, rows, values, out)
    spread_back(bands, factors, first, rows, noise, out)


@step
def add_root(bands: Array, factors: Array, plain: Array, rows: int, scale: Lanes, values: Array, out: Array) -> None:
    """Adds innovations that make `spread_back` give scale·(I − S) times the values, where SS′ = Z (Andrews 1968).

    plain: the factors of change·C alone.
    """
    last = before = last_root = root_before = last_plain = lanes(0.0)
    for j in range(rows):
        root, own = sqrt(1.0 / factors[j, PIVOT]), sqrt(1.0 / plain[j, PIVOT])
        solved = bands[j, _D] * values[j] + bands[j, _D + 1] * values[j + 1] + bands[j, _D + 2] * values[j + 2]
        solved -= (factors[j, 1] * last_root + plain[j, 1] * last_plain) * last + factors[j, 2] * root_before * before
        last, before, last_root, root_before, last_plain = solved / (root + own), last, root, last_root, own
        out[j] += scale * root * last


@inlined
def sum_of_squares(bands: Array, row: int) -> float:
    """Of a row of D."""
    return bands[row, _DD]
