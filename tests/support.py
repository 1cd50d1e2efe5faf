"""Simulated panels and independent computations that several test files share."""

import socket
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS

STATES = {"formula": "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", "entity": "state", "time": "year"}
FARMS = {
    "formula": "log(goutput) ~ log(size) + log(totlabor) + log(seed) + log(urea)",
    "entity": "id",
    "time": "season",
}
any_speed = pytest.mark.filterwarnings("ignore:.*The adjustment speed")
"""For data that no process of partial adjustment made, on which `ags` may rightly warn, as it does in a short panel."""


def draw(batch=3, firms=30, periods=9, k=2, *, seed=0, noise=0.2, walk=0.1, spread=0.6, eta=0.05, missing=0.0):
    """A panel with slopes of 0.5 and an intercept of 1, and its true effects: decaying inefficiency plus a random walk.

    With `missing`, it also has a late entrant, an early leaver, a firm seen once, an absent firm and an empty period.
    """
    rng = np.random.default_rng(seed)
    shape = (batch, firms, periods)
    x = rng.normal(size=(*shape, k)) + rng.normal(size=(batch, firms, 1, k))
    inefficiency = spread * abs(rng.normal(size=(batch, firms, 1))) * np.exp(eta * np.arange(periods)[::-1])
    effect = walk * rng.normal(size=shape).cumsum(-1) - inefficiency
    y = 1 + 0.5 * x.sum(-1) + effect + noise * rng.normal(size=shape)
    mask = None
    if missing:
        mask = rng.random(shape) > missing
        mask[:, 0, :3] = mask[:, 1, -2:] = mask[:, 2] = mask[:, 3] = mask[:, :, 4] = False
        mask[:, 2, 1] = True
    return tfr.Panel(y, x, mask), effect


class Case(NamedTuple):
    """How the tests of all models meet one. A model without an entry gets the defaults."""

    by_row: dict | None = None  # with inefficiency drawn in every row: what else it needs for one clear optimum
    quick: dict = {}  # noqa: RUF012 - options that spare it a long search, or the need for many firms
    variants: tuple = ()  # other options that the contract holds for
    seconds: float = 0.0  # on a small panel, about
    in_logs: bool = False  # it takes the response to be a logarithm
    own_instruments: bool = False  # without regressors it has no moments
    effects_use_x: bool = False  # its regressors give the functions of time that its effects follow
    finds_no_effects: bool = False  # on data without effects it ends on a boundary
    drawn: dict = {}  # noqa: RUF012 - the options of `draw` that give it one clear optimum


CASES = {
    tfr.models.FixedEffects: Case(variants=({"trim": 0.1},)),
    tfr.models.CSS: Case(variants=({"method": "gls"},)),
    tfr.models.KSS: Case(variants=({"search": "continuous", "update": False, "factors": 2},)),
    tfr.models.ALS: Case(quick={"weighting": "white_noise"}, own_instruments=True),
    tfr.models.BayesSpline: Case(variants=({"differences": 2, "draws": 60, "warmup": 5},)),
    tfr.models.PittLee: Case(finds_no_effects=True),
    tfr.models.BC92: Case(variants=({"distribution": "truncated_normal"},)),
    tfr.models.K90: Case(seconds=1),
    tfr.models.SFA: Case({}),
    tfr.models.BC95: Case({}, {"starts": 1}, seconds=1),
    tfr.models.COLS: Case({}),
    tfr.models.MOLS: Case({}),
    tfr.models.LatentClass: Case({"gap": 3.0}, {"starts": 1, "common": "both"}, seconds=1),
    tfr.models.TRE: Case({"heterogeneity": 0.3}, seconds=1),
    tfr.models.GTRE: Case({"heterogeneity": 0.3, "persistent": 1.0}, seconds=1),
    tfr.models.TFE: Case({"heterogeneity": 0.3}, seconds=1),
    tfr.models.WangHo: Case(drawn={"eta": 0.25, "spread": 0.25, "walk": 0}, seconds=1),
    tfr.models.ZeroInefficiency: Case({"efficient": 0.4}, seconds=1),
    tfr.models.Kalman: Case(
        variants=(
            {"effects": "filtered", "trim": 0.1},
            *({"dynamics": dynamics} for dynamics in ("drift", "trend", "ar1", "stationary_ar1", "ar1_trend")),
            {"method": "differences"},
        ),
        finds_no_effects=True,
    ),
    tfr.models.AGS: Case(
        variants=({"method": "nlgls"}, {"time_effects": "dummies"}, {"method": "difference_gmm", "trim": 0.1})
    ),
    tfr.models.CCE: Case(effects_use_x=True),
    tfr.models.PSS: Case(variants=({"errors": "ar1"},)),
    tfr.models.Dynamic: Case(seconds=0.5, in_logs=True),
    tfr.models.TimeVarying: Case(
        variants=({"firm": "linear", "common": "double_trend", "varying": "~ x1", "shift": False},), seconds=0.2
    ),
}


def case_of(name):
    return CASES.get(MODELS[name], Case()) if name in MODELS else Case(by_row={}, seconds=1, in_logs=True)


BY_ROW = {name for name in MODELS if case_of(name).by_row is not None}
COSTLY = {name for name in MODELS if case_of(name).seconds >= 1}
"""The tests of all models try these once, among the slow tests."""
LAGGED = {name for name, model in MODELS.items() if model().info.lagged}


def half_normal_density(residual, mask, p):
    sigma = torch.hypot(p["sigma_u"], p["sigma_v"])
    z = residual / sigma
    return 0.5 * (np.log(2 / np.pi) - z**2) - sigma.log() + torch.special.log_ndtr(-z * p["sigma_u"] / p["sigma_v"])


