import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import linalg, optimize
from statsmodels.tools import numdiff
from statsmodels.tsa.statespace.mlemodel import MLEModel
from support import close, frame

import torchfrontier as tfr
from torchfrontier.models import TimeVarying
from torchfrontier.models.tv import search

KEYS = {"entity": "firm", "time": "year"}
TRENDS = ["constant", "linear", "quadratic", "random_walk", "double_trend"]
SPREADS = {"firm": ("level", "slope"), "common": ("common", "common_slope"), "slopes": ("beta", "beta_slope")}


def simulate(batch, firms, periods, *, missing=0.0, common=0.0, double=0.0, seed=0):
    """Eq. 15 with σ_v = 0.2, σ_level = 0.2 and σ_beta = 0.1, and maybe more of eq. 8. Also the slopes and effects."""
    rng, shape = np.random.default_rng(seed), (batch, firms, periods)

    def trend(spread, *size):
        return spread * (rng.normal(size=size) + double * rng.normal(size=size).cumsum(2)).cumsum(2)

    x, mask = rng.normal(size=(*shape, 2)), rng.random(shape) >= missing
    slopes, effect = 0.5 + trend(0.1, batch, 1, periods, 2), trend(0.2, *shape) + trend(common, batch, 1, periods)
    shifted = x - np.where(mask[..., None], x, np.inf).min((1, 2), keepdims=True)
    return tfr.Panel((shifted * slopes).sum(-1) + effect + 0.2 * rng.normal(size=shape), x, mask), slopes[:, 0], effect


class Dense:
    """Eq. 8 run forward from diffuse states and drifts, as one normal distribution of all rows."""

    def __init__(self, model, panel, varying):
        firm, time = panel.mask[0].numpy().nonzero()
        self.y, x, self.model = panel.y[0].numpy()[firm, time], panel.x[0].numpy()[firm, time], model
        self.periods, varies = panel.y.shape[2], np.isin(range(2), varying) & (model.slopes != "constant")
        x = x - x.min(0) * varies
        self.series = [("slopes" if varies[j] else None, x[:, j]) for j in range(2)]
        self.series += [("common", np.ones(len(x))), *(("firm", 1.0 * (firm == i)) for i in np.unique(firm))]
        self.when = np.eye(self.periods)[time]

    def at(self, spreads):
        """The likelihood, and the mean and covariance of the slopes' paths and then the rows' effects."""
        t = np.arange(self.periods)
        starts, shocks = [], []
        for block, _ in self.series:
            trend = getattr(self.model, block) if block else "constant"
            starts.append(np.vander(t, {"linear": 2, "quadratic": 3, "double_trend": 3}.get(trend, 1)))
            level, rate = (spreads.get(f"sigma_{name}", 0.0) for name in SPREADS.get(block, ("", "")))
            walk = np.tril(np.ones((self.periods, self.periods)), -1)
            shocks.append(np.hstack([level * walk, rate * walk @ walk]))
        starts, shocks = linalg.block_diag(*starts), linalg.block_diag(*shocks)
        design = np.hstack([values[:, None] * self.when for _, values in self.series])
        wanted = linalg.block_diag(np.eye(2 * self.periods), design[:, 2 * self.periods :])
        contrasts = linalg.null_space((design @ starts).T).T
        noise = spreads["sigma_v"] ** 2 * np.eye(len(self.y))
        cov = design @ shocks @ shocks.T @ design.T + noise
        inner = contrasts @ cov @ contrasts.T
        precision = contrasts.T @ np.linalg.solve(inner, contrasts)
        loglik = -0.5 * (len(inner) * np.log(2 * np.pi) + np.linalg.slogdet(inner)[1] + self.y @ precision @ self.y)
        # The best linear predictor among those that are unbiased whatever the diffuse states.
        unbiased = wanted @ starts @ np.linalg.pinv(design @ starts, 1e-10)
        weights = unbiased + (wanted @ shocks @ shocks.T @ design.T - unbiased @ cov) @ precision
        missed = (wanted - weights @ design) @ shocks
        return loglik, weights @ self.y, missed @ missed.T + weights @ noise @ weights.T


