"""Endogenous regressors (section 2). A first step changes the data, and the plain estimator is the second.

Differences: the slopes come from eq. 4 by least squares or instruments, and the filter runs on their residuals.
Control function: each endogenous regressor's first-stage residual joins the regressors (Kim and Kim 2011).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.driver import residuals_at
from torchfrontier.core.inference.covariance import covariance_of_sum
from torchfrontier.core.numerics.linalg import cross_products, identity_like, inverse_on, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.records import Estimates, Problem, Solution
from torchfrontier.core.sample import COLLINEAR, Observations, Scaling, moments
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Terms
from torchfrontier.models.kalman import likelihood
from torchfrontier.models.kalman.first_stage import (
    FirstStep,
    columns,
    first_stage,
    quasi_demeaned,
    roles,
    size_ratio,
    slope_weights,
    without_effects,
)
from torchfrontier.models.kalman.options import KalmanOptions, controlled, dynamics_of, second_step


def estimate(
    model: KalmanOptions, problem: Problem, then: Callable[[Observations], list[Estimates]]
) -> list[Solution[FirstStep]]:
    """The first step, joined to each of the second's optima, in the data's units."""
    observations, random_effects = problem.observations, controlled(model) and dynamics_of(model).intercept
    state = FirstStep(size_ratio(model, observations) if random_effects else None)
    first, (_, instruments) = first_stage(model, observations, state), roles(model)
    if instruments.columns:
        state = state._replace(strength=first.strength(len(instruments.columns), problem.pattern))
    weights, identified = slope_weights(first)
    if model.method == "differences":
        response, _ = without_effects(model, observations, observations.y[:, None].double(), state)
        slopes = matvec(weights, response[:, 0])
    else:
        slopes, state = weights[:, :0, 0], state._replace(first_stage=first.endogenous @ first.basis.mT @ first.inverse)
        identified = identified & (first.errors.square().sum(-1) > COLLINEAR * first.endogenous.square().sum(-1)).all(
            -1
        )

    def joined(second: Estimates) -> Solution[FirstStep]:
        solution, added = second.solution, (slopes.shape[-1], 0)
        return solution._replace(
            params=torch.cat([slopes, second.params], -1),
            at_zero=pad(solution.at_zero, added),
            free=pad(solution.free, added, value=True),
            loglik=second.loglik,
            n_params=solution.n_params + added[0],
            status=solution.status.masked_fill(~identified, Status.SINGULAR),
            state=state,
        )

    return list(map(joined, then(second_data(model, observations, slopes, state))))


def second_data(model: KalmanOptions, observations: Observations, slopes: Tensor, state: FirstStep) -> Observations:
    """What the second step is fitted to."""
    if controlled(model):
        return with_controls(model, observations, state)
    if model.method == "ml":
        return observations
    y, x, z, pattern = observations
    x = torch.where(pattern.mask[..., None], x, 0.0).double()
    return Observations(y.double() - (x * slopes[:, None, None]).sum(-1), x[..., :0], z, pattern)


def with_controls(model: KalmanOptions, observations: Observations, state: FirstStep) -> Observations:
    exogenous, _, endogenous, _ = columns(model, observations, state)
    assert state.first_stage is not None
    controls = quasi_demeaned(endogenous - state.first_stage @ exogenous, observations.pattern, state)
    controls = controls.mT.unflatten(1, observations.y.shape[1:])
    return observations._replace(x=torch.cat([observations.x.double(), controls], -1))


def errors(model: KalmanOptions, observations: Observations, estimates: Estimates) -> Tensor:
    """The covariance of Murphy and Topel (1985). To first order, the first step's error δ adds Wδ to the residual."""
    pattern, second, state = observations.pattern, second_step(model), estimates.solution.state
    moved = observations.x.shape[-1] * (model.method == "differences")
    slopes, params, free = estimates.params[:, :moved], estimates.params[:, moved:], estimates.solution.free[:, moved:]
    data, size = second_data(model, observations, slopes, state), params.shape[-1]
    scaling = Scaling.of(*moments(data.y, data.x, pattern)[:2], torch.float64)
    units = second.parameters(data.x.shape[-1]).jacobian(scaling, cost=model.cost)
    first = (_error_of_differences if moved else _error_of_controls)(model, observations, estimates)

    def terms(change: Tensor) -> Tensor:
        at = second.residuals(data, params + matvec(units, change[:, :size]), estimates.solution)
        return second.loglik_terms(
            at._replace(values=at.values + (change[:, None, size:] @ first.loading).view_as(at.values))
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
    return first_part + covariance_of_sum(model, influence.unflatten(1, scores.shape[1:3]), pattern)


class _FirstError(NamedTuple):
    loading: Tensor  # W, [batch, q, cell]
    terms: Tensor  # [batch, q, cell]: δ is their sum
    cov: Tensor  # of δ, if the model holds


def _error_of_differences(model: KalmanOptions, observations: Observations, estimates: Estimates) -> _FirstError:
    (y, x, _, pattern), sign = observations, -1 if model.cost else 1
    weights = slope_weights(first_stage(model, observations, FirstStep()))[0].unflatten(-1, y.shape[1:])
    for _ in range(dynamics_of(model).diffuse):  # the transpose of differencing
        weights = -pad(weights, (0, 1)).diff()
    residual, _, params, *_ = residuals_at(model, observations, estimates)
    space = dynamics_of(model).of(params)._replace(prior_variance=None)
    error, variance, counted = likelihood.errors(residual, pattern.mask, space)
    loadings = (likelihood.on_errors(weights.transpose(0, 1), pattern.mask, space) * counted).transpose(0, 1)
    regressors = Terms(tuple(range(x.shape[-1])), False).values(x, pattern)
    cov = cross_products(loadings * variance.sqrt()[:, None])
    return _FirstError(-sign * regressors.flatten(2), sign * (loadings * error[:, None]).flatten(2), cov)


def _error_of_controls(model: KalmanOptions, observations: Observations, estimates: Estimates) -> _FirstError:
    state, start = estimates.solution.state, model.parameters(observations.x.shape[-1]).slopes.stop
    first = first_stage(model, observations, state)
    coefficients = estimates.params[:, None, start : start + len(controlled(model))]
    error = coefficients @ first.errors
    loading = quasi_demeaned(-first.basis if model.cost else first.basis, observations.pattern, state)
    return _FirstError(loading, first.basis * error, first.cov(error, observations.pattern)[:, 0])
