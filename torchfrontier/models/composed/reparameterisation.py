"""The likelihood of one draw per firm on sufficient statistics, in the coordinates of the search.

In the paper's parameters the likelihood has long curved ridges: the intercept rises with μ, σ_u grows as μ falls,
and both move with η. These coordinates describe the composed error by its moments instead:

    mean       the intercept and slopes of E[y | X], that is, net of mean inefficiency
    path       asinh(η(T − 1) / c), or the like for another path, which stays finite if η shrinks as μ grows
    noise      log σ_v
    sigma      about the standard deviation of inefficiency in a typical period: linear near 0, then logarithmic
    shape      4 log c, with c about inefficiency's coefficient of variation: c → 0 is the normal limit (μ/σ_u → ∞)
               and c → 1 the exponential (μ/σ_u → −∞). The factor keeps a step from leaping over a maximum.

Both limits of the truncated normal are thus at a finite distance, and a search that has no finite optimum in μ
arrives at a bound in a few steps. A model holds the coordinates that it does not have.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel, Packed, RowsKept
from torchfrontier.core.numerics.interpolation import chebyshev_nodes, interpolation_weights
from torchfrontier.core.numerics.linalg import cross_products, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem
from torchfrontier.core.sample import Sample, combination
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.composed import compiled, likelihood
from torchfrontier.models.composed.base import LEAST_NOISE
from torchfrontier.models.composed.distributions import NORMAL, Distribution
from torchfrontier.models.composed.time_paths import TimePath

NOISE, SIGMA, SHAPE = -3, -2, -1

SIGMA_UNIT = 0.02
LEAST_SIGMA = 2e-3
"""The search stops here, because at zero the gradient vanishes whether or not zero is best."""


class FirmDrawData(NamedTuple):
    gram: Tensor  # [batch, k + 1, k + 1]
    sums: Tensor  # [batch, k + 1]: of each variable
    series: Tensor  # [batch, time, k + 1, firm]
    mask: Tensor  # [batch, firm or 1, time], as numbers
    shares: Tensor  # [batch, time]: each period's share of the rows
    scaled_time: Tensor  # [batch, time]: from −1/2 in the first period to 1/2 in the last
    span: Tensor  # T − 1, and at least 1
    nobs: Tensor
    firms: Tensor
    least_noise: Tensor
    distribution: Distribution
    path: TimePath
    packed: Packed | None = None  # for the kernel, with its numbers
    numbers: Tensor | None = None
    weights: Tensor | None = None  # [batch, firm]

    def total(self, values: Tensor) -> Tensor:
        """The sum over firms of [batch, ..., firm] values."""
        return self.weighted(values).sum(-1)

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights.unflatten(0, (-1, *[1] * (values.ndim - 2)))

    @property
    def path_coefs(self) -> slice:
        """Their place in a point, after the intercept and the slopes."""
        return slice(self.sums.shape[1], NOISE)

    @property
    def taylor(self) -> Tensor:
        """1, −s and clock²/2, the start of the series of exp(−s): [batch, 3, time]."""
        return torch.stack([torch.ones_like(self.scaled_time), -self.scaled_time, self.scaled_time.square() / 2], 1)


class FirmDrawParams(NamedTuple):
    """A point of the search as parameters. Inefficiency is scaled so that the weights have a mean square of 1."""

    intercept: Tensor  # [batch, 1]
    slopes: Tensor  # [batch, k]
    sigma_v: Tensor  # [batch, 1], as are the prior's fields
    prior: likelihood.Prior
    path_coefs: Tensor
    weights: Tensor  # [batch, time]
    weighted_sums: Tensor  # [batch, k + 1, firm]: g′x and g′y


def statistics(sample: Sample) -> SufficientStatistics:
    variables, pattern, _ = sample
    gram, sums = cross_products(pattern.weighted(variables, 0.5)), pattern.weighted(variables).sum((-2, -1))
    return SufficientStatistics(gram, sums, variables.movedim(-1, 1))


def summarise(problem: Problem, distribution: Distribution, path: TimePath) -> FirmDrawData:
    data, pattern = problem.statistics, problem.pattern
    assert data.sums is not None and data.series is not None
    mask = pattern.mask.double()
    span, scaled_time = _calendar(pattern)
    rows = pattern.weighted(mask).sum(1)
    summary = FirmDrawData(
        gram=data.gram,
        sums=data.sums,
        series=data.series.contiguous(),
        mask=mask,
        shares=rows / rows.sum(-1, keepdim=True),
        scaled_time=scaled_time,
        span=span,
        nobs=pattern.nobs,
        firms=pattern.firms,
        least_noise=problem.resolution.clamp_min(LEAST_NOISE),
        distribution=distribution,
        path=path,
        weights=pattern.weights,
    )
    if not problem.compiled:
        return summary
    sample = Sample(summary.series.movedim(1, -1), pattern)
    return summary._replace(
        packed=compiled.packed(sample, RowsKept.CALENDAR),
        numbers=_numbers(sample, summary.scaled_time, summary.shares, span),
    )


def kernel(data: FirmDrawData, anchor: Tensor | None = None) -> Kernel | None:
    """Of `loglik`."""
    if data.packed is None or data.numbers is None:
        return None
    from torchfrontier.models.composed import firm_kernel

    numbers = data.numbers
    if anchor is not None:
        numbers = numbers.clone()
        numbers[:, firm_kernel.ANCHOR_SIGMA : firm_kernel.BY_PERIOD] = anchor[:, SIGMA:]
    return Kernel(firm_kernel.searched, data.packed, numbers, _options(data.distribution, data.path), effort=2)


def kernel_at_parameters(sample: Sample, distribution: Distribution, path: TimePath) -> Kernel:
    from torchfrontier.models.composed import firm_kernel

    span, scaled_time = _calendar(sample.pattern)
    numbers = _numbers(sample, scaled_time, scaled_time, span)
    return Kernel(
        firm_kernel.loglik, compiled.packed(sample, RowsKept.CALENDAR), numbers, _options(distribution, path), effort=2
    )


def _calendar(pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    span = (pattern.periods - 1).clamp_min(1)
    return span, (pattern.time[:, 0] - 1) / span[:, None] - 0.5


def _numbers(sample: Sample, scaled_time: Tensor, shares: Tensor, span: Tensor) -> Tensor:
    means = sample.variables.detach()[:, :-1].sum(2).mT / sample.nobs[:, None, None]
    by_period, unknown = (
        torch.cat([scaled_time[..., None], shares[..., None], means], -1),
        torch.full_like(span, torch.nan),
    )
    head = torch.stack([span, steepest(span), torch.full_like(span, SIGMA_UNIT), unknown, unknown], 1)
    return torch.cat([head, by_period.flatten(1)], 1)


def _options(distribution: Distribution, path: TimePath) -> np.ndarray:
    return np.array([compiled.family(distribution), len(path.parameters)], np.int64)


def condensed(data: FirmDrawData, periods: int) -> FirmDrawData:
    """A panel of so many artificial periods, with the same sums of smooth functions of time times the data.

    The sums are exact for polynomials of a lower degree than that.
    """
    if data.scaled_time.shape[-1] <= periods:
        return data
    weights = interpolation_weights(data.scaled_time + 0.5, periods)
    scaled_time = (chebyshev_nodes(periods, weights) - 0.5).expand(len(weights), -1)
    return data._replace(
        series=firm_sums(weights.mT, data),
        mask=data.mask @ weights,
        shares=matvec(weights.mT, data.shares),
        scaled_time=scaled_time,
    )


def widest_bounds(data: FirmDrawData) -> Bounds:
    upper = data.sums.new_full((len(data.sums), data.path_coefs.start + data.path.size + 3), torch.inf)
    lower = -upper
    lower[:, NOISE] = data.least_noise.log()
    lower[:, SIGMA] = LEAST_SIGMA
    lower[:, SHAPE], upper[:, SHAPE] = NORMAL, data.distribution.most_skewed
    return Bounds(lower, upper)


def steepest(span: Tensor) -> Tensor:
    """The size of a bend that stands for infinity: inefficiency then lies in some periods alone."""
    return (7 * span).clamp_max(150.0)  # any more would overflow the Hessian


def weighted(path_coefs: Tensor, data: FirmDrawData) -> tuple[Tensor, Tensor]:
    """gₜ with a mean square of 1, and Σₜ gₜ times each variable [batch, k + 1, firm].

    This is an evaluation's one pass over the data. For an exponential path it also sums the weights' first two
    derivatives, so that a gradient or a Hessian needs no second pass. Second derivatives of a fit need a third.
    """
    if data.path.exponential and derivatives.order() == 1:
        raw = torch.exp(-path_coefs * data.scaled_time)
        value, slope, curve = firm_sums(raw.detach()[:, None] * data.taylor, data).unbind(1)
        change = (path_coefs - path_coefs.detach())[..., None]
        sums = value + change * (slope + change * curve)
    else:
        raw = data.path.log_path(path_coefs, data.scaled_time, data.span[:, None]).exp()
        sums = firm_sums(raw[:, None], data)[:, 0]
    scale = (data.shares * raw.square()).sum(-1, keepdim=True).rsqrt()
    return raw * scale, sums * scale[..., None]


def firm_sums(weights: Tensor, data: FirmDrawData) -> Tensor:
    """Σₜ of weights [batch, m, time] times each variable: [batch, m, k + 1, firm]."""
    return (weights @ data.series.flatten(2)).view(*weights.shape[:2], *data.series.shape[2:])


def decode(point: Tensor, data: FirmDrawData, anchor: Tensor | None = None) -> FirmDrawParams:
    """anchor: a point whose sigma and shape stand in for this one's in the meaning of `mean` and `path_coefs`."""
    intercept, slopes, path_coefs, noise, _, shape = point.split(
        [1, data.path_coefs.start - 1, data.path.size, 1, 1, 1], -1
    )
    mean, variation = _mean_and_variation(point if anchor is None else anchor)
    limit = steepest(data.span)[:, None]
    path_coefs = (path_coefs.sinh() * variation).clamp(-limit, limit)
    g, sums = weighted(path_coefs, data)
    prior = data.distribution.with_mean(mean if anchor is None else _mean_and_variation(point)[0], shape)
    # The constant and the regressors are orthonormal, so these are the coefficients of mean inefficiency on them.
    intercept = intercept + mean * (data.shares * g).sum(-1, keepdim=True)
    slopes = slopes + mean / data.nobs[:, None] * data.total(sums[:, :-1])
    return FirmDrawParams(intercept, slopes, noise.exp(), prior, path_coefs, g, sums)


