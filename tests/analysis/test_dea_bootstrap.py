"""Simar and Wilson's bootstraps and their regression, against simulated truth, invariances and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from enveloped import ROLES, firms
from scipy import optimize, stats
from support import close

import torchfrontier as tfr
from torchfrontier.analysis.dea.truncated import truncated_regression

ONE = {"inputs": "x", "outputs": "y", "entity": "firm"}


def covered(table, truth, suffix=""):
    return ((table[f"lower{suffix}"] <= truth) & (truth <= table[f"upper{suffix}"])).mean()


def with_determinant(rng, n=150, slope=0.5):
    z = rng.normal(size=n)
    distance = stats.truncnorm.rvs((1 - 1.5 - slope * z) / 0.5, np.inf, 1.5 + slope * z, 0.5, random_state=rng)
    x = rng.uniform(1, 10, n)
    return pd.DataFrame({"firm": range(n), "x": x, "y": x**0.75 / distance, "z": z})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rts", "side", "samples"), [("crs", "input", 80), ("vrs", "input", 30), ("vrs", "output", 30)]
)
def test_intervals_cover_true_scores_and_the_bias_shrinks(rts, side, samples):
    rng, tables = np.random.default_rng(0), []
    for sample in range(samples):
        x, truth = rng.uniform(1, 10, 100), np.exp(-0.3 * abs(rng.normal(size=100)))
        y = x if rts == "crs" else np.sqrt(x)
        data = pd.DataFrame({"x": x / truth, "y": y} if side == "input" else {"x": x, "y": y * truth})
        table = tfr.dea(data.assign(firm=range(100)), **ONE, rts=rts, orientation=side, bootstrap=150, seed=sample)
        tables.append(table.assign(truth=truth))
    table = pd.concat(tables)
    assert covered(table, table["truth"]) >= 0.85
    assert abs((table["bias_corrected"] - table["truth"]).mean()) < 0.5 * (table["efficiency"] - table["truth"]).mean()


@pytest.mark.slow
def test_intervals_cover_true_productivity_growth():
    rng, tables = np.random.default_rng(0), []
    for sample in range(60):
        x, lasting = rng.uniform(1, 10, (2, 60)), rng.normal(size=60)
        efficiency = np.exp(-0.3 * abs(0.8 * lasting + 0.6 * rng.normal(size=(2, 60))))
        data = pd.DataFrame(
            {"x": x.ravel(), "y": (x * efficiency * [[1], [1.1]]).ravel(), "year": np.repeat([1, 2], 60)}
        )
        data = data.assign(firm=np.tile(range(60), 2)).drop([0, 1, 2, 118, 119])
        index = tfr.malmquist(data, **ONE, time="year", bootstrap=100, seed=sample)
        tables.append(index.assign(truth=(efficiency[1] / efficiency[0])[index["firm"]]))
    table = pd.concat(tables)
    assert covered(table, 1.1, ":technical_change") > 0.85
    assert covered(table, table["truth"], ":efficiency_change") > 0.85
    close(table["lower"], 1.1 * table["truth"])  # with one input and one output the index needs no frontier


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (tfr.dea, {"rts": "vrs", "orientation": "input", "fixed_inputs": "k"}),
        (tfr.dea, {"rts": "fdh", "frontier": "pooled"}),
        (tfr.dea, {"frontier": "sequential"}),
        (tfr.dea, {"reference": True}),
        (tfr.malmquist, {"decompose": True}),
    ],
)
def test_the_seed_decides_and_units_order_and_other_groups_do_not(method, options):
    def run(data, **more):
        rivals = {"reference": data[data["year"] == 2000]} if "reference" in options else {}
        return method(data, **ROLES, time="year", bootstrap=30, **options | rivals, **more)

    data, state = firms(30, years=2).drop([3, 40]), torch.get_rng_state()
    table = run(data)
    assert torch.equal(state, torch.get_rng_state())
    assert (table["lower"] < table["bias_corrected"]).all() and (table["bias_corrected"] < table["upper"]).all()
    assert method is tfr.malmquist or (table["upper"] <= table["efficiency"]).all()
    other = data.assign(x0=data["x0"] * 1e6, y1=data["y1"] / 7).sample(frac=1, random_state=0).assign(side="a")
    both = pd.concat([other, firms(30, seed=1, years=2).assign(side="b")])
    close(
        run(both, by="side").query("side == 'a'").drop(columns="side").sort_index().astype(float), table.astype(float)
    )
    assert not np.allclose(run(data, seed=1)["lower"], table["lower"])
    assert (run(data, level=0.5)["lower"] > table["lower"]).all()


def test_firms_that_are_all_efficient_have_no_intervals():
    data = pd.DataFrame({"firm": list("abcabc"), "year": [1, 1, 1, 2, 2, 2], "x": range(1, 7), "y": range(1, 7)})
    for method in (tfr.dea, tfr.malmquist):
        with pytest.warns(tfr.FrontierWarning, match="no distances to draw"):
            assert method(data, **ONE, time="year", bootstrap=10)["lower"].isna().all()


def test_there_is_a_progress_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    tfr.dea(firms(20), **ROLES, bootstrap=12, progress=False)
    assert not capsys.readouterr().err
    tfr.dea(firms(20), **ROLES, bootstrap=12)
    assert "12/12" in capsys.readouterr().err


def test_the_truncated_regression_maximises_scipys_likelihood_for_each_draw():
    rng = np.random.default_rng(0)
    z = np.c_[np.ones(80), rng.normal(size=80)]
    y = stats.truncnorm.rvs(-z @ [0.5, 0.6], np.inf, z @ [0.5, 0.6], size=(2, 80), random_state=rng)
    fit = truncated_regression(torch.tensor(y), torch.tensor(z * [1, 1e4]))
    for own, slopes, sigma, effects in zip(
        y, fit.coefficients, fit.sigma, fit.marginal_effects(torch.tensor(z * [1, 1e4])), strict=True
    ):

        def law(point, z=z):
            return -z @ point[:2] / point[2], np.inf, z @ point[:2], point[2]

        best = optimize.minimize(
            lambda point, own=own: -stats.truncnorm.logpdf(own, *law(point)).sum(), [0.5, 0.5, 1]
        ).x
        close(np.r_[slopes.numpy() * [1, 1e4], sigma], best, 1e-4)
        low, high = (stats.truncnorm.mean(*law(best, z + np.r_[0, shift])).mean() for shift in (-1e-4, 1e-4))
        close(effects[1] * 1e4, (high - low) / 2e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [1, 2])
def test_the_regression_covers_a_true_slope(algorithm):
    rng, options = np.random.default_rng(0), ONE | {"rts": "vrs", "determinants": "~ z", "algorithm": algorithm}
    fits = [tfr.fit_dea(with_determinant(rng, 100), **options, bootstrap=100, seed=seed) for seed in range(25)]
    slopes = pd.DataFrame([fit.tidy().loc["z"] for fit in fits])
    assert covered(slopes, 0.5) >= 0.8 and abs(slopes["estimate"].mean() - 0.5) < 0.06
    assert 0.6 < slopes["std_error"].mean() / slopes["estimate"].std() < 1.6


def test_the_regression_by_group_with_categories_and_a_gap():
    rng, options = np.random.default_rng(0), ONE | {"rts": "vrs", "determinants": "~ z + kind", "bootstrap": 50}
    parts = {"a": with_determinant(rng, 80), "b": with_determinant(rng, 80, -0.5)}
    data = pd.concat(parts, names=["side", None]).reset_index(0).assign(kind=rng.choice(["old", "new"], 160))
    table = tfr.fit_dea(data, **options, by="side").tidy()
    assert table.loc[("a", "z"), "lower"] > 0 > table.loc[("b", "z"), "upper"]
    alone = data[:80].sample(frac=1, random_state=0).assign(x=lambda part: part["x"] * 1e5)
    close(tfr.fit_dea(alone, **options).tidy(), table.loc["a"], 1e-5)
    with pytest.warns(tfr.FrontierWarning, match=r"regression leaves out 1 row \(firm 5\)"):
        result = tfr.fit_dea(alone.assign(z=alone["z"].mask(alone["firm"] == 5)), **options)
    close(result.efficiency()["efficiency"], tfr.dea(alone, **ONE, rts="vrs")["efficiency"])
    with pytest.raises(tfr.DataError, match=r'side "a": .* I\(2 \* z\) is constant or a combination'):
        tfr.fit_dea(data, **options | {"determinants": "~ z + I(2 * z)"}, by="side")


def test_a_long_tail_has_no_coefficients_but_effects():
    rng = np.random.default_rng(0)
    z = rng.normal(size=200)
    data = pd.DataFrame(
        {"firm": range(200), "x": 1.0, "y": 1 / (1 + np.exp(0.4 * z + 1.3 * rng.normal(size=200))), "z": z}
    )
    with pytest.warns(tfr.FrontierWarning, match="no finite estimate"):
        slope = tfr.fit_dea(data, **ONE, determinants="z", algorithm=1, bootstrap=100).tidy().loc["z"]
    assert np.isnan(slope["estimate"]) and 0 < slope["effect_lower"] < slope["marginal_effect"] < slope["effect_upper"]
