"""Feasible generalised least squares where each firm's coefficients on the functions of time W are random.

    yᵢ = Xᵢβ + Wᵢδ₀ + Wᵢuᵢ + εᵢ,    Var(yᵢ) = σ²I + WᵢΛWᵢ′    (Kneip and Sickles 2010, eqs. 42 and 43)

With Wᵢ = QᵢRᵢ and Qᵢ orthonormal, what Qᵢ leaves of a firm's data is the within regression. The coefficients on Qᵢ are
independent of that, with the covariance σ²I + RᵢΛRᵢ′, and make up the between regression.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import Hypothesis, Outcomes, hausman
from torchfrontier.core.linalg import (
    cholesky,
    cross_products,
    diagonal,
    identity_like,
    inverse_factor,
    least_squares,
    matvec,
)
from torchfrontier.core.model import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample, Scaling, combination
from torchfrontier.core.scanning import Scan
from torchfrontier.core.special import LOG_2PI
from torchfrontier.core.status import Status
from torchfrontier.models.least_squares import regression_solution
from torchfrontier.models.projection import ProjectionEstimator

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
        inverse = torch.linalg.pinv(_finite(regressors / rows), atol=_UNSEEN, hermitian=True) / rows
        coefficients = matvec(inverse, gram[:, :-1, -1])
        squares = gram[:, -1, -1] - (coefficients * gram[:, :-1, -1]).sum(-1)
        return PartialFit(coefficients, squares, inverse, (inverse @ regressors).detach())

    @property
    def rank(self) -> Tensor:
        return diagonal(self.seen).sum(-1).round()


class GLSFit(Fit):
    estimator: "GLSEstimator"

    @property
    def _diffuse_states(self) -> Tensor:
        """`effect` spends a row on each of a firm's coefficients, though the likelihood counts only their mean."""
        model = self.estimator
        return (model._rank(Coverage.of(self.panel.mask)) - model._functions) * model._random


