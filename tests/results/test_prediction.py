"""A fit applied to other rows: scores, forecasts, and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from interval_cases import fit, simulated
from scipy import integrate, stats
from support import MINE, cases, close, draw, draw_for, frame

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
VARIANTS = [
    tfr.estimator("kalman", dynamics="ar1_trend", cost=True),
    tfr.estimator("kalman", initial="estimated"),
    tfr.estimator("tv", firm="linear", common="double_trend", cost=True),
    tfr.estimator("ags", time_effects="dummies"),
    tfr.estimator("lee_schmidt", factors=2, constant_factor=True),
    tfr.estimator("kss", factors=2, cost=True),
    MINE,
]


def table(model, firms=40, periods=9):
    return frame(draw_for(getattr(model, "name", model), 1, firms, periods, missing=0.1))


@pytest.mark.parametrize("model", cases([*MODELS, *VARIANTS]))
def test_every_model_applies_to_its_own_rows_and_to_others(model, tmp_path):
    data = table(model).sample(frac=1, random_state=0)
    later = (data["year"] == 2008) | (data["firm"] >= 38) | (data["year"] == 2000)
    result, new = fit(data[~later], model), data[later]
    if model is not MINE:
        result.save(tmp_path / "fit")
        result = tfr.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(result.efficiency(data=data[~later]), result.efficiency(), atol=1e-7)
    pd.testing.assert_frame_equal(result.efficiency(data=data[~later][:3]), result.efficiency()[:3], atol=1e-7)
    own = result.predict()
    pd.testing.assert_frame_equal(result.predict(data[~later]), own)
    close(own["fitted"] + own["residual"], data["y"][~later])
    if result.estimator.name not in ("tre", "gtre"):  # whose firms have heterogeneity too
        close(own["fitted"] - own["frontier"], result.efficiency()["effect"])

    predicted, scores = result.predict(new), result.efficiency(data=new)
    assert predicted.index.equals(new.index) and predicted.notna().all(axis=None)
    assert scores["efficiency"].between(0, 1).all()
    assert (
        new["y"].between(predicted["lower"], predicted["upper"]).mean() > 0.8 or model == "k90"
    )  # whose quadratic runs wild beyond data that it did not make
    pd.testing.assert_frame_equal(result.predict(new.drop(columns="y")), predicted.drop(columns="residual"))
    close(result.predict(new[5:6]).iloc[:, 2:], predicted[5:6].iloc[:, 2:])
    if result.estimator.info.benchmark == "best_firm":  # a firm that is alone in its year is not thereby the best
        worst = scores[new["year"] == 2008].nsmallest(1, "efficiency")
        assert (
            abs(result.efficiency(data=new.loc[worst.index])["efficiency"].item() - worst["efficiency"].item()) < 0.15
        )


def test_a_kalman_forecast_is_the_filters_and_a_new_row_is_smoothed_at_the_fitted_parameters():
    data = table("kalman", 300)
    result, new = fit(data[data["year"] < 2008], "kalman"), data[data["year"] == 2008]
    ahead = result.forecast().set_index("firm").reindex(new["firm"]).set_axis(new.index)
    predicted, sigma_v = result.predict(new), result.params["sigma_v"]
    close(predicted["fitted"] - predicted["frontier"], ahead["effect"])
    variance = ((ahead["upper"] - ahead["effect"]) / 1.959964) ** 2
    close((predicted["upper"] - predicted["fitted"]) / 1.959964, np.sqrt(variance + sigma_v**2), 2e-3)
    updated = ahead["effect"] + variance / (variance + sigma_v**2) * predicted["residual"]
    close(result.efficiency(data=new)["effect"], updated, 1e-6)


def test_a_one_sided_forecast_is_the_integral_over_the_firms_inefficiency():
    data = frame(draw(1, 2000, 5, walk=0)[0])
    result, new = fit(data[data["year"] < 2004], "bc92"), data[data["year"] == 2004][:3]
    p, predicted = result.params, result.predict(new)
    weights = np.exp(-p["eta"] * (np.arange(5) - 3))
    for (_, row), firm in zip(predicted.iterrows(), new["firm"], strict=True):
        residual = (data["y"] - p["Intercept"] - data[["x0", "x1"]] @ p[["x0", "x1"]])[data["firm"] == firm].to_numpy()
        u = np.linspace(0, 4, 8001)
        density = stats.norm.pdf(u, 0, p["sigma_u"]) * stats.norm.pdf(
            residual[:4, None] + weights[:4, None] * u, 0, p["sigma_v"]
        ).prod(0)
        density /= integrate.trapezoid(density, u)
        close(row["fitted"] - row["frontier"], -weights[4] * integrate.trapezoid(u * density, u), 1e-5)
        below = stats.norm.cdf(row["lower"] - row["frontier"] + weights[4] * u, 0, p["sigma_v"])
        close(integrate.trapezoid(below * density, u), 0.025, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["fe", "css", "kalman", "tv", "sfa", "bc92", "k90", "tre", "dynamic", "ags", "latent_class"]
)
def test_prediction_intervals_cover(model):
    covered = {"next period": [], "new firm": []}
    for seed in range(6):
        data = simulated(model, seed, (150, 10))
        last, newcomer = data["year"] == data["year"].max(), data["firm"] % 4 == 0
        result = fit(data[~last & ~newcomer], model, "y ~ x1 + x2")
        for name, rows in zip(covered, (data[last & ~newcomer], data[newcomer & (data["year"] % 3 == 0)]), strict=True):
            predicted = result.predict(rows)
            covered[name] += rows["y"].between(predicted["lower"], predicted["upper"]).tolist()
    for hits in covered.values():
        assert 0.92 <= np.mean(hits) <= 0.975


def test_new_rows_get_the_fits_categories_centres_and_calendar(states):
    formula = "log(gsp) ~ center(log(pc)) + scale(log(emp)) + C(region) + unemp"
    states["date"] = pd.to_datetime(states["year"].astype(str) + "-06-30")
    result = tfr.fit(formula, states[states["year"] < 1986], entity="state", time="date", model="cols")
    old, new, p = states[states["year"] < 1986], states.query("year == 1986 and region == 3")[:2], result.params
    by_hand = p["Intercept"] + p["center(log(pc))"] * (np.log(new["pc"]) - np.log(old["pc"]).mean())
    by_hand += p["scale(log(emp))"] * (np.log(new["emp"]) - np.log(old["emp"]).mean()) / np.log(old["emp"]).std()
    close(result.predict(new)["frontier"], by_hand + p["C(region)[T.3]"] + p["unemp"] * new["unemp"])
    with pytest.raises(tfr.DataError, match=r"C\(region\) is 77 .* no coefficient"):
        result.predict(new.assign(region=77))
    with pytest.raises(tfr.DataError, match="between the periods"):
        result.predict(new.assign(date=pd.Timestamp("1986-12-30")))
    with pytest.raises(tfr.DataError, match="gsp"):
        result.efficiency(data=new.drop(columns="gsp"))


@pytest.mark.parametrize("normalise", ["geometric_mean", "minimum", "none"])
def test_a_technologys_normalisation_is_applied_and_shown(states, normalise, tmp_path):
    technology = tfr.Technology(outputs="gsp", inputs=["pc", "emp"], trend="neutral", normalise=normalise)
    formula = (
        "log(gsp) ~ log(pc) * log(emp) + I(log(pc) ** 2) + I(log(emp) ** 2) + I(year - 1969) + I((year - 1969) ** 2)"
    )
    old, new = states[states["year"] < 1985], states[states["year"] == 1986][:1]
    result, by_hand = (
        tfr.fit(one, old, entity="state", time="year", model="pitt_lee") for one in (technology, formula)
    )
    result.save(tmp_path / "fit")
    close(tfr.load(tmp_path / "fit").predict(new).iloc[:, 2:], by_hand.predict(new).iloc[:, 2:], 1e-4)
    close(result.predict().iloc[:, 2:], by_hand.predict().iloc[:, 2:], 1e-4)
    divisors = {"geometric_mean": stats.gmean(old["pc"]), "minimum": old["pc"].min(), "none": 1}
    close(result.normalisation["pc"], divisors[normalise])
    assert ("pc / " in " ".join(str(result.summary()).split())) == (normalise != "none")


def test_groups_take_their_own_rows_and_firms_keep_their_means():
    data = table("kalman", 60).assign(half=lambda rows: rows["firm"] % 2).sample(frac=1, random_state=0)
    old, new = data[data["year"] < 2008], data[data["year"] == 2008]
    groups, alone = (
        fit(old, "kalman", by="half", correlated="~ x0"),
        fit(old[old["half"] == 1], "kalman", correlated="~ x0"),
    )
    for method in ("predict", "efficiency"):
        found, expected = getattr(groups, method)(data=new), getattr(alone, method)(data=new[new["half"] == 1])
        assert found.index.equals(new.index)
        close(found.loc[expected.index, expected.columns], expected, 1e-6)
    plain = fit(old[old["half"] == 1], "kalman").predict(new[new["half"] == 1])
    close(groups[1].predict(new.astype({"firm": str}))["fitted"], plain["fitted"], 1e-6)
    with pytest.warns(tfr.FrontierWarning, match="has no fit"):
        assert len(groups.predict(new.assign(half=new["firm"] % 3))) < len(new)


def test_cross_validation_is_the_same_as_refitting_by_hand():
    data = table("kalman", 60)
    fits = {name: fit(data, name) for name in ("kalman", "fe", "sfa")}
    found = tfr.cross_validate(fits, folds=2)
    for name in fits:
        errors = pd.concat(
            fit(data[data["year"] < year], name).predict(data[data["year"] == year])["residual"]
            for year in (2007, 2008)
        )
        close(found.loc[name, ["rmse", "rows"]], [errors.pow(2).mean() ** 0.5, len(errors)], 1e-5)
    assert found["log_score"].idxmax() == found["rmse"].idxmin() == "kalman"
    assert found.loc["kalman", "behind"] == 0 < 2 * found.loc["sfa", "behind_se"] < found.loc["sfa", "behind"]


def test_the_log_score_of_unseen_firms_is_the_models_density():
    data = table("sfa", 400)
    result = fit(data, "sfa")
    found = tfr.cross_validate(result, holdout="firms")
    assert (
        found.loc["sfa", "rows"] == len(data) and -0.005 < found.loc["sfa", "log_score"] - result.loglik / len(data) < 0
    )
    groups = tfr.cross_validate([fit(data.assign(half=data["firm"] % 2), "fe", by="half")], holdout="firms", folds=3)
    assert groups.index.tolist() == [(0, "fe"), (1, "fe")] and groups.notna().all(axis=None)
    with pytest.raises(tfr.DataError, match="periods"):
        tfr.cross_validate(fit(data[data["year"] == 2001], "sfa"))
