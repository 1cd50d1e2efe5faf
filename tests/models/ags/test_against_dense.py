"""Every estimate, error and test against the paper's own dense computation."""

import numpy as np
import pytest
from ags_oracle import Paper, airlines, jacobian, wald
from support import close

import torchfrontier as tfr

OWN = {"instruments": "~ z0 + z1 + z2 + z3 + z4", "instrument_lags": 1, "output_lag": 3, "bandwidth": 3}
CASES = [
    {},
    {"instruments": "gmm2"},
    {"speed": "firm"},
    {"time_effects": "dummies"},
    {"time_effects": "dummies", "instruments": "gmm2"},
    OWN,
    {"method": "nlgls"},
    {"method": "nlgls", "speed": "firm"},
    {"method": "nlgls", "time_effects": "dummies"},
    {"method": "nlgls", "speed": "firm", "time_effects": "dummies"},
]


def both(options, gaps):
    few = "time_effects" in options or options is OWN
    # A firm's own speed rests on its own series alone, and inputs that offset inefficiency weaken its instrument.
    design = {"periods": 24 if options is OWN else 16 if few else 46}
    if "speed" in options:
        design = {"periods": 24 if few else 100, "response": 0.0}
    firms = (12 if few else 6) if "speed" in options else 24 if few else 11
    panel, truth = airlines(firms=firms, k=3 if few else 9, gaps=gaps, **design)
    panel = tfr.Panel(panel.y, panel.x, panel.mask, z=100 + 1e3 * truth.x[..., :5])
    form = {name: options[name] for name in ("speed", "time_effects") if name in options}
    if options.get("method") == "nlgls":
        dense = (paper := Paper(panel, 1, **form)).nlgls()
    elif options is OWN:
        dense = (paper := Paper(panel, 3)).gmm(variables=paper.z, lags=1, output_lag=3, bandwidth=3)
    else:
        dense = (paper := Paper(panel, 2, **form)).gmm(crossed=bool({"instruments", "speed"} & set(options)))
    return tfr.estimator("ags", **options).fit(panel), paper, dense


@pytest.mark.parametrize(
    ("options", "gaps"), [*((case, True) for case in CASES), *((case, False) for case in CASES[:-1:3])], ids=str
)
def test_a_fit_equals_the_dense_one(options, gaps):
    fit, paper, (theta, cov, tests, _, loglik) = both(options, gaps)
    assert fit.status == tfr.Status.CONVERGED
    assert fit.nobs == len(paper.t)
    close(fit.loglik, [loglik])

    def same(estimate, error, function):
        slope = jacobian(function, theta)
        expected = np.sqrt(np.diag(slope @ cov @ slope.T)) + 1e-12
        close((estimate[0].numpy() - function(theta)) / expected, 0, 1e-4)
        close((error[0].numpy() + 1e-12) / expected, 1, 1e-4)

    def speeds(point):
        return point[paper.speeds] * np.ones(paper.n)

    best, levels = theta[-paper.n :].argmax(), slice(-paper.n, None)
    same(
        fit.params, fit.std_errors, lambda point: np.append(point[: paper.k + 1 - paper.dummies], speeds(point).mean())
    )
    same(*fit.speeds, speeds)
    same(*fit.long_run, lambda point: point[levels][best] - point[levels])
    close(fit.efficiency[0].nanmean(-1), np.exp(theta[levels] - theta[levels].max()), 1e-6)
    if not paper.dummies:
        same(*fit.output_loss, lambda point: (1 - speeds(point)) * point[paper.k] / speeds(point))
        close(fit.effect[0].nanmean(-1), theta[levels], 1e-6)
        frontier = (
            paper.x @ theta[: paper.k] + theta[paper.k] * np.arange(1, paper.y.shape[1] + 1) + theta[levels].max()
        )
        close(fit.short_run[0], np.where(fit.panel.mask[0], frontier - paper.y, np.nan), 1e-6)

    tests["equal_inefficiency"] = wald(theta[levels], cov[levels, levels])
    assert set(fit.tests) == {"slopes", *tests, *["equal_speeds"] * paper.own_speeds}
    if paper.own_speeds:  # Wald's, which a fit of release 0.1.0 reports. The score test is checked in simulation.
        expected = wald(theta[paper.speeds], cov[paper.speeds, paper.speeds])
        close([float(part) for part in fit._inference.equal_speeds[:2]], expected, 1e-4)
    for name, expected in tests.items():
        close([float(part) for part in fit.tests[name][:2]], expected, 1e-4)
