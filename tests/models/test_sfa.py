"""Frontiers whose rows are independent, against likelihoods written with scipy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats
from statsmodels.tools import numdiff
from support import BY_ROW, FARMS, case_of, close, draw, draw_by_row, frame, quick

import torchfrontier as tfr

unwarned = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
BOTH = {"log_sigma_u": "~ a + b", "log_sigma_v": "~ b"}


def sample(rows=600, seed=0):
    """Inefficiency's mean rises with a, and its spread with b."""
    rng = np.random.default_rng(seed)
    x, a, b = rng.normal(size=(3, rows))
    mu, sigma_u = 0.1 + 0.3 * a, 0.6 * np.exp(0.2 * b)
    u = stats.truncnorm.rvs(-mu / sigma_u, np.inf, mu, sigma_u, random_state=rng)
    y = 1 + 0.5 * x + 0.25 * rng.normal(size=rows) - u
    return pd.DataFrame({"firm": range(rows), "y": y, "x": x, "a": a, "b": b})


def fit(data, model="sfa", **options):
    return tfr.fit("y ~ x", data, entity="firm", model=model, **options)


def index(params, name, data):
    """A parameter in each row."""
    for prefix, link in ((f"{name}:", lambda values: values), (f"log_{name}:", np.exp)):
        if terms := {key.removeprefix(prefix): value for key, value in params.items() if key.startswith(prefix)}:
            return link(sum(value * np.asarray(data.get(term, 1.0)) for term, value in terms.items()))
    return params.get(name, 0.0)


