"""Feasible generalised least squares where each firm's coefficients on the functions of time W are random.

    yᵢ = Xᵢβ + Wᵢδ₀ + Wᵢuᵢ + εᵢ,    Var(yᵢ) = σ²I + WᵢΛWᵢ′    (Kneip and Sickles 2010, eqs. 42 and 43)

With Wᵢ = QᵢRᵢ and Qᵢ orthonormal, what Qᵢ leaves of a firm's data is the within regression. The coefficients on Qᵢ are
independent of that, with the covariance σ²I + RᵢΛRᵢ′, and make up the between regression.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.hypotheses import TestResult, hausman
from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.linalg import (
    cholesky,
    diagonal,
    eigh,
    identity_like,
    inverse_factor,
    least_squares,
    matvec,
    symmetric_pinv,
)
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Model
from torchfrontier.core.random import Random
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.core.sample import Observations, Sample, Scaling, combination, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.linear.least_squares import regression_covariance, regression_solution
from torchfrontier.models.linear.projection import TimeBasis

_UNSEEN = 1e-10
"""A regression says nothing of a combination of the regressors if it has less than this share of its variance."""


class PartialFit(NamedTuple):
    """Least squares that leaves out the combinations of regressors which do not vary in it."""

    coefficients: Tensor  # [batch, p]
    squares: Tensor
    inverse: Tensor  # [batch, p, p]: the pseudo-inverse of X′X
    seen: Tensor  # [batch, p, p]: the projection on the combinations that do vary

    @staticmethod
    def of(gram: Tensor, nobs: Tensor) -> "PartialFit":
        regressors, rows = gram[:, :-1, :-1], nobs[:, None, None]
        inverse = symmetric_pinv(_finite(regressors / rows), atol=_UNSEEN) / rows
        coefficients = matvec(inverse, gram[:, :-1, -1])
        squares = gram[:, -1, -1] - (coefficients * gram[:, :-1, -1]).sum(-1)
        return PartialFit(coefficients, squares, inverse, (inverse @ regressors).detach())

    @property
    def rank(self) -> Tensor:
        return diagonal(self.seen).sum(-1).round()


class GLSState(NamedTuple):
    root: Tensor  # of Λ / σ²
    variance: Tensor  # σ²
    within: Tensor  # the cross products of the within regression
    products: Tensor  # and those of [W, X, y] under GLS


class GLS(NamedTuple):
    """The steps of a fit whose slopes use the variation between firms too."""

    basis: TimeBasis  # of polynomials
    effect_covariance: Callable[[Tensor, PartialFit, Tensor, ObservationPattern], Tensor]
    """An estimate of Λ, which need not be positive, or NaN if there are too few firms for one. It takes Qᵢ′[Wᵢ, Xᵢ, yᵢ]
    as [batch, firm, function, function + k + 1], the within regression, and σ²."""
    intercept: bool

    def statistics(self, observations: Observations, *, cost: bool) -> tuple[SufficientStatistics, Scaling]:
        (data, scaling), pattern = standardised_statistics(self._of_tile, observations, cost=cost), observations.pattern
        assert data.series is not None
        # Only δ₀ can absorb a regressor, so the screening sees what that leaves.
        coefficients = data.series.movedim(-1, 1)
        triangle = self.basis.orthonormal(pattern) @ self._shared_functions(pattern).mT
        between = torch.cat([triangle.expand(*coefficients.shape[:-1], -1), coefficients], -1)
        products = _summed(_weighted(between, pattern), between) + self._padded(data.gram)
        shared = products[:, : self.basis.size, self.basis.size :]
        left = products[:, self.basis.size :, self.basis.size :] - shared.mT @ shared / pattern.nobs[:, None, None]
        return SufficientStatistics(left, sums=data.gram, series=between), scaling

    def estimate(self, problem: Problem) -> Solution[Any]:
        (_, gram, between, _), pattern, size = problem.statistics, problem.pattern, self.basis.size
        assert gram is not None and between is not None
        within, nobs = PartialFit.of(gram, pattern.nobs), pattern.nobs
        solution = regression_solution(
            within.coefficients[:, :0], within.squares, self.basis.rank(pattern) + within.rank, problem
        )
        assert solution.noise is not None
        variance = torch.maximum(solution.noise, problem.resolution).square()

        estimate = self.effect_covariance(between, within, variance, pattern)
        values, vectors = eigh(_finite(estimate / variance[:, None, None]))
        ratio = (vectors * values.clamp_min(0)[:, None]) @ vectors.mT
        triangle = between[:, : pattern.mask.shape[1], :, :size]
        factor, _ = cholesky(triangle @ ratio[:, None] @ triangle.mT + identity_like(ratio))
        whitened = inverse_factor(factor) @ between
        products = _summed(_weighted(whitened, pattern), whitened) + self._padded(gram)
        coefficients, squares = least_squares(products)

        params = coefficients[:, 0 if self.intercept else size :]
        log_determinant = 2 * pattern.total(diagonal(factor).log().sum(-1).expand_as(pattern.counts))
        loglik = -0.5 * (nobs * (LOG_2PI + variance.log()) + log_determinant + squares / variance)
        status = solution.status.masked_fill(values[:, -1] <= 0, Status.BOUNDARY)
        free = torch.ones_like(params, dtype=torch.bool)
        root = vectors * values.clamp_min(0).sqrt()[:, None]
        return solution._replace(
            params=params,
            at_zero=~free,
            free=free,
            loglik=loglik.masked_fill(solution.noise == 0, torch.inf),
            n_params=torch.full_like(nobs, coefficients.shape[-1] + 1 + size * (size + 1) // 2),
            status=status.masked_fill(~estimate.isfinite().flatten(1).all(-1), Status.SINGULAR),
            residual_dof=nobs - coefficients.shape[-1],
            state=detach(GLSState(root, variance, gram, products)),
        )

    def simulate(self, at: Residuals[GLSState], random: Random) -> Tensor:
        coefficients = random.normal(*at.values.shape[:2], self.basis.size) @ at.state.root.mT
        draw = coefficients @ self._shared_functions(at.pattern)[:, 0] + random.normal(*at.values.shape)
        return at.pattern.observed(at.params["sigma_v"] * draw)

    def covariance(self, model: Model, sample: Sample, solution: Solution[GLSState]) -> Tensor:
        """That of least squares on the data multiplied by Var(yᵢ)^(−1/2), with that regression's own residuals."""
        assert solution.residual_dof is not None
        pattern, size = sample.pattern, self.basis.size
        basis, functions = self.basis.orthonormal(pattern), self._shared_functions(pattern)
        # The symmetric root keeps each row in its own period, as Newey–West errors need.
        root = basis @ functions.mT @ solution.state.root[:, None]
        values, vectors = eigh(_finite(root @ root.mT))
        removed = (vectors * (1 - (1 + values.clamp_min(0)).rsqrt())[..., None, :]) @ vectors.mT
        shared = pattern.observed(functions.transpose(1, 2).expand(-1, -1, sample.variables.shape[2], -1))
        variables = torch.cat([shared, sample.variables], 1)
        variables = variables - (_on(basis, variables).mT @ removed @ basis).transpose(1, 2)

        residual = Sample(variables, pattern).residual(least_squares(solution.state.products)[0])
        noise = (pattern.total(residual.square()) / solution.residual_dof).sqrt()
        cov = regression_covariance(model, variables[:, :-1], residual, pattern, noise, solution.residual_dof)
        return cov if self.intercept else cov[:, size:, size:]

    def _of_tile(self, sample: Sample) -> SufficientStatistics:
        coefficients = _on(self.basis.orthonormal(sample.pattern), sample.variables)
        return self.basis.statistics(sample)._replace(series=coefficients.movedim(1, -1))

    def _shared_functions(self, pattern: ObservationPattern) -> Tensor:
        """W, [batch, 1, function, time]: polynomials that are orthogonal over the rows, with a mean square of 1."""
        angle = ((2 * pattern.time - 1) / pattern.periods[:, None, None] - 1).acos()
        chebyshev = (torch.arange(self.basis.size, device=angle.device)[:, None] * angle).cos()
        shares = pattern.mask.sum(1, keepdim=True).double()
        factor, _ = cholesky((chebyshev * shares / shares.sum(-1, keepdim=True)) @ chebyshev.mT)
        return (inverse_factor(factor) @ chebyshev)[:, None]

    def _padded(self, within: Tensor) -> Tensor:
        """With rows and columns for W, of which the within regression has nothing."""
        return pad(within, (self.basis.size, 0, self.basis.size, 0))


