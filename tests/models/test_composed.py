import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats
from statsmodels.tools import numdiff
from support import FARMS, STATES, close, draw, frame

import torchfrontier as tfr
from torchfrontier.models import BC92, PittLee
from torchfrontier.models.composed import maximum, time_paths

TRUNCATED = {"distribution": "truncated_normal"}
KEYS = {"entity": "firm", "time": "year"}


def firm_logliks(values, names, panel):
    """Battese and Coelli's (1992) likelihood as they print it."""
    p = {"mu": 0.0, "eta": 0.0, **dict(zip(names, values, strict=True))}
    y, x, mask = (part[0].numpy() for part in (panel.y, panel.x, panel.mask))
    e = np.where(mask, y - p["Intercept"] - x @ values[1 : 1 + x.shape[-1]], 0)
    g = mask * np.exp(p["eta"] * np.arange(y.shape[1])[::-1])
    v, u, rows = p["sigma_v"] ** 2, p["sigma_u"] ** 2, mask.sum(1)
    total = v + u * (g * g).sum(1)
    z, posterior = p["mu"] / np.sqrt(u), (p["mu"] * v - u * (g * e).sum(1)) / np.sqrt(u * v * total)
    normal = rows * np.log(2 * np.pi) + (rows - 1) * np.log(v) + np.log(total) + (e * e).sum(1) / v
    return (special.log_ndtr(posterior) - special.log_ndtr(z) - 0.5 * (normal + z**2 - posterior**2))[rows > 0]


@pytest.mark.parametrize(("periods", "missing"), [(7, 0.0), (7, 0.2), (30, 0.2)])
@pytest.mark.parametrize("options", [{}, TRUNCATED])
@pytest.mark.parametrize("model", [PittLee, BC92])
def test_equal_to_maximising_the_printed_likelihood(model, options, periods, missing):
    panel, _ = draw(1, 60, periods, walk=0, eta=0.3 / periods, missing=missing)
    fit = model(**options).fit(panel)
    names, params = fit.param_names, fit.params[0].numpy()
    start = [{"Intercept": 1, "sigma_v": 0.2, "mu": 0.1, "eta": 0.01}.get(name, 0.5) for name in names]
    found = optimize.minimize(lambda values: -firm_logliks(values, names, panel).sum(), start, jac="3-point")
    close(fit.loglik[0], -found.fun, 1e-8)
    close((params - found.x) / fit.std_errors[0].numpy(), 0, 1e-3)

    bread = np.linalg.inv(-numdiff.approx_hess(params, lambda values: firm_logliks(values, names, panel).sum(), 2e-5))
    scores = numdiff.approx_fprime(params, firm_logliks, args=(names, panel), centered=True)
    sandwich, firms = bread @ scores.T @ scores @ bread, len(scores)
    expected = {
        "hessian": bread,
        "opg": np.linalg.inv(scores.T @ scores),
        "robust": sandwich,
        "cluster": sandwich * firms / (firms - 1),
    }
    for cov_type, cov in expected.items():
        close(model(cov_type=cov_type, **options).fit(panel).std_errors[0].numpy() / np.sqrt(np.diag(cov)), 1, 5e-3)


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("region", [1, 3, 4, 5, 8])
@pytest.mark.slow
def test_no_random_start_finds_a_higher_maximum(states, region, cost):
    data = states[states["region"] == region]
    logs = np.log(data[["gsp", "pc", "emp"]].to_numpy()).reshape(1, -1, 17, 3) * (-1 if cost else 1)
    logs -= logs.mean((1, 2))
    panel = tfr.Panel(logs[..., 0], logs[..., 1:])
    fit, rng = BC92().fit(panel), np.random.default_rng(0)
    for _ in range(12):
        start = [0.1, *rng.uniform(0, 1, 2), 0.05, rng.uniform(0.02, 0.5), rng.normal(0, 0.1)]
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda v: -firm_logliks(v, fit.param_names, panel).sum(),
                start,
                method="L-BFGS-B",
                bounds=[(-9, 9)] * 3 + [(1e-3, 9), (1e-6, 9), (-1, 1)],
            )
        assert not -found.fun > fit.loglik + 1e-4


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("data", ["states", "farms"])
@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_a_larger_model_never_has_the_lower_likelihood(request, data, cost):
    def logliks(model, **options):
        specification = STATES if data == "states" else FARMS
        results = tfr.fit(
            data=request.getfixturevalue(data), by="region", model=model, cost=cost, **specification, **options
        )
        return np.array([result.loglik for result in results.values()])

    smallest, largest = logliks("pitt_lee"), logliks("bc92", **TRUNCATED)
    for between in (logliks("pitt_lee", **TRUNCATED), logliks("bc92")):
        assert (smallest - 1e-6 <= between).all()
        assert (between - 1e-6 <= largest).all()


