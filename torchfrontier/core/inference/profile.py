"""Profile-likelihood limits for standard deviations (Venzon and Moolgavkar 1988).

A limit is where the signed root of the likelihood ratio, with all other parameters at their best, reaches its critical
value. Unlike Wald's it is never negative, and it exists when the estimate is zero.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import on_first
from torchfrontier.core.numerics.batching import choose, put, take
from torchfrontier.core.numerics.linalg import diagonal, identity_like, matvec
from torchfrontier.core.optimise.derivatives import Objective
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.search import Search, Start, definite_inverse, hessian_on
from torchfrontier.core.parameters import Layout

_LEAST, _LIFTED, _INFINITE = 1e-4, 0.02, 1e3
"""In standard units: what stands for zero, where a search leaves zero from, and what stands for infinity."""
_VANISHED = 0.02
"""A lower limit below this share of the estimate is zero, since the likelihood is flat from there on."""
_LOOSENING = 1e-7
"""Of the optimiser's test, to a millionth of a point."""
_TOLERANCE, _TRIALS, _ITERATIONS = 2e-3, 16, 80
_ASTRAY = 5.0
"""A point is on a ridge if the optimum's curvature predicts a root so many times the one that it has."""
_DECISIVE, _PATIENCE = 0.02, 400
"""A root this near its goal decides a limit's last digits. Its search goes on, for up to so many steps."""


class ProfiledLikelihood(NamedTuple):
    """A fit's log-likelihood, as a function of its parameters in standard units."""

    objective: Objective
    data: Any
    optimum: Tensor  # [batch, p]
    free: Tensor  # [batch, p]: what the likelihood is maximised over


class SigmaRequest(NamedTuple):
    sides: Tensor  # [batch, p, 2]: whether the lower and the upper limit are wanted
    critical: float  # of the normal distribution
    variances: Tensor | None  # [batch, p], from a sandwich. The ratio is scaled to agree with them near the optimum.


class SigmaLimits(NamedTuple):
    """In the data's units, and NaN where they are not wanted or not known."""

    values: Tensor  # [batch, p, 2]
    params: Tensor  # [batch, p, 2, p]: all parameters, at each limit

    @staticmethod
    def unknown(sides: Tensor) -> "SigmaLimits":
        values = torch.full_like(sides, torch.nan, dtype=torch.float64)
        return SigmaLimits(values, values[..., None].repeat(1, 1, 1, sides.shape[1]))


class _Trial(NamedTuple):
    point: Tensor  # [job, p]
    sigma: Tensor
    root: Tensor  # of twice the fall in log-likelihood


def profile_limits(
    likelihood: ProfiledLikelihood, layout: Layout, params: Tensor, units: Tensor, wanted: SigmaRequest
) -> SigmaLimits:
    """params: the estimates in the data's units. units: their derivative by the likelihood's own, [batch, p, p]."""
    limits, variances = SigmaLimits.unknown(wanted.sides), wanted.variances
    if wanted.sides.any():
        standard = wanted._replace(variances=None if variances is None else variances / diagonal(units).square())
        values, points = _search_limits(likelihood, layout.sigmas(params.device), standard)
        # Further digits depend on rounding, and so on a member's neighbours.
        values, points = values.float().double(), points.float().double()
        members, places, _ = index = wanted.sides.nonzero().unbind(1)
        moves = (points - likelihood.optimum[members])[..., None]
        limits.values[index] = values * diagonal(units)[members, places]
        limits.params[index] = params[members] + (units[members] @ moves)[..., 0]
    return limits


