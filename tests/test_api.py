import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import BY_ROW, FARMS, LAGGED, STATES, any_speed, cases, close, draw_for, frame, quick

import torchfrontier as tfr
from torchfrontier.data import groups
from torchfrontier.models.registry import MODELS

KEYS = {"entity": "firm", "time": "year"}
every_model = pytest.mark.parametrize("model", cases(MODELS))


@pytest.fixture
def data(request):
    model = request.getfixturevalue("model") if "model" in request.fixturenames else None
    return frame(draw_for(model, 1, missing=0.1))


@any_speed
@every_model
def test_row_order_and_firm_names_change_nothing(data, model):
    names = {5: "007", 6: "7", 7: "7.0"}
    shuffled = data.assign(firm=data["firm"].map(lambda firm: names.get(firm, f"firm {firm}"))).sample(
        frac=1, random_state=0
    )
    result, expected = (tfr.fit("y ~ x0 + x1", table, model=quick(model), **KEYS) for table in (shuffled, data))
    close(result.params, expected.params, 1e-6)
    scores = result.efficiency()
    assert_frame_equal(scores[["firm", "year"]], shuffled[["firm", "year"]])
    close(scores["efficiency"].sort_index(), expected.efficiency()["efficiency"], 1e-6)


@any_speed
@pytest.mark.parametrize(
    "model", cases(name for name in MODELS if name not in ("dynamic", "bc95", "wang_ho"))
)  # no optimum here
def test_units_in_the_table_change_nothing(states, model):
    options = {"varying": "log(pc) + log(emp)"} if model == "tv" else {}  # slopes that vary must share a unit
    model = quick(model, cost=model in BY_ROW, **options)  # the rows are skewed like those of a cost frontier
    expected = tfr.fit(data=states, model=model, **STATES)
    scaled = states.assign(gsp=states.gsp * 1e6, pc=states.pc * 1e6, unemp=states.unemp * 1e8)
    result = tfr.fit(data=scaled, model=model, **STATES)
    close(result.efficiency()["efficiency"], expected.efficiency()["efficiency"], 1e-6)
    close(
        result.tidy().loc["unemp", ["estimate", "std_error"]] * 1e8,
        expected.tidy().loc["unemp", ["estimate", "std_error"]],
    )


@pytest.mark.filterwarnings("ignore:bc95 ended")  # on a boundary, as it may with so few rows
@pytest.mark.parametrize("model", cases(name for name in MODELS if name not in (*LAGGED, "als")))  # GMM has no BIC
def test_rows_with_missing_values_are_left_out_and_counted(data, model):
    holed = data.assign(
        y=data["y"].mask(data["firm"] == 8), x0=data["x0"].mask(data["year"].isin([2000, 2006])), unused=np.nan
    )
    holed.loc[holed.index[-1], "year"] = np.nan
    used = holed.dropna(subset=["y", "x0", "year"])
    result, expected = (tfr.fit("y ~ x0 + x1", table, model=quick(model), **KEYS) for table in (holed, used))
    assert result.nobs == len(used)
    assert result.bic == expected.bic
    close(result.bic - result.aic, (result.aic + 2 * result.loglik) / 2 * (np.log(len(used)) - 2))
    assert_frame_equal(result.efficiency(), expected.efficiency())
    assert f"{len(holed) - len(used)} rows with missing values (1 in year, " in str(result.summary())


def test_a_skipped_year_is_a_gap_and_the_step_is_free(data):
    def loglik(years):
        return tfr.fit("y ~ x0 + x1", data.assign(year=years), **KEYS).loglik

    assert loglik(5 * data["year"]) == loglik(data["year"]) != loglik(data["year"].rank(method="dense"))


def test_a_multiindex_serves_in_place_of_columns(states):
    expected = tfr.fit(data=states, **STATES).efficiency()
    indexed = states.set_index(["state", "year"])
    assert_frame_equal(tfr.fit(STATES["formula"], indexed).efficiency(), expected)
    assert_frame_equal(tfr.fit(data=indexed, **STATES).efficiency(), expected)
    assert_frame_equal(tfr.fit(data=indexed.swaplevel(), **STATES).efficiency(), expected)
    assert_frame_equal(
        tfr.fit(STATES["formula"], states.set_index(["state", "year"], drop=False)).efficiency(), expected
    )
    assert list(tfr.fit(STATES["formula"], indexed.rename_axis([None, None])).efficiency())[:2] == ["entity", "time"]


