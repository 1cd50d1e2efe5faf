"""The local level model on a complete panel, in the basis that makes it diagonal.

First differences of the model have the covariance σ_level² I + σ_v² DD′, with D the differencing matrix. D′D has the
cosines of the type-II discrete cosine transform as eigenvectors, with eigenvalues λⱼ = 2 − 2cos(πj/T). So for j ≥ 1
the cosine coefficients cⱼ of a series are independent, √λⱼ cⱼ has the variance σ_level² + λⱼσ_v², and c₀ holds the
diffuse level. No recursion is needed, and the results equal those of `likelihoods.kalman`.
"""

import math

import torch
from torch import Tensor


def eigenvalues(periods: int, like: Tensor) -> Tensor:
    """λⱼ for j = 1…T − 1."""
    index = torch.arange(1, periods, dtype=like.dtype, device=like.device)
    return 4 * torch.sin(index * (math.pi / (2 * periods))).square()


def spectral_cross_products(variables: Tensor) -> Tensor:
    """Σᵢ cᵢⱼcᵢⱼ′ for j = 1…T − 1: [batch, variable, firm, time] -> [batch, frequency, variable, variable]."""
    batch, count, firms, periods = variables.shape
    index = torch.arange(periods, dtype=variables.dtype, device=variables.device)
    cosines = _cosines(index, index + 0.5, periods).mul_(math.sqrt(2 / periods))
    coefficients = (cosines @ variables.flatten(0, 2).mT).view(periods, batch, count, firms)
    return (coefficients @ coefficients.mT).narrow(0, 1, periods - 1).transpose(0, 1)


def smoothed_means(residual: Tensor, sigma_v: Tensor, sigma_level: Tensor) -> Tensor:
    """The smoothed level, which shrinks each cosine by wⱼ = σ_level² / (σ_level² + λⱼσ_v²).

    A product of two cosines is a sum of two, so the smoother's matrix is h(t − s) + h(t + s + 1), with
    h(m) = (1/2 + Σⱼ wⱼ cos(πjm/T)) / T. residual: [batch, firm, time]. The parameters are [batch, 1, 1].
    """
    periods = residual.shape[-1]
    level, noise = sigma_level.squeeze(1).square(), sigma_v.squeeze(1).square()
    shrinkage = level / (level + eigenvalues(periods, residual) * noise)
    lags = torch.arange(1 - periods, 2 * periods, dtype=residual.dtype, device=residual.device)
    kernel = (0.5 + shrinkage @ _cosines(lags.narrow(0, periods, periods - 1), lags, periods)) / periods
    differences, sums = kernel.unfold(-1, periods, 1).split(periods, 1)
    return torch.bmm(residual, differences.flip(1).add_(sums))


def _cosines(frequencies: Tensor, times: Tensor, periods: int) -> Tensor:
    return torch.outer(frequencies * (math.pi / periods), times).cos_()
