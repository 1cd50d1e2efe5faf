"""The residual y − Xβ of a production frontier, taken apart in the data's units (eq. 6)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.random import Random
from torchfrontier.models.ags.equation import Form
from torchfrontier.models.two_way import period_effects


def frontier(residual: Tensor, coverage: Coverage, own: dict[str, Tensor], *, cost: bool) -> Tensor:
    """γt, or the period effects, [batch, 1, time]."""
    if "trend" in own:
        return (-1 if cost else 1) * own["trend"] * coverage.time
    return period_effects(residual[:, None], coverage)


class Path(NamedTuple):
    series: Tensor  # [batch, firm, time]: φᵢ + aᵢₜ, which is what the frontier's movement leaves
    coverage: Coverage

    @staticmethod
    def of(residual: Tensor, coverage: Coverage, own: dict[str, Tensor], *, cost: bool) -> "Path":
        return Path(coverage.observed(residual - frontier(residual, coverage, own, cost=cost)), coverage)

    @property
    def mean(self) -> Tensor:
        """[batch, firm, 1]."""
        return self.series.sum(-1, keepdim=True) / self.coverage.counts.clamp_min(1)[..., None]

    def draw_levels(self, rho: Tensor, random: Random) -> Tensor:
        """Each φᵢ by least squares on eq. 7 at one speed, plus a draw of that estimate's error."""
        mean, rows = self.mean, Form(lags=1).rows(self.coverage)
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
        seen, counts = self.coverage.pattern, self.coverage.counts[..., None]
        early = seen & (seen.cumsum(-1) <= counts / 2)
        first = early.sum(-1, keepdim=True)
        excess = ((self.series - self.mean) * early).sum(-1, keepdim=True)
        variances = excess.square() * counts / (first * (counts - first)).clamp_min(1)
        return variances.sum(1, keepdim=True) / (first > 0).sum(1, keepdim=True)
