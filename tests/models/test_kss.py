import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal
from support import STATES, close, frame

import torchfrontier as tfr
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.factor.completion import GappedResiduals, completed
from torchfrontier.simulation.designs import DESIGNS

KEYS = {"entity": "firm", "time": "year"}
GRID = [(1 - p) / p for p in np.arange(1, 10) / 10]


def simulated(design, batch, firms, periods, missing=0.0, seed=0):
    random = tfr.Random(seed, design)
    drawn = DESIGNS[design](random, batch, firms, periods)
    trend = 0.1 * torch.arange(periods) + random.normal(batch, 1, periods)
    return tfr.Panel(drawn.y + trend, drawn.x, random.uniform(*drawn.y.shape) >= missing)


def smoother(times, kappa):
    return np.column_stack([make_smoothing_spline(times, unit, lam=kappa)(times) for unit in np.eye(len(times))])


def first_step(y, x, kappa):
    """β₁, the residuals, Z and the cross-validation score of a complete panel."""
    y, x = y - y.mean(0), x - x.mean(0)
    z = smoother(np.arange(y.shape[1]), kappa)
    w = np.eye(len(z)) - z
    beta = np.linalg.solve(np.einsum("itk,ts,isl->kl", x, w, x), np.einsum("itk,ts,is->k", x, w, y))
    residual = y - x @ beta
    return beta, residual, z, ((residual @ w) ** 2).sum() / np.trace(w) ** 2


def by_the_book(y, x, update):
    (n, periods), kappa = y.shape, min(GRID, key=lambda kappa: first_step(y, x, kappa)[-1])
    beta, residual, z, _ = first_step(y, x, kappa)
    y, x, w = y - y.mean(0), x - x.mean(0), np.eye(periods) - z
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(z @ residual.T @ residual @ z / n))
    variance = ((residual @ w) ** 2).sum() / ((n - 1) * np.trace(w @ w))
    for dimension in range(1, periods):
        p = np.eye(periods) - vectors[:, :dimension] @ vectors[:, :dimension].T
        a = z @ p @ z
        excess = n * values[dimension:].sum() - (n - 1) * variance * np.trace(a)
        if (statistic := excess / (variance * np.sqrt(2 * n * np.trace(a @ a)))) < 2.326:
            break
    weight = p if update else w
    bread = np.linalg.inv(np.einsum("itk,ts,isl->kl", x, weight, x))
    beta = bread @ np.einsum("itk,ts,is->k", x, weight, y)
    residual = y - x @ beta
    noise = ((residual @ p) ** 2).sum() / ((n - 1 - dimension) * (periods - dimension) - len(beta))
    cov = noise * bread @ np.einsum("itk,ts,isl->kl", x, weight @ weight, x) @ bread
    return kappa, dimension, statistic, beta, cov, residual - residual @ p


@pytest.mark.parametrize("update", [True, False])
def test_each_member_follows_the_five_steps_with_its_own_choices(update):
    parts = [simulated(design, 1, 40, 14) for design in ("kss2", "kss3", "dks5")]
    y, x = (torch.cat([getattr(part, name) for part in parts]) for name in "yx")
    fit = tfr.estimator("kss", update=update).fit(tfr.Panel(y, x))
    assert len(set(fit.dimension.tolist())) == 3
    outputs = fit.kappa, fit.dimension, fit.tests["dimension"].statistic, fit.beta, fit.cov, fit.effect
    for member in range(3):
        for ours, expected in zip(outputs, by_the_book(y[member].numpy(), x[member].numpy(), update), strict=True):
            close(ours[member], expected, 1e-8)


def test_the_continuous_search_finds_the_least_cross_validation_score():
    panel = simulated("kss1", 1, 40, 14)
    y, x = panel.y[0].numpy(), panel.x[0].numpy()
    best = minimize_scalar(lambda log: first_step(y, x, np.exp(log))[-1], bounds=(-6, 10), options={"xatol": 1e-7})
    kappa = tfr.estimator("kss", search="continuous").fit(panel).kappa
    assert kappa > max(GRID)
    close(kappa.log(), [best.x], 1e-5)


