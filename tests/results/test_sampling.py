"""Survey weights, clusters above the firm, and firms' means in the frontier."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from support import MINE, cases, close, draw, draw_for, frame, quick

import torchfrontier as tfr
from torchfrontier.core.info import absorbs_levels
from torchfrontier.models.registry import MODELS
from torchfrontier.simulation.bootstrap import _whole_clusters

pytestmark = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
VARIANTS = [
    tfr.estimator("kalman", dynamics="trend"),
    tfr.estimator("kalman", dynamics="stationary_ar1"),
    tfr.estimator("kalman", initial="estimated"),
    tfr.estimator("kalman", trim=0.1),
    tfr.estimator("css", method="gls"),
    MINE,
]


def surveyed(model="kalman", firms=36, **options):
    data = frame(draw_for(getattr(model, "name", model), 1, firms, 7, missing=0.1, **options))
    return data.assign(w=1 + data["firm"] % 3, region=data["firm"] % 9)


def fit(data, model="kalman", formula="y ~ x0 + x1", **options):
    model = quick(model) if isinstance(model, str) else model
    return tfr.fit(formula, data, entity="firm", time="year", model=model, **options)


@pytest.mark.parametrize("model", cases([*MODELS, *VARIANTS]))
def test_whole_number_weights_are_repeated_firms(model):
    data = surveyed(model)
    copies = pd.concat([data[data["w"] > n].assign(firm=data["firm"] + 100 * n, same=data["firm"]) for n in range(3)])
    weighted, repeated = fit(data, model, weights="w"), fit(copies, model, cluster="same")
    assert weighted.status == repeated.status and "Weights" in str(weighted.summary())
    close(weighted.params, repeated.params, 2e-4)
    close(weighted.loglik, repeated.loglik, 1e-6)
    close(weighted.efficiency()["efficiency"], repeated.efficiency()["efficiency"][: len(data)], 2e-4)
    close(weighted.std_errors, repeated.std_errors, 2e-3)
    assert list(weighted.tests) in ([], ["slopes"]) and len(weighted.ranking()) == data["firm"].nunique()


def test_fractional_weights_and_clusters_agree_with_statsmodels():
    data = surveyed().assign(w=lambda table: 0.37 + np.sin(table["firm"]) ** 2 * 250)
    dummies = pd.get_dummies(data["firm"], dtype=float)
    for weights in (None, "w"):
        peer = sm.WLS(
            data["y"], pd.concat([data[["x0", "x1"]], dummies], axis=1), 1.0 if weights is None else data["w"]
        )
        peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data["region"], "use_correction": False})
        ours = fit(data, "fe", weights=weights, cluster="region")
        close(ours.params, peer.params[:2])
        close(ours.std_errors, peer.bse[:2] * (9 / 8) ** 0.5)
        assert ours.member.dof == 8 and "clustered by region" in str(ours.summary())


@pytest.mark.parametrize("model", ["kalman", "bc92", "sfa"])
def test_the_unit_of_weights_changes_neither_estimates_nor_errors(model):
    data = surveyed(model)
    one, other = fit(data, model, weights="w"), fit(data.assign(w=data["w"] * 123.45), model, weights="w")
    close(one.params, other.params, 1e-5)
    close(one.std_errors, other.std_errors, 1e-4)


def test_frequency_weights_have_the_errors_of_independent_copies():
    data = surveyed()
    copies = pd.concat([data[data["w"] > n].assign(firm=data["firm"] + 100 * n) for n in range(3)])
    for model in ("kalman", "fe", "cols"):
        close(fit(data, model, weights="w", cov_type="hessian").std_errors, fit(copies, model).std_errors, 1e-4)


def test_the_bootstrap_resamples_whole_clusters():
    clusters = torch.tensor([2, 0, 1, 2, 2, 0, 3])
    chosen, present = _whole_clusters(clusters, tfr.Random(0), 400)
    times = torch.zeros(400, 7).scatter_add(1, chosen, present.float())
    assert (times[:, 0] == times[:, 4]).all() and (times[:, 1] == times[:, 5]).all()
    assert (times[:, [0, 1, 2, 6]].sum(1) == 4).all() and (times.mean(0) - 1).abs().max() < 0.15

    data, slopes = surveyed(firms=200), np.random.default_rng(0).normal(0, 0.3, 40)
    data = data.assign(region=data["firm"] % 40, y=data["y"] + slopes[data["firm"] % 40] * data["x0"])
    clustered, plain = fit(data, "fe", cluster="region", weights="w"), fit(data, "fe", cov_type="cluster")
    assert abs(clustered.bootstrap(400).std_errors["x0"] / clustered.std_errors["x0"] - 1) < 0.15
    assert clustered.std_errors["x0"] > 1.5 * plain.bootstrap(200).std_errors["x0"]


def test_bad_weights_and_clusters_are_explained():
    data = surveyed()
    for options, message in (
        ({"weights": "x0"}, "zero or negative"),
        ({"weights": "year"}, "changes within a firm"),
        ({"cluster": "year"}, "whole firms"),
        ({"weights": "half", "model": "kss"}, "must hold whole numbers"),
        ({"cluster": "region", "cov_type": "robust"}, "calls for clustered errors"),
        ({"weights": data["w"]}, "must name a column"),
        ({"correlated": "~ y"}, "not the response"),
    ):
        with pytest.raises(tfr.FrontierError, match=message):
            fit(data.assign(half=data["w"] / 2), **options)
    with pytest.raises(tfr.SpecificationError, match="under weights"):
        fit(data, "bc92", weights="w").lr_test(fit(data, "pitt_lee", weights="w"))


def test_weights_on_tensors_have_derivatives_and_no_neighbours():
    panel, weights = draw(2, 20, 6, missing=0.1)[0], torch.rand(2, 20, generator=torch.Generator().manual_seed(0)) + 0.5
    estimator = tfr.estimator("kalman", cov_type="cluster")
    whole = tfr.Panel(panel.y, panel.x, panel.mask, weights=weights)
    close(estimator.fit(whole).std_errors[1], estimator.fit(whole[1]).std_errors[0], 1e-6)

    def slope(step):
        return estimator.fit(
            tfr.Panel(panel.y + step * panel.x[..., 0] ** 2, panel.x, panel.mask, weights=weights)
        ).beta[0, 0]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(slope(step), step)[0], (slope(1e-4) - slope(-1e-4)) / 2e-4, 1e-4)


@pytest.mark.parametrize("model", cases(MODELS))
def test_correlated_takes_the_firms_means_out_of_the_scores(model, tmp_path):
    data = surveyed(model, firms=50)
    data["m"] = data.groupby("firm")["x0"].transform("mean")
    if quick(model).info.within and quick(model).info.benchmark == "frontier":
        with pytest.raises(tfr.SpecificationError, match="already keep firms' means out"):
            fit(data, model, correlated="~ x0")
        return
    result = fit(data.assign(y=data["y"] + 0.7 * data["m"]), model, correlated="~ x0")
    assert "mean:x0" in str(result.summary())
    if absorbs_levels(result.estimator.info):
        net = fit(data.assign(y=data["y"] + (0.7 - result.params["mean:x0"]) * data["m"]), model)
        close(result.params.drop("mean:x0"), net.params, 1e-5)
        assert abs(result.params["mean:x0"] - 0.7) < 4 * result.std_errors["mean:x0"] < 0.6
        close(result.conf_int().drop("mean:x0"), net.conf_int(), 1e-3)
    else:
        net = fit(data.assign(y=data["y"] + 0.7 * data["m"]), model, "y ~ x0 + x1 + m")
        close(result.params, net.params, 1e-5)
    close(result.efficiency().iloc[:, 2:], net.efficiency().iloc[:, 2:], 1e-3)
    result.save(tmp_path / "fit")
    close(tfr.load(tmp_path / "fit").tidy(), result.tidy(), 1e-6)


def test_under_fixed_effects_it_is_mundlaks_regression():
    data = frame(draw(1, 400, 5, walk=0)[0])
    within, random = (fit(data, model, correlated="~ x0 + x1") for model in ("fe", "re"))
    close(within.params, random.params.drop("Intercept"))
    close(within.std_errors, random.std_errors.drop("Intercept"), 1e-6)
    close(within.bootstrap(400).std_errors / within.std_errors, 1, 0.08)
    assert within.tests["correlated"].df == 2


def test_the_family_still_answers_by_group_and_after_loading(tmp_path):
    data = surveyed(firms=60).assign(half=lambda table: table["firm"] % 2)
    options = {"correlated": "~ x0", "weights": "w", "cluster": "region"}
    fit(data, by="half", **options).save(tmp_path / "fit")
    groups, alone = tfr.load(tmp_path / "fit"), fit(data[data["half"] == 1], **options)
    close(groups[1].tidy(), alone.tidy(), 1e-4)
    close(groups.forecast().query("half == 1")["effect"], alone.forecast()["effect"], 1e-5)
    close(groups[1].bootstrap(20).draws, alone.bootstrap(20).draws, 1e-4)
