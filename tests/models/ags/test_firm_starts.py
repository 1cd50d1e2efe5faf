"""With a speed for each firm the criterion has many minima. Without regressors, a grid over γ finds the lowest."""

import numpy as np
import pytest
import torch
from ags_oracle import Paper, airlines
from support import close
from torch.autograd.functional import jacobian

import torchfrontier as tfr
from torchfrontier.models.ags.firm_starts import Bilinear, _Alternation

PANELS = 12


@pytest.fixture(scope="module")
def drifting():
    """Firms have trends of their own, and each of those makes a valley."""
    panel, _ = airlines(PANELS, 6, 30, k=0)
    return tfr.Panel(panel.y + 0.02 * tfr.Random(1).normal(PANELS, 6, 1) * torch.arange(30), panel.x)


def profile(paper, weights):
    """The criterion at each γ of a grid. Given γ, eq. 7 is linear in 1 − ρᵢ and in a constant for each firm."""
    values = []
    for trend in np.linspace(-0.06, 0.06, 121):
        a = paper.y - trend * np.arange(paper.y.shape[1])
        columns = weights @ np.hstack([paper.d, paper.crossed(paper.lag(a, 1)), paper.lag(a, 0)])
        values.append(np.linalg.qr(columns, mode="r")[-1, -1] ** 2)
    return np.array(values)


def valleys(values):
    return (np.diff(np.sign(np.diff(values))) > 0).sum()


def test_both_steps_of_gmm_reach_the_lowest_minimum(drifting):
    fit, several = tfr.estimator("ags", speed="firm").fit(drifting), 0
    first = fit._from_equation(lambda equation, state: equation.residuals(state.first)).flatten(1)
    for member, residuals in enumerate((first * fit.estimates.scaling.scale[:, None]).numpy()):
        paper = Paper(drifting[member], 2, speed="firm")
        instruments = np.hstack([paper.d, paper.crossed(np.hstack([paper.time, paper.lag(paper.y, 2)]))])
        initial = paper.whitening(instruments, np.ones_like(residuals), 0)
        assert np.square(initial @ residuals).sum() <= profile(paper, initial).min() * (1 + 1e-6)
        values = profile(paper, paper.whitening(instruments, residuals, 1))
        assert fit.tests["hansen"].statistic[member] <= values.min() * (1 + 1e-6)
        several += valleys(values) > 1
    assert several > PANELS / 2


def test_no_further_round_of_nlgls_finds_a_lower_valley(drifting):
    fit = tfr.estimator("ags", method="nlgls", speed="firm").fit(drifting)
    variances = fit.solution.state.variances * fit.estimates.scaling.scale[:, None].square()
    for member in range(PANELS):
        paper = Paper(drifting[member], 1, speed="firm")
        weights = np.diag(variances[member].rsqrt().numpy()[paper.firm])
        assert len(paper.t) <= profile(paper, weights).min() * (1 + 1e-6)


def test_each_half_of_the_alternation_is_least_squares():
    random = tfr.Random(0)
    own, now, before = random.normal(1, 5, 2, 8), random.normal(1, 3, 4), random.normal(1, 5, 3, 4)
    free = torch.tensor([[True, False, True, True, True, False, True, True]])
    alternation = _Alternation.of(Bilinear(own.mT @ own, now, before), free)

    def criterion(point):
        b, inertia = torch.cat([-point[:3], point.new_ones(1)]), point[3:, None, None]
        by_firm, shared = own[0, ..., :4] - inertia * own[0, ..., 4:], now[0] - (inertia * before[0]).sum(0)
        return (by_firm @ b).square().sum() + (shared @ b).square().sum()

    start = random.normal(1, 1, 3) * free[:, :3]
    inertia = alternation.inertia(start)
    coefficients, value = alternation.coefficients(inertia)
    halfway, end = (torch.cat([part, inertia], -1)[0, 0] for part in (start, coefficients))
    close((jacobian(criterion, halfway) * free[0])[3:], 0)
    close((jacobian(criterion, end) * free[0])[:3], 0)
    close(end[~free[0]], 0)
    close(value[0, 0], criterion(end))


def test_speeds_that_shrink_as_the_trend_grows_are_reported(states):
    formula, three = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", states.query("region == 2")
    with pytest.warns(tfr.FrontierWarning, match="speeds shrink to 0 as the trend grows"):
        result = tfr.fit(formula, three, entity="state", time="year", model="ags", speed="firm")
    assert result.status == tfr.Status.NO_FINITE_OPTIMUM