def test_year_dummies_in_an_unbalanced_panel_converge(farms):
    data = farms.sample(frac=0.8, random_state=0)
    plain = tfr.fit(data=data, model="bc92", **FARMS)
    result = tfr.fit(FARMS["formula"] + " + C(season)", data, entity="id", time="season", model="bc92")
    assert result.status == tfr.Status.CONVERGED
    assert result.loglik > plain.loglik
    assert result.std_errors.notna().all()


@pytest.mark.parametrize("options", [{}, TRUNCATED])
def test_no_sign_of_inefficiency_is_least_squares_on_a_boundary(options):
    data = frame(draw(1, spread=0, walk=0)[0])
    noise = data["y"] - 0.5 * (data["x0"] + data["x1"])
    data["y"] -= noise.groupby(data["firm"]).transform("mean")
    with pytest.warns(tfr.FrontierWarning, match="cost="):
        result = tfr.fit("y ~ x0 + x1", data, model="pitt_lee", **KEYS, **options)
    pooled = sm.OLS(data["y"], sm.add_constant(data[["x0", "x1"]])).fit()
    assert result.status == tfr.Status.BOUNDARY
    assert result.params["sigma_u"] == 0
    close(result.loglik, pooled.llf)
    close(result.params[:3], pooled.params)
    close(result.std_errors[:3], pooled.bse * np.sqrt(pooled.df_resid / pooled.nobs))
    assert (result.efficiency()[["efficiency", "upper"]] == 1).all(axis=None)
    assert (result.efficiency()["lower"] < 1).all()


def test_a_cross_section_skewed_the_wrong_way_points_to_cost():
    data = frame(draw(1, 400, 1, walk=0)[0])
    assert tfr.fit("y ~ x0 + x1", data, entity="firm", model="pitt_lee").params["sigma_u"] == pytest.approx(
        0.6, abs=0.1
    )
    with pytest.warns(tfr.FrontierWarning, match="cost="):
        assert tfr.fit("y ~ x0 + x1", data, entity="firm", model="pitt_lee", cost=True).params["sigma_u"] == 0


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("options", [{}, TRUNCATED])
@pytest.mark.parametrize(("model", "eta"), [(PittLee, 0.0), (BC92, 0.0), (BC92, 0.05)])
def test_no_noise_is_a_boundary(model, eta, options, missing):
    panel, effect = draw(3, 60, noise=0, walk=0, eta=eta, missing=missing)
    fit = model(**options).fit(panel)
    noise = fit.param_names.index("sigma_v")
    assert (fit.status == tfr.Status.BOUNDARY).all()
    assert (fit.params[:, noise] == 0).all()
    assert fit.std_errors.isfinite().tolist() == [[name != "sigma_v" for name in fit.param_names]] * 3
    close(fit.beta, np.full((3, 2), 0.5), 1e-5)
    close(fit.efficiency[panel.mask], np.exp(effect)[panel.mask], 0.05)


def normal_effects(trend, noise=0.6):
    """Effects with a long upper tail, which no production frontier has, and a convex trend, which bc92 cannot have."""
    data = frame(draw(1, 80, 6, noise=noise, spread=0, walk=0)[0])
    effects, time = 0.4 * stats.skewnorm.ppf((data["firm"] + 0.5) / 80, 5), data["year"] - 2000
    return data.assign(y=data["y"] + effects + trend * time * (1 + 0.2 * time))


def test_a_finite_but_barely_determined_mu_is_pointed_out():
    result = tfr.fit("y ~ x0 + x1", normal_effects(0, noise=0.2), model="pitt_lee", **KEYS, **TRUNCATED)
    assert result.converged
    assert "barely separated from the intercept" in str(result.summary())


@pytest.mark.parametrize(("model", "trend"), [("pitt_lee", 0.0), ("bc92", 0.2)])
def test_mu_and_the_intercept_growing_together_is_no_finite_optimum(model, trend):
    data = normal_effects(trend)
    with pytest.warns(tfr.FrontierWarning, match="no finite optimum.*as mu grows.*half_normal"):
        result = tfr.fit("y ~ x0 + x1", data, model=model, **KEYS, **TRUNCATED)
    assert result.status == tfr.Status.NO_FINITE_OPTIMUM
    assert not result.converged
    assert result.std_errors.isna().all()
    limit = sm.MixedLM.from_formula("y ~ x0 + x1" + " + year" * bool(trend), data, groups="firm").fit(reml=False)
    assert limit.llf - 2 < result.loglik < limit.llf + 1e-6
    with pytest.warns(tfr.FrontierWarning, match="not estimates"):
        result.efficiency()


