"""The search over the variances and ρ. The slopes have a closed form at each point."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import blockwise
from torchfrontier.core.numerics.linalg import independent, least_squares, residual_squares
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, definite_inverse, highest
from torchfrontier.core.optimise.variances import (
    LARGEST,
    VarianceReparameterisation,
    concentrated,
    floored,
    normal_loglik,
)
from torchfrontier.models.kalman.whitening import (
    KalmanData,
    members_at_once,
    of_residual,
    whiten,
    whiten_one,
    with_kernel,
)

STEEPEST = 5.0
"""The bound on |ρ| where it is unrestricted."""
_NEARLY_ONE = 1 - 1e-9
_RHOS = {
    0: (-0.6, -0.2, 0.2, 0.6, 0.85, 0.96, 0.999),
    1: (-0.6, -0.2, 0.2, 0.6, 0.85, 0.95, 0.98, 0.999, 1.02, 1.08),
    2: (-0.25, 0.25, 0.7, 0.999),
}
"""Where the search looks first, by the number of diffuse states. At 1 itself a constant or a trend is absorbed."""
_IN_REACH = 2.0
"""How far below the best of those a value may be and still start a search, although it is no peak."""
_SMALL = 500
"""With fewer rows than this, the profile is too uneven to go by, and every value starts a search."""


class KalmanOptimum(NamedTuple):
    """What a point of the search stands for."""

    beta: Tensor  # with the intercept, if there is one
    variances: Tensor  # [batch, variance]
    rho: Tensor | None  # [batch, 1]
    at_zero: Tensor  # [batch, variance]
    free: Tensor  # [batch, variance], and ρ
    exact: Tensor  # whether the model fits the data exactly
    diverged: Tensor


@torch.no_grad()
def reparameterised(data: KalmanData) -> KalmanData:
    """Their unit is the size of a one-step error. A stationary level is measured by its whole variance instead."""
    dynamics, periods = data.dynamics, data.periods[:, None]
    powers = torch.arange(dynamics.sigmas, device=periods.device)
    shape, rho = periods ** -(powers // 2), torch.full_like(periods, 0.95) if dynamics.free_rho else None
    if dynamics.estimated_start:  # so wide a start leaves only the changes within firms
        shape[:, 2] = 1e4
    squares = residual_squares(whiten_one(shape, rho, data)[0])
    unit = torch.maximum(squares / data.nobs, data.least)[:, None].repeat(1, dynamics.sigmas)
    if dynamics.stationary:
        unit[:, 1] = (residual_squares(data.gram) / data.nobs).maximum(data.least)
    if dynamics.estimated_start:
        unit[:, 2] = (residual_squares(data.gram) / data.nobs).maximum(data.least)
    if rho is not None:  # a diffuse start absorbs ρᵗ, which a full set of period dummies spans whatever ρ is
        data = data._replace(full_rank=_solvable(whiten_one(shape, rho / 2, data)[0]))
    return data._replace(reparam=VarianceReparameterisation(unit, periods**-powers))


def _objective(point: Tensor, data: KalmanData) -> Tensor:
    gram, log_determinant = whiten_one(*_floored(point, data), data)
    value = normal_loglik(residual_squares(gram), log_determinant, data.nobs)
    return torch.where(_solvable(gram), value, -torch.inf) if data.dynamics.free_rho else value


def _solvable(gram: Tensor) -> Tensor:
    """Near ρ = 1, powers of time come so close to ρᵗ that rounding would rule the likelihood."""
    return independent(gram[:, :-1, :-1], 1e-10)


def maximise(search: Search, usable: Tensor) -> tuple[OptimizeResult, Tensor]:
    data, search = search.data, _prepared(search)
    if data.full_rank is not None:
        result = _over_rho(search, usable & data.full_rank)
        result = search.polish(result, bounds_at(result.point, data))
    elif data.dynamics.estimated_start:  # variation within and between firms can each have a maximum
        result = highest([end for end, _ in survey(search, usable)])
        result = search.polish(result, bounds_at(result.point, data))
    else:
        result = search.run(_starts(data, None, usable[:, None])[0])
    return result, _interior(result.point, data)


def survey(search: Search, wanted: Tensor) -> list[tuple[OptimizeResult, Tensor]]:
    """From each value of ρ, or where there is none, from each kind of path."""
    data, search = search.data, _prepared(search)
    if data.full_rank is not None:
        grid, wanted = rho_grid(data), wanted & data.full_rank
        points = [held.point for held in search.run_all(_starts(data, grid, wanted[:, None].expand_as(grid)))]
    else:
        shapes = _shapes(data)
        gram, log_determinant = whiten(shapes, None, data)
        _, scales = concentrated(residual_squares(gram), log_determinant, data.nobs[:, None], data.least[:, None])
        points = [_encoded(variances, None, data) for variances in (shapes * scales[..., None]).unbind(1)]
    ends = search.run_all([Start(point, bounds_at(point, data), wanted) for point in points])
    return [(end, _interior(end.point, data)) for end in ends]


def _interior(point: Tensor, data: KalmanData) -> Tensor:
    interior = bounds_at(point, data).interior(point)
    if data.dynamics.stationary:
        interior[:, -1] &= interior[:, 1]
    return interior


def _over_rho(search: Search, usable: Tensor) -> OptimizeResult:
    """The likelihood has several maxima in ρ, but rarely for a given ρ. So a rough profile chooses the starts."""
    data, grid = search.data, rho_grid(search.data)
    rough = search._replace(max_iterations=min(search.max_iterations, 3))
    held = rough.run_all(_starts(data, grid, usable[:, None].expand_as(grid)))
    bounds = bounds_at(held[0].point, data)

    def released(wanted: Tensor) -> list[OptimizeResult]:
        return search.run_all([Start(at.point, bounds, usable & wanted[:, place]) for place, at in enumerate(held)])

    values = torch.stack([result.value for result in held], -1).nan_to_num(-torch.inf)
    beside = pad(values, (1, 1), value=-torch.inf)
    wanted = (values >= beside[:, :-2]) & (values >= beside[:, 2:])
    wanted |= (values > values.amax(-1, keepdim=True) - _IN_REACH) | (data.nobs[:, None] < _SMALL)
    if data.dynamics.intercept:  # slow regressors stand in for drifts near ρ = 1, and make narrow peaks there
        wanted |= (wanted & (grid > 0.8)).any(-1, keepdim=True) & (grid > 0.8)
    best = highest(released(wanted))
    # At ρ = 0 the level's shocks are noise, and a search cannot cross that ridge. So each side gets a start.
    rho = _decoded(best.point, data)[1]
    assert rho is not None
    return highest([best, *released(~wanted & (grid.abs() < 0.3) & (rho.abs() < 0.3))])


def profile(search: Search, rho: Tensor, wanted: Tensor) -> Tensor:
    """The highest likelihood with ρ held at each of the values [batch, candidate]."""
    return torch.stack([result.value for result in _prepared(search).run_all(_starts(search.data, rho, wanted))], -1)


def optimum(point: Tensor, data: KalmanData) -> KalmanOptimum:
    dynamics, (variances, rho) = data.dynamics, _floored(point, data)
    beta, _ = least_squares(whiten_one(variances, rho, data)[0])
    exact = _decoded(point, data)[0].sum(-1) <= 2 * data.least
    free = bounds_at(point, data).interior(point) & ~exact[:, None]
    at_zero, diverged = ~free[:, : dynamics.sigmas], torch.zeros_like(exact)
    if dynamics.stationary:  # σ_level vanishes as |ρ| reaches 1, and without it ρ means nothing
        free[:, 1:] = free[:, 1:].all(-1, keepdim=True)
        at_zero = ~free[:, :2]
    elif dynamics.free_rho:
        diverged = point[:, -1].abs() >= STEEPEST
    return KalmanOptimum(beta, variances, rho, at_zero, free, exact, diverged)


def _prepared(search: Search) -> Search:
    def envelope(point: Tensor, data: KalmanData) -> Tensor:
        return _objective(point, of_residual(*_floored(point, data), data))

    recursive = search.data.spectra is None and search.data.packed is None
    return search._replace(
        objective=envelope if recursive else objective, block=members_at_once(search.data), differences=True
    )


def _decoded(point: Tensor, data: KalmanData) -> tuple[Tensor, Tensor | None]:
    dynamics, reparam = data.dynamics, data.reparam
    assert reparam is not None
    variances = reparam.variances(point[:, : dynamics.sigmas])
    if not dynamics.stationary:
        return variances, point[:, -1:] if dynamics.free_rho else None
    pull = _pull(data).variances(point[:, -1:])
    return torch.cat([variances[:, :1], variances[:, 1:] * pull * (2 - pull)], -1), 1 - pull


def _encoded(variances: Tensor, rho: Tensor | None, data: KalmanData) -> Tensor:
    """The inverse of `_decoded`."""
    assert data.reparam is not None
    if rho is None:
        return data.reparam.point(variances)
    if data.dynamics.stationary:
        variances = torch.cat([variances[..., :1], variances[..., 1:] / (1 - rho.square())], -1)
        rho = _pull(data).point(1 - rho)
    return torch.cat([data.reparam.point(variances), rho], -1)


def _pull(data: KalmanData) -> VarianceReparameterisation:
    """Under a stationary start 1 − ρ acts as a variance does, and its limit of zero is constant random effects."""
    linear_offset = 1 / data.periods[:, None]
    return VarianceReparameterisation(torch.ones_like(linear_offset), linear_offset)


def _floored(point: Tensor, data: KalmanData) -> tuple[Tensor, Tensor | None]:
    variances, rho = _decoded(point, data)
    return floored(variances, data.least), rho


objective = with_kernel(_objective, _floored)


def bounds_at(point: Tensor, data: KalmanData) -> Bounds:
    lower, upper = torch.zeros_like(point), torch.full_like(point, LARGEST)
    if data.dynamics.stationary:
        pull = _pull(data)
        lower[:, -1:], upper[:, -1:] = (pull.point(pull.unit * (1 - sign * _NEARLY_ONE)) for sign in (1, -1))
    elif data.dynamics.free_rho:
        lower[:, -1], upper[:, -1] = -STEEPEST, STEEPEST
    return Bounds(lower, upper)


def rho_grid(data: KalmanData) -> Tensor:
    return torch.stack([torch.full_like(data.periods, rho) for rho in _RHOS[data.dynamics.diffuse]], -1)


def _shapes(data: KalmanData) -> Tensor:
    """Ratios of the variances that span the kinds of path, [batch, shape, variance]."""
    one = torch.ones_like(data.periods)
    none, slow = 0 * one, 1 / data.periods
    if data.dynamics.estimated_start:
        shapes = [(one, level, ratio * one) for level in (slow, 2 * one) for ratio in (1, 30, 3000)]
        return torch.stack([torch.stack(shape, -1) for shape in shapes], 1)
    if data.dynamics.wandering_slope:
        shapes = [(one, level, slope) for level in (none, slow, one) for slope in (slow**3, slow**2, one / 3)]
        shapes += [(none, one, slope) for slope in (slow**2, slow, one)] + [(none, none, one)]
        return torch.stack([torch.stack(shape, -1) for shape in shapes], 1)
    pairs = [(one, level) for level in (slow**2, slow, one / 2, 4 * one)] + [(none, one)]
    return torch.stack([torch.stack(pair, -1) for pair in pairs], 1)


def _starts(data: KalmanData, rho: Tensor | None, wanted: Tensor) -> list[Start]:
    """At the best multiple of the best shape, with ρ held at each of the values [batch, candidate]."""

    def best_shape(data: KalmanData, rho: Tensor | None) -> Tensor:
        shapes, candidates = _shapes(data), wanted.shape[1]
        every = None if rho is None else rho.repeat_interleave(shapes.shape[1], 1)[..., None]
        gram, log_determinant = whiten(shapes.repeat(1, candidates, 1), every, data)
        found = concentrated(residual_squares(gram), log_determinant, data.nobs[:, None], data.least[:, None])
        values, scales = (part.unflatten(1, (candidates, -1)) for part in found)
        best = values.nan_to_num(-torch.inf).argmax(-1, keepdim=True)
        return shapes.take_along_dim(best, 1).mul(scales.gather(-1, best))

    def start(variances: Tensor, rho: Tensor | None, wanted: Tensor) -> Start:
        point = _encoded(variances, rho, data)
        bounds = bounds_at(point, data) if rho is None else bounds_at(point, data).hold(-1, point[:, -1])
        information = pad(_information(point, data), (0, int(rho is not None)) * 2)
        return Start(point, bounds, wanted, definite_inverse(information, bounds.interior(point)))

    size = members_at_once(data, _shapes(data).shape[1] * wanted.shape[1])
    variances = blockwise(best_shape, data, rho, size=size).unbind(1)
    return list(map(start, variances, [None] if rho is None else rho.split(1, 1), wanted.unbind(1)))


def _information(point: Tensor, data: KalmanData) -> Tensor:
    """Whittle's approximation for the variances' coordinates, from the spectrum of the differenced series."""
    assert data.reparam is not None
    dynamics, (variances, rho) = data.dynamics, _floored(point, data)
    shares = data.periods[:, None] ** -((torch.arange(12, device=point.device) + 0.5) / 12)  # of π
    difference = 4 * torch.sin(shares * (torch.pi / 2)).square()
    level = difference if dynamics.has_slope else torch.ones_like(difference)
    noise = level * (difference if rho is None else (1 - rho).square() + rho * difference)
    parts = torch.stack([noise, level, torch.ones_like(level)][: dynamics.sigmas], 1)
    rates = data.reparam.rates(point[:, : dynamics.sigmas])
    if rho is not None and dynamics.stationary:
        rates = torch.cat([rates[:, :1], rates[:, 1:] * (1 - rho.square())], -1)
    slopes = parts * rates[..., None] / (variances[:, None] @ parts)
    weights = data.nobs[:, None] * shares / (2 * shares.sum(-1, keepdim=True))
    information: Tensor = (slopes * weights[:, None]) @ slopes.mT
    return information
