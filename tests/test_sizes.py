"""Tests reject a true null about as often as they say, in samples where chi-square is far off."""

import numpy as np
import pytest

import torchfrontier as tfr
from torchfrontier.simulation.adjustment import AdjustmentDesign


def rejected(test):
    return float((test.pvalue < 0.05).double().mean())


def test_no_inefficiency_in_a_small_cross_section():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(200, 38, 1, 5)), 0.2 * random.normal(size=(200, 38, 1))
    null = tfr.estimator("sfa").fit(tfr.Panel(x.mean(-1) + noise, x))
    assert (null.params[:, -2] == 0).double().mean() > 0.5
    assert rejected(null.tests["inefficiency"]) < 0.09
    y = x.mean(-1) + 0.2 * noise - random.exponential(0.3, noise.shape)
    assert rejected(tfr.estimator("sfa").fit(tfr.Panel(y[:60], x[:60])).tests["inefficiency"]) > 0.6


@pytest.mark.parametrize(("firms", "terms"), [(35, 27), (12, 3)])
def test_a_clustered_joint_test_with_few_firms(firms, terms):
    random = np.random.default_rng(0)
    panel = tfr.Panel(random.normal(size=(600, firms, 9)), random.normal(size=(600, firms, 9, terms)))
    assert 0.02 < rejected(tfr.estimator("fe", cov_type="cluster").fit(panel).tests["slopes"]) < 0.09


def test_the_clustered_hausman_test_has_its_size_and_power_or_no_pvalue():
    def hausman(firms, terms, response):
        random = np.random.default_rng(0)
        x, effect = random.normal(size=(300, firms, 20, terms)), 0.1 * random.normal(size=(300, firms, 20)).cumsum(-1)
        x[..., 0] += response * effect
        y = x.sum(-1) + effect + 0.1 * random.normal(size=effect.shape)
        return tfr.estimator("kalman", cov_type="cluster").fit(tfr.Panel(y, x)).tests["hausman"]

    assert 0.02 < rejected(hausman(20, 8, 0)) < 0.09
    assert rejected(hausman(20, 8, 20)) > 0.15
    assert hausman(20, 12, 20).pvalue.isnan().all()


@pytest.mark.parametrize(("method", "noise"), [("gmm", 0.01), ("nlgls", 0.0)])
def test_equal_levels_and_the_interval_for_the_speed_at_the_papers_size(method, noise):
    def fit(spread, batch):
        drawn = AdjustmentDesign(noise=noise, sigma_u=spread)(tfr.Random(0), batch, 11, 46)
        return tfr.estimator("ags", method=method).fit(tfr.Panel(drawn.y, drawn.x))

    null = fit(0.0, 300)
    lower, upper = (limit[:, -1] for limit in null.conf_int())
    assert rejected(null.tests["equal_inefficiency"]) < 0.08
    assert ((lower < 0.3) & (upper > 0.3)).double().mean() > 0.9
    assert rejected(fit(0.15, 60).tests["equal_inefficiency"]) > 0.75
