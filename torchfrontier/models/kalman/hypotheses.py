"""The tests of a Kalman fit."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfrontier.core.driver import pose, residuals_at, standardised
from torchfrontier.core.fit import Fit, joint_test
from torchfrontier.core.inference.covariance import covariance_of_sum
from torchfrontier.core.inference.hypotheses import (
    Hypothesis,
    TestResult,
    among_clusters,
    chi_square,
    hausman,
    mixed_chi_square,
)
from torchfrontier.core.numerics.linalg import cholesky, cross_products, inverse_factor, inverse_on, residual_squares
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.search import TIE
from torchfrontier.core.optimise.variances import concentrated
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.models.kalman import likelihood, two_step, whitening
from torchfrontier.models.kalman.dynamics import Name
from torchfrontier.models.kalman.options import KalmanOptions, controlled, dynamics_of, has_first_step, second_step
from torchfrontier.models.linear.gls import PartialFit
from torchfrontier.models.linear.projection import polynomial_basis


def of(model: KalmanOptions) -> dict[str, Hypothesis]:
    def ratio(null: str, dynamics: Name) -> Hypothesis:
        return Hypothesis("Likelihood ratio", null, partial(_no_shocks, model, dynamics), "mixed chi2")

    if model.initial == "estimated":
        null = "firms' first levels are unrelated to the regressors"
        start = Hypothesis("Hausman test", null, lambda fit: fit.from_data(partial(_against_diffuse, model)))
        exogenous = Hypothesis("Endogeneity test", "all terms are exogenous", partial(_endogeneity, model))
        return {"endogeneity": exogenous} if controlled(model) else {"initial": start}
    tests = {}
    if controlled(model) or model.endogenous is None:  # a ratio needs slopes that maximise the likelihood
        tests["constant_efficiency"] = ratio("effects are constant", "level")
        if model.dynamics in ("drift", "trend"):
            tests["linear_effects"] = ratio("effects are lines in time", model.dynamics)
    if controlled(model):
        tests["endogeneity"] = Hypothesis("Endogeneity test", "all terms are exogenous", partial(_endogeneity, model))
    if not has_first_step(model):
        null = "the slopes agree with those of css"
        tests["hausman"] = Hypothesis("Wu–Hausman test", null, lambda fit: fit.from_data(partial(_hausman, model)))
    return tests


def _endogeneity(model: KalmanOptions, fit: Fit) -> TestResult:
    controls = slice(fit.layout.slopes.stop, fit.layout.slopes.stop + len(controlled(model)))
    return joint_test(fit, controls)


def _against_diffuse(model: KalmanOptions, observations: Observations, estimates: Estimates) -> TestResult:
    """Generalised least squares is the sum of two regressions: on changes within firms, which is all that a diffuse
    start uses, and on the firms' first levels. If their slopes agree, fitting them apart gains a chi-square.
    """
    sample, mask = standardised(model, observations, estimates.scaling), observations.pattern.mask
    constant = mask[:, None].expand_as(sample.variables[:, :1]).double()
    variables, k = torch.cat([constant, sample.variables], 1), observations.x.shape[-1]
    space = dynamics_of(model).state_space(estimates.solution.params[:, None, None, -3:].square(), None)
    whole, changes = (
        likelihood.cross_products(variables, mask[:, None], one)[0] for one in (space, space._replace(start=None))
    )
    root = inverse_factor(cholesky(whole[:, :-1, :-1])[0])  # in which each regression's share is at most 1
    root = torch.nn.functional.pad(root, (0, 1, 0, 1))
    root[:, -1, -1] = 1.0
    one = torch.ones_like(estimates.nobs)
    both, within, between = (PartialFit.of(root @ gram @ root.mT, one) for gram in (whole, changes, whole - changes))
    return chi_square(both.squares - within.squares - between.squares, within.rank + between.rank - k - 1)


def _no_shocks(model: KalmanOptions, dynamics: Name, fit: Fit) -> TestResult:
    """That the states of these dynamics have no shocks, which puts each of their variances on its bound."""
    plain = replace(second_step(model), dynamics=dynamics, maximum="highest")

    def block(observations: Observations, estimates: Estimates) -> TestResult:
        if controlled(model):
            observations = two_step.with_controls(model, observations, estimates.solution.state)
        problem, status = pose(plain, observations)
        solution, data = plain.estimate(problem), whitening.summarise(dynamics_of(plain), problem)
        null = torch.nn.functional.pad(torch.ones_like(data.nobs)[:, None], (0, dynamics_of(plain).sigmas - 1))
        gram, log_determinant = whitening.whiten_one(null, None, data)
        gain = solution.loglik - concentrated(residual_squares(gram), log_determinant, data.nobs, data.least)[0]
        known = (status == Status.CONVERGED) & (solution.status <= Status.BOUNDARY) & gain.isfinite()
        statistic = torch.where(known, 2 * gain.masked_fill(gain < TIE, 0.0), torch.nan)
        return mixed_chi_square(statistic, _weights(plain, observations, null))

    return fit.from_data(block)


def _weights(model: KalmanOptions, observations: Observations, null: Tensor) -> list[Tensor | float]:
    """The chances that none, one or both of the variances are estimated as positive (Self and Liang 1987, case 7)."""
    if null.shape[-1] == 2:
        return [0.5, 0.5]
    data = whitening.summarise(dynamics_of(model), pose(replace(model, backend="torch"), observations)[0])
    # The covariance is linear in the variances, so the expected information is the curvature of its log determinant.
    information = -derivatives.hessian(lambda point, data: whitening.whiten_one(point, None, data)[1], null, data)
    cov = inverse_on(information, torch.ones_like(null, dtype=torch.bool))
    both = 0.25 + torch.asin(cov[:, 1, 2] / (cov[:, 1, 1] * cov[:, 2, 2]).sqrt()) / (2 * math.pi)
    return [0.5 - both, 0.5, both]


def _hausman(model: KalmanOptions, observations: Observations, estimates: Estimates) -> TestResult:
    """Section 4.2. Under the null, what css takes for noise is serially correlated, so its own errors would not do.

    Both estimators are linear in the residual, and the variance of their difference comes from the fitted model.
    """
    y, x, _, pattern = observations
    residual, _, params, *_ = residuals_at(model, observations, estimates)
    space, mask = dynamics_of(model).of(params)._replace(prior_variance=None), pattern.mask
    error, variance, counted = likelihood.errors(residual, mask, space)
    sample = estimates.scaling.whitening(cost=model.cost).apply(y, x, pattern)

    def least_squares(regressors: Tensor) -> Tensor:
        """(X′X)⁻¹X′."""
        factor, _ = cholesky(cross_products(regressors))
        return torch.cholesky_solve(regressors.flatten(2), factor).view(regressors.shape)

    within = polynomial_basis(2).remainder(sample)
    by_css = likelihood.on_errors(least_squares(within[:, :-1]).transpose(0, 1), mask, space).transpose(0, 1)
    constant = mask[:, None].expand(-1, int(dynamics_of(model).intercept), *y.shape[1:]).double()
    regressors = torch.cat([constant, sample.variables[:, :-1]], 1).transpose(0, 1)
    weight = (counted / variance.sqrt())[:, None]
    whitened = likelihood.errors(regressors, mask, space).error.transpose(0, 1) * weight
    by_filter = (least_squares(whitened) * weight)[:, constant.shape[1] :]

    def covariance(loadings: Tensor) -> Tensor:
        # A firm's diffuse errors make one term, which has no variance to go by but its own square.
        start = pattern.observed(loadings * (error * (1 - counted))[:, None]).sum(-1, keepdim=True)
        by_model = model.cov_type in ("hessian", "opg")
        terms = torch.cat([start, loadings * (counted * (variance.sqrt() if by_model else error))[:, None]], -1)
        return cross_products(terms) if by_model else covariance_of_sum(model, terms.movedim(1, -1), pattern)

    contrast = pattern.observed((by_css - by_filter) * error[:, None]).sum((2, 3))
    known = estimates.scaling.identifies(cross_products(within), pattern.nobs)
    consistent = torch.where(known[:, None, None], covariance(by_css), torch.nan)
    test = hausman(contrast, consistent, torch.zeros_like(contrast), consistent - covariance(by_css - by_filter))
    if model.cov_type != "cluster" or estimates.solution.first_release:
        return test
    # The covariance is the outer product of the very terms that the contrast sums, so the statistic is G − 1 times an
    # R², and chi-square would never reject. With fewer than two firms a degree of freedom, nothing has power.
    firms = (pattern.counts > dynamics_of(model).diffuse).sum(-1).double()
    explained = (test.statistic * pattern.firms / (pattern.firms - 1) / firms).clamp_max(1 - 1e-12)
    pvalue = among_clusters(chi_square((firms - 1) * explained / (1 - explained), test.df), firms).pvalue
    return test._replace(pvalue=torch.where(firms >= 2 * test.df, pvalue, torch.nan))