def covering_specifications():
    """Every pair of choices for two blocks occurs once."""
    return [(TRENDS[a], TRENDS[b], TRENDS[(a + b) % 5]) for a, b in itertools.product(range(5), repeat=2)]


@pytest.mark.parametrize(("seed", "trends"), list(enumerate(covering_specifications())), ids=str)
def test_likelihood_and_smoother_equal_the_dense_normal(seed, trends, monkeypatch):
    panel, *_ = simulate(1, 6, 10, missing=0.15 * (seed % 3 > 0), common=0.3, double=0.5, seed=seed)
    varying = [1] if seed % 2 and trends[2] != "constant" else [0, 1]
    model = TimeVarying(**dict(zip(SPREADS, trends, strict=True)), varying="~ x1" if varying == [1] else None)
    fit, dense, mask = model.fit(panel), Dense(model, panel, varying), panel.mask[0]
    assert fit.converged.all()
    spreads = dict(zip(fit.param_names[2:], fit.params[0, 2:].tolist(), strict=True))
    loglik, mean, cov = dense.at(spreads)
    errors = np.sqrt(np.diag(cov).clip(0))
    close(fit.loglik[0], loglik)
    close(torch.cat([fit.beta_path[0].T.flatten(), fit.effect[0, mask]]), mean, 1e-6)
    close([fit.beta[0], fit.std_errors[0, :2]], [mean[[9, 19]], errors[[9, 19]]], 1e-6)
    margin = (fit.effect_interval()[1] - fit.effect)[0, mask] / 1.959963985
    close(fit.beta_path_std_errors[0].T.flatten(), errors[:20], 1e-6)
    assert (margin.numpy() > errors[20:] - 1e-6).all()  # wider where sigma_v may be zero
    monkeypatch.setattr(type(fit), "_doubted_sigmas", torch.zeros_like(fit._doubted_sigmas))
    certain = model.fit(panel)
    close((certain.effect_interval()[1] - fit.effect)[0, mask] / 1.959963985, errors[20:], 1e-6)
    firms = np.eye(6)[mask.nonzero()[:, 0]]
    averaging = np.linalg.pinv(np.hstack([dense.when, firms[:, :-1] - firms[:, -1:]]))[:10]
    close(fit.common_trend[0], averaging @ mean[20:], 1e-6)
    exact = np.sqrt(np.diag(averaging @ cov[20:, 20:] @ averaging.T))
    close(fit.common_trend_std_errors[0] / exact, 1, 1e-6 if mask.all() else 0.15)  # approximate with gaps
    for name in spreads:
        assert all(dense.at(spreads | {name: spreads[name] + step})[0] < loglik + 1e-9 for step in (-1e-3, 1e-3))


def test_the_errors_of_the_spreads_are_the_dense_hessians():
    panel, *_ = simulate(1, 8, 12, missing=0.1)
    fit, dense = TimeVarying().fit(panel), Dense(TimeVarying(), panel, [0, 1])

    def loglik(point):
        return dense.at(dict(zip(fit.param_names[2:], point, strict=True)))[0]

    found = abs(optimize.minimize(lambda point: -loglik(point), [0.2, 0.2, 0.1]).x)
    close(fit.params[0, 2:], found, 1e-5)
    close(fit.cov[0, 2:, 2:] * 1e3, np.linalg.inv(-numdiff.approx_hess(found, loglik)) * 1e3, 1e-3)


def test_it_agrees_with_statsmodels_on_the_stacked_state():
    panel, *_ = simulate(1, 5, 15, missing=0.1)
    fit, mask = TimeVarying(shift=False).fit(panel), panel.mask[0].numpy()
    peer = MLEModel(np.where(mask, panel.y[0], np.nan).T, k_states=7).ssm
    peer["design"] = np.concatenate([np.broadcast_to(np.eye(5)[..., None], (5, 5, 15)), panel.x[0].mT], 1)
    peer["transition"] = peer["selection"] = np.eye(7)
    peer.initialize_diffuse()

    def smoothed(spreads):
        peer["obs_cov"], peer["state_cov"] = spreads[0] ** 2 * np.eye(5), np.diag(np.repeat(spreads[1:], [5, 2]) ** 2)
        return peer.smooth()

    spreads = fit.params[0, 2:].numpy()
    close(spreads, abs(optimize.minimize(lambda point: -smoothed(point).llf, [0.2, 0.2, 0.1]).x), 1e-4)
    theirs = smoothed(spreads)
    close(fit.beta_path[0].T, theirs.smoothed_state[5:], 1e-6)
    close(fit.effect[0][mask], theirs.smoothed_state[:5][mask], 1e-6)
    close(fit.beta_path_std_errors[0] ** 2, theirs.smoothed_state_cov.diagonal()[:, 5:], 1e-6)


