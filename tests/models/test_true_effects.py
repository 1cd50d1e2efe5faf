import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import integrate, optimize, stats
from statsmodels.tools import numdiff
from support import close, draw, draw_by_row, frame, tensor

import torchfrontier as tfr
from torchfrontier.models.composed.likelihood import Gamma, RowError, TruncatedNormal
from torchfrontier.models.true_effects.likelihood import FirmErrors

unwarned = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")


def fit(data, model, **options):
    return tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=model, **options)


def composed(normal, half_normal):
    return stats.skewnorm(-half_normal / normal, 0, np.hypot(normal, half_normal))


def integral(residual, sigma_v, sigma_u, sigma_w, sigma_h, *, exponential=False, nodes=48):
    v, u, w, h = (tensor([[[value]]]) for value in (sigma_v, sigma_u, sigma_w, sigma_h))
    series, prior = tensor(residual)[None, None], Gamma(u) if exponential else TruncatedNormal(0 * u, u)
    return FirmErrors.of(series, series.isfinite(), RowError(v, prior), w, h).integrated(nodes)


SPREADS = [
    (0.2, 0.4, 0.3, 0.0),
    (0.2, 0.4, 0.3, 0.5),
    (0.001, 0.4, 0.3, 0.5),  # a cliff in the data
    (0.2, 0.4, 0.001, 0.5),  # a cliff in the prior
    (0.001, 0.4, 0.001, 0.5),
    (0.016, 0.4, 0.001, 1.0),  # one cliff that is sharp, and one that barely is
    (0.001, 0.4, 0.016, 1.0),
    (0.01, 0.02, 1.0, 0.0),  # a narrow peak
    (0.5, 0.1, 0.002, 0.001),
]


@pytest.mark.parametrize("spreads", SPREADS)
@pytest.mark.parametrize("exponential", [False, True])
@pytest.mark.parametrize(("periods", "outlier"), [(1, 0), (6, 0), (60, 0), (6, 40), (6, -40)])
def test_a_firm_s_likelihood_equals_a_fine_grid(spreads, exponential, periods, outlier):
    (v, u, w, h), rng = spreads, np.random.default_rng(0)
    residual = 0.3 * w - 0.7 * h + v * rng.normal(size=periods) - u * abs(rng.normal(size=periods))
    residual[0] += outlier * v
    found = integral(residual, *spreads, exponential=exponential)
    # A grid twice as wide as the window, so that mass left outside would show.
    low, high = (found.xi[..., end].item() * np.hypot(w, h) for end in (0, -1))
    effect = np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 8001 if periods > 6 else 20_001)
    e = residual - effect[:, None]
    rows = stats.exponnorm.logpdf(-e, u / v, scale=v) if exponential else skew_normal(e, v, u)
    log = rows.sum(-1) + skew_normal(effect, w, h)
    close(found.loglik.item() - log.max(), np.log(integrate.trapezoid(np.exp(log - log.max()), effect)), 3e-6)


def skew_normal(e, normal, half_normal):
    scale = np.hypot(normal, half_normal)
    return np.log(2) + stats.norm.logpdf(e, 0, scale) + stats.norm.logcdf(-e * half_normal / (normal * scale))


@pytest.mark.parametrize("spreads", SPREADS[:2])
def test_the_density_of_two_rows_integrates_to_one(spreads):
    grid = torch.arange(-5, 3.5, 0.12, dtype=torch.float64)
    residual, (v, u, w, h) = torch.cartesian_prod(grid, grid)[None], tensor(spreads)[:, None, None, None]
    firms = FirmErrors.of(residual, residual.isfinite(), RowError(v, TruncatedNormal(0 * u, u)), w, h)
    close(firms.integrated(48).loglik.exp().sum() * 0.12**2, 1, 1e-8)


@pytest.mark.parametrize("spreads", [(0.2, 0.4, 0.3, 0.5), (0.05, 0.4, 0.3, 0.2), (0.2, 0.1, 0.05, 0.5)])
def test_scores_equal_integration_over_the_heterogeneity_and_both_inefficiencies(spreads):
    (v, u, w, h), residual, step = spreads, np.array([-0.9, -0.3, -0.5]), 0.004
    found, grid = integral(residual, *spreads), (np.arange(600) + 0.5) * step
    effect = np.arange(-2.4, 1.5, 0.01)[:, None]
    of_h = stats.halfnorm.pdf(grid, scale=h) * stats.norm.pdf(effect + grid, 0, w)
    of_u = stats.halfnorm.pdf(grid, scale=u) * stats.norm.pdf(residual[0] - effect + grid, 0, v)
    joint = (of_h * composed(v, u).pdf(residual[1:] - effect).prod(-1, keepdims=True)).T @ of_u
    mass = np.bincount(np.add.outer(np.arange(600), np.arange(600)).ravel(), joint.ravel()) / joint.sum()
    total = (np.arange(len(mass)) + 1) * step
    close(found.mean()[..., 0], mass @ total, 1e-4)
    close(found.log_efficiency()[..., 0].exp(), mass @ np.exp(-total), 1e-4)
    for probability in (0.025, 0.5, 0.975):
        close(np.interp(found.quantile(probability)[0, 0, 0], total + step / 2, mass.cumsum()), probability, 2e-3)

    def distance(parts):
        return (((residual - parts[0] + parts[1] + parts[2:]) / v) ** 2).sum() + ((parts / [w, h, u, u, u]) ** 2).sum()

    mode = optimize.minimize(distance, np.zeros(5), bounds=[(None, None)] + [(0, None)] * 4, tol=1e-14).x
    close(found.mode()[0, 0], mode[1] + mode[2:], 1e-5)


