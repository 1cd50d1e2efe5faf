"""A system's moments and their derivatives, from cross products alone.

A point is β followed by each equation's Θ₁. The moments are linear in either given the other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import matvec
from torchfrontier.core.sample import combination

Products = tuple[Tensor, ...]


class MomentData(NamedTuple):
    """All that the search needs."""

    products: Products
    relative: int | None
    squares: Tensor | None  # of that equation
    resolution: Tensor


def scaled_moments(params: Tensor, data: MomentData) -> Tensor:
    return moments(params, data.products) * units(params, data)


def scaled_jacobian(params: Tensor, data: MomentData) -> Tensor:
    slope = jacobian(params, data.products)
    if data.relative is None:
        return slope
    variance, pull = _variance(params, data)
    by_log_sigma = torch.nn.functional.pad(-pull[:, :-1] / variance, (0, params.shape[-1] - pull.shape[-1] + 1))
    change = (moments(params, data.products) * is_relative(data))[..., None] * by_log_sigma[:, None]
    return (slope - change) * units(params, data)[..., None]


def units(params: Tensor, data: MomentData) -> Tensor:
    """What each moment is multiplied by, broadcasting against [batch, moment]."""
    if data.relative is None:
        return torch.ones_like(params[:, :1])
    return _variance(params, data)[0] ** (-0.5 * is_relative(data))


def is_relative(data: MomentData) -> Tensor:
    """[moment]."""
    flags = (torch.full_like(sums[0, :, :, 0, 0], place == data.relative) for place, sums in enumerate(data.products))
    return torch.cat([flag.flatten() for flag in flags])


def _variance(params: Tensor, data: MomentData) -> tuple[Tensor, Tensor]:
    """Of the relative equation's differenced residuals [batch, 1], and their covariances with its variables.

    It depends on the slopes alone. If it grew with Θ₁, factors could run off to infinity at no cost.
    """
    assert data.squares is not None
    weights = combination(split(params, data.products)[0])
    pull = matvec(data.squares, weights)
    return torch.maximum((weights * pull).sum(-1), data.resolution.square())[:, None], pull


def moments(params: Tensor, products: Products) -> Tensor:
    """Σᵢ (H′uᵢ)ₜ zᵢₜ for each equation, period and instrument."""
    beta, thetas = split(params, products)
    weights = combination(beta)
    parts = [_of_residuals(sums, weights) @ _column(theta) for sums, theta in zip(products, thetas, strict=True)]
    return torch.cat([part.flatten(1) for part in parts], 1)


def jacobian(params: Tensor, products: Products) -> Tensor:
    beta, thetas = split(params, products)
    rows, before, after = [], 0, params.shape[-1] - beta.shape[-1]
    for sums, theta in zip(products, thetas, strict=True):
        # A period's moments depend on its own row of Θ₁ alone.
        anchored = _of_residuals(sums, combination(beta))[..., 1:]
        by_theta = torch.diag_embed(anchored.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
        after -= by_theta.shape[-1]
        by_beta = transformed(sums, theta)[..., :-1]
        rows.append(torch.cat([by_beta, torch.nn.functional.pad(by_theta, (before, after))], -1))
        before += by_theta.shape[-1]
    return -torch.cat(rows, 1)


def split(params: Tensor, products: Products) -> tuple[Tensor, list[Tensor]]:
    shapes = [(sums.shape[1], sums.shape[3] - 1) for sums in products]
    beta, *thetas = params.split([products[0].shape[-1] - 1, *(periods * width for periods, width in shapes)], 1)
    return beta, [theta.unflatten(1, shape) for theta, shape in zip(thetas, shapes, strict=True)]


def _column(theta: Tensor) -> Tensor:
    """What each column of H has for its own period and for the anchors, [batch, time, 1 + width, 1]."""
    return torch.nn.functional.pad(-theta, (1, 0), value=1.0)[..., None]


def _of_residuals(sums: Tensor, weights: Tensor) -> Tensor:
    """The products with u in place of the variables."""
    return (sums.flatten(1, 3) @ weights[..., None]).view(sums.shape[:-1])


def transformed(sums: Tensor, theta: Tensor) -> Tensor:
    """The products of the instruments with H′[X, y], [batch, time × q, k + 1]."""
    return (sums * _column(theta)[:, :, None]).sum(-2).flatten(1, 2)
