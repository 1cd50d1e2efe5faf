import numpy as np
import pytest
import torch
from gridded import GERMAN, on_grid, panel_of, residuals
from scipy import stats
from support import close, frame

import torchfrontier as tfr
from torchfrontier.core.driver import pose
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations
from torchfrontier.models.dynamic import accuracy, objective
from torchfrontier.models.dynamic.quadrature.rules import Adaptive
from torchfrontier.simulation.german_dairy import SLOPES, german_dairy

STEADY = {"sigma_v": 0.08, "delta": -0.3, "rho": 0.75, "sigma_w": 0.4, "mu_1": -1.2, "sigma_1": 0.4 / 0.4375**0.5}
GRIDS = {"logit": (-7, 3, 160), "log": (-7.5, 3, 450)}


def fit(panel, **options):
    return tfr.estimator("dynamic", **options).fit(panel)


def named(fitted, values=None):
    return dict(zip(fitted.param_names, fitted.params[0].numpy() if values is None else values, strict=True))


def gridded(fitted, values=None, *, ahead=0, grid=None):
    """The oracle at a fit's estimates, or at other values."""
    p, panel, model = named(fitted, values), fitted.panel, fitted.estimator
    residual = (panel.y[0] - p.pop("Intercept") - p.pop("x0") * panel.x[0, ..., 0]).numpy()
    residual, mask = (np.pad(part, ((0, 0), (0, ahead))) for part in (residual, panel.mask[0].numpy()))
    if model.delta:
        z = np.pad(panel.z[0, ..., 0].numpy(), ((0, 0), (0, ahead)))
        for t in range(1, z.shape[1]):
            z[:, t] = np.where(mask[:, t], z[:, t], z[:, t - 1])
        for name in ("delta",) if model.stationary else ("delta", "mu_1"):
            p[name] = p.pop(f"{name}:Intercept") + p.pop(f"{name}:z0") * z
    if model.stationary:
        p |= {"mu_1": p["delta"] / (1 - p["rho"]), "sigma_1": p["sigma_w"] / np.sqrt(1 - p["rho"] ** 2)}
    return on_grid(residual, mask, **p, link=model.link, grid=grid or GRIDS[model.link])


@pytest.fixture(
    scope="module",
    params=[{}, {"stationary": True, "link": "log", "delta": "~ z0"}, {"delta": "~ z0"}],
    ids=["plain", "stationary-log-covariate", "covariate"],
)
def fitted(request):
    rng, options = np.random.default_rng(0), request.param
    z, mask = rng.integers(2, size=(70, 6)).astype(float), rng.random((70, 6)) > 0.2
    values = {**STEADY, "delta": -0.45 + 0.3 * z if options else -0.3}
    fitted = fit(panel_of(residuals(70, 6, **values, link=options.get("link", "logit")), mask, z), **options)
    assert fitted.status == tfr.Status.CONVERGED
    return fitted


def test_the_estimates_and_errors_are_those_of_an_independent_likelihood(fitted):
    """Along each column of the covariance's root, the likelihood has no slope and a curvature of 1."""
    estimates, root, step = fitted.params[0].numpy(), np.linalg.cholesky(fitted.cov[0].numpy()), 0.003
    peak = gridded(fitted).loglik.sum()
    assert abs(peak - float(fitted.loglik)) < 2 * float(fitted.integration_error) + 1e-8 < 1e-5
    for direction in (*root.T, root.sum(1) / len(root) ** 0.5):
        up, down = (gridded(fitted, estimates + h * direction).loglik.sum() for h in (step, -step))
        close([(up - down) / (2 * step), (2 * peak - up - down) / step**2], [0, 1], 1e-3)


@pytest.mark.parametrize("effects", ["smoothed", "filtered"])
def test_scores_and_intervals_are_those_of_the_posterior(fitted, effects):
    if effects == "filtered":
        model = fitted.estimator
        fitted = fit(fitted.panel, stationary=model.stationary, link=model.link, delta=model.delta, effects=effects)
    oracle, mask = gridded(fitted, grid=(-7, 3, 600)), fitted.panel.mask[0].numpy()
    posterior = getattr(oracle, effects)[mask]
    close(fitted.efficiency[0][mask], posterior @ oracle.efficiency, 1e-6)
    close(fitted.effect[0][mask], posterior @ np.log(oracle.efficiency), 1e-6)
    for limit, share in zip(fitted.efficiency_interval(level=0.9), (0.05, 0.95), strict=True):
        close(limit[0][mask], oracle.quantile(posterior, share), 2e-4)


