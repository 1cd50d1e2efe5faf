"""One equation with time-varying effects, and its moment conditions (Emvalomatis 2009, eq. 4.15–4.17).

    uᵢ = yᵢ − Xᵢβ = Θαᵢ + εᵢ,    Θ = [Θ₁; Iₚ],    H = [I; −Θ₁′],    E[(H′uᵢ)ₜ zᵢₜ] = 0

The last p periods, in which Θ is the identity, are the anchors. The dissertation has −Iₚ, which reverses the signs of
Θ and α. (H′u)ₜ holds errors of period t and later ones only, so instruments need only be predetermined.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, eigvalsh
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import combination
from torchfrontier.models.factor.components import principal

TimeEffects = Literal["dummies", "absorbed"]
InstrumentPeriods = Literal["current", "mean", "all"]


class MomentRows(NamedTuple):
    """Where the transformation applies."""

    anchors: Tensor  # [batch, width, time]: picks the anchors. Zero for the factors that a member lacks.
    transformed: Tensor  # [batch, time]: the other periods
    used: Tensor  # [batch, firm, time]: the cells in those periods of firms that are observed in the anchors

    @staticmethod
    def of(pattern: ObservationPattern, factors: Tensor, width: int) -> "MomentRows":
        """factors: p, [batch]. width: at least the largest of them."""
        mask, present = pattern.mask, pattern.mask.any(1)
        from_end = present.flip(-1).cumsum(-1).flip(-1)
        place = factors[:, None] - torch.arange(width, device=factors.device)
        anchors = present[:, None] & (from_end[:, None] == place[..., None])
        anchor = anchors.any(1, keepdim=True)
        used = mask & ~anchor & (mask | ~anchor).all(-1, keepdim=True)
        return MomentRows(anchors.double(), present & ~anchor[:, 0], used.expand(*pattern.counts.shape, -1))

    @property
    def free(self) -> Tensor:
        """[batch, time, width]: the entries of Θ₁."""
        return self.transformed[..., None] & (self.anchors.sum(-1) > 0)[:, None]

    @property
    def differences(self) -> Tensor:
        """The Θ₁ with which H′ subtracts the last period, as it would for effects that are constant."""
        exists = self.anchors.sum(-1)
        return self.free * (exists - torch.nn.functional.pad(exists[:, 1:], (0, 1)))[:, None]

    @property
    def firms(self) -> Tensor:
        return self.used.any(-1).sum(-1)

    def factors(self, theta: Tensor) -> Tensor:
        """Θ from Θ₁, [batch, time, width] each."""
        return theta * self.free + self.anchors.mT


class FactorEquation(NamedTuple):
    variables: Tensor  # [batch, k + 1, firm, time]: the regressors, then the response; 0 if unobserved
    instruments: Tensor  # [batch, time, q, firm]: orthonormal in each period, and zero where not kept
    kept: Tensor  # [batch, time, q]
    rows: MomentRows
    dummies: Tensor  # [batch]: whether each period has its own intercept

    @staticmethod
    def of(variables: Tensor, instruments: Tensor, rows: MomentRows, dummies: Tensor) -> "FactorEquation":
        """instruments: [batch, variable, firm, time], to which a constant is added.

        A period's intercept uses up that period's constant, so both are left out. The other instruments are
        orthogonal to it, and give the same estimates and the same test.
        """
        series = torch.nn.functional.pad(instruments, (0, 0, 0, 0, 1, 0), value=1.0) * rows.used[:, None]
        series = series.permute(0, 3, 1, 2).contiguous()
        root = Root.of(series @ series.mT)
        kept = root.kept.clone()
        kept[..., 0] &= ~dummies[:, None]
        return FactorEquation(variables, (root.matrix * kept[..., None]) @ series, kept, rows, dummies)

    def products(self) -> Tensor:
        """Each period's instruments times the variables of that period, then of each anchor, summed over firms.

        They are [batch, time, q, 1 + width, k + 1], and all that the search needs of the data.
        """
        now = self.instruments @ self.variables.permute(0, 3, 2, 1)
        anchored = (self.variables @ self.rows.anchors.mT[:, None]).movedim(1, -1)
        later = (self.instruments.flatten(1, 2) @ anchored.flatten(2)).view(*self.kept.shape, *anchored.shape[2:])
        return torch.cat([now[..., None, :], later], -2)

    def moments(self, *, collapsed: bool) -> Tensor:
        """[batch]: how many there are."""
        if not collapsed:
            return self.kept.sum((1, 2))
        return self._by_period.sum((1, 2)) + (self.kept & ~self._by_period).any(1).sum(-1)

    def collapsing(self) -> Tensor:
        """[batch, (time + 1) × q, time × q], with orthonormal rows or zeros: from the moments to fewer.

        A period's row of Θ₁ needs as many moments of its own as there are factors, and gets those of the first
        instruments. Each of the others gives one moment, its sum over the periods.
        """
        summed = torch.diag_embed((self.kept & ~self._by_period).double()).transpose(1, 2).flatten(2)
        summed = summed * summed.sum(-1, keepdim=True).clamp_min(1).rsqrt()
        return torch.cat([torch.diag_embed(self._by_period.flatten(1).double()), summed], 1)

    @property
    def _by_period(self) -> Tensor:
        return self.kept & (self.kept.cumsum(-1) <= self.rows.anchors.sum((1, 2))[:, None, None])

    def squares(self) -> Tensor:
        """Mean cross products of the variables, less their values in the last period: [batch, k + 1, k + 1]."""
        rows = self.rows
        differences = self.variables - self.variables @ (rows.differences @ rows.anchors).mT[:, None]
        return cross_products(differences * rows.used[:, None]) / rows.used.sum((1, 2)).clamp_min(1)[:, None, None]

    def principal_theta(self, beta: Tensor) -> Tensor:
        """The Θ₁ of the residuals' principal components, [batch, time, width]."""
        rows, taking_part = self.rows, self.rows.used.any(-1, keepdim=True)
        observed = (rows.used | (rows.anchors.sum(1, keepdim=True) > 0)) & taking_part
        residual = self.residual(beta) * observed
        means = residual.sum(1, keepdim=True) / observed.sum(1, keepdim=True).clamp_min(1)
        residual = residual - means * self.dummies[:, None, None] * observed
        exists = rows.anchors.sum(-1)
        vectors = principal(residual.mT @ residual, observed.any(1)).vectors
        vectors = torch.nn.functional.pad(vectors, (0, exists.shape[1]))[..., : exists.shape[1]] * exists[:, None]
        inverse: Tensor = torch.linalg.inv_ex(rows.anchors @ vectors + torch.diag_embed(1 - exists)).inverse
        return (vectors @ inverse).nan_to_num(0.0, 0.0, 0.0) * rows.free

    def residual(self, beta: Tensor) -> Tensor:
        """u, [batch, firm, time]."""
        return (combination(beta)[:, None] @ self.variables.flatten(2)).view_as(self.variables[:, 0])

    def transformed(self, beta: Tensor, theta: Tensor) -> Tensor:
        """H′u, less any period intercepts: [batch, firm, time]."""
        residual, used = self.residual(beta), self.rows.used
        errors = (residual - residual @ self.rows.anchors.mT @ theta.mT) * used
        means = errors.sum(1, keepdim=True) / used.sum(1, keepdim=True).clamp_min(1)
        return errors - means * self.dummies[:, None, None] * used

    def contributions(self, beta: Tensor, theta: Tensor) -> Tensor:
        """Each firm's part in the moments, [batch, time × q, firm]."""
        return (self.instruments * self.transformed(beta, theta).mT[:, :, None]).flatten(1, 2)

    def strength(self, beta: Tensor) -> Tensor:
        """[batch]: how well the instruments predict the anchors' residuals, which is all that shows Θ.

        It is the first-stage F statistic, for the least predictable combination of them (Cragg and Donald 1993), with
        the explained sums of squares averaged over the periods. Without factors it is NaN.
        """
        rows, firms = self.rows, self.rows.firms[:, None, None]
        taking_part = rows.used.any(-1, keepdim=True)
        anchored = self.residual(beta) @ rows.anchors.mT * taking_part
        anchored = (anchored - anchored.sum(1, keepdim=True) / firms * self.dummies[:, None, None]) * taking_part
        sums = self.instruments.flatten(1, 2) @ anchored
        periods, moments = rows.transformed.sum(-1)[:, None, None], self.kept.sum((1, 2))[:, None, None]
        explained, instruments = sums.mT @ sums / periods, moments.double() / periods
        root = Root.of((anchored.mT @ anchored - explained) / (firms - instruments))
        ratio = root.matrix @ explained @ root.matrix.mT / instruments + torch.diag_embed(1e12 * ~root.kept)
        least = eigvalsh(ratio.nan_to_num(0.0, 0.0, 0.0))[:, 0]
        return least.masked_fill(~root.kept.any(-1), torch.nan)

    def white_noise_covariance(self, beta: Tensor, theta: Tensor) -> Tensor:
        """That of the moments if ε is white noise, when H′ε has the covariance σ²(I + Θ₁Θ₁′)."""
        periods, size = self.kept.shape[1:]
        shape = theta @ theta.mT + torch.eye(periods, dtype=theta.dtype, device=theta.device)
        expected = (self.rows.used.sum(1) * (1 + theta.square().sum(-1))).sum(-1)
        variance = self.transformed(beta, theta).square().sum((1, 2)) / expected
        stacked = self.instruments.flatten(1, 2)
        blocks = (stacked @ stacked.mT).view(-1, periods, size, periods, size) * shape[:, :, None, :, None]
        return variance[:, None, None] * blocks.flatten(3).flatten(1, 2)


def across_periods(instruments: Tensor, pattern: ObservationPattern, periods: InstrumentPeriods) -> Tensor:
    """Variables [batch, variable, firm, time] as instruments: with the firm's means, or with all of its periods."""
    mean = instruments.detach().sum((2, 3), keepdim=True) / pattern.nobs[:, None, None, None]
    centred = pattern.observed(instruments - mean)
    if periods == "mean":
        means = firm_means(centred, pattern)
        return torch.cat([centred, means.expand_as(centred)], 1)
    if periods == "all":
        return centred.mT.flatten(1, 2)[..., None].expand(-1, -1, -1, centred.shape[-1])
    return centred