def test_inefficiency_with_a_heavy_tail_runs_to_the_exponential():
    data = frame(draw(1, 80, 6, spread=0, walk=0)[0])
    data["y"] -= stats.gamma.ppf((data["firm"] + 0.5) / 80, 0.4)
    with pytest.warns(tfr.FrontierWarning, match="exponential"):
        assert (
            tfr.fit("y ~ x0 + x1", data, model="pitt_lee", **KEYS, **TRUNCATED).status == tfr.Status.NO_FINITE_OPTIMUM
        )


def test_inefficiency_in_the_first_period_alone_runs_eta_to_infinity():
    data = frame(draw(1, 80, 4, spread=0, walk=0)[0])
    inefficiency = stats.halfnorm.ppf((data["firm"] + 0.5) / 80)
    data["y"] += inefficiency * data["year"].map({2000: -1.0, 2001: 0.1}).fillna(0)
    with pytest.warns(tfr.FrontierWarning, match="eta"):
        assert tfr.fit("y ~ x0 + x1", data, model="bc92", **KEYS).status == tfr.Status.NO_FINITE_OPTIMUM


def test_an_iteration_limit_is_reported(farms):
    with pytest.warns(tfr.FrontierWarning, match="max_iterations"):
        assert tfr.fit(data=farms, model="bc92", max_iterations=2, **FARMS).status == tfr.Status.ITERATION_LIMIT


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_firm_far_above_the_frontier_scores_near_one(dtype):
    panel, _ = draw(1, 200, noise=0.05, spread=0.5, walk=0)
    y = panel.y.clone()
    y[0, 0] = 1 + 0.5 * panel.x[0, 0].sum(-1) + 0.5
    y[0, 1, 3] += 40 * 0.05
    y = y.to(dtype).requires_grad_()
    fit = BC92().fit(tfr.Panel(y, panel.x.to(dtype)))
    (fit.loglik.sum() + fit.efficiency.sum()).backward()
    assert fit.converged
    assert y.grad.isfinite().all()
    assert (fit.efficiency[0, 0] > 0.99).all()


def test_a_regressor_that_is_constant_over_time_is_estimated():
    panel, _ = draw(5, 200, walk=0)
    x = torch.stack([panel.x[..., 0], panel.x[..., :1, 1].expand_as(panel.y)], -1)
    close(BC92().fit(tfr.Panel(panel.y + 0.5 * (x - panel.x).sum(-1), x)).beta, np.full((5, 2), 0.5), 0.03)


def test_intervals_cover_the_truth():
    panel, effect = draw(1000, 100, 8, walk=0, noise=0.4)
    fit = BC92().fit(panel)
    assert fit.converged.all()
    covered = (
        ((fit.params - torch.tensor([1, 0.5, 0.5, 0.4, 0.6, 0.05])).abs() < 1.96 * fit.std_errors).double().mean(0)
    )
    assert ((covered > 0.93) & (covered < 0.97)).all()
    lower, upper = (limit.numpy() for limit in fit.efficiency_interval())
    assert 0.93 < ((lower <= np.exp(effect)) & (np.exp(effect) <= upper)).mean() < 0.97


@pytest.mark.parametrize("options", [{}, TRUNCATED])
def test_no_noise_with_the_frontier_pinned_by_decay(states, options):
    x = np.log(states[["pc", "emp"]].to_numpy()).reshape(1, 48, 17, 2).repeat(3, 0)
    inefficiency = 0.3 * abs(np.random.default_rng(0).normal(size=(3, 48, 1))) * np.exp(0.05 * np.arange(17)[::-1])
    fit = BC92(max_iterations=160, **options).fit(tfr.Panel(1 + x @ [0.3, 0.6] - inefficiency, x))
    assert (fit.status == tfr.Status.BOUNDARY).all()
    close(fit.efficiency, np.exp(-inefficiency), 1e-4)


@pytest.mark.parametrize("options", [{}, TRUNCATED])
@pytest.mark.parametrize(("firms", "periods", "noise"), [(40, 2, 0.05), (12, 6, 0.1), (30, 12, 0.3)])
@pytest.mark.slow
def test_a_first_search_that_is_believed_has_the_highest_maximum(monkeypatch, options, firms, periods, noise):
    panel, _ = draw(200, firms, periods, noise=noise, walk=0, eta=0.02)
    fit = BC92(**options).fit(panel)
    monkeypatch.setattr(maximum, "_unstrained", lambda search, *_: search.data.nobs < 0)
    close(fit.loglik - BC92(**options).fit(panel).loglik, 0, 1e-4)


