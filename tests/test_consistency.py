"""Estimators are consistent where the manual recommends them, or warn."""

import numpy as np
import pytest
from support import close, frame

import torchfrontier as tfr
from torchfrontier.simulation.plants import PlantDesign

KEYS = {"entity": "firm", "time": "year"}
PLANTS = {
    "entity": "plant",
    "time": "year",
    "variable_cost": "cost",
    "input_prices": ["price_1", "price_2"],
    "shares": ["share_1"],
    "output": "output",
    "capital": "capital",
    "investment": "investment",
    "depreciation": 0.08,
    "interest": 0.05,
}


def persistent(random, shape, rho):
    values = random.normal(size=shape)
    for t in range(1, shape[-1]):
        values[..., t] = rho * values[..., t - 1] + np.sqrt(1 - rho**2) * values[..., t]
    return values


@pytest.mark.parametrize("dynamics", ["drift", "trend"])
def test_second_differences_when_inputs_answer_the_last_shock(dynamics):
    random, shape = np.random.default_rng(0), (60, 200, 12)
    slope = 0.05 * random.normal(size=(*shape[:2], 1)) + 0.03 * (dynamics == "trend") * random.normal(
        size=shape
    ).cumsum(-1)
    effect = (slope + 0.3 * random.normal(size=shape)).cumsum(-1)
    x = np.roll(effect, 1, -1)[..., 1:] + 0.3 * random.normal(size=(60, 200, 11))
    y = 0.5 * x + effect[..., 1:] + 0.2 * random.normal(size=x.shape)
    fit = tfr.estimator("kalman", dynamics=dynamics, method="differences").fit(tfr.Panel(y, x[..., None]))
    close(fit.beta.mean(), 0.5, 0.01)
    assert ((fit.beta - 0.5).abs() < 1.96 * fit.std_errors[:, :1]).double().mean() > 0.85


@pytest.mark.parametrize("dynamics", ["ar1", "stationary_ar1"])
@pytest.mark.parametrize("size", [0.0, 2.0])
def test_sizes_stay_out_of_the_control_function(dynamics, size):
    random, shape = np.random.default_rng(0), (8, 150, 12)
    effect, shock, z = 0.15 * persistent(random, shape, 0.7), random.normal(size=shape), persistent(random, shape, 0.5)
    x = size * random.normal(size=(8, 150, 1)) + 0.5 * z + 0.5 * shock
    y = 0.5 * x + effect + 0.14 * (shock + random.normal(size=shape))
    model = tfr.estimator("kalman", dynamics=dynamics, endogenous="~ x0", instruments="~ z0")
    fit = model.fit(tfr.Panel(y, x[..., None], z=z[..., None]))
    close(fit.beta.mean(), 0.5, 0.01)
    assert np.corrcoef(fit.effect.flatten(), effect.ravel())[0, 1] > 0.7


@pytest.mark.parametrize(("periods", "rho", "warning"), [(10, 0.3, "biased upward"), (46, 0.0, "may be zero")])
def test_ags_warns_of_short_series_and_of_a_speed_that_may_be_zero(periods, rho, warning):
    random, shape = np.random.default_rng(0), (1, 40, periods)
    deviation = persistent(random, shape, 1 - rho) if rho else random.normal(size=shape).cumsum(-1)
    x = persistent(random, shape, 0.5)
    data = frame(tfr.Panel(0.5 * x + random.normal(size=(1, 40, 1)) + 0.05 * deviation, x[..., None]))
    with pytest.warns(tfr.FrontierWarning, match=warning):
        assert tfr.fit("y ~ x0", data, **KEYS, model="ags", method="nlgls").converged


def test_scores_that_are_nearly_all_zero_are_a_warning():
    random = np.random.default_rng(0)
    x, inefficiency = random.normal(size=(1, 200, 6, 1)), 0.4 * random.gamma(40, 0.25, (1, 200, 1))
    data = frame(tfr.Panel(x[..., 0] - inefficiency + 0.1 * random.normal(size=(1, 200, 6)), x))
    with pytest.warns(tfr.FrontierWarning, match="Most scores are near zero"):
        assert tfr.fit("y ~ x0", data, **KEYS, model="pitt_lee", distribution="gamma").converged


def test_the_structural_defaults_under_measurement_error_technical_change_and_another_unit():
    design = {"n_firms": 10_000, "measurement_error": 0.2, "technical_change": 0.02}
    plants, beta = tfr.simulate_plants(**design), PlantDesign()._beta

    def largest_error(**options):
        result = tfr.fit_structural(plants, **PLANTS, **options)
        return ((result.params - beta) / result.std_errors).abs().max(), result

    error, result = largest_error()
    assert error < 3.5
    assert largest_error(time_effects="absorbed")[0] > 6
    assert largest_error(instruments={"euler": "~ log(cost / price_2) + log(output) + log(capital)"})[0] > 6
    thousands = tfr.fit_structural(tfr.simulate_plants(**design, unit=1000), **PLANTS)
    close(thousands.params[:9], result.params[:9], 1e-6)


def test_investment_in_another_unit_than_capital_is_a_warning():
    plants = tfr.simulate_plants()
    with pytest.warns(tfr.FrontierWarning, match=r"investment is 1e\+03 times .* different units"):
        tfr.fit_structural(plants.assign(investment=1000 * plants["investment"]), **PLANTS)


def test_prices_that_all_firms_share_keep_the_absorbed_period_effects():
    plants = tfr.simulate_plants(n_firms=400)
    relative = np.log(plants["price_1"] / plants["price_2"]).where(plants["plant"] == 0).groupby(plants["year"])
    plants["price_1"] = plants["price_2"] * np.exp(relative.transform("first"))
    with pytest.warns(tfr.FrontierWarning, match="same for all firms"):
        result = tfr.fit_structural(plants, **PLANTS)
    close(result.params, tfr.fit_structural(plants, **PLANTS, time_effects="absorbed").params)