def test_forecasts_are_the_posterior_of_later_periods(fitted):
    oracle, forecast = gridded(fitted, ahead=3, grid=(-7, 3, 500)), fitted.forecast(3, level=0.8)
    later = oracle.filtered[:, -3:]
    close(forecast.efficiency[0], later @ oracle.efficiency, 1e-6)
    close(forecast.effect[0], later @ np.log(oracle.efficiency), 1e-5)
    close(torch.cat([forecast.lower, forecast.upper]), [oracle.quantile(later, share) for share in (0.1, 0.9)], 2e-4)


def test_a_distant_forecast_is_the_long_run():
    fitted = fit(panel_of(residuals(60, 6, **STEADY)), stationary=True)
    close(fitted.forecast(150).efficiency[0, :, -1], fitted.long_run().estimate[0, 0].expand(60), 1e-7)


def test_the_short_ways_to_the_derivatives_equal_autograd(monkeypatch):
    """With more slopes than periods, and in several tiles."""
    drawn, model = german_dairy(tfr.Random(0), 2, 140, 4), tfr.estimator("dynamic", delta="~ z0")
    problem, _ = pose(model, Observations(drawn.y, drawn.x, drawn.x[..., :1], ObservationPattern.of(drawn.mask)))
    data, reparam, half = model._data(problem), model._reparam, torch.full((2,), 0.5).double()
    point = reparam.encode(data.k, noise=half, skew=half, sigma=half, rho=half) + 0.05
    whole = objective.QuadratureData.of(data, reparam, Adaptive.of(16))
    monkeypatch.setattr(accuracy, "items_per_block", lambda *_: 1)
    monkeypatch.setattr(accuracy, "_FEWEST_ROWS", 1)
    tiled = objective.QuadratureData.of(data, reparam, Adaptive.of(16))
    assert len(whole.tiles) == 1 < len(tiled.tiles)

    close(objective.hessian(None, point, tiled), derivatives.hessian(objective.loglik, point, whole), 1e-9)
    scores = derivatives.scores(lambda point: objective.firm_loglik(point, whole), point)
    by_tile = objective.scores(point, tiled)[:, :, 0]
    close(by_tile.mT @ by_tile, scores.mT @ scores, 1e-9)
    close(derivatives.value_and_gradient(objective.first_order, point, tiled)[1], scores.sum(1), 1e-9)


@pytest.mark.slow
def test_members_with_different_rules_equal_their_separate_fits():
    skewed = {**STEADY, "sigma_v": 0.2, "sigma_w": 0.9, "sigma_1": 1.3}
    panels = [panel_of(residuals(50, 5, **values)) for values in (skewed, {**STEADY, "delta": 0.0, "mu_1": 0.0})]
    both = fit(tfr.Panel(torch.cat([p.y for p in panels]), torch.cat([p.x for p in panels])), stationary=True)
    assert both.nodes[0] > both.nodes[1]
    for member, alone in enumerate(fit(panel, stationary=True) for panel in panels):
        for output in ("params", "std_errors", "efficiency", "nodes"):
            close(getattr(both, output)[member], getattr(alone, output)[0], 1e-6)


def test_the_log_link_does_not_depend_on_the_responses_unit():
    panel = panel_of(residuals(50, 5, **STEADY, link="log"))
    plain, stretched = (fit(tfr.Panel(unit * panel.y, panel.x), link="log") for unit in (1, 1e6))
    close(stretched.effect / 1e6, plain.effect, 1e-6)
    close(stretched.beta / stretched.std_errors[:, 1], plain.beta / plain.std_errors[:, 1], 1e-6)


@pytest.mark.slow
def test_gradients_reach_the_environmental_variables():
    z = np.random.default_rng(0).normal(size=(40, 5))
    panel = panel_of(residuals(40, 5, **{**STEADY, "delta": -0.3 + 0.2 * z}), z < 1.2, z)

    def output(z):
        fitted = fit(tfr.Panel(panel.y, panel.x, panel.mask, z=z), delta="~ z0", stationary=True)
        return fitted.efficiency.nansum() + fitted.params.sum()

    z, direction = panel.z.clone().requires_grad_(), panel.x
    up, down = (output(panel.z + h * direction) for h in (1e-5, -1e-5))
    close((torch.autograd.grad(output(z), z)[0] * direction).sum(), (up - down) / 2e-5, 1e-4)


