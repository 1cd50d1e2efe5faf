"""`reparameterisation.loglik` with its gradient by formula, for normal inefficiency and a search without a kernel.

The score is the expectation, given the data, of that of e + gu as noise (Fisher's identity), which takes only each
firm's first two moments of u. Vectors are rows, [batch, 1, ...], and numbers are [batch, 1, 1].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.special import LOG_2PI, tail_terms
from torchfrontier.models.composed.distributions import NormalFamily
from torchfrontier.models.composed.reparameterisation import SIGMA_UNIT, FirmDrawData, steepest
from torchfrontier.models.composed.time_paths import Logistic

_PLAIN_VARIATION = math.exp(NormalFamily.plain_shape / 4)


class FirmDrawGradient(NamedTuple):
    """The variables are the constant, the regressors and the response."""

    series: Tensor  # [batch, time, variable × firm]
    gram: Tensor
    means: Tensor  # [batch, time, variable]: each period's part of the mean, and zero for the response
    signs: Tensor  # −1 for each term of the frontier, and 0 for the response
    response: Tensor  # 1 for that alone
    mask: Tensor  # [batch, time, firm]
    weights: Tensor  # of the firms
    shares: Tensor
    basis: Tensor  # [batch, coefficient, time]: gₜ is the exponential or the logistic function of a combination
    limits: tuple[Tensor, Tensor]  # of the path's coefficients
    nobs: Tensor
    zero_tail: Tensor  # the first of the `tail_terms` at z = 0
    logistic: bool
    shaped: bool

    @staticmethod
    def of(data: FirmDrawData) -> "FirmDrawGradient | None":
        logistic = isinstance(data.path, Logistic)
        if not (isinstance(data.distribution, NormalFamily) and (logistic or data.path.exponential)):
            return None
        nobs, limit = data.nobs[:, None, None], steepest(data.span)[:, None, None]
        mask = data.mask.mT.expand_as(data.series[:, :, 0])
        series = torch.cat([mask[:, :, None], data.series], 2)
        gram = torch.cat([torch.cat([nobs, data.sums[..., None]], 1), torch.cat([data.sums[:, None], data.gram], 1)], 2)
        response = pad(torch.ones_like(nobs), (series.shape[2] - 1, 0))
        return FirmDrawGradient(
            series.flatten(2),
            gram,
            data.total(series) * ((1 - response) / nobs),
            response - 1,
            response,
            mask,
            data.weighted(torch.ones_like(mask[:, :1])),
            data.shares[:, None],
            data.path.basis(data.scaled_time, data.span[:, None]),
            (-limit, limit),
            nobs,
            tail_terms(torch.zeros_like(nobs))[0],
            logistic,
            data.distribution.shaped,
        )

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        size, point = self.gram.shape[1], point[:, None]
        path, sinh, cosh = slice(size - 1, -3), point.sinh(), point.cosh()
        noise, shape = point[..., -3:-2], point[..., -1:]

        # As in `decode`.
        variation = torch.exp(shape / 4) if self.shaped else _PLAIN_VARIATION
        unlimited = sinh[..., path] * variation
        coefs = unlimited.clamp(*self.limits)
        raw = (coefs @ self.basis).sigmoid() if self.logistic else (coefs @ self.basis).exp()
        g = raw * (raw.square() @ self.shares.mT).rsqrt()
        g_squared, mean = g.square(), sinh[..., -2:-1] * (SIGMA_UNIT / variation)
        mix = torch.addcmul(self.response, self.signs, point[..., :size]).addcmul(mean, g @ self.means, value=-1)
        if self.shaped:
            tangent = torch.expm1(-shape / 2).sqrt()
            prior_z = tangent - 1 / tangent
            prior_tail, prior_mean = tail_terms(prior_z)
            scale = mean / prior_mean
        else:
            prior_tail, scale = self.zero_tail, mean * math.sqrt(math.pi / 2)

        # As in `residual_sums` and `log_ratio`.
        precision, sums = torch.exp(-2 * noise), (g @ self.series).view(len(point), size, -1)
        products, reach = mix @ self.gram, scale * precision
        shrinkage = ((scale * reach * g_squared) @ self.mask + 1).rsqrt()
        z = (-reach * mix) @ sums
        z = (z + prior_z if self.shaped else z) * shrinkage
        tail, standard_mean = tail_terms(z)
        value = (tail + shrinkage.log() - prior_tail) @ self.weights.mT
        value = value.addcmul(precision, products @ mix.mT, value=-0.5).addcmul(
            self.nobs, noise + LOG_2PI / 2, value=-1
        )

        # The derivatives are first those of the squares, and `precision` turns them into the likelihood's.
        sigma = scale * shrinkage
        weighted = sigma * self.weights
        first, second = weighted * standard_mean, weighted * torch.addcmul(sigma, sigma * z, standard_mean)
        by_frontier = torch.baddbmm(products, first, sums.mT)
        against_g = torch.baddbmm(g * (second @ self.mask.mT), (mix.mT * first).flatten(1)[:, None], self.series.mT)
        against_scale = against_g @ g.mT
        by_noise = torch.baddbmm(against_scale, by_frontier, mix.mT)
        by_log_g = g * torch.addcmul(against_g, mean, by_frontier @ self.means.mT, value=-1).neg()
        by_mean = by_log_g.sum(-1, keepdim=True)
        by_index = torch.addcmul(by_log_g, self.shares * g_squared, by_mean, value=-1)
        by_index = torch.addcmul(by_index, by_index, raw, value=-1) if self.logistic else by_index
        by_coefs = (by_index @ self.basis.mT) * (coefs == unlimited)
        by_shape = by_mean
        if self.shaped:
            by_z = ((shrinkage * standard_mean - prior_mean) @ self.weights.mT) / precision
            by_z = by_z + against_scale * (1 / prior_mean + prior_z - prior_mean)
            rate = (tangent + 1 / tangent).square() / tangent
            by_shape = (by_coefs @ coefs.mT - by_mean - by_z * rate) / 4
        parts = (
            by_frontier[..., :-1],
            by_coefs * cosh[..., path] * variation,
            by_noise,
            by_mean / point[..., -2:-1].tanh(),
        )
        gradient = torch.cat([*parts, by_shape], -1) * precision
        gradient[..., -3:-2].sub_(self.nobs)
        return value[:, 0, 0], gradient[:, 0]
