"""Bias, size and power. `pytest -m "" -s` on this file prints the tables in docs/adjustment.md."""

import pytest
import torch
from ags_oracle import airlines
from support import close

import torchfrontier as tfr
from torchfrontier.analysis.unit_root import dickey_fuller, fisher
from torchfrontier.analysis.within_checks import attrition, lagged_inputs

PAPER, LONG, WIDE = (11, 46, 9), (4, 800, 2), (330, 20, 2)  # firms, periods and regressors
NULLS = {
    "GMM1": ({}, {}),
    "GMM2": ({"instruments": "gmm2"}, {}),
    "GMM2, firm speeds": ({"speed": "firm"}, {}),
    "NLGLS": ({"method": "nlgls"}, {"noise": 0.0}),
    "NLGLS, firm speeds": ({"method": "nlgls", "speed": "firm"}, {"noise": 0.0}),
}
SECOND_ORDER, STOCHASTIC = {"rho": 0.8, "second_lag": 0.5}, {"noise": 0.03}


def rejected(test):
    assert test.pvalue.isnan().double().mean() < 0.01
    return float((test.pvalue < 0.05).double().mean())


def show(name, *rates):
    print(f"\n| {name} | " + " | ".join(f"{rate:.1%}" for rate in rates) + " |", end="")


def test_the_design_follows_the_model():
    panel, truth = airlines(1, 200, 400, noise=0.0)
    u = (panel.x @ panel.x.new_tensor(truth.beta) + 0.002 * torch.arange(1, 401) - panel.y)[0]
    shocks = u[:, 1:] - 0.7 * u[:, :-1]
    assert shocks.min() > -1e-6
    close(shocks.mean(-1) / 0.3, -truth.effect[0, :, 0], 0.02)
    earlier, inputs = u[:, :-1] + truth.effect[0], panel.x[0, :, 1:] - panel.x[0].mean(1, keepdim=True)
    close((inputs * earlier[..., None]).sum((0, 1)) / earlier.square().sum(), [0.5] * 4 + [0] * 5, 0.05)


def test_the_design_has_a_name():
    table = tfr.simulate("ags", estimators=["fe", "ags"], n_firms=11, n_periods=46, replications=20).table()
    assert (table["failed"] == 0).all()
    assert table.loc["ags", "pearson"] > 0.8


@pytest.mark.slow
def test_only_gmm_is_consistent_under_a_stochastic_frontier():
    errors = {}
    for periods, batch in ((46, 400), (200, 150), (1600, 40)):
        panel, _ = airlines(batch, 11, periods, **STOCHASTIC)
        time = torch.arange(periods).double().expand_as(panel.y)[..., None]
        fits = {
            "fe": tfr.estimator("fe").fit(tfr.Panel(panel.y, torch.cat([panel.x, time], -1))),
            "nlgls": tfr.estimator("ags", method="nlgls").fit(panel),
            "gmm": tfr.estimator("ags").fit(panel),
        }
        for name, fit in fits.items():
            scale, rho = fit.beta[:, :4].sum(-1) - 1, fit.params[:, -1] - 0.3
            errors[name, periods] = torch.stack([scale, rho if name != "fe" else torch.nan * rho])
            print(f"\n{periods} {name}: bias {errors[name, periods].mean(1).numpy().round(3)}", end="")
    bias = {name: errors[name, 1600].mean(1) for name in fits}
    assert bias["fe"][0] < -0.1
    assert bias["nlgls"][0] < -0.05
    assert bias["nlgls"][1] > 0.2
    assert (bias["gmm"].abs() < 0.015).all()
    assert (errors["gmm", 1600].square().mean(1) < errors["gmm", 200].square().mean(1) / 4).all()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.study if "firm" in name else pytest.mark.slow) for name in NULLS]
)
def test_size_and_power(name):
    options, null = NULLS[name]
    alternatives = {
        "hansen": {"delayed": 0.2} if "method" in options else SECOND_ORDER,
        "exogeneity": SECOND_ORDER,
        "conditional_moment": STOCHASTIC,
        "equal_inefficiency": {"sigma_u": 0.15},
        "equal_speeds": {"rho_range": 0.2},
    }

    def tests(shape, batch, delayed=0.0, **design):
        # With GMM2, the paper's bandwidth leaves Hansen's test just under 3%, since it overstates Λ.
        wider = {"bandwidth": 5} if shape == LONG and name == "GMM2" else {}
        panel, _ = airlines(batch, *shape, **{"sigma_u": 0.0, **null, **design})
        y = panel.y[..., 1:] + delayed * panel.x[:, :, :-1, 0] if delayed else panel.y
        return tfr.estimator("ags", **options, **wider).fit(tfr.Panel(y, panel.x[:, :, -y.shape[-1] :])).tests

    small, large = tests(PAPER, 1000), tests(LONG, 1000)
    for test in list(large)[1:]:
        alternative = alternatives[test]
        power = [rejected(tests(shape, batch, **alternative)[test]) for shape, batch in ((PAPER, 200), (LONG, 100))]
        show(f"`{test}`, {name}", rejected(small[test]), rejected(large[test]), *power)
        assert 0.03 <= rejected(large[test]) <= 0.08
        if test == "conditional_moment":  # a biased speed absorbs most of the noise's effect, so power comes slowly
            power.append(rejected(tests((4, 6400, 2), 50, **alternative)[test]))
            show("at 6,400 periods", power[-1])
        assert power[-1] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("instruments", ["gmm1", "gmm2"])