def test_gtre_maximises_the_likelihood_on_a_grid():
    panel, _ = draw_by_row(1, 60, 6)
    panel = tfr.Panel(panel.y + tensor(composed(0.3, 0.8).ppf((np.arange(60) + 0.5) / 60))[:, None], panel.x)
    result, y, x = fit(frame(panel), "gtre"), panel.y[0].numpy(), panel.x[0].numpy()
    params, errors, effect = result.params.to_numpy(), result.std_errors.to_numpy(), np.arange(-4.5, 2, 0.05)

    def loglik(steps):
        intercept, *slopes, v, u, w, h = params + steps * errors
        rows = skew_normal((y - intercept - x @ slopes)[..., None] - effect, v, u).sum(1)
        return np.log(0.05 * np.exp(rows + skew_normal(effect, w, h)).sum(-1)).sum()

    assert result.status == tfr.Status.CONVERGED
    close(result.loglik, loglik(0), 1e-8)
    close(numdiff.approx_fprime(0 * params, loglik, 1e-4, centered=True), 0, 1e-4)
    close(np.diag(np.linalg.inv(-numdiff.approx_hess(0 * params, loglik, 1e-3))), 1, 2e-3)

    parts, scores = result.components(), result.efficiency()
    close(parts["persistent"] * parts["transient"], scores["efficiency"], 0.02)
    assert parts.groupby("firm")[["heterogeneity", "persistent"]].std().max(axis=None) < 1e-12
    close(parts["heterogeneity"].mean(), 0, 1e-6)  # the intercept's first-order condition
    assert result.integration_error < 1e-6
    assert "Integration" in str(result.summary())


def test_too_few_nodes_are_pointed_out():
    data = frame(draw_by_row(1, heterogeneity=0.3)[0])
    with pytest.warns(tfr.FrontierWarning, match="Raise nodes"):
        coarse = fit(data, "tre", nodes=12)
    assert abs(coarse.loglik - fit(data, "tre").loglik) < 2 * coarse.integration_error


def test_tre_without_effects_is_sfa():
    data = frame(draw_by_row(1)[0])
    data["y"] -= (data["y"] - 0.5 * (data["x0"] + data["x1"])).groupby(data["firm"]).transform("mean")
    result, pooled = fit(data, "tre"), fit(data, "sfa")
    assert (result.status, result.params["sigma_w"], result.tests["heterogeneity"].pvalue) == (
        tfr.Status.BOUNDARY,
        0,
        1,
    )
    close(result.tidy()[:-1], pooled.tidy(), 1e-5)
    close(result.scores(), pooled.scores(), 1e-6)
    ours, theirs = result.efficiency(), pooled.efficiency()
    close(ours[["efficiency", "effect"]], theirs[["efficiency", "effect"]], 1e-3)
    # The intervals also span those at the upper limit of sigma_w.
    assert (ours["lower"] < theirs["lower"] + 1e-3).all() and (ours["upper"] > theirs["upper"] - 1e-3).all()


def test_tre_without_inefficiency_is_the_mixed_model():
    data = frame(draw_by_row(1, heterogeneity=0.3)[0])
    with pytest.warns(tfr.FrontierWarning, match="cost="):
        result = fit(data, "tre", cost=True)
    mixed = sm.MixedLM.from_formula("y ~ x0 + x1", data, groups="firm").fit(reml=False)
    close(result.loglik, mixed.llf, 1e-6)
    close(result.params, [*mixed.fe_params, mixed.scale**0.5, 0, mixed.cov_re.iloc[0, 0] ** 0.5], 1e-3)
    assert result.tests["skewness"].pvalue > 0.5
    close(fit(data, "tre").tests["inefficiency"].statistic, 2 * (fit(data, "tre").loglik - mixed.llf), 1e-5)


