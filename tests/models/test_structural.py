import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy import linalg, optimize
from support import close

import torchfrontier as tfr
from torchfrontier.core.numerics.batching import take
from torchfrontier.models.structural.cost import CostFunction
from torchfrontier.models.structural.model import Structural
from torchfrontier.simulation.plants import PlantDesign

TABLE_5_6 = [0.1435, 0.9841, -0.018, 0.0147, -0.0204, 0.019, -0.0715, 0.0065, -0.0011, 0.1016, -0.051, 0.0055]
COLUMNS = {
    "entity": "plant",
    "time": "year",
    "variable_cost": "cost",
    "input_prices": ["price_1", "price_2"],
    "shares": "share_1",
    **{name: name for name in ("output", "capital", "investment")},
    "depreciation": 0.08,
    "interest": 0.05,
}


def fit(data, **options):
    return tfr.fit_structural(data, **COLUMNS | options)


def draw(batch=1, firms=250, periods=7, seed=0, **design):
    return PlantDesign(**design).draw(tfr.Random(seed), batch, firms, periods)


@pytest.fixture(scope="module")
def data():
    return tfr.simulate_plants(n_periods=5)


@pytest.fixture(scope="module")
def result(data):
    """With the dissertation's period effects."""
    return fit(data, time_effects="absorbed")


class ByHand:
    """The dissertation's equations for two inputs, on [firm, time] arrays."""

    def __init__(self, data):
        def grid(values):
            return values.to_numpy().reshape(data["plant"].nunique(), -1)

        self.cost, self.share = grid(data["cost"] / data["price_2"]), grid(data["share_1"])
        self.capital, self.investment = grid(data["capital"]), grid(data["investment"])
        logs = (np.log(grid(v)) for v in (data["price_1"] / data["price_2"], data["output"], data["capital"]))
        self.w, self.y, self.k = w, y, k = [values - values.mean() for values in logs]
        i2 = self.investment**2
        self.terms = np.stack([w, y, k, w * w, w * y, w * k, y * y, y * k, k * k, i2, i2 * y, i2 * k], -1)

    def margins(self, beta):
        _, _, b_k, _, _, b_wk, _, b_yk, b_kk, g_i, g_y, g_k = beta
        w, y, k, i = self.w, self.y, self.k, self.investment
        by_investment = self.cost * (2 * g_i * i + 2 * g_y * i * y + 2 * g_k * i * k)  # eq. 5.4
        by_capital = self.cost / self.capital * (b_k + b_wk * w + b_yk * y + 2 * b_kk * k + g_k * i**2)
        return (by_investment + by_capital + 0.13)[:, :-1], 0.92 / 1.05 * by_investment[:, 1:]

    def residuals(self, beta):
        share = self.share - (2 * beta[3] * self.w + beta[4] * self.y + beta[5] * self.k)  # eq. 5.3b
        return np.log(self.cost) - self.terms @ beta, share, np.subtract(*self.margins(beta))

    def instruments(self):
        """In the periods that the transformation leaves."""
        share = euler = np.stack([self.w, self.y, self.k], -1)
        return [np.dstack([np.ones(z.shape[:2]), z])[:, :-1] for z in (self.terms, share, euler[:, :-1])]


