"""Composed errors with one draw of inefficiency per firm (Battese and Coelli 1992; Pitt and Lee 1981 when g = 1).

    eᵢₜ = vᵢₜ − gₜuᵢ,    v ~ N(0, σ_v²),    u ~ N(μ, σ_u²) truncated to u ≥ 0

Series are [..., firm, time], zero where unobserved. Parameters broadcast against them. `sigma_u` may be zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.special import LOG_2PI, log_mills, log_mills_change, truncated_mean, truncated_quantile


class TruncatedNormal(NamedTuple):
    """The distribution of uᵢ: `scale` times N(`location`, 1) truncated to positive values. Each is [..., firm, 1]."""

    location: Tensor  # given the firm's residuals, z* = μ*/σ*
    scale: Tensor  # σ*

    def mean(self) -> Tensor:
        """E[uᵢ | eᵢ] (Jondrow, Lovell, Materov and Schmidt 1982)."""
        return self.scale * truncated_mean(self.location)

    def quantile(self, probability: Tensor | float) -> Tensor:
        """The limits of Horrace and Schmidt (1996) are two of these."""
        return self.scale * truncated_quantile(self.location, probability)

    def log_efficiency(self, weights: Tensor) -> Tensor:
        """log E[exp(−gₜuᵢ) | eᵢ] (Duygun, Kutlu and Sickles 2016, eq. 8)."""
        return log_mills_change(self.location, weights * self.scale)


def decay_weights(eta: Tensor, periods_to_go: Tensor) -> Tensor:
    """gₜ = exp(−η(t − T))."""
    return torch.exp(eta * periods_to_go)


def prior(sigma_u: Tensor, mu: Tensor) -> TruncatedNormal:
    return TruncatedNormal(_standardised(mu, sigma_u), sigma_u)


def posterior(residual: Tensor, weights: Tensor, sigma_v: Tensor, sigma_u: Tensor, mu: Tensor) -> TruncatedNormal:
    """weights: gₜ, zero where unobserved."""
    location, shrinkage = _update(*_sums(residual, weights), sigma_v, sigma_u, _standardised(mu, sigma_u))
    return TruncatedNormal(location, sigma_u * shrinkage)


def firm_loglik(
    residual: Tensor, mask: Tensor, weights: Tensor, sigma_v: Tensor, sigma_u: Tensor, mu: Tensor
) -> Tensor:
    """The log density of each firm's residuals, [..., firm, 1]. weights: gₜ, zero where unobserved."""
    rows = mask.sum(-1, keepdim=True, dtype=residual.dtype)
    noise_only = normal_loglik(residual.square().sum(-1, keepdim=True), rows, sigma_v)
    return noise_only + log_likelihood_ratio(*_sums(residual, weights), sigma_v, sigma_u, _standardised(mu, sigma_u))


def normal_loglik(squares: Tensor, rows: Tensor, sigma_v: Tensor) -> Tensor:
    """The log density of so many residuals with this sum of squares, were they noise alone."""
    return -0.5 * (rows * (LOG_2PI + 2 * sigma_v.log()) + squares / sigma_v.square())


def log_likelihood_ratio(g_e: Tensor, g_g: Tensor, sigma_v: Tensor, sigma_u: Tensor, z: Tensor) -> Tensor:
    """What inefficiency adds to `normal_loglik`, given g′e, g′g and z = μ/σ_u:

    log(σ*/σ_u) + [log Φ(z*) + z*²/2] − [log Φ(z) + z²/2]
    """
    location, shrinkage = _update(g_e, g_g, sigma_v, sigma_u, z)
    return shrinkage.log() + log_mills(location) - log_mills(z)


def _update(g_e: Tensor, g_g: Tensor, sigma_v: Tensor, sigma_u: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """z* and σ*/σ_u, in a form that never divides by σ_u."""
    ratio = sigma_u / sigma_v
    shrinkage = (1 + ratio.square() * g_g).rsqrt()
    return (z - ratio / sigma_v * g_e) * shrinkage, shrinkage


def _sums(residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    return (weights * residual).sum(-1, keepdim=True), weights.square().sum(-1, keepdim=True)


def _standardised(mu: Tensor, sigma_u: Tensor) -> Tensor:
    return mu / sigma_u.masked_fill(sigma_u == 0, 1.0)
