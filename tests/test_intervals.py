"""Intervals keep their rate where the best firm is one of many, and where a standard deviation is zero."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import STATES, close, dense_effect, draw, draw_by_row, draw_for, frame, quick

import torchfrontier as tfr

KEYS = {"formula": "y ~ x0 + x1", "entity": "firm", "time": "year"}
FALL = stats.chi2.ppf(0.95, 1) / 2
quietly = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")


def highest(loglik, start):
    options = {"xatol": 1e-6, "fatol": 1e-8, "maxfev": 5000}
    return -optimize.minimize(lambda point: -loglik(point), start, method="Nelder-Mead", options=options).fun


def test_limits_of_a_standard_deviation_are_where_a_dense_profile_likelihood_has_fallen_enough():
    data = frame(draw_by_row(1, 30, 8)[0])
    result = tfr.fit(data=data, **KEYS, model="sfa")

    def loglik(params):
        sigma_v, sigma_u = abs(params[3:])
        residual = data["y"].to_numpy() - params[0] - data[["x0", "x1"]].to_numpy() @ params[1:3]
        return stats.skewnorm.logpdf(-residual, sigma_u / sigma_v, scale=np.hypot(sigma_v, sigma_u)).sum()

    for place, name in ((3, "sigma_v"), (4, "sigma_u")):
        for limit in result.conf_int().loc[name]:
            start = np.delete(result.params.to_numpy(), place)
            profile = highest(lambda others: loglik(np.insert(others, place, limit)), start)  # noqa: B023
            close(result.loglik - profile, FALL, 2e-3)


@pytest.mark.parametrize("model", ["kalman", "tv"])
def test_a_zero_has_the_upper_limit_of_the_profile_likelihood(model):
    """Shocks that persist leave no room for noise. Without regressors, the two likelihoods differ by a constant."""
    shocks = np.random.default_rng(0).normal(size=(1, 25, 7))
    y = 0.1 * (shocks[..., 1:] + 0.3 * shocks[..., :-1]).cumsum(-1)
    fit = tfr.estimator(model).fit(tfr.Panel(y, np.zeros((1, 25, 6, 0))))
    lower, upper = (limit[0].numpy() for limit in fit.conf_int())
    assert fit.params[0, 0] == lower[0] == 0

    def profile(sigma_v):
        return highest(lambda level: sum(dense_effect(row, np.arange(6), sigma_v, *level)[0] for row in y[0]), [0.1])

    close(profile(0.0) - profile(upper[0]), FALL, 2e-3)


def test_a_limit_does_not_depend_on_rounding_where_the_profile_runs_along_a_ridge():
    panel = draw_for("dynamic", 1, 30, 9, seed=30, missing=0.1)  # at sigma_1's lower limit the intercept has no bound
    rounding = 1e-13 * tfr.Random(0).normal(12, *panel.y.shape[1:])
    copies = tfr.Panel(panel.y + rounding, panel.x.expand(12, -1, -1, -1), mask=panel.mask.expand(12, -1, -1))
    for limits in quick("dynamic").fit(copies).conf_int():
        close(limits, limits[:1].expand_as(limits), 1e-6)


def test_clustering_widens_the_limits_as_it_does_the_errors():
    panel, _ = draw(1, 300, 6, walk=0)
    y = panel.y + tfr.Random(0).normal(1, 300, 1).exp() * 0.1 * tfr.Random(1).normal(1, 300, 6)
    plain, clustered = (
        tfr.estimator("pitt_lee", cov_type=kind).fit(tfr.Panel(y, panel.x)) for kind in ("hessian", "cluster")
    )
    widths = [float((fit.conf_int()[1] - fit.conf_int()[0])[0, 3]) for fit in (plain, clustered)]
    assert widths[1] > 2 * widths[0]
    close(widths[1] / widths[0], clustered.std_errors[0, 3] / plain.std_errors[0, 3], 0.03)


@quietly
@pytest.mark.parametrize("model", ["kalman", "tv", "sfa", "mols"])
def test_no_interval_has_zero_width_because_of_a_zero(model):
    """The states have no noise under the first two, and no inefficiency under the others."""
    result = tfr.fit(data=tfr.datasets.load("us_states"), **STATES, model=model)
    assert (result.params.filter(like="sigma") == 0).any()
    for table in (result.efficiency(), result.bootstrap(20).efficiency()):
        assert (table["upper"] - table["lower"] > 1e-4).mean() > 0.97
        assert table["efficiency"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean() > 0.97
    limits = result.conf_int().filter(like="sigma", axis=0)
    assert (limits["lower"] >= 0).all() and (limits["upper"] > limits["lower"]).all()
    assert "take the parameters as known" in " ".join(str(result.summary()).split())


def inside(effect, lower, upper):
    truth = np.exp(effect - effect.max(-2, keepdims=True))
    return ((np.asarray(lower) <= truth + 1e-9) & (truth <= np.asarray(upper) + 1e-9)).mean()


def test_scores_are_covered_when_the_noise_is_often_estimated_as_zero():
    panel, effect = draw(150, 50, 6, noise=0.05, walk=0.15, eta=0)
    fit = tfr.estimator("kalman").fit(panel)
    assert (fit.params[:, 2] == 0).double().mean() > 0.04
    assert inside(effect, *fit.efficiency_interval()) > 0.92


@pytest.mark.parametrize(
    ("model", "spread", "walk"),
    [("fe", 0.2, 0), ("fe", 0, 0), ("css", 0.2, 0), ("kalman", 0.2, 0.03), ("bayes_spline", 0.25, 0.09)],
)
def test_relative_scores_of_many_firms_are_covered_without_being_empty(model, spread, walk):
    """The best of 200 noisy effects is far above the true best. With no spread, all firms are tied."""
    sampled, replications = model == "bayes_spline", 12 if model != "fe" else 40
    panel, effect = draw(replications, 200, 6, spread=spread, walk=walk, eta=0)
    tables = []
    for member in range(replications):
        result = tfr.fit(data=frame(panel, member), **KEYS, model=model, **({"chains": 2} if sampled else {}))
        tables.append((result if sampled else result.bootstrap(99)).efficiency())
    lower, upper = (np.array([table[name] for table in tables]).reshape(effect.shape) for name in ("lower", "upper"))
    assert inside(effect, lower, upper) > 0.9
    if (model, spread) == ("fe", 0.2):  # against the width for two firms that are known in advance
        assert np.log(upper / lower).mean() < 1.3 * 2 * 1.96 * 0.2 * np.sqrt(2 / 6)


def test_a_figure_does_not_call_exact_scores_intervals():
    data = frame(draw(1, 8, 5, noise=0, walk=0, eta=0)[0])
    result = tfr.fit(data=data, **KEYS)
    for figure in (result.plot_ranking(), result.plot_efficiency()):
        texts = " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
        assert "There are no intervals" in texts and "95% intervals" not in texts
