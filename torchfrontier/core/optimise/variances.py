"""Coordinates for a search over several variances, any of which may be zero.

A variance is unit · c(c + offset) for c ≥ 0. The coordinate is nearly a standard deviation, in which a likelihood is
close to quadratic. Below the linear offset, which is where the component stops mattering, it is nearly a variance, so
the gradient does not vanish at zero and zero is an ordinary bound.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI

LARGEST = 1e4
"""A coordinate's upper bound, which no optimum reaches."""


class VarianceReparameterisation(NamedTuple):
    """The noise comes first."""

    unit: Tensor  # [batch, component]
    linear_offset: Tensor  # [batch, component]

    def variances(self, point: Tensor) -> Tensor:
        return self.unit * point * (point + self.linear_offset)

    def rates(self, point: Tensor) -> Tensor:
        """The derivative of each variance by its coordinate."""
        return self.unit * (2 * point + self.linear_offset)

    def point(self, variances: Tensor) -> Tensor:
        relative = variances / self.unit
        return 2 * relative / (self.linear_offset + (self.linear_offset.square() + 4 * relative).sqrt())


def floored(variances: Tensor, least: Tensor) -> Tensor:
    """With enough noise for the sum to be `least`, which keeps the likelihood of an exact fit finite."""
    shortfall = (least - variances.sum(-1)).relu()
    return variances + torch.nn.functional.pad(shortfall[..., None], (0, variances.shape[-1] - 1))


def normal_loglik(squares: Tensor, log_determinant: Tensor, rows: Tensor) -> Tensor:
    return -0.5 * (rows * LOG_2PI + log_determinant + squares)


def concentrated(squares: Tensor, log_determinant: Tensor, rows: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The highest log-likelihood among multiples of some variances, and that multiple."""
    scale = torch.maximum(squares / rows, least)
    return normal_loglik(rows, log_determinant + rows * scale.log(), rows), scale
