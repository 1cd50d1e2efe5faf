"""A linear Gaussian model that is close to the true one, given each firm's data (Durbin and Koopman 2012, ch. 10).

It only says where to put the nodes. The integral does not depend on it, so the search for its mode needs no gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach, map_tensors
from torchfrontier.models.dynamic.quadrature.process import Process, inefficiency, slope, state_at
from torchfrontier.models.dynamic.quadrature.rows import Steps, resized

NEWTON_STEPS = 4
LONGEST_MOVE = 2.0
LOWEST_STATE = -25.0  # u is nil from here on, and its slope must not underflow


class Reference(NamedTuple):
    """A Gaussian Markov chain for the state, and the linear model of which it is the posterior. All [batch, row].

    With x the standardised state, that model has the factor exp(−(misfit + steepness·x)²/2) in each row.
    """

    mean: Tensor
    sigma: Tensor
    correlation: Tensor  # with the firm's next state
    misfit: Tensor
    steepness: Tensor
    log_integral: Tensor  # terms whose sum over a firm is the log of the factors' prior expectation


class _Filtered(NamedTuple):
    predicted_mean: Tensor
    predicted_variance: Tensor
    mean: Tensor
    variance: Tensor


def prior(process: Process) -> Reference:
    """The state's distribution before any data."""
    zero = torch.zeros_like(process.seen)
    return _posterior(process, zero, zero)


def near_mode(process: Process, widening: float, *, both_sides: bool) -> Reference:
    """The expansion about the most likely path.

    widening: the share by which to raise the noise's variance in rows where the link is far from linear. The true
        posterior has the prior's tail on the efficient side, which the curvature at the mode knows nothing of.
    both_sides: search from the prior too. A gross outlier has two modes, one as noise and one as inefficiency.
    """
    fixed = detach(process)
    # The path that the residuals alone suggest, with u kept from zero by the noise.
    reach = torch.hypot(fixed.residual, 2 * fixed.sigma_v) + fixed.residual.abs()
    start = state_at(torch.where(fixed.residual < 0, reach / 2, 2 * fixed.sigma_v.square() / reach), fixed.link)
    if both_sides:
        zero = torch.zeros_like(start)
        twice = map_tensors(lambda values: torch.cat([values, values]), fixed)
        points = _mode(twice, torch.cat([start, _filter(fixed, zero, zero).mean.clamp(LOWEST_STATE, None)]))
        own, other = _log_density(twice, points).chunk(2)
        point = torch.where(fixed.steps.by_row(own > other - 1), points[: len(own)], points[len(own) :])
    else:
        point = _mode(fixed, start)
    linearity = (point.exp() / (10 * fixed.sigma_v)).square()  # u′²/u″ is the change in u over which the link bends
    return _posterior(process, *_expansion(process, _following(process, point), 1 + widening / (1 + linearity)))


def _following(process: Process, point: Tensor) -> Tensor:
    """The same point, with the derivatives of one that follows the residual as far as the noise is small.

    Otherwise the likelihood's second derivatives would be sums of terms in 1/σ_v that cancel.
    """
    signal = (slope(point, process.link).square() * process.variance).detach()
    share = signal / (signal + process.sigma_v.detach().square())
    u = inefficiency(point, process.link) - share * (process.residual - process.residual.detach())
    moved = state_at(u, process.link)
    return point + (moved - moved.detach())


def _mode(process: Process, point: Tensor) -> Tensor:
    """Newton's method. A fixed number of steps asks nothing of the host, and a poor mode shows as a poor integral."""
    for _ in range(NEWTON_STEPS):
        filtered = _filter(process, *_expansion(process, point))
        mode = _smoothed_mean(filtered, _gain(process, filtered), process.steps)
        point = mode.clamp(point - LONGEST_MOVE, point + LONGEST_MOVE).clamp_min(LOWEST_STATE)
    return point


