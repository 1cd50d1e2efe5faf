"""Errors with a part that lasts for each firm and a part that is new in each row (Greene 2005; Colombi et al. 2014).

    eᵢₜ = (wᵢ − hᵢ) + (vᵢₜ − uᵢₜ),    w and v normal,    h half-normal

The persistent part δ = w − h is itself a composed error with a known density, so a firm's likelihood is one integral,
over δ. Its integrand is log-concave. That lets a few evaluations bound where the mass lies, and Gauss–Legendre rules
cover that window in three panels. A small σ_v or σ_w makes a cliff at one end, which then gets a panel to itself.

Series are [batch, firm, time]. Whatever depends on the nodes has them on a fourth axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach, map_tensors
from torchfrontier.core.numerics.special import safe_sqrt, tail_terms
from torchfrontier.models.composed.integration import crossing, gauss_legendre
from torchfrontier.models.composed.likelihood import RowError, TruncatedNormal

DEPTH = 23.0
"""The window ends where the log of the integrand has fallen by at least this much."""
PROBES = 5
_NO_ROOM = -1e5
"""A truncated normal this far left is as good as zero, and further out its moments would be all rounding."""
_POINTS, _STRIDE = 377, 233
"""A Fibonacci lattice on the unit square."""


class FirmErrors(NamedTuple):
    """The data and the parameters, all with the fourth axis. δ is `size` times a variable ξ of unit scale."""

    residual: Tensor
    mask: Tensor
    row_error: RowError  # vᵢₜ − uᵢₜ, with u from a truncated normal or an exponential
    persistent_part: RowError  # ξ
    size: Tensor

    @staticmethod
    def of(residual: Tensor, mask: Tensor, row_error: RowError, sigma_w: Tensor, sigma_h: Tensor) -> "FirmErrors":
        size = safe_sqrt(sigma_w.square() + sigma_h.square())
        unit = size.masked_fill(size == 0, 1.0)
        persistent = TruncatedNormal(torch.zeros_like(size), sigma_h / unit)
        persistent_part = RowError((sigma_w / unit).masked_fill(size == 0, 1.0), persistent)
        return map_tensors(
            lambda values: values[..., None], FirmErrors(residual, mask, row_error, persistent_part, size)
        )

    def integrated(self, nodes: int) -> "Integral":
        start, widths, xi = self.nodes(gauss_legendre(nodes // 3, self.size))
        joint = self._log_joint(xi) + widths.log()
        loglik = joint.logsumexp(-1, keepdim=True)
        return Integral(self, nodes, loglik[..., 0], xi, joint - loglik, start, widths)

    def transient(self, xi: Tensor) -> TruncatedNormal:
        """u, given the data and ξ."""
        return _truncated(self.row_error, self.residual - self.size * xi)

    def persistent(self, xi: Tensor) -> TruncatedNormal:
        """h, given ξ."""
        location, scale = _truncated(self.persistent_part, xi)
        return TruncatedNormal(location, self.size * scale)

    def joint_mode(self) -> Tensor:
        """The ξ at which w, h and all the u are together likeliest."""

        def rising(xi: Tensor) -> Tensor:
            noise = self.residual - self.size * xi + self.transient(xi).mode()
            heterogeneity = xi + self.persistent_part.posterior(xi).mode()
            pull = self._over_time(noise / self.row_error.sigma_v.square())
            return heterogeneity / self.persistent_part.sigma_v.square() - self.size * pull

        reach = (self.mask * (self.residual.abs() + self.row_error.prior.mean())).amax(-2, keepdim=True)
        reach = reach / self.size.masked_fill(self.size == 0, 1.0)
        return crossing(rising, -reach, reach, halvings=40)

    def _over_time(self, terms: Tensor) -> Tensor:
        return (terms * self.mask).sum(-2, keepdim=True)

    def _log_joint(self, xi: Tensor) -> Tensor:
        return self.persistent_part.log_density(xi) + self._over_time(
            self.row_error.log_density(self.residual - self.size * xi)
        )

    def nodes(self, rule: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Where the window starts, and the weights and the nodes of its three panels. rule: that of each, on (0, 1)."""
        with torch.no_grad():
            low, high = detach(self)._window()
        # A factor Φ(z*) is level once z* passes 5.5, and z* is linear in ξ.
        at_zero = self.transient(torch.zeros_like(low))
        slope = (self.size * at_zero.scale / self.row_error.sigma_v.square()).clamp_min(1e-12)
        left = torch.where(self.mask, (5.5 - at_zero.location) / slope, -torch.inf).amax(-2, keepdim=True)
        sharp_left = ((slope * self.mask).amax(-2, keepdim=True) * (high - low) > 40) & (left > low)
        sharp_left &= left < torch.lerp(low, high, 0.45)
        steepness = (self.persistent_part.prior.scale / self.persistent_part.sigma_v).detach().clamp_min(1e-12)
        right = -5.5 / steepness
        sharp_right = (steepness * (high - low) > 40) & (right < high) & (right > torch.lerp(low, high, 0.55))

        # The panel of the data's cliff moves with it, or else derivatives would be differences of huge terms.
        left = torch.where(sharp_left, left, low)
        low, right = low + (left - left.detach()), torch.where(sharp_right, right, high)
        # An end without a sharp cliff may still have a gentle one, so its panel is never more than a third.
        first = torch.where(sharp_left, left, low + (right - low) / 3)
        second = torch.where(sharp_right, right, high - (high - low) / 3)
        ends = torch.cat([low, first, second, high], -1)[..., None]
        nodes, weights = rule
        lengths = ends.diff(dim=-2)
        return low, (lengths * weights).flatten(-2), (ends[..., :-1, :] + lengths * nodes).flatten(-2)

    def _window(self) -> tuple[Tensor, Tensor]:
        """Three probes follow local parabolas, to the peak and to each end. Every tangent bounds a concave function."""
        prior, size = self.row_error.prior, self.size
        precision = size / (self.row_error.sigma_v.square() + prior.variance())
        total = 1 + size * self._over_time(precision)
        sides = torch.arange(-1, 2, dtype=size.dtype, device=size.device)
        centre = (
            self._over_time(precision * (self.residual + prior.mean())) - self.persistent_part.prior.mean()
        ) / total
        xi, top, probes = centre + sides * (2 * DEPTH / total).sqrt(), torch.full_like(centre, -torch.inf), []
        factors = _Factors.of(self)
        for _ in range(PROBES):
            value, slope, bend = factors.at(xi)
            probes.append((xi, value, slope))
            top = torch.maximum(top, value.amax(-1, keepdim=True))
            step = slope / bend
            reach = torch.addcdiv(step.square(), value - top + DEPTH, bend, value=2).relu().sqrt()
            xi = torch.addcmul(xi + step, sides, reach)
        xi, value, slope = (torch.cat(parts, -1) for parts in zip(*probes, strict=True))
        limit = xi + (top - DEPTH - value) / slope
        # The prior's curvature alone bounds the window too, should all probes lie on one side of the peak.
        reach = (slope.square() + 2 * (value - top + DEPTH)).relu().sqrt()
        low = torch.maximum(torch.where(slope > 0, limit, -torch.inf), xi + slope - reach)
        high = torch.minimum(torch.where(slope < 0, limit, torch.inf), xi + slope + reach)
        return low.amax(-1, keepdim=True), high.amin(-1, keepdim=True)


