"""DEA and the Malmquist index, against one plain programme a unit and against cases solved by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from support import close

import torchfrontier as tfr
from torchfrontier.analysis.dea import hull

X, Y, W = ["x0", "x1"], ["y0", "y1"], ["w0", "w1"]
ROLES = {"inputs": X, "outputs": Y, "entity": "firm", "time": "year"}
every_frontier = pytest.mark.parametrize(
    ("rts", "orientation"), [("crs", "output"), ("crs", "input"), ("vrs", "output"), ("vrs", "input")]
)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """So that few firms are screened for those that span the hull, as many would be."""
    monkeypatch.setattr(hull, "_SCREENED_TOGETHER", 5)


def firms(n=30, years=1, *, zeros=0.0, spread=0.6):
    rng = np.random.default_rng(1)
    values = np.exp(0.4 * rng.normal(size=(n * years, 6)))
    values[:, :4] *= np.exp(spread * rng.normal(size=(n * years, 1)))
    values[:, [1, 3]] *= rng.random((n * years, 2)) >= zeros
    year, firm = np.divmod(np.arange(n * years), n)
    return pd.DataFrame(values, columns=X + Y + W).assign(firm=firm, year=2000 + year)


def multiplier_form(unit, peers, rts, orientation):
    """The dual of the programme that the library solves."""
    x, y = unit[X].to_numpy(float), unit[Y].to_numpy(float)
    rows = np.column_stack([-peers[X], peers[Y], np.ones(len(peers))])
    bounds = [(0, None)] * 4 + [(None, None) if rts == "vrs" else (0, 0)]
    if orientation == "input":
        found = linprog(-np.r_[0, 0, y, 1], rows, np.zeros(len(peers)), [np.r_[x, 0, 0, 0]], [1], bounds)
        return -found.fun if found.success else np.nan
    found = linprog(np.r_[x, 0, 0, -1], rows, np.zeros(len(peers)), [np.r_[0, 0, y, 0]], [1], bounds)
    return 1 / found.fun if found.success and found.fun > 1e-9 else np.nan


def scored(units, peers, *frontier):
    return np.array([multiplier_form(unit, peers, *frontier) for _, unit in units.iterrows()])


@every_frontier
@pytest.mark.parametrize("zeros", [0.0, 0.3])
def test_scores_equal_the_dual_programme(rts, orientation, zeros):
    data = firms(zeros=zeros)
    scores = tfr.dea(data, **ROLES, rts=rts, orientation=orientation)
    close(scores["efficiency"], scored(data, data, rts, orientation))
    assert scores["efficiency"].max() == 1
    if rts == "vrs":
        close(scores["efficiency"] * scores["scale_efficiency"], tfr.dea(data, **ROLES)["efficiency"])


def test_five_firms_solved_by_hand():
    data = pd.DataFrame({"firm": list("abcde"), "x": [2, 4, 3, 5, 6], "y": [1, 2, 3, 4, 5]})
    scores = tfr.dea(data, inputs="x", outputs="y", entity="firm", rts="vrs", orientation="input")
    assert list(scores.columns) == ["firm", "efficiency", "scale_efficiency"]
    close(scores["efficiency"], [1, 2.5 / 4, 1, 4.5 / 5, 1])
    close(scores["efficiency"] * scores["scale_efficiency"], data["y"] / data["x"])


@every_frontier
def test_cost_efficiency_is_the_cheapest_feasible_bundle(rts, orientation):
    data = firms(zeros=0.2)
    scores = tfr.dea(data, **ROLES, rts=rts, orientation=orientation, input_prices=W)
    convexity = {"A_eq": [np.r_[0, 0, np.ones(len(data))]], "b_eq": [1]} if rts == "vrs" else {}
    rows = np.block([[-np.eye(2), data[X].to_numpy().T], [np.zeros((2, 2)), -data[Y].to_numpy().T]])
    least = [
        linprog(np.r_[w, np.zeros(len(data))], rows, np.r_[0, 0, -y], **convexity).fun
        for w, y in zip(data[W].to_numpy(), data[Y].to_numpy(), strict=True)
    ]
    close(scores["cost_efficiency"], least / (data[W].to_numpy() * data[X]).sum(axis=1))
    technical = tfr.dea(data, **ROLES, rts=rts, orientation="input")["efficiency"]
    close(scores["allocative_efficiency"] * technical, scores["cost_efficiency"])


@every_frontier
def test_units_and_row_order_change_nothing(rts, orientation):
    data, options = firms(spread=4.0), {"rts": rts, "orientation": orientation, "input_prices": W}
    other = data.assign(x0=data["x0"] * 1e6, w0=data["w0"] / 1e6, y1=data["y1"] * 1e-9).sample(frac=1, random_state=0)
    scores = tfr.dea(other, **ROLES, **options)
    assert scores.index.equals(other.index)
    close(scores.sort_index(), tfr.dea(data, **ROLES, **options))


@pytest.mark.parametrize("column", ["x0", "y0"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_one_wild_quantity_costs_no_precision(column, factor):
    """With one input and one output, the score under constant returns is productivity over the highest."""
    data = firms()
    data.loc[3, column] *= factor
    productivity = data["y0"] / data["x0"]
    scores = tfr.dea(data, inputs="x0", outputs="y0", entity="firm")["efficiency"]
    close(scores / productivity * productivity.max(), 1)


def test_under_constant_returns_the_size_of_a_firm_changes_nothing():
    data = firms()
    resized = data.copy()
    resized[X + Y] *= 10.0 ** np.linspace(-6, 6, len(data))[:, None]
    close(tfr.dea(resized, **ROLES), tfr.dea(data, **ROLES))


def test_each_period_and_group_has_its_own_frontier():
    data = firms(12, 2).assign(sector=lambda data: data["firm"] % 2)
    together = tfr.dea(data, **ROLES, by="sector")
    assert list(together.columns) == ["sector", "firm", "year", "efficiency"]
    for _, part in data.groupby(["sector", "year"]):
        close(together.loc[part.index, "efficiency"], scored(part, part, "crs", "output"))


def test_twins_and_a_lone_firm_are_efficient():
    data = firms(1)
    assert tfr.dea(data, **ROLES, rts="vrs")["efficiency"].tolist() == [1]
    twins = pd.concat([data.assign(firm=firm) for firm in range(30)])
    assert (tfr.dea(twins, **ROLES, rts="vrs")["efficiency"] == 1).all()


@every_frontier
@pytest.mark.parametrize("zeros", [0.0, 0.3])
@pytest.mark.filterwarnings("ignore:A linear programme has no solution")
def test_malmquist_equals_its_four_distances(rts, orientation, zeros):
    data = firms(16, 2, zeros=zeros)
    periods = [part for _, part in data.groupby("year")]
    d = {(s, t): scored(periods[s], periods[t], rts, orientation) for s in (0, 1) for t in (0, 1)}
    index = tfr.malmquist(data, **ROLES, rts=rts, orientation=orientation)
    assert index.index.equals(periods[1].index)
    close(index["efficiency_change"], d[1, 1] / d[0, 0])
    close(index["malmquist"], np.sqrt(d[1, 0] / d[0, 0] * d[1, 1] / d[0, 1]))
    close(index["malmquist"], index["efficiency_change"] * index["technical_change"])


def test_common_growth_is_technical_change_and_a_gap_has_no_index():
    first = firms(8)
    data = pd.concat([first.assign(year=2000 + 5 * t, y0=first.y0 * 1.1**t, y1=first.y1 * 1.1**t) for t in range(3)])
    laggard = tfr.dea(first, **ROLES)["efficiency"].idxmin()
    index = tfr.malmquist(data[(data["firm"] != laggard) | (data["year"] != 2005)], **ROLES, orientation="input")
    assert len(index) == 14 and laggard not in set(index["firm"])
    close(index[["malmquist", "efficiency_change", "technical_change"]], [[1.1, 1, 1.1]] * 14)


def test_a_programme_without_a_solution_gives_a_missing_value_and_a_warning():
    data = pd.DataFrame({"firm": list("abab"), "year": [1, 1, 2, 2], "x": [2, 4, 1, 4], "y": [2, 3, 2, 3]})
    with pytest.warns(tfr.FrontierWarning, match=r'no solution for 1 row \(firm "a", year 2\)'):
        index = tfr.malmquist(data, inputs="x", outputs="y", entity="firm", time="year", rts="vrs")
    close(index[["malmquist", "efficiency_change", "technical_change"]], [[np.nan, 1, np.nan], [1, 1, 1]])


@pytest.mark.parametrize("method", [tfr.dea, tfr.malmquist])
@pytest.mark.parametrize(
    ("columns", "value", "message"),
    [
        (["x1"], -1.0, "x1 is negative"),
        (["y0"], np.inf, "y0 is not a finite number"),
        (X + Y, 0.0, r"Every input \(x0, x1\) is zero"),
        (Y, 0.0, r"Every output \(y0, y1\) is zero"),
    ],
)
def test_faulty_rows_are_named(method, columns, value, message):
    data = firms(5, 2)
    data.loc[7, columns] = value
    with pytest.raises(tfr.DataError, match=message + r" in 1 row \(firm 2, year 2001\)"):
        method(data, **ROLES)


def test_rows_with_missing_values_are_named_and_left_out():
    data = firms(8)
    data.loc[2, "y1"] = np.nan
    with pytest.warns(tfr.FrontierWarning, match=r"1 row \(firm 2, year 2000\) with a missing value in y1"):
        scores = tfr.dea(data, **ROLES)
    pd.testing.assert_frame_equal(scores, tfr.dea(data.dropna(), **ROLES))


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        (tfr.dea, {"rts": "vr"}, "Did you mean 'vrs'"),
        (tfr.dea, {"inputs": []}, "at least one column"),
        (tfr.dea, {"inputs": {"x0", "x1"}}, "list of names"),
        (tfr.dea, {"inputs": ["x0", "y0"]}, "'y0' is named 2 times"),
        (tfr.dea, {"inputs": ["x00"]}, "Did you mean 'x0'"),
        (tfr.dea, {"input_prices": ["w0"]}, "1 column for 2 inputs"),
        (tfr.malmquist, {"time": None}, "compares periods"),
        (tfr.malmquist, {}, "two periods running"),
    ],
)
def test_mistakes_are_refused(method, arguments, message):
    with pytest.raises(tfr.FrontierError, match=message):
        method(firms(5), **ROLES | arguments)
