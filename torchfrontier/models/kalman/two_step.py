"""Endogenous regressors (section 2). A first step changes the data, and the plain estimator is the second.

Differences: the slopes come from eq. 4 by least squares or instruments, and the filter runs on their residuals.
Control function: each endogenous regressor's first-stage residual joins the regressors (Kim and Kim 2011).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core import derivatives
from torchfrontier.core.linalg import (
    cross_products,
    identity_like,
    inverse_on,
    matvec,
)
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.core.sample import COLLINEAR, Scaling, moments
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Terms
from torchfrontier.likelihoods import kalman
from torchfrontier.models.kalman.first_stage import (
    columns,
    first_stage,
    quasi_demeaned,
    roles,
    size_ratio,
    slope_weights,
    without_effects,
)

if TYPE_CHECKING:
    from torchfrontier.models.kalman.estimator import Kalman


def estimate(
    model: Kalman, observations: Observations, second_step: Callable[[Observations], list[Estimates]]
) -> list[Estimates]:
    """The first step, joined to each of the second's optima."""
    problem, status = model._pose(observations)
    state = {"size_ratio": size_ratio(model, observations)} if model._controlled and model._intercept else {}
    first, (_, instruments) = first_stage(model, observations, state), roles(model)
    if instruments.columns:
        state["strength"] = first.strength(len(instruments.columns), problem.coverage)
    weights, identified = slope_weights(first)
    if model.method == "differences":
        response, _ = without_effects(model, observations, observations.y[:, None].double(), state)
        slopes = matvec(weights, response[:, 0])
    else:
        slopes, state["first_stage"] = weights[:, :0, 0], first.endogenous @ first.basis.mT @ first.inverse
        identified = identified & (first.errors.square().sum(-1) > COLLINEAR * first.endogenous.square().sum(-1)).all(
            -1
        )

    def joined(second: Estimates) -> Estimates:
        solution, added = second.solution, (slopes.shape[-1], 0)
        later = solution.status.masked_fill(~identified, Status.SINGULAR)
        both = torch.where(status == Status.CONVERGED, later, status)
        params = torch.where((both < Status.SINGULAR)[:, None], torch.cat([slopes, second.params], -1), torch.nan)
        solution = solution._replace(
            params=pad(solution.params, added),
            at_zero=pad(solution.at_zero, added),
            free=pad(solution.free, added, value=True),
            loglik=solution.loglik + solution.density_rows * (problem.scaling.scale / second.scaling.scale).log(),
            n_params=solution.n_params + added[0],
            status=both,
            state=state,
        )
        return Estimates(solution, problem.scaling, params, second.nobs)

    return list(map(joined, second_step(second_data(model, observations, slopes, state))))


def second_data(model: Kalman, observations: Observations, slopes: Tensor, state: dict[str, Tensor]) -> Observations:
    """What the second step is fitted to."""
    if model._controlled:
        return with_controls(model, observations, state)
    if model.method == "ml":
        return observations
    y, x, z, coverage = observations
    x = torch.where(coverage.pattern[..., None], x, 0.0).double()
    return Observations(y.double() - (x * slopes[:, None, None]).sum(-1), x[..., :0], z, coverage)


def with_controls(model: Kalman, observations: Observations, state: dict[str, Tensor]) -> Observations:
    exogenous, _, endogenous, _ = columns(model, observations, state)
    controls = quasi_demeaned(endogenous - state["first_stage"] @ exogenous, observations.coverage, state)
    controls = controls.mT.unflatten(1, observations.y.shape[1:])
    return observations._replace(x=torch.cat([observations.x.double(), controls], -1))


def errors(model: Kalman, observations: Observations, estimates: Estimates) -> Tensor:
    """The covariance of Murphy and Topel (1985). To first order, the first step's error δ adds Wδ to the residual."""
    coverage, second, state = observations.coverage, model._second_step, estimates.solution.state
    moved = observations.x.shape[-1] * (model.method == "differences")
    slopes, params, free = estimates.params[:, :moved], estimates.params[:, moved:], estimates.solution.free[:, moved:]
    data, size = second_data(model, observations, slopes, state), params.shape[-1]
    scaling = Scaling.of(*moments(data.y, data.x, coverage)[:2], torch.float64)
    units = second._layout(data.x.shape[-1]).jacobian(scaling, cost=model.cost)
    first = (_error_of_differences if moved else _error_of_controls)(model, observations, estimates)

    def terms(change: Tensor) -> Tensor:
        residual, own = second._residual(data, params + matvec(units, change[:, :size]), {})
        return second._loglik_terms(
            residual + (change[:, None, size:] @ first.loading).view_as(residual), coverage, own
        )

    zero = params.new_zeros(len(params), size + first.loading.shape[1])
    hessian = derivatives.hessian(lambda change, _: terms(change).sum((1, 2)), zero, ())[:, :size]
    bread = inverse_on(-hessian[..., :size], free)
    carried = units @ bread @ torch.where(free[..., None], hessian[..., size:], 0.0)
    carried = torch.cat([identity_like(first.cov)[:moved].expand(len(params), -1, -1), carried], 1)
    # The second step's scores are uncorrelated with the first's error.
    first_part = carried @ first.cov @ carried.mT
    if model.cov_type == "hessian":
        return first_part + pad(units @ bread @ units.mT, (moved, 0, moved, 0))
    scores = derivatives.scores(lambda change: terms(pad(change, (0, first.loading.shape[1]))), zero[:, :size])
    influence = pad(torch.where(free[:, None], scores.flatten(1, 2), 0.0) @ bread @ units.mT, (moved, 0))
    if moved or model.cov_type == "cluster":
        influence, first_part = influence + (carried @ first.terms).mT, torch.zeros_like(first_part)
    return first_part + model._covariance_of_sum(influence.unflatten(1, scores.shape[1:3]), coverage)


class _FirstError(NamedTuple):
    loading: Tensor  # W, [batch, q, cell]
    terms: Tensor  # [batch, q, cell]: δ is their sum
    cov: Tensor  # of δ, if the model holds


def _error_of_differences(model: Kalman, observations: Observations, estimates: Estimates) -> _FirstError:
    (y, x, _, coverage), sign = observations, -1 if model.cost else 1
    weights = slope_weights(first_stage(model, observations, {}))[0].unflatten(-1, y.shape[1:])
    for _ in range(model._dynamics.diffuse):  # the transpose of differencing
        weights = -pad(weights, (0, 1)).diff()
    residual, own = model._residual(observations, estimates.params, {})
    space = model._dynamics.of(own)._replace(prior_variance=None)
    error, variance, counted = kalman.errors(residual, coverage.pattern, space)
    loadings = (kalman.on_errors(weights.transpose(0, 1), coverage.pattern, space) * counted).transpose(0, 1)
    regressors = Terms(tuple(range(x.shape[-1])), False).values(x, coverage)
    cov = cross_products(loadings * variance.sqrt()[:, None])
    return _FirstError(-sign * regressors.flatten(2), sign * (loadings * error[:, None]).flatten(2), cov)


def _error_of_controls(model: Kalman, observations: Observations, estimates: Estimates) -> _FirstError:
    state, start = estimates.solution.state, model._layout(observations.x.shape[-1]).slopes.stop
    first = first_stage(model, observations, state)
    coefficients = estimates.params[:, None, start : start + len(model._controlled)]
    error = coefficients @ first.errors
    loading = quasi_demeaned(-first.basis if model.cost else first.basis, observations.coverage, state)
    return _FirstError(loading, first.basis * error, first.cov(error, observations.coverage)[:, 0])
