"""A composed error whose inefficiency is zero with the probability p (Kumbhakar, Parmeter and Tsionas 2013).

f(ε) = p·φ(ε/σ_v)/σ_v + (1 − p)·f₁(ε),    with f₁ the density of v − u
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.models.composed.likelihood import Posterior, RowError, normal_loglik


class ZeroOrPositive(NamedTuple):
    """The distribution of u given the residual."""

    efficient: Tensor  # the probability that it is zero
    otherwise: Posterior

    def mean(self) -> Tensor:
        return (1 - self.efficient) * self.otherwise.mean()

    def log_efficiency(self) -> Tensor:
        score = self.efficient + (1 - self.efficient) * self.otherwise.log_efficiency().exp()
        return score.clamp_min(torch.finfo(score.dtype).tiny).log()

    def mode(self) -> Tensor:
        """That of the likelier regime."""
        return self.otherwise.mode() * (self.efficient < 0.5)

    def quantile(self, probability: Tensor | float) -> Tensor:
        beyond = (probability - self.efficient) / (1 - self.efficient).clamp_min(1e-300)
        return self.otherwise.quantile(beyond.clamp_min(1e-12)) * (beyond > 0)


class MixedError(NamedTuple):
    share: Tensor  # p
    error: RowError

    def log_density(self, residual: Tensor) -> Tensor:
        ratio, efficient = self._regimes(residual)
        return normal_loglik(residual.square(), 1.0, self.error.sigma_v) + ratio + (1 - self.share + efficient).log()

    def posterior(self, residual: Tensor) -> ZeroOrPositive:
        efficient = self._regimes(residual)[1]
        return ZeroOrPositive(efficient / (1 - self.share + efficient), self.error.posterior(residual))

    def _regimes(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The log of f₁ over the noise's density, and the efficient regime's density over f₁."""
        ratio = self.error.prior.log_ratio(residual, 1.0, self.error.sigma_v).clamp_min(-200.0)
        return ratio, self.share * torch.exp(-ratio)
