import errno
import os
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import torchfrontier as tfr
from torchfrontier.cli import main
from torchfrontier.simulation.config import read_config

CONFIG = """
design = "dks2"
n_firms = [6, 9]
n_periods = 8
replications = 30
estimators = ["fe", { model = "css", degree = 1 }, { model = "kalman", effects = "filtered", label = "=KFE" }]
"""


@pytest.fixture
def run(tmp_path):
    def run(config, *arguments, encoding="utf-8"):
        (tmp_path / "study.toml").write_text(config, encoding=encoding)
        return CliRunner().invoke(
            main, ["simulate", str(tmp_path / "study.toml"), *map(str, arguments)], catch_exceptions=False
        )

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_gives_what_python_gives(run, tmp_path, encoding):
    outcome = run(CONFIG, "--out", tmp_path / "out", encoding=encoding)
    estimators = {"fe": "fe", "css(degree=1)": tfr.models.CSS(degree=1), "=KFE": tfr.models.Kalman(effects="filtered")}
    study = tfr.simulate("dks2", estimators=estimators, n_firms=[6, 9], n_periods=8, replications=30)
    assert outcome.stdout.strip() == str(study.summary())
    written = pd.read_csv(tmp_path / "out/table.csv", index_col=["n_firms", "estimator"])
    pd.testing.assert_frame_equal(written, study.table().rename(index={"=KFE": "'=KFE"}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replication", "Unknown key 'replication'. Did you mean 'replications'"),
        ("30", '"30"', "replications has '30', which should be a valid integer"),
        ("30", "true", "replications has True"),
        ("[6, 9]", "[6, 9.5]", "n_firms has 9.5"),
        ("30", "10_000_000_000", "replications must be between 1 and 100,000,000"),
        ("n_periods = 8", "n_periods = 5000", "n_periods must be between 1 and 2,000"),
        ("n_periods = 8", "", "'n_periods' is missing"),
        ("dks2", "os.system", "Unknown design"),
        ("degree", "degre", "In estimators, entry 2: Unknown css option 'degre'"),
        ('model = "css", ', "", "'model' is missing"),
        ("=KFE", "fe", "fe is there twice"),
        ("= 8", "8", "not valid TOML"),
    ],
)
def test_a_faulty_config_is_refused_naming_the_key(run, tmp_path, old, new, message):
    outcome = run(CONFIG.replace(old, new), "--out", tmp_path / "out")
    assert outcome.exit_code == 1
    assert message in outcome.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_the_shipped_configs_run(path):
    table = tfr.simulate(**{**read_config(path), "replications": 3}).table()
    # Under effects that are nothing like its own, bc92 often has no finite optimum.
    excused = (table.index.get_level_values("estimator") == "bc92") & (path.stem == "kss_table3")
    assert (table["mse_beta"].notna() | excused).all()


def test_a_failed_write_names_the_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.EFBIG, "File too large")

    (tmp_path / "study.toml").write_text('design = "dks3"\nn_firms = 10\nn_periods = 5\nestimators = ["fe"]\n')
    monkeypatch.setattr(os, "fsync", full)
    outcome = CliRunner().invoke(main, ["simulate", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])
    assert outcome.stderr.startswith(f"Error: {tmp_path / 'out'}") and "File too large. Make room" in outcome.stderr
