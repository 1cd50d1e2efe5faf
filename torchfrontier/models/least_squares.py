"""What the estimators share that fit each firm's effect by least squares, and score it against the best firm's."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.linalg import cross_products
from torchfrontier.core.random import Random
from torchfrontier.core.records import Prediction, Problem, Solution
from torchfrontier.core.relative import Trim, relative_log_efficiency
from torchfrontier.core.special import LOG_2PI, safe_sqrt
from torchfrontier.core.status import Status


@dataclass(frozen=True, kw_only=True)
class LeastSquaresEstimator(Estimator):
    """trim: the share of each period's effects, at each end, that is pulled in before scoring."""

    trim: Trim = 0.0

    _simulates = True
    _derivatives = 2

    @abstractmethod
    def _effects(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        """[batch, firm, time], or [batch, firm, 1] where they are constant."""

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        effect = self._effects(residual, coverage, own)
        return Prediction(effect, relative_log_efficiency(effect, coverage, self.trim))

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._with_new_noise(residual, coverage, own, random)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._effects(self._with_new_noise(residual, coverage, own, random), coverage, own)

    def _with_new_noise(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        effect = self._effects(residual, coverage, own)
        return coverage.observed(effect + own["sigma_v"] * random.normal(*residual.shape))

    def _regression_covariance(
        self, regressors: Tensor, residual: Tensor, coverage: Coverage, noise: Tensor, dof: Tensor
    ) -> Tensor:
        """Of least squares on [batch, p, firm, time], whose residuals have this spread and degrees of freedom."""
        variance = noise.masked_fill(noise == 0, 1.0).square()[:, None, None]

        def scores() -> Tensor:
            weight = residual / variance
            if self.cov_type != "cluster":  # residuals are smaller than errors by the share of rows that the fit uses
                weight = weight * (coverage.nobs / dof).sqrt()[:, None, None]
            return (regressors * weight[:, None]).movedim(1, -1)

        free = regressors.new_ones(regressors.shape[:2], dtype=torch.bool)
        cov = self._sandwich(lambda: cross_products(regressors) / variance, scores, free, coverage)
        return cov.masked_fill((noise == 0)[:, None, None], 0.0)


def regression_solution(params: Tensor, squares: Tensor, nuisance: Tensor, problem: Problem) -> Solution:
    """The solution of a regression that leaves this sum of squares, and has so many coefficients besides `params`."""
    nobs, estimated = problem.coverage.nobs, nuisance + params.shape[-1]
    exact = squares <= nobs * problem.resolution.square()
    loglik = -0.5 * nobs * (LOG_2PI + 1 + (squares.masked_fill(exact, 1.0) / nobs).log())
    free = torch.ones_like(params, dtype=torch.bool)
    return Solution(
        params=params,
        at_zero=~free,
        free=free,
        loglik=loglik.masked_fill(exact, torch.inf),
        density_rows=nobs,
        n_params=estimated + 1,
        status=torch.where(exact, Status.BOUNDARY, Status.CONVERGED),
        iterations=torch.zeros_like(nobs, dtype=torch.long),
        residual_dof=nobs - estimated,
        noise=safe_sqrt(squares.masked_fill(exact, 0.0) / (nobs - estimated)),
    )


def orthonormal(functions: Iterable[Tensor], pattern: Tensor) -> Tensor:
    """Functions of time, made orthonormal over each firm's periods: [batch, firm, function, time].

    Gram–Schmidt, done twice for accuracy. A firm keeps no more functions than it has periods, and the rest are zero.
    """
    counts = pattern.sum(-1, keepdim=True)
    done: list[Tensor] = []
    for function in functions:
        function = function * (pattern & (counts > len(done)))
        for earlier in done * 2:
            function = function - earlier * (earlier * function).sum(-1, keepdim=True)
        squares = function.square().sum(-1, keepdim=True)
        done.append(function * squares.masked_fill(squares < 1e-200, 1.0).rsqrt())  # a norm has no curvature at zero
    return torch.stack(done, -2)


def project(series: Tensor, basis: Tensor) -> Tensor:
    """[batch, variable, firm, time] projected on each firm's orthonormal basis, or on one that all firms share."""
    if basis.shape[1] == 1:
        return (series.flatten(1, 2) @ basis[:, 0].mT @ basis[:, 0]).view(series.shape)
    return (series.transpose(1, 2) @ basis.mT @ basis).transpose(1, 2)
