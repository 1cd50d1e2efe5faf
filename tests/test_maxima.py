"""Searches reach the best optimum, and say which others there are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import subspace_angles
from support import COSTLY, STATES, close, draw_for, frame, quick

import torchfrontier as tfr
from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.models.registry import MODELS

SMALL = {"formula": "y ~ x1 + x2", "entity": "firm", "model": "sfa"}
quietly = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")


@pytest.fixture(scope="module")
def small():
    return pd.read_csv(Path(__file__).parent / "fixtures" / "interior_maximum_38.csv")


def test_a_maximum_without_noise_warns_and_names_the_way_to_the_interior_one(small):
    with pytest.warns(tfr.FrontierWarning, match=r"maxima\(\).*maximum='interior'"):
        result = tfr.fit(data=small, **SMALL)
    table = result.maxima()
    close(table["loglik"], [8.0548, 6.8672], 1e-5)
    assert table["status"].tolist() == [tfr.Status.BOUNDARY, tfr.Status.CONVERGED]
    assert table["reported"].tolist() == [True, False]
    close(table.loc[0, result.params.index].astype(float), result.params)


def test_the_interior_maximum_is_the_one_that_other_software_reports(small, tmp_path):
    tfr.fit(data=small, **SMALL, maximum="interior").save(tmp_path / "fit.safetensors")
    result = tfr.load(tmp_path / "fit.safetensors")
    close(result.params[["sigma_v", "sigma_u"]], [0.158, 0.213], 1e-3)
    assert result.status == tfr.Status.CONVERGED and result.std_errors.notna().all()
    assert result.maxima()["reported"].tolist() == [False, True]


def test_the_interior_maximum_has_the_gradients_of_a_maximum(small):
    y, x = (torch.tensor(small[names].to_numpy())[None, :, None] for names in ("y", ["x1", "x2"]))
    direction, estimator = tfr.Random(0).normal(*y.shape), tfr.estimator("sfa", maximum="interior")

    def sigma_u(step):
        return estimator.fit(tfr.Panel(y + step * direction, x)).params[0, -1]

    close(torch.func.grad(sigma_u)(torch.zeros(()).double()), (sigma_u(1e-5) - sigma_u(-1e-5)) / 2e-5, 1e-3)


def test_a_likelihood_without_a_finite_optimum_can_have_a_finite_local_one():
    """Truncated normals on small cross-sections, some of which run off to a limit."""
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 80, 1, 1))
    y = x[..., 0] + 0.2 * random.normal(size=(60, 80, 1)) - abs(0.2 + 0.3 * random.normal(size=(60, 80, 1)))
    top, inner = (
        tfr.estimator("sfa", distribution="truncated_normal", maximum=maximum).fit(tfr.Panel(y, x))
        for maximum in ("highest", "interior")
    )
    rescued = (top.status == tfr.Status.NO_FINITE_OPTIMUM) & inner.converged
    assert rescued.any() and (inner.loglik[rescued] < top.loglik[rescued]).all()
    ordinary = top.status == tfr.Status.CONVERGED
    assert torch.equal(inner.params[ordinary], top.params[ordinary])


@quietly
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in {*COSTLY, "dynamic"})) for name in MODELS]
)
def test_every_model_lists_its_optima_and_reports_the_highest(name):
    data = frame(draw_for(name, 1, missing=0.1, walk=0.06))
    result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=name if name == "bc95" else quick(name))
    table = result.maxima()
    assert table["reported"].tolist() == [True] + [False] * (len(table) - 1)
    close(table.loc[0, result.params.index].astype(float), result.params)
    assert (table["loglik"].diff().dropna() < -1e-3).all()
    if isinstance(result.estimator, SearchEstimator):
        inner = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=quick(name, maximum="interior"))
        assert np.isclose(inner.loglik, table["loglik"], rtol=0, atol=2e-3).any()


@pytest.mark.parametrize("factors", [2, 4])
def test_ife_reaches_the_least_sum_of_squares_of_many_random_starts(factors):
    data = tfr.datasets.load("us_states").sort_values(["state", "year"])
    columns = np.column_stack([np.log(data[["pcap", "pc", "emp"]]), data["unemp"], np.log(data["gsp"])])
    centred = columns.reshape(48, 17, 5) - columns.reshape(48, 17, 5).mean(0)
    moments, ends = np.einsum("itk,isl->ktls", centred, centred), []
    for beta in np.random.default_rng(0).normal(0.3, 0.5, (80, 4)):
        for _ in range(300):  # Bai's iteration
            mix = np.append(-beta, 1)
            values, vectors = np.linalg.eigh(np.einsum("k,ktls,l->ts", mix, moments, mix))
            gram = np.einsum("ktls,ts->kl", moments, vectors[:, :-factors] @ vectors[:, :-factors].T)
            beta = np.linalg.solve(gram[:4, :4], gram[:4, 4])
        ends.append((values[:-factors].sum(), *beta))
    result = tfr.fit(data=data, **STATES, model="ife", factors=factors)
    close(result.params, min(ends)[1:], 1e-4)
    assert len(result.maxima()) > 1


@pytest.mark.parametrize("model", ["kss", "ife"])
def test_factors_are_found_when_firms_enter_and_leave(model):
    random, time = np.random.default_rng(0), np.arange(16)
    factors, first = np.stack([np.sin(time / 2.5), np.cos(time / 2.5)]), random.integers(-3, 12, (5, 100, 1))
    x = random.normal(size=(5, 100, 16, 1))
    y = 0.5 * x[..., 0] + random.normal(size=(5, 100, 2)) @ factors + 0.3 * random.normal(size=(5, 100, 16))
    fit = tfr.estimator(model, factors=2).fit(tfr.Panel(y, x, (time >= first) & (time < first + 8)))
    assert max(np.degrees(subspace_angles(found, factors.T)[0]) for found in fit.factors.numpy()) < 20


@quietly
@pytest.mark.slow
def test_latent_classes_do_not_depend_on_the_seed():
    states = tfr.datasets.load("us_states")
    logliks = [tfr.fit(data=states, **STATES, model="latent_class", classes=3, seed=seed).loglik for seed in range(4)]
    assert np.ptp(logliks) < 0.01
