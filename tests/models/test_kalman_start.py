"""The random walk whose first level has an estimated distribution, and joint draws of levels."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import close, draw

import torchfrontier as tfr
from torchfrontier.models.kalman import likelihood
from torchfrontier.models.kalman.dynamics import DYNAMICS


def dense(params, panel):
    """The log-likelihood and the smoothed effects."""
    intercept, *slopes, sigma_v, sigma_level, sigma_start = params
    loglik, effects = 0.0, []
    for y, x, seen in zip(panel.y[0].numpy(), panel.x[0].numpy(), panel.mask[0].numpy(), strict=True):
        if seen.any():
            since, residual = np.flatnonzero(seen) - seen.argmax(), (y - intercept - x @ slopes)[seen]
            signal = sigma_start**2 + sigma_level**2 * np.minimum.outer(since, since)
            covariance = signal + sigma_v**2 * np.eye(len(since))
            loglik += stats.multivariate_normal.logpdf(residual, cov=covariance)
            effects += list(signal @ np.linalg.solve(covariance, residual))
    return loglik, effects


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}])
@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_it_is_the_maximum_of_the_dense_normal(options, missing):
    panel = draw(1, 14, 7, missing=missing)[0]
    fit = tfr.estimator("kalman", initial="estimated", **options).fit(panel)
    loglik, effects = dense(fit.params[0].numpy(), panel)
    close(fit.loglik, loglik)
    close(fit.effect[panel.mask], effects)
    assert (
        -optimize.minimize(lambda p: -dense(p, panel)[0], fit.params[0].numpy(), options={"maxiter": 3}).fun
        < loglik + 1e-6
    )


def test_differences_between_firms_sharpen_the_slopes_unless_the_test_objects():
    panel = draw(400, 60, 5, missing=0.1, eta=0)[0]
    x = 0.1 * panel.x + panel.x.mean(2, keepdim=True)  # firms of unlike size, whose inputs hardly change
    y = panel.y + 0.5 * (x - panel.x).sum(-1)
    estimator = tfr.estimator("kalman", initial="estimated")
    fit, diffuse = (model.fit(tfr.Panel(y, x, panel.mask)) for model in (estimator, tfr.estimator("kalman")))
    assert (fit.beta.std(0) < 0.6 * diffuse.beta.std(0)).all()
    assert 0.92 <= ((fit.beta - 0.5).abs() < 1.96 * fit.std_errors[:, 1:3]).double().mean() <= 0.97
    assert 0.02 < (fit.tests["initial"].pvalue < 0.05).double().mean() < 0.09
    related = estimator.fit(tfr.Panel(y + 0.8 * x[..., 0].mean(2, keepdim=True), x, panel.mask)[:50])
    assert (related.tests["initial"].pvalue < 0.05).double().mean() > 0.8


@pytest.mark.parametrize("name", [*DYNAMICS, "estimated"])
def test_joint_draws_of_levels_have_the_smoothers_moments(name):
    dynamics = DYNAMICS.get(name, DYNAMICS["level"]._replace(diffuse=0, estimated_start=True))
    rho = torch.tensor([0.7]).double() if dynamics.free_rho else None
    space = dynamics.state_space(torch.tensor([0.3, 0.2, 0.1]).double()[: dynamics.sigmas], rho)
    mask, residual = torch.tensor([0, 1, 1, 0, 1, 1, 1, 0]).bool(), tfr.Random(0).normal(8)
    units = torch.eye(25).double()[:, :24].view(25, 3, 8).movedim(1, 0)
    *moved, mean = likelihood.drawn_levels(residual, mask, space, units)[:, mask]
    root = torch.stack(moved, -1) - mean[:, None]
    precision = likelihood.smoothing_errors(torch.eye(8).double(), mask, space)[mask][:, mask]
    close(mean, likelihood.smoothed_means(residual, mask, space)[mask])
    close(root @ root.T, 0.3 * torch.eye(5).double() - 0.09 * precision, 1e-6)
