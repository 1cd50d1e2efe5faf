import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import STATES, close, draw, frame

import torchfrontier as tfr

KEYS = {"entity": "firm", "time": "year"}


@pytest.fixture
def data():
    return frame(draw(1, 13, 12, missing=0.1)[0])


def test_the_table_follows_the_papers_formulas(data):
    fits = [tfr.fit("y ~ x0 + x1", data, **KEYS, model=model) for model in ("fe", "tv", "bc92", "kalman")]
    comparison = tfr.compare(*fits)
    table, peer, rows = comparison.statistics, smf.ols("y ~ x0 + x1 + C(firm)", data).fit(), len(data)
    misfit, firms = np.log(peer.ssr / rows), data["firm"].nunique()
    expected = [peer.rsquared, peer.rsquared_adj, *(misfit + c * (firms + 2) / rows for c in (2, np.log(rows)))]
    close(table.loc["fe", ["r2", "adjusted_r2", "aic", "bic"]], expected)
    assert table["parameters"].tolist() == [firms + 2, firms + 4, 5, firms + 3]
    noise = (
        data["y"] - fits[2].params["Intercept"] - data[["x0", "x1"]] @ fits[2].params[1:3] - fits[2].effects()["effect"]
    )
    close(table.loc["bc92", "r2"], 1 - (noise**2).sum() / peer.centered_tss)
    scores = [fit.efficiency()["efficiency"] for fit in fits]
    close(comparison.rank_correlations, stats.spearmanr(np.transpose(scores)).statistic)
    assert comparison.params.index[:4].tolist() == ["Intercept", "x0", "x1", "sigma_v"]
    close(comparison.std_errors["tv"].dropna(), fits[1].std_errors.dropna())
    assert "condition on different rows" in str(comparison)


def test_rows_are_matched_by_firm_and_period(data):
    fewer = data.query("year > 2002").sample(frac=1, random_state=0).reset_index(drop=True)
    whole, part = (tfr.fit("y ~ x0", table, **KEYS, model="css") for table in (data, fewer))
    comparison = tfr.compare(whole, part)
    both = whole.efficiency().merge(part.efficiency(), on=["firm", "year"])
    close(
        comparison.rank_correlations.loc["css (1)", "css (2)"],
        both["efficiency_x"].corr(both["efficiency_y"], "spearman"),
    )
    assert "differ in their rows" in str(comparison)


def test_rows_with_missing_values_are_counted_for_each_model(data):
    data = data.assign(x1=data["x1"].where(np.arange(len(data)) >= 2))
    short, long = (tfr.fit(formula, data, **KEYS, model="fe") for formula in ("y ~ x0", "y ~ x0 + x1"))
    assert re.search(r"Left out as missing +0 +2\b", str(tfr.compare(short, long)))
    assert "Left out" not in str(tfr.compare(short, short))


def test_groups_are_compared_one_by_one(states):
    states = states[(states["region"] != 2) | (states["year"] < 1972)]
    with pytest.warns(tfr.FrontierWarning, match="region 2"):
        fits = {f"<{model}>": tfr.fit(data=states, **STATES, by="region", model=model) for model in ("css", "kalman")}
    together, alone = tfr.compare(fits), tfr.compare({name: results[5] for name, results in fits.items()})
    for table in ("params", "std_errors", "statistics", "rank_correlations"):
        close(getattr(together, table).loc[5], getattr(alone, table))
    assert together.statistics.loc[2, "r2"].isna().all()
    assert "&lt;css&gt;" in together.summary().to_html()
    assert "A model without noise" in str(together)
    with pytest.raises(tfr.SpecificationError, match="grouped differently"):
        tfr.compare(fits["<css>"], fits["<kalman>"][5])
    for wrong in ([], [fits["<css>"]], [fits["<css>"], "kalman"], [states]):
        with pytest.raises(tfr.SpecificationError, match="two or more results"):
            tfr.compare(*wrong)


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_likelihood_criteria_lead_where_they_compare_and_choose_the_true_model():
    data = frame(draw(1, 60, 6, walk=0, eta=0, spread=0.25)[0])
    fits = {model: tfr.fit("y ~ x0 + x1", data, **KEYS, model=model) for model in ("sfa", "pitt_lee", "kalman", "re")}
    comparison = tfr.compare(fits)
    table, text = comparison.statistics, str(comparison)
    close(table["likelihood_bic"], [fits["sfa"].bic, fits["pitt_lee"].bic, np.nan, np.nan])
    assert table["likelihood_aic"].idxmin() == "pitt_lee"
    assert text.index("\nAIC") < text.index("\nResidual AIC")
    assert "\nAIC" not in str(tfr.compare(fits["sfa"], fits["kalman"]))


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_unlike_parameters_and_unlike_errors_are_told_apart(data):
    persistence = tfr.fit("y ~ x0 + x1", data, **KEYS, dynamics="stationary_ar1", cov_type="cluster")
    speed = tfr.fit("y ~ x0 + x1", data, **KEYS, model="ags")
    comparison = tfr.compare(persistence, speed)
    close(comparison.params.loc["rho"], [persistence.params["rho"], np.nan])
    close(comparison.params.loc["rho (speed of adjustment)"], [np.nan, speed.params["rho"]])
    assert re.search(r"\nStandard errors +clustered +efficient GMM\n", str(comparison))
    assert "rho" in tfr.compare(speed, speed).params.index


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_a_fit_without_periods_shares_firms_but_no_rows_with_one_that_has_them(states):
    section = {"formula": STATES["formula"], "data": states[states["year"] == 1980], "entity": "state", "model": "cols"}
    comparison = tfr.compare({"undated": tfr.fit(**section), "dated": tfr.fit(**section, time="year")})
    assert np.isnan(comparison.rank_correlations.loc["undated", "dated"])
    assert len(comparison.scores) == 48 and "undated" in str(comparison.summary())
    close(comparison.scores["undated"], comparison.scores["dated"])
