"""Cheap descents of the criterion from many starts, which choose where the optimiser begins."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose, map_tensors, put, take
from torchfrontier.core.numerics.linalg import diagonal, inverse_on, matvec
from torchfrontier.core.optimise.search import side_by_side
from torchfrontier.models.als.moments import MomentData, Products, jacobian, moments, scaled_jacobian, scaled_moments

_ALTERNATIONS, _STEPS = 2, 8
"""Between slopes and factors, and then of Levenberg and Marquardt."""
_SAME, _CLOSE = 1.05, 1.5
"""Ratios of the criterion within which two ends are one minimum, and within which the higher may yet win."""


def raced(
    first: Sequence[Tensor], others: Callable[[], Sequence[Tensor]], data: MomentData, root: Tensor, free: Tensor
) -> list[Tensor]:
    """The lowest end, and the lowest that is clearly another, or else the same again.

    first: the starts that all members get. One whose lowest end most of them do not reach gets the `others` too.
    root: R, such that the criterion is |Rm|².
    """
    ends, values = _ends(first, (data, root, free))
    agreeing = (values < _SAME * values.amin(1, keepdim=True) + 1e-6).sum(1)
    if len(members := (2 * agreeing <= len(first)).nonzero().squeeze(1)):
        more = _ends([point[members] for point in others()], take((data, root, free), members))
        blank = map_tensors(lambda part: part.new_full((len(free), *part.shape[1:]), torch.inf), more)
        ends, values = (torch.cat(parts, 1) for parts in zip((ends, values), put(blank, members, more), strict=True))
    least, best = values.min(1, keepdim=True)
    rival, second = values.masked_fill(values < _SAME * least + 1e-6, torch.inf).min(1, keepdim=True)
    second = torch.where(rival < _CLOSE * least, second, best)
    return [ends.take_along_dim(place[..., None], 1)[:, 0] for place in (best, second)]


def _ends(points: Sequence[Tensor], problem: tuple[MomentData, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Side by side on the batch axis: [batch, start, p], and the criterion there."""
    ends, values = side_by_side(lambda point, theirs: _descend(point, *theirs), points, problem, "block")
    return ends.unflatten(0, (len(points), -1)).transpose(0, 1), values.nan_to_num(torch.inf).view(len(points), -1).T


def alternated(point: Tensor, products: Products, weights: Tensor, free: Tensor) -> Tensor:
    """After least squares over the slopes and over the factors in turn, on moments with these weights."""
    slopes = torch.arange(free.shape[-1], device=free.device) < products[0].shape[-1] - 1
    for block in (free & slopes, free & ~slopes) * _ALTERNATIONS:
        slope = weights[..., None] * jacobian(point, products)
        point = point + _step(slope, weights * moments(point, products), block & slope.any(1), 0.0)
    return point


def _descend(point: Tensor, data: MomentData, root: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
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