def test_no_noise_is_a_boundary_at_which_the_residuals_are_the_effects():
    residual = residuals(60, 8, **{**STEADY, "sigma_v": 0.0})
    smooth = (residual[:, 1:] + residual[:, :-1]) / 2  # the opposite of what noise does
    fitted = fit(panel_of(smooth), stationary=True)
    p = named(fitted)
    assert fitted.status == tfr.Status.BOUNDARY and p["sigma_v"] == 0
    assert torch.equal(fitted.std_errors.isfinite(), fitted.params != 0)
    exact = (fitted.panel.y - p["Intercept"] - p["x0"] * fitted.panel.x[..., 0])[0].numpy()
    close(fitted.effect[0], exact, 1e-6)
    state, mean = np.log(np.expm1(-exact)), p["delta"] / (1 - p["rho"])
    expected = stats.norm.logpdf(state[:, 0], mean, p["sigma_w"] / np.sqrt(1 - p["rho"] ** 2)).sum()
    expected += stats.norm.logpdf(state[:, 1:], p["delta"] + p["rho"] * state[:, :-1], p["sigma_w"]).sum()
    close(fitted.loglik, [expected - np.log(-np.expm1(exact)).sum()], 1e-7)


def test_errors_keep_their_digits_without_noise_and_far_from_the_frontier():
    """Terms in 1/σ_v cancel there. Without noise, the log link's likelihood has a closed form."""
    residual = residuals(100, 8, sigma_v=0.0, delta=0.3, rho=0.8, sigma_w=0.05, mu_1=1.5, sigma_1=0.08, link="log")
    fitted = fit(panel_of((residual[:, 1:] + residual[:, :-1]) / 2), link="log", stationary=True)
    assert fitted.status == tfr.Status.BOUNDARY

    def loglik(values):
        intercept, slope, delta, rho, sigma_w = values
        state = (intercept + slope * fitted.panel.x[0, ..., 0] - fitted.panel.y[0]).log()
        first = torch.distributions.Normal(delta / (1 - rho), sigma_w / (1 - rho**2).sqrt()).log_prob(state[:, 0])
        later = torch.distributions.Normal(delta + rho * state[:, :-1], sigma_w).log_prob(state[:, 1:])
        return first.sum() + later.sum() - state.sum()

    free = fitted.params != 0
    expected = torch.linalg.inv(-torch.autograd.functional.hessian(loglik, fitted.params[free])).diag().sqrt()
    close(fitted.std_errors[free] / expected, np.ones(5), 1e-4)


def test_constant_efficiency_is_a_boundary_without_a_long_run():
    residual = residuals(60, 6, **{**STEADY, "sigma_v": 0.0, "delta": 0.0, "rho": 1.0, "sigma_w": 0.0})
    noise = 0.05 * np.diff(np.random.default_rng(2).normal(size=(60, 7)))  # which reverses, unlike a shock
    fitted = fit(panel_of(residual + noise), stationary=True)
    assert fitted.status == tfr.Status.BOUNDARY
    assert [name for name, error in named(fitted, fitted.std_errors[0]).items() if error.isnan()] == [
        "delta",
        "rho",
        "sigma_w",
    ]
    assert fitted.efficiency.std(-1).max() < 1e-4
    assert np.corrcoef(fitted.effect[0, :, 0], residual[:, 0])[0, 1] > 0.98
    assert fitted.long_run().estimate.isnan().all() and fitted.half_life().estimate.isinf().all()


def test_the_wrong_skew_has_no_optimum_under_any_rule():
    panel = panel_of(-residuals(80, 5, **STEADY))
    exact, coarse = fit(panel), fit(panel, integration="gauss_hermite", nodes=8)
    assert exact.status == coarse.status == tfr.Status.NO_FINITE_OPTIMUM
    assert coarse.iterations <= exact.iterations  # no false peak is climbed


def test_a_free_start_does_not_stop_below_the_stationary_one():
    """These data have a lower peak with persistent efficiency and no shocks, to which their moments lead."""
    panel = panel_of(residuals(40, 5, **STEADY | {"sigma_v": 0.15, "sigma_w": 0.3, "sigma_1": 0.45}, seed=26))
    free = fit(panel)
    assert free.status == tfr.Status.CONVERGED and free.loglik > fit(panel, stationary=True).loglik


