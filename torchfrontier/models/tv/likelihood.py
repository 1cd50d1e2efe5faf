"""Firms' own trends beside coefficients that all firms share (Peyrache and Rambaldi 2012, eq. 8).

    yᵢₜ = Fᵢₜφ + Zᵢₜdₜ + γᵢₜ + vᵢₜ

φ is diffuse, dₜ is a sum of shocks that is zero in the last period, and γᵢ is a stochastic trend plus a diffuse
polynomial. Given φ and d the firms are independent. So each firm's trend is integrated out by itself, which leaves one
normal system in the shocks and φ, whose size does not depend on the number of firms. The results are those of the
Kalman filter and smoother on the stacked state, whose cost is cubic in that number.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.linalg import cholesky, diagonal, eigh, identity_like, inverse_factor


def shock_loadings(to_go: Tensor, orders: int) -> Tensor:
    """How each period's shock moves a random walk and its integral, both zero in the last period.

    to_go: [batch, time], the periods until then. Gives [batch, order, time, shock].
    """
    since = to_go[:, :, None] - torch.arange(1, to_go.shape[-1], device=to_go.device)
    return torch.stack([(since >= 0).to(since.dtype), since.relu()], 1).narrow(1, 0, orders)


class FirmGroup(NamedTuple):
    """Some firms' data, zero where unobserved. Firms with one pattern of gaps share their matrices."""

    moving: Tensor  # Z, [batch, firm, m, time]
    fixed: Tensor  # F and then y, [batch, firm, f + 1, time]
    projector: Tensor  # M, off a firm's polynomial and its missing periods: [batch, pattern, time, time]
    kernels: Tensor  # M K M, for the covariance K of each of its trend's parts: [batch, order, pattern, time, time]
    copies: Tensor  # [batch, pattern]: the firms that have each
    kinds: Tensor  # [batch, firm]: each one's pattern

    def by_firm(self, values: Tensor) -> Tensor:
        """[batch, pattern, ...] values. One pattern is left to broadcast."""
        members = torch.arange(len(values), device=values.device)[:, None]
        return values if values.shape[1] == 1 else values[members, self.kinds]

    def precision(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse covariance of what M leaves of γᵢ + vᵢ, and the sum over firms of its log determinant.

        variances: [batch, 1 + order], the noise's first.
        """
        noise, total = variances[:, 0, None, None, None], variances.detach().sum(-1)[:, None, None, None]
        trend = (variances[:, None, 1:] @ self.kernels.flatten(2)).view(self.projector.shape)
        removed = identity_like(self.projector) - self.projector  # any variance makes the matrix invertible there
        factor, _ = cholesky(trend + noise * self.projector + total * removed)
        root = inverse_factor(factor)
        log_determinant = 2 * diagonal(factor).log().sum(-1) - diagonal(removed).sum(-1) * total[..., 0, 0].log()
        return root.mT @ root - removed / total, (self.copies * log_determinant).sum(-1)

    def products(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Σ Xᵢ′PᵢXᵢ, where X has a column for each of Z in each period, then F and y; and the log determinant."""
        precision, log_determinant = self.precision(variances)
        weighted = times(self.fixed, precision := self.by_firm(precision))
        if precision.shape[1] == 1:
            flat, (batch, _, count, periods) = self.moving.flatten(2), self.moving.shape
            zz = (flat.mT @ flat).view(batch, count, periods, count, periods) * precision[:, :, :, None]
        else:
            zz = torch.einsum("niats,nibs->natbs", self.moving[..., None] * precision[:, :, None], self.moving)
        zf = torch.einsum("niat,nict->natc", self.moving, weighted).flatten(1, 2)
        ff = self.fixed.mT.flatten(1, 2).mT @ weighted.mT.flatten(1, 2)
        return torch.cat(
            [torch.cat([zz.flatten(1, 2).flatten(2), zf], -1), torch.cat([zf.mT, ff], -1)], -2
        ), log_determinant

    def rotated(self, shocks: Tensor) -> "Rotated":
        """For a trend with at most one kind of shock."""
        eigenvalues, vectors = eigh(self.kernels.sum(1) + self.projector - identity_like(self.projector))
        kept = eigenvalues > -0.5  # what M removes has the eigenvalue −1
        columns = torch.cat([torch.einsum("niat,natq->ntiq", self.moving, shocks), self.fixed.movedim(3, 1)], -1)
        basis = (vectors * kept[..., None, :]).mT
        if basis.shape[1] > 1:
            copies = self.by_firm((self.copies > 0)[..., None] & kept).to(basis.dtype)
            rest = self.by_firm(eigenvalues.abs()).flatten(1), copies.flatten(1)
            return Rotated((self.by_firm(basis) @ columns.transpose(1, 2)).flatten(1, 2), None, *rest)
        rest = eigenvalues.abs().flatten(1), (self.copies[..., None] * kept).flatten(1)
        rows = (basis[:, 0] @ columns.flatten(2)).view(columns.shape)
        return Rotated(None, rows.mT @ rows, *rest)


class Rotated(NamedTuple):
    """`FirmGroup` in the eigenvectors of M K M, in which their rows are independent whatever the variances."""

    rows: Tensor | None  # [batch, firm × eigenvector, column]
    spectra: Tensor | None  # with one pattern, their cross products instead: [batch, eigenvector, column, column]
    eigenvalues: Tensor
    copies: Tensor

    def products(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        by_row = torch.addcmul(variances[:, :1], variances[:, 1:].sum(-1, keepdim=True), self.eigenvalues)
        log_determinant = (self.copies * by_row.log()).sum(-1)
        if self.spectra is not None:
            return (by_row.reciprocal()[:, None] @ self.spectra.flatten(2)).view_as(self.spectra[:, 0]), log_determinant
        assert self.rows is not None
        return (self.rows / by_row[..., None]).mT @ self.rows, log_determinant


def times(series: Tensor, precision: Tensor) -> Tensor:
    """P applied to each of a firm's series, [batch, firm, series, time]."""
    if precision.shape[1] == 1:
        return (series.flatten(1, 2) @ precision[:, 0]).view(series.shape)
    return series @ precision


class Firms(NamedTuple):
    """All groups, which are of one kind."""

    groups: tuple[FirmGroup | Rotated, ...]
    shocks: Tensor  # how each moves d, [batch, m, time, shock]

    def products(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Σ Xᵢ′PᵢXᵢ, where X has a column for each shock, then F and y; and the log determinant."""
        gram, logs = self.summed(variances)
        return self.in_shocks(gram), logs

    def summed(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        parts = (firms.products(variances) for firms in self.groups)
        return reduce(lambda total, part: (total[0] + part[0], total[1] + part[1]), parts)

    def in_shocks(self, gram: Tensor) -> Tensor:
        shocks = self.shocks.flatten(1, 2)
        for _ in range(2 if isinstance(self.groups[0], FirmGroup) else 0):
            gram = torch.cat([gram[..., : shocks.shape[1]] @ shocks, gram[..., shocks.shape[1] :]], -1).mT
        return gram


class StackedSystem(NamedTuple):
    """Henderson's mixed-model equations for the standardised shocks and φ, factored with y as the last column."""

    sigmas: Tensor  # of each shock, and 1 for each of φ and for y
    factor: Tensor
    squares: Tensor  # of the generalised residuals
    log_determinant: Tensor  # of the covariance V, and of F′V⁻¹F

    @staticmethod
    def of(gram: Tensor, logs: Tensor, shared: Tensor) -> "StackedSystem":
        """From the firms' `products`, and the variance of each shock to d."""
        rest = (0, gram.shape[-1] - shared.shape[-1])
        sigmas = pad((shared + 1e-40).sqrt(), rest, value=1.0)  # at zero itself a root has no derivative
        lift = 1 + 1e-12 * gram[:, -1, -1:].detach()  # which lets an exact fit be factored
        prior = torch.cat([pad(torch.ones_like(shared), (0, rest[1] - 1)), lift], -1)
        factor, failure = torch.linalg.cholesky_ex(
            torch.addcmul(torch.diag_embed(prior), gram, sigmas[:, :, None] * sigmas[:, None])
        )
        pivots = diagonal(factor).masked_fill(failure[:, None] > 0, torch.nan)
        squares = (pivots[:, -1].square() - lift[:, 0]).relu()
        return StackedSystem(sigmas, factor, squares, logs + 2 * pivots[:, :-1].log().sum(-1))

    def posterior(self, *, errors: bool) -> Tensor:
        """The shocks and φ, [batch, coefficient, column].

        The first column is the mean. With `errors`, the others are loadings on independent standard normals.
        """
        factor, columns = self.factor[:, :-1, :-1], self.factor[:, -1, :-1, None]
        if errors:
            columns = torch.cat([columns, identity_like(factor).expand_as(factor)], -1)
        posterior: Tensor = self.sigmas[:, :-1, None] * torch.linalg.solve_triangular(factor.mT, columns, upper=True)
        return posterior
