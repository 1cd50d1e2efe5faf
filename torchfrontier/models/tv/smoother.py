"""The paths of slopes and intercepts given the data and the variances."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import cholesky, diagonal, inverse_factor
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Whitening, moments
from torchfrontier.core.terms import columns_of
from torchfrontier.models.tv.blocks import StateBlocks, periods_to_go
from torchfrontier.models.tv.likelihood import Firms, StackedSystem, times


class Smoothed(NamedTuple):
    """If they are asked for, paths have loadings on standard normal errors that all firms share."""

    slopes: Tensor  # [batch, 1 + error, time, k], less those that made the residual
    effect: Tensor  # [batch, firm, time], or with one period if it is constant
    variance: Tensor  # of each firm's own error in its effect
    shared: Callable[[], Iterator[Tensor]]  # the effects' loadings, some errors at a time: [batch, error, firm, time]
    common: Tensor  # [batch, 1 + error, time]: the part of the effects that all firms share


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
    firm_specific, shared = blocks.split(variances, to_go.shape[-1])
    mean, covariance, _ = moments(residual.detach(), regressors.detach(), pattern)
    mean, inverse = mean[:, :-1], inverse_factor(cholesky(covariance[:, :-1, :-1])[0])
    # The regressors become orthonormal, and the residual stays as it is.
    whitening = Whitening(
        pad(inverse, (0, 0, 0, 1)), torch.ones_like(variances[:, :1]), pad(-inverse @ mean[..., None], (0, 0, 0, 1))
    )
    moving, fixed = blocks.variables(
        columns_of(shifted, blocks.varying), whitening.apply(residual, regressors, pattern).variables, pattern
    )
    groups, places = blocks.groups(moving, fixed, pattern)
    system = StackedSystem.of(*Firms(tuple(groups), blocks.shocks(to_go)).products(firm_specific), shared)
    coefficients, paths = blocks.paths(system.posterior(errors=errors), to_go)
    precision = torch.cat([firms.precision(firm_specific)[0] for firms in groups], 1)
    if precision.shape[1] > 1:
        precision = precision[torch.arange(len(places), device=places.device)[:, None], places]
    last, noise, counts = inverse.mT @ coefficients, firm_specific[:, :1, None], pattern.counts.clamp_min(1)
    constant = not any((*blocks.firm, *blocks.common))

    def effects(columns: slice, residual: Tensor | float) -> Tensor:
        explained = torch.einsum("nikt,nkc->nict", fixed[:, :, :k], coefficients[..., columns])
        left = residual - explained - torch.einsum("niat,natc->nict", moving, paths[..., columns])
        effect = left - noise[..., None] * times(left, precision) - (mean[:, None] @ last)[..., columns, None]
        effect = (effect + paths[:, None, -1, :, columns].mT if any(blocks.common) else effect).transpose(1, 2)
        return pattern.observed(effect).sum(-1, keepdim=True) / counts[:, None, :, None] if constant else effect

    def loadings() -> Iterator[Tensor]:
        size = items_per_block("recursion", residual.numel(), residual.device)
        return (effects(slice(start, start + size), 0.0) for start in range(1, last.shape[-1], size))

    variance = noise / counts[..., None] if constant else (noise * (1 - noise * diagonal(precision))).relu()
    slopes = last.mT[:, :, None] + by_regressor(blocks, paths, k).movedim((3, 2), (1, 2))
    common = paths[:, -1].mT if any(blocks.common) else slopes.new_zeros(slopes.shape[:3])
    effect = effects(slice(1), residual[:, :, None])[:, 0]
    return Smoothed(slopes, effect, variance.expand_as(effect), loadings, common)


def by_regressor(blocks: StateBlocks, paths: Tensor, k: int) -> Tensor:
    """[batch, m, ...] -> [batch, k, ...], with zeros for the slopes that are constant."""
    zero = paths.new_zeros(len(paths), 1, *paths.shape[2:])
    columns = [paths[:, blocks.varying.index(j), None] if j in blocks.varying else zero for j in range(k)]
    return torch.cat([paths[:, :0], *columns], 1)
