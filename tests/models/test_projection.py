import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from linearmodels import PanelOLS
from support import STATES, close, draw, frame

import torchfrontier as tfr

MODELS = [
    ("fe", {}, lambda t: [t**0]),
    ("css", {}, lambda t: [t**0, t, t**2]),
    ("css", {"degree": 4}, lambda t: [t**p for p in range(5)]),
    ("fourier", {}, lambda t: [t**0, *(f(2 * np.pi * r * t) for r in (1, 2) for f in (np.sin, np.cos))]),
]


def dummy_regression(data, basis):
    """Least squares with each firm's basis as columns, and those columns."""
    functions = np.column_stack(basis((data["year"].to_numpy() - 1999) / (np.ptp(data["year"]) + 1)))
    blocks = [(data["firm"] == firm).to_numpy()[:, None] * functions for firm in data["firm"].unique()]
    effects = np.column_stack(
        [
            block[:, : np.linalg.matrix_rank(block)]
            if block.any(1).sum() > block.shape[1]
            else np.eye(len(data))[:, block.any(1)]
            for block in blocks
        ]
    )
    return sm.OLS(data["y"].to_numpy(), np.column_stack([data[["x0", "x1"]], effects]))


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize(("model", "options", "basis"), MODELS)
def test_equal_to_least_squares_with_dummies(model, options, basis, missing):
    data = frame(draw(1, 15, 12, missing=missing)[0])
    regression = dummy_regression(data, basis)
    expected = regression.fit()

    def fit(**more):
        return tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=model, **options, **more)

    result = fit()
    close(
        result.tidy(),
        np.column_stack([expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int()])[:2],
    )
    close([result.loglik, result.aic], [expected.llf, expected.aic + 2])
    effect = expected.fittedvalues - data[["x0", "x1"]] @ expected.params[:2]
    best = effect.max() if model == "fe" else effect.groupby(data["year"]).transform("max")
    close(result.efficiency()[["effect", "efficiency"]], np.column_stack([effect, np.exp(effect - best)]))

    close(fit(cov_type="robust").std_errors, regression.fit(cov_type="HC1").bse[:2])
    clustered = regression.fit(cov_type="cluster", cov_kwds={"groups": data["firm"], "use_correction": False})
    firms = data["firm"].nunique()
    close(fit(cov_type="cluster").cov, clustered.cov_params()[:2, :2] * firms / (firms - 1), 1e-10)
    classical, robust = result.cov.to_numpy(), fit(cov_type="robust").cov.to_numpy()
    close(fit(cov_type="opg").cov, classical @ np.linalg.solve(robust, classical), 1e-10)


def test_fixed_effects_on_the_states_agree_with_linearmodels(states):
    result = tfr.fit(data=states, model="fe", **STATES)
    indexed = states.set_index(["state", "year"])
    regressors = pd.concat([np.log(indexed[["pcap", "pc", "emp"]]), indexed["unemp"]], axis=1)
    expected = PanelOLS(np.log(indexed["gsp"]), regressors, entity_effects=True).fit()
    close(result.params, expected.params)
    close(result.std_errors, expected.std_errors)
    close(result.tests["slopes"].statistic, 4 * expected.f_statistic.stat)


@pytest.mark.parametrize("model", ["css", "fourier"])
def test_a_short_stay_in_a_long_panel_is_projected_accurately(model):
    panel, _ = draw(1, 10, 200, eta=0.0)
    mask = panel.mask.clone()
    mask[0, 0, :194] = False
    y = panel.y.clone()
    t = torch.arange(1, 201).double() / 200
    inside_basis = 3 * t**2 if model == "css" else torch.sin(4 * torch.pi * t)
    y[0, 0] += inside_basis
    before, after = (tfr.estimator(model).fit(tfr.Panel(values, panel.x, mask)) for values in (panel.y, y))
    close((after.effect - before.effect)[0, 0, 194:], inside_basis[194:], 1e-9)


def test_trimming_pulls_effects_in_to_each_periods_quantiles():
    data = frame(draw(1, missing=0.2)[0])
    scores = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model="css", trim=0.075).efficiency()
    low, high = (scores.groupby("year")["effect"].transform("quantile", q) for q in (0.075, 0.925))
    close(scores["efficiency"], np.exp(scores["effect"].clip(low, high) - high))


@pytest.mark.parametrize("model", ["fe", "css", "fourier"])
def test_an_exact_fit_is_a_boundary(model):
    result = tfr.fit("y ~ x0 + x1", frame(draw(1, noise=0, walk=0, eta=0)[0]), entity="firm", time="year", model=model)
    assert result.status == tfr.Status.BOUNDARY
    close(result.params, [0.5, 0.5], 1e-12)
    assert (result.std_errors == 0).all()
    assert "fits the data exactly" in str(result.summary())


@pytest.mark.parametrize("model", ["fe", "kalman"])
def test_nearly_collinear_regressors_lose_no_more_digits_than_the_data(model):
    panel, _ = draw()
    mixing = torch.tensor([[1.0, 1.0], [0.0, 1e-5]], dtype=torch.float64)
    plain, mixed = (tfr.estimator(model).fit(tfr.Panel(panel.y, x)) for x in (panel.x, panel.x @ mixing))
    close(mixed.beta @ mixing.mT, plain.beta, 1e-9)
    close(mixed.loglik, plain.loglik, 1e-9)
