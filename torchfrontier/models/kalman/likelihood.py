"""The Kalman filter and smoother for firm effects (Duygun, Kutlu and Sickles 2016, Appendix A).

`likelihoods.gains` states the model. Series are [..., time] and must be finite where unobserved. The mask and the
parameters broadcast against them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.kalman import scan
from torchfrontier.models.kalman.gains import Gain, StateSpace, gains, scaled


class FilterStep(NamedTuple):
    """One period of the filter."""

    gain: Gain
    error: Tensor  # η, the one-step prediction error
    mean: Tensor  # of μ, given the observations so far


class Level(NamedTuple):
    """The distribution of μᵢₜ: [..., time]."""

    mean: Tensor
    variance: Tensor


class Errors(NamedTuple):
    """One-step errors, [..., time] each."""

    error: Tensor
    variance: Tensor
    counted: Tensor  # 1 where the error is in the likelihood


def steps(series: Tensor, mask: Tensor, model: StateSpace, *, run_on: bool = False) -> Iterator[FilterStep]:
    """Eq. 14, period by period."""
    mean = slope = series.new_zeros(())
    for observation, gain in zip(series.unbind(-1), gains(mask, model, run_on=run_on), strict=True):
        mean = scaled(mean, gain.rho) if gain.slope is None else scaled(mean, gain.rho) + slope
        if model.prior_variance is not None:  # centred on the firm's first value, so that no origin matters
            mean = torch.where(gain.first > 0, observation, mean)
        error = observation - mean
        mean = torch.addcmul(mean, gain.level, error)
        if gain.slope is not None:
            slope = torch.addcmul(slope, gain.slope, error)
        yield FilterStep(gain, error, mean)


def errors(series: Tensor, mask: Tensor, model: StateSpace) -> Errors:
    return Errors(*_series([(s.error, s.gain.error_variance, s.gain.counted) for s in steps(series, mask, model)]))


def loglik_terms(residual: Tensor, mask: Tensor, model: StateSpace) -> Tensor:
    """The terms of eq. 16 with their constants, zero where a period does not count: [..., time]."""
    scanned = scan.pays(residual, mask, model)
    error, variance, counted = scan.Scanned.of(residual, mask, model)[:3] if scanned else errors(residual, mask, model)
    return -0.5 * counted * (LOG_2PI + variance.log() + error.square() / variance)


def cross_products(
    variables: Tensor, mask: Tensor, model: StateSpace, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Σ ηη′/F over several variables filtered alike, and Σ log F: all that generalised least squares needs.

    variables: [..., variable, firm, time]. mask: [..., 1, firm, time], or with one firm if all share it.
    """
    if scan.pays(variables, mask, model):
        error, variance, counted = scan.Scanned.of(variables, mask, model)[:3]
        gram = (error * (counted / variance)).flatten(-2) @ error.flatten(-2).mT
        log_variances = variance.log().sum(-1)
    else:
        gram = log_variances = variables.new_zeros(())
        for gain, error, _ in steps(variables, mask, model):
            gram = gram + (error * (gain.counted / gain.error_variance)) @ error.mT
            log_variances = torch.addcmul(log_variances, gain.counted, gain.error_variance.log())
    if weights is not None:  # whose roots the variables already carry
        log_variances = log_variances * weights
    return gram, log_variances.sum((-2, -1)) * (variables.shape[-2] // mask.shape[-2])


def filtered(residual: Tensor, mask: Tensor, model: StateSpace) -> Level:
    """The level given the observations so far. Where there are none to come, it is a forecast."""
    return Level(*_series([(step.mean, step.gain.variance) for step in steps(residual, mask, model, run_on=True)]))


def smoothed_means(residual: Tensor, mask: Tensor, model: StateSpace) -> Tensor:
    """The level in the observed periods, given all of them: the residual less its smoothed noise."""
    return residual - model.noise * smoothing_errors(residual, mask, model)


def smoothing_errors(residual: Tensor, mask: Tensor, model: StateSpace) -> Tensor:
    """The precision matrix of a firm's observations times their values, which is uₜ of Koopman (1993).

    Nothing is inverted, and a diffuse step is an ordinary one whose error has no weight.
    """
    if scan.pays(residual, mask, model):
        return scan.Scanned.of(residual, mask, model).smoothing_errors()
    level = slope = residual.new_zeros(())  # rₜ
    weighted = []
    for gain, error, _ in reversed(list(steps(residual, mask, model))):
        weighted.append(error * (gain.informative / gain.error_variance) - _gained(gain, level, slope))
        level, slope = _carried_back(gain, level + weighted[-1], slope)
    return _series(list(zip(weighted[::-1])))[0]


def drawn_levels(residual: Tensor, mask: Tensor, model: StateSpace, normals: Tensor) -> Tensor:
    """A joint draw of a firm's levels given its observations (Durbin and Koopman 2002). normals: [3, ..., time]."""
    start = model.start if model.start is not None else model.level
    if model.stationary:
        assert model.rho is not None
        start = model.level / (1 - model.rho.square())
    started, seen = mask.cumsum(-1) > mask.long(), mask.flip(-1).cumsum(-1).flip(-1) > 0
    shocks = torch.where(started, model.level, start).sqrt() * normals[0]
    if model.slope is not None:
        shocks = shocks + (model.slope.sqrt() * normals[1]).cumsum(-1)
    rho, levels = (started & seen) * (1.0 if model.rho is None else model.rho), [residual.new_zeros(())]
    for shock, carried in zip(shocks.unbind(-1), rho.unbind(-1), strict=True):
        levels.append(shock + carried * levels[-1])
    level = torch.stack(levels[1:], -1)
    return level + smoothed_means(residual - level - model.noise.sqrt() * normals[2], mask, model)


def smoothed_variances(mask: Tensor, model: StateSpace) -> Tensor:
    """The variance of `smoothed_means`' errors."""
    level = cross = slope = model.noise.new_zeros(())  # Nₜ
    precisions = []
    for gain in reversed(list(gains(mask, model))):
        upper, lower = _gained(gain, level, cross), _gained(gain, cross, slope)
        precisions.append(gain.informative / gain.error_variance + _gained(gain, upper, lower))
        level, cross = level - 2 * upper + precisions[-1], cross - lower
        level, cross, slope = (
            scaled(scaled(level, gain.rho), gain.rho),
            scaled(level + cross, gain.rho),
            level + 2 * cross + slope,
        )
    return (model.noise * (1 - model.noise * _series(list(zip(precisions[::-1])))[0])).clamp_min(0)


def on_errors(weights: Tensor, mask: Tensor, model: StateSpace) -> Tensor:
    """c such that Σ weightsₜ rₜ = Σ cₜηₜ: a statistic that is linear in a series, written in independent errors.

    The weights are zero where unobserved, and the start is exact.
    """
    level = slope = weights.new_zeros(())
    loadings = []
    for weight, gain in zip(weights.unbind(-1)[::-1], reversed(list(gains(mask, model))), strict=True):
        loadings.append(weight + _gained(gain, level, slope))
        level, slope = _carried_back(gain, level + weight, slope)
    return _series(list(zip(loadings[::-1])))[0]


def simulated(normals: Tensor, mask: Tensor, model: StateSpace, start: Tensor) -> Tensor:
    """A series with standard normals as its scaled one-step errors, and the start's own errors where none counts."""
    mean = slope = normals.new_zeros(())
    values = []
    for normal, given, gain in zip(normals.unbind(-1), start.unbind(-1), gains(mask, model), strict=True):
        mean = scaled(mean, gain.rho) + slope
        error = torch.where(gain.counted > 0, normal * gain.error_variance.sqrt(), given - mean)
        values.append((mean + error,))
        mean, slope = mean + gain.level * error, slope if gain.slope is None else slope + gain.slope * error
    return _series(values)[0]


def _gained(gain: Gain, level: Tensor, slope: Tensor) -> Tensor:
    """K′r."""
    return gain.level * level if gain.slope is None else torch.addcmul(gain.level * level, gain.slope, slope)


def _carried_back(gain: Gain, level: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """T′r."""
    return scaled(level, gain.rho), slope if gain.slope is None else level + slope


def _series(periods: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
    # Each period stays contiguous in memory, which is the order in which the recursions read it.
    return [torch.stack(torch.broadcast_tensors(*part)).movedim(0, -1) for part in zip(*periods, strict=True)]
