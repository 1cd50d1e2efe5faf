"""Panels for which each model is right, from the coverage study, and a short way to fit them."""

import sys
from pathlib import Path

import numpy as np
from support import quick

import torchfrontier as tfr

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from interval_coverage import CASES, panel


def simulated(model, seed, shape):
    return panel(CASES[model], np.random.default_rng(seed), shape)


def fit(data, model, formula="y ~ x0 + x1", **options):
    model = quick(model) if isinstance(model, str) else model
    return tfr.fit(formula, data, entity="firm", time="year", model=model, **options)
