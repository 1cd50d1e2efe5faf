"""DEA's measures, peers and prices, against other software, textbook programmes and duality."""

import numpy as np
import pandas as pd
import pytest
from enveloped import ROLES, SIGN, X, Y, farrell, firms, least, longest_step, mixed, tone
from scipy.optimize import linprog
from support import close

import torchfrontier as tfr
from torchfrontier.analysis.dea import solving

CONVEX = ["crs", "vrs", "nirs", "ndrs"]
MEASURES = [("radial", "input"), ("radial", "output"), ("directional", "both"), ("slack_based", "both")]
UNSOLVED = "ignore:A linear programme has no solution"


def columns(table, kind, names=X + Y):
    return table[[f"{kind}:{name}" for name in names]].to_numpy()


def test_the_example_of_deap():
    """DEAP 2.1 (Coelli 1996)."""
    data = pd.DataFrame({"y": [1, 2, 3, 1, 2], "x0": [2, 2, 6, 3, 6], "x1": [5, 4, 6, 2, 2], "firm": range(1, 6)})
    options = {"inputs": X, "outputs": "y", "entity": "firm", "orientation": "input"}
    close(tfr.dea(data, **options, slacks=True).filter(like="slack:"), [[0, 0.5, 0]] + [[0, 0, 0]] * 4)
    expected = [[1, 2, 0.5], [2, 2, 1], [3, 2, 1], [3, 5, 0.5], [4, 5, 0.286], [4, 2, 0.214], [5, 5, 1]]
    close(tfr.dea_peers(data, **options).round(3), expected)


def test_the_examples_of_the_julia_package():
    """DataEnvelopmentAnalysis.jl."""
    x0, x1 = [5, 16, 16, 17, 18, 23, 25, 27, 37, 42, 5], [13, 12, 26, 15, 14, 6, 10, 22, 14, 25, 17]
    data = pd.DataFrame({"x0": x0, "x1": x1, "y": [12, 14, 25, 26, 8, 9, 27, 30, 31, 26, 12], "firm": range(11)})
    options, slacks = {"inputs": X, "outputs": "y", "entity": "firm"}, np.zeros((11, 3))
    slacks[[5, 8, 10], [0, 0, 1]] = 4.444444, 1.640212, 4
    close(tfr.dea(data, **options, orientation="input", slacks=True).filter(like="slack:").round(6), slacks)
    steps = [0, 0.2328254, 0.0989879, 0, 0.5262854, 0.2857143, 0, 0.1378706, 0.0988372, 0.3417722, 0]
    directional = tfr.dea(data, **options, measure="directional")
    close(directional["distance"], steps)
    close(directional["efficiency"], tfr.dea(data, **options)["efficiency"])
    data = pd.DataFrame({"x": [2, 4, 8, 12, 6, 14, 14, 9.412], "y": [1, 5, 8, 9, 3, 7, 9, 2.353], "firm": range(8)})
    scores = tfr.dea(data, inputs="x", outputs="y", entity="firm", measure="slack_based")
    close(scores["efficiency"], [0.4, 1, 0.8, 0.6, 0.4, 0.4, 0.5142857, 0.2])


@pytest.mark.parametrize("kind", ["plain", "ties", "zeros", "sizes"])
@pytest.mark.parametrize(("measure", "orientation"), MEASURES)
@pytest.mark.parametrize("rts", CONVEX)
def test_peers_and_prices_prove_each_other_optimal_in_any_units_and_order(rts, measure, orientation, kind):
    data = firms(30, kind)
    options = ROLES | {
        "rts": rts,
        "measure": measure,
        "orientation": orientation,
        "slacks": True,
        "shadow_prices": True,
    }
    result = tfr.fit_dea(data, **options)
    table, peers, own = result.efficiency(), result.peers(), data[X + Y].to_numpy()
    target, prices, best = columns(table, "target"), columns(table, "shadow_price"), table["shadow_profit"].to_numpy()
    size = own.max(1, keepdims=True)
    close(mixed(peers, data, X + Y) / size, target / size)
    total = peers.groupby("firm")["weight"].sum()
    assert rts in ("crs", "ndrs") or total.max() < 1 + 1e-9
    assert rts in ("crs", "nirs") or total.min() > 1 - 1e-9
    assert (columns(table, "slack") >= 0).all() and (prices >= 0).all()
    assert (-(prices * SIGN) @ own.T - best[:, None] <= 1e-9 * (prices @ own.T)).all()
    score, gap = table["efficiency"], best + (prices * SIGN * own).sum(1)
    if measure == "directional":
        close(gap, table["distance"])
    else:
        close(gap, 1 / score - 1 if orientation == "output" else 1 - score)

    units = np.array([1e6, 3.7, 1e-7, 1.0])
    other = data.assign(**dict(zip(X + Y, (own * units).T, strict=True))).sample(frac=1, random_state=1)
    again = tfr.fit_dea(other, **options)
    close(columns(again.efficiency().sort_index(), "target") / units / size, target / size)
    close(columns(again.efficiency().sort_index(), "shadow_price") * units * own, prices * own)
    close(again.peers().sort_values(["firm", "peer"]), peers.sort_values(["firm", "peer"]))


