"""`RowErrors` in compiled form, and the likelihood of independent rows.

A block's columns are the regressors, then the designs of log σ_v, log σ_u and μ, then any of the model's own.
"""

import math

import numpy as np

from torchfrontier.core.compiled.cells import add_products, residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import inlined, kernel, step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import SEEN
from torchfrontier.core.compiled.special import exp, log
from torchfrontier.models.composed.kernel import (
    EXPONENTIAL,
    GAMMA,
    HALF_NORMAL,
    TRUNCATED_NORMAL,
    Composed,
    chained,
    composed,
    integral,
    truncated_moments,
)
from torchfrontier.models.composed.row_errors import FLOOR, HALF_NORMAL_SD, UNIT

FAMILY, SLOPES, NOISE_TERMS, SCALE_TERMS, MU_TERMS, MU_CONSTANT, SEPARATE, SEARCHED, OWN = range(9)
"""The options. A parameter without determinants has no terms. From `OWN` on they are another model's."""
RESIDUAL, DENSITY, BY_RESIDUAL, BY_NOISE, BY_SCALE, BY_SHAPE, KEPT = range(7)
"""What is kept of each row: derivatives are by minus the residual, log σ_v, log σ_u, and μ or the shape."""


@inlined
def places(options: Array) -> tuple[int, int, int]:
    """Among the error's parameters: of σ_u, of μ or the shape, and of the end."""
    scale = max(options[NOISE_TERMS], 1)
    shape = scale + max(options[SCALE_TERMS], 1)
    return scale, shape, shape + (max(options[MU_TERMS], 1) if options[FAMILY] in (TRUNCATED_NORMAL, GAMMA) else 0)


@inlined
def determinants(options: Array) -> int:
    terms: int = options[NOISE_TERMS] + options[SCALE_TERMS] + options[MU_TERMS]
    return terms


@inlined
def linear(block: Array, row: int, first: int, coefficients: Array, start: int, terms: int) -> Lanes:
    value = lanes(0.0)
    for term in range(terms):
        value += coefficients[start + term] * block[row, first + term]
    return value


@step
def error_in(block: Array, row: int, params: Array, options: Array) -> tuple[Composed, Lanes, Lanes]:
    """A row's error, and for σ_v and σ_u a 1 unless the search's floor holds it."""
    (scale, shape, end), column, family = places(options), 1 + options[SLOPES], options[FAMILY]
    sigma_v, sigma_u, third = (
        lanes(abs(params[0])),
        lanes(abs(params[scale])),
        lanes(params[shape] if end > shape else 0.0),
    )
    noise_moves = scale_moves = block[row, SEEN] if determinants(options) else lanes(1.0)
    if options[NOISE_TERMS]:
        sigma_v = exp(linear(block, row, column, params, 0, options[NOISE_TERMS]))
        sigma_v, noise_moves = at_least(sigma_v, FLOOR), where(sigma_v < FLOOR, 0.0, noise_moves)
    if options[SCALE_TERMS]:
        sigma_u = exp(linear(block, row, column + options[NOISE_TERMS], params, scale, options[SCALE_TERMS]))
        if family == TRUNCATED_NORMAL:
            sigma_u, scale_moves = at_least(sigma_u, FLOOR), where(sigma_u < FLOOR, 0.0, scale_moves)
    if options[MU_TERMS]:
        third = linear(block, row, column + determinants(options) - options[MU_TERMS], params, shape, options[MU_TERMS])
    return composed(family, sigma_v, sigma_u, third), noise_moves, scale_moves


@inlined
def has_inefficiency(params: Array, options: Array) -> bool:
    return bool(options[SCALE_TERMS] > 0 or params[places(options)[0]] != 0)


