"""Gradients through a fit, float32, and a neural frontier."""

import logging
import statistics
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import torchfrontier as tfr
from benchmarks.harness import Section, draw, table, timed

CASES = [
    ("fe", "walk"),
    ("css", "walk"),
    ("fourier", "walk"),
    ("kalman", "walk"),
    ("pitt_lee", "decay"),
    ("bc92", "decay"),
]


def _backward(estimator: tfr.Estimator, panel: tfr.Panel) -> tuple[float, float]:
    """Seconds for the fit while recording, and for the backward pass."""
    recorded = tfr.Panel(panel.y.clone().requires_grad_(), panel.x.clone().requires_grad_(), panel.mask)
    forward, fit = timed(estimator.fit, recorded)
    outputs = fit.efficiency, fit.params, fit.loglik
    return forward, timed(torch.autograd.backward, outputs, [torch.ones_like(output) for output in outputs])[0]


def gradients(device: str) -> Iterator[Section]:
    rows, met = [], True
    for (model, effects), missing in ((case, missing) for case in CASES for missing in (0.0, 0.1)):
        y, x = draw(200, effects, missing)
        estimator, panel = tfr.estimator(model), tfr.Panel(y, x, ~np.isnan(y)).to(device)
        rounds = [(timed(estimator.fit, panel)[0], *_backward(estimator, panel)) for _ in range(7)]
        recording, backward = (statistics.median(times[part] / times[0] for times in rounds) for part in (1, 2))
        rows.append([f"`{model}`" + ", 10% missing" * bool(missing), f"{recording:.1f}×", f"{backward:.1f}×"])
        met &= backward <= 3
    yield Section("gradients", table(["Model", "Fit, recording", "Backward pass (target 3×)"], rows), met)

    panel = tfr.Panel(*draw(200, "decay")).to(device)


def precision(device: str) -> Iterator[Section]:
    rows = []
    for model, effects in CASES:
        panel = tfr.Panel(*draw(200, effects)).to(device)
        double, single = (tfr.estimator(model).fit(data) for data in (panel, panel.to(dtype=torch.float32)))
        errors = (single.params - double.params) / double.std_errors, single.efficiency - double.efficiency
        same = int((single.status == double.status).sum())
        rows.append([f"`{model}`", *(f"{error.nan_to_num().abs().max():.0e}" for error in errors), f"{same} of 200"])
    yield Section("precision", table(["Model", "Parameters, in standard errors", "Efficiency", "Same status"], rows))


def neural(device: str) -> Iterator[Section]:
    from pytorch_lightning import Trainer

    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    rng, keys = np.random.default_rng(1), {"entity": "firm", "time": "year"}
    firm, year = np.indices((300, 8)).reshape(2, -1)
    x = rng.normal(size=(300, 2))[firm] + 0.3 * rng.normal(size=(2400, 2))
    inefficiency = 0.3 * abs(rng.normal(size=300))[firm]
    y = -np.log(np.exp(-2 * x).mean(-1)) / 2 - inefficiency + 0.1 * rng.normal(size=2400)
    frame = pd.DataFrame({"firm": firm, "year": year, "y": y, "k": x[:, 0], "l": x[:, 1]})

    torch.manual_seed(0)
    data = tfr.nn.PanelDataModule("y ~ k + l", frame, **keys)
    frontier = tfr.nn.NeuralFrontier(tfr.nn.FrontierNetwork(2), tfr.nn.BatteseCoelliLikelihood(), increasing=data.terms)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    Trainer(max_epochs=100, accelerator=torch.device(device).type, devices=1, **quiet).fit(frontier, data)
    fits = {
        "Cobb–Douglas": tfr.fit("y ~ k + l", frame, model="bc92", **keys).efficiency(),
        "Translog": tfr.fit("y ~ k * l + I(k**2) + I(l**2)", frame, model="bc92", **keys).efficiency(),
        "Neural": frontier.efficiency(data),
    }
    held_out = frame["firm"].isin(data.held_out)
    truth, scores = (
        np.exp(-inefficiency[held_out]),
        {name: fit.loc[held_out, "efficiency"] for name, fit in fits.items()},
    )
    errors = {name: np.sqrt(((score - truth) ** 2).mean()) for name, score in scores.items()}
    rows = [[name, f"{errors[name]:.3f}", f"{np.corrcoef(score, truth)[0, 1]:.3f}"] for name, score in scores.items()]
    yield Section(
        "neural",
        table(["Frontier", "Root mean squared error", "Correlation"], rows),
        errors["Neural"] < errors["Cobb–Douglas"] / 2,
    )