def _log_density(process: Process, path: Tensor) -> Tensor:
    """Of each firm's path and data, but for a constant: [batch, rank]."""
    steps = process.steps
    shock = path - process.drift - process.rho * _at(path, steps.preceding)
    noise = (process.residual + inefficiency(path, process.link)) * process.seen / process.sigma_v
    return -0.5 * steps.by_firm(shock.square() / process.variance + noise.square())


def _expansion(process: Process, point: Tensor, inflation: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """y and h of an observation y = hs + N(0, σ_v²) whose log density has the true slope and curvature at the point."""
    noise, first = process.residual + inefficiency(point, process.link), slope(point, process.link)
    curvature = torch.addcmul(torch.ones_like(point), noise.detach().relu(), torch.exp(-point))  # relative to u′²
    root = (curvature if inflation is None else curvature / inflation).sqrt()
    loading = first * root * process.seen
    return loading * point - noise / root * process.seen, loading


def _filter(process: Process, observation: Tensor, loading: Tensor) -> _Filtered:
    """Kalman's, with as little as can be inside the loops."""
    steps, weight = process.steps, loading / process.sigma_v.square()
    information = weight * loading
    variances, precision = [], torch.ones_like(observation[:, : steps.counts[0]])
    for shock, rho_2, gained in zip(
        *map(steps.split, (process.variance, process.rho.square(), information)), strict=True
    ):
        variances.append(shock + rho_2 / resized(precision, shock))
        precision = gained + variances[-1].reciprocal()
    predicted_variance = torch.cat(variances, 1)
    kept = (1 + information * predicted_variance).reciprocal()  # the prediction's share in the filtered mean
    variance = kept * predicted_variance
    constant = kept * process.drift + variance * weight * observation
    mean = torch.cat(_recursion(steps.split(constant), steps.split(kept * process.rho)), 1)
    predicted_mean = process.drift + process.rho * _at(mean, steps.preceding)
    return _Filtered(predicted_mean, predicted_variance, mean, variance)


def _posterior(process: Process, observation: Tensor, loading: Tensor) -> Reference:
    filtered, steps = _filter(process, observation, loading), process.steps
    gain = _gain(process, filtered)
    mean = _smoothed_mean(filtered, gain, steps)
    # The variance given the next state, in a form that has no difference and so cannot be negative.
    conditional = filtered.variance * _next(process.variance / filtered.predicted_variance, steps)
    sigma = _backward(conditional, gain.square(), steps).sqrt()

    error = (observation - loading * filtered.predicted_mean) / process.sigma_v
    ratio = filtered.predicted_variance / filtered.variance  # the error's variance, over σ_v²
    return Reference(
        mean,
        sigma,
        correlation=gain * _next(sigma, steps) / sigma,
        misfit=(loading * mean - observation) / process.sigma_v,
        steepness=loading * sigma / process.sigma_v,
        log_integral=-0.5 * (ratio.log() + error.square() / ratio),
    )


def _gain(process: Process, filtered: _Filtered) -> Tensor:
    """The slope of a state on the next, given the data up to its own period."""
    return filtered.variance * _next(process.rho / filtered.predicted_variance, process.steps)


def _smoothed_mean(filtered: _Filtered, gain: Tensor, steps: Steps) -> Tensor:
    return _backward(filtered.mean - gain * _next(filtered.predicted_mean, steps), gain, steps)


def _next(values: Tensor, steps: Steps) -> Tensor:
    return _at(values, steps.following)


def _at(values: Tensor, rows: Tensor) -> Tensor:
    return values.gather(1, rows.expand_as(values))


def _backward(constant: Tensor, factor: Tensor, steps: Steps) -> Tensor:
    return torch.cat(_recursion(steps.split(constant)[::-1], steps.split(factor)[::-1])[::-1], 1)


def _recursion(constants: Sequence[Tensor], factors: Sequence[Tensor]) -> list[Tensor]:
    """aₙ = constantₙ + factorₙ·aₙ₋₁, from the first constant on."""
    values = [constants[0]]
    for constant, factor in zip(constants[1:], factors[1:], strict=True):
        values.append(constant + factor * resized(values[-1], constant))
    return values
