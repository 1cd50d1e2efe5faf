"""Principal components of a matrix over periods."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal, eigh
from torchfrontier.core.optimise import derivatives


class PrincipalComponents(NamedTuple):
    values: Tensor  # [batch, r], largest first
    vectors: Tensor  # [batch, time, r]

    def leading(self, dimension: Tensor) -> Tensor:
        """Each member's first so many vectors, [batch, time, r], with zeros where another member has more."""
        width = int(dimension.max())
        return self.vectors[..., :width] * in_use(dimension, width)[:, None]


def in_use(dimension: Tensor, width: int) -> Tensor:
    """[batch, width]: which of the factors each member has."""
    return torch.arange(width, device=dimension.device) < dimension[:, None]


def principal(matrix: Tensor, present: Tensor) -> PrincipalComponents:
    """Of the rows and columns of a positive semidefinite matrix that are `present`. The others come last, as zeros.

    The vectors carry gradients. Those of `eigh` divide by every gap between eigenvalues, and so are NaN when two
    that nothing depends on are equal, as under padding. Here such pairs are left out.
    """
    finite = matrix.detach().nan_to_num(0.0, 0.0, 0.0)
    negated, size = _negated(finite, present)
    values, vectors = eigh(negated)
    values, vectors = (-values).clamp_min(0), vectors * present[..., None]
    if matrix.requires_grad:
        gaps = values[:, None] - values[..., None]
        turn = torch.where(gaps.abs() > 1e-14 * size[..., None], 1 / gaps, 0.0)
        change, mix = vectors.mT @ (matrix - finite) @ vectors, torch.zeros_like(turn)
        for _ in range(derivatives.order()):  # Rayleigh and Schrödinger's series, an order at a time
            moved = change + change @ mix
            mix = turn * (moved - mix * diagonal(moved)[:, None])
        vectors = (vectors + vectors @ mix) * (1 + mix.square().sum(1, keepdim=True)).rsqrt()
    return PrincipalComponents(values, vectors)


def leading_components(matrix: Tensor, present: Tensor, dimension: Tensor) -> PrincipalComponents:
    """At least the first `dimension` of them. On a CPU, LAPACK finds a few of many in a third of the time."""
    width, periods = int(dimension.max()), matrix.shape[-1]
    if matrix.requires_grad or matrix.device.type != "cpu" or type(matrix) is not Tensor or periods < 24 + 8 * width:
        return principal(matrix, present)
    from scipy.linalg.lapack import dsyevr

    negated = _negated(matrix.nan_to_num(0.0, 0.0, 0.0), present)[0].numpy()
    values, vectors = zip(*(dsyevr(one, range="I", il=1, iu=width)[:2] for one in negated), strict=True)
    found = torch.from_numpy(np.stack(values)[:, :width]), torch.from_numpy(np.stack(vectors))
    return PrincipalComponents((-found[0]).clamp_min(0), found[1] * present[..., None])


def _negated(matrix: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix whose lowest eigenvalues are wanted, in which absent periods come last, and the diagonal's size."""
    size = diagonal(matrix).amax(-1, keepdim=True).clamp_min(1e-30)
    return torch.diag_embed(size * ~present) - matrix, size
