"""`Pooled.loglik` with its gradient by formula, for normal inefficiency and a search without a kernel.

The score is the expectation, given the data, of what it would be if u were seen (Fisher's identity). Values by row are
[batch, firm, time], and a member's own are [batch, 1, 1].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI, tail_terms
from torchfrontier.models.composed.distributions import NormalFamily
from torchfrontier.models.composed.likelihood import RowError, TruncatedNormal
from torchfrontier.models.composed.row_errors import FLOOR, HALF_NORMAL_SD, UNIT, RowErrors
from torchfrontier.models.composed.rows import RowData

NEXT_TO_ZERO = 1e-100
"""Added to a coordinate that may be held at zero, so that nothing is divided by that."""


class RowScores(NamedTuple):
    """A log density, and its derivatives."""

    value: Tensor
    frontier: Tensor
    log_sigma_v: Tensor
    log_sigma_u: Tensor  # with z = μ/σ_u held
    location: Tensor  # by z

    @staticmethod
    def of(error: RowError, prior_terms: tuple[Tensor, Tensor], residual: Tensor) -> "RowScores":
        """prior_terms: the `tail_terms` of the prior's location."""
        assert isinstance(error.prior, TruncatedNormal)
        (location, sigma_u), sigma_v, (prior_tail, prior_mean) = error.prior, error.sigma_v, prior_terms
        ratio, standard = sigma_u / sigma_v, residual / sigma_v
        kept = (1 + ratio.square()).reciprocal()
        shrinkage = kept.sqrt()
        z = torch.addcmul(location, ratio, standard, value=-1) * shrinkage
        tail, mean = tail_terms(z)
        constant = (shrinkage / sigma_v).log() - prior_tail - LOG_2PI / 2
        mean = mean * shrinkage  # of u/σ_u
        noise = torch.addcmul(standard, ratio, mean)  # of v/σ_v
        by_sigma_u = torch.addcmul(kept, mean, torch.addcmul(location, z, shrinkage, value=-1), value=-1)
        return RowScores(
            torch.addcmul(tail + constant, standard, standard, value=-0.5),
            noise / sigma_v,
            standard * noise - by_sigma_u,
            by_sigma_u - 1,
            mean - prior_mean,
        )


class _Centre(NamedTuple):
    """The error at the determinants' mean, and what the chain rule needs of the way there."""

    error: RowError
    prior_terms: tuple[Tensor, Tensor]
    sigma: Tensor  # the coordinate
    stretch: Tensor  # 1 + σ_u² where the two standard deviations have a coordinate each, and otherwise 1 + λ²


class Decoded(NamedTuple):
    residual: Tensor
    error: RowError
    prior_terms: tuple[Tensor, Tensor]
    centre: _Centre
    shape: Tensor  # the coordinates of μ
    flag: Tensor


