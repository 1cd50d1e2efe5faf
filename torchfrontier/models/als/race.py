"""Cheap descents of the criterion from many starts, which choose where the optimiser begins."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, choose, fitting, take
from torchfrontier.core.linalg import diagonal, inverse_on, matvec
from torchfrontier.models.als.moments import Data, Products, jacobian, moments, scaled_jacobian, scaled_moments

_ALTERNATIONS, _STEPS = 2, 12
"""Between slopes and factors, and then of Levenberg and Marquardt."""


def raced(points: Sequence[Tensor], data: Data, root: Tensor, free: Tensor) -> list[Tensor]:
    """The lowest end, and the lowest that is clearly another, or else the same again.

    root: R, such that the criterion is |Rm|².
    """
    batch = len(free)
    jobs = torch.arange(len(points) * batch, device=free.device)

    def descend(jobs: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        return _descend(point, *take((data, root, free), jobs % batch))

    size = fitting("recursion", root[0].numel(), free.device)
    ends, values = blockwise(descend, jobs, torch.cat(list(points)), size=size)
    values = values.nan_to_num(torch.inf).view(-1, batch)
    others = values.masked_fill(values < 1.05 * values.amin(0) + 1e-6, torch.inf)
    best = values.argmin(0)
    second = torch.where(others.amin(0) < 1.5 * values.amin(0), others.argmin(0), best)
    return [ends[place * batch + jobs[:batch]] for place in (best, second)]


def alternated(point: Tensor, products: Products, weights: Tensor, free: Tensor) -> Tensor:
    """After least squares over the slopes and over the factors in turn, on moments with these weights."""
    slopes = torch.arange(free.shape[-1], device=free.device) < products[0].shape[-1] - 1
    for block in (free & slopes, free & ~slopes) * _ALTERNATIONS:
        slope = weights[..., None] * jacobian(point, products)
        point = point + _step(slope, weights * moments(point, products), block & slope.any(1), 0.0)
    return point


def _descend(point: Tensor, data: Data, root: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    residual, damping = matvec(root, scaled_moments(point, data)), torch.full_like(point[:, :1], 1e-3)
    for _ in range(_STEPS):
        trial = point + _step(root @ scaled_jacobian(point, data), residual, free, damping)
        tried = matvec(root, scaled_moments(trial, data))
        lower = tried.square().sum(-1) < residual.square().sum(-1)
        point, residual, damping = choose(lower, (trial, tried, damping / 10), (point, residual, damping * 10))
    return point, residual.square().sum(-1)


def _step(slope: Tensor, residual: Tensor, free: Tensor, damping: Tensor | float) -> Tensor:
    information = slope.mT @ slope
    inverse = inverse_on(information + torch.diag_embed(damping * diagonal(information)), free).nan_to_num(0.0)
    return -matvec(inverse, matvec(slope.mT, residual))
