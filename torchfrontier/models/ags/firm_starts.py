"""Where to search from when each firm has its own speed.

The criterion then has many minima. A firm whose output drifts away from γt can be fitted by a speed near zero, so each
value of γ suits another set of firms. But the equation is linear in the speeds given the coefficients, and in the
coefficients given the speeds. Alternating least squares is therefore cheap enough to run from many points at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal, identity_like, least_squares, matvec
from torchfrontier.core.optimise.gmm import Starts
from torchfrontier.core.sample import combination
from torchfrontier.models.ags.equation import LagStructure

_EQUAL_SPEEDS = (-0.2, -0.05, 0.02, 0.1, 0.4, 0.7)
_SPEEDS_WITH_TRENDS, _TRENDS = (0.05, 0.2, 1.0), 8
_SWEEPS = 15


class Bilinear(NamedTuple):
    """The criterion Σᵢ‖(Aᵢ − rᵢBᵢ)b‖² + ‖(S − ΣᵢrᵢSᵢ)b‖², with b = (−coefficients, 1) and rᵢ = 1 − ρᵢ."""

    firm_specific: Tensor  # [batch, firm, 2K, 2K]: the cross products of Aᵢ and Bᵢ side by side
    now: Tensor  # [batch, m, K]: S
    before: Tensor  # [batch, firm, m, K]: Sᵢ

    @staticmethod
    def of_firms(firm_specific: Tensor) -> "Bilinear":
        """Without a second term."""
        nothing = firm_specific[:, :, :0, : firm_specific.shape[-1] // 2]
        return Bilinear(firm_specific, nothing[:, 0], nothing)


class _Alternation(NamedTuple):
    """Points are coefficients [batch, point, K − 1] or values of r [batch, point, firm]."""

    squares: Tensor  # [batch, 1, K, K]: ΣAᵢ′Aᵢ
    mixed: Tensor  # [batch, firm, K × K]: Aᵢ′Bᵢ + Bᵢ′Aᵢ
    lagged: Tensor  # [batch, firm, K × K]: Bᵢ′Bᵢ
    now: Tensor
    before: Tensor
    moving: Tensor  # [batch, 1, firm]: the firms that have a speed

    @staticmethod
    def of(criterion: Bilinear, free: Tensor) -> "_Alternation":
        size = criterion.now.shape[-1]
        kept = torch.nn.functional.pad(free[:, : size - 1], (0, 1), value=True)[:, None, None]
        both = kept.repeat(1, 1, 1, 2)
        firm_specific = criterion.firm_specific * (both & both.mT)
        squares, mixed = firm_specific[..., :size, :size].sum(1, keepdim=True), firm_specific[..., :size, size:]
        diagonal(squares).add_(~kept[:, 0] + 1e-14 * diagonal(squares) + 1e-100)
        by_firm = (mixed + mixed.mT).flatten(2), firm_specific[..., size:, size:].flatten(2)
        shared = criterion.now * kept[:, 0], criterion.before * kept
        return _Alternation(squares, *by_firm, *shared, free[:, None, size - 1 :])

    def coefficients(self, inertia: Tensor) -> tuple[Tensor, Tensor]:
        """The best for these speeds, and the criterion there."""
        shared = self.now[:, None] - torch.einsum("bpi,bimk->bpmk", inertia, self.before)
        firm_specific = inertia.square() @ self.lagged - inertia @ self.mixed
        return least_squares(self.squares + firm_specific.unflatten(2, self.squares.shape[2:]) + shared.mT @ shared)

    def inertia(self, coefficients: Tensor) -> Tensor:
        """The best for these coefficients. By Woodbury's identity the cost is linear in firms."""
        b = combination(coefficients)
        outer = (b[..., None] * b[..., None, :]).flatten(2)
        lagged = outer @ self.lagged.mT
        weights = torch.where(self.moving & (lagged > 0), 1 / lagged, 0.0)
        alone, before = outer @ self.mixed.mT * weights / 2, torch.einsum("bpk,bimk->bpim", b, self.before)
        system = (before * weights[..., None]).mT @ before
        left, _ = torch.linalg.solve_ex(system + identity_like(system), b @ self.now.mT - matvec(before.mT, alone))
        return alone + weights * matvec(before, left)

    def equal(self, speeds: tuple[float, ...]) -> Tensor:
        """The best coefficients when all firms have each of these speeds."""
        return self.coefficients((1 - self.now.new_tensor(speeds))[:, None] * self.moving)[0]

    def with_trends(self, coefficients: Tensor) -> Tensor:
        """Each point with γ, its last coefficient, at quantiles of the trends of single firms."""
        with_time = self.lagged.unflatten(2, self.squares.shape[2:])[:, :, -2]
        trends = coefficients[..., -1:] + combination(coefficients) @ with_time.mT / with_time[:, None, :, -2]
        shares = torch.linspace(0, 1, _TRENDS, dtype=trends.dtype, device=trends.device)
        quantiles = trends.masked_fill(~self.moving, torch.nan).nanquantile(shares, -1).movedim(0, -1).flatten(1)
        return torch.cat([coefficients[..., :-1].repeat_interleave(_TRENDS, 1), quantiles[..., None]], -1)


def firm_speed_starts(criterion: Bilinear, form: LagStructure, free: Tensor, wanted: Tensor) -> Starts:
    """At the lowest point that the alternation reaches. Nothing depends on the order of the firms or of the terms."""
    alternation = _Alternation.of(criterion, free)
    coefficients = alternation.equal(_EQUAL_SPEEDS + _SPEEDS_WITH_TRENDS)
    if not form.dummies:
        varied = alternation.with_trends(coefficients[:, len(_EQUAL_SPEEDS) :])
        coefficients = torch.cat([coefficients, varied], 1)
    for _ in range(_SWEEPS):
        inertia = alternation.inertia(coefficients)
        coefficients, values = alternation.coefficients(inertia)
    lowest = values.nan_to_num(torch.inf, torch.inf, torch.inf).argmin(1)[:, None, None]
    point = torch.cat([coefficients, 1 - inertia], -1).take_along_dim(lowest, 1)[:, 0]
    return [(point, wanted & alternation.moving.any(-1)[:, 0] & point.isfinite().all(-1))]
