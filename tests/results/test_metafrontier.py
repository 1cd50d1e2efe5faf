"""The metafrontier, against general solvers, fits by hand and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import close

import torchfrontier as tfr

pytestmark = pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
KEYS = {"entity": "firm", "time": "year"}


@pytest.fixture(scope="module")
def data():
    """The first group's frontier is above the others' everywhere."""
    rng, (firm, year) = np.random.default_rng(0), np.indices((150, 4)).reshape(2, -1)
    group, x = firm % 3, rng.uniform(0, 2, 600) + 0.2 * (firm % 3)
    gap, u = group * (0.15 + 0.05 * x), 0.3 * abs(rng.normal(size=150))[firm]
    y = 1 + 0.5 * x - gap - u + 0.1 * rng.normal(size=600)
    columns = {
        "firm": firm,
        "year": year,
        "group": group,
        "x": x,
        "y": y,
        "ratio": np.exp(-gap),
        "meta": np.exp(-gap - u),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def grouped(data, formula="y ~ x", model="pitt_lee", **options):
    return tfr.fit(formula, data, **KEYS, by="group", model=model, **options)


@pytest.mark.parametrize("method", ["lp", "qp", "stochastic"])
def test_it_is_what_a_general_solver_finds(data, method):
    groups = grouped(data)
    meta, frontier, x = tfr.metafrontier(groups, method), groups.predict()["frontier"], np.c_[np.ones(600), data["x"]]
    if method == "stochastic":
        second = tfr.fit("f ~ x", data.assign(f=frontier), **KEYS, model="sfa")
        expected, ratios = second.params[:2], second.efficiency()["efficiency"]
    else:
        above, power = optimize.LinearConstraint(x, frontier), 1 if method == "lp" else 2
        expected = optimize.minimize(
            lambda b: ((x @ b - frontier) ** power).mean(), [2, 1], constraints=above, tol=1e-12
        ).x
        ratios = np.exp(frontier - x @ expected)
    scores = meta.efficiency()
    close(meta.params, expected, 1e-4)
    close(scores["meta_efficiency"], ratios * groups.efficiency()["efficiency"], 1e-4)
    close(tfr.metafrontier(grouped(data.assign(y=-data["y"]), cost=True), method).efficiency(), scores, 1e-4)
    assert scores.index.equals(data.index)


def test_the_test_is_against_the_pooled_fit_and_a_technology_is_its_formula(data):
    groups, levels = grouped(data), data.assign(q=np.exp(data["y"]), k=np.exp(data["x"]))
    meta, pooled = tfr.metafrontier(groups), tfr.fit("y ~ x", data, **KEYS, model="pitt_lee")
    close([meta.lr_test().statistic, meta.lr_test().df], [2 * (groups.loglik.sum() - pooled.loglik), 8])
    assert "Likelihood ratio" in str(meta.summary())
    technology = tfr.metafrontier(grouped(levels, tfr.Technology(outputs="q", inputs=["k"])))
    formula = tfr.metafrontier(grouped(data, "y ~ x + I(x**2)"))
    close(technology.efficiency(), formula.efficiency(), 1e-5)
    close(technology.lr_test().statistic, formula.lr_test().statistic, 1e-5)


def test_the_bootstraps_intervals_hold_the_truth(data):
    bootstrap = tfr.metafrontier(grouped(data)).bootstrap(100)
    scores, means = bootstrap.efficiency(), bootstrap.groups(level=0.99)
    assert data["meta"].between(scores["meta_efficiency_lower"], scores["meta_efficiency_upper"]).mean() > 0.85
    truth = data.groupby("group")["ratio"].mean()
    assert truth.between(means["technology_ratio_lower"], means["technology_ratio_upper"] + 1e-9).all()
    assert (bootstrap.tidy()["std_error"] > 0).all()


def test_frontiers_that_cannot_be_compared_are_refused(data):
    for results, message in (
        (grouped(data)[0], "by="),
        (grouped(data, model="fe"), "height of its own"),
        (grouped(data, "y ~ center(x)"), "another origin"),
        (grouped(data[(data["group"] > 0) | (data["year"] < 3)], "y ~ x + C(year)"), "Only some groups"),
        (grouped(data[data["group"] == 0]), "two groups"),
    ):
        with pytest.raises(tfr.FrontierError, match=message):
            tfr.metafrontier(results)
