"""The state-space models on a complete panel, in a basis that makes them nearly diagonal.

With one state, wₜ = (1 − ρL)rₜ is a moving average of order 1. With two, wₜ = (1 − ρL)(1 − L)rₜ is one of order 2. The
density of w is that of r given its first values. In the basis of the type-I discrete sine transform, w's covariance is
diagonal, with the spectral density on the diagonal, but for ρσ_v² in two corners when the order is 2. Woodbury's
identity adds those. The results equal those of `likelihoods.kalman.cross_products`, without a recursion.
"""

import math

import torch
from torch import Tensor

from torchfrontier.models.kalman.gains import StateSpace


def spectral_cross_products(series: Tensor, *, free_rho: bool) -> Tensor:
    """Σᵢ cᵢⱼcᵢⱼ′ of the sine coefficients of w: [batch, time, variable, firm] -> [batch, j, variable, variable].

    series: r with one state, and its first differences with two. With a free ρ the products are a quadratic in 1 − ρ,
    whose three coefficients are given one after another.
    """
    basis, shape = _basis(series.shape[1] - 1, series), (len(series), series.shape[1] - 1, *series.shape[2:])
    lagging = torch.nn.functional.pad(basis, (0, 1))
    change = ((torch.nn.functional.pad(basis, (1, 0)) - lagging) @ series.flatten(2)).view(shape)
    if not free_rho:
        return change @ change.mT
    lag = (lagging @ series.flatten(2)).view(shape)
    mixed = change @ lag.mT
    return torch.cat([change @ change.mT, mixed + mixed.mT, lag @ lag.mT], 1)


def cross_products(spectra: Tensor, series: Tensor | None, model: StateSpace) -> tuple[Tensor, Tensor]:
    """Σ ηη′/F, and one firm's Σ log F, for parameters [batch, candidate, 1]. series: needed with two states."""
    size = spectra.shape[1] // (1 if model.rho is None else 3)
    eigenvalues = 4 * torch.sin(_frequencies(size, spectra) / 2).square()  # of the differencing, |1 − exp(iω)|²
    rho = torch.ones_like(model.noise) if model.rho is None else model.rho
    pull, corner = 1 - rho, rho * model.noise
    density = torch.addcmul(model.level + model.noise * pull.square(), corner, eigenvalues)
    if model.slope is not None:
        density = torch.addcmul(model.slope, density, eigenvalues)
    inverse, log_determinant = density.reciprocal(), density.log().sum(-1)
    weights = inverse if model.rho is None else torch.cat([inverse, inverse * pull, inverse * pull.square()], -1)
    gram = (weights @ spectra.flatten(2)).unflatten(-1, spectra.shape[2:])
    if series is None:
        return gram, log_determinant

    # The sum and the difference of the two corners load on alternate frequencies, so each is a correction of rank one.
    basis = _basis(size, spectra)
    parity = torch.arange(size, device=spectra.device) % 2 == torch.arange(2, device=spectra.device)[:, None]
    ends = math.sqrt(2) * basis[:1] * parity
    capacitance = 1 + corner * (inverse @ ends.square().mT)
    on_w = (inverse @ (ends[:, :, None] * basis).transpose(0, 1).flatten(1)).unflatten(-1, (2, size))
    on_series = torch.nn.functional.pad(on_w, (1, 0)) - rho[..., None] * torch.nn.functional.pad(on_w, (0, 1))
    loads = (on_series.flatten(1, 2) @ series.flatten(2)).view(*capacitance.shape, *series.shape[2:])
    correction = ((corner / capacitance)[..., None, None] * (loads @ loads.mT)).sum(2)
    return gram - correction, log_determinant + capacitance.log().sum(-1)


def _frequencies(size: int, like: Tensor) -> Tensor:
    return torch.arange(1, size + 1, dtype=like.dtype, device=like.device) * (math.pi / (size + 1))


def _basis(size: int, like: Tensor) -> Tensor:
    """Symmetric and orthogonal."""
    index = torch.arange(1, size + 1, dtype=like.dtype, device=like.device)
    return torch.sin(_frequencies(size, like)[:, None] * index) * math.sqrt(2 / (size + 1))
