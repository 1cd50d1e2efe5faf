"""Where to search from. Given one speed for all firms, the other coefficients are linear, so a grid can try them all.

The criterion of a common-factor model such as eq. 7 may have several minima, which a single start would miss.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.optimise.gmm import Starts
from torchfrontier.core.sample import combination

_NODES, _NEWTON_STEPS = 24, 3
_LOWEST, _HIGHEST = -0.5, 2.0
_BEND = 0.3
"""Nodes are evenly spaced in asinh(ρ / this). Persistent regressors make the criterion change fastest near ρ = 0."""


class _Profile(NamedTuple):
    """The criterion as the quadratic form b′(A + rB + r²C)b, with b = (−coefficients, 1) and r = 1 − ρ."""

    parts: Tensor  # [batch, 3, K, K]: A, B and C

    def at(self, rho: Tensor) -> Tensor:
        """[batch, point, K, K] for ρ [point] or [batch, point]."""
        powers = torch.stack([torch.ones_like(rho), 1 - rho, (1 - rho).square()], -1)
        return (powers @ self.parts.flatten(2)).view(len(self.parts), -1, *self.parts.shape[2:])

    def minima(self, rho: Tensor) -> Tensor:
        """Over the coefficients, [batch, point]."""
        factor, failure = torch.linalg.cholesky_ex(self.at(rho))
        values: Tensor = factor[..., -1, -1].square()
        return values.masked_fill(failure != 0, torch.inf)

    def newton(self, rho: Tensor) -> tuple[Tensor, Tensor]:
        """The best coefficients [batch, point, K − 1], and a step in ρ towards the least of those minima."""
        gram = self.at(rho)
        factor, _ = torch.linalg.cholesky_ex(gram[..., :-1, :-1])
        projected = torch.linalg.solve_triangular(factor, gram[..., :-1, -1:], upper=False)
        coefficients = torch.linalg.solve_triangular(factor.mT, projected, upper=True)[..., 0]
        b = combination(coefficients)
        linear, quadratic = (b @ self.parts[:, 1:].flatten(1, 2).mT).chunk(2, -1)
        change = linear + 2 * (1 - rho[..., None]) * quadratic
        refitted = torch.linalg.solve_triangular(factor, change[..., :-1, None], upper=False).square().sum((-2, -1))
        slope, curvature = (b * change).sum(-1), 2 * ((b * quadratic).sum(-1) - refitted)
        return coefficients, (slope / curvature.abs()).nan_to_num(0.0)


def speed_starts(gram: Tensor, free: Tensor, wanted: Tensor) -> Starts:
    """At the bottom of the lowest valley of a criterion along ρ, and of the next valley if it has one.

    gram: [batch, 2K, 2K], such that the criterion is its quadratic form in (b, −(1 − ρ)b).
    free: [batch, p]. Where no speed is free, they are all held at 1.
    """
    size = gram.shape[-1] // 2
    now, mixed, before = gram[:, :size, :size], gram[:, :size, size:], gram[:, size:, size:]
    kept = torch.nn.functional.pad(free[:, : size - 1], (0, 1), value=True)
    parts = torch.stack([now, -(mixed + mixed.mT), before], 1) * (kept[:, :, None] & kept[:, None, :])[:, None]
    diagonal(parts[:, 0]).add_(~kept + 1e-14 * diagonal(now + before) + 1e-100)
    profile = _Profile(parts)

    first, last = math.asinh(_LOWEST / _BEND), math.asinh(_HIGHEST / _BEND)
    nodes, spacing = (
        torch.linspace(first, last, _NODES, dtype=gram.dtype, device=gram.device),
        (last - first) / (_NODES - 1),
    )
    values = torch.nn.functional.pad(profile.minima(_BEND * nodes.sinh()), (1, 1), value=torch.inf)
    left, middle, right = values.unfold(-1, 3, 1).unbind(-1)
    valleys = middle.masked_fill((middle > left) | (middle >= right), torch.inf).topk(2, largest=False)
    vertex = (0.5 * (left - right) / (left - 2 * middle + right)).nan_to_num(0.0).gather(1, valleys.indices)

    moving = free[:, size - 1 :].any(-1, keepdim=True)
    low, rho, high = (
        torch.where(moving, _BEND * (nodes[valleys.indices] + spacing * offset).sinh(), 1.0)
        for offset in (-1, vertex, 1)
    )
    for _ in range(_NEWTON_STEPS):
        rho = (rho + profile.newton(rho)[1]).clamp(low, high)
    points = torch.cat([profile.newton(rho)[0], torch.where(free[:, None, size - 1 :], rho[..., None], 1.0)], -1)
    return [(points[:, 0], wanted), (points[:, 1], wanted & moving[:, 0] & valleys.values[:, 1].isfinite())]
