"""`filtering.py` with an adaptive rule in compiled form, for a block of firms.

Derivatives are those of the integral with the reference's observations held still. So they equal the tensor form's
to within the rule's own error.
"""

import numpy as np

from torchfrontier.core.compiled.jit import step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, at_most, lanes, where
from torchfrontier.core.compiled.special import exp, expm1, log, log1p
from torchfrontier.models.dynamic.quadrature.gaussian_kernel import (
    BY_CORRELATION,
    BY_MEAN,
    BY_RESIDUAL,
    BY_SIGMA,
    CORRELATION,
    LOADING,
    MEAN,
    MISFIT,
    PRESENT,
    RESIDUAL,
    SIGMA,
    linked,
)

_RATIO, _WEIGHT, _NOISE, _SLOPE, _SPECTRUM, BY_NODE = range(6)
"""What is kept, as lanes [row, entry, node or degree]. A row more is room for work."""
ABREAST = 4
"""Nodes and degrees are padded with zeros to a multiple of this."""
_LONGEST = 35.35050620855721  # as in `change`


@step
def forward(s: Array, rows: int, sigma_v: float, logit: bool, nodes: Array, basis: Array, kept: Array) -> Lanes:
    """The log of each firm's integral. basis: [degree, node], flattened."""
    count, degrees, value = len(nodes), len(basis) // len(nodes), lanes(0.0)
    for row in range(rows):
        (u, slope), precision, own = linked(s[MEAN, row], logit), s[PRESENT, row] * (1 / sigma_v), kept[row]
        sigma, central, top = s[SIGMA, row], s[RESIDUAL, row] + u, lanes(-1e300)
        for node in range(count):
            grown = slope * expm1(at_most(at_least(nodes[node] * sigma, -_LONGEST), _LONGEST))
            own[_SLOPE, node] = (slope + grown) / (1.0 + grown) if logit else slope + grown
            own[_NOISE, node] = noise = (central + (log1p(grown) if logit else grown)) * precision
            misfit = s[MISFIT, row] + s[LOADING, row] * sigma * nodes[node]
            own[_RATIO, node] = 0.5 * (misfit - noise) * (misfit + noise)
            top, own[_WEIGHT, node] = at_least(top, own[_RATIO, node]), lanes(basis[node])
        if row:
            _times(basis, count, 1, kept[row - 1, _WEIGHT][:count], own[_SPECTRUM][:degrees])
            _damp(own[_SPECTRUM][:degrees], s[CORRELATION, row - 1], kept[rows, 0])
            _times(basis, 1, count, kept[rows, 0][:degrees], own[_WEIGHT][:count])
        whole = lanes(0.0)
        for node in range(count):
            own[_RATIO, node] = exp(own[_RATIO, node] - top)
            whole += basis[node] * own[_WEIGHT, node] * own[_RATIO, node]
        value, unit = value + top + log(abs(whole)), 1.0 / whole
        for node in range(count):
            own[_RATIO, node] *= unit
            own[_WEIGHT, node] *= own[_RATIO, node]
    return value


@step
def backward(s: Array, rows: int, sigma_v: float, nodes: Array, basis: Array, kept: Array) -> Lanes:
    """Fills in the derivatives by the residuals and the reference's moments, and gives that by log σ_v."""
    count, degrees, by_noise = len(nodes), len(basis) // len(nodes), lanes(0.0)
    future, spectrum = kept[rows, 0][:count], kept[rows, 1][:degrees]
    for node in range(count):
        future[node] = lanes(basis[node])
    s[BY_CORRELATION, rows - 1] = lanes(0.0)
    for row in range(rows - 1, -1, -1):
        own, precision, loading = kept[row], s[PRESENT, row] * (1 / sigma_v), s[LOADING, row]
        first = second = by_mean = by_sigma = lanes(0.0)
        for node in range(count):
            mass, noise = own[_WEIGHT, node] * future[node], own[_NOISE, node]
            misfit = s[MISFIT, row] + loading * s[SIGMA, row] * nodes[node]
            rise = mass * (loading * misfit - noise * precision * own[_SLOPE, node])
            first, second = first + mass * noise, second + mass * (noise * noise - s[PRESENT, row])
            by_mean, by_sigma, future[node] = (
                by_mean + rise,
                by_sigma + rise * nodes[node],
                future[node] * own[_RATIO, node],
            )
        s[BY_MEAN, row], s[BY_SIGMA, row], s[BY_RESIDUAL, row] = by_mean, by_sigma, -first * precision
        by_noise += second
        if row:
            _times(basis, count, 1, future, spectrum)
            by_correlation = lanes(0.0)
            for degree in range(degrees - 1, 0, -1):
                by_correlation *= s[CORRELATION, row - 1]
                by_correlation += degree * spectrum[degree] * own[_SPECTRUM, degree]
            s[BY_CORRELATION, row - 1] = by_correlation
            _damp(spectrum, s[CORRELATION, row - 1], spectrum)
            _times(basis, 1, count, spectrum, future)
    return by_noise


@step
def _damp(spectrum: Array, correlation: Lanes, out: Array) -> None:
    """Mehler's formula. Powers stop short of the subnormal numbers, which are slow."""
    power = lanes(1.0)
    for degree in range(len(spectrum)):
        out[degree] = spectrum[degree] * power
        power = where(abs(power) > 1e-100, power * correlation, 0.0)


@step
def _times(matrix: Array, down: int, across: int, values: Array, out: Array) -> None:
    """A flattened matrix with these strides times a vector."""
    for i in range(0, len(out), ABREAST):
        a = b = c = d = lanes(0.0)
        for j in range(len(values)):
            place, value = i * down + j * across, values[j]
            a, b = a + matrix[np.uint64(place)] * value, b + matrix[np.uint64(place + down)] * value
            c, d = c + matrix[np.uint64(place + 2 * down)] * value, d + matrix[np.uint64(place + 3 * down)] * value
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
