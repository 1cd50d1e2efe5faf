"""The likelihood of one draw per firm in compiled form. A block's rows are the periods of the calendar.

Its rows tell of u as one row would whose residual is g′e/g′g, and whose noise has the variance σ_v²/g′g.
"""

import math

import numpy as np

from torchfrontier.core.compiled.cells import add_products, residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import kernel, step
from torchfrontier.core.compiled.lanes import Array, lanes, sqrt, total, vectors, where
from torchfrontier.core.compiled.packing import SEEN
from torchfrontier.core.compiled.special import log
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.composed.kernel import (
    EXPONENTIAL,
    GAMMA,
    TRUNCATED_NORMAL,
    chained,
    composed,
    integral,
    truncated_moments,
)

FAMILY, PATH = range(2)
"""The options. A path is known by its number of parameters."""
SPAN, STEEPEST, SIGMA_UNIT, ANCHOR_SIGMA, ANCHOR_SHAPE, BY_PERIOD = range(6)
"""The numbers. Then come for each period its scaled time, its share of the rows, and its part of each regressor's
mean."""


@step
def _loglik(cells: Array, family: int, params: Array, weights: Array, by_params: Array, by_weights: Array) -> float:
    """params: the intercept, the slopes, σ_v, σ_u, and μ or the shape. Those by the two σ are by their logarithms."""
    first, zero = len(params) - 3, lanes(0.0)
    sigma_v, precision, slopes = params[first], params[first] ** -2, params[1:first]
    kept, sums = scratch(3, len(weights)), scratch(1, len(params))[0]
    errors, pulls, by_period = kept[0], kept[1], kept[2]
    value = squares = nobs = zero
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        residuals(block, rows, params[0], slopes, errors)
        g_e = g_g = zero
        for row in range(rows):
            e, seen, g = errors[row], block[row, SEEN], weights[row]
            g_e, g_g, squares, nobs = g_e + g * e, g_g + g * g * seen, squares + e * e, nobs + seen
        present, inverse = where(g_g > 1e-280, 1.0, 0.0), 1.0 / where(g_g > 1e-280, g_g, 1.0)
        error = composed(family, sigma_v * sqrt(inverse), lanes(params[first + 1]), lanes(params[first + 2]))
        e = g_e * inverse
        factor, exponent, mean, by_shape = integral(error.at.a - error.at.b * e, error.shape)
        value += present * (error.at.c + exponent + log(factor))
        mean *= present
        by_noise, by_sum = chained(error.by_noise, present, mean, mean * e), -error.at.b * mean * inverse
        sums[first] += by_noise
        sums[first + 1] += chained(error.by_scale, present, mean, mean * e)
        sums[first + 2] += chained(error.by_shape, present, mean, zero) + present * by_shape
        twice_by_square = -2.0 * e * by_sum - by_noise * inverse
        for row in range(rows):
            by_period[row] += by_sum * errors[row] + twice_by_square * weights[row] * block[row, SEEN]
            pulls[row] = precision * errors[row] - weights[row] * by_sum
        add_products(block, rows, pulls, SEEN, sums[:first])
    for place in range(len(params)):
        by_params[place] = total(sums[place])
    for row in range(len(weights)):
        by_weights[row] = total(by_period[row])
    by_params[first] += precision * total(squares) - total(nobs)
    return float(total(value) - 0.5 * (total(nobs) * (LOG_2PI + 2 * math.log(sigma_v)) + precision * total(squares)))


@step
def _logistic(b: float, c: float, time: float) -> tuple[float, float]:
    """gₜ, and the derivative of its logarithm by b."""
    weight = 1 / (1 + math.exp(time * (b + c * time)))
    return weight, (weight - 1) * time


@kernel
def loglik(point: Array, gradient: Array, cells: Array, numbers: Array, options: Array) -> float:
    """At the model's parameters."""
    periods, first, path = cells.shape[1] - 1, cells.shape[2] - 1, options[PATH]
    params, by_params, own, series = np.zeros(first + 3), np.zeros(first + 3), len(point) - path, np.zeros((4, periods))
    for place in range(own):
        params[place] = abs(point[place]) if first <= place < first + 2 else point[place]
    for row in range(periods):
        time = 1 + (numbers[BY_PERIOD + row * (first + 1)] + 0.5) * numbers[SPAN]
        if path == 2:
            series[0, row], series[2, row] = _logistic(point[own], point[own + 1], time)
            series[3, row] = series[2, row] * time
        else:
            series[2, row] = numbers[SPAN] + 1 - time
            series[0, row] = math.exp(point[own] * series[2, row]) if path else 1.0
    value = _loglik(cells, options[FAMILY], params, series[0], by_params, series[1])
    for place in range(len(gradient)):
        gradient[place] = by_params[place] if place < own else 0.0
        if first <= place < first + 2:
            gradient[place] = gradient[place] / point[place] if point[place] else 0.0
        for row in range(periods if place >= own else 0):
            gradient[place] += series[1, row] * series[0, row] * series[2 + place - own, row]
    return value


