"""Tests for the presence of inefficiency."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import Hypothesis, Outcomes, mixed_chi_square
from torchfrontier.core.linalg import cross_products, least_squares
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.core.sample import Sample
from torchfrontier.core.special import SQRT_HALF

_SLIGHT_NOISE = 0.05
"""As a share of the pooled residuals' standard deviation."""
_FEW_ROWS = 40
"""For each parameter."""


def likelihood_ratio(null: str, gain: str, restrictions: int) -> Hypothesis:
    """A null that puts one spread at zero, with the distribution ½χ²(q − 1) + ½χ²(q) for q restrictions (Coelli 1995).

    With several spreads at zero this is the conservative bound of Kodde and Palm (1986).

    gain: the name in the fit's state of its log-likelihood less that under the null.
    """

    def compute(fit: Fit) -> Outcomes:
        return mixed_chi_square(2 * fit._solution.state[gain], [0.0] * (restrictions - 1) + [0.5, 0.5])

    return Hypothesis("Likelihood ratio", null, compute, "mixed chi2({df:g})")


def no_inefficiency(restrictions: int) -> Hypothesis:
    """The likelihood ratio, with a p-value that also holds where a small sample's maximum has no noise.

    A frontier laid on top of a few normal residuals often fits them far better than chi-square allows for. Such a
    maximum counts as evidence only as far as the residuals are skewed, which is the best test near the null.
    """
    ratio = likelihood_ratio("there is no inefficiency", "gain", restrictions)

    def compute(fit: Fit) -> Outcomes:
        outcomes, doubtful = ratio.compute(fit), lacks_noise_by_chance(fit)
        if not doubtful.any():
            return outcomes
        n = fit._estimates.nobs
        exact = (6 / n) / (6 * (n - 2) / ((n + 1) * (n + 3)))  # the variance of skewness, in the limit and at n
        skewed = torch.special.ndtr(fit.tests["skewness"].statistic * exact.sqrt())
        return outcomes._replace(pvalue=torch.where(doubtful, torch.fmax(outcomes.pvalue, skewed), outcomes.pvalue))

    return ratio._replace(compute=compute)


def lacks_noise_by_chance(fit: Fit) -> Tensor:
    """[batch]: whether a maximum has next to no noise, in a sample so small that normal errors could have led there."""
    layout, solution = fit._layout, fit._solution
    if "sigma_v" not in layout.places or fit._first_release:
        return torch.zeros_like(fit.converged)
    noiseless = solution.params[:, layout.places["sigma_v"].start] < _SLIGHT_NOISE
    return noiseless & solution.loglik.isfinite() & (fit._estimates.nobs < _FEW_ROWS * layout.size)


def skewness(residuals: Literal["pooled", "within"]) -> Hypothesis:
    """The third moment of least-squares residuals over its standard error under normal noise (Coelli 1995).

    The sign is that of a production frontier, so inefficiency makes it negative, and the test is one-sided.
    """

    def compute(fit: Fit) -> Outcomes:
        statistic = fit._from_data(partial(_third_moment, within=residuals == "within", cost=fit.estimator.cost))
        return Outcomes(statistic, torch.ones_like(statistic), 0.5 * torch.erfc(-statistic * SQRT_HALF))

    return Hypothesis("Skewness test", f"the {residuals} residuals are not skewed toward inefficiency", compute, "z")


def within_firms(sample: Sample) -> tuple[Tensor, Tensor]:
    """The slopes from variation within firms, and the residuals about each firm's mean, [batch, firm, time]."""
    variables, coverage, _ = sample
    means = variables.sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[:, None, :, None]
    deviations = coverage.observed(variables - means)
    # A trace of the variation between firms stays in, for regressors that have no other.
    slopes = least_squares(cross_products(deviations) + 1e-10 * cross_products(variables))[0]
    return slopes, Sample(deviations, coverage).residual(slopes)


def _third_moment(observations: Observations, estimates: Estimates, *, within: bool, cost: bool) -> Tensor:
    y, x, _, coverage = observations
    sample, rows = estimates.scaling.whitening(cost=cost).apply(y, x, coverage), coverage.counts
    residual, squares, cubes = sample.variables[:, -1], coverage.nobs, coverage.nobs
    if within:  # deviations from a firm's mean are correlated, which changes the variance of both sums
        residual, squares = within_firms(sample)[1], coverage.nobs - coverage.firms
        cubes = ((rows - 1).relu() * (rows - 2) / rows.clamp_min(1)).sum(-1)
    variance = residual.square().sum((1, 2)) / squares
    statistic = residual.pow(3).sum((1, 2)) / (6 * cubes * variance**3).sqrt()
    return torch.where((cubes > 0) & (variance.sqrt() > estimates.scaling.resolution), statistic, torch.nan)
