"""The score f′/f of the density of the firms' mean residuals, from a normal kernel.

A normal kernel is the convolution of two narrower ones. So each firm is spread over the nearby nodes of a grid with
one, and reads the total back with the other. That gives the sums over all pairs to eight digits, in linear time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_NODES_A_BANDWIDTH, _REACH = 2, 12
_SAME = 1e-9
"""Means within this share of a bandwidth are of one firm, which weights or a bootstrap have repeated."""
_CANDIDATES, _NARROWEST, _WIDEST = 10, 0.5, 2.0
"""The bandwidths tried run from a share of the noise in a firm's mean to a multiple of the means' own spread."""


class DensityScore(NamedTuple):
    """[batch, firm] each, and zero for an absent firm."""

    value: Tensor  # ψ = −f′/f at the firm's mean, about its average
    slope: Tensor  # how that changes as the firm's mean moves alone

    @staticmethod
    def of(means: Tensor, present: Tensor, bandwidth: Tensor) -> "DensityScore":
        """A firm counts in its own density, which takes ψ to zero where the tails are too thin to show it."""
        unit = bandwidth[:, None]
        density, first, second, copies = _kernel_sums((means / unit).nan_to_num(0.0, 0.0, 0.0), present)
        density = density.masked_fill(~present, 1.0)
        value = -first / density * present
        slope = (value.square() - (second + copies) / density) * present  # a firm's copies move with it
        value = value - value.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1) * present
        return DensityScore(value / unit, slope / unit.square())

    def discounted(self) -> "DensityScore":
        """With mean ψ′ lowered by a standard error of its ratio to the spread of ψ, which a search flatters."""
        present = (self.slope != 0).to(self.slope.dtype)
        total, squares = self.slope.sum(-1, keepdim=True), self.value.square()
        shares = squares / squares.sum(-1, keepdim=True) + present / present.sum(-1, keepdim=True)
        error = (self.slope - total * shares / 2).norm(dim=-1, keepdim=True)
        return self._replace(slope=self.slope * (1 - error / total).nan_to_num(0.0).clamp(0, 1))

    def calibrated(self, most: Tensor) -> "DensityScore":
        """Scaled so that mean ψ² = mean ψ′, as holds for a true score and smoothing upsets.

        most: [batch], the information that the firms' means would have if there were no effects at all.
        """
        total = self.slope.sum(-1).clamp_min(1e-100)
        scale = torch.minimum(total / self.value.square().sum(-1).clamp_min(1e-100), most / total)
        scale = torch.where(self.slope.sum(-1) > 0, scale, 0.0)[:, None]
        return DensityScore(scale * self.value, scale * self.slope)


def _kernel_sums(points: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Σⱼ exp(−(wᵢ − wⱼ)²/2) over the firms present, its first two derivatives in wᵢ, and how many wⱼ are wᵢ."""
    with torch.no_grad():  # gaps that no kernel spans are closed up, so that outliers cost no nodes
        ordered, order = points.masked_fill(~present, torch.inf).sort(-1)
        copies = torch.searchsorted(ordered, points + _SAME) - torch.searchsorted(ordered, points - _SAME)
        gaps = (_NODES_A_BANDWIDTH * ordered.diff(dim=-1)).nan_to_num(0.0, 0.0).clamp_max(2 * _REACH)
        place = torch.empty_like(points).scatter(1, order, torch.nn.functional.pad(gaps.cumsum(-1), (1, 0)))
        nodes = place.round().long()[..., None] + torch.arange(2 * _REACH + 1, device=points.device)
    distance = (place[..., None] + _REACH - nodes) / _NODES_A_BANDWIDTH + (points - points.detach())[..., None]
    half = (-distance.square()).exp() * present[..., None]
    grid = points.new_zeros(len(points), int(nodes.max()) + 1).scatter_add(1, nodes.flatten(1), half.flatten(1))
    terms = half * grid.gather(1, nodes.flatten(1)).view_as(half) * (math.sqrt(2 / math.pi) / _NODES_A_BANDWIDTH)
    return terms.sum(-1), -2 * (terms * distance).sum(-1), (terms * (4 * distance.square() - 2)).sum(-1), copies


def chosen_bandwidth(means: Tensor, present: Tensor, noise: Tensor) -> Tensor:
    """[batch]: the one whose score has the most information, (mean ψ′)²/mean ψ², once that is `discounted`.

    noise: [batch], the variance that noise gives a firm's mean. The density is smooth on that scale.
    """
    firms = present.sum(-1).clamp_min(1)
    deviation = (means - (means * present).sum(-1, keepdim=True) / firms[:, None]) * present
    narrowest = _NARROWEST * noise.sqrt()
    widest = _WIDEST * torch.maximum(deviation.square().sum(-1) / firms, noise).sqrt()
    shares = torch.linspace(0, 1, _CANDIDATES, dtype=means.dtype, device=means.device)
    candidates = widest[:, None] * (narrowest / widest)[:, None] ** shares

    def merit(bandwidth: Tensor) -> Tensor:
        value, slope = DensityScore.of(means, present, bandwidth).discounted()
        return (slope.sum(-1) / value.square().sum(-1).sqrt()).nan_to_num(-torch.inf, -torch.inf)

    with torch.no_grad():
        best = torch.stack([merit(bandwidth) for bandwidth in candidates.unbind(-1)], -1).argmax(-1, keepdim=True)
    return candidates.gather(1, best)[:, 0]
