import numpy as np
import pandas as pd
import pytest
import torch
from linearmodels.system import SUR
from saved import assert_same
from support import close

import torchfrontier as tfr

PRICES, SHARES = ["labor", "capital", "fuel"], ["laborshare", "capitalshare", "fuelshare"]
COLUMNS = {"entity": "firm", "cost": "cost", "outputs": "output", "input_prices": PRICES, "shares": SHARES[:2]}
ALPHA, GAMMA = np.array([0.3, 0.3, 0.4]), np.array([[-0.1, 0.04, 0.06], [0.04, -0.08, 0.04], [0.06, 0.04, -0.1]])
TRUTH = {"log(labor / fuel)": 0.3, "log(output)": 0.8, "I(log(labor / fuel) ** 2)": -0.05}


def fit(data, **options):
    return tfr.fit_cost_system(data, **COLUMNS | options)


def simulated(replications, firms, periods, theta=(1, 1, 1), spread=0.4, effects=0.0):
    """Firms that buy what would be cheapest at the prices θw, and their true allocative efficiency."""
    index = pd.MultiIndex.from_product(
        [range(replications), range(firms), range(periods)], names=["draw", "firm", "year"]
    )
    random, rows = np.random.default_rng(0), len(index)
    u = effects * abs(random.normal(size=rows // periods)).repeat(periods)
    w, y = np.exp(spread * random.normal(size=(rows, 3))), random.normal(size=rows) + 2 * u

    def least(w):
        return np.exp(0.8 * y + 0.02 * y**2 + np.log(w) @ ALPHA + 0.5 * (np.log(w) @ GAMMA * np.log(w)).sum(1))

    spent = w * least(w * theta)[:, None] * (ALPHA + np.log(w * theta) @ GAMMA) / (w * theta)
    noise = 0.01 * random.normal(size=(rows, 3))
    shares = (spent / spent.sum(1, keepdims=True) + noise - noise.mean(1, keepdims=True)).clip(0.001)
    cost = spent.sum(1) * np.exp(u + 0.05 * random.normal(size=rows) + noise[:, 0])
    values = np.column_stack([cost, np.exp(y), w, shares / shares.sum(1, keepdims=True), least(w) / spent.sum(1), u])
    return pd.DataFrame(values, index, ["cost", "output", *PRICES, *SHARES, "allocative", "u"]).reset_index()


@pytest.fixture(scope="module")
def power():
    return tfr.datasets.load("us_electricity")


def test_it_is_iterated_sur(power):
    result = fit(power, normalise="none")
    close(result.params[["log(output)", "log(labor / fuel)", "log(capital / fuel)"]], [0.56396, 0.07488, 0.0226], 1e-5)
    z = np.log(power[PRICES[:2]].div(power["fuel"], axis=0).assign(y=power["output"])).to_numpy()

    def terms(z):
        return np.column_stack(
            [np.ones(len(z)), z, *(z[:, i] * z[:, j] for i, j in zip(*np.triu_indices(3), strict=True))]
        )

    designs = [terms(z), *((terms(z + step) - terms(z - step)) / 2 for step in np.eye(3)[:2])]
    used = [np.flatnonzero(abs(design).max(0) > 1e-9) for design in designs]
    responses = np.log(power["cost"] / power["fuel"]), power["laborshare"], power["capitalshare"]
    peer = SUR({f"e{n}": (responses[n], pd.DataFrame(designs[n][:, used[n]]).add_prefix("x")) for n in range(3)})
    ties = np.hstack([np.eye(10)[np.concatenate(used[1:])], -np.eye(8)])
    peer.add_constraints(pd.DataFrame(ties, columns=peer.param_names))
    peer = peer.fit(method="gls", iterate=True, iter_limit=500, tol=1e-10, cov_type="unadjusted")
    close(result.params, peer.params[:10], 1e-6)
    close(result.std_errors / peer.std_errors[:10].to_numpy(), 1, 1e-3)
    close(result.fitted_shares()[SHARES[:2]], peer.fitted_values.iloc[:, 1:], 1e-6)


def test_neither_the_numeraire_nor_units_matter_and_a_shadow_price_is_found():
    data = simulated(1, 100, 4, theta=(1.5, 0.8, 1), effects=0.2).query("(firm + year) % 7 > 0")
    options = {"time": "year", "shadow_prices": True, "firm_effects": True}
    result = fit(data, **options)
    other = fit(
        data.assign(cost=1e3 * data["cost"], fuel=7 * data["fuel"]),
        **options,
        input_prices=PRICES[::-1],
        shares=SHARES[::-1],
    )
    close(result.loglik, other.loglik)
    pd.testing.assert_frame_equal(
        result.efficiency().drop(columns="effect"), other.efficiency().drop(columns="effect"), atol=1e-6
    )
    close(result.price_elasticities(), other.price_elasticities().loc[result.price_elasticities().index], 1e-5)
    close(result.shadow_prices()["theta"], [1.5, 0.8], 0.08)
    close(result.efficiency()["allocative_efficiency"], data["allocative"], 0.01)
    assert result.efficiency()["effect"].corr(data["u"]) > 0.95 and result.tests["allocative_efficiency"].pvalue < 1e-6


def test_elasticities_are_those_of_the_fitted_demands(power):
    result = fit(power, normalise="none")
    b, (row, column) = result.params.to_numpy(), np.triu_indices(3)

    def cost(w):
        z = torch.cat([(w[:2] / w[2]).log(), w.new_tensor([np.log(power["output"][1])])])
        return w[2] * (torch.cat([z.new_ones(1), z, z[row] * z[column]]) @ torch.tensor(b)).exp()

    w = torch.tensor(power.loc[1, PRICES].to_numpy(dtype=float))
    demand, slopes = torch.autograd.functional.jacobian(cost, w), torch.autograd.functional.hessian(cost, w)
    price = slopes * w / demand[:, None]
    for table, expected in (
        (result.price_elasticities(at="rows"), price),
        (result.substitution_elasticities(at="rows"), cost(w) * slopes / demand / demand[:, None]),
        (result.substitution_elasticities(at="rows", kind="morishima"), price.T - price.diag()[:, None]),
    ):
        close(table.loc[1, "estimate"], expected.flatten())


def test_groups_are_separate_fits_and_are_saved(tmp_path):
    data = simulated(3, 30, 4).query("draw == 0 or (draw == 1 and firm < 20 and year < 3) or firm < 1")
    with pytest.warns(tfr.FrontierWarning, match="too few rows"):
        groups = fit(data, time="year", by="draw", trend=True)
    alone = fit(data[data["draw"] == 1], time="year", trend=True)
    close(groups.elasticities().loc[1], alone.elasticities(), 1e-6)
    for result in (groups, alone):
        result.save(tmp_path / "fit")
        assert_same(tfr.load(tmp_path / "fit"), result, 1e-9)
    assert "too few rows" in str(groups[2].summary())


def test_gradients_equal_finite_differences():
    fitted = fit(simulated(1, 200, 1, theta=(1.5, 1, 1)), shadow_prices=True).member.fit
    direction = 0.01 * tfr.Random(0).normal(*fitted.costs.prices.shape)

    def output(step):
        moved = fitted.model.fit(fitted.costs._replace(prices=fitted.costs.prices * (step * direction).exp()))
        return moved.params.sum() + moved.scores.allocative.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(output(step), step)[0], (output(1e-3) - output(-1e-3)) / 2e-3, 1e-4)


def test_mistakes_are_explained(power):
    for data, options, message in (
        (power.assign(labor=2 * power["fuel"]), {}, r"collinear: I\(log\(labor / fuel\)"),
        (power.assign(laborshare=100 * power["laborshare"]), {}, "cannot sum to 1"),
        (power.assign(output=0), {}, r"log\(output\) is undefined"),
        (power, {"firm_effects": True}, "needs periods"),
        (power, {"shadow_price": True}, "Unknown option"),
    ):
        with pytest.raises(tfr.FrontierError, match=message):
            fit(data, **options)


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
@pytest.mark.parametrize(
    ("firms", "periods", "design", "options"),
    [
        pytest.param(150, 1, {}, {}, marks=pytest.mark.study),
        pytest.param(100, 4, {"effects": 0.2}, {"time": "year", "firm_effects": True}, marks=pytest.mark.study),
        pytest.param(300, 1, {"theta": (1.5, 0.8, 1)}, {"shadow_prices": True}, marks=pytest.mark.study),
    ],
)
def test_intervals_cover(firms, periods, design, options):
    fits = fit(simulated(200, firms, periods, **design), by="draw", normalise="none", **options)
    truth = pd.Series(TRUTH | ({"log_theta:labor": np.log(1.5)} if "theta" in design else {}))
    covered = (abs(fits.params[truth.index] - truth) < 1.96 * fits.std_errors[truth.index]).mean()
    print(firms, periods, covered.to_numpy(), fits.converged.sum(), fits.std_errors[truth.index].median().to_numpy())
    assert 0.92 <= covered.mean() <= 0.97
