"""Principal components of a matrix over periods."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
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
    size = diagonal(finite).amax(-1, keepdim=True).clamp_min(1e-30)
    values, vectors = torch.linalg.eigh(torch.diag_embed(size * ~present) - finite)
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