class _Factors(NamedTuple):
    """Those of the integrand, each the density of a composed error e that is linear in ξ. The last period is ξ's own.

    The error is in units of its noise. Given it, u is `scale` times a truncated normal at `location` − `scale`·e.
    """

    offset: Tensor
    rate: Tensor
    location: Tensor
    scale: Tensor
    weights: Tensor  # [batch, 3, firm, time, 1]: of each factor in the value, the slope and the curvature

    @staticmethod
    def of(firms: FirmErrors) -> "_Factors":
        zero = torch.zeros_like(firms.residual[..., :1, :])

        def parts(error: RowError, residual: Tensor, rate: Tensor, counted: Tensor) -> Tensor:
            location, scale = _truncated(error, zero)
            in_units = (values / error.sigma_v for values in (residual, rate, scale))
            return torch.stack(torch.broadcast_tensors(*in_units, location.clamp_min(_NO_ROOM), counted))

        rows = parts(firms.row_error, firms.residual, -firms.size, firms.mask.to(zero.dtype))
        own = parts(firms.persistent_part, zero, one := torch.ones_like(zero), one)
        offset, rate, scale, location, counted = torch.cat([rows, own], -2)
        weights = torch.stack([counted, -rate * counted, rate.square() * counted], 1)
        return _Factors(offset, rate, location, scale, weights)

    def at(self, xi: Tensor) -> tuple[Tensor, ...]:
        """The log of the integrand but for a constant, its slope, and minus its second derivative."""
        error = torch.addcmul(self.offset, self.rate, xi)
        z = torch.addcmul(self.location, self.scale, error, value=-1)
        tail, mean = tail_terms(z)
        # The derivatives are the mean of the noise given the error, and the share of its variance that is then gone.
        gone = 1 - self.scale.square() * (1 + (z - mean) * mean)
        terms = torch.addcmul(tail, error, error, value=-0.5), torch.addcmul(error, self.scale, mean), gone.clamp(0, 1)
        return (torch.stack(terms, 1) * self.weights).sum(-2, keepdim=True).unbind(1)


