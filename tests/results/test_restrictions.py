"""Wald and likelihood-ratio tests, against statsmodels and against their size in simulations."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from support import close, draw, draw_for, frame, quick
from technologies import ROLES, accounts, fit, technology

import torchfrontier as tfr

FORMULA = "log(y1) ~ log(x1) * log(x2) + t + I(t ** 2)"


@pytest.fixture
def data():
    return accounts()


def least_squares(formula, data):
    return smf.ols(formula.replace("log", "np.log") + " + C(firm)", data).fit()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("log(x1) + log(x2) = 1", "np.log(x1) + np.log(x2) = 1"),
        ("log(x1):log(x2)=0;I(t**2)==0", "np.log(x1):np.log(x2) = 0, I(t ** 2) = 0"),
        ("2 * (log( x1 ) - 1e-1) = -t / 4 = `log(x2)`", "2 * np.log(x1) + 0.25 * t = 0.2, np.log(x2) + 0.25 * t = 0"),
        (["t = 0.03", "2 * t = .06", "log(x1) = t"], "t = 0.03, np.log(x1) = 0.03"),
    ],
)
def test_wald_equals_statsmodels(data, ours, theirs):
    test = fit(FORMULA, data).wald_test(ours)
    expected = least_squares(FORMULA, data).wald_test(theirs, use_f=False, scalar=True)
    close([test.statistic, test.df, test.pvalue], [expected.statistic, expected.df_denom, expected.pvalue])


def test_a_non_linear_restriction_follows_the_delta_method(data):
    result = fit(FORMULA, data)
    names = ["log(x1)", "log(x2)", "t"]
    a, b, t = result.params[names]
    gradient = np.array([t / b, -a * t / b**2 + 2 * b, a / b])
    expected = (a * t / b + b**2 - 0.1) ** 2 / (gradient @ result.cov.loc[names, names] @ gradient)
    close(result.wald_test("log(x1) * t / log(x2) + log(x2)^2 = 0.1").statistic, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x3) = 0", r"Unknown parameter 'log\(x3\)'. Did you mean 'log\(x"),
        ("log(x1):t = 0", r"Unknown parameter 'log\(x1\):t'"),
        ("__import__('os') = 0", "Unknown parameter"),
        ("t", "cannot be read"),
        ("t = ", "cannot be read"),
        ("t t = 0", "cannot be read"),
        ("2 ** t = 1", "cannot be read"),
        ([], "cannot be read"),
        ("t / 0 = 1", "no finite value"),
        ("t = 9 ** 9 ** 9", "no finite value"),
        ("t = 0, t = 1", "cannot all hold"),
        ("t - t = 0", "nothing to test"),
        (3, "as text"),
    ],
)
def test_a_mistaken_restriction_is_refused(data, text, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        fit(FORMULA, data).wald_test(text)


def test_restrictions_without_a_covariance_are_refused(data):
    with pytest.raises(tfr.DataError, match="singular"):
        fit(FORMULA, data[data["firm"] < 3], cov_type="cluster").wald_test("log(x1) = log(x2) = t = 0")
    noiseless = fit(
        "y ~ x0", frame(draw(1, noise=0, spread=0, seed=1, k=1)[0]).eval("y = y + 0.02 * firm * year"), "kalman"
    )
    assert noiseless.params["sigma_v"] == 0 and noiseless.wald_test("x0 = 0.5").df == 1
    with pytest.raises(tfr.DataError, match="sigma_v has no standard error"):
        noiseless.wald_test("sigma_v = 0.1")


def test_likelihood_ratio_equals_statsmodels(data):
    smaller = "log(y1) ~ log(x1) + t"
    test = fit(FORMULA, data).lr_test(fit(smaller, data.sample(frac=1, random_state=0)))
    free, restricted = least_squares(FORMULA, data), least_squares(smaller, data)
    close(test.statistic, free.compare_lr_test(restricted)[0])
    close([np.log(test.pvalue), test.df], [np.log(free.compare_f_test(restricted)[1]), 3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Scores track size")
def test_likelihood_ratio_has_its_size_beside_many_firm_effects():
    """Effects take up half of the rows, so a chi-square would reject a third of the time."""
    data = accounts(20 * 200, 6).eval("panel = firm // 20")
    data["y1"] = np.exp(np.random.default_rng(1).normal(size=len(data)))
    free, restricted = (fit(f"log(y1) ~ {terms}", data, "css", by="panel") for terms in ("x1 + x2 + x3 + w1", "x1"))
    pvalues = [result.lr_test(restricted[panel]).pvalue for panel, result in free.items()]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("function", ROLES)
@pytest.mark.parametrize(
    "fields", [{"form": "cobb_douglas"}, {"trend": "non_neutral"}, {"blocks": [["load"]], "controls": "load"}]
)
def test_constant_returns_are_tested_as_imposing_them_says(data, function, fields):
    """In least squares, both statistics are functions of the two sums of squares."""
    free = fit(technology(function, **fields), data)
    ratio = free.lr_test(fit(technology(function, **fields, constant_returns=True), data))
    wald, dof = free.tests["constant_returns"], free.nobs - 40 - len(free.params)
    close([wald.statistic, wald.df], [dof * np.expm1(ratio.statistic / free.nobs), ratio.df])
    assert ("constant_returns_at_mean" in free.tests) == ("trend" in fields)


def test_constant_returns_at_the_mean_restrict_the_first_order_slopes(data):
    result = fit(technology(trend="non_neutral"), data)
    close(
        result.tests["constant_returns_at_mean"].statistic,
        result.wald_test("log(x1) + log(x2) + log(x3) = 1").statistic,
    )
    assert list(fit(technology(constant_returns=True), data).tests) == ["slopes"]


def test_constant_returns_with_zeros_are_left_to_the_wald_test(data):
    data["x3"] = data["x3"].mask(data["load"] < 0.2, 0)
    free, tied = (fit(technology(zero_dummies=True, constant_returns=on), data) for on in (False, True))
    with pytest.raises(tfr.SpecificationError, match=r"tested by tests\['constant_returns'\]"):
        free.lr_test(tied)


def test_a_standard_deviation_that_only_the_restricted_fit_has_is_refused(data):
    larger, restricted = (
        fit(formula, data, "kalman", dynamics=dynamics)
        for formula, dynamics in (("log(y1) ~ log(x1) + log(x2) + load", "drift"), ("log(y1) ~ log(x1)", "trend"))
    )
    with pytest.raises(tfr.SpecificationError, match="only the restricted one has sigma_slope"):
        larger.lr_test(restricted)


def test_nested_models_are_compared(data):
    larger, smaller = fit(FORMULA, data, "bc92"), fit(FORMULA, data, "pitt_lee")
    test = larger.lr_test(smaller)
    close([test.df, test.pvalue], [1, stats.chi2.sf(2 * (larger.loglik - smaller.loglik), 1)])


def test_lee_schmidt_gets_the_f_test_of_least_squares():
    data = frame(draw(1)[0]).assign(idle=lambda table: np.random.default_rng(0).normal(size=len(table)))
    tests = [
        fit("y ~ x0 + x1 + idle", data, **model).lr_test(fit("y ~ x0 + x1", data, **model))
        for model in ({"model": "lee_schmidt", "constant_factor": True}, {"model": "fe"})
    ]
    close(tests[0].pvalue, tests[1].pvalue, 1e-8)


def test_a_variance_at_zero_halves_the_pvalue():
    data = frame(draw(1, spread=1.5, eta=0.15)[0])
    larger, smaller = (fit("y ~ x0 + x1", data, "kalman", dynamics=dynamics) for dynamics in ("trend", "drift"))
    test = larger.lr_test(smaller)
    assert test.statistic > 0.1 and "sigma_slope at zero" in test.null
    close(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize(
    ("restricted", "message"),
    [
        (lambda data: fit(FORMULA + " + load", data, "kalman"), "must be the restricted one"),
        (lambda data: fit("log(y1) ~ t", data.iloc[1:], "kalman"), "different rows"),
        (lambda data: fit("log(y1) ~ load", data, "kalman"), "term load is no combination"),
        (lambda data: fit("log(y2) ~ t", data, "kalman"), r"response log\(y2\) is no combination"),
        (lambda data: fit("log(y1) ~ t", data, "pitt_lee"), "not nested"),
        (lambda data: fit("log(y1) ~ log(x1)", data, "kalman", dynamics="drift"), "diffuse states"),
        (lambda data: fit("log(y1) ~ t", data, "kalman", by="side"), "Results of one fit"),
    ],
)
def test_fits_that_are_not_nested_are_refused(data, restricted, message):
    with pytest.raises(tfr.FrontierError, match=message):
        fit(FORMULA, data, "kalman").lr_test(restricted(data))


@pytest.fixture(scope="module")
def skewed():
    data = accounts(60)
    noise, waste = np.random.default_rng(1).normal(size=(2, len(data)))
    return data.assign(y1=data["x1"] ** 0.5 * np.exp(0.1 * noise - 0.3 * abs(waste) * np.exp(data["load"])))


@pytest.mark.parametrize("pooled", ["cols", "mols"])
def test_least_squares_is_a_frontier_without_inefficiency(skewed, pooled):
    larger = fit("log(y1) ~ log(x1)", skewed, "sfa")
    test, expected = larger.lr_test(fit("log(y1) ~ log(x1)", skewed, pooled)), larger.tests["inefficiency"]
    close([test.statistic, np.log(test.pvalue)], [expected.statistic, np.log(expected.pvalue)], 1e-6)
    assert test.null.endswith("with sigma_u at zero")


@pytest.mark.slow
def test_determinants_are_nested_by_what_they_span(skewed):
    plain, one, two, other = (
        fit("log(y1) ~ log(x1)", skewed, "sfa", log_sigma_u=terms, starts=1)
        for terms in (None, "~ I(2 * load - 1)", "~ load + side", "~ side + t")
    )
    for test in (one.lr_test(plain), two.lr_test(one)):
        close([test.df, test.pvalue], [1, stats.chi2.sf(test.statistic, 1)])
    with pytest.raises(tfr.SpecificationError, match="log_sigma_u is no combination"):
        other.lr_test(one)


@pytest.mark.parametrize(
    ("larger", "restricted", "message"),
    [
        ({"model": "bc92"}, {"model": "sfa"}, "model=bc92 and model=sfa"),
        ({"model": "fourier", "harmonics": 1}, {"model": "css", "degree": 1}, "model=fourier and model=css"),
        ({"model": "pitt_lee"}, {"model": "pitt_lee", "distribution": "exponential"}, "distribution=exponential"),
        ({"model": "ife", "factors": 2}, {"model": "ife", "factors": 1}, "factors=2 and factors=1"),
        ({"model": "lee_schmidt", "factors": 2}, {"model": "lee_schmidt"}, "factors=2 and factors=1"),
        ({"model": "lee_schmidt"}, {"model": "lee_schmidt", "constant_factor": True}, "constant_factor=True"),
        ({"model": "als", "weighting": "white_noise"}, {"model": "fe"}, "no finite likelihood"),
        ({"model": "re"}, {"model": "re"}, "does not maximise"),
        ({"model": "css", "method": "gls"}, {"model": "fe"}, "does not maximise"),
        ({"model": "kss"}, {"model": "kss"}, "does not maximise"),
    ],
)
def test_models_that_are_not_nested_are_refused(larger, restricted, message):
    data = frame(draw(1)[0])
    data["y"] -= 0.5 * np.random.default_rng(0).exponential(size=len(data))
    with pytest.raises(tfr.SpecificationError, match=message):
        fit("y ~ x0 + x1", data, **larger).lr_test(fit("y ~ x0", data, **restricted))


@pytest.mark.slow
def test_a_stationary_start_is_on_no_boundary():
    data, rng = accounts(80), np.random.default_rng(1)
    state = rng.normal(size=(6, 80))
    for period in range(1, 6):
        state[period] = 0.8 * state[period - 1] + 0.6 * state[period]
    efficiency = special.expit(1.5 + state[data["t"].astype(int) - 1, data["firm"]])
    data["y1"] = data["x1"] ** 0.5 * efficiency * np.exp(0.05 * rng.normal(size=len(data)))
    free, tied = (fit("log(y1) ~ log(x1)", data, "dynamic", stationary=on) for on in (False, True))
    test = free.lr_test(tied)
    close([test.df, np.log(test.pvalue)], [2, stats.chi2.logsf(test.statistic, 2)])


@pytest.mark.slow
def test_tests_have_their_size_and_intervals_their_coverage():
    """400 panels from a Cobb–Douglas cost function with constant returns, each fitted with a translog."""
    rng, panels = np.random.default_rng(0), 400
    data = accounts(60 * panels, 5)
    logs = np.log(data[["y1", "y2", "w1", "w2", "w3"]])
    waste = 0.3 * abs(rng.normal(size=60 * panels))[data["firm"]]
    data["cost"] = np.exp(logs @ [0.4, 0.6, 0.2, 0.3, 0.5] + waste + 0.1 * rng.normal(size=len(data)))
    data["panel"] = data["firm"] // 60
    free, tied = (fit(technology("cost", constant_returns=on), data, "pitt_lee", by="panel") for on in (False, True))
    returns = [name for name in free[0].tests if name.startswith("constant_returns")]
    assert len(returns) == 2
    pvalues = [
        [*(result.tests[name].pvalue for name in returns), result.lr_test(tied[panel]).pvalue]
        for panel, result in free.items()
    ]
    limits = free.elasticities(at="median").unstack()
    truth = {"w3": 0.5, "y1": 0.4, "returns_to_scale": 1.0}
    missed = [(limits["lower", name] > value) | (limits["upper", name] < value) for name, value in truth.items()]
    rates = np.append(np.mean(np.less(pvalues, 0.05), 0), np.mean(missed, 1))
    assert ((rates > 0.02) & (rates < 0.10)).all(), rates


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_the_number_of_classes_has_no_likelihood_ratio_test():
    data = frame(draw_for("latent_class", 1))
    two, one = (
        tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=quick(name)) for name in ("latent_class", "sfa")
    )
    with pytest.raises(tfr.SpecificationError, match="numbers of classes"):
        two.lr_test(one)


def test_a_model_is_not_taken_to_maximise_a_likelihood_because_no_list_names_it():
    class Mine(tfr.models.RandomEffects):
        name = "mine"

    states, keys = tfr.datasets.load("us_states"), {"entity": "state", "time": "year", "model": Mine()}
    larger, smaller = (tfr.fit(f"log(gsp) ~ log(pc){more}", states, **keys) for more in (" + unemp", ""))
    with pytest.raises(tfr.SpecificationError, match="does not maximise its likelihood"):
        larger.lr_test(smaller)
