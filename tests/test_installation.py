"""The package as users get it: built from the tracked files alone, and run away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TABLE_LAYER = (
    "tests/data",
    "tests/cli/test_config.py",
    "tests/results/test_writing.py",
    "tests/results/saving/test_format1.py",
)
JOB = """
import sys, torchfrontier as tfr
assert tfr.__file__.startswith(sys.argv[1]), tfr.__file__
assert "Credit" in tfr.datasets.describe("rice_farms")
farms = tfr.datasets.load("rice_farms")
farms.to_csv("farms.csv", index=False)
print(tfr.fit("log(goutput) ~ log(size)", farms, entity="id", time="season", by="region"))
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_does_the_main_job(tmp_path, source):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__"))
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
            run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", *step, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", site, requirement)

    away = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert "6 groups, 6 converged" in run(sys.executable, "-c", JOB, site, **away)
    arguments = "fit", "farms.csv", "--formula", "log(goutput) ~ log(size)", "--entity", "id", "--time", "season"
    assert "sigma_level" in run(site / "bin" / "torchfrontier", *arguments, **away)


@pytest.mark.slow
def test_the_table_layer_works_with_the_lowest_versions_allowed(tmp_path):
    """They go before the usual ones on the path. PyTorch stays, since another would take gigabytes."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (wanted for name, wanted in project["optional-dependencies"].items() if name not in ("dev", "bench"))
    lowest = dict(re.match(r"([\w.-]+)>=([\d.]+)", one).groups() for one in chain(project["dependencies"], *extras))
    del lowest["torch"]
    pins = {name: f"{name}=={version}" for name, version in lowest.items()}
    install = sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", tmp_path / "site"
    run(*install, "--no-deps", pins.pop("pytorch-lightning"))
    run(*install, "--no-warn-conflicts", *pins.values())

    path = os.pathsep.join([str(tmp_path / "site"), str(ROOT)])
    old = {"cwd": ROOT, "env": os.environ | {"PYTHONPATH": path, "NUMBA_DISABLE_JIT": "1", "OMP_NUM_THREADS": "1"}}
    assert run(sys.executable, "-c", "import pandas; print(pandas.__version__)", **old).startswith(lowest["pandas"])
    outcome = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *TABLE_LAYER], capture_output=True, text=True, **old
    )
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
