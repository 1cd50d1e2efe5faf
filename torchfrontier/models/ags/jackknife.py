"""The half-panel jackknife (Dhaene and Jochmans 2015).

Estimated firm constants, and many instruments, bias the speed by amounts of order 1/T. On each half of the firms'
series that bias doubles, so the halves' mean less the whole's estimate measures it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.core.status import Status
from torchfrontier.models.ags.equation import Form


def speed_bias(
    estimate: Callable[[Observations], Estimates], form: Form, observations: Observations, estimates: Estimates
) -> Tensor:
    """[batch]. It is NaN where a half cannot be fitted."""
    coverage = observations.coverage
    rows = form.rows(coverage).pattern.expand(-1, coverage.counts.shape[1], -1)
    early = 2 * rows.cumsum(-1) <= rows.sum(-1, keepdim=True)

    def speed(half: Tensor) -> Tensor:
        """On these rows, which keep their lags."""
        padded = torch.nn.functional.pad(half, (form.lags, form.lags))
        mask = padded.unfold(-1, form.lags + 1, 1).any(-1)
        found = estimate(observations._replace(coverage=Coverage.of(mask)))
        return found.params[:, -1].masked_fill(found.solution.status > Status.BOUNDARY, torch.nan)

    if rows.shape[-1] < 2:
        return torch.full_like(coverage.nobs, torch.nan)
    return (speed(rows & early) + speed(rows & ~early)) / 2 - estimates.params[:, -1]