@pytest.mark.parametrize(("firm", "model"), [("constant", "fe"), ("quadratic", "css")])
def test_fe_and_css_are_nested(firm, model):
    data = frame(simulate(1, 12, 9, missing=0.2)[0])
    ours = tfr.fit("y ~ x0 + x1", data, **KEYS, model="tv", firm=firm, slopes="constant")
    theirs = tfr.fit("y ~ x0 + x1", data, **KEYS, model=model)
    close(ours.tidy()[:2], theirs.tidy())
    close(ours.efficiency()[["efficiency", "effect"]], theirs.efficiency()[["efficiency", "effect"]])


def test_fedt_is_nested():
    data = frame(simulate(1, 12, 9, missing=0.2)[0]).eval("t = year - 2008")
    ours = tfr.fit("y ~ x0 + x1", data, **KEYS, model="tv", firm="constant", common="quadratic", slopes="linear")
    peer = smf.ols("y ~ C(firm) + (x0 + x1) * t + I(t ** 2)", data).fit()
    close(ours.params, [*peer.params[["x0", "x1"]], peer.scale**0.5])
    close(ours.conf_int()[:2], peer.conf_int().loc[["x0", "x1"]])
    close(ours.growth_accounting()["noise"], peer.resid.groupby(data["firm"]).diff().dropna())


def test_shifting_makes_the_origins_irrelevant_and_without_it_cost_mirrors_production():
    panel, *_ = simulate(2, 8, 10)
    moved = tfr.Panel(panel.y, panel.x + 7)
    close(TimeVarying().fit(moved).efficiency, TimeVarying().fit(panel).efficiency, 1e-6)
    unshifted = TimeVarying(shift=False).fit(panel)
    assert (TimeVarying(shift=False).fit(moved).params - unshifted.params).abs().max() > 0.01
    close(TimeVarying(shift=False, cost=True).fit(tfr.Panel(-panel.y, -panel.x)).efficiency, unshifted.efficiency, 1e-6)
    production, cost = TimeVarying().fit(panel), TimeVarying(cost=True).fit(panel)
    close(cost.beta_path, production.beta_path, 1e-6)
    close(cost.efficiency.log(), production.effect.amin(1, keepdim=True) - production.effect, 1e-6)


def test_slopes_that_explain_everything_leave_the_other_spreads_at_zero():
    panel, slopes, _ = simulate(10, 6, 15)
    fit = TimeVarying(shift=False).fit(tfr.Panel((panel.x * torch.tensor(slopes[:, None])).sum(-1), panel.x))
    assert (fit.status == tfr.Status.BOUNDARY).all()
    assert (fit.params[:, 2:4] == 0).all()
    close(fit.beta_path, slopes, 1e-5)
    close(fit.params[:, 4], np.sqrt(np.square(np.diff(slopes, axis=1)).mean((1, 2))), 1e-4)


def test_the_rotation_changes_nothing(monkeypatch):
    panel, *_ = simulate(2, 8, 10, missing=0.05)
    rotated = TimeVarying().fit(panel)
    assert rotated.std_errors.isfinite().any()
    monkeypatch.setattr(search, "rotates", lambda *_: False)
    for output in ("params", "loglik", "std_errors"):
        close(getattr(TimeVarying().fit(panel), output), getattr(rotated, output), 1e-6)


def test_an_exact_fit_has_every_spread_at_zero():
    x = simulate(3, 6, 8)[0].x
    fit = TimeVarying().fit(tfr.Panel(0.5 * x.sum(-1) + torch.arange(6)[:, None], x))
    assert (fit.status == tfr.Status.BOUNDARY).all()
    close(fit.params, [[0.5, 0.5, 0, 0, 0]] * 3)
    close(fit.efficiency[0, :, 0].log(), np.arange(-5, 1), 1e-6)


