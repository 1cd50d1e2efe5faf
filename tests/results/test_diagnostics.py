"""Each check finds its fault and is quiet without it; outliers; targets; and the comparison of scores."""

import numpy as np
import pandas as pd
import pytest
from interval_cases import CASES, fit, simulated
from support import close, draw, draw_by_row, frame

import torchfrontier as tfr

pytestmark = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")


def utilities(seed=0, firms=60, periods=10):
    """Costs follow a firm's usual output in full, and its swings by a third."""
    random, shape = np.random.default_rng(seed), (firms, periods)
    size, swing = random.normal(8, 1.2, (firms, 1)), 0.15 * random.normal(size=shape)
    waste = 0.2 * abs(random.normal(size=(firms, 1))) + 0.01 * random.normal(size=shape).cumsum(1)
    price = np.exp(0.2 * random.normal(size=shape))
    cost = price * np.exp(size + swing / 3 + waste + 0.03 * random.normal(size=shape))
    firm, year = np.indices(shape)
    columns = {"firm": firm, "year": 2000 + year, "cost": cost, "output": np.exp(size + swing), "price": price}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def costs(data, model="kalman", **options):
    return fit(data, model, "log(cost / price) ~ log(output)", cost=True, **options)


def warned(result):
    return set(result.diagnostics().query("level == 'warning'").index)


@pytest.mark.parametrize("model", ["kalman", "fe", "css", "kss", "tv"])
def test_size_in_the_scores_is_found_and_firms_means_remove_it(model):
    with pytest.warns(tfr.FrontierWarning, match="Scores track size"):
        result = costs(utilities(), model)
    assert {"size", "within_between"} <= warned(result) and result.diagnostics().loc["size", "value"] < -0.9
    assert str(result.summary()).splitlines()[2].startswith("Warning: Scores track size")
    mended = costs(utilities(), model, correlated="~ log(output)")
    assert not warned(mended) and mended.efficiency()["efficiency"].mean() > 0.75
    close(mended.params["log(output)"] + mended.params["mean:log(output)"], 1, 0.03)


def test_a_technologys_scale_and_signs_are_checked_and_controls_can_be_part_of_scale():
    data = utilities().assign(
        lines=lambda rows: rows.groupby("firm")["output"].transform("mean") ** 0.8 * (2 + np.sin(rows["firm"]))
    )
    roles = {
        "function": "cost",
        "total_cost": "cost",
        "outputs": "output",
        "input_prices": "price",
        "form": "cobb_douglas",
    }
    assert "returns_to_scale" in warned(fit(data, "fe", tfr.Technology(**roles)))
    assert "elasticities" in warned(fit(data.assign(output=1 / data["output"]), "fe", tfr.Technology(**roles)))
    result = fit(data, "re", tfr.Technology(**roles, controls="log(lines)", scale_controls="log(lines)"))
    found, total = result.elasticities(), result.params.iloc[1:].sum()
    close(
        found.loc[["returns_to_density", "returns_to_scale"], "estimate"], [1 / result.params["log(output)"], 1 / total]
    )
    close(found.loc["returns_to_scale", "std_error"], result.cov.iloc[1:, 1:].sum(axis=None) ** 0.5 / total**2)
    with pytest.raises(tfr.SpecificationError, match="scale_controls"):
        tfr.Technology(**roles, scale_controls="log(lines)")


def test_the_other_checks_find_their_faults():
    data = frame(draw(1, 60, 8, walk=0.02, eta=0, noise=0.1)[0])
    assert not warned(fit(data, "kalman")) and not warned(fit(data, "pitt_lee"))
    star = data.assign(y=data["y"] + 2 * (data["firm"] == 7)).query("firm != 7 or year < 2004")
    assert (
        "leaves after firm 7, year 2003"
        in fit(star, "kalman").diagnostics().query("level == 'warning'").loc["best_firm", "message"]
    )
    growing = data.assign(y=data["y"] + 0.06 * (data["year"] - 2000))
    check, trended = fit(growing, "bc92").diagnostics().loc["trend"], fit(growing, "bc92", "y ~ x0 + x1 + year")
    assert check["level"] == "warning" and "trend" not in warned(trended) | warned(fit(growing, "kss"))
    close(check["value"], trended.loglik - fit(growing, "bc92").loglik, 1e-5)
    rows = frame(draw_by_row(1, 200, 9)[0])
    assert {"skew", "boundary"} <= warned(fit(rows, "sfa", cost=True))


