import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.signal import lfilter
from support import STATES, close, draw, frame

import torchfrontier as tfr
from torchfrontier.models.bayes_spline import diagnostics


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_with_the_spreads_held_the_posterior_mean_is_the_kalman_smoothers(missing):
    panel, _ = draw(1, missing=missing)
    kalman = tfr.estimator("kalman").fit(panel)
    sigma_v, omega = kalman.params[0, -2:].tolist()
    fit = tfr.estimator("bayes_spline", sigma_v=sigma_v, omega=omega).fit(panel)
    error = fit.std_errors[:, :2] / 2000**0.5
    assert ((fit.beta - kalman.beta).abs() < 4 * error).all()
    # The effects' only Monte Carlo error is that of the slopes.
    assert (fit.effect - kalman.effect)[panel.mask].abs().max() < 4 * (error * panel.x.abs().amax((0, 1, 2))).sum()
    close(fit.loglik, kalman.loglik, 1e-3)
    close(fit.params[0, -2:], [sigma_v, omega], 1e-12)
    assert fit.std_errors[0, -2:].isnan().all()


def dense_posterior(panel, order, sigma, omega):
    """Eq. 16 given the spreads, as one normal over β and every γᵢₜ: mean, covariance, and the log of its integral."""
    y, x, mask = (values[0].numpy() for values in (panel.y, panel.x, panel.mask))
    firms, periods = mask.shape
    design = np.column_stack([x[mask], np.eye(mask.size)[mask.ravel()]])
    differences = np.diff(np.eye(periods), order, axis=0)
    precision = (
        design.T @ design / sigma**2 + block_diag(np.zeros((2, 2)), *[differences.T @ differences] * firms) / omega**2
    )
    cov, sums = np.linalg.inv(precision), design.T @ y[mask] / sigma**2
    squares = y[mask] @ y[mask] / sigma**2 - sums @ cov @ sums
    scales = mask.sum() * np.log(sigma) + firms * (periods - order) * np.log(omega)
    return cov @ sums, cov, -scales - 0.5 * (np.linalg.slogdet(precision)[1] + squares)


def small_panel():
    panel, _ = draw(1, 6, 7, walk=0.2, spread=0.2)
    mask = torch.ones_like(panel.mask)
    mask[0, 0, :2] = mask[0, 1, 3] = mask[0, 2, 2:5] = False
    return tfr.Panel(panel.y, panel.x, mask)


