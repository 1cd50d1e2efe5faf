"""The residual y − Xβ of a production frontier, taken apart in the data's units (eq. 6)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.within import firm_means, period_effects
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

    def draw_levels(self, rho: Tensor, random: Random) -> Tensor:
        """Each φᵢ by least squares on eq. 7 at one speed, plus a draw of that estimate's error."""
        mean, rows = self.mean, LagStructure(lags=1).rows(self.pattern)
        deviation, counts = self.series - mean, rows.counts.clamp_min(1)[..., None]
        shocks = rows.observed(torch.addcmul(deviation[..., 1:], rho - 1, deviation[..., :-1]))
        variance = shocks.square().sum((1, 2), keepdim=True) / rows.nobs[:, None, None]
        long_run = torch.fmax(variance / rho.square(), self._between_halves())
        error = (long_run / counts).sqrt() * random.normal(*mean.shape)
        return mean + shocks.sum(-1, keepdim=True) / counts / rho + error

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
