"""Each firm's least-squares fit on the factors, over the periods in which it is observed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal, identity_like
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.factor.regression import Span, present_periods
from torchfrontier.models.linear.least_squares import orthonormal


class Projection(NamedTuple):
    """Θ(Θ′Θ)⁻¹Θ′ (Emvalomatis 2009, eq. 4.18). Series are [batch, variable, firm, time], zero where unobserved."""

    factors: Tensor  # Θ, [batch, time, p], with zeros for the factors that a member lacks
    inverse: Tensor  # (Θ′Θ)⁻¹, [batch, firm, p, p]
    spare: Tensor  # [batch, firm, 1]: a firm's periods less the factors
    mask: Tensor

    @staticmethod
    def of(factors: Tensor, pattern: ObservationPattern) -> "Projection":
        mask, width = pattern.mask, factors.shape[-1]
        spare = mask.sum(-1, keepdim=True) - (factors != 0).any(1).sum(-1)[:, None, None]
        gram = (mask.double() @ (factors[..., None] * factors[..., None, :]).flatten(2)).unflatten(2, (width, width))
        gram = torch.where(spare[..., None] >= 0, gram + torch.diag_embed(diagonal(gram) == 0), identity_like(gram))
        return Projection(factors, 1 / gram if width == 1 else torch.linalg.inv_ex(gram).inverse, spare, mask)

    def loadings(self, series: Tensor) -> Tensor:
        """[batch, variable, firm, p]. They mean nothing for a firm with fewer periods than factors."""
        return (self.inverse[:, None] * (series @ self.factors[:, None])[..., None, :]).sum(-1)

    def outside(self, series: Tensor) -> Tensor:
        """What the factors leave, which is nothing for a firm without a period to spare."""
        left = torch.baddbmm(series.flatten(1, 2), self.loadings(series).flatten(1, 2), self.factors.mT, alpha=-1)
        return left.view(series.shape).masked_fill_(~(self.mask & (self.spare > 0))[:, None], 0.0)


def orthonormal_columns(functions: Tensor, present: Tensor) -> Tensor:
    """Columns [batch, time, r] made orthonormal, in their order, over the periods [batch, time] that are present."""
    return orthonormal(functions.mT[:, None].unbind(2), present[:, None])[:, 0].mT


def period_effects(residual: Tensor, factors: Tensor, pattern: ObservationPattern, *, every_firm: bool) -> Tensor:
    """δ [batch, 1, time] in the least-squares fit of δ + Θαᵢ, with loadings that average zero."""
    span = Span.of(orthonormal_columns(factors, present_periods(pattern)), pattern, every_firm=every_firm)
    return span.split(residual)[0]


def effects(residual: Tensor, common: Tensor, factors: Tensor, pattern: ObservationPattern) -> Tensor:
    """common + Θα̂ᵢ, [batch, firm, time]."""
    return residual - Projection.of(factors, pattern).outside(pattern.observed(residual - common)[:, None])[:, 0]
