import os

import pytest
import torch

import torchfrontier as tfr

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture
def states():
    return tfr.datasets.load("us_states")


@pytest.fixture
def farms():
    return tfr.datasets.load("rice_farms")
