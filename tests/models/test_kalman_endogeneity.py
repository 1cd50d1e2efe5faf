import numpy as np
import pytest
import torch
from linearmodels import IV2SLS
from support import close, frame

import torchfrontier as tfr
from torchfrontier.models import Kalman

KEYS = {"entity": "firm", "time": "year"}
INSTRUMENTED = {"endogenous": "~ x0", "instruments": "~ z0 + z1"}
CORRECTIONS = [INSTRUMENTED, {**INSTRUMENTED, "method": "differences"}, {"method": "differences"}]


def simulate(batch, firms=40, periods=12, *, noise=0.0, shock=0.0, lagged=0.0, missing=0.0):
    """x0 takes in some of the period's noise, of the effect's latest shock, or of last period's effect."""
    rng, shape = np.random.default_rng(0), (batch, firms, periods)
    z, (v, e, own, other) = rng.normal(size=(*shape, 2)), rng.normal(size=(4, *shape))
    effect = 0.3 * e.cumsum(-1) + rng.normal(size=(batch, firms, 1))
    x0 = 0.5 * z.sum(-1) + 0.3 * other + 0.5 * own + noise * v + shock * e + lagged * (effect - 0.3 * e)
    x = np.stack([x0, other], -1) + rng.normal(size=(batch, firms, 1, 2))
    return tfr.Panel(0.5 * x.sum(-1) + effect + 0.4 * v, x, rng.random(shape) >= missing, z=z)


def table(panel):
    z = panel.z[0][panel.mask[0]].numpy()
    return frame(panel).assign(z0=z[:, 0], z1=z[:, 1])


@pytest.mark.parametrize(("dynamics", "order"), [("level", 1), ("drift", 2)])
def test_differences_are_two_stage_least_squares_and_then_the_filter(dynamics, order):
    data = table(simulate(1, shock=0.5, missing=0.1))
    options = {"dynamics": dynamics, **KEYS}
    result = tfr.fit("y ~ x0 + x1", data, method="differences", cov_type="cluster", **INSTRUMENTED, **options)
    changes = data.set_index(["year", "firm"]).unstack()
    latest = changes["x1"].diff().stack()
    for _ in range(order):
        changes = changes.diff()
    changes = changes.stack().assign(latest=latest).dropna().reset_index()
    years = changes.groupby("year")["latest"]
    others = (years.transform("sum") - changes["latest"]) / (years.transform("size") - 1)
    changes["earlier"] = changes["x1"] - changes["latest"] + others
    formula = "y ~ 0 + x1 + [x0 ~ z0 + z1]" if order == 1 else "y ~ 0 + [x1 + x0 ~ earlier + z0 + z1]"
    peer = IV2SLS.from_formula(formula, changes).fit(cov_type="clustered", clusters=changes["firm"])
    close(result.params[["x1", "x0"]], peer.params[["x1", "x0"]])
    close(result.std_errors[["x1", "x0"]], peer.std_errors[["x1", "x0"]] * (40 / 39) ** 0.5)
    filtered = tfr.fit("left ~ 1", data.assign(left=data["y"] - data[["x0", "x1"]] @ result.params[:2]), **options)
    close([*result.params[2:], result.loglik], [*filtered.params, filtered.loglik])
    close(result.efficiency()["efficiency"], filtered.efficiency()["efficiency"])


@pytest.mark.parametrize("dynamics", ["level", "stationary_ar1"])
def test_the_control_is_the_first_stage_residual(dynamics):
    import statsmodels.formula.api as smf

    data = table(simulate(1, noise=0.5, missing=0.1)).rename(columns={"x0": "labour"})
    options = {"dynamics": dynamics, **KEYS}
    result = tfr.fit("y ~ labour + x1", data, endogenous="labour", instruments=["z0", "z1"], **options)
    first = smf.ols("labour ~ x1 + z0 + z1" + " + C(firm)" * (dynamics == "level"), data).fit()
    control = first.resid
    if dynamics == "stationary_ar1":  # GLS with random effects, and what their best prediction leaves
        within = (control - control.groupby(data["firm"]).transform("mean")).pow(2).sum() / (len(data) - 40)
        effects = (control.pow(2).mean() / within - 1) * np.equal.outer(*[data["firm"].to_numpy()] * 2)
        covariance = np.eye(len(data)) + effects
        control = np.linalg.solve(covariance, smf.gls("labour ~ x1 + z0 + z1", data, sigma=covariance).fit().resid)
    by_hand = tfr.fit("y ~ labour + x1 + control", data.assign(control=control), **options)
    close([*result.params, result.loglik], [*by_hand.params, by_hand.loglik], 1e-6)
    close(result.efficiency()["lower"], by_hand.efficiency()["lower"], 1e-6)
    assert result.std_errors["labour"] > by_hand.std_errors["labour"]
    close(result.tests["endogeneity"].statistic, result.tstats["control:labour"] ** 2)


def test_the_first_stage_f_is_clustered():
    import statsmodels.formula.api as smf

    data = table(simulate(1, noise=0.5, missing=0.1))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"], "use_correction": False}}
    first = smf.ols("x0 ~ x1 + z0 + C(firm)", data).fit(**clustered)
    result = tfr.fit("y ~ x0 + x1", data, **KEYS, endogenous="x0", instruments="z0")
    assert f"F = {first.tvalues['z0'] ** 2 * 39 / 40:.1f}" in str(result.summary())