@pytest.mark.parametrize("rts", [*CONVEX, "fdh"])
@pytest.mark.parametrize("side", ["input", "output"])
def test_radial_scores_and_the_greatest_slacks(rts, side):
    data = firms(8, "ties")
    table, own = tfr.dea(data, **ROLES, rts=rts, orientation=side, slacks=True), data[X + Y].to_numpy()
    scores = np.array([farrell(unit, own, rts, side) for unit in own])
    close(table["efficiency"], scores)
    for unit, score, slack in zip(own, scores, columns(table, "slack"), strict=True):
        point = unit * ([score, score, 1, 1] if side == "input" else [1, 1, 1 / score, 1 / score]) * SIGN
        most = (point / unit).sum() - least(own @ (SIGN / unit), (own * SIGN).T, point + 1e-11, rts, len(own))
        close((slack / unit).sum(), most)


@pytest.mark.parametrize("rts", CONVEX)
@pytest.mark.parametrize("orientation", ["input", "output", "both"])
def test_the_slack_based_measure_with_a_bad_output_and_a_fixed_input(rts, orientation):
    data, sign = firms(10), np.r_[SIGN, 1, 1]
    options = {"rts": rts, "orientation": orientation, "bad_outputs": "b", "fixed_inputs": "k"}
    own = data[[*X, *Y, "k", "b"]].to_numpy()
    shares = (
        np.r_[1, 1, 0, 0, 0, 0] / 2 * (orientation != "output"),
        np.r_[0, 0, 1, 1, 0, 1] / 3 * (orientation != "input"),
    )
    expected = [tone(unit, own, rts, *shares, sign) for unit in own]
    close(tfr.dea(data, **ROLES, **options, measure="slack_based")["efficiency"], expected)


def test_the_slack_based_measure_in_the_free_disposal_hull():
    own = (data := firms(40))[X + Y].to_numpy()
    better = [own[(own * SIGN <= unit * SIGN).all(1)] / unit for unit in own]
    expected = [(ratios[:, :2].mean(1) / ratios[:, 2:].mean(1)).min() for ratios in better]
    close(tfr.dea(data, **ROLES, rts="fdh", measure="slack_based")["efficiency"], expected)
    assert min(expected) < 0.7


@pytest.mark.parametrize("rts", ["vrs", "fdh"])
def test_directions(rts):
    own = (data := firms(6))[X + Y].to_numpy()
    for options, directions in [
        ({"direction": "mean"}, own.mean(0) + 0 * own),
        ({"orientation": "output"}, own * [0, 0, 1, 1]),
        ({"direction": {"x1": 2, "y0": "p0"}}, np.c_[np.zeros(6), np.full(6, 2), data["p0"], np.zeros(6)]),
    ]:
        expected = [longest_step(unit, along, own, rts) for unit, along in zip(own, directions, strict=True)]
        close(tfr.dea(data, **ROLES, rts=rts, measure="directional", **options)["distance"], expected)


@pytest.mark.parametrize("rts", ["crs", "vrs"])
def test_bad_outputs_are_weakly_disposable_and_fixed_inputs_stay(rts):
    data, names, sign = firms(14, "zeros"), [*X, *Y, "k", "b"], np.r_[SIGN, 1, 1]
    own, options = data[names].to_numpy(), ROLES | {"rts": rts, "bad_outputs": "b", "fixed_inputs": "k"}
    peers = np.vstack([own, own * [1, 1, 0, 0, 1, 0]])  # Kuosmanen's (2005) linear form
    result = tfr.fit_dea(data, **options, measure="directional", slacks=True)
    expected = [longest_step(unit, unit * [1, 1, 1, 1, 0, 1], peers, rts, sign, [5]) for unit in own]
    close(result.efficiency()["distance"], expected)
    links = result.peers()
    close(mixed(links, data, [*Y, "b"]), columns(result.efficiency(), "target", [*Y, "b"]))
    links["weight"] += links.get("idle_weight", 0)
    close(mixed(links, data, [*X, "k"]), columns(result.efficiency(), "target", [*X, "k"]))
    radial = tfr.dea(data, **options | {"inputs": ["k", *X]}, orientation="input")
    close(radial["efficiency"], [farrell(unit, peers, rts, "input", sign, [1, 1, 0, 0, 0, 0], [5]) for unit in own])