def _mean_and_variation(point: Tensor) -> tuple[Tensor, Tensor]:
    variation = torch.exp(point[:, SHAPE, None] / 4)
    return SIGMA_UNIT * point[:, SIGMA, None].sinh() / variation, variation


def unanchored(point: Tensor, data: FirmDrawData, anchor: Tensor) -> Tensor:
    """The ordinary point with the parameters that this one has under the anchor."""
    point, wanted = point.clone(), decode(point, data, anchor)
    point[:, data.path_coefs] = (wanted.path_coefs / _mean_and_variation(point)[1]).asinh()
    at = decode(point, data)
    point[:, : data.path_coefs.start] += torch.cat([wanted.intercept - at.intercept, wanted.slopes - at.slopes], -1)
    return point


def residual(sums: Tensor, slopes: Tensor) -> Tensor:
    """The sums [batch, firm] of y − Xβ from the same sums of each variable."""
    return sums[:, -1] - (slopes[..., None] * sums[:, :-1]).sum(1)


def residual_sums(
    intercept: Tensor, slopes: Tensor, g: Tensor, sums: Tensor, data: FirmDrawData
) -> tuple[Tensor, Tensor, Tensor]:
    """e′e [batch, 1], and each firm's g′e and g′g, for e = y − intercept − Xβ."""
    mix = combination(slopes)
    squares = ((matvec(data.gram, mix) - 2 * intercept * data.sums) * mix).sum(-1, keepdim=True)
    g_1, g_g = (torch.stack([g, g.square()], 1) @ data.mask.mT).unbind(1)
    g_e = residual(sums, slopes) - intercept * g_1
    return squares + data.nobs[:, None] * intercept.square(), g_e, g_g


def loglik(point: Tensor, data: FirmDrawData, anchor: Tensor | None = None) -> Tensor:
    at = decode(point, data, anchor)
    squares, g_e, g_g = residual_sums(at.intercept, at.slopes, at.weights, at.weighted_sums, data)
    inefficiency = at.prior.log_ratio(g_e, g_g, at.sigma_v)
    return likelihood.normal_loglik(squares, data.nobs[:, None], at.sigma_v)[:, 0] + data.total(inefficiency)


def rounding(point: Tensor, data: FirmDrawData) -> Tensor:
    """The likelihood is the difference of sums as large as e′e/σ_v²."""
    mean = _mean_and_variation(point)[0][:, 0]
    return data.nobs * (1e-11 + 1e-14 * (1 + mean.square()) * torch.exp(-2 * point[:, NOISE]))