def test_the_parametric_bootstrap_agrees_with_the_errors_and_the_bands():
    result = tfr.fit("y ~ x0 + x1", frame(simulate(1, 20, 16, missing=0.02)[0]), **KEYS, model="tv", cost=True)
    bootstrap = result.bootstrap(400, method="parametric")
    close(bootstrap.std_errors / result.std_errors, 1, 0.12)
    widths = [np.log(table["upper"] / table["lower"]).mean() for table in (bootstrap.efficiency(), result.efficiency())]
    close(widths[0] / widths[1], 1, 0.12)


def test_slopes_that_vary_in_unlike_units_are_warned_of():
    with pytest.warns(tfr.FrontierWarning, match="x1 is measured in far larger numbers than x0"):
        tfr.fit("y ~ x0 + x1", frame(simulate(1, 6, 8)[0]).eval("x1 = 1e6 * x1"), **KEYS, model="tv")


def test_paths_carry_gradients():
    panel, *_ = simulate(1, 8, 10, missing=0.1)
    direction, x = simulate(1, 8, 10, seed=1)[0].x, panel.x.clone().requires_grad_()

    def early(x):
        return TimeVarying().fit(tfr.Panel(panel.y, x, panel.mask)).beta_path[:, :3].sum()

    early(x).backward()
    close((x.grad * direction).sum(), (early(x + 1e-5 * direction) - early(x - 1e-5 * direction)) / 2e-5, 1e-4)


@pytest.mark.parametrize("cost", [False, True])
def test_growth_accounting_follows_the_paper_and_sums_to_observed_growth(cost):
    data = frame(simulate(1, 8, 12, missing=0.15)[0])
    result = tfr.fit("y ~ x0 + x1", data.sample(frac=1, random_state=0), **KEYS, model="tv", cost=cost)
    table = result.growth_accounting().sort_index()
    close(table[["utc", "btc", "fa", "noise"]].sum(axis=1), data.groupby("firm")["y"].diff().dropna(), 1e-10)
    close(table["periods"], data.groupby("firm")["year"].diff().dropna())

    now, before = table.index, table.index - 1
    slopes = result.slope_paths().pivot(index="year", columns="term", values="estimate").loc[data["year"]].to_numpy()
    x, effect = (
        (data[["x0", "x1"]] - data[["x0", "x1"]].min()).to_numpy(),
        result.effects()["effect"].sort_index().to_numpy(),
    )
    productivity = [
        effect[now] - effect[before] + (x[at] * (slopes[now] - slopes[before])).sum(1) for at in (before, now)
    ]
    close(table["tfp"], np.mean(productivity, 0), 1e-10)  # eq. 18 to 20
    close(table["fa"], np.mean([((x[now] - x[before]) * slopes[at]).sum(1) for at in (before, now)], 0), 1e-10)

    spans = result.growth_accounting(spans=[(2001, 2005), (2006, 2010), (2011, 2011)])
    pd.testing.assert_frame_equal(result.growth_accounting(spans=5), spans)
    totals = table.query("2006 <= year <= 2010").groupby("firm").sum()
    close(spans.query("first == 2006")["btc"], totals["btc"] / totals["periods"])
    close(spans[["utc", "btc", "fa", "noise"]].sum(axis=1), spans["growth"], 1e-10)


def test_tables_of_many_sectors_equal_each_sectors_own():
    parts = [
        frame(simulate(1, 6, periods, missing=0.1)[0]).assign(sector=name) for name, periods in (("a", 8), ("b", 12))
    ]
    data = pd.concat(parts, ignore_index=True).assign(year=lambda d: pd.to_datetime(d["year"].astype(str)))
    together = tfr.fit("y ~ x0 + x1", data, **KEYS, by="sector", model="tv")
    alone = tfr.fit("y ~ x0 + x1", data.query("sector == 'a'"), **KEYS, model="tv")
    assert together.growth_accounting()[["firm", "year"]].equals(
        data[["firm", "year"]][data.duplicated(["sector", "firm"])]
    )
    spans = {"spans": [("2001", "2004"), ("2006", "2040")]}
    for method, options in (
        ("slope_paths", {}),
        ("common_trend", {}),
        ("growth_accounting", {}),
        ("growth_accounting", spans),
    ):
        ours = getattr(together, method)(**options).query("sector == 'a'").drop(columns="sector").reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, getattr(alone, method)(**options).reset_index(drop=True), atol=1e-6)
    for wrong in (0, "decades", [(2001, 2004)], [("2030", "2040")], [("2005", "2001")], []):
        with pytest.raises(tfr.SpecificationError, match="spans must be"):
            alone.growth_accounting(spans=wrong)