@pytest.mark.parametrize("rts", ["vrs", "nirs", "fdh"])
def test_cost_revenue_and_profit(rts):
    data = firms(8, "zeros")
    table = tfr.dea(data, **ROLES, rts=rts, input_prices=["w0", "w1"], output_prices=["p0", "p1"])
    x, y, w, p = (data[names].to_numpy() for names in (X, Y, ["w0", "w1"], ["p0", "p1"]))
    cost, revenue = (w * x).sum(1), (p * y).sum(1)
    close(table["cost_efficiency"] * cost, [least(x @ w[n], -y.T, -y[n], rts, 8) for n in range(8)])
    close(revenue / table["revenue_efficiency"], [-least(-y @ p[n], x.T, x[n], rts, 8) for n in range(8)])
    close(table["revenue_allocative_efficiency"] * table["efficiency"], table["revenue_efficiency"])
    most = (p @ y.T - w @ x.T).max(1).clip(0 if rts == "nirs" else -np.inf)
    close(table["profit_gap"], most - revenue + cost)
    close(table["nerlovian_inefficiency"] * (revenue + cost), table["profit_gap"])
    close(table["profit_efficiency"], (revenue - cost) / np.where(most > 0, most, np.nan))


def test_profit_without_a_maximum():
    data, prices = firms(8), {"input_prices": ["w0", "w1"], "output_prices": ["p0", "p1"]}
    result = tfr.fit_dea(data, **ROLES, **prices)
    assert "profit_gap" not in result.efficiency() and "Profit has no maximum" in str(result)
    assert tfr.dea(data, **ROLES, **prices, fixed_inputs="k")["profit_gap"].notna().all()
    data.loc[0, ["k", "y0"]] = 0.0, 100.0
    with pytest.warns(tfr.FrontierWarning, match="Profit has no maximum"):
        assert tfr.dea(data, **ROLES, **prices, fixed_inputs="k")["profit_gap"].isna().all()


def test_returns_to_scale_depend_on_where_a_firm_is_projected():
    data = pd.DataFrame({"firm": list("abcde"), "x": [2, 3, 6, 9, 8], "y": [1, 3, 6, 7, 2]})
    options = {"inputs": "x", "outputs": "y", "entity": "firm", "returns_to_scale": True}
    kinds = ["increasing", "constant", "constant", "decreasing"]
    assert tfr.dea(data, **options, orientation="input")["returns_to_scale"].tolist() == [*kinds, "increasing"]
    assert tfr.dea(data, **options, rts="vrs")["returns_to_scale"].tolist() == [*kinds, "decreasing"]


@pytest.mark.filterwarnings(UNSOLVED)
@pytest.mark.parametrize("rts", ["crs", "vrs", "fdh"])
@pytest.mark.parametrize("side", ["input", "output"])
def test_super_efficiency(rts, side):
    own = (data := firms(10, "zeros"))[X + Y].to_numpy()
    expected = [farrell(unit, np.delete(own, n, 0), rts, side) for n, unit in enumerate(own)]
    result = tfr.fit_dea(data, **ROLES, rts=rts, orientation=side, super_efficiency=True)
    close(result.efficiency()["efficiency"], expected)
    assert result.efficiency()["feasible"].tolist() == np.isfinite(expected).tolist()
    peers = result.peers()
    assert (peers["firm"] != peers["peer"]).all() and set(peers["firm"]) == set(np.flatnonzero(np.isfinite(expected)))


