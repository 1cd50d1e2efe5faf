"""What GMM on first differences needs, whatever the equation (Arellano and Bond 1991).

Series are [batch, ..., firm, time] on the rows of the differenced equation, and zero elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.inference.hypotheses import TestResult
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.gmm import corrected_influence, linearised
from torchfrontier.core.optimise.weighting import MomentCovariance, Weighting

Residual = Callable[[Tensor], Tensor]
"""θ [batch, p] -> [batch, firm, time]."""


class LagInstruments(NamedTuple):
    """An instrument that a firm lacks is zero."""

    by_period: Tensor  # each gives a moment in every period
    collapsed: Tensor  # each gives one, the sum over the periods

    def by_firm(self, series: Tensor) -> Tensor:
        """Each firm's part in the moments of a series [batch, firm, time]: [batch, moment, firm]."""
        series = series[:, None]
        return torch.cat([(self.by_period * series).mT.flatten(1, 2), (self.collapsed * series).sum(-1)], 1)

    def products(self, columns: Tensor) -> Tensor:
        """The moments of each column, [batch, moment, column]."""
        by_period = torch.einsum("bqnt,bknt->bqtk", self.by_period, columns).flatten(1, 2)
        return torch.cat([by_period, self.collapsed.flatten(2) @ columns.flatten(2).mT], 1)

    def first_weighting(self, negligible: Tensor | float = 0.0) -> Weighting:
        """That of ΣZᵢ′HZᵢ, where H is the covariance of differences of white noise: 2, with −1 on either side."""
        q, _, periods = self.by_period.shape[1:]
        band = _times_h(torch.eye(periods, dtype=self.collapsed.dtype, device=self.collapsed.device))
        among = cross_products(self.by_period.mT.flatten(1, 2)) * band.repeat(q, q)
        beside = self.products(_times_h(self.collapsed))
        gram = torch.cat([torch.cat([among, beside[:, : q * periods].mT], 1), beside], 2)
        return MomentCovariance(gram).weighting(negligible=negligible)

    def efficient_weighting(self, residual: Tensor, first: Weighting) -> Weighting:
        """For errors that may have any covariance within a firm."""
        return MomentCovariance(cross_products(self.by_firm(residual))).weighting_like(first)

    def influence(self, residual: Residual, steps: tuple[Tensor, Tensor], free: Tensor, first: Weighting) -> Tensor:
        """[batch, p, firm]: the second step's error is minus the sum of these, with Windmeijer's correction."""

        def contributions(theta: Tensor) -> Tensor:
            return self.by_firm(residual(theta))

        def linear(theta: Tensor, weighting: Weighting) -> Tensor:
            return linearised(self.products(derivatives.scores(residual, theta).movedim(-1, 1)), weighting, free)[1]

        weighting = self.efficient_weighting(residual(steps[0]), first)
        weights = weighting.solve(contributions(steps[1]).sum(-1, keepdim=True))
        both = linear(steps[0], first), linear(steps[1], weighting)
        return corrected_influence(*both, contributions, steps[0], weights) @ contributions(steps[0])


def _times_h(series: Tensor) -> Tensor:
    return -pad(series, (1, 1)).diff(n=2)


def serial_correlation(residual: Residual, theta: Tensor, influence: Tensor, order: int) -> TestResult:
    """That residuals so many periods apart are uncorrelated. The statistic is normal, and `df` holds the order."""

    def by_firm(point: Tensor) -> Tensor:
        values = residual(point)
        return (values[..., order:] * values[..., :-order]).sum(-1)

    slope = derivatives.scores(lambda point: by_firm(point).sum(-1, keepdim=True), theta)
    statistic = by_firm(theta).sum(-1) / (by_firm(theta) - (slope @ influence)[:, 0]).norm(dim=-1)
    return TestResult(statistic, torch.full_like(statistic, order), 2 * torch.special.ndtr(-statistic.abs()))
