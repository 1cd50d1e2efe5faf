"""The residual y − Xβ of a production frontier, taken apart in the data's units (eq. 6)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import identity_like
from torchfrontier.core.numerics.within import firm_means, period_effects, within
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.records import Residuals
from torchfrontier.models.ags.equation import LagStructure


def frontier(at: Residuals[Any], *, cost: bool) -> Tensor:
    """γt, or the period effects, [batch, 1, time]."""
    if "trend" in at.params:
        return (-1 if cost else 1) * at.params["trend"] * at.pattern.time
    return period_effects(at.values[:, None], at.pattern)


class Path(NamedTuple):
    series: Tensor  # [batch, firm, time]: φᵢ + aᵢₜ, which is what the frontier's movement leaves
    pattern: ObservationPattern

    @staticmethod
    def of(at: Residuals[Any], *, cost: bool) -> "Path":
        return Path(at.pattern.observed(at.values - frontier(at, cost=cost)), at.pattern)

    @property
    def mean(self) -> Tensor:
        """[batch, firm, 1]."""
        return firm_means(self.series, self.pattern)

    def shocks(self, rho: Tensor) -> tuple[Tensor, ObservationPattern]:
        """What eq. 7 leaves at one speed, about the firms' means, and the rows that have it."""
        deviation, rows = self.series - self.mean, LagStructure(lags=1).rows(self.pattern)
        return rows.observed(torch.addcmul(deviation[..., 1:], rho - 1, deviation[..., :-1])), rows

    def above_mean(self, rho: Tensor) -> Tensor:
        """[batch, firm]: how far least squares on eq. 7 puts φᵢ above the firm's mean."""
        shocks, rows = self.shocks(rho)
        return (firm_means(shocks, rows) / rho)[..., 0]

    def covariance(self, rho: Tensor) -> Tensor:
        """[time, time], for one panel: that of an autoregression and noise, from the moments of the shocks."""
        (shocks, rows), root = self.shocks(rho), (1 - rho[0, 0, 0]).clamp(-0.99, 0.99)
        shocks, pairs = within(shocks, rows), (rows.mask[..., 1:] & rows.mask[..., :-1]).sum().clamp_min(1)
        variance = (shocks.square().sum() / (rows.nobs - rows.firms).clamp_min(1)[0]).clamp_min(1e-100)
        lagged = (shocks[..., 1:] * shocks[..., :-1]).sum() / pairs + variance * (rows.firms / rows.nobs)[0]
        noise = (-lagged / root).nan_to_num(0.0).clamp(0 * variance, 0.9 * variance / (1 + root.square()))
        time = torch.arange(self.series.shape[-1], device=root.device)
        process = (variance - noise * (1 + root.square())) / (1 - root.square()) * root ** (time[:, None] - time).abs()
        return process + noise * identity_like(process)

    def draw_levels(self, rho: Tensor, random: Random) -> Tensor:
        """Each φᵢ by least squares on eq. 7 at one speed, plus a draw of that estimate's error."""
        mean, (shocks, rows) = self.mean, self.shocks(rho)
        counts = rows.counts.clamp_min(1)[..., None]
        variance = shocks.square().sum((1, 2), keepdim=True) / rows.nobs[:, None, None]
        long_run = torch.fmax(variance / rho.square(), self._between_halves())
        error = (long_run / counts).sqrt() * random.normal(*mean.shape)
        return mean + shocks.sum(-1, keepdim=True) / counts / rho + error

    def mean_variance(self, rho: Tensor) -> Tensor:
        """[batch, firm, 1]: of `mean` about φᵢ, from moments of Δe, which short series do not bias.

        With r = 1 − ρ, Var Δeₜ = 2σ_ξ² + 2(1 + r + r²)σ_v², and Cov(Δeₜ, Δeₜ₋₂) = rσ_v².
        """
        rows, change, root = LagStructure(lags=2).rows(self.pattern), self.series.diff(), (1 - rho).clamp(-0.99, 0.99)
        shocks, seen = rows.observed(change[..., 1:] - root * change[..., :-1]), rows.mask.expand_as(change[..., 1:])
        variance = shocks.square().sum((1, 2), keepdim=True) / (2 * rows.nobs[:, None, None])
        pairs = (seen[..., 2:] & seen[..., :-2]).sum((1, 2), keepdim=True)
        noise = (shocks[..., 2:] * shocks[..., :-2]).sum((1, 2), keepdim=True) / (pairs * root)
        weight = 1 + root + root.square()
        noise = torch.minimum(noise.nan_to_num(0.0).clamp_min(0), variance / weight)
        time, mask = torch.arange(self.series.shape[-1], device=root.device), self.pattern.mask.double()
        process = (variance - weight * noise) / (1 - root.square()) * root ** (time[:, None] - time).abs()
        counts = self.pattern.counts.clamp_min(1)[..., None]
        return (mask @ process * mask).sum(-1, keepdim=True) / counts.square() + noise / counts

    def _between_halves(self) -> Tensor:
        """The long-run variance that the two halves of each series show, [batch, 1, 1].

        It does not rest on the speed, whose bias in short series makes the levels look more certain than they are.
        """
        seen, counts = self.pattern.mask, self.pattern.counts[..., None]
        early = seen & (seen.cumsum(-1) <= counts / 2)
        first = early.sum(-1, keepdim=True)
        excess = ((self.series - self.mean) * early).sum(-1, keepdim=True)
        variances = excess.square() * counts / (first * (counts - first)).clamp_min(1)
        return variances.sum(1, keepdim=True) / (first > 0).sum(1, keepdim=True)
