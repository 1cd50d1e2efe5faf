"""A panel in which most firms are observed throughout, with a few stand-ins in the place of those.

Estimates depend on such firms only through their number, their mean and their cross products. So a stray gap in a
large panel costs about one more pass over the data.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import identity_like
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations, Whitening
from torchfrontier.models.factor.regression import present_periods

_RIDGE = 1e-13
"""In standard units. It lets cross products of less than full rank be factored, and is below what counts as zero."""


class Condensed(NamedTuple):
    """The stand-ins come first, and then the firms with gaps."""

    regular: Tensor  # [batch, firm]: observed whenever any firm is
    others: Tensor  # [batch, place]: the firms with gaps, and then any
    copies: Tensor  # [batch, stand-in + place]: how many firms each counts for
    pattern: ObservationPattern

    @staticmethod
    def of(pattern: ObservationPattern, stand_ins: int) -> "Condensed | None":
        """If that at least halves the firms."""
        present = present_periods(pattern)[:, None]
        regular = pattern.counts == present.sum(-1)
        gapped = ~regular & (pattern.counts > 0)
        if 2 * (stand_ins + (most := max(int(gapped.sum(1).amax()), 1))) > regular.shape[1]:
            return None
        others = gapped.byte().argsort(dim=1, descending=True, stable=True)[:, :most]
        shares = (regular.sum(1, keepdim=True).double() / stand_ins).expand(-1, stand_ins)
        copies = torch.cat([shares, gapped.gather(1, others)], 1)
        mask = torch.cat([present.expand(-1, stand_ins, -1), _at(pattern.mask, others)], 1) & (copies > 0)[..., None]
        return Condensed(regular, others, copies, pattern._replace(mask=mask, counts=mask.sum(-1).double()))

    def means(self, values: Tensor) -> Tensor:
        """[batch, firm, time] values, with the regular firms' mean as their one stand-in."""
        mean = self.regular[:, None].double() @ values / self.copies[:, :1, None].clamp_min(1)
        return self.pattern.observed(torch.cat([mean, _at(values, self.others)], 1))

    def variables(self, observations: Observations, whitening: Whitening) -> Tensor | None:
        """Standardised, with one stand-in more than a firm has numbers. None if their products cannot be factored."""
        (y, x, _, pattern), count = observations, self.copies.shape[1] - self.others.shape[1]
        size = items_per_block("tile", count * len(y), y.device)
        products = sums = whitening.offset.new_zeros(())
        parts = zip(y.split(size, 1), x.split(size, 1), pattern.split(size), self.regular.split(size, 1), strict=True)
        for own_y, own_x, own, regular in parts:
            rows = whitening.apply(own_y, own_x, own._replace(mask=own.mask & regular[..., None])).variables
            rows = rows.transpose(1, 2).flatten(2)
            products, sums = products + rows.mT @ rows, sums + rows.sum(1, keepdim=True)
        firms = self.regular.sum(1).clamp_min(1)[:, None, None]
        mean = sums / firms
        covariance = products / firms - mean.mT * mean
        factor, failure = torch.linalg.cholesky_ex(covariance + _RIDGE * identity_like(covariance))
        if failure.any():
            return None
        # A reflection turns the factor's columns into one more, which have the same products and sum to zero.
        total = factor.sum(-1)[:, None]
        apart = torch.cat([count**0.5 * factor.mT - total / (count**0.5 + 1), -total], 1)
        stand_ins = (mean + apart).unflatten(-1, (-1, y.shape[2])).transpose(1, 2)
        unmasked = pattern._replace(complete=True)
        others = whitening.apply(_at(y, self.others), _at(x, self.others), unmasked).variables
        return self.pattern.observed(torch.cat([stand_ins, others], 2))

    def with_others(self, values: Tensor, condensed: Tensor) -> Tensor:
        """[batch, firm, time] values that hold for the regular firms, and the others' from a condensed panel."""
        own = self.pattern.observed(condensed)[:, -self.others.shape[1] :]
        places = self.others[..., None].expand_as(own)
        return (values * self.regular[..., None]).scatter_add(1, places, own)


def _at(values: Tensor, firms: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device)[:, None], firms]
