"""The weighting matrix of GMM: the inverse of the moments' covariance Λ, less any moments that are redundant."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cholesky, cross_products, diagonal, identity_like, inverse_factor

_RIDGE = 1e-12
"""Well above the rounding error of a cross product, as a share of it."""
_OWED_TO_RIDGE = 0.01


class Root(NamedTuple):
    """R such that R′R is a generalised inverse of a covariance matrix."""

    matrix: Tensor  # [..., m, m], lower triangular, and zero in the rows and columns that are not kept
    kept: Tensor  # [..., m]: the variables that are not combinations of earlier ones

    @staticmethod
    def of(covariance: Tensor, size: Tensor | None = None) -> "Root":
        """size: [..., m], the variances against which a remainder is judged to be nothing. By default the diagonal.

        With a small ridge, the pivot of a redundant variable consists of the ridge alone. That share is known from the
        inverse factor, so one batched factorisation finds them all, however nearly collinear the others are.
        """
        ridge = _RIDGE * (diagonal(covariance) if size is None else size).detach()
        ridge = ridge.masked_fill(ridge <= 0, 1.0)
        factor, definite = cholesky(covariance.detach() + torch.diag_embed(ridge))
        owed = (inverse_factor(factor).square() * ridge[..., None, :]).sum(-1)
        return Root.on(covariance, (owed < _OWED_TO_RIDGE) & definite[..., None])

    @staticmethod
    def on(covariance: Tensor, kept: Tensor) -> "Root":
        """For variables that are known to be independent. If they are not, none is kept."""
        block = torch.where(kept[..., :, None] & kept[..., None, :], covariance, identity_like(covariance))
        factor, definite = cholesky(block)
        kept = kept & (definite & (diagonal(factor).square() > _RIDGE * diagonal(block)).all(-1))[..., None]
        return Root(inverse_factor(factor) * kept[..., None], kept)


class Weighting(NamedTuple):
    """Λ⁻¹ for m moments that all firms share, followed by q that each firm has to itself, if any.

    Firms are independent, so the own moments of different firms are uncorrelated. Λ is then factorised a firm at a
    time, and the cost is linear in their number.
    """

    shared: Root  # of what the own moments leave of the shared ones
    firm_specific: Root | None = None  # [batch, firm, q, q]
    overlap: Tensor | None = None  # [batch, m, firm × q]: the covariance of shared moments with whitened own ones

    @staticmethod
    def of(shared: Tensor, firm_specific: Tensor | None = None, *, negligible: Tensor | float = 0.0) -> "Weighting":
        """From terms whose outer products sum to Λ: see `MomentCovariance`."""
        return MomentCovariance.of(shared, firm_specific).weighting(negligible=negligible)

    @property
    def rank(self) -> Tensor:
        """[batch]: the number of moments that are not redundant."""
        return self.shared.kept.sum(-1) + (0 if self.firm_specific is None else self.firm_specific.kept.sum((1, 2)))

    def whiten(self, moments: Tensor) -> Tensor:
        """Columns of moments [batch, m + firm × q, column] made uncorrelated, so that their squares sum to m′Λ⁻¹m."""
        if self.firm_specific is None or self.overlap is None:
            return self.shared.matrix @ moments
        m = self.overlap.shape[1]
        firm_specific = (
            self.firm_specific.matrix @ moments[:, m:].unflatten(1, self.firm_specific.kept.shape[1:])
        ).flatten(1, 2)
        return torch.cat([self.shared.matrix @ (moments[:, :m] - self.overlap @ firm_specific), firm_specific], 1)

    def solve(self, moments: Tensor) -> Tensor:
        """Λ⁻¹ times columns of moments."""
        whitened, m = self.whiten(moments), self.shared.kept.shape[1]
        shared = self.shared.matrix.mT @ whitened[:, :m]
        if self.firm_specific is None or self.overlap is None:
            return shared
        firm_specific = (whitened[:, m:] - self.overlap.mT @ shared).unflatten(1, self.firm_specific.kept.shape[1:])
        return torch.cat([shared, (self.firm_specific.matrix.mT @ firm_specific).flatten(1, 2)], 1)


class MomentCovariance(NamedTuple):
    """Λ itself, without the zeros between different firms."""

    shared: Tensor  # [batch, m, m]
    firm_specific: Tensor | None = None  # [batch, firm, q, q]
    between: Tensor | None = None  # [batch, firm, q, m]

    @staticmethod
    def of(shared: Tensor, firm_specific: Tensor | None = None) -> "MomentCovariance":
        """From uncorrelated terms of the moments, [batch, m, firm, term] and [batch, q, firm, term]."""
        if firm_specific is None:
            return MomentCovariance(cross_products(shared))
        return MomentCovariance(
            cross_products(shared),
            products_by_firm(firm_specific, firm_specific),
            products_by_firm(firm_specific, shared),
        )

    def weighting(self, *, negligible: Tensor | float = 0.0) -> Weighting:
        """negligible: [batch, 1], a variance that counts as zero."""

        def size(block: Tensor) -> Tensor:
            return (diagonal(block).flatten(1) + negligible * _OWED_TO_RIDGE / _RIDGE).view(block.shape[:-1])

        firm_specific = None if self.firm_specific is None else Root.of(self.firm_specific, size(self.firm_specific))
        left, overlap = self._beside(firm_specific)
        return Weighting(Root.of(left, size(self.shared)), firm_specific, overlap)

    def weighting_like(self, other: Weighting) -> Weighting:
        """For the moments that another weighting keeps, which saves finding them again."""
        firm_specific = (
            None
            if self.firm_specific is None or other.firm_specific is None
            else Root.on(self.firm_specific, other.firm_specific.kept)
        )
        left, overlap = self._beside(firm_specific)
        return Weighting(Root.on(left, other.shared.kept), firm_specific, overlap)

    def _beside(self, firm_specific: Root | None) -> tuple[Tensor, Tensor | None]:
        if firm_specific is None or self.between is None:
            return self.shared, None
        overlap = (firm_specific.matrix @ self.between).flatten(1, 2).mT
        return self.shared - overlap @ overlap.mT, overlap


def products_by_firm(left: Tensor, right: Tensor) -> Tensor:
    """Each firm's cross products [batch, firm, left, right] of two sets of series [batch, ..., firm, term]."""
    return left.transpose(1, 2) @ right.permute(0, 2, 3, 1)
