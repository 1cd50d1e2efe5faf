"""The Kalman filter and smoother for the local level model (Duygun, Kutlu and Sickles 2016, eq. 3 and Appendix A).

    rᵢₜ = μᵢₜ + vᵢₜ,    μᵢ,ₜ₊₁ = μᵢₜ + eᵢₜ,    v ~ N(0, σ_v²),    e ~ N(0, σ_level²)

A firm's level is diffuse until its first observation and runs on through gaps. Either variance may be zero.

Series are [..., time] and must be finite where unobserved. The mask and the parameters broadcast against them, the
parameters with a time axis of length 1. Variances depend on the mask alone, so firms or variables that share a mask
share them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.special import LOG_2PI


class Step(NamedTuple):
    """One period of the filter."""

    error: Tensor  # η, the one-step prediction error
    error_variance: Tensor  # F
    counted: Tensor  # 1 if observed, except at the firm's first observation, on which the likelihood conditions
    mean: Tensor  # bₜ|ₜ
    variance: Tensor  # Pₜ|ₜ


class Level(NamedTuple):
    """The distribution of μᵢₜ, from a firm's first observation on: [..., time]."""

    mean: Tensor
    variance: Tensor


def steps(series: Tensor, mask: Tensor, noise_variance: Tensor, level_variance: Tensor) -> Iterator[Step]:
    """Eq. 14, period by period."""
    noise_variance, level_variance = noise_variance.squeeze(-1), level_variance.squeeze(-1)
    observations, observed = series.unbind(-1), mask.to(series.dtype).unbind(-1)
    # A first observation has a gain of 1, so whatever stands in for the diffuse state before it is forgotten.
    mean, variance, started = observations[0], noise_variance, torch.zeros_like(observed[0])
    for observation, seen in zip(observations, observed, strict=True):
        counted = seen * started
        first = seen - counted
        predicted = variance + level_variance
        error, error_variance = observation - mean, predicted + noise_variance
        gain = torch.addcmul(first, counted, predicted / error_variance)
        mean = torch.addcmul(mean, gain, error)
        variance = torch.lerp(predicted, gain * noise_variance, seen)  # Kσ_v² equals P − KP and cannot be negative
        started = started + first
        yield Step(error, error_variance, counted, mean, variance)


def loglik_terms(residual: Tensor, mask: Tensor, sigma_v: Tensor, sigma_level: Tensor) -> Tensor:
    """The terms of eq. 16 with their constants, zero where a period does not count: [..., time]."""
    return _series(
        [
            -0.5 * step.counted * (LOG_2PI + step.error_variance.log() + step.error.square() / step.error_variance)
            for step in steps(residual, mask, sigma_v.square(), sigma_level.square())
        ]
    )


def cross_products(
    variables: Tensor, mask: Tensor, noise_variance: Tensor, level_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Σ ηη′/F over several variables filtered alike, and Σ log F: all that generalised least squares needs.

    variables: [batch, variable, firm, time]. mask: [batch, 1, firm, time].
    """
    batch, count = variables.shape[:2]
    gram, log_variances = variables.new_zeros(batch, count, count), variables.new_zeros(())
    for step in steps(variables, mask, noise_variance, level_variance):
        gram = torch.baddbmm(gram, step.error * (step.counted / step.error_variance), step.error.mT)
        log_variances = torch.addcmul(log_variances, step.counted, step.error_variance.log())
    return gram, log_variances.sum((1, 2))


def filtered(residual: Tensor, mask: Tensor, sigma_v: Tensor, sigma_level: Tensor) -> Level:
    """The level given the observations so far."""
    past = [(step.mean, step.variance) for step in steps(residual, mask, sigma_v.square(), sigma_level.square())]
    return Level(*(_series(list(moment)) for moment in zip(*past, strict=True)))


def smoothed(residual: Tensor, mask: Tensor, sigma_v: Tensor, sigma_level: Tensor) -> Level:
    """The level given all observations: eq. 15 in the form of Rauch, Tung and Striebel (1965).

    That form starts from filtered moments, which are finite after a diffuse start.
    """
    past = filtered(residual, mask, sigma_v, sigma_level)
    level_variance = sigma_level.squeeze(-1).square()
    means, variances = list(past.mean.unbind(-1)), list(past.variance.unbind(-1))
    for t in reversed(range(len(means) - 1)):
        weight = variances[t] / (variances[t] + level_variance)
        means[t] = torch.lerp(means[t], means[t + 1], weight)
        variances[t] = weight * (level_variance + weight * variances[t + 1])
    return Level(_series(means), _series(variances))


def _series(periods: list[Tensor]) -> Tensor:
    # Each period stays contiguous in memory, which is the order in which the recursions read it.
    return torch.stack(periods).movedim(0, -1)