def _search_limits(likelihood: ProfiledLikelihood, sigmas: Tensor, wanted: SigmaRequest) -> tuple[Tensor, Tensor]:
    """Each wanted limit is a job on the batch axis. Gives the limits [job], and the best point at each."""
    (members, places, sides), (_, critical, variances) = wanted.sides.nonzero().unbind(1), wanted
    # The likelihood is even in a standard deviation, so a search would never leave zero.
    distinct, of_job = members.unique(return_inverse=True)
    objective, data, optimum, free = take(likelihood, distinct)
    lifted = torch.where(sigmas & (optimum <= _LEAST), _LIFTED, optimum)
    curvature = -hessian_on(objective, lifted, data, torch.ones_like(free))
    curvature = curvature + 1e-2 * identity_like(curvature)  # some parameters are undetermined at a zero
    peak, cov = objective(optimum, data), definite_inverse(curvature, free)
    optimum, lifted, free, curvature, peak, cov = take((optimum, lifted, free, curvature, peak, cov), of_job)

    held, upper = torch.arange(len(sigmas), device=sigmas.device) == places[:, None], sides == 1
    estimate, variance = optimum[held], diagonal(cov)[held]
    target = torch.full_like(estimate, critical)
    if variances is not None:
        target = target * (variances[members, places] / variance).nan_to_num(1.0).sqrt()
    lowest = torch.where(sigmas, optimum.clamp_max(_LEAST), -torch.inf)
    bounds = Bounds(torch.where(free, lowest, optimum), optimum.masked_fill(free, torch.inf))
    inverse = definite_inverse(curvature, free & ~held)

    def tried(jobs: Tensor, sigma: Tensor, guess: Tensor) -> _Trial:
        search = Search(
            on_first(objective),
            lambda _, given: 1e-9 * (100 + given[1].abs()),
            (take(data, of_job[jobs]), peak[jobs]),
            _ITERATIONS,
            strictness=_LOOSENING,
        )
        fixed = Bounds(*(torch.where(held[jobs], sigma[:, None], limit[jobs]) for limit in bounds))
        guess = torch.where(sigmas, torch.maximum(guess, lifted[jobs] / 4), guess).clamp(*fixed)
        possible = objective(guess, search.data[0]).isfinite()
        start = choose(possible, guess, lifted[jobs])
        found = search.run(Start(start, fixed, torch.ones_like(possible), inverse[jobs]))
        # Along a ridge the optimum's curvature ends a search too soon, at a place that rounding decides.
        move, goal = found.point - optimum[jobs], target[jobs]
        on_ridge = (move * matvec(curvature[jobs], move)).sum(-1) > (_ASTRAY * goal).square()
        doubted = on_ridge & ((_root(peak[jobs], found.value) - goal).abs() < _DECISIVE)
        thorough = search._replace(max_iterations=_PATIENCE, strictness=1.0)
        found = choose(doubted, thorough.resume(found, fixed, doubted), found)
        return _Trial(found.point, sigma, _root(peak[jobs], found.value))

    # The first trial is Wald's limit for the logarithm, with the others on their regression line.
    move = (target * variance.sqrt() / estimate.clamp_min(_LEAST)).clamp_max(1.0)
    sigma = torch.where(upper, estimate * move.exp(), estimate * (-move).exp())
    sigma = torch.where(upper & (move == 1), sigma.clamp_min(0.2), sigma)
    direction = cov[held] / variance[:, None] * (move < 1)[:, None]
    guess = lifted + direction * (sigma - estimate)[:, None]

    inside = last = _Trial(lifted, estimate, torch.zeros_like(estimate))
    outside, jobs = torch.full_like(estimate, torch.nan), torch.arange(len(estimate), device=sigma.device)
    for _ in range(_TRIALS):
        trial, before, goal = tried(jobs, sigma[jobs], guess[jobs]), take(last, jobs), target[jobs]
        met = (trial.root - goal).abs() < _TOLERANCE
        within = (trial.root < goal) | met
        inside, last = put(inside, jobs, choose(within, trial, take(inside, jobs))), put(last, jobs, trial)
        outside = put(outside, jobs, torch.where(within, outside[jobs], trial.sigma))
        following = _next_trial(before, trial, goal, inside.sigma[jobs], outside[jobs], estimate[jobs], upper[jobs])
        following = torch.where(met & ((following / trial.sigma - 1).abs() > _TOLERANCE), trial.sigma, following)

        vanished = within & ~upper[jobs] & (trial.sigma <= _VANISHED * estimate[jobs])
        infinite = within & (trial.sigma >= _INFINITE)
        sigma = put(sigma, jobs, following.masked_fill(vanished, 0.0).masked_fill(infinite, torch.inf))
        slope = ((trial.point - before.point) / (trial.sigma - before.sigma)[:, None]).nan_to_num(0.0, 0.0, 0.0)
        along = trial.point + slope * (following - trial.sigma)[:, None]
        guess = put(guess, jobs, choose(trial.root < 2 * goal, along, inside.point[jobs]))
        narrow = (outside[jobs] / inside.sigma[jobs] - 1).abs() < _TOLERANCE
        if len(jobs := jobs[~(met | vanished | infinite | narrow)]) == 0:
            break
    return sigma, inside.point


def _root(peak: Tensor, value: Tensor) -> Tensor:
    return (2 * (peak - value).nan_to_num(torch.inf)).clamp(0, 1e4).sqrt()


def _next_trial(
    before: _Trial, trial: _Trial, goal: Tensor, inside: Tensor, outside: Tensor, estimate: Tensor, upper: Tensor
) -> Tensor:
    """The secant's value where it lies in what is left to search. Otherwise halfway there, or a long step outward."""
    secant = trial.sigma + (goal - trial.root) * (trial.sigma - before.sigma) / (trial.root - before.root)
    furthest = torch.where(upper, 3 * inside, torch.maximum(inside / 4, _VANISHED * estimate))
    end = torch.where(outside.isnan(), furthest, outside)
    between = (secant - inside) * (end - secant) > 0
    return torch.where(between, secant, torch.where(outside.isnan(), furthest, (inside + outside) / 2))
