"""Which firms are present is not technical change."""

import numpy as np
import pytest
from support import STATES, close, draw, frame

import torchfrontier as tfr

KEYS = {"entity": "firm", "time": "year"}


@pytest.fixture(scope="module")
def data():
    """Firm 0 is far ahead of the others."""
    table = frame(draw(1, 30, 9, noise=0.05, walk=0.03, spread=0.2)[0])
    return table.assign(y=table["y"] + 0.5 * (table["firm"] == 0))


@pytest.mark.parametrize("model", ["kss", "ife"])
@pytest.mark.parametrize("factors", [1, 2])
def test_a_firm_seen_once_moves_nothing(data, model, factors):
    def change(table):
        result = tfr.fit("y ~ x0 + x1", table, **KEYS, model=model, factors=factors)
        return result.solow_residual().groupby("year")["technical_change"].mean()

    gapped = data.drop(index=[20, 31])
    lone = gapped.copy()
    lone.loc[len(data)] = {"firm": 99, "year": 2003, "y": 9.0, "x0": 0.0, "x1": 0.0}
    close(change(lone.astype({"firm": int, "year": int})), change(gapped), 1e-5)


@pytest.mark.parametrize(("model", "trim"), [("kalman", 0.0), ("kalman", 0.05), ("css", 0.0)])
def test_the_exit_of_the_best_firm_is_no_regress(data, model, trim):
    levels = data.assign(**{name: np.exp(data[name]) for name in ("y", "x0", "x1")})
    technology = tfr.Technology(outputs=["y"], inputs=["x0", "x1"], form="cobb_douglas", trend="none")
    result = tfr.fit(technology, levels.query("firm > 0 or year < 2005"), **KEYS, model=model, trim=trim)
    left, scores = result.tfp_growth(), result.efficiency()
    assert left["technical_change"].abs().max() < 0.06
    if not trim:
        close(left["tfp_growth"] - left["scale_effect"], scores.groupby("firm")["effect"].diff().dropna())
    close(left[["technical_change", "efficiency_change", "scale_effect"]].sum(axis=1), left["tfp_growth"])


def test_an_exit_does_not_move_the_common_trend(data):
    data = data.assign(y=data["y"] + 3.0 * (data["firm"] == 0))
    whole, left = (
        tfr.fit("y ~ x0 + x1", table, **KEYS, model="tv", slopes="constant").common_trend()
        for table in (data, data.query("firm > 0 or year < 2005"))
    )
    close(left["estimate"], whole["estimate"], 3e-3)


@pytest.mark.parametrize("cost", [False, True])
def test_the_solow_residual_follows_trimming(cost):
    result = tfr.fit(data=tfr.datasets.load("us_states"), **STATES, model="kss", trim=0.1, cost=cost)
    scores, parts = result.efficiency(), result.solow_residual(reference="best")
    close(parts["efficiency_change"], np.log(scores["efficiency"]).groupby(scores["state"]).diff())
    close(parts[["technical_change", "efficiency_change", "noise"]].sum(axis=1, skipna=False), parts["solow_residual"])