def same_scores_with_room_for_more(result, smaller, tolerance):
    """The larger model's intervals allow for the part that it estimates at zero."""
    ours, theirs = result.efficiency(), smaller.efficiency()
    close(ours[["efficiency", "effect"]], theirs[["efficiency", "effect"]], tolerance)
    assert ((ours["lower"] < theirs["lower"] + tolerance) & (ours["upper"] > theirs["upper"] - tolerance)).all()


@pytest.mark.slow
def test_gtre_without_persistent_inefficiency_is_tre():
    data = frame(draw_by_row(1, persistent=-0.6)[0])
    result, smaller = fit(data, "gtre"), fit(data, "tre")
    assert result.params["sigma_h"] == 0
    close(result.tidy().iloc[:-1, :4], smaller.tidy().iloc[:, :4], 1e-5)
    same_scores_with_room_for_more(result, smaller, 1e-6)


@unwarned
@pytest.mark.slow
def test_gtre_with_persistent_inefficiency_alone_is_pitt_lee():
    data = frame(draw(1, 40, 6, spread=0, walk=0, noise=0)[0])
    data["y"] += 0.2 * abs(np.random.default_rng(0).normal(size=240)) - stats.expon.ppf((data["firm"] + 0.5) / 40)
    result, smaller = fit(data, "gtre"), fit(data, "pitt_lee")
    assert result.params[["sigma_u", "sigma_w"]].tolist() == [0, 0]
    close(result.loglik - smaller.loglik, 0, 1e-3)
    close(result.params.drop(["sigma_u", "sigma_w"]), smaller.params, 1e-3)
    same_scores_with_room_for_more(result, smaller, 3e-3)


@pytest.mark.slow
def test_no_noise_is_a_boundary_with_errors_for_the_rest():
    data = frame(draw(1, 40, 6, spread=0, walk=0, noise=0)[0])
    rng = np.random.default_rng(0)
    data["y"] += 0.3 * rng.normal(size=40)[data["firm"]] - 0.3 * rng.exponential(size=240)
    result = fit(data, "tre")
    assert (result.status, result.params["sigma_v"]) == (tfr.Status.BOUNDARY, 0)
    assert result.std_errors.drop("sigma_v").notna().all()
    assert result.integration_error < 1e-3


def test_a_cross_section_is_refused():
    with pytest.raises(tfr.DataError, match=r"more than once.*sfa"):
        fit(frame(draw(1, 50, 1)[0]), "tre")


@pytest.mark.slow
@pytest.mark.parametrize(("model", "persistent"), [("tre", 0.0), ("gtre", 0.8)])
def test_the_truth_is_recovered(model, persistent):
    panel, effect = draw_by_row(4, 300, 4, heterogeneity=0.25, persistent=persistent)
    fitted = tfr.estimator(model).fit(panel)
    truth = tensor([1, 0.5, 0.5, 0.15, 0.35, 0.25, persistent])[: fitted.params.shape[1]]
    distances = (fitted.params - truth) / fitted.std_errors
    assert (distances.mean(0).abs() < 3 / 4**0.5).all()
    assert 0.002 < stats.chi2.cdf(distances.square().sum(), distances.numel()) < 0.998
    lower, upper = (limit.numpy() for limit in fitted.efficiency_interval())
    assert 0.93 < ((lower <= np.exp(effect)) & (np.exp(effect) <= upper)).mean() < 0.965


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"distribution": "exponential"}, {"distribution": "truncated_normal", "mu": "~ a"}]
)
def test_determinants_are_recovered(options):
    data, rng = frame(draw(1, 120, 6, spread=0, walk=0)[0]), np.random.default_rng(0)
    a = rng.normal(size=len(data))
    if "mu" in options:
        u, truth = stats.truncnorm.rvs(-a, np.inf, 0.5 * a, 0.5, random_state=rng), {"mu:a": 0.5, "sigma_u": 0.5}
    else:
        u, truth = rng.exponential(0.3 * np.exp(0.4 * a)), {"log_sigma_u:a": 0.4, "log_sigma_u:Intercept": np.log(0.3)}
        options = options | {"log_sigma_u": "~ a"}
    result = fit(
        data.assign(a=a, y=data["y"] + 0.3 * rng.normal(size=120)[data["firm"]] - u), "tre", starts=2, **options
    )
    for name, value in (truth | {"sigma_w": 0.3, "sigma_v": 0.2}).items():
        assert abs(result.params[name] - value) < 3 * result.std_errors[name]
    assert (result.marginal_effects()["d_a"] > 0).all()


@pytest.mark.slow
def test_the_skewness_test_has_its_size_under_random_effects():
    panel, _ = draw(2000, 60, 4, walk=0, eta=0)  # the effects are skewed, which must not count
    estimates = tfr.estimator("sfa", max_iterations=1).fit(panel)
    statistic = tfr.estimator("tre").tests()["skewness"].compute(estimates).statistic
    close([statistic.mean(), statistic.std()], [0, 1], 0.06)