PATHS = {
    "pitt_lee": lambda p, t: 1 + 0 * t,
    "bc92": lambda p, t: np.exp(-p["eta"] * (t - t[-1])),
    "k90": lambda p, t: 1 / (1 + np.exp(p["b"] * t + p["c"] * t**2)),
}


@pytest.mark.parametrize(
    ("model", "distribution"),
    [
        ("k90", "half_normal"),
        ("k90", "truncated_normal"),
        ("k90", "exponential"),
        ("bc92", "gamma"),
        ("pitt_lee", "exponential"),
    ],
)
def test_any_pattern_takes_any_distribution(model, distribution):
    panel, _ = draw(1, 80, 7, spread=0, walk=0, missing=0.1)
    t, u = np.arange(1, 8), stats.gamma.ppf((np.arange(80) + 0.5) / 80, 1.6, scale=0.5)
    y = panel.y[0].numpy() - u[:, None] * PATHS[model]({"eta": 0.1, "b": -0.9, "c": 0.15}, t)
    x, mask = panel.x[0].numpy(), panel.mask[0].numpy()
    fit = tfr.estimator(model, distribution=distribution).fit(tfr.Panel(y[None], panel.x, panel.mask))
    params, errors = fit.params[0].numpy(), fit.std_errors[0].numpy()
    s, weights = special.roots_legendre(500)
    u, weights = 8 * ((s + 1) / 2) ** 3, weights * 12 * ((s + 1) / 2) ** 2

    def joint(steps):
        p = dict(zip(fit.param_names, params + steps * errors, strict=True))
        e, g = (y - p["Intercept"] - x @ [p["x0"], p["x1"]]) * mask, PATHS[model](p, t) * mask
        squares = (e * e).sum(1)[:, None] + 2 * (g * e).sum(1)[:, None] * u + (g * g).sum(1)[:, None] * u**2
        noise = np.exp(-0.5 * squares / p["sigma_v"] ** 2) / (2 * np.pi * p["sigma_v"] ** 2) ** (
            mask.sum(1)[:, None] / 2
        )
        if "normal" in distribution:
            mu = p.get("mu", 0.0)
            return noise * weights * stats.norm.pdf(u, mu, p["sigma_u"]) / special.ndtr(mu / p["sigma_u"]), g
        return noise * weights * stats.gamma.pdf(u, p.get("shape", 1), scale=p["sigma_u"]), g

    def loglik(steps):
        return np.log(joint(steps)[0].sum(1))[mask.any(1)].sum()

    assert fit.status == tfr.Status.CONVERGED
    close(fit.loglik, loglik(0), 1e-7)
    close(numdiff.approx_fprime(0 * params, loglik, 1e-4, centered=True), 0, 1e-3)
    close(np.diag(np.linalg.inv(-numdiff.approx_hess(0 * params, loglik, 3e-4))), 1, 1e-2)
    mass, g = joint(0)
    mass = (mass / mass.sum(1, keepdims=True))[:, None]
    close(fit.efficiency[0][panel.mask[0]], (mass * np.exp(-g[..., None] * u)).sum(-1)[mask], 1e-6)
    close(fit.scores("jondrow")[0][panel.mask[0]], np.exp(-g * (mass @ u))[mask], 1e-6)
    pooled = sm.OLS(y[mask], sm.add_constant(x[mask])).fit()
    close(fit.tests["inefficiency"].statistic, 2 * (loglik(0) - pooled.llf), 1e-7)


def test_a_step_in_inefficiency_runs_k90_to_infinity():
    data = frame(draw(1, 80, 6, spread=0, walk=0, noise=0.1)[0])
    data["y"] -= stats.halfnorm.ppf((data["firm"] + 0.5) / 80) * data["year"].map(
        {2002: 1.1, 2003: -0.1, 2004: 0, 2005: 0}
    ).fillna(1)
    with pytest.warns(tfr.FrontierWarning, match="no finite optimum.*b and c"):
        tfr.fit("y ~ x0 + x1", data, model="k90", **KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("region", [1, 3, 5, 8])
@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_no_other_path_gives_k90_a_higher_maximum(states, monkeypatch, region):
    def loglik(model):
        return tfr.fit(data=states[states["region"] == region], model=model, **STATES).loglik

    found, rng = loglik("k90"), np.random.default_rng(0)
    assert found >= loglik("pitt_lee") - 1e-6
    guesses = [(bool(n % 2), tuple(np.sinh(2 * rng.normal(size=2)).clip(-60, 60))) for n in range(120)]
    monkeypatch.setattr(time_paths.Logistic, "guesses", guesses)
    assert loglik("k90") < found + 1e-3
