"""The tests of a Kalman fit."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import (
    Hypothesis,
    Outcomes,
    among_clusters,
    chi_square,
    hausman,
    mixed_chi_square,
    wald,
)
from torchfrontier.core.linalg import cholesky, cross_products, inverse_on, residual_squares
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Observations
from torchfrontier.core.search import TIE
from torchfrontier.core.status import Status
from torchfrontier.likelihoods import kalman
from torchfrontier.models.css import CSS
from torchfrontier.models.kalman import two_step, whitening
from torchfrontier.models.kalman.dynamics import Name
from torchfrontier.models.variances import concentrated

if TYPE_CHECKING:
    from torchfrontier.models.kalman.estimator import Kalman


def of(model: Kalman) -> dict[str, Hypothesis]:
    def ratio(null: str, dynamics: Name) -> Hypothesis:
        return Hypothesis("Likelihood ratio", null, partial(_no_shocks, model, dynamics), "mixed chi2")

    tests = {}
    if model._controlled or model.endogenous is None:  # a ratio needs slopes that maximise the likelihood
        tests["constant_efficiency"] = ratio("effects are constant", "level")
        if model.dynamics in ("drift", "trend"):
            tests["linear_effects"] = ratio("effects are lines in time", model.dynamics)
    if model._controlled:
        tests["endogeneity"] = Hypothesis("Endogeneity test", "all terms are exogenous", partial(_endogeneity, model))
    if not model._two_step:
        null = "the slopes agree with those of css"
        tests["hausman"] = Hypothesis("Wu–Hausman test", null, lambda fit: fit._from_data(partial(_hausman, model)))
    return tests


def _endogeneity(model: Kalman, fit: Fit) -> Outcomes:
    controls = slice(fit._layout.slopes.stop, fit._layout.slopes.stop + len(model._controlled))
    return fit._clustered(wald(fit.params[:, controls], fit.cov[:, controls, controls]))


def _no_shocks(model: Kalman, dynamics: Name, fit: Fit) -> Outcomes:
    """That the states of these dynamics have no shocks, which puts each of their variances on its bound."""
    plain = replace(model._second_step, dynamics=dynamics, maximum="highest")

    def block(observations: Observations, estimates: Estimates) -> Outcomes:
        if model._controlled:
            observations = two_step.with_controls(model, observations, estimates.solution.state)
        problem, status = plain._pose(observations)
        solution, summary = plain._solve(problem), whitening.summarise(plain._dynamics, problem)
        null = torch.nn.functional.pad(torch.ones_like(summary.nobs)[:, None], (0, plain._dynamics.spreads - 1))
        gram, log_determinant = whitening.whiten_one(null, None, summary)
        gain = solution.loglik - concentrated(residual_squares(gram), log_determinant, summary.nobs, summary.least)[0]
        known = (status == Status.CONVERGED) & (solution.status <= Status.BOUNDARY) & gain.isfinite()
        statistic = torch.where(known, 2 * gain.masked_fill(gain < TIE, 0.0), torch.nan)
        return mixed_chi_square(statistic, _weights(null, summary))

    return fit._from_data(block)


def _weights(null: Tensor, summary: whitening.Summary) -> list[Tensor | float]:
    """The chances that none, one or both of the variances are estimated as positive (Self and Liang 1987, case 7)."""
    if null.shape[-1] == 2:
        return [0.5, 0.5]
    # The covariance is linear in the variances, so the expected information is the curvature of its log determinant.
    information = -derivatives.hessian(lambda point, data: whitening.whiten_one(point, None, data)[1], null, summary)
    cov = inverse_on(information, torch.ones_like(null, dtype=torch.bool))
    both = 0.25 + torch.asin(cov[:, 1, 2] / (cov[:, 1, 1] * cov[:, 2, 2]).sqrt()) / (2 * math.pi)
    return [0.5 - both, 0.5, both]


def _hausman(model: Kalman, observations: Observations, estimates: Estimates) -> Outcomes:
    """Section 4.2. Under the null, what css takes for noise is serially correlated, so its own errors would not do.

    Both estimators are linear in the residual, and the variance of their difference comes from the fitted model.
    """
    y, x, _, coverage = observations
    residual, own = model._residual(observations, estimates.params, {})
    space, mask = model._dynamics.of(own)._replace(prior_variance=None), coverage.pattern
    error, variance, counted = kalman.errors(residual, mask, space)
    sample = estimates.scaling.whitening(cost=model.cost).apply(y, x, coverage)

    def least_squares(regressors: Tensor) -> Tensor:
        """(X′X)⁻¹X′."""
        factor, _ = cholesky(cross_products(regressors))
        return torch.cholesky_solve(regressors.flatten(2), factor).view(regressors.shape)

    within = CSS()._within(sample)
    by_css = kalman.on_errors(least_squares(within[:, :-1]).transpose(0, 1), mask, space).transpose(0, 1)
    constant = mask[:, None].expand(-1, int(model._intercept), *y.shape[1:]).double()
    regressors = torch.cat([constant, sample.variables[:, :-1]], 1).transpose(0, 1)
    weight = (counted / variance.sqrt())[:, None]
    whitened = kalman.errors(regressors, mask, space).error.transpose(0, 1) * weight
    by_filter = (least_squares(whitened) * weight)[:, constant.shape[1] :]

    def covariance(loadings: Tensor) -> Tensor:
        # A firm's diffuse errors make one term, which has no variance to go by but its own square.
        start = coverage.observed(loadings * (error * (1 - counted))[:, None]).sum(-1, keepdim=True)
        by_model = model.cov_type in ("hessian", "opg")
        terms = torch.cat([start, loadings * (counted * (variance.sqrt() if by_model else error))[:, None]], -1)
        return cross_products(terms) if by_model else model._covariance_of_sum(terms.movedim(1, -1), coverage)

    contrast = coverage.observed((by_css - by_filter) * error[:, None]).sum((2, 3))
    known = estimates.scaling.identifies(cross_products(within), coverage.nobs)
    consistent = torch.where(known[:, None, None], covariance(by_css), torch.nan)
    test = hausman(contrast, consistent, torch.zeros_like(contrast), consistent - covariance(by_css - by_filter))
    if model.cov_type != "cluster" or FIRST_RELEASE in estimates.solution.state:
        return test
    # The covariance is the outer product of the very terms that the contrast sums, so the statistic is G − 1 times an
    # R², and chi-square would never reject. With fewer than two firms a degree of freedom, nothing has power.
    firms = (coverage.counts > model._dynamics.diffuse).sum(-1).double()
    explained = (test.statistic * coverage.firms / (coverage.firms - 1) / firms).clamp_max(1 - 1e-12)
    pvalue = among_clusters(chi_square((firms - 1) * explained / (1 - explained), test.df), firms).pvalue
    return test._replace(pvalue=torch.where(firms >= 2 * test.df, pvalue, torch.nan))