def swamy_arora(between: Tensor, _within: PartialFit, variance: Tensor, pattern: ObservationPattern) -> Tensor:
    """The variance of constant effects, from the between regression's residuals (Baltagi and Chang 1994)."""
    counted = _weighted(between, pattern)
    fit = PartialFit.of(_summed(counted, between), pattern.nobs)
    weighted = _summed(counted * pattern.counts[..., None, None], between)[:, :-1, :-1]
    dof, rows = pattern.firms - fit.rank, pattern.nobs - (fit.inverse * weighted).sum((1, 2))
    return torch.where(dof > 0, (fit.squares - dof * variance) / rows, torch.nan)[:, None, None]


def within_moments(between: Tensor, within: PartialFit, variance: Tensor, pattern: ObservationPattern) -> Tensor:
    """Λ from the residuals eᵢ at the within slopes: with Hᵢ = Wᵢ′Wᵢ, ΣWᵢ′eᵢeᵢ′Wᵢ = Σ(HᵢΛHᵢ + σ²Hᵢ).

    In a complete panel this is the covariance of firms' own coefficients less that of their errors. Otherwise it
    weights each firm by what it reveals. δ₀, and slopes that the within regression lacks, are fitted to e first.
    """
    size = between.shape[2]
    triangle, variables = between[..., :size], between[..., size:]
    unseen = variables[..., :-1] @ (identity_like(within.seen) - within.seen)[:, None]
    pooled = torch.cat([triangle, unseen, variables @ combination(within.coefficients)[:, None, :, None]], -1)
    fit = PartialFit.of(_summed(pooled, pooled), pattern.nobs)
    sums = (triangle.mT @ (pooled @ combination(fit.coefficients)[:, None, :, None]))[..., 0]
    information = triangle.mT @ triangle
    target = sums.mT @ sums - variance[:, None, None] * information.sum(1)
    pairs = (information.flatten(2).mT @ information.flatten(2)).view(-1, size, size, size, size)
    factor, definite = cholesky(pairs.transpose(2, 3).reshape(-1, size**2, size**2))
    estimate = torch.cholesky_solve(target.reshape(-1, size**2, 1), factor).view(-1, size, size)
    enough = definite & (pattern.firms * size > fit.rank)
    return torch.where(enough[:, None, None], (estimate + estimate.mT) / 2, torch.nan)