def test_effects_without_skew_leave_the_level_in_doubt():
    data, levels = frame(draw(1, 60, 8)[0]), []
    for random in map(np.random.default_rng, range(6)):
        errors = random.normal(1.5, 0.3, 60)[data["firm"]] - 0.3 * random.normal(size=len(data))
        bell = data.assign(y=0.5 * (data["x0"] + data["x1"]) - errors)
        levels.append(fit(bell, "pitt_lee", distribution="truncated_normal").diagnostics().loc["level", "level"])
    assert "ok" not in levels and levels.count("warning") >= 3


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 5), (12, 20), (50, 10)])
@pytest.mark.parametrize("model", ["kalman", "fe", "sfa", "bc92"])
def test_a_correct_model_seldom_gets_a_warning(model, shape):
    data = pd.concat(simulated(model, seed, shape).assign(panel=seed) for seed in range(100))
    levels = fit(data, model, "y ~ x1 + x2", by="panel", **CASES[model].options).diagnostics()["level"]
    assert (levels == "warning").groupby("panel").any().mean() <= 0.1


@pytest.mark.parametrize("model", ["kalman", "sfa", "fe"])
@pytest.mark.parametrize(("column", "row"), [("cost", 0), ("cost", 134), ("cost", 599), ("output", 77)])
def test_a_number_typed_ten_times_too_large_is_found(model, column, row):
    data = utilities()
    data.loc[row, column] *= 10
    result = costs(data.sample(frac=1, random_state=0), model, correlated="~ log(output)")
    worst = result.outliers(refits=5).iloc[0]
    assert (worst["kind"], worst["firm"], worst["year"]) == ("row", *data.loc[row, ["firm", "year"]])
    assert "outliers" in warned(result)


def test_leaving_out_a_firm_is_refitting_without_it():
    data = utilities(firms=45)
    data.loc[data["firm"] == 3, "cost"] /= 2
    result = costs(data, "re")
    found, without = result.outliers(every_firm=True).query("kind == 'firm'"), costs(data[data["firm"] != 3], "re")
    assert len(found) == 45 and 3 in result.outliers().query("kind == 'firm'")["firm"].tolist()
    found = found[found["firm"] == 3]
    close(found["slope_shift"].iloc[0], abs(without.params - result.params).iloc[1] / result.std_errors.iloc[1])
    close(found["efficiency_shift"].iloc[0], (without.efficiency() - result.efficiency())["efficiency"].mean())
    groups = costs(data.assign(half=data["firm"] % 2), "re", by="half")
    assert 3 in groups.outliers().query("half == 1")["firm"].tolist() and len(groups.diagnostics()) == 20


def test_targets_are_in_the_datas_own_units(states, tmp_path):
    data = utilities()
    costs(data, "pitt_lee", correlated="~ log(output)").save(tmp_path / "fit")
    result = tfr.load(tmp_path / "fit")
    scores, targets = result.efficiency(), result.targets()
    close(
        targets[["actual", "target", "lower", "upper"]],
        scores.assign(one=1)[["one", "efficiency", "lower", "upper"]].mul(data["cost"], axis=0),
    )
    last, quartile = scores["year"] == 2009, result.targets(0.75, time=2009)
    close(
        quartile["gap"],
        (data["cost"] * (1 - scores["efficiency"] / scores["efficiency"][last].quantile(0.75)).clip(0))[last],
    )
    pd.testing.assert_frame_equal(result.targets(0.75, data=data[last]), quartile)

    for form, power in ((tfr.Technology(outputs="gsp", inputs=["pc", "emp"]), 1), ("log10(gsp) ~ log(pc)", np.log(10))):
        result = tfr.fit(form, states, entity="state", time="year", model="sfa")
        close(result.targets()["target"], states["gsp"] / result.efficiency()["efficiency"] ** power)
    with pytest.raises(tfr.DataError, match="logarithm"):
        tfr.fit("gsp ~ pc", states, entity="state", time="year", model="fe").targets()