def test_the_derived_equations_equal_those_written_by_hand():
    plants = draw(firms=20).plants
    names = {"price_1": plants.prices[..., 0], "price_2": plants.prices[..., 1], "share_1": plants.shares}
    names |= {name: getattr(plants, name) for name in ("cost", "output", "capital", "investment")}
    table = pd.DataFrame({name: values.flatten() for name, values in names.items()}).assign(plant=np.arange(140) // 7)
    function, beta = CostFunction.of(plants), np.random.default_rng(0).normal(size=12)
    one, none = torch.ones(1, dtype=torch.long), torch.zeros(1, dtype=torch.long)
    equations = function.cost_equation(), function.share_equation(0, one), function.euler_equation()
    expected = ByHand(table).residuals(beta)
    for variables, residual in zip(equations, expected, strict=True):
        close(np.tensordot(np.r_[-beta, 1], variables[0], 1), residual, 1e-12)
    close(np.tensordot(np.r_[-beta, 1], function.share_equation(0, none)[0], 1), expected[1] - beta[0], 1e-12)


def test_the_system_equals_two_step_gmm_written_out(data):
    model = ByHand(data)
    instruments = model.instruments()

    def errors(point):
        thetas = np.split(point[12:], [4, 8])
        return [u[:, :-1] - theta * u[:, -1:] for u, theta in zip(model.residuals(point[:12]), thetas, strict=True)]

    def scaled(point):
        cost, share, euler = errors(point)
        return cost, share, euler / np.sqrt(np.mean(errors(np.r_[point[:12], np.ones(11)])[2] ** 2))

    def terms(point):
        return np.hstack([(e[..., None] * z).reshape(250, -1) for e, z in zip(scaled(point), instruments, strict=True)])

    def step(covariance, start, count=None):
        root = np.linalg.inv(np.linalg.cholesky(covariance))

        def whitened(point):
            return root @ terms(np.r_[point, np.ones(23 - len(point))]).sum(0)[:count]

        return optimize.least_squares(whitened, start, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)

    grams = [linalg.block_diag(*np.einsum("ntp,ntq->tpq", z, z)) for z in instruments]
    rough = np.r_[step(grams[0], TABLE_5_6, len(grams[0])).x, np.ones(11)]
    first = step(
        linalg.block_diag(*(gram * np.mean(e**2) for gram, e in zip(grams, scaled(rough), strict=True))), rough
    )
    second = step(terms(first.x).T @ terms(first.x), first.x)

    result = fit(data, cov_type="hessian", time_effects="absorbed")
    factors = result.factors().dropna()
    close(np.r_[result.params, factors["estimate"]], second.x, 1e-5)
    close(
        np.r_[result.std_errors, factors["std_error"]], np.sqrt(np.diag(np.linalg.inv(second.jac.T @ second.jac))), 1e-6
    )
    close([result.tests["sargan"].statistic, result.tests["sargan"].df], [2 * second.cost, 80 - 23], 1e-5)


def test_the_scores_follow_their_definitions(data, result):
    model, beta, scores = ByHand(data), result.params.to_numpy(), result.efficiency()
    paths = [part["estimate"].to_numpy() for _, part in result.factors().groupby("equation", sort=False)]
    mu = [np.outer(u @ theta, theta) / (theta @ theta) for u, theta in zip(model.residuals(beta), paths, strict=True)]
    optimal = beta[0] + 2 * beta[3] * model.w + beta[4] * model.y + beta[5] * model.k
    expected = {
        "efficiency": np.exp(-(mu[0] - mu[0].min(0))),
        "effect": mu[0],
        "effect:share_1": mu[1],
        "optimal_share:share_1": optimal,
        "allocative_efficiency:share_1": model.share / optimal,
        "dynamic_inefficiency": mu[2],
        "rental_price": 0.13 - mu[2],
        "psi": np.divide(*model.margins(beta)),
        "adjustment_cost": np.exp(model.terms[..., 9:] @ beta[9:]),
    }
    assert list(scores) == ["plant", "year", *expected]
    for name, values in expected.items():
        close(scores[name], np.pad(values, ((0, 0), (0, 5 - values.shape[1])), constant_values=np.nan).ravel(), 1e-8)
    years = scores.drop(columns="plant").groupby("year")
    means = years.mean().assign(psi=years["psi"].median(), intercept=years["effect"].min())
    assert_frame_equal(result.by_period().set_index("year"), means, check_like=True)
    assert all(text in str(result.summary()) for text in ("Sargan test", "Rental price", "I(investment ** 2)"))
    assert r"\begin{tabular}" in result.summary().to_latex()


def test_the_design_obeys_the_three_equations():
    data = tfr.simulate_plants(n_firms=20_000)
    model = ByHand(data)
    truth = (data[f"true_{name}"] for name in ("effect", "effect:share_1", "dynamic_inefficiency"))
    for u, mu, z in zip(model.residuals(np.array(TABLE_5_6)), truth, model.instruments(), strict=True):
        terms = (u - mu.to_numpy().reshape(-1, 7)[:, : u.shape[1]])[:, :-1, None] * z
        assert (abs(terms.mean(0)) < 4 * terms.std(0) / 20_000**0.5).all()
    close(model.capital[:, 1:], 0.92 * model.capital[:, :-1] + model.investment[:, 1:], 1e-12)


def test_three_inputs_are_recovered_in_any_order():
    data = tfr.simulate_plants(n_firms=3000, n_periods=5, n_inputs=3)
    columns = {"input_prices": ["price_1", "price_2", "price_3"], "shares": ["share_1", "share_2", "share_3"]}
    result = fit(data, factors=[1, 1, 1, 1], **columns)
    table = result.tidy()
    assert (abs(table["estimate"] - draw(firms=1, inputs=3).beta.numpy()) < 3.5 * table["std_error"]).all()
    assert table.loc["log(price_1 / price_3):log(price_2 / price_3)", "upper"] < 0
    assert result.efficiency()["effect:share_2"].corr(data["true_effect:share_2"]) > 0.95
    swapped = fit(data, input_prices=["price_2", "price_1", "price_3"], shares=["share_2", "share_1"])
    assert_frame_equal(swapped.efficiency(), result.efficiency(), check_like=True, atol=1e-5, rtol=1e-3)


def test_the_grid_and_the_rates_equal_separate_fits(data):
    result = fit(data)
    grid = result.factor_grid()
    assert grid.index.names == ["cost", "share_1", "euler"] and len(grid) == 8
    test = fit(data, factors=(0, 1, 0)).tests["sargan"]
    expected = [test.statistic, test.df, test.pvalue, test.statistic - 0.5 * np.log(250) * test.df]
    close(grid.drop(columns="status").loc[0, 1, 0], expected, 1e-6)
    assert tuple(fit(data, factors="bic").dimension) == grid["bic"].idxmin()

    rates, alone = result.sensitivity([0.05, 0.1]), fit(data, interest=0.1)
    close(rates.params, [result.params, alone.params], 1e-6)
    assert_frame_equal(rates.by_period().loc[0.1], alone.by_period(), rtol=1e-4)
    assert_frame_equal(rates.factor_grid().loc[0.05], grid, rtol=1e-4)


def test_order_names_and_units_change_nothing(data, result):
    shuffled = data.assign(plant="p" + data["plant"].astype(str), output=data["output"] * 1e6).sample(
        frac=1, random_state=0
    )
    money = {name: shuffled[name] * 1e3 for name in ("cost", "price_1", "price_2")}
    scores = fit(shuffled.assign(**money), time_effects="absorbed").efficiency()
    assert scores.index.equals(shuffled.index)
    assert_frame_equal(scores.sort_index().iloc[:, 2:], result.efficiency().iloc[:, 2:], rtol=1e-4)


@pytest.mark.parametrize("periods", ["current", "mean"])
def test_with_free_period_effects_the_unit_of_cost_changes_nothing(data, periods):
    options = {"time_effects": "dummies", "instrument_periods": periods}
    pesos = data.assign(**{name: data[name] * 1e6 for name in ("cost", "capital", "investment")})
    one, other = (fit(table, **options).efficiency().drop(columns="effect") for table in (data, pesos))
    assert_frame_equal(one, other, rtol=1e-4)


def test_the_summary_advises_only_what_has_not_been_done(data, result):
    before, after = (" ".join(str(one.summary()).split()) for one in (result, fit(data)))
    assert "Compare time_effects='dummies'" in before and "Compare time_effects='dummies'" not in after
    assert "rejects too seldom." in after


def test_instruments_can_be_replaced(data):
    result, same = fit(data), {"euler": "~ log(price_1 / price_2) + log(output) + log(capital)"}
    close(fit(data, instruments=same).params, result.params, 1e-6)
    more = fit(data, instruments={"euler": same["euler"] + " + investment", "shares": "~ log(output)"})
    assert more.tests["sargan"].df == result.tests["sargan"].df + 3 - 2 * 4


def test_without_the_euler_equation_the_rates_reach_psi_alone(data):
    rates = fit(data, euler=False).sensitivity([0.0, 0.1])
    close(rates.params.loc[0.0], rates.params.loc[0.1], 1e-9)
    assert "rental_price" not in rates[0.1].efficiency()
    assert (rates[0.0].by_period()["psi"] < rates[0.1].by_period()["psi"])[:-1].all()


def test_groups_equal_their_own_fits_and_a_bad_one_is_reported(data, result):
    table = pd.concat([data.assign(g="a"), data.assign(g="b", investment=0.0), data[:100].assign(g="c")])
    with pytest.warns(tfr.FrontierWarning, match='2 of 3 fits. g "b".*collinear: I.investment.*g "c".*only 20 firms'):
        groups = fit(table, by="g", time_effects="absorbed")
    assert_frame_equal(groups.tidy().loc["a"], result.tidy(), rtol=1e-5)
    assert_frame_equal(groups.efficiency().loc["a"], result.efficiency(), rtol=1e-4)
    assert groups.params.loc[["b", "c"]].isna().all(axis=None)
    assert "collinear" in str(groups["b"].summary())


def test_an_unbalanced_panel_is_refused_unless_complete_firms_are_asked_for(data):
    holed = data.drop([7, 41])
    with pytest.raises(tfr.DataError, match=r"2 firms: plant 1, 8\. Pass complete_only=True to keep the other 248"):
        fit(holed)
    kept = fit(holed, complete_only=True)
    assert_frame_equal(kept.efficiency(), fit(data[~data["plant"].isin([1, 8])]).efficiency())
    assert "2 incomplete firms" in str(kept.summary())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[d["plant"] < 76], {}, "76 moments and only 76 firms.*Reduce the periods"),
        (lambda d: d.assign(a=d["plant"] == 0), {"instruments": {"shares": "~ a", "euler": "~ a"}}, "singular.*Reduce"),
        (lambda d: d[d["year"] > 1988], {}, "euler equation with 1 factor needs 3 periods"),
        (lambda d: d, {"instruments": dict.fromkeys(["cost", "shares", "euler"], "~ 1")}, "7 moments for 23 param"),
        (lambda d: d.assign(capital=d["capital"].mask(d.index == 6, 0)), {}, r"log\(capital\).*plant 1, year 1987"),
        (lambda d: d.assign(share_1=100 * d["share_1"]), {}, "cannot sum to 1"),
        (lambda d: d.assign(price_1=2 * d["price_2"]), {}, r"collinear: log\(price_1 / price_2\)"),
        (lambda d: d, {"input_prices": ["price_1"]}, "two or more"),
        (lambda d: d, {"factors": (1, 1)}, "3 equations"),
        (lambda d: d, {"interest": 5}, "between"),
        (lambda d: d, {"instruments": {"Euler": "~ cost"}}, "Did you mean 'euler'"),
        (lambda d: d, {"max_factor": 2}, "Did you mean 'max_factors'"),
    ],
)
def test_refusals_name_the_cause(data, change, options, message):
    with pytest.raises(tfr.FrontierError, match=message):
        fit(change(data), **options)


