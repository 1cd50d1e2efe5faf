"""What the estimators share that fit each firm's effect by least squares, and score it against the best firm's."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.covariance import sandwich
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.numerics.special import LOG_2PI, safe_sqrt
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Model
from torchfrontier.core.random import Random
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.core.relative import Trim
from torchfrontier.core.status import Status


@dataclass(frozen=True, kw_only=True)
class LeastSquaresEstimator(Estimator):
    """A model that is fitted by least squares, and scores firms against the best.

    Parameters
    ----------
    trim : float
        The share of each period's effects, at each end, that is pulled in before scoring.
    """

    trim: Trim = 0.0

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        return _with_new_noise(self, at, random)

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        return self.predict(at._replace(values=_with_new_noise(self, at, random))).effect


def _with_new_noise(model: Model, at: Residuals[Any], random: Random) -> Tensor:
    return at.pattern.observed(model.predict(at).effect + at.params["sigma_v"] * random.normal(*at.values.shape))


def regression_covariance(
    model: Model, regressors: Tensor, residual: Tensor, pattern: ObservationPattern, noise: Tensor, dof: Tensor
) -> Tensor:
    """Of least squares on [batch, p, firm, time], whose residuals have this spread and degrees of freedom."""
    variance = noise.masked_fill(noise == 0, 1.0).square()[:, None, None]

    def scores() -> Tensor:
        weight = residual / variance
        if model.cov_type != "cluster":  # residuals are smaller than errors by the share of rows that the fit uses
            weight = weight * (pattern.nobs / dof).sqrt()[:, None, None]
        return (regressors * weight[:, None]).movedim(1, -1)

    free = regressors.new_ones(regressors.shape[:2], dtype=torch.bool)
    cov = sandwich(model, lambda: cross_products(pattern.weighted(regressors, 0.5)) / variance, scores, free, pattern)
    return cov.masked_fill((noise == 0)[:, None, None], 0.0)


def regression_solution(params: Tensor, squares: Tensor, nuisance: Tensor, problem: Problem) -> Solution[Any]:
    """The solution of a regression that leaves this sum of squares, and has so many coefficients besides `params`."""
    nobs, estimated = problem.pattern.nobs, nuisance + params.shape[-1]
    exact = squares <= nobs * problem.resolution.square()
    loglik = -0.5 * nobs * (LOG_2PI + 1 + (squares.masked_fill(exact, 1.0) / nobs).log())
    return Solution.of(params, nobs, loglik.masked_fill(exact, torch.inf))._replace(
        n_params=estimated + 1,
        status=torch.where(exact, Status.BOUNDARY, Status.CONVERGED),
        residual_dof=nobs - estimated,
        noise=safe_sqrt(squares.masked_fill(exact, 0.0) / (nobs - estimated)),
    )


def orthonormal(functions: Iterable[Tensor], mask: Tensor, *, negligible: float = 0.0) -> Tensor:
    """Functions of time, made orthonormal over each firm's periods: [batch, firm, function, time].

    Gram–Schmidt, done twice for accuracy. A firm keeps no more functions than it has periods, and the rest are zero.

    negligible: for functions that may depend on each other, the sum of squares below which a remainder is zero.
    """
    counts = mask.sum(-1, keepdim=True)
    done: list[Tensor] = []
    for function in functions:
        function = function * (mask if negligible else mask & (counts > len(done)))
        for earlier in done * 2:
            function = function - earlier * (earlier * function).sum(-1, keepdim=True)
        squares = function.square().sum(-1, keepdim=True)
        if negligible:
            function, squares = function * (squares > negligible), squares.clamp_min(negligible)
        done.append(function * squares.masked_fill(squares < 1e-200, 1.0).rsqrt())  # a norm has no curvature at zero
    return torch.stack(done, -2)


def project(series: Tensor, basis: Tensor) -> Tensor:
    """[batch, variable, firm, time] projected on each firm's orthonormal basis, or on one that all firms share."""
    if basis.shape[1] == 1:
        return (series.flatten(1, 2) @ basis[:, 0].mT @ basis[:, 0]).view(series.shape)
    return (series.transpose(1, 2) @ basis.mT @ basis).transpose(1, 2)