@pytest.mark.parametrize("options", [{}, {"search": "continuous", "update": False}, {"factors": "ic2"}])
def test_the_path_for_gaps_gives_a_complete_panel_the_balanced_answer(options):
    panel, model = simulated("kss3", 3, 30, 12), tfr.estimator("kss", **options)
    mask = panel.mask.clone()
    mask[0, 0, 0] = False
    balanced, general = model.fit(panel), model.fit(tfr.Panel(panel.y, panel.x, mask))
    for name in ("kappa", "dimension", "beta", "cov", "efficiency", "factors", "loadings", "common", "bic"):
        close(getattr(general, name)[1:], getattr(balanced, name)[1:], 1e-7)
    close(general.tests["dimension"].statistic[1:], balanced.tests["dimension"].statistic[1:], 1e-6)


def test_with_gaps_the_first_step_is_penalised_least_squares_with_period_dummies():
    data = frame(simulated("kss3", 1, 12, 14, missing=0.15)).query("year != 2006")
    columns = np.column_stack([data[["x0", "x1"]], pd.get_dummies(data["year"]).iloc[:, 2:], data["y"]]).astype(float)
    gram = 0
    for rows in data.groupby("firm").indices.values():
        rough = np.eye(len(rows)) - smoother(data["year"].to_numpy()[rows], 2.0)
        gram = gram + columns[rows].T @ rough @ columns[rows]
    result = tfr.fit("y ~ x0 + x1", data, model="kss", kappa=2.0, factors=2, update=False, **KEYS)
    close(result.params, np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])[:2])


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_with_gaps_the_update_is_least_squares_given_the_factors():
    data = frame(simulated("kss3", 1, 15, 10, missing=0.25))
    data = data[(data["firm"] > 0) | (data["year"] == data["year"].iloc[0])]
    result = tfr.fit("y ~ x0 + x1", data, model="kss", factors=2, **KEYS)
    factors = data.merge(result.factors(), on="year", how="left")[["factor_1", "factor_2"]].to_numpy()
    firms, years = (pd.get_dummies(data[key]).to_numpy(float) for key in ("firm", "year"))
    design = np.column_stack([data[["x0", "x1"]], years, firms * factors[:, :1], firms * factors[:, 1:]])
    expected = sm.OLS(data["y"].to_numpy(), design).fit()
    close(result.params, expected.params[:2])
    # Two factors over ten periods are 2 × 8 more numbers than that regression counts.
    close(result.std_errors, expected.bse[:2] * np.sqrt(expected.df_resid / (expected.df_resid - 16)))
    effect = pd.Series(expected.fittedvalues, data.index) - data[["x0", "x1"]] @ expected.params[:2]
    close(result.efficiency()["efficiency"], np.exp(effect - effect.groupby(data["year"]).transform("max")))
    assert result.loadings().isna().any(axis=1).tolist() == [True] + [False] * 14


def test_gaps_are_filled_with_their_expectation_under_the_likeliest_factor_model():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(25, 1)) * np.arange(2, 6) + rng.normal(size=(25, 4))
    mask = rng.random(values.shape) > 0.25
    mask[:, 0] |= ~mask.any(1)

    def model(point):
        return point[:4], np.outer(point[4:8], point[4:8]) + np.exp(point[8]) * np.eye(4)

    def loss(point):
        mean, cov = model(point)
        groups = [(seen, (mask == seen).all(1)) for seen in np.unique(mask, axis=0)]
        return -sum(multivariate_normal.logpdf(values[r][:, s], mean[s], cov[s][:, s]).sum() for s, r in groups)

    mean, cov = model(minimize(loss, np.r_[np.zeros(4), np.arange(2, 6), 0]).x)
    gains = [cov[:, seen] @ np.linalg.inv(cov[seen][:, seen]) for seen in mask]
    filled = np.array([mean + gain @ (row - mean)[seen] for gain, row, seen in zip(gains, values, mask, strict=True)])
    doubt = np.mean([cov - gain @ cov[seen] for gain, seen in zip(gains, mask, strict=True)], 0)

    pattern, one = ObservationPattern.of(torch.from_numpy(mask)[None]), torch.ones(1, dtype=torch.long)
    moments, _ = completed(
        GappedResiduals(torch.from_numpy(values * mask)[None], pattern, 1e-6 * one.double()), one, one > 0, 500
    )
    close(moments.mean[0], filled.mean(0), 1e-4)
    close(moments.covariance[0], np.cov(filled.T, bias=True) + doubt, 1e-4)