@pytest.mark.parametrize("cov_type", ["hessian", "cluster"])
@pytest.mark.parametrize("options", CORRECTIONS[:2])
def test_cost_units_padding_and_neighbours_change_nothing(options, cov_type):
    panel = simulate(3, 15, 8, noise=0.5, missing=0.1)
    fit = Kalman(**options, cov_type=cov_type).fit(panel)
    y, x, z = (
        values.masked_fill(~panel.mask.view(3, 15, 8, *[1] * (values.ndim - 3)), torch.nan)
        for values in (panel.y, panel.x, panel.z)
    )
    z[1], z[2, ..., 1] = torch.inf, z[2, ..., 0]
    with torch.device("meta"):
        other = Kalman(**options, cov_type=cov_type, cost=True).fit(tfr.Panel(-y, -x, panel.mask, z=1e6 * z + 1e9))
        assert other.status[1:].tolist() == [tfr.Status.INVALID_DATA, tfr.Status.SINGULAR]
        for output in ("params", "cov", "loglik", "efficiency"):
            close(getattr(other, output)[0], getattr(fit, output)[0], 1e-6)
            assert getattr(other, output)[1:].isnan().all()


@pytest.mark.parametrize("options", CORRECTIONS[:2])
def test_gradients_reach_the_instruments(options):
    panel, direction = simulate(2, 15, 8, noise=0.5, missing=0.1), simulate(3, 15, 8).z[1:]

    def outputs(z):
        fit = Kalman(**options).fit(tfr.Panel(panel.y, panel.x, panel.mask, z=z))
        return fit.params.sum(-1) + fit.loglik + fit.efficiency.nansum((1, 2))

    z = panel.z.clone().requires_grad_()
    outputs(z).sum().backward()
    expected = (outputs(z + 1e-6 * direction) - outputs(z - 1e-6 * direction)) / 2e-6
    close((z.grad * direction).sum((1, 2, 3)), expected, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": "x0"}, "go together"),
        ({"endogenous": "x0 + x1", "instruments": "z0"}, "2 endogenous terms and 1 instrument"),
        ({"endogenous": "x2", "instruments": "z0"}, "Unknown column 'x2'"),
        ({"endogenous": "z1", "instruments": "z0"}, "endogenous must name terms of the formula"),
        ({"endogenous": "x0", "instruments": "firm"}, "first step has no solution"),
        ({"endogenous": "x0", "instruments": "x1"}, "first step has no solution"),
        ({"endogenous": "x0", "instruments": "I(2 * x0)"}, "first step has no solution"),
        ({"method": "differences", "dynamics": "ar1"}, "do not remove"),
        ({"method": "differences", "cov_type": "opg"}, "cannot allow for a first step"),
    ],
)
def test_a_first_step_that_cannot_work_is_refused(options, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit("y ~ x0 + x1", table(simulate(1)), **KEYS, **options)


def test_weak_instruments_are_warned_of():
    data = table(simulate(1)).assign(z0=np.random.default_rng(1).normal(size=480))
    with pytest.warns(tfr.FrontierWarning, match="instruments are weak"):
        tfr.fit("y ~ x0 + x1", data, **KEYS, endogenous="x0", instruments="z0")


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["hessian", "robust"])
@pytest.mark.parametrize(
    ("options", "cause"), list(zip(CORRECTIONS, [{"noise": 0.8}, {"shock": 0.8}, {"lagged": 2.0}], strict=True))
)
def test_each_correction_removes_a_bias_and_its_intervals_cover(options, cause, cov_type):
    panel = simulate(2000, 80, **cause)
    plain, fit = Kalman().fit(panel), Kalman(**options, cov_type=cov_type).fit(panel)
    assert abs(plain.beta[:, 0].mean() - 0.5) > 2 * plain.beta[:, 0].std()
    close(fit.beta.mean(0), 0.5, 0.003)
    explained = 0.8**2 / (0.8**2 + 0.5**2) if "noise" in cause else 0.0  # of the noise, by the control
    truth = torch.tensor([0.5, 0.5, *[0.4 * explained / 0.8] * bool(explained), 0.4 * (1 - explained) ** 0.5, 0.3])
    lower, upper = fit.conf_int()
    covered = ((lower < truth) & (truth < upper)).double().mean(0)
    assert ((covered > 0.93) & (covered < 0.97)).all(), covered


@pytest.mark.slow
def test_the_control_functions_errors_hold_when_its_first_stage_errors_persist():
    z, w, walk, noise = np.random.default_rng(0).normal(size=(4, 2000, 100, 10))
    z, w = z.cumsum(-1), w.cumsum(-1)
    panel = tfr.Panel(z + 1.8 * w + 0.3 * (walk.cumsum(-1) + noise), (z + w)[..., None], z=z[..., None])
    lower, upper = Kalman(endogenous="x0", instruments="z0").fit(panel).conf_int()
    assert 0.93 < ((lower[:, 0] < 1) & (upper[:, 0] > 1)).double().mean() < 0.97


@pytest.mark.slow
def test_the_test_of_endogeneity_has_its_size_and_power():
    null, alternative = (Kalman(**INSTRUMENTED).fit(panel) for panel in (simulate(2000), simulate(100, noise=0.5)))
    assert 0.035 < (null.tests["endogeneity"].pvalue < 0.05).double().mean() < 0.065
    assert (alternative.tests["endogeneity"].pvalue < 0.05).all()
