import numpy as np
import pytest
from support import STATES, autoregression, close, coverage, draw, entry_and_exit, frame

import torchfrontier as tfr


@pytest.mark.parametrize(
    ("method", "estimates", "errors"),
    [
        ("pooled", [0.04323759, 0.03639219, 0.82096317, -0.00209254], [0.1041125, 0.0368432, 0.1390202, 0.0014973]),
        ("mean_group", [0.08998503, 0.0335784, 0.62586587, -0.00311779], [0.117604, 0.0423362, 0.1071719, 0.0014389]),
    ],
)
def test_the_values_of_plm(states, method, estimates, errors):
    result = tfr.fit(data=states, **STATES, model="cce", method=method)
    close(result.params, estimates, 1e-6)
    close(result.std_errors, errors, 1e-6)
    assert "Pesaran's" in str(result.summary())


def test_with_gaps_it_is_least_squares_on_the_period_effects():
    data = frame(draw(1, 20, 13, missing=0.1)[0])
    firms, years = np.eye(20)[data["firm"]], np.eye(13)[data["year"] - 2000]
    variables = data[["x0", "x1", "y"]].to_numpy()
    averages = years @ np.linalg.lstsq(np.hstack([years, firms]), variables, rcond=None)[0][:13]
    dummies = np.hstack([firms * column[:, None] for column in (np.ones(len(data)), *averages.T)])
    coefficients = np.linalg.lstsq(np.hstack([variables[:, :2], dummies]), data["y"], rcond=None)[0]
    result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model="cce")
    close(result.params, coefficients[:2])
    close(result.efficiency()["effect"], dummies @ coefficients[2:])
    rows = (data["firm"] == 7).to_numpy()
    own = np.linalg.lstsq(np.hstack([variables[:, :2], dummies])[rows], data["y"][rows], rcond=None)[0][:2]
    close(result.firm_slopes().set_index("firm").loc[7], own)


def test_too_few_periods_are_explained(states):
    with pytest.raises(tfr.DataError, match=r"must have 12 or more.*method='pooled'"):
        tfr.fit(data=states[states["year"] < 1980], **STATES, model="cce", method="mean_group")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("firms", "periods", "gaps"), [(50, 20, False), (300, 8, False), (10, 30, False), (100, 18, True)]
)
def test_intervals_cover_where_inputs_load_on_the_factors(firms, periods, gaps):
    random, shape = np.random.default_rng(0), (400, firms, periods)
    factors = autoregression(random, (400, 2, periods), 0.7)
    effect, common = ((mean + 0.5 * random.normal(size=(400, firms, 2))) @ factors for mean in ([1, 0], [0.5, 1]))
    x = common + random.normal(size=shape)
    panel = tfr.Panel(
        0.5 * x + effect + random.normal(size=shape), x[..., None], entry_and_exit(random, shape) | (not gaps)
    )
    for method in ("pooled", "mean_group"):
        fit = tfr.estimator("cce", method=method).fit(panel)
        print(firms, periods, gaps, method, fit.beta.mean(), coverage(fit, 0.5))
        assert abs(fit.beta.mean() - 0.5) < 0.02 and 0.9 <= coverage(fit, 0.5) <= 0.98
    assert tfr.estimator("fe").fit(panel).beta.mean() > 0.6
