"""The Battese–Coelli likelihood on a summary of the data, in the coordinates of the search.

In the paper's parameters the likelihood has long curved ridges: the intercept rises with μ, σ_u grows as μ falls,
and both move with η. These coordinates describe the composed error by its moments instead:

    mean       the intercept and slopes of E[y | X], that is, net of mean inefficiency
    noise      log σ_v
    spread     about the standard deviation of inefficiency in a typical period: linear near 0, then logarithmic
    shape      4 log c, with c about inefficiency's coefficient of variation: c → 0 is the normal limit (μ/σ_u → ∞)
               and c → 1 the exponential (μ/σ_u → −∞). The factor keeps a step from leaping over a maximum.
    decay      asinh(η(T − 1) / c), which stays finite if η shrinks as μ grows

Both limits of the truncated normal are thus at a finite distance, and a search that has no finite optimum in μ
arrives at a bound in a few steps. A model holds the coordinates that it does not have.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.interpolation import chebyshev_nodes, interpolation_weights
from torchfrontier.core.lbfgs import Bounds
from torchfrontier.core.linalg import cross_products, matvec
from torchfrontier.core.sample import Sample, combination
from torchfrontier.core.scanning import Scan
from torchfrontier.core.special import truncated_mean
from torchfrontier.likelihoods import composed

NOISE, SPREAD, SHAPE, DECAY = -4, -3, -2, -1

HALF_NORMAL = 4 * math.log(math.sqrt(0.5))
NORMAL, EXPONENTIAL = 4 * math.log(0.01), 4 * math.log(0.99995)
"""The shapes at which |μ|/σ_u is 100, which stand for the two limits."""
SPREAD_UNIT = 0.02
LEAST_SPREAD = 2e-3
"""The search stops here, because at zero the gradient vanishes whether or not zero is best."""
LEAST_NOISE = 1e-4
"""A σ_v below this share of the pooled residuals' standard deviation counts as zero."""


class Summary(NamedTuple):
    gram: Tensor  # [batch, k + 1, k + 1]
    sums: Tensor  # [batch, k + 1]: of each variable
    series: Tensor  # [batch, time, k + 1, firm]
    pattern: Tensor  # [batch, firm or 1, time], as numbers
    shares: Tensor  # [batch, time]: each period's share of the rows
    clock: Tensor  # [batch, time]: from −1/2 in the first period to 1/2 in the last
    span: Tensor  # T − 1, and at least 1
    nobs: Tensor
    firms: Tensor
    least_noise: Tensor

    @property
    def taylor(self) -> Tensor:
        """1, −clock and clock²/2, the start of the series of exp(−clock): [batch, 3, time]."""
        return torch.stack([torch.ones_like(self.clock), -self.clock, self.clock.square() / 2], 1)


class Values(NamedTuple):
    """A point of the search as parameters. Inefficiency is scaled so that the weights have a mean square of 1."""

    intercept: Tensor  # [batch, 1]
    slopes: Tensor  # [batch, k]
    sigma_v: Tensor  # [batch, 1], as are the rest
    sigma_u: Tensor
    z: Tensor  # μ/σ_u
    eta: Tensor
    weights: Tensor  # [batch, time]
    weighted_sums: Tensor  # [batch, k + 1, firm]: g′x and g′y


def scan(sample: Sample) -> Scan:
    variables = sample.variables
    return Scan(cross_products(variables), variables.sum((-2, -1)), variables.movedim(-1, 1))


def summarise(data: Scan, coverage: Coverage, resolution: Tensor) -> Summary:
    assert data.sums is not None and data.series is not None
    pattern = coverage.pattern.double()
    span = (coverage.periods - 1).clamp_min(1)
    clock = (coverage.time[:, 0] - 1) / span[:, None] - 0.5
    rows = pattern.sum(1)
    return Summary(
        gram=data.gram,
        sums=data.sums,
        series=data.series.contiguous(),
        pattern=pattern,
        shares=rows / rows.sum(-1, keepdim=True),
        clock=clock,
        span=span,
        nobs=coverage.nobs,
        firms=coverage.firms,
        least_noise=resolution.clamp_min(LEAST_NOISE),
    )


def condensed(summary: Summary, periods: int) -> Summary:
    """A panel of so many artificial periods, with the same sums of smooth functions of time times the data.

    The sums are exact for polynomials of a lower degree than that.
    """
    if summary.clock.shape[-1] <= periods:
        return summary
    weights = interpolation_weights(summary.clock + 0.5, periods)
    clock = (chebyshev_nodes(periods, weights) - 0.5).expand(len(weights), -1)
    return summary._replace(
        series=firm_sums(weights.mT, summary),
        pattern=summary.pattern @ weights,
        shares=matvec(weights.mT, summary.shares),
        clock=clock,
    )


def widest_bounds(summary: Summary) -> Bounds:
    upper = summary.sums.new_full((len(summary.sums), summary.sums.shape[1] + 4), torch.inf)
    lower = -upper
    lower[:, NOISE] = summary.least_noise.log()
    lower[:, SPREAD] = LEAST_SPREAD
    lower[:, SHAPE], upper[:, SHAPE] = NORMAL, EXPONENTIAL
    return Bounds(lower, upper)


