"""Roughness penalties γ′Kγ on a firm's observed periods, in the basis that makes them diagonal.

Each has the form K = Q′R⁻¹Q, where Q takes divided differences between observed periods and R is their covariance
under the process that the penalty describes (Green and Silverman 1994, ch. 2). The smoother Z = (I + κK)⁻¹ shares K's
eigenvectors for every κ, so one decomposition serves a whole search.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import take
from torchfrontier.core.numerics.linalg import cholesky, diagonal, eigh
from torchfrontier.core.numerics.memory import check_memory

Penalty = Literal["first_differences", "second_differences", "cubic_spline"]
"""Σ(Δγ)², Σ(Δ²γ)² or ∫γ″², each at its minimum over the periods that are not observed."""

_BITS = 30
_DENSE = (
    "Each firm has a matrix over all periods, which only a fit on the CPU with the usual backend and standard errors, "
    "and without gradients, can do without. Use that, fewer firms, or a coarser calendar."
)


class Roughness(NamedTuple):
    """The firm axis is that of the pattern, so it has length 1 in a complete panel."""

    values: Tensor  # [batch, firm, j]: K's eigenvalues, exactly zero for what is not penalised
    vectors: Tensor  # [batch, firm, j, time]: zero where unobserved
    log_determinant: Tensor  # [batch, firm]: of the covariance of the process, given as many first values as are free

    def removed(self, kappa: Tensor) -> Tensor:
        """The eigenvalues of I − Z, the share of each coefficient that smoothing takes away."""
        return kappa * self.values / (1 + kappa * self.values)

    def smoother(self, kappa: Tensor) -> Tensor:
        """Z, [batch, firm, time, time], for κ [batch]."""
        return (self.vectors * (1 - self.removed(kappa[:, None, None]))[..., None]).mT @ self.vectors

    def coefficients(self, series: Tensor) -> Tensor:
        """[batch, series, firm, time] -> [batch, series, firm, j]."""
        return _times(series, self.vectors.mT)

    def series(self, coefficients: Tensor) -> Tensor:
        """The inverse of `coefficients`."""
        return _times(coefficients, self.vectors)


def roughness(mask: Tensor, penalty: Penalty) -> Roughness:
    """pattern: [batch, firm, time], True where observed. Firms with one pattern share the work."""
    check_memory("Smoothing firms with gaps", 8 * mask.numel() * mask.shape[-1], mask.device, _DENSE)
    rows = mask.flatten(0, 1)
    kinds, examples = _distinct(rows)
    parts = _decomposed(rows[examples], penalty)
    if len(examples) == 1:
        return Roughness(*(part.expand(*mask.shape[:2], *part.shape[1:]) for part in parts))
    return Roughness(*(part.unflatten(0, mask.shape[:2]) for part in take(parts, kinds)))


def by_pattern(mask: Tensor) -> Tensor:
    """[batch, 2, firm]: the firms in the order of their patterns, and for each the place where its pattern ends."""
    kinds, order = _distinct(mask.flatten(0, 1))[0].view(mask.shape[:2]).sort(stable=True)
    return torch.stack([order, torch.searchsorted(kinds, kinds, right=True)], 1)


def _times(series: Tensor, matrices: Tensor) -> Tensor:
    if matrices.shape[1] == 1:
        return (series.flatten(1, 2) @ matrices[:, 0]).view(series.shape)
    return (series.transpose(1, 2) @ matrices).transpose(1, 2)


def _distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The kind of each row, and a row of each kind. Rows are compared as integers, which is far faster."""
    kinds, powers = torch.zeros_like(rows[:, 0], dtype=torch.long), 2 ** torch.arange(_BITS, device=rows.device)
    for bits in rows.split(_BITS, 1):
        keys, kinds = (kinds * 2**_BITS + (bits * powers[: bits.shape[1]]).sum(1)).unique(return_inverse=True)
    return kinds, torch.zeros_like(keys).scatter_(0, kinds, torch.arange(len(rows), device=rows.device))


def _decomposed(rows: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Tensor]:
    periods, order = rows.shape[1], 1 if penalty == "first_differences" else 2
    place, counts = torch.arange(periods + order, device=rows.device), rows.sum(1, keepdim=True)
    knots = pad((~rows).byte().argsort(dim=1, stable=True), (0, order))  # the observed periods come first
    gaps = torch.where(place[1:] < counts, knots.diff(dim=1), 1).double()
    exists = place[order:] < counts

    differences = (knots[..., None] == place[:periods]).double().diff(dim=1)
    if order == 1:
        covariance, log_jacobian = torch.diag_embed(gaps), 0.0 * gaps
    else:
        differences = (differences / gaps[..., None]).diff(dim=1)
        # Summing over whole periods in place of integrating adds the terms in 1 / gap.
        discrete = (penalty == "second_differences") / (6 * gaps)
        own, shared = gaps / 3 + discrete, torch.diag_embed((gaps / 6 - discrete)[:, 1:-1] * exists[:, 1:], 1)
        covariance, log_jacobian = torch.diag_embed(own[:, :-1] + own[:, 1:]) + shared + shared.mT, gaps[:, 1:].log()
    factor, _ = cholesky(covariance)
    root = torch.linalg.solve_triangular(factor, differences * exists[..., None], upper=False)
    values, vectors = eigh(root.mT @ root)
    values = torch.where(exists.flip(1), values.clamp_min(1e-15), 0.0)
    return values, vectors.mT * rows[:, None], 2 * ((diagonal(factor).log() + log_jacobian) * exists).sum(1)