def half_normal_efficiency(residual, mask, p):
    variance = p["sigma_u"] ** 2 + p["sigma_v"] ** 2
    mean, sd = -residual * p["sigma_u"] ** 2 / variance, p["sigma_u"] * p["sigma_v"] / variance.sqrt()
    return (torch.special.log_ndtr(mean / sd - sd) - torch.special.log_ndtr(mean / sd) - mean + sd**2 / 2).exp()


SCALES = {"sigma_v": "scale", "sigma_u": "scale"}
MINE = tfr.custom_model("mine", loglik=half_normal_density, parameters=SCALES, efficiency=half_normal_efficiency)


def cases(models):
    """Names or estimators as parameters of a test."""
    return [pytest.param(m, marks=[pytest.mark.slow] * (getattr(m, "name", m) in COSTLY)) for m in models]


def draw_by_row(
    batch=3, firms=30, periods=9, *, seed=0, missing=0.0, gap=0.0, heterogeneity=0.0, persistent=0.0, efficient=0.0
):
    """Like `draw`, with half-normal inefficiency in each row. Every third firm's frontier is higher by `gap`.

    With a share of fully `efficient` rows, the others are three times as far from the frontier.
    """
    panel, _ = draw(batch, firms, periods, seed=seed, missing=missing, noise=0.15, walk=0, spread=0)
    rng = np.random.default_rng([seed, 1])
    lasting = rng.normal(size=(2, batch, firms, 1))
    effect = -0.35 * abs(rng.normal(size=panel.y.shape)) - persistent * abs(lasting[0])
    effect = 3 * effect * (rng.random(effect.shape) > efficient) if efficient else effect
    level = heterogeneity * lasting[1] + gap * (np.arange(firms) % 3 == 0)[:, None]
    return tfr.Panel(panel.y.numpy() + effect + level, panel.x, panel.mask if missing else None), effect


def draw_for(model, batch=3, firms=30, periods=9, *, seed=0, missing=0.0, **options):
    """A panel that suits the named model. options: those of `draw`, for the models that it suits."""
    if (by_row := case_of(model).by_row) is not None:
        return draw_by_row(batch, firms, periods, seed=seed, missing=missing, **by_row)[0]
    return draw(batch, firms, periods, seed=seed, missing=missing, **options | case_of(model).drawn)[0]


def autoregression(random, shape, coefficient):
    """Stationary, along the last axis, with innovations of variance 1."""
    values = random.normal(size=shape)
    values[..., 0] /= np.sqrt(1 - coefficient**2)
    for t in range(1, shape[-1]):
        values[..., t] += coefficient * values[..., t - 1]
    return values


def entry_and_exit(random, shape):
    """A mask in which half of the firms miss up to a third of the periods at each end."""
    time, cut = np.arange(shape[-1]), random.integers(0, shape[-1] // 3 + 1, (2, *shape[:-1], 1))
    return ((time >= cut[0]) & (time < shape[-1] - cut[1])) | (random.random((*shape[:-1], 1)) < 0.5)


def coverage(fit, truth):
    """Of each parameter's 95% intervals. A fit that failed counts as a miss."""
    lower, upper = (limit.numpy() for limit in fit.conf_int())
    return ((lower < truth) & (upper > truth)).mean(0)


def quick(model, **options):
    return tfr.estimator(model, **case_of(model).quick | options)


def frame(panel, member=0):
    """The observed cells of one member as a table with the columns firm, year, y, x0, x1, …"""
    mask = panel.mask[member].numpy()
    firm, period = mask.nonzero()
    regressors = {f"x{j}": column for j, column in enumerate(panel.x[member].numpy()[mask].T)}
    return pd.DataFrame({"firm": firm, "year": 2000 + period, "y": panel.y[member].numpy()[mask], **regressors})


def close(actual, expected, tolerance=1e-7):
    actual, expected = (
        v.detach().numpy() if isinstance(v, torch.Tensor) else np.asarray(v) for v in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def dense_effect(residual, times, sigma_v, sigma_level, sigma_slope=0.0, rho=1.0, *, diffuse=1):
    """One firm's state-space model as a dense normal: the log density given its first values, and the smoothed effect.

    `diffuse` states at the first observation have a flat prior. Contrasts that they do not reach have that density.
    """
    elapsed, transition = times - times[0], np.array([[rho, 1.0], [0.0, 1.0]])
    reach = np.array([np.linalg.matrix_power(transition, steps)[0] for steps in range(elapsed[-1] + 1)])
    since = elapsed[:, None] - np.arange(1, elapsed[-1] + 1)
    shocks = (reach[since.clip(0)] * (since >= 0)[..., None] * [sigma_level, sigma_slope]).reshape(len(times), -1)
    covariance, start = shocks @ shocks.T + sigma_v**2 * np.eye(len(times)), reach[elapsed, :diffuse]
    if not diffuse:
        covariance += np.outer(reach[elapsed, 0], reach[elapsed, 0]) * sigma_level**2 / (1 - rho**2)
    if len(times) <= diffuse:
        return 0.0, residual, np.full(len(times), sigma_v**2)
    contrast = np.hstack([-start[diffuse:] @ np.linalg.inv(start[:diffuse]), np.eye(len(times) - diffuse)])
    covariance, values = contrast @ covariance @ contrast.T, contrast @ residual
    weighted = np.linalg.solve(covariance, values)
    loglik = -0.5 * (len(values) * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + values @ weighted)
    precision = np.diag(contrast.T @ np.linalg.solve(covariance, contrast))
    return loglik, residual - sigma_v**2 * contrast.T @ weighted, sigma_v**2 - sigma_v**4 * precision


def on_loopback():
    """The environment for processes that meet on this machine alone."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = str(listener.getsockname()[1])
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return {"GLOO_SOCKET_IFNAME": interface, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
