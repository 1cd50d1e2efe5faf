"""A farm survey like that of Emvalomatis (2009, §3.5), at the German estimates of Table 3.1."""

import torch

from torchfrontier.core.random import Random
from torchfrontier.models.dynamic.quadrature.process import inefficiency
from torchfrontier.simulation.designs import Draw

# Eq. 3.24 reverses the distance function's signs: milk over other output, the six inputs, and the trend.
SLOPES = (-0.8265, 0.0539, 0.0590, 0.0168, 0.2193, 0.5029, 0.1682, 0.0115)
SIGMA_V, DELTA, RHO, SIGMA_W, MU_1, SIGMA_1 = 0.0849, -0.0524, 0.9574, 0.2801, -1.4114, 0.5784**0.5
_SHORTEST_STAY, _LONGEST_STAY = 5, 12


def german_dairy(random: Random, batch: int, n_firms: int, n_periods: int, /) -> Draw:
    """Farms stay for 5 to 12 years, of which a survey of 11 sees 5 on average, as the dissertation's does.

    The dissertation's data are not public, so the regressors are ours: a farm's size, which its inputs share, plus
    its own mix and a yearly disturbance.
    """
    shape, time = (batch, n_firms, n_periods), torch.arange(n_periods, device=random.device)
    stay = (_SHORTEST_STAY + (_LONGEST_STAY - _SHORTEST_STAY + 1) * random.uniform(batch, n_firms, 1)).long()
    leaving = (random.uniform(batch, n_firms, 1) * (n_periods + stay - 1)).long()
    mask = (time <= leaving) & (time > leaving - stay)

    logs = 0.3 * random.normal(batch, n_firms, 1, 7) + 0.1 * random.normal(*shape, 7)
    logs[..., 1:] += 0.5 * random.normal(batch, n_firms, 1, 1)
    x = torch.cat([logs, (time - (n_periods - 1) / 2).to(logs).expand(shape)[..., None]], -1)

    states = random.normal(*shape)
    states[..., 0] = MU_1 + SIGMA_1 * states[..., 0]
    for period in range(1, n_periods):
        shock = states[..., period]
        running = DELTA + RHO * states[..., period - 1] + SIGMA_W * shock
        states[..., period] = torch.where(mask[..., :period].any(-1), running, MU_1 + SIGMA_1 * shock)
    effect = -inefficiency(states, "logit")
    y = x @ x.new_tensor(SLOPES) + effect + SIGMA_V * random.normal(*shape)
    return Draw(y, x, beta=SLOPES, effect=effect, mask=mask, one_sided=True)
