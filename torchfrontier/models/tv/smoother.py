"""The paths of slopes and intercepts given the data and the variances."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.terms import DesignScaling, Terms
from torchfrontier.models.tv.blocks import StateBlocks, periods_to_go
from torchfrontier.models.tv.likelihood import StackedSystem, times


class Smoothed(NamedTuple):
    """On the column axis the mean comes first, and then any loadings on standard normal errors that all firms share."""

    slopes: Tensor  # [batch, column, time, k], less those that made the residual
    effect: Tensor  # [batch, column, firm, time], or with one period if it is constant
    variance: Tensor  # of each firm's own error in its effect, [batch, firm, time]


def smooth(
    blocks: StateBlocks,
    residual: Tensor,
    shifted: Tensor,
    pattern: ObservationPattern,
    variances: Tensor,
    *,
    errors: bool,
) -> Smoothed:
    """shifted: the regressors less their origin, [batch, k, firm, time]."""
    k, to_go, regressors = shifted.shape[1], periods_to_go(pattern), shifted.movedim(1, -1)
    every = Terms(tuple(range(k)), True)
    scaling = DesignScaling.of(every, regressors, pattern)
    series = torch.cat([scaling.design(every, regressors, pattern)[:, 1:], residual[:, None]], 1)
    moving, fixed = blocks.variables(shifted, series, pattern)
    (groups, places), (firm_specific, shared) = (
        blocks.groups(moving, fixed, pattern),
        blocks.split(variances, to_go.shape[-1]),
    )
    coefficients, paths = blocks.paths(StackedSystem.of(groups, firm_specific, shared).posterior(errors=errors), to_go)
    precision = torch.cat([firms.precision(firm_specific)[0] for firms in groups], 1)
    if precision.shape[1] > 1:
        precision = precision[torch.arange(len(places), device=places.device)[:, None], places]

    last = scaling.inverse.mT @ coefficients
    explained = coefficients[:, None].mT @ fixed[:, :, :k] + torch.einsum("niat,natc->nict", moving, paths)
    left = torch.nn.functional.pad(residual[:, :, None], (0, 0, 0, explained.shape[2] - 1)) - explained
    noise = firm_specific[:, :1, None]
    effect = left - noise[..., None] * times(left, precision) - (scaling.mean[:, None] @ last)[..., None]
    if any(blocks.common):
        effect = effect + paths[:, None, -1].mT
    effect = effect.transpose(1, 2)
    variance = (noise * (1 - noise * diagonal(precision))).relu().expand_as(residual)
    if not any((*blocks.firm, *blocks.common)):
        counts = pattern.counts.clamp_min(1)[..., None]
        effect, variance = pattern.observed(effect).sum(-1, keepdim=True) / counts[:, None], noise / counts
    return Smoothed(last.mT[:, :, None] + by_regressor(blocks, paths, k).movedim((3, 2), (1, 2)), effect, variance)


def by_regressor(blocks: StateBlocks, paths: Tensor, k: int) -> Tensor:
    """[batch, m, ...] -> [batch, k, ...], with zeros for the slopes that are constant."""
    zero = paths.new_zeros(len(paths), 1, *paths.shape[2:])
    columns = [paths[:, blocks.varying.index(j), None] if j in blocks.varying else zero for j in range(k)]
    return torch.cat([paths[:, :0], *columns], 1)
