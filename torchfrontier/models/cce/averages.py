"""The regression of each firm on the cross-section averages Hₜ = [1, ȳₜ, x̄ₜ′], which stand in for the factors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cholesky, diagonal, identity_like
from torchfrontier.core.numerics.within import period_effects
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import COLLINEAR, Sample
from torchfrontier.models.linear.least_squares import orthonormal, project

_OWN_VARIATION = 1e-10
"""The least sum of squares, in standard units, from which a firm's own slope is estimated."""


class AveragesState(NamedTuple):
    functions: Tensor  # [batch, time, k + 2]: an orthonormal basis of H, with zeros for the averages that add nothing

    @staticmethod
    def of(sample: Sample) -> "AveragesState":
        """Plain means also move with which firms are present, so the averages are net of the firms' levels."""
        present = sample.pattern.mask.any(1, keepdim=True)
        averages = period_effects(sample.variables, sample.pattern)[:, :, None].unbind(1)
        return AveragesState(orthonormal([present.double(), *averages], present, negligible=COLLINEAR)[:, 0].mT)

    def basis(self, pattern: ObservationPattern) -> Tensor:
        """Orthonormal over each firm's periods, [batch, firm, function, time]."""
        return orthonormal(self.functions.mT[:, None].unbind(2), pattern.mask, negligible=COLLINEAR**1.5)


class FirmRegressions(NamedTuple):
    products: Tensor  # [batch, firm, k + 1, k + 1]: [Xᵢ, yᵢ]′M[Xᵢ, yᵢ]
    spare: Tensor  # [batch, firm]: the rows that H leaves

    @staticmethod
    def of(sample: Sample, state: AveragesState) -> "FirmRegressions":
        basis = state.basis(sample.pattern)
        left = (sample.variables - project(sample.variables, basis)).transpose(1, 2)
        return FirmRegressions(left @ left.mT, sample.pattern.counts - basis.detach().square().sum((2, 3)).round())

    def own_slopes(self) -> tuple[Tensor, Tensor]:
        """bᵢ [batch, firm, k], and which firms have them. With under k + 2 spare rows their variance is infinite."""
        gram = self.products[..., :-1, :-1]
        factor, definite = cholesky(gram.detach())
        known = definite & (diagonal(factor).square() > _OWN_VARIATION).all(-1) & (self.spare >= gram.shape[-1] + 2)
        factor, _ = cholesky(torch.where(known[..., None, None], gram, identity_like(gram)))
        half = torch.linalg.solve_triangular(factor, self.products[..., :-1, -1:], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0] * known[..., None], known


def mean_slopes(slopes: Tensor, known: Tensor) -> Tensor:
    """b̄ [batch, k], from `own_slopes`."""
    return slopes.sum(1) / known.sum(1, keepdim=True).clamp_min(1)