@pytest.mark.parametrize("model", ["kalman", "fe", "sfa", "cols"])
def test_the_bootstraps_limits_hold_the_estimates(model):
    data = utilities(firms=30).sample(frac=0.9, random_state=0).assign(w=lambda rows: 1.5 + rows["firm"] % 2)
    result = costs(data, model, correlated="~ log(output)", weights="w")
    drawn = result.bootstrap(40)
    ranking = drawn.ranking(time=2009)
    assert ranking["rank"].between(ranking["rank_lower"], ranking["rank_upper"]).all()
    assert ranking["rank_lower"].iloc[-1] > ranking["rank_upper"].iloc[0] or model in ("sfa", "cols")
    for benchmark in ("frontier", 0.75):
        targets, total = drawn.targets(benchmark, time=2009), drawn.total_target(benchmark, time=2009).iloc[0]
        close(targets["target"], result.targets(benchmark, time=2009)["target"])
        assert targets["target"].between(targets["lower"] * (1 - 1e-9), targets["upper"] * (1 + 1e-9)).all()
        close(total["gap"], targets["gap"] @ data["w"][targets.index])
        assert total["lower"] < total["target"] < total["upper"] <= total["actual"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["kalman", "fe", "bc92"])
def test_intervals_for_ranks_and_totals_cover(model):
    ranks, totals = [], []
    for seed in range(40):
        data = simulated(model, seed, (40, 8))
        drawn = fit(data, model, "y ~ x1 + x2").bootstrap(99, seed=seed)
        ranking, total = drawn.ranking().set_index("firm"), drawn.total_target().iloc[0]
        true = data.groupby("firm")["true"].mean().rank(ascending=False)[ranking.index]
        ranks.append(true.between(ranking["rank_lower"], ranking["rank_upper"]).mean())
        totals.append(total["lower"] <= (np.exp(data["y"]) / data["true"]).sum() <= total["upper"])
    assert np.mean(ranks) >= 0.92 and np.mean(totals) >= 0.9


def test_compare_sets_firms_beside_models_and_takes_dea():
    data = utilities(firms=20)
    fits, dea = (
        [costs(data, model) for model in ("fe", "sfa")],
        tfr.dea(data, inputs="cost", outputs="output", entity="firm", time="year"),
    )
    both = tfr.compare(*fits, dea)
    assert both.kinds.to_dict() == {"fe": "relative", "sfa": "absolute", "dea": "relative"}
    close(both.scores["dea"], dea.groupby("firm")["efficiency"].mean())
    assert both.ranks["sfa"].to_dict() == fits[1].ranking().set_index("firm")["rank"].to_dict()
    close(
        both.rank_correlations.loc["sfa", "dea"],
        fits[1].efficiency()["efficiency"].corr(dea["efficiency"].round(12), "spearman"),
        1e-4,
    )
    assert "size warns for fe" in str(both.summary()) and "absolute" in str(both.summary())


def test_marginal_effects_have_the_errors_of_the_delta_method():
    data = simulated("bc95", 0, (80, 8))
    result = fit(data, "sfa", "y ~ x1 + x2", log_sigma_u="~ z")
    names = ["log_sigma_u:Intercept", "log_sigma_u:z"]
    (a, b), cov, z = result.params[names], result.cov.loc[names, names].to_numpy(), data["z"].to_numpy()
    mean = np.sqrt(2 / np.pi) * np.exp(a + b * z)
    gradient = np.stack([b * mean, mean * (1 + b * z)], 1)
    close(result.marginal_effects(std_errors=True)["d_z_se"], np.sqrt((gradient @ cov * gradient).sum(1)), 1e-5)
    close(
        result.mean_marginal_effects().iloc[0, :2],
        [(b * mean).mean(), np.sqrt(gradient.mean(0) @ cov @ gradient.mean(0))],
        1e-5,
    )
