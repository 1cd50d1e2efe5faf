import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from support import FARMS, close

import torchfrontier as tfr
from torchfrontier.cli import main


@pytest.fixture
def run(tmp_path, farms):
    def run(*arguments, data=farms):
        data.to_csv(tmp_path / "farms.csv", index=False)
        keys = [part for name, value in FARMS.items() for part in (f"--{name}", value)]
        return CliRunner().invoke(
            main, ["fit", str(tmp_path / "farms.csv"), *keys, *map(str, arguments)], catch_exceptions=False
        )

    return run


def test_the_files_hold_what_python_gives(run, farms, tmp_path):
    outcome = run(
        "--by",
        "region",
        "--model",
        "css",
        "--option",
        "degree=1",
        "--cost",
        "--cov-type",
        "cluster",
        "--out",
        tmp_path / "out",
    )
    expected = tfr.fit(data=farms, by="region", model="css", degree=1, cost=True, cov_type="cluster", **FARMS)
    assert outcome.exit_code == 0
    assert outcome.stdout.strip() == str(expected.summary())
    close(pd.read_csv(tmp_path / "out/coefficients.csv", index_col=["region", "parameter"]), expected.tidy())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/efficiency.csv"), expected.efficiency())


def test_existing_output_is_kept_unless_asked(run, tmp_path):
    (tmp_path / "efficiency.csv").write_text("mine")
    assert "--overwrite" in run("--out", tmp_path).stderr
    assert (tmp_path / "efficiency.csv").read_text() == "mine"
    assert run("--out", tmp_path, "--overwrite").exit_code == 0
    assert len(pd.read_csv(tmp_path / "efficiency.csv")) == 1026


def test_identifiers_stay_text(run, farms, tmp_path):
    names = {101001: "007", 101017: "7", 101026: "NA", 101035: "=1+1", 101056: "-5"}
    assert run("--out", tmp_path, data=farms.assign(id=farms["id"].astype(object).replace(names))).exit_code == 0
    written = pd.read_csv(tmp_path / "efficiency.csv", dtype=str, keep_default_na=False)
    assert list(written["id"].unique()[:5]) == ["007", "7", "NA", "'=1+1", "-5"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "kalmann"], "Did you mean 'kalman'"),
        (["--by", "village"], "Unknown column 'village'"),
        (["--formula", "log(goutput) ~ log(phosphate)"], "phosphate <= 0"),
        (["--option", "trim"], "NAME=VALUE"),
        (["--option", "trim=much"], "trim must be a number"),
        (["--out", "/dev/null/out"], "Check the path"),
    ],
)
def test_a_mistake_is_one_paragraph(run, arguments, message):
    outcome = run(*arguments)
    assert outcome.exit_code in (1, 2)
    assert message in outcome.stderr.splitlines()[-1]


def test_a_failed_group_is_a_warning_and_an_exit_status(run, farms):
    outcome = run("--by", "region", data=farms.assign(seed=farms["seed"].mask(farms["region"] == "langan", 5)))
    assert outcome.exit_code == 3
    assert 'region "langan" (singular design): log(seed) is constant' in outcome.stderr
    assert "ciwangi" in outcome.stdout


def test_help_does_not_import_torch():
    outcome = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchfrontier", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "--formula" in outcome.stdout
    assert "click" in imported
    assert not imported & {"torch", "pandas"}


def test_key_columns_can_be_regressors(run):
    outcome = run("--formula", "log(goutput) ~ season + I(id > 300000)", "--model", "bc92", "--option", "cost=False")
    assert outcome.exit_code == 0
    assert "I(id > 300000)  " in outcome.stdout
