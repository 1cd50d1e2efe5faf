"""The half-panel jackknife (Dhaene and Jochmans 2015).

Estimated firm constants, and many instruments, bias the speed by amounts of order 1/T. On each half of the firms'
series that bias doubles, so the halves' mean less the whole's estimate measures it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.models.ags.equation import LagStructure


def speed_bias(
    estimate: Callable[[Observations], Estimates], form: LagStructure, observations: Observations, estimates: Estimates
) -> Tensor:
    """[batch]. It is NaN where a half cannot be fitted."""
    pattern = observations.pattern
    rows = form.rows(pattern).mask.expand(-1, pattern.counts.shape[1], -1)
    early = 2 * rows.cumsum(-1) <= rows.sum(-1, keepdim=True)

    def speed(half: Tensor) -> Tensor:
        """On these rows, which keep their lags."""
        padded = torch.nn.functional.pad(half, (form.lags, form.lags))
        mask = padded.unfold(-1, form.lags + 1, 1).any(-1)
        found = estimate(observations._replace(pattern=ObservationPattern.of(mask)))
        return found.params[:, -1].masked_fill(found.solution.status > Status.BOUNDARY, torch.nan)

    if rows.shape[-1] < 2:
        return torch.full_like(pattern.nobs, torch.nan)
    return (speed(rows & early) + speed(rows & ~early)) / 2 - estimates.params[:, -1]