@pytest.mark.parametrize(
    ("labels", "span"),
    [
        ([f"2001M{month}" for month in range(1, 13)], ("2001M1", "2001M3")),
        (pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcba"), ordered=True), ("k", "j")),
        (pd.date_range("2001-12-31", periods=12, freq="YE"), ("2002", "2003")),
    ],
)
def test_spans_follow_the_calendar(labels, span):
    data = frame(simulate(1, 4, 12)[0])
    result = tfr.fit("y ~ x0", data.assign(year=pd.Series(labels).array[data["year"] - 2000]), **KEYS, model="tv")
    y = data["y"].to_numpy().reshape(4, 12)
    close(result.growth_accounting(spans=[span])["growth"], (y[:, 2] - y[:, 0]) / 2)


def test_only_likelihoods_with_the_same_diffuse_states_are_compared():
    def fit(**options):
        return tfr.fit("y ~ x0", frame(simulate(1, 6, 8)[0]), **KEYS, model="tv", **options)

    assert fit().lr_test(fit(slopes="constant")).df == 1
    with pytest.raises(tfr.SpecificationError, match="diffuse states"):
        fit(slopes="linear", common="random_walk").lr_test(fit(slopes="constant", common="linear"))


def test_slopes_that_share_a_spread_nest_only_the_same_slopes():
    def fit(**options):
        return tfr.fit("y ~ x0 + x1", frame(simulate(1, 6, 8)[0]), **KEYS, model="tv", **options)

    larger = fit(varying="~ x0")
    assert larger.lr_test(fit(varying="~ x0", firm="constant")).df == 1
    for other, named in (({"varying": "~ x1"}, "varying=x1"), ({"varying": "~ x0", "shift": False}, "shift=False")):
        with pytest.raises(tfr.SpecificationError, match=f"not nested.*{named}"):
            larger.lr_test(fit(firm="constant", **other))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x0 + year", {"common": "linear"}, "repeats one of the terms"),
        ("y ~ x0 + C(year)", {"common": "random_walk", "slopes": "constant"}, "repeats one of the terms"),
        ("y ~ x0 + firm", {}, "firm does not change over time"),
        ("y ~ x0", {"varying": "x1"}, "varying must name terms of the formula"),
        ("y ~ x0", {"varying": "x0", "slopes": "constant"}, "no slope varies"),
        ("y ~ x0", {"cov_type": "cluster"}, "tv has no cov_type 'cluster'"),
        ("y ~ x0", {"firm": "double_trend"}, "No firm is observed in 6 or more periods"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit(formula, frame(simulate(1, 6, 5)[0]), **KEYS, model="tv", **options)


@pytest.mark.slow
def test_the_truth_is_recovered_and_intervals_cover_it():
    panel, slopes, effect = simulate(1000, 15, 25)
    fit = TimeVarying().fit(panel)
    assert fit.converged.all()
    truth = torch.tensor(np.column_stack([slopes[:, -1], [[0.2, 0.2, 0.1]] * 1000]))
    close(fit.params.mean(0), truth.mean(0), 0.003)
    lower, upper = fit.conf_int()
    covered = ((lower < truth) & (truth < upper)).double().mean(0).tolist()
    fit, slopes, effect = TimeVarying().fit(panel[:200]), torch.tensor(slopes[:200]), torch.tensor(effect[:200])
    covered.append(((fit.beta_path - slopes).abs() < 1.96 * fit.beta_path_std_errors).double().mean())
    efficiency = (effect - effect.amax(1, keepdim=True)).exp()
    for (lower, upper), truth in ((fit.effect_interval(), effect), (fit.efficiency_interval(), efficiency)):
        covered.append(((lower <= truth) & (truth <= upper)).double().mean())
    assert all(0.93 < share < 0.97 for share in covered), covered
