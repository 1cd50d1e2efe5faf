"""Normal tail functions whose values and derivatives stay accurate far from the centre."""

import math

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
SQRT_HALF = math.sqrt(0.5)
_CERTAIN = 9.0
"""Φ(z) rounds to 1 from here on."""


def log_mills(z: Tensor) -> Tensor:
    """log Φ(z) + z²/2. The two cancel in the left tail, so neither is formed: the sum is the log of erfcx there."""
    beyond = (z - _CERTAIN).relu()
    return torch.addcmul(_log_mills_until_certain(z), beyond, 0.5 * beyond + _CERTAIN)


def log_mills_change(z: Tensor, shift: Tensor) -> Tensor:
    """log_mills(z − shift) − log_mills(z) for shift ≥ 0, without subtracting two large squares."""
    beyond = (z - _CERTAIN).relu()
    within = torch.minimum(shift, beyond)
    squares = within * (0.5 * within - (beyond + _CERTAIN))
    return _log_mills_until_certain(z - shift) - _log_mills_until_certain(z) + squares


def _log_mills_until_certain(z: Tensor) -> Tensor:
    scaled_tail: Tensor = torch.special.erfcx(z.clamp_max(_CERTAIN) * -SQRT_HALF)
    return scaled_tail.log() - math.log(2)


def tail_terms(z: Tensor) -> tuple[Tensor, Tensor]:
    """`log_mills` plus a constant, and `truncated_mean` to within the rounding of z, in few operations.

    They are for formulas that nothing differentiates.
    """
    scaled_tail, beyond = torch.special.erfcx(z.clamp_max(_CERTAIN) * -SQRT_HALF), z.clamp_min(_CERTAIN)
    log_tail = torch.addcmul(scaled_tail.log(), beyond, beyond, value=0.5)
    return log_tail, z.add(scaled_tail.reciprocal(), alpha=math.sqrt(2 / math.pi))


def log_far_mills(z: Tensor) -> Tensor:
    """`log_mills` where z may lie millions to the left. The derivatives of erfcx cancel there, unlike a series'."""
    far = z < -_far(z)
    inverse = -1 / torch.where(far, z, -1.0)
    square = inverse.square()
    series = (inverse * (1 - square * (1 - square * (3 - 15 * square))).abs()).log() - 0.5 * LOG_2PI
    return torch.where(far, series, log_mills(z.masked_fill(far, 0.0)))


def _far(z: Tensor) -> float:
    """How far to the left an asymptotic series takes over."""
    return 200.0 if z.dtype == torch.float64 else 12.0


def inverse_mills_ratio(z: Tensor) -> Tensor:
    """φ(z) / Φ(z)."""
    return torch.exp(-0.5 * LOG_2PI - log_mills(z))


def truncated_mean(z: Tensor) -> Tensor:
    """The mean of N(z, 1) truncated to positive values: z + φ(z) / Φ(z)."""
    # Far to the left the sum cancels, and its asymptotic series takes over.
    far = z < -_far(z)
    inverse = -1 / torch.where(far, z, -1.0)
    square = inverse.square()
    return torch.where(far, inverse * (1 - square * (2 - 10 * square)), z + inverse_mills_ratio(z))


def truncated_variance(z: Tensor) -> Tensor:
    """The variance of N(z, 1) truncated to positive values."""
    far = z < -min(50.0, _far(z))
    square, ratio = torch.where(far, z, -1.0).square().reciprocal(), inverse_mills_ratio(z)
    return torch.where(far, square * (1 - square * (6 - square * (50 - 518 * square))), 1 - ratio * (z + ratio))


def truncated_quantile(z: Tensor, probability: Tensor | float) -> Tensor:
    """The quantile of N(z, 1) truncated to positive values: the w with Φ(z − w) / Φ(z) = 1 − probability."""
    log_survival = torch.log1p(torch.zeros_like(z) - probability)
    direct = z - torch.special.ndtri((1 - probability) * 0.5 * torch.erfc(z.clamp_min(-5.0) * -SQRT_HALF))
    # Where Φ would underflow: Newton's method on a concave function, from the exponential limit's quantile.
    tail = z.clamp_max(-5.0)
    quantile = log_survival / tail
    for _ in range(5):
        error = log_mills_change(tail, quantile) + quantile * (tail - 0.5 * quantile) - log_survival
        quantile = quantile + error / inverse_mills_ratio(tail - quantile)
    return torch.where(z < -5, quantile, direct)


def safe_sqrt(variance: Tensor) -> Tensor:
    """The square root, with a zero derivative in place of an infinite one at zero."""
    zero = variance <= 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, variance).sqrt())