@pytest.mark.parametrize("model", ["kss", "ife"])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_factors_and_loadings_follow_their_conventions(model, missing):
    panel = simulated("kss3", 2, 40, 12, missing)
    fit = tfr.estimator(model, factors=2).fit(panel)
    close(fit.factors.mT @ fit.factors / 12, np.tile(np.eye(2), (2, 1, 1)))
    assert (fit.factors[:, -1] > 0).all()
    close((fit.loadings @ fit.factors.mT)[panel.mask], fit.effect[panel.mask])
    close(fit.loadings.mean(1), np.zeros((2, 2)), 0.01 if missing else 1e-9)
    mirrored = tfr.estimator(model, factors=2, cost=True).fit(tfr.Panel(-panel.y, -panel.x, panel.mask))
    for name, sign in (("factors", 1), ("loadings", -1), ("common", -1)):
        close(getattr(mirrored, name), sign * getattr(fit, name), 1e-6)


@pytest.mark.parametrize("model", ["kss", "ife"])
@pytest.mark.parametrize("cost", [False, True])
def test_the_solow_split_recovers_technical_change_when_the_worst_firms_leave(model, cost):
    rng, time = np.random.default_rng(0), np.arange(12)
    technology, loadings = (0.03 + 0.05 * rng.normal(size=12)).cumsum(), np.linspace(-1, 1, 60)[:, None]
    effect, x = loadings * (1 + 0.05 * time), rng.normal(size=(1, 60, 12, 1))
    productivity = technology + effect + 0.002 * rng.normal(size=effect.shape)
    mask = (loadings > -0.5) | (time < 6)
    data = frame(tfr.Panel(0.5 * x[..., 0] + (-productivity if cost else productivity), x, mask[None]))
    result = tfr.fit("y ~ x0", data.sample(frac=1, random_state=0), model=model, factors=1, cost=cost, **KEYS)

    split = result.solow_residual().sort_index()
    later = (data["year"] > 2000).to_numpy()
    assert split.iloc[~later, 2:].isna().all(axis=None)
    split, firm, period = split[later], data["firm"][later], data["year"][later] - 2001
    close(split["solow_residual"], np.diff(productivity)[firm, period], 2e-3)
    close(split["technical_change"], np.diff(technology)[period], 2e-3)
    close(split["efficiency_change"], np.diff(effect)[firm, period], 3e-3)
    close(split.iloc[:, 3:].sum(axis=1), split["solow_residual"], 1e-12)

    best = result.solow_residual(reference="best").sort_index()
    scores = np.log(result.efficiency().sort_index()["efficiency"])
    close(best["efficiency_change"], scores.groupby(data["firm"]).diff(), 1e-10)
    close(best["noise"][later], split["noise"], 1e-10)


def test_no_change_is_computed_across_a_gap(states):
    data = states.query("year != 1975 and not (state == 'OHIO' and year == 1980)")
    split = tfr.fit(data=data, model="kss", factors=2, **STATES).solow_residual()
    across = split["year"].isin([1970, 1976]) | ((split["state"] == "OHIO") & (split["year"] == 1981))
    assert split["efficiency_change"].isna().equals(across)


def test_the_tables_work_by_group(states):
    data = states[states["region"].isin([5, 8])]
    grouped = tfr.fit(data=data, model="kss", factors=1, by="region", **STATES)
    alone = tfr.fit(data=data[data["region"] == 8], model="kss", factors=1, **STATES)
    for name in ("factors", "loadings", "solow_residual"):
        table, expected = getattr(grouped, name)().query("region == 8").drop(columns="region"), getattr(alone, name)()
        pd.testing.assert_frame_equal(table.reset_index(drop=True), expected.reset_index(drop=True))


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_a_short_panel_with_one_factor_mostly_gets_one(missing):
    fit = tfr.estimator("kss").fit(simulated("kss2", 100, 100, 6, missing))
    assert (fit.dimension == 1).double().mean() > 0.8


