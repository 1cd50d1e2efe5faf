"""Estimates beside their errors, tests and limits, made once for each batch however many groups it has."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import special

from torchfrontier.core.fit import Fit
from torchfrontier.results.member import Member

COLUMNS = ("estimate", "std_error", "tstat", "pvalue", "lower", "upper")


def tidy_values(members: Sequence[Member], level: float | None) -> list[np.ndarray]:
    """For each, [parameter, column]. Without a level there are no limits."""
    batches = {fit: _of_batch(fit, level) for fit in {member.fit for member in members}}
    return [batches[member.fit][member.index] for member in members]


def _of_batch(fit: Fit, level: float | None) -> np.ndarray:
    limits = () if level is None else fit.conf_int(level=level)
    params, errors, *ends = torch.stack([fit.params, fit.std_errors, *limits]).detach().cpu().numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        tstats = params / errors
    return np.stack(
        [params, errors, tstats, 2 * special.stdtr(fit.dof.cpu().numpy()[:, None], -abs(tstats)), *ends], -1
    )
