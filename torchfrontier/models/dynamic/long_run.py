"""The distribution that efficiency tends to when |ρ| < 1 (eq. 3.4, 3.5 and 3.22), and how fast a shock fades."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.covariance import delta_variances
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.dynamic.quadrature.process import Link, inefficiency, slope, state_at, stationary_start
from torchfrontier.models.dynamic.quadrature.rules import Fixed

_NODES, _REACH = 4001, 10.0  # which resolve the link for a long-run standard deviation of up to 200


class Estimate(NamedTuple):
    """A function of the parameters, with its error by the delta method."""

    estimate: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor


class Transition(NamedTuple):
    """Estimates of the state equation."""

    values: Tensor  # [batch, 3]: δ, ρ and σ_w
    cov: Tensor  # [batch, 3, 3]
    link: Link

    def averages(self, critical: float) -> Estimate:
        """The mean and the median of long-run efficiency, [batch, 2]. Limits are symmetric in its log odds."""
        rule = Fixed.even(_NODES, _REACH).to(self.values)

        def averages(values: Tensor) -> Tensor:
            mean, sigma = stationary_start(*values.split(1, 1))
            efficiency = torch.exp(-inefficiency(mean + sigma * rule.nodes.mT, self.link))
            return torch.cat([efficiency @ rule.roots.square(), torch.exp(-inefficiency(mean, self.link))], 1)

        value, error = self._with_error(averages)
        margin = critical * error / (value * (1 - value)).clamp_min(1e-300)
        return self._settled(
            Estimate(value, error, (value.logit() - margin).sigmoid(), (value.logit() + margin).sigmoid())
        )

    def density(self, efficiency: Tensor, critical: float) -> Estimate:
        """Eq. 3.22 at [point] efficiencies in (0, 1): [batch, point]. Limits are symmetric in its logarithm."""
        state = state_at(-efficiency.log(), self.link)

        def log_density(values: Tensor) -> Tensor:
            mean, sigma = stationary_start(*values.split(1, 1))
            normal = -0.5 * (((state - mean) / sigma).square() + LOG_2PI) - sigma.log()
            return normal - (efficiency * slope(state, self.link)).log()

        value, error = self._with_error(log_density)
        margin = critical * error
        return self._settled(Estimate(value.exp(), value.exp() * error, (value - margin).exp(), (value + margin).exp()))

    def half_life(self, critical: float) -> Estimate:
        """log ½ / log |ρ| periods, [batch], and infinite where a shock never fades. The limits are ρ's, transformed."""

        def periods(size: Tensor) -> Tensor:
            return (math.log(0.5) / size.clamp_min(0).log()).masked_fill(size >= 1, torch.inf)

        size, error = self.values[:, 1].abs(), self.cov[:, 1, 1].sqrt()
        value, margin = periods(size), critical * error
        sigma = (value * error / -(size * size.log())).masked_fill(size >= 1, torch.nan)
        return Estimate(value, sigma, periods(size - margin), periods(size + margin))

    def _with_error(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        return function(self.values), delta_variances(function, self.values, self.cov).sqrt()

    def _settled(self, estimate: Estimate) -> Estimate:
        return Estimate(*(torch.where(self.values[:, 1:2].abs() < 1, part, torch.nan) for part in estimate))