def test_the_exogeneity_test_holds_its_size_under_much_noise(instruments):
    panel, _ = airlines(1000, *LONG, sigma_u=0.0, **STOCHASTIC)
    tests = tfr.estimator("ags", instruments=instruments).fit(panel).tests
    show(f"{instruments}: {', '.join(list(tests)[1:])}", *map(rejected, list(tests.values())[1:]))
    assert 0.03 <= rejected(tests["exogeneity"]) <= 0.08


@pytest.mark.slow
def test_size_and_power_of_the_lagged_inputs_test():
    def rate(shape, batch, response):
        inputs = range(min(4, shape[-1]))
        return rejected(lagged_inputs(airlines(batch, *shape, response=response)[0], inputs, trend=True, cov_lags=4))

    rates = rate(PAPER, 1000, 0.0), rate(WIDE, 1000, 0.0), rate(PAPER, 200, 0.5), rate(WIDE, 100, 0.5)
    show("`lagged_inputs_test`", *rates)
    assert 0.03 <= rates[1] <= 0.08
    assert rates[3] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("cov_type", "rho"), [(None, 0.3), ("hessian", 1.0)])
def test_size_and_power_of_the_attrition_test(cov_type, rho):
    def rate(shape, batch, selective):
        panel, truth = airlines(batch, *shape, rho=rho, response=0.0)
        time = torch.arange(1, shape[1] + 1)
        shortfall = panel.x @ panel.x.new_tensor(truth.beta[: shape[2]]) + 0.002 * time + truth.effect - panel.y
        trouble = shortfall if selective else tfr.Random(1).normal(*shortfall.shape)
        # The 5 firms in 11 whose worst period is the worst leave after it.
        worst, period = trouble[..., :-1].max(-1, keepdim=True)
        leaves = worst.argsort(1).argsort(1) >= shape[0] * 6 // 11
        panel = tfr.Panel(panel.y, panel.x, ~leaves | (time <= period + 1))
        return rejected(attrition(panel, trend=True, cov_type=cov_type, cov_lags=None))

    rates = rate(PAPER, 1000, False), rate(WIDE, 1000, False), rate(PAPER, 200, True), rate(WIDE, 100, True)
    long = rate((11, 200, 2), 1000, False)
    show(f"`attrition_test`, {cov_type}, ρ = {rho:g}", *rates, long)
    assert 0.03 <= rates[1] <= 0.08
    assert 0.03 <= long <= 0.08
    assert rates[0] <= 0.08
    assert rates[3] > 0.8


@pytest.mark.slow
def test_size_and_power_of_the_unit_root_test():
    def rate(shape, batch, rho):
        series = airlines(batch, *shape[:2], 0, rho=rho, noise=0.0)[0].y.flatten(0, 1)
        tests = dickey_fuller(series, series.isfinite(), lags=4, trend="linear", draws=199, random=tfr.Random(1))
        return rejected(fisher(tests.pvalue.view(batch, -1)))

    long = (4, 100)
    rates = rate(PAPER, 1000, 1e-6), rate(long, 1000, 1e-6), rate(PAPER, 200, 0.3), rate(long, 100, 0.3)
    show("`unit_root_test`", *rates)
    assert 0.03 <= rates[1] <= 0.08
    assert rates[3] > 0.8