@kernel
def searched(point: Array, gradient: Array, cells: Array, numbers: Array, options: Array) -> float:
    """`reparameterisation.loglik`. The anchor is NaN where there is none."""
    periods, first, size = cells.shape[1] - 1, cells.shape[2] - 1, max(options[PATH], 1)
    table, span = numbers[BY_PERIOD:].reshape(periods, first + 1), numbers[SPAN]
    sigma, shape, anchored = point[-2], point[-1], not math.isnan(numbers[ANCHOR_SIGMA])
    variation = math.exp((numbers[ANCHOR_SHAPE] if anchored else shape) / 4)
    shift = numbers[SIGMA_UNIT] * math.sinh(numbers[ANCHOR_SIGMA] if anchored else sigma) / variation

    # The weights, with a mean square of 1.
    coefs, series, square = np.zeros(2), np.zeros((4, periods)), 0.0
    for j in range(size):
        coefs[j] = min(max(math.sinh(point[first + j]) * variation, -numbers[STEEPEST]), numbers[STEEPEST])
    for row in range(periods):
        if size == 2:
            time, whole = 1 + (table[row, 0] + 0.5) * span, span + 1
            b, c = (4 * coefs[0] - coefs[1]) / whole, (2 * coefs[1] - 4 * coefs[0]) / whole**2
            series[0, row], by_b = _logistic(b, c, time)
            series[2, row], series[3, row] = (
                4 * by_b * (1 - time / whole) / whole,
                by_b * (2 * time / whole - 1) / whole,
            )
        else:
            series[0, row], series[2, row] = math.exp(-coefs[0] * table[row, 0]), -table[row, 0]
        square += table[row, 1] * series[0, row] ** 2
    params, by_params, unit = np.zeros(first + 3), np.zeros(first + 3), 1 / math.sqrt(square)
    for row in range(periods):
        series[0, row] *= unit
        for place in range(first):
            params[place] += shift * series[0, row] * table[row, 1 + place]
    for place in range(first):
        params[place] += point[place]

    # The prior with this mean and shape, and the derivatives of log σ_u and of μ/σ_u or P by the shape.
    mean, family = numbers[SIGMA_UNIT] * math.sinh(sigma) * math.exp(-shape / 4), options[FAMILY]
    if family >= EXPONENTIAL:
        scale, third = mean * math.exp(shape / 2), math.exp(-shape / 2)
        scale_rate, third_rate = 0.25, -third / 2 * (family == GAMMA)
    else:
        family, tangent = TRUNCATED_NORMAL, math.sqrt(math.expm1(-shape / 2))
        location, third_rate = tangent - 1 / tangent, -((tangent + 1 / tangent) ** 2) / (4 * tangent)
        standard, variance = truncated_moments(location)
        scale, scale_rate = mean / standard, -0.25 - variance / standard * third_rate
        third = location * scale
    params[first], params[first + 1], params[first + 2] = math.exp(point[-3]), scale, third
    value = _loglik(cells, family, params, series[0], by_params, series[1])
    if len(gradient) == 0:
        return value

    by_scale, by_third, by_shift, along = by_params[first + 1], by_params[first + 2], 0.0, 0.0
    if family == TRUNCATED_NORMAL:
        by_scale, by_third = by_scale + third * by_third, scale * by_third
    for row in range(periods):
        for place in range(first):
            by_shift += shift * by_params[place] * table[row, 1 + place] * series[0, row]
            series[1, row] += shift * by_params[place] * table[row, 1 + place]
        along += series[1, row] * series[0, row]
    for place in range(first):
        gradient[place] = by_params[place]
    gradient[-3], gradient[-1] = by_params[first], by_scale * scale_rate + by_third * third_rate
    gradient[-2] = (by_scale + (0.0 if anchored else by_shift)) / math.tanh(sigma) if sigma else 0.0
    gradient[-1] -= 0.0 if anchored else by_shift / 4
    for j in range(size):
        by_coef = 0.0
        for row in range(periods if abs(coefs[j]) < numbers[STEEPEST] else 0):
            by_coef += series[0, row] * (series[1, row] - table[row, 1] * series[0, row] * along) * series[2 + j, row]
        gradient[first + j] = by_coef * math.cosh(point[first + j]) * variation
        gradient[-1] += 0.0 if anchored else by_coef * coefs[j] / 4
    return value
