"""Elementary and normal tail functions on lanes, to within a few units of the last digit."""

import math

from torchfrontier.core.compiled.jit import inlined
from torchfrontier.core.compiled.lanes import Lanes, at_least, at_most, joined_bits, polynomial, shifted_bits, where

_LOG2_E, _LOG_2_HEAD, _LOG_2_TAIL = math.log2(math.e), 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023
"""Adding this leaves the nearest whole number, as the exponent of a float would hold it, in the last bits."""
_EXPM1 = tuple(1 / math.factorial(power) for power in range(1, 14))
_ATANH = tuple(2 / (2 * power + 1) for power in range(11))
_ERFCX = (
    0.5479978305002459, -0.48827436454044104, 0.3866043511325435, -0.27042691565661325, 0.16542579394201679,
    -0.08700546862013564, 0.03819075740746472, -0.01318502666765252, 0.00305602820791049, -0.00014047945136163868,
    -0.00022752813086163222, 8.840648615285207e-05, -1.8123306293367331e-06, -9.430625879343252e-06,
    2.337301961837648e-06, 7.123300458964138e-07, -4.111826183338158e-07, -3.787106392081261e-08,
    5.33506513768285e-08, 3.6159879736692664e-10, -4.311746440487553e-09, 1.4228887335018187e-10,
)  # fmt: skip
"""The Chebyshev fit of (x + 4) erfcx(x) / 2 in the powers of (x − 4) / (x + 4), for x ≥ 0."""
_SQRT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)


@inlined
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """2ⁿ and exp(r) − 1, with x = n log 2 + r."""
    x = at_most(at_least(x, -700.0), 709.0)
    rounded = x * _LOG2_E + _ROUNDER
    whole = rounded - _ROUNDER
    rest = x - whole * _LOG_2_HEAD - whole * _LOG_2_TAIL
    return shifted_bits(rounded, 52), rest * polynomial(rest, _EXPM1)


@inlined
def exp(x: Lanes) -> Lanes:
    """Zero below −700, since subnormal numbers are slow."""
    power, excess = _exp_parts(x)
    return where(x < -700.0, 0.0, power * excess + power)


@inlined
def expm1(x: Lanes) -> Lanes:
    power, excess = _exp_parts(x)
    return power * excess + (power - 1.0)


@inlined
def log(x: Lanes) -> Lanes:
    exponent = joined_bits(shifted_bits(x, -52), 2.0**52) - (2.0**52 + 1023)
    fraction = joined_bits(shifted_bits(shifted_bits(x, 12), -12), 1.0)
    high = fraction > 2 * _SQRT_HALF
    exponent, fraction = where(high, exponent + 1.0, exponent), where(high, 0.5 * fraction, fraction)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    value = exponent * _LOG_2_HEAD + (exponent * _LOG_2_TAIL + ratio * polynomial(ratio * ratio, _ATANH))
    return where(x > 0.0, where(x < math.inf, value, x), where(x >= 0.0, -math.inf, math.nan))


@inlined
def log1p(x: Lanes) -> Lanes:
    whole = 1.0 + x
    return log(whole) + (x - (whole - 1.0)) / whole


@inlined
def _scaled_tail(z: Lanes) -> Lanes:
    """Φ(−|z|) exp(z²/2)."""
    inverse = 1.0 / (abs(z) * _SQRT_HALF + 4.0)
    return inverse * polynomial(1.0 - 8.0 * inverse, _ERFCX)


@inlined
def mills(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A factor and an exponent such that Φ(z) exp(z²/2) = factor · exp(exponent), and the mean z + φ(z)/Φ(z).

    Factors can be multiplied, so that many share one logarithm.
    """
    tail, right = _scaled_tail(z), z > 0.0
    exponent = where(right, 0.5 * z * z, 0.0)
    bell = exp(-exponent)
    factor = where(right, 1.0 - bell * tail, tail)
    # Far to the left the mean's sum cancels. There it is 1/(−z + 2/(−z + 3/(−z + 4/−z))), written as one fraction.
    far, square = z < -200.0, z * z
    fraction = where(far, -z * (square + 7.0), _PEAK * bell) / where(far, square * (square + 9.0) + 8.0, factor)
    return factor, exponent, where(far, fraction, z + fraction)


@inlined
def truncated_variance(z: Lanes, mean: Lanes) -> Lanes:
    """Of N(z, 1) truncated to positive values, given its mean."""
    square = 1.0 / (z * z)
    return where(z < -50.0, square * (1.0 - square * (6.0 - square * (50.0 - 518.0 * square))), 1.0 - (mean - z) * mean)
