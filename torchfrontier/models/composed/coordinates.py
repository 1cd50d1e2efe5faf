"""The likelihood of one draw per firm on a summary of the data, in the coordinates of the search.

In the paper's parameters the likelihood has long curved ridges: the intercept rises with μ, σ_u grows as μ falls,
and both move with η. These coordinates describe the composed error by its moments instead:

    mean       the intercept and slopes of E[y | X], that is, net of mean inefficiency
    bends      asinh(η(T − 1) / c), or the like for another pattern, which stays finite if η shrinks as μ grows
    noise      log σ_v
    spread     about the standard deviation of inefficiency in a typical period: linear near 0, then logarithmic
    shape      4 log c, with c about inefficiency's coefficient of variation: c → 0 is the normal limit (μ/σ_u → ∞)
               and c → 1 the exponential (μ/σ_u → −∞). The factor keeps a step from leaping over a maximum.

Both limits of the truncated normal are thus at a finite distance, and a search that has no finite optimum in μ
arrives at a bound in a few steps. A model holds the coordinates that it does not have.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.interpolation import chebyshev_nodes, interpolation_weights
from torchfrontier.core.lbfgs import Bounds
from torchfrontier.core.linalg import cross_products, matvec
from torchfrontier.core.records import Problem
from torchfrontier.core.sample import Sample, combination
from torchfrontier.core.scanning import Scan
from torchfrontier.likelihoods import composed
from torchfrontier.models.composed.base import LEAST_NOISE
from torchfrontier.models.composed.distributions import NORMAL, Distribution
from torchfrontier.models.composed.patterns import Pattern

NOISE, SPREAD, SHAPE = -3, -2, -1

SPREAD_UNIT = 0.02
LEAST_SPREAD = 2e-3
"""The search stops here, because at zero the gradient vanishes whether or not zero is best."""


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
    distribution: Distribution
    path: Pattern

    @property
    def bends(self) -> slice:
        """Their place in a point, after the intercept and the slopes."""
        return slice(self.sums.shape[1], NOISE)

    @property
    def taylor(self) -> Tensor:
        """1, −clock and clock²/2, the start of the series of exp(−clock): [batch, 3, time]."""
        return torch.stack([torch.ones_like(self.clock), -self.clock, self.clock.square() / 2], 1)


class Values(NamedTuple):
    """A point of the search as parameters. Inefficiency is scaled so that the weights have a mean square of 1."""

    intercept: Tensor  # [batch, 1]
    slopes: Tensor  # [batch, k]
    sigma_v: Tensor  # [batch, 1], as are the prior's fields
    prior: composed.Prior
    bends: Tensor
    weights: Tensor  # [batch, time]
    weighted_sums: Tensor  # [batch, k + 1, firm]: g′x and g′y


def scan(sample: Sample) -> Scan:
    variables = sample.variables
    return Scan(cross_products(variables), variables.sum((-2, -1)), variables.movedim(-1, 1))


def summarise(problem: Problem, distribution: Distribution, path: Pattern) -> Summary:
    data, coverage = problem.data, problem.coverage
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
        least_noise=problem.resolution.clamp_min(LEAST_NOISE),
        distribution=distribution,
        path=path,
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
    upper = summary.sums.new_full((len(summary.sums), summary.bends.start + summary.path.size + 3), torch.inf)
    lower = -upper
    lower[:, NOISE] = summary.least_noise.log()
    lower[:, SPREAD] = LEAST_SPREAD
    lower[:, SHAPE], upper[:, SHAPE] = NORMAL, summary.distribution.most_skewed
    return Bounds(lower, upper)


def steepest(summary: Summary) -> Tensor:
    """The size of a bend that stands for infinity: inefficiency then lies in some periods alone."""
    return (7 * summary.span).clamp_max(150.0)  # any more would overflow the Hessian


def weighted(bends: Tensor, summary: Summary) -> tuple[Tensor, Tensor]:
    """gₜ with a mean square of 1, and Σₜ gₜ times each variable [batch, k + 1, firm].

    This is an evaluation's one pass over the data. For an exponential path it also sums the weights' first two
    derivatives, so that a gradient or a Hessian needs no second pass. Second derivatives of a fit need a third.
    """
    if summary.path.exponential and derivatives.order() == 1:
        raw = torch.exp(-bends * summary.clock)
        value, slope, curve = firm_sums(raw.detach()[:, None] * summary.taylor, summary).unbind(1)
        change = (bends - bends.detach())[..., None]
        sums = value + change * (slope + change * curve)
    else:
        raw = summary.path.log_path(bends, summary.clock, summary.span[:, None]).exp()
        sums = firm_sums(raw[:, None], summary)[:, 0]
    scale = (summary.shares * raw.square()).sum(-1, keepdim=True).rsqrt()
    return raw * scale, sums * scale[..., None]


def firm_sums(weights: Tensor, summary: Summary) -> Tensor:
    """Σₜ of weights [batch, m, time] times each variable: [batch, m, k + 1, firm]."""
    return (weights @ summary.series.flatten(2)).view(*weights.shape[:2], *summary.series.shape[2:])


def decode(point: Tensor, summary: Summary, anchor: Tensor | None = None) -> Values:
    """anchor: a point whose spread and shape stand in for this one's in the meaning of `mean` and `bends`."""
    intercept, slopes, bends, noise, _, shape = point.split(
        [1, summary.bends.start - 1, summary.path.size, 1, 1, 1], -1
    )
    mean, variation = _mean_and_variation(point if anchor is None else anchor)
    limit = steepest(summary)[:, None]
    bends = (bends.sinh() * variation).clamp(-limit, limit)
    g, sums = weighted(bends, summary)
    prior = summary.distribution.with_mean(mean if anchor is None else _mean_and_variation(point)[0], shape)
    # The constant and the regressors are orthonormal, so these are the coefficients of mean inefficiency on them.
    intercept = intercept + mean * (summary.shares * g).sum(-1, keepdim=True)
    slopes = slopes + mean / summary.nobs[:, None] * sums[:, :-1].sum(-1)
    return Values(intercept, slopes, noise.exp(), prior, bends, g, sums)


def _mean_and_variation(point: Tensor) -> tuple[Tensor, Tensor]:
    variation = torch.exp(point[:, SHAPE, None] / 4)
    return SPREAD_UNIT * point[:, SPREAD, None].sinh() / variation, variation


def unanchored(point: Tensor, summary: Summary, anchor: Tensor) -> Tensor:
    """The ordinary point with the parameters that this one has under the anchor."""
    point, wanted = point.clone(), decode(point, summary, anchor)
    point[:, summary.bends] = (wanted.bends / _mean_and_variation(point)[1]).asinh()
    at = decode(point, summary)
    point[:, : summary.bends.start] += torch.cat([wanted.intercept - at.intercept, wanted.slopes - at.slopes], -1)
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
    inefficiency = at.prior.log_ratio(g_e, g_g, at.sigma_v)
    return composed.normal_loglik(squares, summary.nobs[:, None], at.sigma_v)[:, 0] + inefficiency.sum(-1)


def rounding(point: Tensor, summary: Summary) -> Tensor:
    """The likelihood is the difference of sums as large as e′e/σ_v²."""
    mean = _mean_and_variation(point)[0][:, 0]
    return summary.nobs * (1e-11 + 1e-14 * (1 + mean.square()) * torch.exp(-2 * point[:, NOISE]))