def test_gradients_equal_finite_differences_on_any_default_device():
    plants, model = draw(2, 120, 4).plants, Structural()
    direction = tfr.Random(1).normal(2, 120, 4)

    def outputs(step):
        moved = plants._replace(capital=plants.capital * (step * direction).exp(), interest=plants.interest + step)
        fitted = model.fit(moved, (1, 1, 1))
        return fitted.estimates.beta.sum() + fitted.scores.rental_price.nanmean() + fitted.scores.efficiency.mean()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with torch.device("meta"):
        outputs(step).backward()
    close(step.grad, (outputs(1e-6) - outputs(-1e-6)) / 2e-6, 1e-4)


@pytest.mark.slow
def test_errors_shrink_and_the_test_has_its_size():
    spreads = []
    for firms, replications in ((250, 60), (2500, 200)):
        truth = draw(replications, firms)
        fitted = Structural().fit(truth.plants, (1, 1, 1))
        assert (fitted.estimates.optimum.status == tfr.Status.CONVERGED).all()
        factors = [
            (found[..., 0] - true)[:, :-1] for found, true in zip(fitted.estimates.factors, truth.factors, strict=True)
        ]
        spreads.append(torch.cat([fitted.estimates.beta - truth.beta, *factors], 1).square().mean(0).sqrt())
    ratios = spreads[0] / spreads[1]
    assert (ratios > 2).all() and 2.7 < ratios.median() < 4.5  # √10, and more while the bias fades
    assert 0.02 <= (fitted.estimates.optimum.sargan.pvalue < 0.05).double().mean() <= 0.1

    some = torch.arange(10)
    chosen = Structural().fit(take(truth.plants, some), "sargan")
    assert (chosen.counts == 1).all(-1).sum() >= 8
    assert (chosen.model.selection(chosen.plants).chosen(chosen.grid, "bic") == 1).all(-1).sum() >= 8
    close(chosen.scores.effect, truth.effect[some], 0.05)
    close(chosen.scores.share_effect, truth.share_effect[some], 0.015)
    close(chosen.scores.dynamic_inefficiency[..., :-1].mean(1), truth.dynamic_inefficiency[some].mean(1), 0.01)


def test_collapsed_instruments_fit_a_panel_with_few_firms(tmp_path):
    few = tfr.simulate_plants(n_firms=70)
    with pytest.raises(tfr.DataError, match=r"116 moments.*collapse=True"):
        fit(few)
    fit(few, collapse=True).save(tmp_path / "fit")
    result = tfr.load(tmp_path / "fit")
    assert result.converged and result.tests["sargan"].df == 7 and "36, collapsed" in str(result.summary())
    close(result.params, fit(few.assign(output=1e3 * few["output"]), collapse=True).params, 1e-5)


@pytest.mark.study
@pytest.mark.parametrize("firms", [70, 1000])
def test_collapsed_instruments_recover_the_truth(firms):
    fitted = Structural(collapse=True).fit(draw(100, firms).plants, (1, 1, 1))
    miss = fitted.estimates.beta - torch.tensor(TABLE_5_6)
    covered = (miss.abs() < 1.96 * fitted.errors[0].diagonal(dim1=1, dim2=2).sqrt()).double().mean(0)
    print(firms, miss.square().mean(0).sqrt()[1], covered.mean(), covered.min())
    assert covered.mean() > (0.92 if firms > 100 else 0.85)