@pytest.mark.slow
def test_the_dissertations_rules_report_their_error():
    panel = panel_of(residuals(50, 5, **STEADY))
    exact = fit(panel, stationary=True)
    rules = [("gauss_hermite", 40, None), ("gauss_hermite", 150, None), ("importance", 200, 1), ("importance", 200, 2)]
    fits = [fit(panel, stationary=True, integration=kind, nodes=nodes, seed=seed) for kind, nodes, seed in rules]
    for fitted, (_, nodes, _) in zip(fits, rules, strict=True):
        assert fitted.converged and fitted.nodes == nodes
        assert 0 < abs(float(fitted.loglik) - gridded(fitted).loglik.sum()) < fitted.integration_error
        assert nodes == 40 or ((fitted.params - exact.params) / exact.std_errors).abs().max() < 0.1
    assert fits[1].integration_error < fits[0].integration_error / 100
    assert fits[2].loglik != fits[3].loglik


@pytest.mark.slow
def test_a_fixed_rules_false_peak_is_not_an_optimum():
    fitted = fit(panel_of(residuals(50, 6, **{**GERMAN, "sigma_w": 0.1})), integration="gauss_hermite", nodes=8)
    assert not fitted.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "integration='importance'"),
        ({"nodes": 200}, "at most 128"),
        ({"link": "probit"}, "Unknown link"),
        ({"delta": "~ 0 + z0"}, "always has a constant"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        fit(panel_of(np.ones((4, 4)), z=np.eye(4)), **options)


def test_the_design_rotates_like_the_german_sample():
    drawn = german_dairy(tfr.Random(0), 10, 1500, 11)
    assert drawn.mask.any(-1).all() and not drawn.mask.all(-1).all()
    close(drawn.mask.sum() / 10, 7475, 0.02)
    close(drawn.effect[drawn.mask].exp().mean(), 0.7817, 0.01)  # Table 3.2


@pytest.mark.slow
def test_the_design_is_recovered_and_intervals_cover():
    drawn = german_dairy(tfr.Random(0), 40, 1500, 11)
    fitted = fit(tfr.Panel(drawn.y, drawn.x, drawn.mask))
    assert fitted.converged.all()
    z = (fitted.params - torch.tensor([0, *SLOPES, *GERMAN.values()])) / fitted.std_errors
    assert z.mean(0).abs().max() < 3.5 / 40**0.5
    close(z.std(0), np.ones(15), 0.2)
    close((z.abs() < 1.96).double().mean(), 0.95, 0.015)

    def covered(lower, upper):
        return ((lower < drawn.effect) & (drawn.effect < upper))[drawn.mask].double().mean()

    close(covered(*fitted.effect_interval()), 0.95, 0.003)
    # The intervals take the parameters as known, so they are exact only at the true ones.
    known = tfr.nn.DynamicLikelihood(initial=GERMAN, nodes=24, dtype=torch.float64)
    residuals = (drawn.y - drawn.x @ drawn.x.new_tensor(SLOPES)).flatten(0, 1)
    limits = known.efficiency_interval(residuals, drawn.mask.flatten(0, 1), level=0.5)
    close(covered(*(limit.log().view_as(drawn.y) for limit in limits)), 0.5, 0.002)


@pytest.mark.slow
def test_the_stationarity_test_has_its_size():
    panels = [panel_of(residuals(150, 5, **STEADY, seed=seed + 2)) for seed in range(100)]
    test = fit(tfr.Panel(torch.cat([p.y for p in panels]), torch.cat([p.x for p in panels]))).tests["stationarity"]
    assert stats.kstest(test.pvalue, "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("method", "cov_type"), [("firms", "cluster"), ("parametric", "hessian")])
def test_bootstrap_errors_agree_with_the_asymptotic_ones(method, cov_type):
    data = frame(panel_of(residuals(250, 6, **STEADY), np.random.default_rng(0).random((250, 6)) > 0.15))
    result = tfr.fit("y ~ x0", data, entity="firm", time="year", model="dynamic", cov_type=cov_type)
    bootstrap = result.bootstrap(100, method=method)
    table, scores = bootstrap.tidy(), result.efficiency()
    close(table["std_error"] / result.std_errors, 1, 0.15)
    assert (table["bias"].abs() < 0.5 * table["std_error"]).all()
    resampled = bootstrap.efficiency()
    assert 1 < (resampled["upper"] - resampled["lower"]).mean() / (scores["upper"] - scores["lower"]).mean() < 1.3
