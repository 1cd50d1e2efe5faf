import numpy as np
import pytest
import torch
from scipy import linalg, optimize
from support import FARMS, autoregression, close, coverage, draw, entry_and_exit, frame

import torchfrontier as tfr
from torchfrontier.models.pss.density import DensityScore

KEYS = {"entity": "firm", "time": "year"}
TOO_SHORT = pytest.mark.xfail(reason="the intervals cover 84–91%, as the manual says")


def score(means, bandwidth):
    """−f′/f about its mean, and its slope, from the sums over all pairs."""
    distance = (means[:, None] - means) / bandwidth
    kernel = np.exp(-(distance**2) / 2)
    psi = (distance * kernel).sum(1) / kernel.sum(1) / bandwidth
    return psi - psi.mean(), psi**2 - ((distance**2 - 1) * kernel * (distance != 0)).sum(1) / kernel.sum(
        1
    ) / bandwidth**2


@pytest.mark.parametrize("bandwidth", [0.01, 0.3, 20.0])
def test_the_grid_gives_the_sums_over_all_pairs(bandwidth):
    means = np.random.default_rng(0).standard_cauchy(200)[[0, 0, *range(200)]]
    found = DensityScore.of(
        torch.tensor(means)[None], torch.ones(1, 202, dtype=torch.bool), torch.tensor([bandwidth], dtype=torch.float64)
    )
    for power, (ours, expected) in enumerate(zip(found, score(means, bandwidth), strict=True), 1):
        close(ours[0] * bandwidth**power, expected * bandwidth**power, 1e-6)


def test_the_estimate_is_one_newton_step_from_random_effects():
    panel = draw(1, 80, 5, walk=0, eta=0)[0]
    x, start = panel.x[0].numpy(), tfr.estimator("re").fit(panel).beta[0].numpy()
    residual = panel.y[0].numpy() - x @ start
    within, left = (x - x.mean(1, keepdims=True)).reshape(-1, 2), (residual - residual.mean(1, keepdims=True)).ravel()
    variance, between, (psi, slope) = left @ left / 318, x.mean(1) - x.mean((0, 1)), score(residual.mean(1), 0.2)
    psi *= slope.mean() / (psi**2).mean()
    information = within.T @ within / variance + (psi**2).mean() * between.T @ between
    step = np.linalg.solve(information, within.T @ left / variance + psi @ between)
    close(tfr.estimator("pss", bandwidth=0.2).fit(panel).beta[0], start + step)


def test_rho_maximises_the_dense_likelihood_of_differences_across_gaps():
    data = frame(draw(1, 20, 8, missing=0.1)[0])
    start = tfr.fit("y ~ x0 + x1", data, **KEYS, model="re").params[["x0", "x1"]]
    residual, time = (data["y"] - data[["x0", "x1"]] @ start).to_numpy(), data["year"].to_numpy()
    contrasts = linalg.block_diag(*(np.diff(np.eye(rows), axis=0) for rows in data.groupby("firm").size()))

    def loss(rho):
        cov = (
            contrasts
            @ (rho ** abs(time[:, None] - time) * np.equal.outer(*[data["firm"].to_numpy()] * 2))
            @ contrasts.T
        )
        values = contrasts @ residual
        return len(values) * np.log(values @ np.linalg.solve(cov, values)) + np.linalg.slogdet(cov)[1]

    expected = optimize.minimize_scalar(loss, bounds=(-0.9, 0.98), options={"xatol": 1e-8}).x
    close(tfr.fit("y ~ x0 + x1", data, **KEYS, model="pss", errors="ar1").params["rho"], expected, 1e-6)


def test_on_real_farms_with_a_term_that_never_changes(farms):
    result = tfr.fit(data=farms, **FARMS | {"formula": FARMS["formula"] + " + C(region)"}, model="pss", errors="ar1")
    assert result.converged and result.bandwidth > 0 and result.tests["hausman"].df == 4
    assert "Bandwidth" in str(result.summary())
    with pytest.raises(tfr.DataError, match="three or more periods"):
        tfr.fit(data=farms[farms["season"] < 3], **FARMS, model="pss", errors="ar1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "firms", "rho", "gaps", "most"),
    [
        ("two groups", 100, 0, False, 0.5),
        ("exponential", 300, 0, False, 0.75),
        ("exponential", 300, 0.5, True, 0.85),
        pytest.param("normal", 100, 0, False, 1.1, marks=TOO_SHORT),
        pytest.param("two groups", 30, 0, False, 0.7, marks=TOO_SHORT),
        pytest.param("exponential", 30, 0, False, 1.0, marks=TOO_SHORT),
    ],
)
def test_it_is_more_precise_than_random_effects_and_covers(law, firms, rho, gaps, most):
    random, shape, size = np.random.default_rng(0), (600, firms, 6), (600, firms, 1)
    effect = {
        "two groups": 2.0 * (random.random(size) > 0.5) + 0.1 * random.normal(size=size),
        "exponential": random.exponential(size=size),
        "normal": random.normal(size=size),
    }[law]
    x = random.normal(size=size) + 0.1 * random.normal(size=shape)
    y = 0.5 * x - 0.3 * effect + 0.1 * autoregression(random, shape, rho)
    panel = tfr.Panel(y, x[..., None], entry_and_exit(random, shape) | (not gaps))
    fit = tfr.estimator("pss", errors="ar1" if rho else "independent").fit(panel)
    ratio, covered = (
        (fit.beta - 0.5).norm() / (tfr.estimator("re").fit(panel).beta - 0.5).norm(),
        coverage(fit, [0.5, rho][: 1 + bool(rho)]),
    )
    print(law, firms, rho, ratio, covered, (fit.tests["hausman"].pvalue < 0.05).double().mean())
    assert ratio < most and (covered >= 0.92).all() and (covered <= 0.98).all()
