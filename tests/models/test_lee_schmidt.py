import numpy as np
import pytest
import torch
from scipy import optimize
from support import FARMS, STATES, close, draw

import torchfrontier as tfr


@pytest.mark.parametrize("cov_type", ["hessian", "robust", "cluster"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_with_a_constant_factor_it_is_fixed_effects(cov_type, missing):
    panel, _ = draw(missing=missing)
    fit = tfr.estimator("lee_schmidt", constant_factor=True, cov_type=cov_type).fit(panel)
    within = tfr.estimator("fe", cov_type=cov_type).fit(panel)
    for output in ("params", "cov", "loglik", "bic", "effect", "efficiency"):
        close(getattr(fit, output), getattr(within, output), 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"intercept": False}, {"factors": 2}, {"factors": 2, "constant_factor": True}], ids=str
)
def test_it_minimises_the_smallest_eigenvalues(farms, options):
    """In a balanced panel the factors are principal components of the residuals (Lee and Schmidt 1993)."""
    result = tfr.fit(data=farms, model="lee_schmidt", **options, **FARMS)
    panel, constant = result.member.panel, options.get("constant_factor", False)
    y, x = panel.y[0].numpy(), panel.x[0].numpy()
    moving = options.get("factors", 1) - constant

    def squares(point):
        residual = y - x @ point[:4] - point[4] * options.get("intercept", True)
        residual = residual - constant * residual.mean(1, keepdims=True)
        return np.linalg.eigvalsh(residual.T @ residual)[:-moving].sum()

    searches = [optimize.minimize(squares, [0.4, 0.2, 0.1, 0.1, level], jac="3-point", tol=1e-9) for level in (0, 5, 9)]
    best = min(searches, key=lambda search: search.fun)
    close(result.params, best.x[:4], 1e-5)
    close(result.loglik, -y.size / 2 * (np.log(2 * np.pi * best.fun / y.size) + 1), 1e-7)
    if not options:
        close(result.factors()["common"], np.full(6, best.x[4]), 1e-5)
        assert result.factors()["factor_1"].iloc[-1] == pytest.approx(1)


def test_with_gaps_it_equals_least_squares_over_every_loading():
    panel, _ = draw(1, 12, 7, missing=0.1, eta=0.2)
    y, x, mask = (values[0].numpy() for values in (panel.y, panel.x, panel.mask))

    def effect(point):
        return point[2] + np.outer(point[9:], np.r_[point[3:9], 1])

    start = np.r_[0.5, 0.5, 1, np.ones(6), -np.ones(12)]
    best = optimize.least_squares(lambda p: (y - x @ p[:2] - effect(p))[mask], start, ftol=1e-15, xtol=1e-15)
    fit = tfr.estimator("lee_schmidt").fit(panel)
    close(fit.beta[0], best.x[:2], 1e-5)
    close(fit.effect[0][mask], effect(best.x)[mask], 1e-5)
    close((fit.common[:, None] + fit.loadings @ fit.factors.mT)[0][mask], fit.effect[0][mask])


def test_an_intercept_of_either_sign_or_none_is_found():
    """Firm and period effects are the limit of an infinite intercept, and noise puts the optimum on either side."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 100, 5, 1))
    effect = rng.normal(size=(20, 100, 1)) + np.arange(5)
    panel = tfr.Panel(x[..., 0] + effect + 0.1 * rng.normal(size=effect.shape), x)
    fit = tfr.estimator("lee_schmidt").fit(panel)
    assert fit.converged.all()
    assert (fit.common > 100).any() and (fit.common < -100).any()
    assert (fit.effect - torch.tensor(effect)).square().mean().sqrt() < 0.05


def test_it_lies_between_fixed_and_interactive_effects(states):
    models = [("fe", {}), ("lee_schmidt", {"intercept": False}), ("lee_schmidt", {}), ("ife", {"factors": 1})]
    logliks = [tfr.fit(data=states, model=name, **options, **STATES).loglik for name, options in models]
    assert logliks == sorted(logliks)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["hessian", "cluster"])
def test_errors_allow_for_noisy_loadings(cov_type):
    """With three periods and a regressor that follows the loadings, the factor's error reaches the slope."""
    rng = np.random.default_rng(0)
    loadings = 0.7 * rng.normal(size=(1500, 400, 1))
    x = 0.3 * rng.normal(size=(1500, 400, 3)) + loadings * np.array([2.0, -1.0, 0.5])
    y = x + loadings * np.array([0.5, 1.5, 1.0]) + 0.5 * rng.normal(size=x.shape)
    fit = tfr.estimator("lee_schmidt", intercept=False, cov_type=cov_type).fit(tfr.Panel(y, x[..., None]))
    close(fit.beta.mean(), 1, 0.005)
    close(fit.std_errors.mean() / fit.beta.std(), 1, 0.03)
