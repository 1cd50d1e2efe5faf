"""Elasticities, regularity and growth, against numerical derivatives of the fitted function and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from support import close
from technologies import ROLES, W, X, Y, accounts, fit, gap, technology

import torchfrontier as tfr
from torchfrontier.results.member import Member

every_function = pytest.mark.parametrize("function", ROLES)
ARGUMENTS = {"production": X, "cost": Y + W, "output_distance": Y + X, "input_distance": Y + X}
STEP = 1e-4


@pytest.fixture
def data():
    return accounts()


def log_function(result, data, params=None):
    """The log of output, cost or the distance, up to a constant."""
    return gap(result, data, params) * (-1 if "distance" in result.technology.function else 1)


def numerical(result, data, params=None):
    def slope(move):
        return (log_function(result, move(STEP), params) - log_function(result, move(-STEP), params)) / (2 * STEP)

    function = result.technology.function
    found = {
        name: slope(lambda step, name=name: data.assign(**{name: data[name] * np.exp(step)}))
        for name in ARGUMENTS[function]
    }
    by_inputs, by_outputs = (sum(found.get(name, 0) for name in names) for names in (X, Y))
    by_time = slope(lambda step: data.assign(t=data["t"] + step))
    if function == "production":
        return pd.DataFrame(found).assign(returns_to_scale=by_inputs, technical_change=by_time)
    scale = 1 / by_outputs if function == "cost" else -by_inputs / by_outputs
    change = by_time if function == "input_distance" else -by_time
    return pd.DataFrame(found).assign(returns_to_scale=scale, technical_change=change)


@every_function
@pytest.mark.parametrize("constant_returns", [False, True])
def test_elasticities_and_errors_equal_numerical_derivatives(data, function, constant_returns):
    fields = {"trend": "non_neutral", "normalise": "none", "controls": "load", "constant_returns": constant_returns}
    result = fit(technology(function, **fields), data, cov_type="cluster")
    table, expected = result.elasticities(at="rows"), numerical(result, data)
    close(table[expected.columns], expected)
    assert not constant_returns or np.allclose(table["returns_to_scale"], 1)

    # The errors of a few rows, by differences along the axes of the covariance.
    few, axes = data.iloc[:5], 1e-3 * np.linalg.cholesky(result.cov).T
    moves = [numerical(result, few, result.params + axis) - expected.iloc[:5] for axis in axes]
    close(table[expected.columns + "_se"].iloc[:5], 1e3 * np.sqrt(sum(move**2 for move in moves)), 1e-4)


@pytest.mark.parametrize("at", ["mean", "median"])
def test_the_mean_and_the_median_are_those_of_the_logs(data, at):
    result = fit(technology("cost", trend="non_neutral", normalise="none"), data)
    logs = np.log(data[[*Y, *W, "cost"]]).assign(t=data["t"])
    for per_period, parts in ((False, 0 * data["year"]), (True, data["year"])):
        centres = logs.groupby(parts).agg(at)
        expected = numerical(result, np.exp(centres).assign(t=centres["t"]))
        table = result.elasticities(at=at, per_period=per_period)
        close(table["estimate"], expected.to_numpy().ravel())
    assert table.index.names == ["year", "quantity"] and table.index[-1] == (2010, "technical_change")


def test_first_order_slopes_are_the_elasticities_at_the_mean(data):
    result = fit(technology(trend="non_neutral"), data)
    slopes = result.tidy(level=0.9).loc[["log(x1)", "log(x2)", "log(x3)", "t"]].drop(columns=["tstat", "pvalue"])
    close(result.elasticities(level=0.9).drop("returns_to_scale"), slopes)
    text = str(result.summary())
    assert "translog production function, non-neutral trend" in text and "returns_to_scale" in text
    assert "returns to scale are constant: chi2(5)" in text


@pytest.mark.parametrize("function", ["production", "output_distance", "input_distance"])
def test_elasticities_beside_a_zero_equal_numerical_derivatives(data, function):
    data = data.assign(x1=data["x1"].mask(data["load"] < 0.2, 0), y2=data["y2"].mask(data["load"] > 0.8, 0))
    result = fit(technology(function, zero_dummies=True, trend="non_neutral", normalise="none"), data)
    typical = np.exp(np.log(data[[*X, *Y]].replace(0, np.nan)).mean())

    def filled(data):
        data = data.copy()
        for names, homogeneous in ((X, function == "input_distance"), (Y, function == "output_distance")):
            relative = data[list(names)].replace(0, np.nan) / typical[list(names)]
            for name in names:
                data[name] = typical[name] * relative[name].fillna(np.exp(np.log(relative).mean(axis=1) * homogeneous))
        return data

    for name in ARGUMENTS[function]:
        up, down = (log_function(result, filled(data.assign(**{name: data[name] * np.exp(h)}))) for h in (STEP, -STEP))
        close(result.elasticities(at="rows")[name], (up - down) / (2 * STEP))


@pytest.mark.parametrize(
    ("function", "names", "condition"),
    [
        ("production", X, "quasiconcave_in_inputs"),
        ("production", X, "concave_in_inputs"),
        ("cost", W, "concave_in_input_prices"),
        ("output_distance", Y, "convex_in_outputs"),
        ("output_distance", X, "quasiconvex_in_inputs"),
        ("input_distance", X, "concave_in_inputs"),
        ("input_distance", Y, "quasiconcave_in_outputs"),
    ],
)
def test_curvature_is_that_of_the_numerical_hessian_in_levels(data, monkeypatch, function, names, condition):
    result = fit(technology(function), data)
    # Each row gets slopes of its own, which bend the function both ways.
    slopes = result.params.to_numpy() + 0.2 * np.random.default_rng(0).normal(size=(len(data), len(result.params)))
    monkeypatch.setattr(Member, "slopes_by_row", lambda _: slopes)
    params, data = dict(zip(result.params.index, slopes.T, strict=True)), data[[*X, *Y, *W, "cost"]]
    data = data / np.exp(np.log(data).mean())

    def level(step):
        moved = data.assign(**dict(zip(names, (data[list(names)] * (1 + step)).to_numpy().T, strict=True)))
        return np.exp(log_function(result, moved, params) - log_function(result, data, params))

    steps = 1e-4 * np.eye(len(names))
    gradient = np.transpose([level(a) - level(-a) for a in steps])
    hessian = np.transpose([[level(a + b) - level(a - b) - level(b - a) + level(-a - b) for a in steps] for b in steps])
    hessian *= (1 if "concave" in condition else -1) / 4e-8
    bases = [null_space(row[None]) if "quasi" in condition else np.eye(len(names)) for row in gradient]
    largest = np.array([np.linalg.eigvalsh(basis.T @ h @ basis)[-1] for basis, h in zip(bases, hessian, strict=True)])
    met = result.regularity()[condition]
    assert met.tolist() == (largest < 1e-5).tolist()
    assert 0 < met.mean() < 1


@every_function
def test_monotonicity_has_the_signs_of_theory(data, function):
    result = fit(technology(function), data)
    table, elasticities = result.regularity(), result.elasticities(at="rows")
    falling = {"output_distance": X, "input_distance": Y}.get(function, ())
    signs = [(elasticities[name] < 0) if name in falling else (elasticities[name] > 0) for name in ARGUMENTS[function]]
    assert table["monotone"].tolist() == np.all(signs, 0).tolist() and table["monotone"].mean() > 0.8
    assert table["regular"].equals(table["monotone"] & table["curvature"])
    close(result.regularity(per_period=True), table.drop(columns="firm").groupby("year").mean())
    assert result.regularity(at="median", per_period=True)["monotone"].to_dict() == dict.fromkeys(
        range(2000, 2012, 2), True
    )


def test_a_cobb_douglas_has_the_known_curvature(data):
    met = {name: fit(technology(name, form="cobb_douglas"), data).regularity(at="mean").iloc[0] for name in ROLES}
    assert met["production"].all() and met["cost"].all()
    assert not met["output_distance"]["convex_in_outputs"] and met["output_distance"]["quasiconvex_in_inputs"]
    assert met["input_distance"]["concave_in_inputs"] and not met["input_distance"]["quasiconcave_in_outputs"]


@every_function
def test_growth_recovers_known_sources(function):
    """One technology, y = exp(0.02 t − u) · (x1 x2 x3)^0.4, seen through each function. Firm 0 is always best."""
    data = accounts().query("firm > 0")
    data = pd.concat([data, data[data["firm"] == data["firm"].mode()[0]].assign(firm=0)], ignore_index=True)
    waste = data["firm"] * (0.02 + 0.001 * data["t"])
    size = np.log(data[list(X)]).mean(axis=1)
    data["y1"] = np.exp(0.02 * data["t"] - waste + 1.2 * size)
    data["cost"] = np.exp(size + np.log(data[list(W)]).mean(axis=1))
    growth = fit(technology(function, outputs="y1", form="cobb_douglas"), data, "css", degree=1).tfp_growth()

    truth = pd.DataFrame(
        {"technical_change": 0.02 * data["t"], "efficiency_change": -waste, "scale_effect": 0.2 * size}
    )
    changes = truth.assign(t=data["t"]).groupby(data["firm"]).diff().query("t == 1").drop(columns="t")
    if function in ("cost", "input_distance"):  # which measure savings of input, and scale along output
        changes /= 1.2
        changes["scale_effect"] = np.log(data["y1"]).groupby(data["firm"]).diff() * (1 - 1 / 1.2)
    close(growth[truth.columns], changes, 1e-6)
    close(growth["tfp_growth"], changes.sum(axis=1), 1e-6)


@every_function
@pytest.mark.parametrize(
    ("model", "fields", "options"),
    [
        ("kalman", {"trend": "non_neutral"}, {}),
        ("css", {"trend": "biased"}, {"degree": 1}),
        ("fe", {"controls": "C(year)"}, {}),
    ],
)
def test_growth_and_noise_sum_to_the_growth_of_outputs_less_inputs(data, function, model, fields, options):
    result = fit(technology(function, normalise="none", **fields), data, model, **options)
    growth, rows = result.tfp_growth(), result.elasticities(at="rows")

    def change(values):
        return pd.Series(values, data.index).groupby(data["firm"]).diff()[growth.index]

    def index(names):
        shares = rows[list(names)].div(rows[list(names)].sum(axis=1), axis=0)
        return sum(
            (shares[name][growth.index] - change(shares[name]) / 2) * change(np.log(data[name])) for name in names
        )

    outputs = change(np.log(data["y1"])) if function == "production" else index(Y)
    inputs = change(np.log(data["cost"])) - index(W) if function == "cost" else index(X)
    member = result.member
    noise = member.group.design.y - member.group.design.x @ result.params.iloc[member.layout.slopes]
    noise = change(noise - result.effects()["effect"]) * (-1 if result.estimator.cost else 1)
    close(growth["tfp_growth"] + noise, outputs - inputs)


@pytest.mark.parametrize("function", ["production", "cost"])
def test_time_among_the_controls_is_technical_change_just_as_a_trend_is(data, function):
    def growth(time, **fields):
        return tfr.fit(technology(function, **fields), data, entity="firm", time=time, model="fe").tfp_growth()

    block = [*X] if function == "production" else [*Y, *W]
    close(growth("year", controls="year", blocks=[[*block, "year"]]), growth("year", trend="non_neutral"))
    close(
        growth("t", form="cobb_douglas", trend="biased", controls="t"),
        growth("t", form="cobb_douglas", trend="non_neutral"),
    )


def test_a_biased_trend_is_free_of_units_and_vanishes_at_the_mean(data):
    plain, rescaled = (fit(technology(trend="biased"), data.assign(x1=data["x1"] * unit)) for unit in (1, 1e6))
    close(plain.tfp_growth(), rescaled.tfp_growth())
    close(plain.elasticities().loc["technical_change", "estimate"], 0)


def test_a_one_sided_model_has_no_technical_change_but_its_trend(data):
    result = fit(technology(form="cobb_douglas", trend="linear"), data, "bc92")
    growth, scores = result.tfp_growth(), result.efficiency()
    close(growth["technical_change"], result.params["t"])
    close(growth["efficiency_change"], np.log(scores["efficiency"]).groupby(scores["firm"]).diff()[growth.index])


def test_slopes_that_drift_give_each_row_its_own_elasticities_and_count_as_technical_change(data):
    data["y1"] *= data["x1"] ** (0.08 * data["t"])
    result = fit(technology(form="cobb_douglas"), data, "tv", varying="~ log(x1) + log(x2)")
    path = result.slope_paths().query("term == 'log(x1)'").set_index("year")[["estimate", "std_error"]]
    assert np.ptp(path["estimate"]) > 0.3
    close(result.elasticities(at="rows")[["x1", "x1_se"]], path.loc[data["year"]])
    close(result.elasticities(per_period=True).xs("x1", level="quantity")[path.columns], path)
    growth = result.tfp_growth()
    close(growth["technical_change"] + growth["efficiency_change"], result.growth_accounting()["tfp"][growth.index])


@pytest.mark.slow
def test_a_move_between_classes_is_technical_change_whatever_the_units(data):
    noise, waste = np.random.default_rng(0).normal(size=(2, len(data)))
    lead = np.where(data["load"] < 0.4, np.e * (data["x1"] / 20) ** 0.1, 1)
    data["y1"] = lead * data[list(X)].prod(axis=1) ** 0.3 * np.exp(0.03 * noise - 0.08 * abs(waste))
    fits = [
        fit(technology(form="cobb_douglas", normalise=normalise), data, "latent_class", membership="observation")
        for normalise in ("geometric_mean", "none")
    ]
    growth = fits[0].tfp_growth()
    close(growth, fits[1].tfp_growth(), 1e-4)
    moves = (data["load"] < 0.4).astype(float).groupby(data["firm"]).diff()[growth.index]
    close(growth["technical_change"].groupby(moves).mean(), [-1, 0, 1], 0.1)


def test_an_option_may_name_terms_that_the_table_lacks(data):
    data = data.drop(columns="t").assign(x1=data["x1"].mask(data["load"] < 0.1, 0))
    specification = technology(form="cobb_douglas", trend="biased", zero_dummies=True)
    result = fit(specification, data, "tv", varying="~ log(x1) + t:log(x2)")
    assert result.member.fit.estimator.varying.endswith(" x0 + x4")


def test_a_change_to_zero_has_no_scale_effect(data):
    data.loc[7, "x1"] = 0.0
    result = fit(technology(zero_dummies=True), data)
    with pytest.warns(tfr.FrontierWarning, match=r"from or to zero in 2 rows \(firm 1, year 2002; firm 1, year 2004"):
        growth = result.tfp_growth()
    assert growth.isna().sum().tolist() == [0, 0, 2, 0, 0, 2]


def test_groups_give_what_each_gives_alone(data):
    specification = technology("cost", trend="neutral")
    data = pd.concat([data, data.head(2).assign(side=2)], ignore_index=True).sample(frac=1, random_state=0)
    with pytest.warns(tfr.FrontierWarning, match="Check 1 of 3 groups"):
        groups = fit(specification, data, by="side")
    alone = fit(specification, data[data["side"] == 1])
    close(groups.elasticities().loc[1], alone.elasticities())
    close(groups.regularity(per_period=True).loc[1], alone.regularity(per_period=True))
    close(groups.tfp_growth().query("side == 1").drop(columns="side"), alone.tfp_growth())
    assert groups.elasticities(at="rows").index.equals(data.index[data["side"] < 2])
    with pytest.warns(tfr.FrontierWarning), pytest.raises(tfr.DataError, match="could not be fitted"):
        groups[2].regularity()


def test_mistakes_are_refused(data):
    with pytest.raises(tfr.SpecificationError, match=r"Fit a torchfrontier\.Technology"):
        fit("log(y1) ~ log(x1)", data).elasticities()
    result = fit(technology(), data)
    with pytest.raises(tfr.SpecificationError, match="Did you mean 'rows'"):
        result.regularity(at="row")
    with pytest.raises(tfr.SpecificationError, match="needs a point"):
        result.elasticities(at="rows", per_period=True)
    section = tfr.fit(technology(), data[data["year"] == 2000], entity="firm", model="pitt_lee")
    with pytest.raises(tfr.SpecificationError, match="needs periods"):
        section.tfp_growth()