@step
def densities(
    block: Array, rows: int, params: Array, options: Array, usual: Composed, kept: Array, each: bool
) -> Lanes:
    """From the residuals in `kept`, its other entries, and each firm's sum of log densities.

    usual: the error, if it has no determinants. each: whether each row's log density is wanted too.
    """
    error, zero, varying, skewed = usual, lanes(0.0), determinants(options) > 0, has_inefficiency(params, options)
    value, product, noise_moves, scale_moves = zero, lanes(1.0), lanes(1.0), lanes(1.0)
    for row in range(rows):
        if varying:
            error, noise_moves, scale_moves = error_in(block, row, params, options)
        e, seen = kept[RESIDUAL, row], block[row, SEEN]
        pull = error.precision * e
        density, by_residual, by_noise, by_scale, by_shape = (
            error.noise - 0.5 * pull * e,
            pull,
            pull * e - 1.0,
            zero,
            zero,
        )
        if skewed:
            factor, exponent, mean, by_shape = integral(error.at.a - error.at.b * e, error.shape)
            density, by_residual, cross = density + (error.at.c + exponent), pull + error.at.b * mean, mean * e
            by_noise += chained(error.by_noise, lanes(1.0), mean, cross)
            by_scale = chained(error.by_scale, lanes(1.0), mean, cross)
            by_shape += error.by_shape.c + mean * error.by_shape.a
            if each or error.shape:
                density += log(factor)
            else:
                product *= where(seen > 0.0, factor, 1.0)
                if row & 15 == 15:
                    value, product = value + log(product), lanes(1.0)
        kept[DENSITY, row] = density = where(seen > 0.0, density, 0.0)
        kept[BY_RESIDUAL, row], kept[BY_SHAPE, row], value = by_residual, by_shape, value + density
        kept[BY_NOISE, row], kept[BY_SCALE, row] = by_noise * noise_moves, by_scale * scale_moves
    return value + log(product)


@step
def add_gradient(block: Array, rows: int, kept: Array, options: Array, sums: Array) -> None:
    """From each row's derivatives, to those by the intercept, the slopes and the error's parameters."""
    (scale, shape, end), first = places(options), 1 + options[SLOPES]
    add_products(block, rows, kept[BY_RESIDUAL], SEEN, sums[:first])
    column = first
    for part, start, stop in ((0, 0, scale), (1, scale, shape), (2, shape, end)):
        terms = options[NOISE_TERMS + part]
        add_products(block, rows, kept[BY_NOISE + part], column if terms else SEEN, sums[first + start : first + stop])
        column += terms


@step
def finish_gradient(sums: Array, params: Array, options: Array, gradient: Array) -> None:
    """A standard deviation without determinants is itself the parameter, not its logarithm."""
    first, (scale, _, end) = 1 + options[SLOPES], places(options)
    for place in range(first + end):
        gradient[place] = total(sums[place])
    for place, terms in ((0, options[NOISE_TERMS]), (scale, options[SCALE_TERMS])):
        if not terms:
            gradient[first + place] = gradient[first + place] / params[place] if params[place] else 0.0