def test_nullable_dtypes_and_a_repeated_index_work_and_the_data_are_untouched(data):
    table = data.convert_dtypes().set_axis([0] * len(data))
    table.iloc[3, 2] = pd.NA
    before = table.copy()
    close(tfr.fit("y ~ x0 + x1", table, **KEYS).params, tfr.fit("y ~ x0 + x1", data.drop(3), **KEYS).params)
    assert_frame_equal(table, before)


def test_an_estimator_object_keeps_its_options(data):
    model = tfr.models.CSS(degree=1, cost=True, cov_type="cluster")
    assert tfr.fit("y ~ x0", data, model=model, **KEYS).estimator == model
    assert (
        tfr.fit("y ~ x0", data, model=tfr.models.CSS(), cost=True, cov_type="cluster", degree=1, **KEYS).estimator
        == model
    )


def test_the_default_device_is_not_used(data):
    with torch.device("meta"):
        assert "sigma_level" in str(tfr.fit("y ~ x0", data, **KEYS).summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"entity": "firms", "time": "year"}, "Did you mean 'firm'"),
        ({"entity": "firm"}, "time="),
        ({"time": "year"}, "entity="),
        ({"entity": "firm", "time": "firm"}, "different columns"),
        ({**KEYS, "by": ["x0", "x1"]}, "one column"),
        ({**KEYS, "dynamic": "level"}, "Did you mean 'dynamics'"),
        ({**KEYS, "device": "mps"}, "float64"),
    ],
)
def test_wrong_arguments_are_named(data, arguments, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit("y ~ x0", data, **arguments)


def test_a_repeated_firm_period_names_the_first_few(states):
    with pytest.raises(tfr.DataError, match=r'5 rows \(first: state "ALABAMA", year 1971; state "ALABAMA", year 1972'):
        tfr.fit(data=pd.concat([states, states[1:6]]), **STATES)
    respelled = pd.concat([states.astype({"year": str}), states[:1].assign(year="1970.0")])
    with pytest.raises(tfr.DataError, match="repeat"):
        tfr.fit(data=respelled, **STATES)


@every_model
def test_collinear_terms_are_named(data, model):
    table = data.assign(copy=data["x0"], total=3 * data["x0"] - data["x1"] + 1e9, seven=0.7)
    for term, message in [
        ("copy", "copy is collinear with x0\\."),
        ("total", "total is collinear with x0, x1"),
        ("seven", "seven is constant"),
    ]:
        with pytest.raises(tfr.DataError, match=message):
            tfr.fit(f"y ~ x0 + x1 + {term}", table, model=quick(model), **KEYS)


@pytest.mark.parametrize(
    ("model", "terms", "message"),
    [
        ("fe", "region", "region does not change over time within any firm, so the firm effects of fe absorb it"),
        ("kalman", "C(region)", r"C\(region\)\[T.2\] does not change over time"),
        ("kalman", "year + I(year - region)", r"I\(year - region\) is collinear with year once the firm effects"),
        ("css", "year", "year is constant, or a polynomial in time"),
    ],
)
def test_a_term_that_the_effects_absorb_is_named(states, model, terms, message):
    with pytest.raises(tfr.DataError, match=message):
        tfr.fit(f"log(gsp) ~ log(emp) + {terms} + log(pc)", states, entity="state", time="year", model=model)


def test_unusable_tables_are_refused(data):
    for table, message in [
        (data[:0], "no rows"),
        (data.assign(x0=np.nan), "Every row has a missing value"),
        (data.assign(y=1), "y is constant"),
        (data.to_numpy(), "DataFrame"),
        (data.assign(x0=data["x0"] * 1e200), "x0 has values too large"),
    ]:
        with pytest.raises(tfr.DataError, match=message):
            tfr.fit("y ~ x0", table, **KEYS)


@any_speed
@every_model
def test_each_group_equals_its_own_fit(model):
    sizes = {"a": (30, 9, 1), "b": (20, 12, 5), "c": (25, 8, 1)}
    parts = [
        frame(draw_for(model, 1, firms, periods, seed=firms, missing=0.1)).assign(sector=name)
        for name, (firms, periods, _) in sizes.items()
    ]
    parts = [part.assign(year=part["year"] * step) for part, (*_, step) in zip(parts, sizes.values(), strict=True)]
    good = parts[0]
    bad = [
        good.assign(sector="singular", x1=good["x0"]),
        good.assign(sector="constant", y=2.0),
        good[:2].assign(sector="small"),
        good.assign(sector="empty", y=np.nan),
    ]
    table = pd.concat([*parts, *bad], ignore_index=True).sample(frac=1, random_state=0)
    expected = "of 7 groups" if model in LAGGED else '4 of 7 groups.*sector "singular" .*x1 is collinear with x0'
    with pytest.warns(tfr.FrontierWarning, match=expected):
        results = tfr.fit("y ~ x0 + x1", table, by="sector", model=quick(model), **KEYS)

    scores = results.efficiency()
    assert scores.index.equals(table.dropna().index)
    for name in sizes:
        alone = tfr.fit("y ~ x0 + x1", table[table["sector"] == name], model=quick(model), **KEYS)
        assert_frame_equal(results[name].tidy(), alone.tidy(), rtol=1e-5)
        assert_frame_equal(scores[scores["sector"] == name].drop(columns="sector"), alone.efficiency(), atol=1e-6)
        close(results.params.loc[name], alone.params, 1e-6)
        assert_frame_equal(results.tidy().loc[name], results[name].tidy())
    for name, cause in {"singular": "collinear", "constant": "constant", "small": "Add", "empty": "missing"}.items():
        assert not results.status[name].converged
        assert cause in results[name].message
        assert cause in str(results[name].summary())
        assert results.params.loc[name].isna().all()
    assert "singular design" in str(results.summary())


def test_groups_have_their_own_dummies_and_means(farms):
    table = farms[(farms["region"] != "langan") | (farms["season"] > 2)]
    formula = "log(goutput) ~ center(size) + I(center(size)**2) + C(season)"
    results = tfr.fit(formula, table, entity="id", time="season", by="region", model="fe")
    for name, part in table.groupby("region"):
        assert_frame_equal(results[name].tidy(), tfr.fit(formula, part, entity="id", time="season", model="fe").tidy())
    assert results.params["C(season)[T.2]"].isna().tolist() == [name == "langan" for name in results]


def test_groups_share_one_batch_unless_padding_would_dwarf_them(farms, monkeypatch):
    together = tfr.fit(data=farms, by="region", **FARMS)
    assert len({id(result.member.fit) for result in together.values()}) == 1
    monkeypatch.setattr(groups, "_FREE_PADDING", -500)
    apart = tfr.fit(data=farms, by="region", **FARMS)
    assert len({id(result.member.fit) for result in apart.values()}) > 1
    assert_frame_equal(apart.params, together.params, atol=1e-6)


def test_grouped_mistakes(farms):
    with pytest.raises(KeyError, match="Did you mean 'ciwangi'"):
        tfr.fit(data=farms, by="region", **FARMS)["Ciwangi"]
    with pytest.raises(tfr.DataError, match=r"No group can be fitted.*id does not change"):
        tfr.fit("log(goutput) ~ id", farms, entity="id", time="season", by="region")


@pytest.mark.parametrize(
    ("name", "shape"),
    [("us_states", (816, 11)), ("us_airlines", (90, 6)), ("us_electricity", (158, 9)), ("rice_farms", (1026, 21))],
)
def test_each_data_set_is_described_and_credited(name, shape):
    table, description = tfr.datasets.load(name), tfr.datasets.describe(name)
    assert table.shape == shape
    assert all(f"\n{column} " in description for column in table)
    assert "Credit: " in description


def test_public_names_resolve():
    assert all(getattr(tfr, name) is not None for name in tfr.__all__)
    with pytest.raises(tfr.SpecificationError, match="Did you mean 'rice_farms'"):
        tfr.datasets.load("ricefarms")


def test_scaling_a_term_that_is_constant_in_one_group_fails_that_group_alone(states):
    table = states.assign(unemp=states["unemp"].where(states["region"] > 1, 5.0))
    with pytest.warns(tfr.FrontierWarning, match=r"1 of 9 groups.*scale\(unemp\) is constant"):
        tfr.fit("log(gsp) ~ scale(unemp)", table, entity="state", time="year", by="region")


def test_too_few_firms_for_the_scores_give_no_errors(states):
    airlines, formula = tfr.datasets.load("us_airlines"), "log(cost) ~ log(output) + log(price) + load"
    one_long = states[(states["state"] == "ALABAMA") | (states["year"] == 1970)]
    for result in (
        tfr.fit(formula, airlines, model="pitt_lee", cost=True, cov_type="opg", **KEYS),
        tfr.fit(data=one_long, model="fe", cov_type="cluster", **STATES),
    ):
        assert result.std_errors.isna().all()
        assert "slopes" not in result.tests
        assert "too few firms" in " ".join(str(result.summary()).split())