def hausman_test(fit: Fit) -> TestResult:
    state, k = fit.solution.state, fit.layout.k
    root = inverse_factor(cholesky(state.products[:, :-1, :-1])[0])
    slopes = slice(root.shape[-1] - k, None)
    beta, inverse = least_squares(state.products)[0][:, slopes], (root.mT @ root)[:, slopes, slopes]
    return against_within(state.within, beta, inverse, state.variance, fit)


def against_within(gram: Tensor, beta: Tensor, inverse: Tensor, variance: Tensor, fit: Fit) -> TestResult:
    """Hausman's test of slopes with the covariance σ² · inverse, given the within regression's cross products.

    Both covariances use one estimate of σ², so that their difference is never negative.
    """
    nobs = fit.estimates.nobs
    within = PartialFit.of(gram, nobs)
    # Where the within regression has no estimate, both get the same one, and so no degree of freedom.
    seen, variance = within.seen, variance[:, None, None]
    unseen = (identity_like(seen) - seen) / nobs[:, None, None]
    consistent, efficient = variance * (within.inverse + unseen), variance * (seen @ inverse @ seen + unseen)
    return hausman(within.coefficients, consistent, matvec(seen, beta), efficient)


def _on(basis: Tensor, variables: Tensor) -> Tensor:
    """Qᵢ′ times [batch, variable, firm, time]: [batch, firm, function, variable]."""
    return basis @ variables.permute(0, 2, 3, 1)


def _weighted(between: Tensor, pattern: ObservationPattern) -> Tensor:
    return between if pattern.weights is None else between * pattern.weights[..., None, None]


def _summed(left: Tensor, right: Tensor) -> Tensor:
    """Σᵢ leftᵢ′rightᵢ, of [batch, firm, function, variable]."""
    return left.flatten(1, 2).mT @ right.flatten(1, 2)


def _finite(matrix: Tensor) -> Tensor:
    """The NaN of a member that has failed would stop an eigendecomposition for all."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)