class Integral(NamedTuple):
    """Each firm's likelihood, and the distribution of its whole inefficiency h + u given its rows."""

    firms: FirmErrors
    nodes: int
    loglik: Tensor  # [batch, firm, 1]
    xi: Tensor
    log_mass: Tensor
    start: Tensor
    widths: Tensor

    def expected(self, values: Tensor) -> Tensor:
        return (self.log_mass.exp() * values).sum(-1)

    def log_expected(self, logs: Tensor) -> Tensor:
        return (self.log_mass + logs).logsumexp(-1) - self.log_mass.logsumexp(-1)

    def mean(self) -> Tensor:
        return self.expected(self.firms.transient(self.xi).mean() + self.firms.persistent(self.xi).mean())

    def log_efficiency(self) -> Tensor:
        transient, persistent = self.firms.transient(self.xi), self.firms.persistent(self.xi)
        return self.log_expected(transient.log_efficiency() + persistent.log_efficiency())

    def mode(self) -> Tensor:
        xi = self.firms.joint_mode()
        return (self.firms.transient(xi).mode() + self.firms.persistent(xi).mode())[..., 0]

    def quantile(self, probability: Tensor | float) -> Tensor:
        """ξ and h lie on a lattice, and given those the distribution of u is exact."""
        transient, h = self.given_draws(*lattice(self.xi))
        means = transient.mean() + h
        mean = means.mean(-1, keepdim=True)
        sigma = (transient.variance() + (means - mean).square()).mean(-1, keepdim=True).sqrt()
        odds = (probability / (1 - probability)) ** 0.5  # Cantelli's inequality brackets the quantile
        low, high = (mean - sigma / odds).relu(), mean + sigma * odds

        def excess(total: Tensor) -> Tensor:
            return transient.probability_below(total - h).mean(-1, keepdim=True) - probability

        return crossing(excess, low, high, halvings=9)[..., 0]

    def given_draws(self, first: Tensor, second: Tensor) -> tuple[TruncatedNormal, Tensor]:
        """The distribution of u, and the value of h, at these quantiles of ξ and of h given ξ."""
        xi = self.refined().effect_quantile(first)
        return self.firms.transient(xi), self.firms.persistent(xi).quantile(second)

    def refined(self) -> "Integral":
        """With three times the nodes."""
        return self.firms.integrated(3 * self.nodes)

    def effect_quantile(self, shares: Tensor) -> Tensor:
        """Of ξ, with each node's mass spread evenly over its weight."""
        mass = self.log_mass.exp()
        below, shares = mass.cumsum(-1), shares.expand(*mass.shape[:-1], -1).contiguous()
        cell = torch.searchsorted(below, shares).clamp_max(mass.shape[-1] - 1)
        short = ((below.gather(-1, cell) - shares) / mass.gather(-1, cell)).clamp(0, 1)
        return self.start + self.widths.cumsum(-1).gather(-1, cell) - short * self.widths.gather(-1, cell)


def lattice(like: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.arange(_POINTS, dtype=like.dtype, device=like.device)
    return (index + 0.5) / _POINTS, (index * _STRIDE % _POINTS + 0.5) / _POINTS


def _truncated(error: RowError, residual: Tensor) -> TruncatedNormal:
    posterior = error.posterior(residual)
    assert isinstance(posterior, TruncatedNormal)
    return posterior
