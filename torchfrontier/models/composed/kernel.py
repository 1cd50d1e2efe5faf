"""The composed error v − u of `likelihood.py` in compiled form, from which its models' kernels are built.

For every distribution, what u adds to the log density of noise alone is c + log I(a − be), where I is Φ(z) exp(z²/2),
or for the gamma the integral of `tilted.py`. The derivative of log I is the mean of u given the data, in its own units.
"""

import math
from typing import NamedTuple

from torchfrontier.core.compiled.jit import inlined, step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, at_most, lane, lanes, sqrt, where
from torchfrontier.core.compiled.special import exp, log, log1p, mills, truncated_variance
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.composed.tilted import DEPTH, NODES

HALF_NORMAL, TRUNCATED_NORMAL, EXPONENTIAL, GAMMA = range(4)
ENTRIES = 17
_EPSILON, _NEARLY_ZERO = 2.0**-52, 1e-30


class Coefficients(NamedTuple):
    """Of c + log I(a − be), or their derivatives."""

    c: Lanes
    a: Lanes
    b: Lanes


class Composed(NamedTuple):
    noise: Lanes  # the constant in the log density of noise alone
    precision: Lanes  # 1/σ_v²
    at: Coefficients
    by_noise: Coefficients  # by log σ_v
    by_scale: Coefficients  # by log σ_u
    by_shape: Coefficients  # by μ, or by the gamma's shape
    mean: Lanes  # of u
    variance: Lanes
    shape: float  # the gamma's, and otherwise zero


@step
def composed(family: int, sigma_v: Lanes, sigma_u: Lanes, third: Lanes) -> Composed:
    """third: μ, or the gamma's shape."""
    zero, log_noise, precision = lanes(0.0), log(sigma_v), 1.0 / (sigma_v * sigma_v)
    noise, ratio = -0.5 * LOG_2PI - log_noise, at_least(sigma_u, _NEARLY_ZERO) / sigma_v
    if family >= EXPONENTIAL:
        shape, inverse = lane(third, 0) if family == GAMMA else 1.0, 1.0 / at_least(ratio, _EPSILON)
        logs, a, b = log(inverse), -inverse, inverse * ratio / sigma_v
        at = Coefficients(shape * logs - (math.lgamma(shape) if family == GAMMA else -0.5 * LOG_2PI), a, b)
        by_noise, by_scale = Coefficients(lanes(shape), a, -b), Coefficients(lanes(-shape), -a, zero)
        by_shape, mean = Coefficients(logs - _digamma(shape) if family == GAMMA else zero, zero, zero), shape * sigma_u
        return Composed(
            noise, precision, at, by_noise, by_scale, by_shape, mean, mean * sigma_u, shape * (family == GAMMA)
        )
    unit, square = 1.0 / where(sigma_u > 0.0, sigma_u, 1.0), 1.0 / (1.0 + ratio * ratio)
    location, shrinkage, share = third * unit, sqrt(square), ratio * ratio * square
    factor, exponent, mean = mills(location)
    a, b = location * shrinkage, ratio * shrinkage / sigma_v
    return Composed(
        noise,
        precision,
        Coefficients(log(shrinkage / factor) - exponent, a, b),
        Coefficients(share, a * share, b * (share - 2.0)),
        Coefficients(mean * location - share, -a * (1.0 + share), b * square),
        Coefficients(-mean * unit, shrinkage * unit, zero),
        sigma_u * mean,
        sigma_u * sigma_u * truncated_variance(location, mean),
        0.0,
    )


@inlined
def store(error: Composed, out: Array) -> None:
    """In `ENTRIES` lanes. A list would not align them as the processor needs."""
    out[0], out[1], out[2], out[3], out[4] = (
        error.noise,
        error.precision,
        error.mean,
        error.variance,
        lanes(error.shape),
    )
    for first, part in ((5, error.at), (8, error.by_noise), (11, error.by_scale), (14, error.by_shape)):
        out[first], out[first + 1], out[first + 2] = part.c, part.a, part.b


@inlined
def stored(kept: Array) -> Composed:
    at, by_noise = Coefficients(kept[5], kept[6], kept[7]), Coefficients(kept[8], kept[9], kept[10])
    by_scale, by_shape = Coefficients(kept[11], kept[12], kept[13]), Coefficients(kept[14], kept[15], kept[16])
    return Composed(kept[0], kept[1], at, by_noise, by_scale, by_shape, kept[2], kept[3], lane(kept[4], 0))


@inlined
def integral(z: Lanes, shape: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """I(z) as a factor and an exponent, and the derivatives of its logarithm by z and by a gamma's shape."""
    if shape:
        return _tilted(z, shape)
    factor, exponent, mean = mills(z)
    return factor, exponent, mean, lanes(0.0)


@inlined
def chained(by: Coefficients, mass: Lanes, mean: Lanes, cross: Lanes) -> Lanes:
    """A derivative of a weighted sum of c + log I(a − be), from the sums of the weights, the means, and e times
    those.
    """
    return mass * by.c + mean * by.a - cross * by.b


@step
def truncated_moments(z: float) -> tuple[float, float]:
    """The mean and the variance of N(z, 1) truncated to positive values."""
    mean = mills(lanes(z))[2]
    return lane(mean, 0), lane(truncated_variance(lanes(z), mean), 0)


@step
def _tilted(z: Lanes, shape: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    far = 0.5 * (abs(z) + sqrt(z * z + 4 * (shape + 1)))
    peak = where(z < 0.0, (shape + 1) / far, far)
    width, normal, gamma = (
        1.0 / sqrt(peak * peak + shape + 1),
        math.sqrt(2 * DEPTH + 4) / peak,
        math.sqrt(2 * DEPTH / shape),
    )
    lowest = where(
        1.1 * normal < 1.0, at_least(log1p(-1.1 * normal), -gamma - (DEPTH + 1) / shape), -gamma - (DEPTH + 1) / shape
    )
    highest = at_most(log1p(normal), math.log1p(gamma + DEPTH / (shape + 1)))
    first, last = _asinh((lowest / width - 1.0) / 3.0), _asinh((highest / width - 1.0) / 3.0)
    spacing = (last - first) / (NODES - 1)
    rise, fall, up, down = exp(first), exp(-first), exp(spacing), exp(-spacing)
    area = moment = log_moment = lanes(0.0)
    for _ in range(NODES):
        logs = width * (1.0 + 1.5 * (rise - fall))
        excess = exp(logs) - 1.0
        mass = exp(at_least(shape * logs - excess * (shape + 1 + 0.5 * peak * peak * excess), -100.0)) * (rise + fall)
        area, moment, log_moment, rise, fall = (
            area + mass,
            moment + mass * excess,
            log_moment + mass * logs,
            rise * up,
            fall * down,
        )
    exponent = shape * log(peak) + 0.5 * peak * peak - (shape + 1)
    return area * 1.5 * width * spacing, exponent, peak * (1.0 + moment / area), log(peak) + log_moment / area


@step
def _asinh(x: Lanes) -> Lanes:
    size = log(abs(x) + sqrt(x * x + 1.0))
    return where(x < 0.0, -size, size)


@step
def _digamma(x: float) -> float:
    shift = 0.0
    for _ in range(12):
        shift, x = shift - 1 / x, x + 1
    s = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
