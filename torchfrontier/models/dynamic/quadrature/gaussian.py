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
_MOST_DENSE = 32  # periods
LOWEST_STATE = -25.0  # u is nil from here on, and its slope must not underflow


class _Filtered(NamedTuple):
    predicted_mean: Tensor
    predicted_variance: Tensor
    mean: Tensor
    variance: Tensor


class _Smoother(NamedTuple):
    """What a reference was made from, which its derivatives need."""

    filtered: _Filtered
    gain: Tensor
    loading: Tensor  # in units of σ_v, like the next
    error: Tensor  # of the one-step prediction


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
    smoother: _Smoother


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
    half = fixed.residual / 2
    reach = torch.hypot(half, fixed.sigma_v) + half.abs()
    start = state_at(torch.where(half < 0, reach, fixed.sigma_v.square() / reach), fixed.link)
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
    if not torch.is_grad_enabled():
        return point
    signal = (slope(point, process.link).square() * process.variance).detach()
    share = signal / (signal + process.sigma_v.detach().square())
    u = inefficiency(point, process.link) - share * (process.residual - process.residual.detach())
    moved = state_at(u, process.link)
    return point + (moved - moved.detach())


def _mode(process: Process, point: Tensor) -> Tensor:
    """Newton's method. A fixed number of steps asks nothing of the host, and a poor mode shows as a poor integral."""
    if point.device.type == "cuda" and len(process.steps.counts) <= _MOST_DENSE:
        return _dense_mode(process, point)
    for _ in range(NEWTON_STEPS):
        filtered = _filter(process, *_expansion(process, point))
        mode = filtered.mean + _revision(filtered, _gain(process, filtered), process.steps)
        point = mode.clamp(point - LONGEST_MOVE, point + LONGEST_MOVE).clamp_min(LOWEST_STATE)
    return point


def _dense_mode(process: Process, point: Tensor) -> Tensor:
    """The same steps by a matrix over each firm's periods: more arithmetic than the recursions, and few launches."""
    steps, link = process.steps, process.link
    periods, weight = len(steps.counts), process.seen / process.sigma_v.square()
    cell = steps.rank * periods + steps.step
    by_row = torch.stack([point, process.residual, weight, process.drift, process.rho, process.variance])
    padded = by_row.new_zeros(*by_row.shape[:2], steps.counts[0] * periods).index_copy_(-1, cell, by_row)
    path, residual, weight, drift, rho, variance = padded.view(len(by_row), -1, periods, 1)

    identity = torch.eye(periods, dtype=point.dtype, device=point.device)
    shocks = identity - torch.diag_embed(rho[:, 1:, 0], -1)  # times a path, less the drift
    weighted = (shocks / variance.masked_fill(variance == 0, 1.0)).mT
    precision = weighted @ shocks
    for _ in range(NEWTON_STEPS):
        noise, first = residual + inefficiency(path, link), slope(path, link)
        pull = weight * first
        curvature = torch.addcdiv(first, first * noise.relu(), path.exp()) * pull
        gradient = torch.baddbmm(pull * noise, weighted, torch.baddbmm(drift, shocks, path, beta=-1))
        move = torch.linalg.solve_ex(torch.addcmul(precision, curvature, identity), gradient).result
        path = (path - move.clamp(-LONGEST_MOVE, LONGEST_MOVE)).clamp_min(LOWEST_STATE)
    found: Tensor = path.reshape(len(point), -1).index_select(1, cell)
    return found


def _log_density(process: Process, path: Tensor) -> Tensor:
    """Of each firm's path and data, but for a constant: [batch, rank]."""
    steps = process.steps
    shock = path - process.drift - process.rho * steps.previous(path)
    noise = (process.residual + inefficiency(path, process.link)) * process.seen / process.sigma_v
    return -0.5 * steps.by_firm(shock.square() / process.variance + noise.square())


