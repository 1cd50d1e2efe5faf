"""Effects that are each firm's own combination of fixed functions of time.

    β = (X′M X)⁻¹X′M y,    M = I − W(W′W)⁻¹W′    (Duygun, Kutlu and Sickles 2016, eq. 7)

W is block diagonal: a firm is projected on its basis over the periods in which it is observed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.info import CONSTANT_WITHIN_FIRMS
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Sample
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.linear.least_squares import orthonormal, project


class TimeBasis(NamedTuple):
    """W for one firm: a constant, and other functions of time. They are independent on any `size` periods."""

    size: int
    functions: Callable[[ObservationPattern], list[Tensor]]  # each broadcasts against [batch, firm, time]

    def rank(self, pattern: ObservationPattern) -> Tensor:
        return pattern.total(pattern.counts.clamp_max(self.size))

    def orthonormal(self, pattern: ObservationPattern) -> Tensor:
        return orthonormal([pattern.mask.double(), *self.functions(pattern)], pattern.mask)

    def project(self, series: Tensor, pattern: ObservationPattern) -> Tensor:
        """W(W′W)⁻¹W′ applied to [batch, variable, firm, time]. A constant result has a time axis of length 1."""
        if self.size == 1:
            return firm_means(series, pattern)
        fitted = project(series, self.orthonormal(pattern))
        if pattern.complete:
            return fitted
        return torch.where((pattern.counts > self.size)[:, None, :, None], fitted, series)

    def remainder(self, sample: Sample) -> Tensor:
        """M [X, y]."""
        return sample.pattern.observed(sample.variables - self.project(sample.variables, sample.pattern))

    def statistics(self, sample: Sample) -> SufficientStatistics:
        return SufficientStatistics(cross_products(sample.pattern.weighted(self.remainder(sample), 0.5)))


def polynomial_basis(degree: int) -> TimeBasis:
    def powers(pattern: ObservationPattern) -> list[Tensor]:
        # Any origin spans the same polynomials. The middle of the firm's own periods keeps the powers well apart.
        mask, time = pattern.mask, pattern.time
        middle = torch.where(mask, time, 0.0).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)
        return [(time - middle) ** power for power in range(1, degree + 1)]

    return TimeBasis(degree + 1, powers)


def polynomial_absorbs(degree: int) -> str:
    if degree == 0:
        return CONSTANT_WITHIN_FIRMS
    return f"is constant, or a polynomial in time of degree at most {degree}, within every firm"


def fourier_basis(harmonics: int) -> TimeBasis:
    def waves(pattern: ObservationPattern) -> list[Tensor]:
        angle = 2 * math.pi * pattern.time / pattern.periods[:, None, None]
        return [wave(r * angle) for r in range(1, harmonics + 1) for wave in (torch.sin, torch.cos)]

    return TimeBasis(2 * harmonics + 1, waves)
