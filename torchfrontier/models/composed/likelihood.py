"""Composed errors: normal noise less a draw of inefficiency, which some rows share with known weights.

    eₜ = vₜ − gₜu,    v ~ N(0, σ_v²),    u ≥ 0

A firm's rows share one draw in Battese and Coelli (1992), and each row has its own in Aigner, Lovell and Schmidt
(1977). The rows tell of u only through g′e and g′g, so a distribution of u needs two functions of those: what it
adds to the log density of noise alone, and what it becomes given the rows. Every model is built from these two.

All fields and arguments broadcast against one another. The scale of u may be zero.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfrontier.core.numerics import special
from torchfrontier.core.numerics.special import LOG_2PI, log_mills, log_mills_change
from torchfrontier.core.random import Random
from torchfrontier.models.composed import tilted
from torchfrontier.models.composed.integration import crossing


class Inefficiency(Protocol):
    """The distribution of u in each cell, as far as scores need it."""

    def mean(self) -> Tensor:
        """Given the residuals, that of Jondrow, Lovell, Materov and Schmidt (1982)."""

    def log_efficiency(self) -> Tensor:
        """log E[exp(−u)] (Battese and Coelli 1988)."""

    def mode(self) -> Tensor: ...

    def quantile(self, probability: Tensor | float) -> Tensor:
        """The limits of Horrace and Schmidt (1996) are two of these."""


class TruncatedNormal(NamedTuple):
    """`scale` times N(`location`, 1) truncated to positive values. It keeps this form given the residuals."""

    location: Tensor  # μ/σ_u, and given the residuals z* = μ*/σ*
    scale: Tensor  # σ_u, or σ*

    @staticmethod
    def of(sigma_u: Tensor, mu: Tensor) -> "TruncatedNormal":
        return TruncatedNormal(mu / sigma_u.masked_fill(sigma_u == 0, 1.0), sigma_u)

    def log_ratio(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> Tensor:
        """What u adds to `normal_loglik`: log(σ*/σ_u) + [log Φ(z*) + z*²/2] − [log Φ(z) + z²/2]."""
        location, shrinkage = self._update(g_e, g_g, sigma_v)
        return log_mills(location) + (shrinkage.log() - log_mills(self.location))

    def given(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> "TruncatedNormal":
        location, shrinkage = self._update(g_e, g_g, sigma_v)
        return TruncatedNormal(location, self.scale * shrinkage)

    def _update(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> tuple[Tensor, Tensor]:
        """z* and σ*/σ_u, in a form that never divides by σ_u."""
        ratio = self.scale / sigma_v
        shrinkage = (1 + ratio.square() * g_g).rsqrt()
        return (self.location - ratio / sigma_v * g_e) * shrinkage, shrinkage

    def mean(self) -> Tensor:
        return self.scale * special.truncated_mean(self.location)

    def variance(self) -> Tensor:
        return self.scale.square() * special.truncated_variance(self.location)

    def log_efficiency(self) -> Tensor:
        """Duygun, Kutlu and Sickles (2016), eq. 8."""
        return log_mills_change(self.location, self.scale)

    def mode(self) -> Tensor:
        return self.scale * self.location.relu()

    def quantile(self, probability: Tensor | float) -> Tensor:
        return self.scale * special.truncated_quantile(self.location, probability)

    def probability_below(self, u: Tensor) -> Tensor:
        w = u.relu() / self.scale.clamp_min(1e-100)
        log_cdf = torch.special.log_ndtr
        below: Tensor = -torch.expm1(log_cdf(self.location - w) - log_cdf(self.location))
        return below


class TiltedGamma(NamedTuple):
    """Gamma inefficiency given the residuals: `scale` times a variable of the density in `tilted.py`."""

    location: Tensor
    scale: Tensor
    shape: Tensor

    def mean(self) -> Tensor:
        return self.scale * self._log_change(self.location, self.shape + 1).exp()

    def log_efficiency(self) -> Tensor:
        return self._log_change(self.location - self.scale, self.shape)

    def _log_change(self, location: Tensor, shape: Tensor) -> Tensor:
        return tilted.log_integral(location, shape) - tilted.log_integral(self.location, self.shape)

    def mode(self) -> Tensor:
        return self.scale * tilted.mode(self.location, self.shape)

    def quantile(self, probability: Tensor | float) -> Tensor:
        return self.scale * tilted.quantile(self.location, self.shape, torch.zeros_like(self.shape) + probability)

    def probability_below(self, u: Tensor) -> Tensor:
        return tilted.probability_below(self.location, self.shape, u.relu() / self.scale.clamp_min(1e-100))


class Gamma(NamedTuple):
    """The density u^(P − 1) exp(−u/σ_u) / (σ_u^P Γ(P)) (Greene 1990). Without a shape P it is the exponential."""

    scale: Tensor
    shape: Tensor | None = None

    def log_ratio(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> Tensor:
        """What u adds to `normal_loglik`: P log(σ*/σ_u) + log I(z*, P) − log Γ(P)."""
        location, inverse = self._update(g_e, g_g, sigma_v)
        if self.shape is None:
            return special.log_far_mills(location) + (inverse.log() + LOG_2PI / 2)
        return tilted.log_integral(location, self.shape) + (self.shape * inverse.log() - self.shape.lgamma())

    def given(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> TruncatedNormal | TiltedGamma:
        location, inverse = self._update(g_e, g_g, sigma_v)
        scale = self.scale * inverse
        return TruncatedNormal(location, scale) if self.shape is None else TiltedGamma(location, scale, self.shape)

    def _update(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> tuple[Tensor, Tensor]:
        """z* and σ*/σ_u, with σ* = σ_v/√g′g. Capping the ratio changes no digit, and keeps σ_u = 0 finite."""
        inverse = ((self.scale / sigma_v).square() * g_g).clamp_min(torch.finfo(g_e.dtype).eps ** 2).rsqrt()
        return -(1 + self.scale / sigma_v.square() * g_e) * inverse, inverse

    def mean(self) -> Tensor:
        return self.scale if self.shape is None else self.shape * self.scale

    def variance(self) -> Tensor:
        return self.mean() * self.scale

    def log_efficiency(self) -> Tensor:
        return -self.scale.log1p() * (1 if self.shape is None else self.shape)

    def quantile(self, probability: Tensor) -> Tensor:
        if (shape := self.shape) is None:
            return -self.scale * torch.log1p(-probability)
        # The first term of the distribution function's series bounds it from above.
        low = (probability.clamp_min(1e-300).log() + (shape + 1).lgamma()) / shape
        high = (2 * shape + 80).log().expand_as(low)
        log = crossing(lambda log: torch.special.gammainc(shape, log.exp()) - probability, low, high, halvings=20)
        return self.scale * log.exp()


class Rayleigh(NamedTuple):
    """The density (u/σ_u²) exp(−u²/2σ_u²) (Hajargasht 2015), which is the half-normal's times u."""

    scale: Tensor

    def log_ratio(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> Tensor:
        """What u adds to `normal_loglik`: 2 log(σ*/σ_u) + log I(z*, 2)."""
        location = self.given(g_e, g_g, sigma_v).location
        return _log_first_moment(location) - ((self.scale / sigma_v).square() * g_g).log1p()

    def given(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> TiltedGamma:
        location, scale = TruncatedNormal(torch.zeros_like(self.scale), self.scale).given(g_e, g_g, sigma_v)
        return TiltedGamma(location, scale, torch.full_like(scale, 2.0))

    def mean(self) -> Tensor:
        return math.sqrt(math.pi / 2) * self.scale

    def variance(self) -> Tensor:
        return (2 - math.pi / 2) * self.scale.square()

    def log_efficiency(self) -> Tensor:
        return _log_first_moment(-self.scale)

    def quantile(self, probability: Tensor) -> Tensor:
        return self.scale * (-2 * torch.log1p(-probability)).sqrt()


def _log_first_moment(z: Tensor) -> Tensor:
    """log I(z, 2), the integral of w exp(zw − w²/2) over w > 0."""
    return special.log_far_mills(z) + special.truncated_mean(z).log() + LOG_2PI / 2


class ThinnedNormal(NamedTuple):
    """`scale` times a truncated normal w whose density is weighted by 1 − exp(−`rate`·w).

    That is the difference of two truncated normals, the second of which lies `rate` further left.
    """

    location: Tensor
    scale: Tensor
    rate: Tensor

    def kept(self, shift: Tensor | float = 0.0) -> Tensor:
        """The mean of the weight, were the location so much lower."""
        z = self.location - shift
        left = special.log_far_mills(z.clamp_max(-1.0) - self.rate) - special.log_far_mills(z.clamp_max(-1.0))
        change = torch.where(z < -1, left, log_mills_change(z.clamp_min(-1.0), self.rate))
        return -torch.expm1(change.clamp_max(-1e-150))

    def mean(self) -> Tensor:
        first, second = (special.truncated_mean(z) for z in (self.location, self.location - self.rate))
        return self.scale * (second + (first - second) / self.kept())

    def log_efficiency(self) -> Tensor:
        return log_mills_change(self.location, self.scale) + (self.kept(self.scale) / self.kept()).log()

    def mode(self) -> Tensor:
        def rising(w: Tensor) -> Tensor:
            return (w - self.location) * -torch.expm1(-self.rate * w) - self.rate * torch.exp(-self.rate * w)

        highest = tilted.mode(self.location, torch.full_like(self.location, 2.0))
        return self.scale * crossing(rising, self.location.relu(), highest, halvings=20)

    def quantile(self, probability: Tensor | float) -> Tensor:
        shares = probability, 1 - (1 - probability) * self.kept()
        low, high = (special.truncated_quantile(self.location, share) for share in shares)
        return self.scale * crossing(lambda w: self._below(w) - probability, low, high, halvings=16)

    def probability_below(self, u: Tensor) -> Tensor:
        return self._below(u.relu() / self.scale.clamp_min(1e-100))

    def _below(self, w: Tensor) -> Tensor:
        """Beyond w the normal has the location z − w, and the weight rises from 1 − exp(−rate·w) to 1."""
        beyond = (log_mills_change(self.location, w) + w * (self.location - w / 2)).exp()
        weight = -torch.expm1(-self.rate * w) + torch.exp(-self.rate * w) * self.kept(w)
        return 1 - beyond * weight / self.kept()


class GeneralizedExponential(NamedTuple):
    """The density (2/σ_u) exp(−u/σ_u)(1 − exp(−u/σ_u)) (Papadopoulos 2021): the larger of two exponentials."""

    scale: Tensor

    def log_ratio(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> Tensor:
        return Gamma(self.scale).log_ratio(g_e, g_g, sigma_v) + (2 * self.given(g_e, g_g, sigma_v).kept()).log()

    def given(self, g_e: Tensor, g_g: Tensor | float, sigma_v: Tensor) -> ThinnedNormal:
        location, inverse = Gamma(self.scale)._update(g_e, g_g, sigma_v)
        return ThinnedNormal(location, self.scale * inverse, inverse)

    def mean(self) -> Tensor:
        return 1.5 * self.scale

    def variance(self) -> Tensor:
        return 1.25 * self.scale.square()

    def log_efficiency(self) -> Tensor:
        return -self.scale.log1p() - (self.scale / 2).log1p()

    def quantile(self, probability: Tensor) -> Tensor:
        return -self.scale * torch.log1p(-probability.sqrt())


Prior = TruncatedNormal | Gamma | Rayleigh | GeneralizedExponential
Posterior = TruncatedNormal | TiltedGamma | ThinnedNormal


def moments_of(prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """E[u], Var[u] and E[exp(−u)]."""
    return prior.mean(), prior.variance(), prior.log_efficiency().exp()


def normal_loglik(squares: Tensor, rows: Tensor | float, sigma_v: Tensor) -> Tensor:
    """The log density of so many residuals with this sum of squares, were they noise alone."""
    return -0.5 * (rows * (LOG_2PI + 2 * sigma_v.log()) + squares / sigma_v.square())


class RowError(NamedTuple):
    """v − u, drawn afresh for each row."""

    sigma_v: Tensor
    prior: Prior

    def log_density(self, residual: Tensor) -> Tensor:
        return normal_loglik(residual.square(), 1.0, self.sigma_v) + self.prior.log_ratio(residual, 1.0, self.sigma_v)

    def posterior(self, residual: Tensor) -> Posterior:
        return self.prior.given(residual, 1.0, self.sigma_v)

    def draw(self, random: Random, shape: Sequence[int]) -> Tensor:
        return self.sigma_v * random.normal(*shape) - self.prior.quantile(random.uniform(*shape))


class FirmError(NamedTuple):
    """vₜ − gₜu, with one u for each firm. Series are [..., firm, time], and zero where unobserved."""

    sigma_v: Tensor
    prior: Prior
    weights: Tensor

    def log_density(self, residual: Tensor, mask: Tensor) -> Tensor:
        """[..., firm, 1]."""
        if self.sigma_v.shape[-1:].numel() > 1:
            stretch = torch.where(mask, self.sigma_v.log(), 0.0).sum(-1, keepdim=True)
            return self._in_noise_units().log_density(residual / self.sigma_v, mask) - stretch
        rows = mask.sum(-1, keepdim=True, dtype=residual.dtype)
        noise_only = normal_loglik(residual.square().sum(-1, keepdim=True), rows, self.sigma_v)
        return noise_only + self.prior.log_ratio(*self._sums(residual), self.sigma_v)

    def posterior(self, residual: Tensor) -> Posterior:
        """Of u, [..., firm, 1]. That of gₜu has gₜ times its scale."""
        if self.sigma_v.shape[-1:].numel() > 1:
            return self._in_noise_units().posterior(residual / self.sigma_v)
        return self.prior.given(*self._sums(residual), self.sigma_v)

    def _in_noise_units(self) -> "FirmError":
        """For residuals that are divided by a σ_v that varies over time."""
        return FirmError(torch.ones_like(self.sigma_v[..., :1]), self.prior, self.weights / self.sigma_v)

    def _sums(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        return (self.weights * residual).sum(-1, keepdim=True), self.weights.square().sum(-1, keepdim=True)
