"""Tests for the presence of inefficiency."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, mixed_chi_square
from torchfrontier.core.numerics.linalg import cross_products, least_squares
from torchfrontier.core.numerics.special import SQRT_HALF
from torchfrontier.core.numerics.within import within
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations, Sample

_SLIGHT_NOISE = 0.05
"""As a share of the pooled residuals' standard deviation."""
_FEW_ROWS = 40
"""For each parameter."""


class Gains(NamedTuple):
    """A fit's log-likelihood less those of smaller models, [batch] each."""

    gain: Tensor  # over the model without inefficiency
    pooled: Tensor | None = None  # without firm effects
    transient: Tensor | None = None  # without persistent inefficiency


def likelihood_ratio(null: str, gain: Callable[[Any], Tensor], restrictions: int) -> Hypothesis:
    """A null that puts one variance at zero, with the distribution ½χ²(q − 1) + ½χ²(q) for q restrictions (Coelli
    1995).

    With several standard deviations at zero this is the conservative bound of Kodde and Palm (1986).

    gain: picks from the fit's state its log-likelihood less that under the null.
    """

    def compute(fit: Fit) -> TestResult:
        return mixed_chi_square(2 * gain(fit.solution.state), [0.0] * (restrictions - 1) + [0.5, 0.5])

    return Hypothesis("Likelihood ratio", null, compute, "mixed chi2({df:g})")


def no_inefficiency(restrictions: int) -> Hypothesis:
    """The likelihood ratio, with a p-value that also holds where a small sample's maximum has no noise.

    A frontier laid on top of a few normal residuals often fits them far better than chi-square allows for. Such a
    maximum counts as evidence only as far as the residuals are skewed, which is the best test near the null.
    """
    ratio = likelihood_ratio("there is no inefficiency", attrgetter("gain"), restrictions)

    def compute(fit: Fit) -> TestResult:
        results, doubtful = ratio.compute(fit), lacks_noise_by_chance(fit)
        if not doubtful.any():
            return results
        n = fit.estimates.nobs
        exact = (6 / n) / (6 * (n - 2) / ((n + 1) * (n + 3)))  # the variance of skewness, in the limit and at n
        skewed = torch.special.ndtr(fit.tests["skewness"].statistic * exact.sqrt())
        return results._replace(pvalue=torch.where(doubtful, torch.fmax(results.pvalue, skewed), results.pvalue))

    return ratio._replace(compute=compute)


def lacks_noise_by_chance(fit: Fit) -> Tensor:
    """[batch]: whether a maximum has next to no noise, in a sample so small that normal errors could have led there."""
    layout, solution = fit.layout, fit.solution
    if "sigma_v" not in layout.places or fit.solution.first_release:
        return torch.zeros_like(fit.converged)
    noiseless = solution.params[:, layout.places["sigma_v"].start] < _SLIGHT_NOISE
    return noiseless & solution.loglik.isfinite() & (fit.estimates.nobs < _FEW_ROWS * layout.size)


def skewness(residuals: Literal["pooled", "within"]) -> Hypothesis:
    """The third moment of least-squares residuals over its standard error under normal noise (Coelli 1995).

    The sign is that of a production frontier, so inefficiency makes it negative, and the test is one-sided.
    """

    def compute(fit: Fit) -> TestResult:
        statistic = fit.from_data(partial(_third_moment, demeaned=residuals == "within", cost=fit.estimator.cost))
        return TestResult(statistic, torch.ones_like(statistic), 0.5 * torch.erfc(-statistic * SQRT_HALF))

    return Hypothesis("Skewness test", f"the {residuals} residuals are not skewed toward inefficiency", compute, "z")


def within_firms(sample: Sample) -> tuple[Tensor, Tensor]:
    """The slopes from variation within firms, and the residuals about each firm's mean, [batch, firm, time]."""
    variables, pattern, _ = sample
    deviations = within(variables, pattern)
    # A trace of the variation between firms stays in, for regressors that have no other.
    gram, total = (cross_products(pattern.weighted(series, 0.5)) for series in (deviations, variables))
    slopes = least_squares(gram + 1e-10 * total)[0]
    return slopes, Sample(deviations, pattern).residual(slopes)


def within_cubes(residual: Tensor, pattern: ObservationPattern) -> Tensor:
    """The error's third moment, from residuals about each firm's mean."""
    counts = pattern.counts
    return pattern.total(residual.pow(3)) / pattern.total((counts - 1).relu() * (counts - 2) / counts.clamp_min(1))


def _third_moment(observations: Observations, estimates: Estimates, *, demeaned: bool, cost: bool) -> Tensor:
    y, x, _, pattern = observations
    sample, rows = estimates.scaling.whitening(cost=cost).apply(y, x, pattern), pattern.counts
    residual, squares, cubes = sample.variables[:, -1], pattern.nobs, pattern.nobs
    if demeaned:  # deviations from a firm's mean are correlated, which changes the variance of both sums
        residual, squares = within_firms(sample)[1], pattern.nobs - pattern.firms
        cubes = ((rows - 1).relu() * (rows - 2) / rows.clamp_min(1)).sum(-1)
    variance = residual.square().sum((1, 2)) / squares
    statistic = residual.pow(3).sum((1, 2)) / (6 * cubes * variance**3).sqrt()
    return torch.where((cubes > 0) & (variance.sqrt() > estimates.scaling.resolution), statistic, torch.nan)
