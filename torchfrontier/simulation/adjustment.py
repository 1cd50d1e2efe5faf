"""A design for the model of Ahn, Good and Sickles (2000), shaped like their quarterly panel of airlines."""

import math
from dataclasses import dataclass

import torch

from torchfrontier.core.random import Random
from torchfrontier.simulation.designs import Design, Draw

_INPUTS, _QUALITIES, _SEASONS = 4, 2, 3
_BETA = (0.2, 0.4, 0.2, 0.2, 0.2, 0.1, -0.02, 0.01, 0.005)
_SHOCK = 0.05  # ξ is a constant plus a half-normal of this scale
_BURN_IN = 50


@dataclass(frozen=True, kw_only=True)
class AdjustmentDesign:
    """Eq. 2 and 3 with four inputs, two exogenous qualities and three quarterly dummies. The true effect is −uᵢᴸᴿ.

    Each input and quality is a firm's level plus an AR(1) series. A firm sees last period's inefficiency before it
    chooses its inputs, and makes up for it with more of each.

    rho, rho_range: the firms' speeds are evenly spaced within rho ± rho_range.
    second_lag: the weight of uᵢ,ₜ₋₂ in uᵢₜ, which the model takes to be zero.
    noise: the standard deviation of v. Without any, the frontier is deterministic.
    sigma_u: the scale of the half-normal differences in long-run inefficiency.
    response: the rise in each log input for a unit of last period's inefficiency.
    """

    rho: float = 0.3
    rho_range: float = 0.0
    second_lag: float = 0.0
    trend: float = 0.002
    noise: float = 0.01
    sigma_u: float = 0.15
    response: float = 0.5

    def __call__(self, random: Random, batch: int, n_firms: int, n_periods: int, /) -> Draw:
        firms, length, mean_shock = (batch, n_firms), _BURN_IN + n_periods, math.sqrt(2 / math.pi)
        time = torch.arange(1, n_periods + 1, dtype=torch.float64, device=random.device)
        rho = self.rho + self.rho_range * torch.linspace(-1, 1, n_firms, dtype=time.dtype, device=time.device)
        # The least level at which every ξ is non-negative.
        long_run = _SHOCK * mean_shock / (rho.min() - self.second_lag) + self.sigma_u * random.normal(*firms, 1).abs()

        deviation = _SHOCK * (random.normal(length, *firms).abs() - mean_shock)
        for t in range(2, length):
            deviation[t] += (1 - rho) * deviation[t - 1] + self.second_lag * deviation[t - 2]
        deviation = deviation.movedim(0, -1)

        drift = 0.05 * random.normal(n_periods, *firms, _INPUTS + _QUALITIES)
        drift[0] /= math.sqrt(1 - 0.8**2)
        for t in range(1, n_periods):
            drift[t] += 0.8 * drift[t - 1]
        x = drift.movedim(0, -2) + 0.5 * random.normal(*firms, 1, _INPUTS + _QUALITIES)
        x[..., :_INPUTS] += self.response * deviation[..., _BURN_IN - 1 : -1, None]
        quarters = time[:, None] % 4 == torch.arange(1, _SEASONS + 1, device=time.device)
        x = torch.cat([x, quarters.to(x.dtype).expand(*firms, -1, -1)], -1)

        frontier = x @ x.new_tensor(_BETA) + self.trend * time + self.noise * random.normal(*firms, n_periods)
        y, truth = frontier - long_run - deviation[..., _BURN_IN:], {"trend": self.trend, "rho": self.rho}
        return Draw(y, x, beta=_BETA, effect=-long_run, one_sided=True, params=truth)


ADJUSTMENT_DESIGNS: dict[str, Design] = {"ags": AdjustmentDesign(), "ags_deterministic": AdjustmentDesign(noise=0.0)}
