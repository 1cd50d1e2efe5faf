"""The within transform, and regressions on firm effects and terms in time, for panels with gaps."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.pattern import ObservationPattern


def firm_means(series: Tensor, pattern: ObservationPattern) -> Tensor:
    """Each firm's mean over its observed periods, with a time axis of length 1.

    Parameters
    ----------
    series : Tensor
        [batch, ..., firm, time], zero where unobserved.
    pattern : ObservationPattern
        Which cells are observed.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> extend.firm_means(torch.tensor([[[1.0, 3.0], [5.0, 5.0]]]), pattern).tolist()
    [[[2.0], [5.0]]]
    """
    counts = pattern.counts.clamp_min(1)
    return series.sum(-1, keepdim=True) / counts.view(len(counts), *[1] * (series.ndim - 3), -1, 1)


def within(series: Tensor, pattern: ObservationPattern) -> Tensor:
    """Series about their firms' means.

    Parameters
    ----------
    series : Tensor
        [batch, ..., firm, time], zero where unobserved.
    pattern : ObservationPattern
        Which cells are observed.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> extend.within(torch.tensor([[[1.0, 3.0], [5.0, 5.0]]]), pattern).tolist()
    [[[-1.0, 1.0], [0.0, 0.0]]]
    """
    return pattern.observed(series - firm_means(series, pattern))


def period_totals(variables: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """Variables about their firms' means, and the sums of those in each period, [batch, variable, time]."""
    deviations = within(variables, pattern)
    return deviations, deviations.sum(2)


def time_root(pattern: ObservationPattern, *, dummies: bool) -> Tensor:
    """R [batch, term, time] such that R′R turns period totals into the fitted values of time terms beside firm effects.

    With dummies, the first period's value is zero.
    """
    seen, counts = pattern.mask.double().expand(-1, pattern.counts.shape[1], -1), pattern.counts.clamp_min(1)
    if not dummies:
        time = pattern.time
        squares = (seen @ time.mT.square() - (seen @ time.mT).square() / counts[..., None]).sum(1, keepdim=True)
        return time * squares.masked_fill(squares <= 0, torch.inf).rsqrt()
    gram = torch.diag_embed(seen.sum(1)) - (seen / counts[..., None]).mT @ seen
    later = torch.arange(seen.shape[-1], device=seen.device) > pattern.first[:, None]
    return Root.of(gram * (later[:, :, None] & later[:, None, :]), diagonal(gram) + 1).matrix


def period_effects(variables: Tensor, pattern: ObservationPattern) -> Tensor:
    """[batch, variable, time], from a regression on firm and period dummies."""
    root = time_root(pattern, dummies=True)
    return period_totals(variables, pattern)[1] @ root.mT @ root
