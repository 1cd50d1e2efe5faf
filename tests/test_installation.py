"""The package as users get it: built from the tracked files alone, and run away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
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