def _expansion(process: Process, point: Tensor, inflation: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """y and h of an observation y = hs + N(0, σ_v²) whose log density has the true slope and curvature at the point."""
    noise, first = process.residual + inefficiency(point, process.link), slope(point, process.link)
    curvature = torch.addcmul(torch.ones_like(point), noise.detach().relu(), torch.exp(-point))  # relative to u′²
    root = (curvature if inflation is None else curvature / inflation).sqrt()
    loading = first * root * process.seen
    return torch.addcdiv(loading * point, noise * process.seen, root, value=-1), loading


def _filter(process: Process, observation: Tensor, loading: Tensor) -> _Filtered:
    """Kalman's, with as little as can be inside the loops."""
    steps, weight = process.steps, loading / process.sigma_v.square()
    information = weight * loading
    variances, precision = [], (one := torch.ones_like(observation[:1, :1]))
    for shock, rho_2, gained in zip(
        *map(steps.split, (process.variance, process.rho.square(), information)), strict=True
    ):
        variances.append(torch.addcdiv(shock, rho_2, precision[:, : shock.shape[1]]))
        precision = torch.addcdiv(gained, one, variances[-1])
    predicted_variance = torch.cat(variances, 1)
    kept = torch.addcmul(
        one, information, predicted_variance
    ).reciprocal()  # the prediction's share in the filtered mean
    variance = kept * predicted_variance
    constant = torch.addcmul(kept * process.drift, variance, weight * observation)
    mean = forward(constant, kept * process.rho, steps)
    predicted_mean = torch.addcmul(process.drift, process.rho, mean.gather(1, steps.preceding.expand_as(mean)))
    return _Filtered(predicted_mean, predicted_variance, mean, variance)


def _posterior(process: Process, observation: Tensor, loading: Tensor) -> Reference:
    filtered, steps = _filter(process, observation, loading), process.steps
    gain = _gain(process, filtered)
    revision = _revision(filtered, gain, steps)
    # The variance given the next state, in a form that has no difference and so cannot be negative.
    conditional = filtered.variance * steps.next(process.variance / filtered.predicted_variance)
    sigma = backward(conditional, gain.square(), steps).sqrt()

    error = torch.addcmul(observation, loading, filtered.predicted_mean, value=-1) / process.sigma_v
    ratio = filtered.predicted_variance / filtered.variance  # the error's variance, over σ_v²
    scaled = loading / process.sigma_v
    return Reference(
        filtered.mean + revision,
        sigma,
        correlation=gain * steps.next(sigma) / sigma,
        misfit=torch.addcdiv(scaled * revision, error, ratio, value=-1),
        steepness=scaled * sigma,
        log_integral=-0.5 * torch.addcdiv(ratio.log(), error.square(), ratio),
        smoother=_Smoother(filtered, gain, scaled, error),
    )


def _gain(process: Process, filtered: _Filtered) -> Tensor:
    """The slope of a state on the next, given the data up to its own period."""
    return filtered.variance * process.steps.next(process.rho / filtered.predicted_variance)


def _revision(filtered: _Filtered, gain: Tensor, steps: Steps) -> Tensor:
    """What smoothing adds to the filtered mean. Apart from that, it keeps its digits where σ_v is tiny."""
    return backward(gain * steps.next(filtered.mean - filtered.predicted_mean), gain, steps)


def forward(constant: Tensor, factor: Tensor, steps: Steps) -> Tensor:
    """The recursion over each firm's [..., row] values, from its first row on."""
    return torch.cat(_recursion(steps.split(constant), steps.split(factor)), -1)


def backward(constant: Tensor, factor: Tensor, steps: Steps) -> Tensor:
    if torch.is_grad_enabled():
        return torch.cat(_recursion(steps.split(constant)[::-1], steps.split(factor)[::-1])[::-1], -1)
    values = steps.split(whole := constant.clone())  # in place, firms that have left need no padding
    for own, later, own_factor in reversed(list(zip(values, values[1:], steps.split(factor), strict=False))):
        resized(own, later).addcmul_(resized(own_factor, later), later)
    return whole


def _recursion(constants: Sequence[Tensor], factors: Sequence[Tensor]) -> list[Tensor]:
    """aₙ = constantₙ + factorₙ·aₙ₋₁, from the first constant on."""
    values = [constants[0]]
    for constant, factor in zip(constants[1:], factors[1:], strict=True):
        values.append(torch.addcmul(constant, factor, resized(values[-1], constant)))
    return values