def test_a_firm_beyond_the_others_range_is_named_and_has_a_slack_based_score():
    data = pd.DataFrame({"firm": list("abcd"), "x": [2, 4, 6, 5], "y": [1, 4, 8, 2]})
    options = {"inputs": "x", "outputs": "y", "entity": "firm", "rts": "vrs", "super_efficiency": True}
    with pytest.warns(tfr.FrontierWarning, match=r'1 row \(firm "c"\).* makes as much of every output'):
        close(tfr.dea(data, **options, orientation="input")["efficiency"], [2, 13 / 14, np.nan, 18 / 35])
    close(tfr.dea(data, **options, measure="slack_based")["efficiency"][[0, 2]], [2, 2])


@pytest.mark.parametrize("rts", ["crs", "vrs"])
def test_slack_based_super_efficiency_is_tones(rts):
    """Tone (2002), made linear. Variables: t·λ, t·x̄ / x, t·ȳ / y, t."""
    own = (data := firms(10))[X + Y].to_numpy()
    plain = tfr.dea(data, **ROLES, rts=rts, measure="slack_based")["efficiency"]
    expected = plain.copy()
    for n in np.flatnonzero(plain == 1):
        others = np.delete(own, n, 0) / own[n] * SIGN
        rows = np.block(
            [[others.T, -np.diag(SIGN), np.zeros((4, 1))], [np.zeros((4, 9)), -np.diag(SIGN), SIGN[:, None]]]
        )
        equal = [np.r_[np.zeros(11), 0.5, 0.5, 0], np.r_[np.ones(9), 0, 0, 0, 0, -1] * (rts == "vrs")]
        expected[n] = linprog(np.r_[np.zeros(9), 0.5, 0.5, 0, 0, 0], rows, np.zeros(8), equal, [1, 0]).fun
    close(tfr.dea(data, **ROLES, rts=rts, measure="slack_based", super_efficiency=True)["efficiency"], expected)


@pytest.mark.filterwarnings(UNSOLVED)
@pytest.mark.parametrize(("measure", "orientation"), MEASURES)
def test_highs_takes_over_without_numba(measure, orientation, monkeypatch):
    data = firms(8, "zeros")
    options = ROLES | {"rts": "vrs", "measure": measure, "orientation": orientation, "super_efficiency": True}
    expected = tfr.dea(data, **options, slacks=True, shadow_prices=True)
    monkeypatch.setattr(solving, "uses_kernels", lambda *_: False)
    found = tfr.dea(data, **options, slacks=True, shadow_prices=True)
    close(
        found.filter(regex="efficiency|feasible|target").astype(float),
        expected.filter(regex="efficiency|feasible|target").astype(float),
    )


@pytest.mark.parametrize("kind", ["plain", "ties", "zeros", "sizes"])
def test_the_kernel_needs_no_help(kind, monkeypatch):
    monkeypatch.setattr(solving, "linprog", None)
    assert tfr.dea(firms(600, kind), **ROLES, rts="vrs", slacks=True).notna().all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measure": "slackbased"}, "Did you mean 'slack_based'"),
        ({"orientation": "both"}, "A radial measure scales"),
        ({"direction": "mean"}, "measure='directional' too"),
        ({"measure": "directional", "direction": {"x00": 1}}, "Did you mean 'x0'"),
        ({"measure": "directional", "direction": {"x0": -1}}, "not negative"),
        ({"measure": "directional", "direction": {"x0": 1}, "orientation": "output"}, "direction is zero in 5 rows"),
        ({"fixed_inputs": X}, "Every input is among fixed_inputs"),
        ({"bad_outputs": "x0"}, "'x0' is named 2 times"),
        ({"output_prices": "p0"}, "1 column for 2 outputs"),
        ({"rts": "fdh", "shadow_prices": True}, "not convex"),
        ({"slacks": "yes"}, "True or False"),
        ({"slack": True}, "Did you mean 'slacks'"),
        ({"bootstrap": 1}, "between 2 and"),
        ({"bootstrap": 10, "level": 95}, "such as 0.95"),
        ({"bootstrap": 10, "super_efficiency": True}, "Leave out super_efficiency"),
        ({"determinants": "~ k", "measure": "directional"}, "Leave out measure"),
        ({"determinants": "~ k - 1"}, "keeps its intercept"),
        ({"determinants": "~ k + b + w0"}, "off the frontier"),
        ({"determinants": "~ k", "reference": firms()}, "Leave out reference"),
        ({"reference": "other.csv"}, "reference must be a pandas DataFrame"),
        ({"reference": firms().drop(columns="y1")}, "In the reference table: Unknown column 'y1'"),
        ({"reference": firms().assign(x0=-1)}, "In the reference table: x0 is negative"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit_dea(firms(5), **ROLES | arguments)