@step
def decode(block: Array, options: Array, params: Array, jacobian: Array) -> float:
    """`RowErrors.decode`. The Jacobian is of the parameters and then the lift, by the block without its flag."""
    (scale, shape, end), family = places(options), options[FAMILY]
    for place in range(end):
        params[place], jacobian[place, place] = block[place], 1.0
    log_noise, noise_rate = block[0], 0.0
    if options[SEPARATE]:
        sigma, by_total, rate = UNIT * math.sinh(block[scale]), 0.0, UNIT * math.cosh(block[scale])
    else:
        cube = math.expm1(3 * block[scale])
        ratio, steepness = (cube ** (1 / 3), 1 + 1 / cube) if cube else (0.0, 0.0)
        log_noise, noise_rate = log_noise - 0.5 * math.log1p(ratio**2), -steepness * ratio**2 / (1 + ratio**2)
        sigma = by_total = ratio * math.exp(log_noise)
        rate = sigma * steepness / (1 + ratio**2)
    unit = 1 / HALF_NORMAL_SD if family == HALF_NORMAL else math.exp(block[shape] / 4) if family == GAMMA else 1.0
    sigma, by_total, rate = sigma * unit, by_total * unit, rate * unit

    params[0] = log_noise if options[NOISE_TERMS] else math.exp(log_noise)
    jacobian[0, 0] = 1.0 if options[NOISE_TERMS] else params[0]
    jacobian[0, scale] = jacobian[0, 0] * noise_rate
    params[scale] = math.log(max(sigma, 1e-30)) if options[SCALE_TERMS] else sigma
    outer = 1 / max(sigma, 1e-30) if options[SCALE_TERMS] else 1.0
    jacobian[scale, 0], jacobian[scale, scale] = outer * by_total, outer * rate

    by_sigma, by_shape = 1.0 if family == EXPONENTIAL else math.sqrt(2 / math.pi), 0.0
    mean = sigma * by_sigma
    if family == GAMMA:
        params[shape] = by_sigma = math.exp(-block[shape] / 2)
        mean, jacobian[shape, shape], jacobian[scale, shape] = sigma * by_sigma, -by_sigma / 2, outer * sigma / 4
        by_shape = -mean / 4
    elif family == TRUNCATED_NORMAL:
        for place in range(shape, end):
            params[place], jacobian[place, place] = block[place] * (1 + sigma**2), 1 + sigma**2
            jacobian[place, scale] = 2 * block[place] * sigma * rate
        location = params[shape] * options[MU_CONSTANT] / (sigma or 1.0)
        standard, variance = truncated_moments(location)
        mean, by_shape = sigma * standard, variance * options[MU_CONSTANT] * (1 + sigma**2)
        by_sigma = standard + variance * (2 * block[shape] * sigma * options[MU_CONSTANT] - location)
    flag = block[end]
    jacobian[end, 0], jacobian[end, scale] = flag * by_sigma * by_total, flag * by_sigma * rate
    if end > shape:
        jacobian[end, shape] = flag * by_shape
    return float(flag * mean)


@step
def pull_back(jacobian: Array, by_params: Array, by_lift: float, by_block: Array) -> None:
    end = len(jacobian) - 1
    for j in range(end):
        by_block[j] = by_lift * jacobian[end, j]
        for i in range(end):
            by_block[j] += by_params[i] * jacobian[i, j]
    by_block[end] = 0.0


@step
def parameters_at(point: Array, options: Array) -> tuple[Array, Array]:
    """The intercept, the slopes and the error's parameters, and in a search the Jacobian of `decode`."""
    first, end = 1 + options[SLOPES], places(options)[2]
    params, jacobian = np.zeros(first + end), np.zeros((end + 1, end))
    for place in range(first + end):
        params[place] = point[place]
    if options[SEARCHED]:
        params[0] += decode(point[first:], options, params[first:], jacobian)
    return params, jacobian


@step
def gradient_at(sums: Array, params: Array, jacobian: Array, options: Array, gradient: Array) -> None:
    first, by_params = 1 + options[SLOPES], np.zeros(len(params))
    finish_gradient(sums, params[first:], options, by_params)
    for place in range(len(params)):
        gradient[place] = by_params[place]
    if options[SEARCHED]:
        pull_back(jacobian, by_params[first:], by_params[0], gradient[first:])


@kernel
def pooled(point: Array, gradient: Array, cells: Array, _: Array, options: Array) -> float:
    """`Pooled.loglik`, or outside a search the same at the model's parameters."""
    (params, jacobian), first, value = parameters_at(point, options), 1 + options[SLOPES], lanes(0.0)
    kept, sums, slopes, own = scratch(KEPT, cells.shape[1]), scratch(1, len(params))[0], params[1:first], params[first:]
    usual = error_in(vectors(cells[0]), 0, own, options)[0]
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        residuals(block, rows, params[0], slopes, kept[RESIDUAL])
        value += densities(block, rows, own, options, usual, kept, False)
        add_gradient(block, rows, kept, options, sums)
    if len(gradient):
        gradient_at(sums, params, jacobian, options, gradient)
    return total(value)
