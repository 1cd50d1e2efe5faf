"""Runs `stand_in_cases.py`, whose device stays registered for the life of a process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("chosen", ["every_model", "not every_model"])
def test_on_a_stand_in_for_cuda(chosen):
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("stand_in_cases.py"), "-k", chosen]
    outcome = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