@dataclass(frozen=True, kw_only=True)
class GLSEstimator(ProjectionEstimator):
    """A projection estimator on polynomials in time, whose slopes may use the variation between firms too."""

    _fit_type = GLSFit

    @property
    @abstractmethod
    def _random(self) -> bool:
        """Whether they do. If not, this is the within estimator."""

    @property
    def _optimises(self) -> Literal["likelihood", "squares"] | None:
        return None if self._random else "squares"

    @abstractmethod
    def _effect_covariance(self, between: Tensor, within: PartialFit, variance: Tensor, coverage: Coverage) -> Tensor:
        """An estimate of Λ, which need not be positive, or NaN if there are too few firms for one.

        between: Qᵢ′[Wᵢ, Xᵢ, yᵢ], [batch, firm, function, function + k + 1]. variance: σ².
        """

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        several = Requirement(coverage.firms >= 2, "Random effects take at least two firms. Add firms, or use fe.")
        return super()._requirements(coverage, k) + [several] * self._random

    def _explain_singularity(self) -> str:
        return (
            "There are too few firms to estimate the spread of their effects: it takes two more than there are terms "
            "that differ among firms. Drop terms, or use fe."
        )

    def _tests(self) -> dict[str, Hypothesis]:
        test = Hypothesis("Hausman test", "the effects are unrelated to the regressors", _hausman)
        return super()._tests() | ({"hausman": test} if self._random else {})

    def _quadratic(self, coverage: Coverage) -> bool:
        return not self._random

    def _scan(self, sample: Sample) -> Scan:
        if not self._random:
            return super()._scan(sample)
        coefficients = _on(self._orthonormal_basis(sample.coverage), sample.variables)
        return Scan(cross_products(self._within(sample)), series=coefficients.movedim(1, -1))

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        data, scaling = super()._scan_all(y, x, coverage)
        if data.series is None:
            return data, scaling
        # Only δ₀ can absorb a regressor, so the screening sees what that leaves.
        coefficients = data.series.movedim(-1, 1)
        triangle = self._orthonormal_basis(coverage) @ self._shared_functions(coverage).mT
        between = torch.cat([triangle.expand(*coefficients.shape[:-1], -1), coefficients], -1)
        products = _summed(between, between) + self._padded(data.gram)
        shared = products[:, : self._functions, self._functions :]
        left = products[:, self._functions :, self._functions :] - shared.mT @ shared / coverage.nobs[:, None, None]
        return Scan(left, sums=data.gram, series=between), scaling

    def _solve(self, problem: Problem) -> Solution:
        if not self._random:
            return super()._solve(problem)
        (_, gram, between), coverage, size = problem.data, problem.coverage, self._functions
        assert gram is not None and between is not None
        within, nobs = PartialFit.of(gram, coverage.nobs), coverage.nobs
        solution = regression_solution(
            within.coefficients[:, :0], within.squares, self._rank(coverage) + within.rank, problem
        )
        assert solution.noise is not None
        variance = torch.maximum(solution.noise, problem.resolution).square()

        estimate = self._effect_covariance(between, within, variance, coverage)
        values, vectors = torch.linalg.eigh(_finite(estimate / variance[:, None, None]))
        ratio = (vectors * values.clamp_min(0)[:, None]) @ vectors.mT
        triangle = between[:, : coverage.pattern.shape[1], :, :size]
        factor, _ = cholesky(triangle @ ratio[:, None] @ triangle.mT + identity_like(ratio))
        whitened = inverse_factor(factor) @ between
        products = _summed(whitened, whitened) + self._padded(gram)
        coefficients, squares = least_squares(products)

        params = coefficients[:, 0 if self._intercept else size :]
        log_determinant = 2 * diagonal(factor).log().sum(-1).expand_as(coverage.counts).sum(-1)
        loglik = -0.5 * (nobs * (LOG_2PI + variance.log()) + log_determinant + squares / variance)
        status = solution.status.masked_fill(values[:, -1] <= 0, Status.BOUNDARY)
        free = torch.ones_like(params, dtype=torch.bool)
        state = {
            "root": vectors * values.clamp_min(0).sqrt()[:, None],  # of Λ / σ²
            "variance": variance,
            "within": gram,
            "products": products,
        }
        return solution._replace(
            params=params,
            at_zero=~free,
            free=free,
            loglik=loglik.masked_fill(solution.noise == 0, torch.inf),
            n_params=torch.full_like(nobs, coefficients.shape[-1] + 1 + size * (size + 1) // 2),
            status=status.masked_fill(~estimate.isfinite().flatten(1).all(-1), Status.SINGULAR),
            residual_dof=nobs - coefficients.shape[-1],
            state={name: value.detach() for name, value in state.items()},
        )

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        if not self._random:
            return super()._simulate(residual, coverage, own, random)
        coefficients = random.normal(*residual.shape[:2], self._functions) @ own["root"].mT
        draw = coefficients @ self._shared_functions(coverage)[:, 0] + random.normal(*residual.shape)
        return coverage.observed(own["sigma_v"] * draw)

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """That of least squares on the data multiplied by Var(yᵢ)^(−1/2), with that regression's own residuals."""
        if not self._random:
            return super()._covariance(sample, solution)
        assert solution.residual_dof is not None
        coverage, size = sample.coverage, self._functions
        basis, functions = self._orthonormal_basis(coverage), self._shared_functions(coverage)
        # The symmetric root keeps each row in its own period, as Newey–West errors need.
        root = basis @ functions.mT @ solution.state["root"][:, None]
        values, vectors = torch.linalg.eigh(_finite(root @ root.mT))
        removed = (vectors * (1 - (1 + values.clamp_min(0)).rsqrt())[..., None, :]) @ vectors.mT
        shared = coverage.observed(functions.transpose(1, 2).expand(-1, -1, sample.variables.shape[2], -1))
        variables = torch.cat([shared, sample.variables], 1)
        variables = variables - (_on(basis, variables).mT @ removed @ basis).transpose(1, 2)

        residual = Sample(variables, coverage).residual(least_squares(solution.state["products"])[0])
        noise = (residual.square().sum((1, 2)) / solution.residual_dof).sqrt()
        cov = self._regression_covariance(variables[:, :-1], residual, coverage, noise, solution.residual_dof)
        return cov if self._intercept else cov[:, size:, size:]

    def _shared_functions(self, coverage: Coverage) -> Tensor:
        """W, [batch, 1, function, time]: polynomials that are orthogonal over the rows, with a mean square of 1."""
        angle = ((2 * coverage.time - 1) / coverage.periods[:, None, None] - 1).acos()
        chebyshev = (torch.arange(self._functions, device=angle.device)[:, None] * angle).cos()
        shares = coverage.pattern.sum(1, keepdim=True).double()
        factor, _ = cholesky((chebyshev * shares / shares.sum(-1, keepdim=True)) @ chebyshev.mT)
        return (inverse_factor(factor) @ chebyshev)[:, None]

    def _padded(self, within: Tensor) -> Tensor:
        """With rows and columns for W, of which the within regression has nothing."""
        return pad(within, (self._functions, 0, self._functions, 0))


def swamy_arora(between: Tensor, variance: Tensor, coverage: Coverage) -> Tensor:
    """The variance of constant effects, from the between regression's residuals (Baltagi and Chang 1994)."""
    fit = PartialFit.of(_summed(between, between), coverage.nobs)
    weighted = _summed(between * coverage.counts[..., None, None], between)[:, :-1, :-1]
    dof, rows = coverage.firms - fit.rank, coverage.nobs - (fit.inverse * weighted).sum((1, 2))
    return torch.where(dof > 0, (fit.squares - dof * variance) / rows, torch.nan)[:, None, None]


def within_moments(between: Tensor, within: PartialFit, variance: Tensor, coverage: Coverage) -> Tensor:
    """Λ from the residuals eᵢ at the within slopes: with Hᵢ = Wᵢ′Wᵢ, ΣWᵢ′eᵢeᵢ′Wᵢ = Σ(HᵢΛHᵢ + σ²Hᵢ).

    In a complete panel this is the covariance of firms' own coefficients less that of their errors. Otherwise it
    weights each firm by what it reveals. δ₀, and slopes that the within regression lacks, are fitted to e first.
    """
    size = between.shape[2]
    triangle, variables = between[..., :size], between[..., size:]
    unseen = variables[..., :-1] @ (identity_like(within.seen) - within.seen)[:, None]
    pooled = torch.cat([triangle, unseen, variables @ combination(within.coefficients)[:, None, :, None]], -1)
    fit = PartialFit.of(_summed(pooled, pooled), coverage.nobs)
    sums = (triangle.mT @ (pooled @ combination(fit.coefficients)[:, None, :, None]))[..., 0]
    information = triangle.mT @ triangle
    target = sums.mT @ sums - variance[:, None, None] * information.sum(1)
    pairs = (information.flatten(2).mT @ information.flatten(2)).view(-1, size, size, size, size)
    factor, definite = cholesky(pairs.transpose(2, 3).reshape(-1, size**2, size**2))
    estimate = torch.cholesky_solve(target.reshape(-1, size**2, 1), factor).view(-1, size, size)
    enough = definite & (coverage.firms * size > fit.rank)
    return torch.where(enough[:, None, None], (estimate + estimate.mT) / 2, torch.nan)


def _hausman(fit: Fit) -> Outcomes:
    """Both covariances use the within estimate of σ², so that their difference is never negative."""
    state, nobs = fit._solution.state, fit._estimates.nobs
    within, k = PartialFit.of(state["within"], nobs), fit._layout.k
    root = inverse_factor(cholesky(state["products"][:, :-1, :-1])[0])
    slopes = slice(root.shape[-1] - k, None)
    beta, inverse = least_squares(state["products"])[0][:, slopes], (root.mT @ root)[:, slopes, slopes]
    # Where the within regression has no estimate, both get the same one, and so no degree of freedom.
    seen, variance = within.seen, state["variance"][:, None, None]
    unseen = (identity_like(seen) - seen) / nobs[:, None, None]
    consistent, efficient = variance * (within.inverse + unseen), variance * (seen @ inverse @ seen + unseen)
    return hausman(within.coefficients, consistent, matvec(seen, beta), efficient)


def _on(basis: Tensor, variables: Tensor) -> Tensor:
    """Qᵢ′ times [batch, variable, firm, time]: [batch, firm, function, variable]."""
    return basis @ variables.permute(0, 2, 3, 1)


def _summed(left: Tensor, right: Tensor) -> Tensor:
    """Σᵢ leftᵢ′rightᵢ, of [batch, firm, function, variable]."""
    return left.flatten(1, 2).mT @ right.flatten(1, 2)


def _finite(matrix: Tensor) -> Tensor:
    """The NaN of a member that has failed would stop an eigendecomposition for all."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)
