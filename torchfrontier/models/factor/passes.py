"""The three passes that `kss` makes over a complete panel. Each keeps a few sums, and so works in the cache."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import blockwise, members_in
from torchfrontier.core.numerics.linalg import cross_products, inverse_factor, matvec
from torchfrontier.core.records import Problem
from torchfrontier.core.sample import Sample
from torchfrontier.core.statistics import SufficientStatistics


def spectra(sample: Sample, vectors: Tensor) -> SufficientStatistics:
    """Σᵢ cᵢⱼcᵢⱼ′, where c are the coefficients of the variables, less period means, on the penalty's eigenvectors.

    The first two of those [j, time] span the straight lines, which a spline follows at no cost.
    """
    variables = sample.variables
    coefficients = (vectors @ variables.flatten(0, 2).mT).unflatten(1, variables.shape[:3])
    coefficients -= coefficients.mean(-1, keepdim=True)
    products = (coefficients @ coefficients.mT).transpose(0, 1)
    return SufficientStatistics(products[:, 2:].sum(1), sums=products)


def residual_covariance(problem: Problem, beta: Tensor) -> Tensor:
    """n⁻¹Σᵢ rᵢrᵢ′ for the residuals less their period means, in standard units: [batch, time, time]."""

    def tile(y: Tensor, x: Tensor, slopes: Tensor) -> Tensor:
        residual = torch.baddbmm(y.flatten(1)[:, None].double(), slopes, x.flatten(1, 2).double().mT, alpha=-1)
        residual = residual.view(y.shape) - residual.view(y.shape).mean(1, keepdim=True)
        return residual.mT @ residual

    (y, x, *_), (matrix, pooled) = problem.observations, problem.scaling.slopes()
    products = blockwise(tile, y, x, (matvec(matrix, beta) + pooled)[:, None], size=members_in("tile", x))
    return products / (y.shape[1] * problem.scaling.scale.square())[:, None, None]


def remainder_products(problem: Problem, factors: Tensor) -> Tensor:
    """The cross products of what period means and orthonormal factors leave of the standardised variables."""

    def tile(y: Tensor, x: Tensor, factors: Tensor, whitening: Tensor) -> Tensor:
        # Each regressor takes its own copy of the factors, so that x is read as it lies.
        k, width = x.shape[-1], factors.shape[-1]
        each = factors[:, :, None, None] * torch.eye(k, dtype=factors.dtype, device=factors.device)[..., None]
        each = each.reshape(len(x), x.shape[2] * k, k * width)
        scores = torch.cat([each.mT @ x.flatten(2).double().mT, factors.mT @ y.double().mT], 1)
        return cross_products(whitening @ (scores - scores.mean(-1, keepdim=True)).view(len(x), k + 1, -1))

    assert problem.statistics.sums is not None
    y, x, *_ = problem.observations
    explained = blockwise(tile, y, x, factors, inverse_factor(problem.scaling.factor), size=members_in("tile", x))
    return problem.statistics.sums.sum(1) - explained