def logliks(values, names, data, distribution):
    p = dict(zip(names, values, strict=True))
    e, (v, u, mu) = (
        (data["y"] - p["Intercept"] - p["x"] * data["x"]).to_numpy(),
        (index(p, name, data) for name in ("sigma_v", "sigma_u", "mu")),
    )
    if distribution == "exponential":
        return stats.exponnorm.logpdf(-e, u / v, scale=v)
    if distribution == "gamma":
        t = e / v + v / u
        cylinder = np.log(special.pbdv(-p["shape"], t)[0]) + t**2 / 4
        return stats.norm.logpdf(e, 0, v) + p["shape"] * np.log(v / u) + cylinder
    s = np.hypot(u, v)
    return (
        stats.norm.logpdf(e, -mu, s) + special.log_ndtr(mu * v / (s * u) - e * u / (s * v)) - special.log_ndtr(mu / u)
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        BOTH,
        {"distribution": "exponential", "log_sigma_u": "~ a"},
        {"distribution": "gamma"},
        {"distribution": "truncated_normal", "mu": "~ a - 1"},
        {"distribution": "truncated_normal", "mu": "~ a", **BOTH},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_equal_to_maximising_the_printed_likelihood(options):
    data, distribution = sample(), options.get("distribution")
    result = fit(data, starts=4, **options)
    params, errors, arguments = (
        result.params.to_numpy(),
        result.std_errors.to_numpy(),
        (result.params.index, data, distribution),
    )

    def total(steps):
        return logliks(params + steps * errors, *arguments).sum()

    found = optimize.minimize(lambda steps: -total(steps), np.full(len(params), 0.1), jac="3-point")
    close(result.loglik, -found.fun, 1e-8)
    close(found.x, 0, 2e-3)
    bread = np.linalg.inv(-numdiff.approx_hess(0 * params, total, 1e-3))
    close(np.diag(bread), 1, 2e-3)
    scores = numdiff.approx_fprime(params, logliks, args=arguments, centered=True) * errors
    robust = fit(data, starts=4, cov_type="robust", **options).std_errors
    close((robust / errors) ** 2, np.diag(bread @ scores.T @ scores @ bread), 5e-3)


def test_bc95_is_sfa_with_a_truncated_normal_whatever_the_determinants_units():
    data = sample()
    result = fit(data, "bc95", mu="~ a", starts=2)
    moved = fit(data.assign(a=1e9 + 1e6 * data["a"]), distribution="truncated_normal", mu="~ a", starts=2)
    assert list(result.params.index)[2:] == ["sigma_v", "sigma_u", "mu:Intercept", "mu:a"]
    close(moved.params["mu:a"] * 1e6, result.params["mu:a"])
    close(moved.efficiency(), result.efficiency())


def test_sfa_is_pitt_lee_with_each_row_a_firm():
    for distribution in ("half_normal", "exponential"):
        result, other = (fit(sample(), model, distribution=distribution) for model in ("sfa", "pitt_lee"))
        close(result.tidy(), other.tidy(), 1e-5)
        close(result.scores(), other.scores(), 1e-6)


def test_scores_and_marginal_effects_equal_those_of_scipy_s_truncated_normal():
    data = sample()
    result = fit(data, "bc95", mu="~ a", starts=1, **BOTH)
    p, rows = result.params.to_dict(), data[:5]

    def prior(rows):
        mu, sigma_u = index(p, "mu", rows), index(p, "sigma_u", rows)
        return stats.truncnorm(-mu / sigma_u, np.inf, mu, sigma_u)

    u = (np.arange(20_000)[:, None] + 0.5) * 4e-4
    residual = (rows["y"] - p["Intercept"] - p["x"] * rows["x"]).to_numpy()
    mass = prior(rows).pdf(u) * stats.norm.pdf(residual + u, 0, index(p, "sigma_v", rows))
    mass, scores = mass / mass.sum(0), result.scores()[:5]
    close(scores["battese_coelli"], (mass * np.exp(-u)).sum(0), 1e-6)
    close(scores["jondrow"], np.exp(-(mass * u).sum(0)), 1e-6)
    close(scores["mode"], np.exp(-u[mass.argmax(0), 0]), 3e-4)
    close(result.efficiency()["lower"][:5], np.exp(-u[(mass.cumsum(0) < 0.975).sum(0), 0]), 3e-4)

    moments = {
        "mean": lambda d: d.mean(),
        "variance": lambda d: d.var(),
        "efficiency": lambda d: 4e-4 * np.exp(-u[:, 0]) @ d.pdf(u),
    }
    for of, moment in moments.items():
        for name in "ab":
            up, down = (moment(prior(rows.assign(**{name: rows[name] + h}))) for h in (1e-5, -1e-5))
            close(result.marginal_effects(of)[f"d_{name}"][:5], (up - down) / 2e-5, 1e-5)
    assert "Mean marginal effect" in str(result.summary())


def test_gradients_reach_the_determinants():
    data = sample(300)
    y, x, z = (torch.tensor(data[columns].to_numpy())[None, :, None] for columns in ("y", ["x"], ["a", "b"]))
    model, direction = tfr.estimator("bc95", mu="~ z0", log_sigma_v="~ z1", starts=1), z.flip(1)

    def target(z):
        fitted = model.fit(tfr.Panel(y, x, z=z))
        return fitted.efficiency.sum() + fitted.params.sum() + fitted.loglik.sum()

    (gradient,) = torch.autograd.grad(target(z.requires_grad_()), z)
    close((gradient * direction).sum(), (target(z + 1e-5 * direction) - target(z - 1e-5 * direction)) / 2e-5, 1e-4)


def test_the_tests_equal_their_formulas():
    data = sample()
    pooled = sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    result = fit(data, "bc95", mu="~ a", starts=1)
    ratio, skewness = result.tests["inefficiency"], result.tests["skewness"]
    close([ratio.statistic, ratio.df], [2 * (result.loglik - pooled.llf), 3])
    close(ratio.pvalue / stats.chi2.sf(ratio.statistic, [2, 3]).mean(), 1, 1e-6)
    close(skewness.statistic, stats.skew(pooled.resid) * np.sqrt(len(data) / 6))
    close(skewness.pvalue / stats.norm.cdf(skewness.statistic), 1, 1e-6)


@pytest.mark.parametrize("distribution", ["half_normal", "exponential", "truncated_normal", "gamma"])
def test_residuals_skewed_the_wrong_way_are_least_squares_on_a_boundary(distribution):
    data = sample(250)
    with pytest.warns(tfr.FrontierWarning, match="cost="):
        result = fit(data, distribution=distribution, cost=True)
    pooled = sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    assert result.status == tfr.Status.BOUNDARY
    assert result.params["sigma_u"] == 0
    close([result.loglik, *result.params[:2]], [pooled.llf, *pooled.params])
    close(result.std_errors[:2], pooled.bse * np.sqrt(pooled.df_resid / pooled.nobs))
    assert (result.efficiency()[["efficiency", "upper"]] == 1).all(axis=None)
    assert (result.efficiency()["lower"] < 1).all()
    assert result.tests["inefficiency"].pvalue == 1


@pytest.mark.parametrize("options", [{"log_sigma_u": "~ a", "starts": 4}, {"model": "mols", "noise": False}], ids=str)
def test_the_wrong_side_is_pointed_out_where_sigma_u_stays_above_zero(options):
    data = sample()
    with pytest.warns(tfr.FrontierWarning, match="skewed the wrong way. Check that cost="):
        assert fit(data, cost=True, **options).status == tfr.Status.CONVERGED
    assert not fit(data, **options).message


def test_least_squares_is_weighted_where_the_noise_has_determinants():
    data = sample(250)
    with pytest.warns(tfr.FrontierWarning, match="weighted least squares"):
        result = fit(data, cost=True, log_sigma_v="~ b", starts=2)
    weights = index(result.params, "sigma_v", data) ** -2
    close(result.params[:2], sm.WLS(data["y"], sm.add_constant(data["x"]), weights).fit().params, 1e-5)


def test_no_noise_is_the_quadratic_programme():
    data = frame(draw(1, 60, 1, 1, noise=0, walk=0)[0]).rename(columns={"x0": "x"})
    with pytest.warns(tfr.FrontierWarning, match="sigma_v is zero"):
        result = fit(data)
    design, y = sm.add_constant(data["x"]).to_numpy(), data["y"].to_numpy()
    above = optimize.LinearConstraint(design, lb=y)
    envelope = optimize.minimize(lambda b: ((design @ b - y) ** 2).sum(), [2, 0.5], constraints=above, tol=1e-12)
    assert result.status == tfr.Status.BOUNDARY
    assert "sigma_v is zero" in result.message
    assert "far too small" in result.message
    close(result.params, [*envelope.x, 0, np.sqrt(envelope.fun / 60)], 1e-3)
    assert result.std_errors.drop("sigma_v").notna().all()


def test_a_heavy_tail_runs_the_truncated_normal_to_the_exponential():
    data = sample(400)
    data["y"] = data["x"] + 0.2 * data["a"] - stats.gamma.ppf((data["firm"] + 0.5) / 400, 0.5)
    with pytest.warns(tfr.FrontierWarning, match="no finite optimum.*distribution='exponential'"):
        result = fit(data, "bc95")
    close(result.loglik - fit(data, distribution="exponential").loglik, 0, 0.02)


@pytest.mark.slow
def test_a_group_without_inefficiency_has_no_finite_coefficient():
    data = sample(400)
    best = data["firm"] % 2 == 0
    data = data.assign(best=best * 1.0, y=data["y"].mask(best, 1.5 + 0.5 * data["x"] + 0.1 * data["a"].abs()))
    with pytest.warns(tfr.FrontierWarning, match="no finite optimum.*determinants"):
        fit(data, distribution="exponential", log_sigma_u="~ best", starts=2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distribution", ["half_normal", "exponential"])
def test_an_outlier_of_40_sigma_leaves_all_finite(distribution, dtype):
    panel, _ = draw(1, 4000, 1, noise=0.05, spread=0.5, walk=0)
    y = panel.y.clone()
    y[0, 0] = 1 + 0.5 * panel.x[0, 0].sum(-1) + 40 * 0.05
    y = y.to(dtype).requires_grad_()
    fitted = tfr.estimator("sfa", distribution=distribution).fit(tfr.Panel(y, panel.x.to(dtype)))
    (fitted.loglik.sum() + fitted.efficiency.sum()).backward()
    assert fitted.converged
    assert y.grad.isfinite().all()
    assert fitted.efficiency[0, 0] > 0.98


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mu": "~ a"}, tfr.SpecificationError, "distribution='truncated_normal'"),
        ({"log_sigma_u": "~ a - 1"}, tfr.SpecificationError, "needs its constant"),
        ({"model": "bc95", "distribution": "gamma"}, tfr.SpecificationError, "truncated_normal"),
        ({"log_sigma_v": "~ a + I(2 * a)"}, tfr.DataError, "collinear"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(sample(100), **options)


def test_marginal_effects_need_determinants():
    with pytest.raises(tfr.SpecificationError, match="no determinants"):
        fit(sample()).marginal_effects()


def test_cols_is_least_squares_raised_to_the_best_row(farms):
    result = tfr.fit(data=farms, model="cols", **FARMS)
    logs = np.log(farms[["goutput", "size", "totlabor", "seed", "urea"]])
    pooled = sm.OLS(logs["goutput"], sm.add_constant(logs.iloc[:, 1:])).fit()
    close(result.params, pooled.params.to_numpy() + np.eye(5)[0] * pooled.resid.max())
    close(result.std_errors, [np.nan, *pooled.bse[1:]])
    close(result.efficiency()["efficiency"], np.exp(pooled.resid - pooled.resid.max()))
    assert result.efficiency()["efficiency"].max() == 1
    robust = tfr.fit(data=farms, model="cols", cov_type="robust", **FARMS)
    close(robust.std_errors[1:], pooled.HC1_se[1:])


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("distribution", ["half_normal", "exponential", "gamma"])
def test_mols_matches_the_moments_of_the_residuals(distribution, noise):
    data = sample(2000)
    data["y"] = data["x"] + 0.5 * data["a"] - stats.gamma.ppf((data["firm"] + 0.5) / 2000, 2, scale=0.25)
    result, pooled = (
        fit(data, "mols", distribution=distribution, noise=noise),
        sm.OLS(data["y"], sm.add_constant(data["x"])).fit(),
    )
    p = result.params
    u = (
        stats.halfnorm(scale=p["sigma_u"])
        if distribution == "half_normal"
        else stats.gamma(p.get("shape", 1), scale=p["sigma_u"])
    )
    mean, variance, skewness, kurtosis = u.stats("mvsk")
    implied = [variance + p.get("sigma_v", 0) ** 2, skewness * variance**1.5, kurtosis * variance**2]
    second, third, fourth = stats.moment(-pooled.resid, [2, 3, 4])
    used = len(p) - 2
    close(implied[:used], [second, third, fourth - 3 * second**2][:used])
    close(p[:2], pooled.params + np.array([mean, 0]))
    if not noise:
        close(result.efficiency()["efficiency"], np.exp(pooled.resid - mean).clip(upper=1))


def test_mols_reports_both_failures_of_the_moments():
    data = sample()
    with pytest.warns(tfr.FrontierWarning, match="cost="):
        assert fit(data, "mols", cost=True).params["sigma_u"] == 0
    result = fit(data.assign(y=data["x"] - np.exp(data["a"])), "mols")
    assert (result.status, result.params["sigma_v"]) == (tfr.Status.BOUNDARY, 0)


@unwarned
@pytest.mark.slow
@pytest.mark.parametrize("cost", [False, True])
def test_a_larger_model_never_has_the_lower_likelihood(farms, cost):
    def logliks(**options):
        results = tfr.fit(data=farms[farms["season"] <= 3], by="region", model="sfa", cost=cost, **FARMS, **options)
        return np.array([result.loglik for result in results.values()])

    half, truncated = logliks(), logliks(distribution="truncated_normal")
    assert (half - 1e-4 <= truncated).all()
    assert (half - 1e-4 <= logliks(log_sigma_u="~ log(price)", starts=4)).all()
    assert (truncated - 1e-4 <= logliks(distribution="truncated_normal", mu="~ log(price)")).all()


@pytest.mark.slow
def test_intervals_cover_the_truth_and_the_tests_have_their_size():
    panel, effect = draw(4000, 1000, 1, walk=0, noise=0.3)
    fitted = tfr.estimator("sfa").fit(panel)
    covered = (
        ((fitted.params - torch.tensor([1, 0.5, 0.5, 0.3, 0.6])).abs() < 1.96 * fitted.std_errors).double().mean(0)
    )
    assert ((covered > 0.93) & (covered < 0.97)).all()
    lower, upper = (limit.numpy() for limit in fitted.efficiency_interval())
    assert 0.94 < ((lower <= np.exp(effect)) & (np.exp(effect) <= upper)).mean() < 0.96

    null = tfr.estimator("sfa").fit(draw(1500, 400, 1, walk=0, spread=0)[0])
    for name in ("skewness", "inefficiency"):
        assert 0.033 < (null.tests[name].pvalue < 0.05).double().mean() < 0.067


@unwarned
@pytest.mark.slow
def test_these_models_run_in_a_study_and_in_a_bootstrap():
    models = [quick(name) for name in (*BY_ROW, "k90")]
    table = tfr.simulate("dks4", estimators=models, n_firms=12, n_periods=5, replications=2).table()
    assert table[["mse_beta", "mse_efficiency"]].notna().all(axis=None)
    for name, model in zip(BY_ROW, models, strict=False):
        data = frame(draw_by_row(1, 24, 5, **case_of(name).by_row)[0])
        result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=model)
        bootstrap = result.bootstrap(12, method="firms" if name == "cols" else "parametric")
        assert bootstrap.failed <= 3 * (name == "bc95")  # in so few rows a truncated normal can run to its limit
        slopes = bootstrap.tidy().loc[["x0", "x1"]]
        assert (slopes["bias"].abs() < 2 * slopes["std_error"]).all()
        close(np.log(slopes["std_error"] / result.std_errors[slopes.index]), 0, 0.8)
        scores = bootstrap.efficiency()
        assert scores["efficiency"].between(scores["lower"], scores["upper"]).mean() > 0.8


@pytest.mark.slow
def test_the_errors_of_mols_are_the_spread_of_its_estimates():
    fitted = tfr.estimator("mols").fit(draw(600, 3000, 1, walk=0, noise=0.3)[0])
    close(fitted.std_errors.square().mean(0).sqrt() / fitted.params.std(0), 1, 0.05)
    close(fitted.params.mean(0), [1, 0.5, 0.5, 0.3, 0.6], 0.003)