@pytest.mark.parametrize(("order", "held"), [(1, {}), (2, {}), (1, {"omega": 0.15}), (2, {"sigma_v": 0.25})])
def test_the_posterior_is_that_of_numerical_integration(order, held):
    panel, midpoints = small_panel(), np.arange(0.01, 0.7, 0.02)
    spreads = np.array(
        [(s, w) for s in np.ravel(held.get("sigma_v", midpoints)) for w in np.ravel(held.get("omega", midpoints))]
    )
    means, covs, logs = map(np.array, zip(*(dense_posterior(panel, order, *pair) for pair in spreads), strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    values = np.column_stack([means[:, :2], spreads])
    mean = weights @ values
    variance = weights @ (values - mean) ** 2 + np.r_[weights @ covs[:, [0, 1], [0, 1]], 0, 0]

    fit = tfr.estimator("bayes_spline", differences=order, chains=100, **held).fit(panel)
    free = fit.ess[0].isfinite().numpy()
    assert (abs(fit.params[0].numpy() - mean) < 4 * np.sqrt(variance / fit.ess[0].numpy()))[free].all()
    close((fit.std_errors[0].numpy() / np.sqrt(variance))[free], 1, 0.015)
    close(fit.effect[panel.mask], (weights @ means[:, 2:])[panel.mask.ravel()], 3e-3)
    assert (fit.r_hat[0, free] < 1.01).all()


@pytest.mark.parametrize("cost", [False, True])
def test_intervals_and_the_probability_of_being_best_are_those_of_the_dense_normal(cost):
    panel, sign = small_panel(), -1 if cost else 1
    mean, cov, _ = dense_posterior(panel, 2, 0.2, 0.1)
    mask, drawn = panel.mask[0].numpy(), np.random.default_rng(0).multivariate_normal(mean, cov, 50_000)
    effects = np.where(mask, drawn[:, 2:].reshape(-1, 6, 7), -np.inf)
    scores = np.exp(effects - effects.max(1, keepdims=True))[:, mask]

    model = tfr.estimator("bayes_spline", differences=2, sigma_v=0.2, omega=0.1, chains=40, cost=cost)
    fit = model.fit(tfr.Panel(sign * panel.y, sign * panel.x, panel.mask))
    close(fit.probability_best[panel.mask], (scores == 1).mean(0), 0.015)
    lower, upper = torch.cat(fit.efficiency_interval(level=0.9))[:, mask].numpy()
    assert ((lower <= scores) & (scores <= upper)).mean(0).min() > 0.85  # among six firms, the best has little bias
    close(
        torch.cat(fit.effect_interval(level=0.9))[:, mask], np.quantile(sign * effects[:, mask], [0.05, 0.95], 0), 0.015
    )
    close(torch.cat(fit.conf_int(level=0.9))[:, :2], np.quantile(drawn[:, :2], [0.05, 0.95], 0), 0.003)


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9])
def test_the_effective_size_is_that_of_an_autoregression(rho):
    chains = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(20, 4, 2100)))[..., 100:]
    sizes = diagnostics.effective_size(torch.from_numpy(chains))
    assert sizes.mean().item() == pytest.approx(8000 * (1 - rho) / (1 + rho), rel=0.08)


def test_r_hat_sees_a_shift_a_drift_and_a_change_of_scale():
    chains = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 4, 1000)))
    chains[1, 0] += 1
    chains[2] += torch.linspace(0, 2, 1000)
    chains[3, 0] *= 3
    r_hat = diagnostics.r_hat(chains)
    assert r_hat[0] < 1.005
    # The eight halves' means have a variance of 3/14 under the shift, and that within them is 1.
    assert r_hat[1].item() == pytest.approx((1 + 3 / 14) ** 0.5, abs=0.02)
    assert (r_hat[2:] > 1.08).all()


def test_the_chains_mix_where_the_noise_is_near_zero(states):
    result = tfr.fit(data=states, model="bayes_spline", **STATES)
    assert result.params["sigma_v"] < 0.1 * result.params["omega"]
    assert (result.diagnostics()["ess"] > 1000).all()
    assert result.conf_int().loc["sigma_v", "lower"] > 0
    close(result.draws().mean(), result.params)
    close(result.probability_best().groupby("year")["probability"].sum(), 1)
    assert "R-hat" in str(result.summary())
    other = tfr.fit(data=states, model="bayes_spline", seed=1, **STATES)
    assert 0 < ((other.params - result.params) / result.std_errors).abs().max() < 0.15


def test_chains_that_are_too_short_are_reported(states):
    with pytest.warns(tfr.FrontierWarning, match="Raise draws"):
        result = tfr.fit(data=states, model="bayes_spline", chains=2, draws=8, warmup=1, **STATES)
    assert result.status == tfr.Status.ITERATION_LIMIT


def test_data_without_noise_or_change_are_a_boundary():
    data = frame(draw(1, noise=0, walk=0, eta=0)[0])
    result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model="bayes_spline")
    assert result.status == tfr.Status.BOUNDARY
    close(result.params, [0.5, 0.5, 0, 0], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_the_intervals_for_efficiency_cover(missing):
    panel, effect = draw(40, 30, 15, spread=0, missing=missing)
    effect = torch.from_numpy(effect).masked_fill(~panel.mask, -torch.inf)
    truth = (effect - effect.amax(1, keepdim=True)).exp()
    lower, upper = tfr.estimator("bayes_spline").fit(panel).efficiency_interval()
    assert 0.9 < ((lower <= truth) & (truth <= upper))[panel.mask].double().mean() < 0.98
