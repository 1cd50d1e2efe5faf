"""The residual of eq. 7 as a moving average, eₜ = εₜ + wεₜ₋₁ (footnote 2).

Noise makes w negative, and Bartlett's weight ½ on lag one then overstates Λ however long the series are. But for any
instrument, Σzₜeₜ = Σ(zₜ + wzₜ₊₁)εₜ, and the terms on the right have no such correlation to allow for (West 1995).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.pattern import ObservationPattern

_STRONGEST = 0.49
"""The autocorrelation of a moving average that can be inverted is less than ½."""
_POOLED_ROWS = 50
"""The pooled autocorrelation counts for so many rows in each firm's own."""


class Innovations(NamedTuple):
    values: Tensor  # [batch, 1, firm, time]: ε
    weight: Tensor  # [batch, 1, firm, 1]: w

    @staticmethod
    def of(residuals: Tensor, rows: ObservationPattern) -> "Innovations":
        """With w from each firm's autocorrelation, which is w/(1 + w²). After a gap, ε starts afresh."""
        counts = rows.counts[:, None, :, None]
        products = (residuals[..., 1:] * residuals[..., :-1]).sum(-1, keepdim=True)
        firm_specific = counts * (products / residuals.square().sum(-1, keepdim=True)).nan_to_num(0.0)
        pooled = firm_specific.sum(2, keepdim=True) / counts.sum(2, keepdim=True)
        correlation = ((firm_specific + _POOLED_ROWS * pooled) / (counts + _POOLED_ROWS)).clamp(-_STRONGEST, _STRONGEST)
        weight = 2 * correlation / (1 + (1 - 4 * correlation.square()).sqrt())

        values, weights = residuals.clone(), rows.observed(weight.expand_as(residuals))
        for t in range(1, values.shape[-1]):
            values[..., t].addcmul_(weights[..., t], values[..., t - 1], value=-1)
        return Innovations(values, weight)

    def terms(self, instruments: Tensor) -> Tensor:
        """Of the sums of instruments [batch, instrument, firm, time] times the residuals."""
        following = torch.nn.functional.pad(instruments[..., 1:], (0, 1))
        return torch.addcmul(instruments, self.weight, following).mul_(self.values)