def steepest_decay(summary: Summary) -> Tensor:
    """The |η|(T − 1) that stands for infinity: inefficiency then lies in the first or the last periods alone."""
    return (7 * summary.span).clamp_max(150.0)  # any more would overflow the Hessian


def weighted(decay: Tensor, summary: Summary) -> tuple[Tensor, Tensor]:
    """gₜ at η(T − 1) = decay [batch, 1], with a mean square of 1, and Σₜ gₜ times each variable [batch, k + 1, firm].

    This is an evaluation's one pass over the data. It also sums the weights' first two derivatives, so that a
    gradient or a Hessian needs no second pass.
    """
    raw = torch.exp(-decay * summary.clock)
    scale = (summary.shares * raw.square()).sum(-1, keepdim=True).rsqrt()
    sums = firm_sums(raw.detach()[:, None] * summary.taylor, summary)
    change = (decay - decay.detach())[..., None]
    return raw * scale, (sums[:, 0] + change * (sums[:, 1] + change * sums[:, 2])) * scale[..., None]


def firm_sums(weights: Tensor, summary: Summary) -> Tensor:
    """Σₜ of weights [batch, m, time] times each variable: [batch, m, k + 1, firm]."""
    return (weights @ summary.series.flatten(2)).view(*weights.shape[:2], *summary.series.shape[2:])


def decode(point: Tensor, summary: Summary, anchor: Tensor | None = None) -> Values:
    """anchor: a point whose spread and shape stand in for this one's in the meaning of `mean` and `decay`."""
    intercept, slopes, noise, _, shape, decay = point.split([1, point.shape[1] - 5, 1, 1, 1, 1], -1)
    (mean, variation), steepest = (
        _mean_and_variation(point if anchor is None else anchor),
        steepest_decay(summary)[:, None],
    )
    decay = (decay.sinh() * variation).clamp(-steepest, steepest)
    g, sums = weighted(decay, summary)
    # z is 1/c near the normal limit and 0 at c² = 1/2, and 1/z² is linear in c near the exponential limit.
    tangent = torch.expm1(-shape / 2).sqrt()
    z = tangent - 1 / tangent
    sigma_u = (mean if anchor is None else _mean_and_variation(point)[0]) / truncated_mean(z)
    # The constant and the regressors are orthonormal, so these are the coefficients of mean inefficiency on them.
    intercept = intercept + mean * (summary.shares * g).sum(-1, keepdim=True)
    slopes = slopes + mean / summary.nobs[:, None] * sums[:, :-1].sum(-1)
    return Values(intercept, slopes, noise.exp(), sigma_u, z, decay / summary.span[:, None], g, sums)


def _mean_and_variation(point: Tensor) -> tuple[Tensor, Tensor]:
    variation = torch.exp(point[:, SHAPE, None] / 4)
    return SPREAD_UNIT * point[:, SPREAD, None].sinh() / variation, variation


def unanchored(point: Tensor, summary: Summary, anchor: Tensor) -> Tensor:
    """The ordinary point with the parameters that this one has under the anchor."""
    point, wanted = point.clone(), decode(point, summary, anchor)
    point[:, DECAY] = (wanted.eta * summary.span[:, None] / _mean_and_variation(point)[1]).asinh()[:, 0]
    at = decode(point, summary)
    point[:, :NOISE] += torch.cat([wanted.intercept - at.intercept, wanted.slopes - at.slopes], -1)
    return point


def residual(sums: Tensor, slopes: Tensor) -> Tensor:
    """The sums [batch, firm] of y − Xβ from the same sums of each variable."""
    return sums[:, -1] - (slopes[..., None] * sums[:, :-1]).sum(1)


def residual_sums(
    intercept: Tensor, slopes: Tensor, g: Tensor, sums: Tensor, summary: Summary
) -> tuple[Tensor, Tensor, Tensor]:
    """e′e [batch, 1], and each firm's g′e and g′g, for e = y − intercept − Xβ."""
    mix = combination(slopes)
    squares = ((matvec(summary.gram, mix) - 2 * intercept * summary.sums) * mix).sum(-1, keepdim=True)
    g_1, g_g = (torch.stack([g, g.square()], 1) @ summary.pattern.mT).unbind(1)
    g_e = residual(sums, slopes) - intercept * g_1
    return squares + summary.nobs[:, None] * intercept.square(), g_e, g_g


def loglik(point: Tensor, summary: Summary, anchor: Tensor | None = None) -> Tensor:
    at = decode(point, summary, anchor)
    squares, g_e, g_g = residual_sums(at.intercept, at.slopes, at.weights, at.weighted_sums, summary)
    inefficiency = composed.log_likelihood_ratio(g_e, g_g, at.sigma_v, at.sigma_u, at.z)
    return composed.normal_loglik(squares, summary.nobs[:, None], at.sigma_v)[:, 0] + inefficiency.sum(-1)


def rounding(point: Tensor, summary: Summary) -> Tensor:
    """The likelihood is the difference of sums as large as e′e/σ_v²."""
    mean = _mean_and_variation(point)[0][:, 0]
    return summary.nobs * (1e-11 + 1e-14 * (1 + mean.square()) * torch.exp(-2 * point[:, NOISE]))
