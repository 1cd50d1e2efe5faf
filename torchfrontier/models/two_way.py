"""Regressions on firm effects and terms in time, for panels with gaps. No firm dummy is formed."""

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.linalg import diagonal
from torchfrontier.core.weighting import Root


def period_totals(variables: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
    """Variables about their firms' means, and the sums of those in each period, [batch, variable, time]."""
    within = coverage.observed(
        variables - variables.sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[:, None, :, None]
    )
    return within, within.sum(2)


def time_root(coverage: Coverage, *, dummies: bool) -> Tensor:
    """R [batch, term, time] such that R′R turns period totals into the fitted values of time terms beside firm effects.

    With dummies, the first period's value is zero.
    """
    seen, counts = coverage.pattern.double().expand(-1, coverage.counts.shape[1], -1), coverage.counts.clamp_min(1)
    if not dummies:
        time = coverage.time
        squares = (seen @ time.mT.square() - (seen @ time.mT).square() / counts[..., None]).sum(1, keepdim=True)
        return time * squares.masked_fill(squares <= 0, torch.inf).rsqrt()
    gram = torch.diag_embed(seen.sum(1)) - (seen / counts[..., None]).mT @ seen
    later = torch.arange(seen.shape[-1], device=seen.device) > coverage.first[:, None]
    return Root.of(gram * (later[:, :, None] & later[:, None, :]), diagonal(gram) + 1).matrix


def period_effects(variables: Tensor, coverage: Coverage) -> Tensor:
    """[batch, variable, time], from a regression on firm and period dummies."""
    root = time_root(coverage, dummies=True)
    return period_totals(variables, coverage)[1] @ root.mT @ root
