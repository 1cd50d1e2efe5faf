"""Fixed effects, paths, determinants, scaling, endogeneity, selection and mixtures, against integrals and the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import close
from wider_designs import DESIGNS, study, table

import torchfrontier as tfr

pytestmark = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
U = np.linspace(0, 8, 8001)


def fit(data, model, formula="y ~ x", **options):
    return tfr.fit(formula, data, entity="firm", time="year", model=model, **options)


def fitted(name, firms=80, periods=5, **others):
    data = table(name, firms, periods)
    result = fit(data, DESIGNS[name].model, **DESIGNS[name].options | others)
    assert result.converged
    p = result.params
    return data.assign(e=data["y"] - p.get("Intercept", 0.0) - p["x"] * data["x"]), result, p


def check_integrals(result, joint, multiplier=1.0, first=slice(None), others=0.0):
    """joint: [firm or row, u], the density of the data and of u. first: a row of each, whose u has this multiplier."""
    likelihood = integrate.simpson(joint, x=U)
    close(np.log(likelihood).sum() + others, result.loglik, 1e-6)
    u, scores = np.multiply.outer(multiplier, U), result.efficiency().iloc[first]
    close(integrate.simpson(joint * np.exp(-u), x=U) / likelihood, scores["efficiency"], 1e-5)
    close(integrate.simpson(joint * u, x=U) / likelihood, -scores["effect"], 1e-5)
    below = integrate.cumulative_simpson(joint, x=U, initial=0) / likelihood[:, None]
    limits = -np.log(scores["lower"]) / multiplier
    close([np.interp(limit, U, row) for limit, row in zip(limits, below, strict=True)], 0.975, 2e-4)
    close(np.exp(-U[joint.argmax(1)] * multiplier), result.scores()["mode"].iloc[first], 3e-3)


@pytest.mark.parametrize("name", ["rayleigh", "generalized_exponential", "scaling", "selection"])
def test_a_rows_likelihood_and_scores_are_integrals_over_u(name):
    data, result, p = fitted(name, 60)
    data = data.dropna()
    v, s = data["e"].to_numpy()[:, None] + U, p["sigma_u"]
    density = {
        "rayleigh": lambda: stats.rayleigh.pdf(U, scale=s),
        "generalized_exponential": lambda: 2 / s * np.exp(-U / s) * (1 - np.exp(-U / s)),
        "scaling": lambda: stats.halfnorm.pdf(U, scale=s * np.exp(p["scaling:z"] * data[["z"]].to_numpy())),
        "selection": lambda: stats.halfnorm.pdf(U, scale=s),
    }[name]()
    if name == "selection":
        index = p["selection:Intercept"] + data[["x", "z"]].to_numpy() @ p[["selection:x", "selection:z"]].to_numpy()
        density = density * stats.norm.cdf((p["rho"] * v / p["sigma_v"] + index[:, None]) / np.sqrt(1 - p["rho"] ** 2))
    check_integrals(result, stats.norm.pdf(v, 0, p["sigma_v"]) * density)


@pytest.mark.parametrize("name", ["firm_origin", "quadratic", "determinants", "wang_ho"])
def test_a_firms_likelihood_and_scores_are_integrals_over_u(name):
    data, result, p = fitted(name)
    t, joints = data["year"] - data.groupby("firm")["year"].transform("max"), []
    data["g"] = (
        np.exp(p.get("scaling:z", 0) * data["z"] - p.get("eta", 0) * t)
        + p.get("eta_1", 0) * t
        + p.get("eta_2", 0) * t**2
    )
    for _, rows in data.groupby("firm"):
        v, sigma_v, sigma_u = rows[["e"]].to_numpy() + rows[["g"]].to_numpy() * U, p.get("sigma_v"), p.get("sigma_u")
        if name == "determinants":
            sigma_v = np.exp(p["log_sigma_v:Intercept"] + p["log_sigma_v:z"] * rows[["z"]].to_numpy())
            sigma_u = np.exp(p["log_sigma_u:Intercept"] + p["log_sigma_u:z"] * rows["z"].mean())
        noise = stats.norm.pdf(v, 0, sigma_v).prod(0)
        if name == "wang_ho":  # the density of the differences from the first row
            cov = sigma_v**2 * (np.eye(len(v) - 1) + 1)
            noise = stats.multivariate_normal(cov=cov).pdf((v[1:] - v[0]).T) if len(v) > 1 else 1.0
        joints.append(noise * stats.halfnorm.pdf(U, scale=sigma_u))
    first = np.flatnonzero(~data["firm"].duplicated())
    check_integrals(result, np.array(joints), data["g"].to_numpy()[first], first)


def composed(e, p):
    return stats.skewnorm.pdf(e, -p["sigma_u"] / p["sigma_v"], 0, np.hypot(p["sigma_u"], p["sigma_v"]))


def test_tfe_integrates_or_maximises_over_each_constant():
    (data, result, p), grid = fitted("tfe", 60), np.linspace(-3, 3, 1201)
    firms = [rows.to_numpy() for _, rows in data.groupby("firm")["e"]]
    densities = np.array([composed(e[:, None] - e.mean() - grid, p).prod(0) for e in firms])
    close(np.log(integrate.trapezoid(densities, grid)).sum(), result.loglik, 1e-6)
    close(densities @ grid / densities.sum(1) + [e.mean() for e in firms], result.constants()["constant"], 1e-5)

    data, result, p = fitted("tfe", 6, 60, method="dummies")

    def loglik(point):
        params = {"sigma_v": point[1], "sigma_u": point[2]}
        return np.log(composed(data["y"] - point[0] * data["x"] - point[3:][data["firm"]], params)).sum()

    point = np.r_[p, result.constants()["constant"]]
    close(loglik(point), result.loglik, 1e-8)
    hessian = optimize.approx_fprime(point, lambda at: optimize.approx_fprime(at, loglik, 1e-5), 1e-5)
    close(np.sqrt(np.diag(np.linalg.inv(-hessian)))[:3] / result.std_errors, 1, 0.01)


@pytest.mark.slow
def test_persistent_inefficiency_has_the_firms_mean_determinant():
    (data, result, p), grid, loglik = fitted("persistent", 60, 4), np.linspace(-6, 2, 4001), 0.0
    for _, rows in data.groupby("firm"):
        sigma_h = np.exp(p["log_sigma_h:Intercept"] + p["log_sigma_h:z"] * rows["z"].mean())
        lasting = composed(grid, {"sigma_u": sigma_h, "sigma_v": max(p["sigma_w"], 1e-3)})
        loglik += np.log(integrate.trapezoid(lasting * composed(rows[["e"]].to_numpy() - grid, p).prod(0), grid))
    close(loglik, result.loglik, 1e-4)
    assert result.lr_test(fit(data, "gtre")).df == 1 and result.tests["persistent"].df == 2
    assert abs(p["log_sigma_h:z"] - 0.5) < 3 * result.std_errors["log_sigma_h:z"]
    assert result.components().notna().all(axis=None)


def test_firms_constants_change_nothing_however_far_apart():
    data = table("wang_ho", 60, 5)
    for model, options in (("tfe", {}), ("wang_ho", {"scaling": "~ z"})):
        near, far = (fit(data.assign(y=data["y"] + size * data["firm"]), model, **options) for size in (0, 1e3))
        close(far.tidy(), near.tidy(), 1e-3)
    assert "Use method='within'" in fit(data, "tfe", method="dummies").message


def test_the_mixture_is_its_two_densities():
    data, result, p = fitted("zero_inefficiency")
    efficient = p["efficient_share"] * stats.norm.pdf(data["e"], 0, p["sigma_v"])
    density = efficient + (1 - p["efficient_share"]) * composed(data["e"], p)
    close(np.log(density).sum(), result.loglik)
    close(result.regimes()["fully_efficient"], efficient / density)
    assert ((result.efficiency()["upper"] == 1) == (efficient / density > 0.025)).all()
    close(result.lr_test(fit(data, "sfa")).pvalue, result.tests["fully_efficient"].pvalue, 1e-6)
    assert fit(data, "zero_inefficiency", log_odds="~ z").lr_test(result).df == 1


def test_the_joint_likelihood_with_one_instrument_is_the_control_function():
    for name in ("endogenous_sfa", "endogenous_pitt_lee"):
        data, result, p = fitted(name)
        data["eta"] = data["x"] - np.polyval(np.polyfit(data["z"], data["x"], 1), data["z"])
        two_step = fit(data, DESIGNS[name].model, "y ~ x + eta")
        close(p[["Intercept", "x", "control:x", "sigma_v", "sigma_u"]], two_step.params, 1e-6)
        close(result.loglik, two_step.loglik + stats.norm.logpdf(data["eta"], 0, data["eta"].std(ddof=0)).sum())
        close(result.efficiency()["efficiency"], two_step.efficiency()["efficiency"], 1e-6)
        assert result.std_errors["x"] > 1.05 * two_step.std_errors["x"] and result.tests["endogeneity"].pvalue < 1e-4
    assert (
        "instruments are weak"
        in fit(data.assign(w=np.sin(data.index)), "sfa", endogenous="~ x", instruments="~ w").message
    )


def test_models_reduce_to_those_that_they_nest():
    data = table("scaling", 60, 5)
    scaled, logged = fit(data, "sfa", scaling="~ z"), fit(data, "sfa", log_sigma_u="~ z")
    close([scaled.loglik, scaled.std_errors["scaling:z"]], [logged.loglik, logged.std_errors["log_sigma_u:z"]], 1e-6)
    close(scaled.marginal_effects()["d_z"], logged.marginal_effects()["d_z"], 1e-6)
    data = table("firm_origin", 60, 5)
    moved = data.assign(year=data["year"] - data.groupby("firm")["year"].transform("max"))
    close(fit(data, "bc92", origin="firm").tidy(), fit(moved, "bc92").tidy(), 1e-5)
    assert fit(data, "bc92", path="quadratic").lr_test(fit(data, "pitt_lee")).df == 2
    assert fit(data, "bc92", log_sigma_u="~ z").lr_test(fit(data, "bc92")).df == 1


def test_the_probit_takes_rows_that_have_no_response(tmp_path):
    import statsmodels.api as sm

    data, result, p = fitted("selection")
    probit = sm.Probit(data["d"], sm.add_constant(data[["x", "z"]])).fit(disp=False)
    close(p.filter(like="selection:"), probit.params, 1e-6)
    close(result.std_errors.filter(like="selection:"), probit.bse, 1e-6)
    assert result.nobs == data["d"].sum() and "Left out" not in str(result.summary())
    result.save(tmp_path / "fit")
    close(tfr.load(tmp_path / "fit").bootstrap(4).draws, result.bootstrap(4).draws)
    pd.testing.assert_frame_equal(result.efficiency(data=data), result.efficiency(), atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in ("endogenous_sfa", "determinants") else pytest.mark.study)
        for name, design in DESIGNS.items()
        if design.options and name != "persistent"
    ],
)
def test_an_option_has_costs_groups_weights_gradients_and_forecasts(name, tmp_path):
    data, result, _ = fitted(name, 100)
    model, options = DESIGNS[name].model, DESIGNS[name].options
    both = pd.concat([data.assign(part=0), data[data["firm"] > 20].assign(part=1)], ignore_index=True)
    fit(both.assign(y=-both["y"]), model, by="part", cost=True, **options).save(tmp_path / "fit")
    mirrored = tfr.load(tmp_path / "fit")[0]
    close(mirrored.efficiency().iloc[:, -4:].abs(), result.efficiency().iloc[:, -4:].abs(), 1e-5)
    close(mirrored.std_errors, result.std_errors, 1e-5)

    copies = pd.concat([data, data[data["firm"] % 2 == 1].assign(firm=data["firm"] + 1000)])
    weighted = fit(data.assign(w=1 + data["firm"] % 2), model, weights="w", cov_type="hessian", **options)
    repeated = fit(copies, model, **options)
    close([weighted.params, weighted.std_errors], [repeated.params, repeated.std_errors], 1e-5)

    row = data.dropna().index[5]
    up, down = (fit(data.assign(x=data["x"] + h * (data.index == row)), model, **options) for h in (1e-4, -1e-4))
    if name != "selection":  # whose probit has its own copy of x
        close(result.influence("x").loc[row, "d_x"], (up.params["x"] - down.params["x"]) / 2e-4, 1e-6)
    new = data.dropna().drop_duplicates("firm", keep="last").assign(year=2005)[:20]
    predicted = result.predict(new)
    assert new["y"].between(predicted["lower"], predicted["upper"]).mean() > 0.7 and str(result.summary())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sfa", {"scaling": "~ z", "log_sigma_u": "~ z"}, "already moves"),
        ("sfa", {"scaling": "~ I(z + 2000)"}, "centre it"),
        ("sfa", {"scaling": "~ 1"}, "names no term"),
        ("sfa", {"selection": "~ z"}, "with a response"),
        ("sfa", {"selection": "z ~ x"}, "neither 0 nor 1"),
        ("sfa", {"selection": "I(z > 0) ~ z"}, "probit of selection has no maximum"),
        ("sfa", {"selection": "I(z > -99) ~ x"}, "no row is unselected"),
        ("sfa", {"endogenous": "~ x"}, "go together"),
        ("pitt_lee", {"endogenous": "~ x", "instruments": "~ I(2 * x)"}, "first stage has no solution"),
        ("pitt_lee", {"log_sigma_u": "~ swing"}, "uses its means"),
        ("wang_ho", {"scaling": "~ firm"}, "must change within firms"),
        ("tfe", {"formula": "y ~ x + firm"}, "firm does not change over time"),
    ],
)
def test_bad_input_is_explained(model, options, message):
    data = table("scaling", 30, 4)
    with pytest.raises(tfr.FrontierError, match=message):
        fit(data.assign(swing=data["z"] - data.groupby("firm")["z"].transform("mean")), model, **options)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "plain"),
    [("endogenous_sfa", {"endogenous": None, "instruments": None}), ("selection", {"selection": None})],
)
def test_a_correction_removes_the_plain_models_bias(name, plain):
    corrected, biased = (study(name, 150, 5, 6, **options).loc["bias", "x"] for options in ({}, plain))
    assert abs(corrected) < 0.015 < 0.025 < abs(biased)


@pytest.mark.study
def test_at_five_periods_dummies_are_biased_and_the_within_estimator_is_not():
    within, dummies = (
        study("tfe", 100, 6, 20, method=method).loc["bias", "sigma_u"] for method in ("within", "dummies")
    )
    assert abs(within) < 0.03 < 0.05 < dummies


@pytest.mark.study
@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "persistent"])
def test_intervals_cover(name):
    assert 0.92 <= study(name, 200, 5, 400).drop(columns="converged").loc["coverage"].mean() <= 0.97
