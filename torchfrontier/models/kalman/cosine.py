"""The local level model on a complete panel, in the basis that makes it diagonal.

First differences of the model have the covariance σ_level² I + σ_v² DD′, with D the differencing matrix. D′D has the
cosines of the type-II discrete cosine transform as eigenvectors, with eigenvalues λⱼ = 2 − 2cos(πj/T). So for j ≥ 1
the cosine coefficients cⱼ of a series are independent, √λⱼ cⱼ has the variance σ_level² + λⱼσ_v², and c₀ holds the
diffuse level. No recursion is needed, and the results equal those of `likelihoods.kalman`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class _Tables(NamedTuple):
    basis: np.ndarray  # [j = 0…T − 1, time], with rows of unit length but for the first
    waves: np.ndarray  # cos(πjm/T) / T, [j = 1…T − 1, m = 1 − T…2T − 1]


@lru_cache(maxsize=8)
def _tables(periods: int) -> _Tables:
    angles = np.arange(periods) * np.pi / periods
    return _Tables(
        np.cos(np.outer(angles, np.arange(periods) + 0.5)) * np.sqrt(2 / periods),
        np.cos(np.outer(angles[1:], np.arange(1 - periods, 2 * periods))) / periods,
    )


def _like(table: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(table).to(like)


def eigenvalues(periods: int, like: Tensor) -> Tensor:
    """λⱼ for j = 1…T − 1."""
    index = torch.arange(1, periods, dtype=like.dtype, device=like.device)  # not a table: a search copies nothing in
    return 4 * torch.sin(index * (np.pi / (2 * periods))).square()


def spectral_cross_products(variables: Tensor) -> Tensor:
    """Σᵢ cᵢⱼcᵢⱼ′ for j = 1…T − 1: [batch, variable, firm, time] -> [batch, frequency, variable, variable]."""
    batch, count, firms, periods = variables.shape
    coefficients = _like(_tables(periods).basis, variables) @ variables.flatten(0, 2).mT
    coefficients = coefficients.view(periods, batch, count, firms).narrow(0, 1, periods - 1)
    return (coefficients @ coefficients.mT).transpose(0, 1)


def smoothed_means(residual: Tensor, sigma_v: Tensor, sigma_level: Tensor) -> Tensor:
    """The smoothed level, which shrinks each cosine by wⱼ = σ_level² / (σ_level² + λⱼσ_v²).

    A product of two cosines is a sum of two, so the smoother's matrix is h(t − s) + h(t + s + 1), with
    h(m) = (1/2 + Σⱼ wⱼ cos(πjm/T)) / T. residual: [batch, firm, time]. The parameters are [batch, 1, 1].
    """
    periods = residual.shape[-1]
    level, noise = sigma_level.squeeze(1).square(), sigma_v.squeeze(1).square()
    shrinkage = level / torch.addcmul(level, eigenvalues(periods, residual), noise)
    kernel = shrinkage @ _like(_tables(periods).waves, residual) + 0.5 / periods
    differences, sums = kernel.unfold(-1, periods, 1).split(periods, 1)
    return torch.bmm(residual, differences.flip(1).add_(sums))
