"""The Kalman estimator's six dynamics, its tests and its forecasts."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from statsmodels.tools import numdiff
from support import STATES, close, dense_effect, frame

import torchfrontier as tfr
from torchfrontier.models import Kalman
from torchfrontier.models.kalman.dynamics import DYNAMICS

TRUTH = {
    "level": {"sigma_v": 0.3, "sigma_level": 0.3},
    "drift": {"sigma_v": 0.3, "sigma_level": 0.3},
    "trend": {"sigma_v": 0.3, "sigma_level": 0.4, "sigma_slope": 0.15},
    "ar1": {"sigma_v": 0.3, "sigma_level": 0.3, "rho": 0.8},
    "stationary_ar1": {"sigma_v": 0.3, "sigma_level": 0.3, "rho": 0.8},
    "ar1_trend": {"sigma_v": 0.3, "sigma_level": 0.5, "sigma_slope": 0.15, "rho": 0.7},
}
KEYS = {"entity": "firm", "time": "year"}
every_dynamics = pytest.mark.parametrize("dynamics", DYNAMICS)


def simulate(dynamics, batch, firms, periods, *, missing=0.0, start=30.0, **changed):
    """Slopes of 0.5, an intercept of 1, and the effects. Diffuse states start with the spread `start`."""
    rng, kind, shape = np.random.default_rng(0), DYNAMICS[dynamics], (batch, firms)
    truth = {"rho": 1.0, "sigma_slope": 0.0} | TRUTH[dynamics] | changed
    level = rng.normal(0, start if kind.diffuse else truth["sigma_level"] / (1 - truth["rho"] ** 2) ** 0.5, shape)
    slope, effect = rng.normal(0, start / 30 * kind.has_slope, shape), np.empty((*shape, periods))
    for period in range(periods):
        effect[..., period] = level
        level = truth["rho"] * level + slope + rng.normal(0, truth["sigma_level"], shape)
        slope = slope + rng.normal(0, truth["sigma_slope"], shape)
    x = rng.normal(size=(*effect.shape, 2)) + 0.3 * rng.normal(size=(*effect.shape, 2)).cumsum(2)
    y = kind.intercept + 0.5 * x.sum(-1) + effect + rng.normal(0, truth["sigma_v"], effect.shape)
    return tfr.Panel(y, x, rng.random(y.shape) >= missing), effect


def dense_loglik(dynamics, panel):
    y, x, mask = (values[0].numpy() for values in (panel.y, panel.x, panel.mask))
    kind = DYNAMICS[dynamics]

    def loglik(params):
        residual = y - kind.intercept * params[0] - x @ params[int(kind.intercept) : kind.intercept + 2]
        own = dict(zip(TRUTH[dynamics], params[kind.intercept + 2 :], strict=True))
        firms = zip(residual, mask, strict=True)
        return sum(dense_effect(r[m], m.nonzero()[0], **own, diffuse=kind.diffuse)[0] for r, m in firms if m.any())

    return loglik


def true_params(dynamics):
    return [1.0] * DYNAMICS[dynamics].intercept + [0.5, 0.5, *TRUTH[dynamics].values()]


@pytest.mark.parametrize(
    ("dynamics", "missing"), list(zip(list(DYNAMICS)[1:], [0.0, 0.15, 0.0, 0.15, 0.15], strict=True))
)
def test_estimates_and_errors_are_those_of_the_dense_likelihood(dynamics, missing):
    panel, _ = simulate(dynamics, 1, 6, 20, missing=missing)
    fit, loglik = Kalman(dynamics=dynamics).fit(panel), dense_loglik(dynamics, panel)
    params, free = fit.params[0].numpy(), fit.std_errors[0].isfinite().numpy()
    close(fit.loglik[0], loglik(params))
    # An explosive rho makes the dense covariance singular to rounding, so the search must not step there.
    bounds = [(-0.99, 0.99) if name == "rho" else (None, None) for name in TRUTH[dynamics]]
    bounds = [(None, None)] * (len(params) - len(bounds)) + bounds
    found = optimize.minimize(
        lambda point: -loglik(point), true_params(dynamics), method="SLSQP", bounds=bounds, tol=1e-10
    )
    close(fit.loglik[0], -found.fun, 1e-9)
    cov = np.linalg.inv(-numdiff.approx_hess(params, loglik)[free][:, free])
    close(fit.std_errors[0, free].numpy() / np.sqrt(np.diag(cov)), 1, 1e-3)


@pytest.mark.parametrize(
    "options", [{"square_root": True}, {"prior_variance": 1e8}, {"prior_variance": 1e8, "square_root": True}]
)
@pytest.mark.parametrize("dynamics", ["level", "trend", "ar1"])
def test_the_papers_filters_agree_with_the_default(dynamics, options):
    panel, _ = simulate(dynamics, 2, 20, 8, start=3.0)
    fit, other = Kalman(dynamics=dynamics).fit(panel), Kalman(dynamics=dynamics, **options).fit(panel)
    assert other.converged.all()
    for output in ("params", "loglik", "std_errors", "efficiency"):
        close(getattr(other, output), getattr(fit, output), 1e-4)


def test_a_larger_model_never_has_the_lower_likelihood():
    panel, _ = simulate("drift", 100, 8, 9, start=1.0)
    loglik = {name: Kalman(dynamics=name).fit(panel).loglik for name in DYNAMICS if name != "stationary_ar1"}
    for smaller, larger in (("drift", "trend"), ("trend", "ar1_trend"), ("level", "ar1")):
        assert (loglik[larger] > loglik[smaller] - 1e-7).all()


@pytest.mark.parametrize("dynamics", list(DYNAMICS)[1:])
def test_an_exact_fit_has_every_spread_at_zero(dynamics):
    panel, _ = simulate(dynamics, 2, 10, 8, start=1.0, **dict.fromkeys(("sigma_v", "sigma_level", "sigma_slope"), 0.0))
    fit = Kalman(dynamics=dynamics).fit(panel)
    assert (fit.status == tfr.Status.BOUNDARY).all()
    close(fit.beta, 0.5, 1e-6)
    assert all((fit.params[:, place] == 0).all() for place, name in enumerate(fit.param_names) if "sigma" in name)


def test_lines_without_shocks_are_css():
    panel, _ = simulate("drift", 20, 15, 8, sigma_level=0.0, missing=0.1)
    fit, css = Kalman(dynamics="drift").fit(panel), tfr.estimator("css", degree=1).fit(panel)
    lines = fit.params[:, -1] == 0
    assert lines.sum() >= 5
    close(fit.effect[lines], css.effect[lines])


def test_a_stationary_effect_that_never_moves_is_a_random_effect():
    from statsmodels.regression.mixed_linear_model import MixedLM

    panel, _ = simulate("level", 8, 25, 6, sigma_level=0.0, start=0.5)
    fit = Kalman(dynamics="stationary_ar1").fit(panel)
    member = int((fit.params[:, -2] == 0).nonzero()[0])
    peer = MixedLM.from_formula("y ~ x0 + x1", frame(panel, member), groups="firm").fit(reml=False)
    assert fit.status[member] == tfr.Status.BOUNDARY
    close(
        [fit.loglik[member], *fit.params[member, :4], fit.params[member, -1]],
        [peer.llf, *peer.fe_params, peer.scale**0.5, 1],
        1e-4,
    )
    assert fit.std_errors[member, :4].isfinite().all()


def test_a_full_model_that_the_data_cannot_identify_says_so():
    # A random walk is ρ = 1 without slope shocks, and also ρ = 0 with them.
    assert Kalman(dynamics="ar1_trend").fit(simulate("ar1_trend", 20, 30, 15)[0]).identified.all()
    panel, _ = simulate("level", 20, 6, 7, start=0.3)
    identified = Kalman(dynamics="ar1_trend").fit(panel).identified
    assert identified.double().mean() < 0.5
    with pytest.warns(tfr.FrontierWarning, match="do not identify ar1_trend"):
        result = tfr.fit("y ~ x0 + x1", frame(panel, int(identified.byte().argmin())), **KEYS, dynamics="ar1_trend")
    assert not result.identified
    assert "do not identify" in str(result.summary())


@pytest.mark.parametrize(
    ("options", "formula", "message"),
    [
        ({"dynamics": "drift"}, "y ~ x0 + year", "year is constant, or a line in time"),
        ({"dynamics": "ar1"}, "y ~ x0 + C(year)", "full set of period dummies"),
        ({"dynamics": "ar1_trend"}, "y ~ x0 + C(year)", "full set of period dummies"),
        ({"dynamics": "ar1"}, "y ~ x0 - 1", "always has an intercept"),
        ({"dynamics": "trend"}, "y ~ x0 + short", "five or more periods"),
        ({"dynamics": "stationary_ar1", "prior_variance": 1e7}, "y ~ x0", "no diffuse state"),
    ],
)
def test_what_the_dynamics_cannot_take_is_refused(options, formula, message):
    data = frame(simulate("level", 1, 10, 8)[0]).assign(short=lambda d: d["x1"].where(d["year"] < 2004))
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit(formula, data, **KEYS, **options)


def test_powers_of_time_beside_a_decaying_start_are_fitted_with_a_warning(states):
    states, loglik = states.assign(t=states["year"] - 1970), []
    for terms in ("t + I(t ** 2)", "t + I(t ** 2) + I(t ** 3)"):
        with pytest.warns(tfr.FrontierWarning, match="depend on time alone"):
            result = tfr.fit(
                f"log(gsp) ~ log(pc) + log(emp) + {terms}", states, entity="state", time="year", dynamics="ar1"
            )
        assert result.converged
        loglik.append(result.loglik)
    assert 0 < loglik[1] - loglik[0] < 50


@every_dynamics
def test_one_step_errors_are_white_and_forecasts_cover(dynamics):
    panel, effect = simulate(dynamics, 1, 1500, 13, missing=0.1)
    data = frame(panel).query("year < 2010").eval("cost = -y")
    result = tfr.fit("cost ~ x0 + x1", data, **KEYS, dynamics=dynamics, cost=True)
    errors = result.one_step_errors()
    assert errors["standardised"].count() == len(data) - DYNAMICS[dynamics].diffuse * 1500
    close((errors["standardised"] ** 2).mean(), 1, 1e-5)
    assert abs(errors["standardised"].corr(errors.groupby("firm")["standardised"].shift())) < 0.03
    assert errors["error"].corr(data.groupby("firm")["cost"].diff()) > 0

    forecast = result.forecast(3)
    truth = -effect[0, forecast["firm"], 9 + forecast["horizon"]]
    assert 0.93 < ((forecast["lower"] < truth) & (truth < forecast["upper"])).mean() < 0.97


def test_groups_are_forecast_from_their_own_last_periods(states):
    states = states[(states["region"] != 5) | (states["year"] < 1983)]
    states = states[(states["state"] != "FLORIDA") | (states["year"] == 1975)]
    together = tfr.fit(data=states, **STATES, by="region", dynamics="drift").forecast(2).query("region == 5")
    alone = tfr.fit(data=states.query("region == 5"), **STATES, dynamics="drift").forecast(2)
    close(together[["effect", "lower", "upper"]], alone[["effect", "lower", "upper"]], 1e-6)
    assert alone["effect"].isna().equals(alone["state"] == "FLORIDA")  # one row leaves its drift unknown


def test_the_papers_bic_counts_the_diffuse_states(states):
    result = tfr.fit(data=states, **STATES, dynamics="drift")
    close(result.bic_per_observation, (-2 * result.loglik + np.log(816) * (6 + 2 * 48)) / 816)


@pytest.mark.filterwarnings("ignore:Scores track size")
def test_differences_do_not_change_the_likelihood_ratio(states):
    plain, differenced = (
        tfr.fit(data=states, **STATES, dynamics="drift", method=method) for method in ("ml", "differences")
    )
    assert differenced.tests["linear_effects"] == plain.tests["linear_effects"]
    with pytest.raises(tfr.SpecificationError, match="not maximised"):
        tfr.fit(data=states, **STATES, dynamics="trend").lr_test(differenced)


def test_the_likelihood_ratio_is_that_of_dense_fits():
    panel, _ = simulate("level", 1, 8, 8, missing=0.1)
    fit, loglik = Kalman().fit(panel), dense_loglik("level", panel)
    null = -optimize.minimize(lambda point: -loglik([*point, 0.0]), [0.5, 0.5, 0.3]).fun
    test = fit.tests["constant_efficiency"]
    close(test.statistic, 2 * (fit.loglik - null), 1e-6)
    close(test.pvalue[0].item() / stats.chi2.sf(test.statistic.item(), 1), 0.5)


@pytest.mark.slow
@every_dynamics
def test_the_truth_is_recovered_and_intervals_cover_it(dynamics):
    panel, effect = simulate(dynamics, 2000, 50, 24, start=100.0)
    fit, truth = Kalman(dynamics=dynamics).fit(panel), torch.tensor(true_params(dynamics))
    assert fit.converged.all()
    close(fit.params.mean(0), truth, 0.01)
    lower, upper = fit.conf_int()
    covered = ((lower < truth) & (truth < upper)).double().mean(0)
    assert ((covered > 0.93) & (covered < 0.97)).all(), covered
    assert 0.93 < (fit.tests["hausman"].pvalue > 0.05).double().mean() < 0.97
    lower, upper = (limit.numpy() for limit in Kalman(dynamics=dynamics).fit(panel[:200]).effect_interval())
    assert 0.93 < ((lower < effect[:200]) & (effect[:200] < upper)).mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "test"), [("level", "constant_efficiency"), ("drift", "linear_effects"), ("trend", "linear_effects")]
)
def test_the_likelihood_ratios_have_their_size_and_power(dynamics, test):
    def rejected(batch, **spreads):
        fit = Kalman(dynamics=dynamics).fit(simulate(dynamics, batch, 60, 10, **spreads)[0])
        return (fit.tests[test].pvalue < 0.05).double().mean()

    assert 0.035 < rejected(4000, sigma_level=0.0, sigma_slope=0.0) < 0.065
    assert rejected(100, sigma_level=0.2, sigma_slope=0.0) > 0.9


@pytest.mark.parametrize("cov_type", ["hessian", "cluster"])
def test_the_hausman_test_sees_regressors_that_follow_the_effects(cov_type):
    panel, _ = simulate("level", 2000, 60, 10, start=1.0)
    drift = np.random.default_rng(1).normal(size=(100, 60, 1)) * np.arange(10)
    moved = torch.tensor(drift)
    related = tfr.Panel(panel.y[:100] + 0.7 * moved, panel.x[:100] + moved[..., None] * torch.tensor([1.0, 0.0]))
    null, alternative = (Kalman(cov_type=cov_type).fit(data).tests["hausman"] for data in (panel, related))
    assert (null.df == 2).all()
    assert 0.035 < (null.pvalue < 0.05).double().mean() < 0.065
    assert (alternative.pvalue < 0.05).double().mean() > 0.9
