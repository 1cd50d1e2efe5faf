import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import COSTLY, FARMS, any_speed, close, draw, draw_for, frame

import torchfrontier as tfr
from torchfrontier.core.protocol import simulates
from torchfrontier.models.registry import MODELS

WELL_SPECIFIED = {"bayes_spline": {"walk": 0.15, "eta": 0}, "kalman": {"walk": 0.15, "eta": 0}, "bc92": {"walk": 0}}
APART = {"als", "dynamic", "cols", "mols", "tv", *COSTLY}
"""Models whose errors their own tests check."""


def fitted(model, firms=60, missing=0.1, cost=False, **options):
    panel = draw_for(model, 1, firms, 10, missing=missing, **WELL_SPECIFIED.get(model, {"walk": 0, "eta": 0}))
    data = frame(panel)
    return tfr.fit(
        "y ~ x0 + x1",
        data.assign(y=-data["y"] if cost else data["y"]),
        entity="firm",
        time="year",
        model=model,
        cost=cost,
        **options,
    )


@pytest.mark.parametrize(("method", "cov_type", "cost"), [("firms", "cluster", False), ("parametric", "hessian", True)])
@pytest.mark.parametrize("model", [name for name in MODELS if name not in APART])  # see their own
@pytest.mark.slow
@any_speed
def test_errors_agree_with_the_asymptotic_ones(model, method, cov_type, cost):
    known = {"factors": 1} if model == "ife" else {}  # as the asymptotic errors assume
    result = fitted(model, firms=150, cost=cost, cov_type=cov_type, **known)
    if method == "parametric" and not simulates(result.estimator):
        with pytest.raises(tfr.SpecificationError, match="cannot simulate"):
            result.bootstrap(400, method=method)
        return
    bootstrap = result.bootstrap(400, method=method)
    table = bootstrap.tidy()
    assert bootstrap.failed == 0
    close(table["estimate"], result.params)
    close(table["std_error"] / result.std_errors, 1, 0.12)
    assert (table["bias"].abs() < 0.5 * table["std_error"]).all()
    close(table[["lower", "upper"]], np.quantile(bootstrap.draws, [0.025, 0.975], axis=0).T)


def test_a_draw_is_the_fit_of_its_resampled_firms():
    data = frame(draw(1, 3, 9)[0])

    def fit(table):
        return tfr.fit("y ~ x0 + x1", table, entity="firm", time="year", model="css")

    samples = [(a, b, c) for a in range(3) for b in range(a, 3) for c in range(b, 3)]
    possible = np.array(
        [
            fit(pd.concat(data[data["firm"] == firm].assign(firm=new) for new, firm in enumerate(sample))).params
            for sample in samples
        ]
    )
    distances = abs(fit(data).bootstrap(2000).draws.to_numpy()[:, None] - possible).max(-1)
    assert distances.min(1).max() < 1e-10
    assert (distances.argmin(1) == samples.index((0, 1, 2))).mean() == pytest.approx(6 / 27, abs=0.03)


def test_sigma_u_keeps_its_period_in_draws_that_lack_the_last_one():
    data = frame(draw(1, 100, 10, walk=0, eta=0.2, noise=0.1)[0])
    data = data[(data["year"] < 2005) | (data["firm"] == 0)]
    result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model="bc92")
    close(result.bootstrap(200).conf_int().loc["sigma_u"] / result.params["sigma_u"], 1, 0.12)


@pytest.mark.parametrize("method", ["firms", "parametric"])
def test_the_seed_alone_fixes_the_draws(method):
    result, state = fitted("kalman", firms=15), torch.get_rng_state()
    ample, tight = (result.bootstrap(230, method=method, memory=memory) for memory in (1, 0.001))
    assert_frame_equal(ample.draws, tight.draws)
    with torch.device("meta"):
        assert_frame_equal(ample.efficiency(), tight.efficiency())
    assert not ample.draws.equals(result.bootstrap(230, method=method, seed=1).draws)
    assert torch.equal(state, torch.get_rng_state())


def test_a_group_is_bootstrapped_as_it_would_be_alone(farms):
    grouped = tfr.fit(data=farms, by="region", model="fe", **FARMS)["langan"].bootstrap(100)
    alone = tfr.fit(data=farms[farms["region"] == "langan"], model="fe", **FARMS).bootstrap(100)
    assert_frame_equal(grouped.tidy(), alone.tidy())
    assert_frame_equal(grouped.efficiency().drop(columns="region"), alone.efficiency())


@pytest.mark.parametrize("model", ["pitt_lee", "bc92"])
def test_with_many_firms_the_intervals_are_the_models_own(model):
    result = fitted(model, firms=400, missing=0)
    limits = ["lower", "upper"]
    assert (result.bootstrap(300).efficiency(level=0.8)[limits] - result.efficiency(level=0.8)[limits]).abs().mean(
        axis=None
    ) < 0.005


def test_failed_draws_are_counted_and_warned_of():
    data = frame(draw(1, 10)[0])
    result = tfr.fit(
        "y ~ x0 + rare", data.assign(rare=data["x1"] * (data["firm"] == 0)), entity="firm", time="year", model="fe"
    )
    with pytest.warns(tfr.FrontierWarning, match="singular design"):
        bootstrap = result.bootstrap(1000)
    assert bootstrap.failed == (bootstrap.status == tfr.Status.SINGULAR).sum() == bootstrap.draws["x0"].isna().sum()
    assert bootstrap.failed / 1000 == pytest.approx(0.9**10, abs=0.05)
    assert bootstrap.efficiency().notna().all(axis=None)


def test_mistakes_are_refused(farms):
    with pytest.raises(tfr.SpecificationError, match="Did you mean 'firms'"):
        fitted("fe").bootstrap(method="firm")
    with pytest.warns(tfr.FrontierWarning):
        stopped = tfr.fit(data=farms, model="bc92", max_iterations=1, **FARMS)
    with pytest.raises(tfr.DataError, match="cannot be bootstrapped"):
        stopped.bootstrap()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fe", "css", "kalman", "bc92"])
def test_intervals_for_efficiency_cover_the_truth(model):
    panel, effect = draw(100, 30, 10, **WELL_SPECIFIED.get(model, {"walk": 0, "eta": 0}))
    truths, covered = np.exp(effect if model == "bc92" else effect - effect.max(1, keepdims=True)), []
    for member, truth in enumerate(truths):
        scores = (
            tfr.fit("y ~ x0 + x1", frame(panel, member), entity="firm", time="year", model=model)
            .bootstrap(300)
            .efficiency()
        )
        covered.append(((scores["lower"] <= truth.ravel()) & (truth.ravel() <= scores["upper"])).mean())
    # Limits for relative scores allow for the least favourable ties, which constant effects seldom have.
    assert 0.91 < np.mean(covered) < (0.995 if model == "fe" else 0.98)