class RowGradient(NamedTuple):
    errors: RowErrors
    regressors: Tensor  # [batch, 1 + k, row], with the constant
    response: Tensor  # [batch, 1, row]
    counted: Tensor  # [batch, firm, time]: how many times each cell counts
    designs: dict[str, Tensor]  # [batch, column, row]

    @staticmethod
    def of(errors: RowErrors, rows: RowData) -> "RowGradient | None":
        if not isinstance(errors.distribution, NormalFamily) or errors.shared:
            return None
        variables, pattern, designs = rows.sample
        seen = pattern.mask.expand_as(variables[:, -1]).double()
        regressors = torch.cat([seen[:, None], variables[:, :-1]], 1).flatten(2)
        flat = {name: designs[name].flatten(2) for name in errors.layout.linear}
        return RowGradient(errors, regressors, variables[:, -1:].flatten(2), pattern.weighted(seen), flat)

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        at = self.decoded(point)
        return self.chained(at, torch.stack(RowScores.of(at.error, at.prior_terms, at.residual), 1))

    def decoded(self, point: Tensor) -> Decoded:
        """As in `RowErrors.decode` and `in_search`."""
        errors = self.errors
        frontier, block = point[:, None].tensor_split([self.regressors.shape[1]], -1)
        centre, shape, flag = self._centre(block), block[..., errors.shape : -1], block[..., -1:]
        assert isinstance(centre.error.prior, TruncatedNormal)
        sigma_v, (location, sigma_u), prior_terms = centre.error.sigma_v, centre.error.prior, centre.prior_terms
        residual = torch.baddbmm(self.response, frontier, self.regressors, alpha=-1).view_as(self.counted)
        residual = torch.addcmul(residual, flag * sigma_u, prior_terms[1], value=-1)
        if errors.log_sigma_v is not None:
            sigma_v = self._by_row("log_sigma_v", sigma_v, block[..., 1 : errors.sigma_place]).clamp_min(FLOOR)
        if errors.log_sigma_u is not None:
            sigma_u = self._by_row("log_sigma_u", sigma_u, block[..., errors.sigma_place + 1 : errors.shape])
            sigma_u = sigma_u.clamp_min(FLOOR) if errors.truncated else sigma_u
        if errors.truncated and (errors.mu is not None or errors.log_sigma_u is not None):
            mu = shape * centre.stretch
            location = (mu if errors.mu is None else (mu @ self.designs["mu"]).view_as(residual)) / sigma_u
            prior_terms = tail_terms(location)
        return Decoded(
            residual, RowError(sigma_v, TruncatedNormal(location, sigma_u)), prior_terms, centre, shape, flag
        )

    def chained(self, at: Decoded, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of `RowScores`, stacked as [batch, 5, firm, time], and its gradient by the point."""
        errors, centre, prior = self.errors, at.centre, at.error.prior
        assert isinstance(prior, TruncatedNormal) and isinstance(centre.error.prior, TruncatedNormal)
        scores = scores * self.counted[:, None]
        _, _, by_noise, by_scale, by_mu = scores.unbind(1)
        if errors.truncated:  # from here on μ is held, and not z
            by_scale.addcmul_(by_mu, prior.location, value=-1)
            by_mu.div_(prior.scale)
        if errors.log_sigma_v is not None:
            by_noise.mul_(at.error.sigma_v > FLOOR)
        if errors.log_sigma_u is not None and errors.truncated:
            by_scale.mul_(prior.scale > FLOOR)
        rows = scores.flatten(2).split(1, 1)
        value, level, *sums = scores.sum((2, 3)).unsqueeze(-1).split(1, 1)
        by_noise, by_scale, by_mu = (
            own @ self.designs[name].mT if name in self.designs else total
            for name, own, total in zip(("log_sigma_v", "log_sigma_u", "mu"), rows[2:], sums, strict=True)
        )

        # The level is lifted by the mean of u at the centre.
        (z, sigma_u), mean, by_lift = centre.error.prior, centre.prior_terms[1], level * at.flag
        by_log_v, by_log_u = by_noise[..., :1], by_scale[..., :1]
        if errors.truncated:
            variance = torch.addcmul(torch.ones_like(z), z - mean, mean)
            by_log_u = torch.addcmul(by_log_u, by_lift * sigma_u, torch.addcmul(mean, z, variance, value=-1))
            if errors.mu is None or errors.mu.constant:
                by_mu[..., :1].addcmul_(by_lift, variance)
            by_stretch = by_mu @ at.shape.mT
            by_sigma = torch.addcmul(by_log_u, by_stretch, sigma_u.square(), value=2) / centre.sigma.tanh()
            by_shape = [by_mu * centre.stretch]
        else:
            by_log_u = torch.addcmul(by_log_u, by_lift * sigma_u, mean)
            by_ratio = (by_log_u + by_log_v) / centre.stretch - by_log_v
            by_log_v, by_sigma, by_shape = by_log_v + by_log_u, -by_ratio / torch.expm1(-3 * centre.sigma), []
        own = by_log_v, by_noise[..., 1:], by_sigma, by_scale[..., 1:], *by_shape, at.flag
        return value[:, 0, 0], torch.cat([rows[1] @ self.regressors.mT, *own], -1)[:, 0]

    def _centre(self, block: Tensor) -> _Centre:
        errors = self.errors
        sigma_v, sigma = block[..., :1].exp(), block[..., errors.sigma_place, None] + NEXT_TO_ZERO
        if errors.truncated:
            sigma_u = UNIT * sigma.sinh()
            stretch = 1 + sigma_u.square()
        else:
            ratio = torch.expm1(3 * sigma).pow(1 / 3)
            stretch = 1 + ratio.square()
            sigma_v = sigma_v * stretch.rsqrt()
            sigma_u = ratio * sigma_v / HALF_NORMAL_SD
        centred = errors.truncated and (errors.mu is None or errors.mu.constant)
        location = block[..., errors.shape, None] * stretch / sigma_u if centred else torch.zeros_like(sigma_u)
        return _Centre(RowError(sigma_v, TruncatedNormal(location, sigma_u)), tail_terms(location), sigma, stretch)

    def _by_row(self, name: str, central: Tensor, slopes: Tensor) -> Tensor:
        return (torch.cat([central.log(), slopes], -1) @ self.designs[name]).exp().view_as(self.counted)