@pytest.mark.parametrize("model", ["kss", "ife"])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_data_without_noise_are_a_boundary(model, missing):
    panel = simulated("kss4", 1, 20, 8, missing)
    y = 0.5 * panel.x.sum(-1) + torch.linspace(0, 1, 20).double()[:, None] + torch.arange(8) ** 2
    fit = tfr.estimator(model).fit(tfr.Panel(y, panel.x, panel.mask))
    assert (fit.status.item(), fit.dimension.item()) == (tfr.Status.BOUNDARY, 1)
    close(fit.beta, [[0.5, 0.5]], 1e-6)


def test_the_summary_says_how_the_choices_were_made(states):
    text = " ".join(str(tfr.fit(data=states, model="kss", max_factors=3, **STATES).summary()).split())
    for phrase in ("3, chosen by the dimension test", "cross-validation", "C(3) =", "the limit has set it"):
        assert phrase in text


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("year", {}, "year is the same for all firms in each period, .* the firm and period effects of kss absorb"),
        ("region", {}, "region is .* constant or a straight line within every firm"),
        ("unemp", {"factors": 17}, "too few rows for 17 factors"),
        ("unemp", {"factors": 0}, "factors must be between 1"),
        ("unemp", {"factors": "ic4"}, "Did you mean 'ic"),
        ("unemp", {"factors": 2, "max_factors": 3}, "only one of them"),
        ("unemp", {"kappa": 1, "search": "continuous"}, "nothing to search for"),
    ],
)
def test_mistakes_are_named(states, terms, options, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit(f"log(gsp) ~ log(emp) + {terms}", states, entity="state", time="year", model="kss", **options)


# Tables 1–4 of Kneip and Sickles (2010): 100 × MSE(β) and the mean dimension, for (n, T) in SIZES.
SIZES = [(30, 12), (30, 30), (100, 12), (100, 30)]
PUBLISHED = {
    "kss1": [(0.4998, 1.1200), (0.1462, 1.0510), (0.1170, 1.0620), (0.0410, 1.0590)],
    "kss2": [(0.4661, 1.0720), (0.1499, 1.0430), (0.1206, 1.0350), (0.0403, 1.0050)],
    "kss3": [(0.7099, 2.1609), (0.1821, 2.0483), (0.1290, 2.0585), (0.0396, 2.0102)],
    "kss4": [(0.6515, 1.0250), (0.2292, 1.0130), (0.1816, 1.0300), (0.0596, 1.0200)],
}


@pytest.mark.slow
@pytest.mark.parametrize("design", PUBLISHED)
def test_the_papers_tables_are_reproduced(design):
    table = tfr.simulate(design, estimators="kss", n_firms=[30, 100], n_periods=[12, 30], replications=1000).table()
    for size, (mse, dimension) in zip(SIZES, PUBLISHED[design], strict=True):
        row = table.loc[(*size, "kss")]
        assert 100 * row["mse_beta"] == pytest.approx(mse, rel=0.2)
        assert row["dimension"] == pytest.approx(dimension, abs=0.15)


@pytest.mark.parametrize(("periods", "published"), [(12, 0.1966), (30, 0.0986)])
def test_table_2s_error_in_the_effects_comes_from_leaving_the_common_trend_to_the_factors(periods, published):
    drawn = DESIGNS["kss2"](tfr.Random(0, "kss2"), 50, 300, periods)
    fit = tfr.estimator("kss").fit(tfr.Panel(drawn.y, drawn.x))

    def centred(values):
        return values - values.mean((1, 2), keepdim=True)

    def error(effect):
        return (centred(effect - drawn.effect).square().sum() / centred(drawn.effect).square().sum()).item()

    residual = centred(drawn.y - (drawn.x * fit.beta[:, None, None]).sum(-1))
    assert error(residual @ fit.factors @ fit.factors.mT / periods) == pytest.approx(published, rel=0.2)
    assert error(fit.effect + fit.common[:, None]) < published / 5


@pytest.mark.slow
@pytest.mark.parametrize(("design", "dimension"), [("kss1", 1), ("kss2", 1), ("kss3", 2), ("kss4", 1)])
def test_with_cells_missing_the_dimension_is_found_and_the_intervals_cover(design, dimension):
    fit = tfr.estimator("kss").fit(simulated(design, 250, 100, 30, missing=0.15))
    lower, upper = fit.conf_int()
    assert fit.converged.all()
    assert (fit.dimension == dimension).double().mean() > 0.8
    assert (((lower < 0.5) & (upper > 0.5)).double().mean(0) >= 0.9).all()
