"""Studies with the user's own estimators, metrics, grids and true values."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from support import MINE, close

import torchfrontier as tfr

SMALL = {"n_firms": 30, "n_periods": 5, "replications": 40, "progress": False}
REJECTS = {"rejects": lambda fit, draw: (fit.tests["slopes"].pvalue < 0.05).double()}


def design(random, batch, n_firms, n_periods, *, slope=0.5, sigma_u=0.4):
    x, noise, u = (random.normal(batch, n_firms, periods) for periods in (n_periods, n_periods, 1))
    effect, truth = -sigma_u * u.abs(), {"sigma_v": 0.2, "sigma_u": sigma_u}
    return tfr.Draw(
        slope * x + effect + 0.2 * noise, x[..., None], beta=[slope], effect=effect, one_sided=True, params=truth
    )


def within(panel):
    y, x = (values - values.mean(-1, keepdim=True) for values in (panel.y, panel.x[..., 0]))
    return ((x * y).sum((1, 2)) / (x * x).sum((1, 2)))[:, None]


def test_a_power_curve_is_that_of_the_noncentral_chi_square():
    slopes = [0.0, 0.02, 0.05]
    study = tfr.simulate(
        design, estimators="fe", grid={"slope": slopes}, metrics=REJECTS, **SMALL | {"replications": 2000}
    )
    table = study.table().xs("fe", level="estimator")
    assert table.index.tolist() == slopes
    expected = stats.ncx2.sf(stats.chi2.ppf(0.95, 1), 1, 120 * (np.array(slopes) / 0.2) ** 2 + 1e-12)
    assert (abs(table["rejects"] - expected) < 3 * table["rejects_se"] + 0.005).all()
    assert np.ptp(table["bias_x0"]) < 1e-12  # the cells share their draws
    (panel,) = study.plot("rejects", against="slope").axes
    close(panel.lines[0].get_xydata().astype(float), table["rejects"].reset_index())
    assert "slope = 0.02" in str(study.summary())


def test_functions_give_what_the_models_do():
    def as_dict(panel):
        fit = tfr.estimator("fe").fit(panel)
        return {
            "beta": fit.beta,
            "std_errors": fit.std_errors,
            "efficiency": fit.efficiency[..., 0],
            "effect": fit.effect,
        }

    models = ["fe", within, as_dict, lambda panel: tfr.estimator("fe").fit(panel)]
    study = tfr.simulate(design, estimators=models, coverage=True, **SMALL)
    table = study.table()
    assert table.index.tolist() == ["fe", "within", "as_dict", "<lambda>"]
    close(table["mse_beta"], table.loc["fe", "mse_beta"])
    close(table["spearman"].drop("within"), table.loc["fe", "spearman"])
    close(table.loc["as_dict", "coverage_x0"], table.loc["fe", "coverage_x0"], 0.03)  # by the normal, not by t
    assert table.loc["within", ["spearman", "mse_efficiency", "coverage_x0"]].isna().all()
    assert (table[["failed", "constant_scores"]] == 0).all(axis=None)


def test_other_true_values_and_the_coverage_of_scores():
    settings = SMALL | {"n_firms": 150, "replications": 100}
    table = tfr.simulate(design, estimators=["pitt_lee", "fe", "kalman"], coverage=True, **settings).table()
    row = table.loc["pitt_lee"]
    assert abs(row["bias_sigma_u"]) < 0.015 and abs(row["bias_sigma_v"]) < 0.003
    assert row[["coverage_sigma_u", "coverage_sigma_v", "coverage_efficiency"]].between(0.88, 0.995).all()
    assert table.loc["fe", ["bias_sigma_u", "coverage_efficiency"]].isna().all()
    assert table.loc["kalman", "coverage_efficiency"] > 0.85


def test_a_custom_model_is_an_estimator():
    table = tfr.simulate(design, estimators=["sfa", MINE], **SMALL).table()
    close(table.loc["mine", "mse_beta"], table.loc["sfa", "mse_beta"], 1e-5)


def test_a_built_in_design_as_a_function_and_under_a_grid():
    named, given = (tfr.simulate(one, estimators="fe", **SMALL).table() for one in ("dks1", tfr.design("dks1")))
    assert named.equals(given)
    table = tfr.simulate("dks1", estimators="fe", grid={"sigma_v": np.array([1, 3])}, **SMALL).table()
    close(table["mse_beta"], named["mse_beta"].item() * np.array([1, 9]))
    assert tfr.design("ags", rho=0.5)(tfr.Random(0), 2, 5, 8).params["rho"] == 0.5


def test_a_folder_resumes_only_the_same_grid_metrics_and_functions(tmp_path):
    def run(size=0.05, slopes=(0, 1), estimator=within):
        metrics = {"far": lambda beta, draw: (beta - draw.beta).abs()[:, 0] > size}
        return tfr.simulate(
            design, estimators={"a": estimator}, grid={"slope": slopes}, metrics=metrics, out=tmp_path, **SMALL
        )

    table = run().table()
    assert run().table().equals(table) and tfr.Study.load(tmp_path).table().equals(table)
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 2
    for change in ({"size": 0.1}, {"slopes": (0, 2)}, {"estimator": lambda panel: 2 * within(panel)}):
        with pytest.raises(tfr.DataError, match="another study"):
            run(**change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"slop": [1]}}, "Did you mean 'slope'"),
        ({"grid": {"slope": [1, 1.0]}}, "twice"),
        ({"grid": {"slope": [None]}}, "Use finite numbers"),
        ({"grid": {"n_firms": [5]}}, "has its own n_firms"),
        ({"metrics": {"pearson": len}}, "Rename the metric"),
        ({"metrics": {"all": lambda fit, draw: fit.beta.mean()}}, "one number for each replication"),
        ({"metrics": {"p": lambda fit, draw: fit.tests["hausman"].pvalue}}, "metric p fails for fe"),
        ({"estimators": lambda panel: "done"}, "returns a str"),
        ({"estimators": lambda panel: torch.zeros(3)}, r"beta of <lambda> is \[3\]"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.simulate(design, **{"estimators": "fe", **SMALL} | change)
