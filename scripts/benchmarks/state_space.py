"""The two-state Kalman models, and the time-varying frontier."""

import os
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torchfrontier as tfr
from benchmarks.fits import PANELS, agreement
from benchmarks.harness import Section, draw, in_fresh_process, peak_memory, table, take_turns, timed
from benchmarks.peers import Answer

DIFFUSE = 1e7
TRUTH = {"drift": (1.0, 0.0), "trend": (1.0, 0.1), "ar1_trend": (0.7, 0.1)}
"""ρ and σ_slope. The noise and the level's shocks are standard normal."""
SECTORS = {"formula": "log(Y / L) ~ log(K / L) + log(M / L)", "entity": "naics", "time": "year", "by": "sector"}


class _StackedTrend(MLEModel):
    """Two states over the firms laid end to end, forgotten at each firm's start. Two for each firm are far slower."""

    def __init__(self, y: np.ndarray, x: np.ndarray) -> None:
        super().__init__(y.ravel(), k_states=2)
        self.x = x.reshape(y.size, -1)
        self.last = np.arange(y.size) % y.shape[1] == y.shape[1] - 1
        self["design", 0, 0], self["selection"] = 1.0, np.eye(2)
        self.initialize_approximate_diffuse(DIFFUSE)

    def update(self, params: np.ndarray, **options: Any) -> np.ndarray:
        params, k = super().update(params, **options), self.x.shape[1]
        sigma_v, sigma_level, sigma_slope, rho = (*params[k:], *(0.0, 1.0)[len(params) - k - 2 :])
        self["obs_intercept"], self["obs_cov", 0, 0] = (self.x @ params[:k])[None], sigma_v**2
        self["transition"] = np.array([[rho, 1], [0, 1]])[..., None] * ~self.last
        shocks = np.diag([sigma_level**2, sigma_slope**2])[..., None]
        self["state_cov"] = np.where(self.last, DIFFUSE * np.eye(2)[..., None], shocks)
        return params


def statsmodels_trend(dynamics: str, y: np.ndarray, x: np.ndarray) -> Answer:
    """From one start, at least squares on second differences, with no covariance and only the smoothed state."""
    dy, dx = np.diff(y, 2, axis=1).ravel(), np.diff(x, 2, axis=1).reshape(-1, x.shape[-1])
    beta = np.linalg.lstsq(dx, dy)[0]
    spread = np.std(dy - dx @ beta) / np.sqrt(8)
    own = [spread, spread, spread / 10, 0.9][: 2 + list(TRUTH).index(dynamics)]
    model = _StackedTrend(y - y.mean(1, keepdims=True), x - x.mean(1, keepdims=True))
    params = model.fit([*beta, *own], disp=False, return_params=True, maxiter=200)
    model.update(params)
    smoothed, beta = model.ssm.smooth(smoother_output=SMOOTHER_STATE), params[: len(beta)]
    level = y.mean(1, keepdims=True) - x.mean(1, keepdims=True) @ beta
    return Answer(
        smoothed.llf_obs.reshape(y.shape)[:, 2:].sum(), beta, smoothed.smoothed_state[0].reshape(y.shape) + level
    )


def two_state_panels(dynamics: str, panels: int = PANELS) -> tuple[np.ndarray, np.ndarray]:
    (rho, sigma_slope), (_, x), rng = TRUTH[dynamics], draw(panels, "walk"), np.random.default_rng(1)
    (level, slope), y = rng.standard_normal((2, *x.shape[:2])), 0.5 * x.sum(-1) + rng.standard_normal(x.shape[:-1])
    for period in range(y.shape[-1]):
        y[..., period] += level
        level, slope = (
            rho * level + slope + rng.normal(size=level.shape),
            slope + rng.normal(0, sigma_slope, level.shape),
        )
    return y, x


def two_states(device: str) -> Iterator[Section]:
    def run(dynamics: str) -> tuple[list[str], bool]:
        model, peer = tfr.estimator("kalman", dynamics=dynamics), partial(statsmodels_trend, dynamics)
        (y, x), answers = two_state_panels(dynamics), []
        panel = tfr.Panel(y, x).to(device)
        fit = model.fit(panel)
        turns = take_turns(lambda _: model.fit(panel), PANELS, lambda at: answers.append(peer(y[at], x[at])), rounds=5)
        agreed, agrees = agreement(fit, answers)
        times = [f"{1e3 * turns.ours:.2f} ms", f"{1e3 * turns.theirs:.0f} ms", f"**{turns.ratio:,.0f}×**", "100×"]
        return [f"`{dynamics}`", *times, f"{int(fit.converged.sum()):,}", agreed], agrees and turns.ratio >= 100

    rows, met = zip(*map(run, TRUTH), strict=True)
    header = ["`dynamics`", "Per panel", "statsmodels", "Ratio", "Target", "Converged", "Optima"]
    yield Section("two_states", table(header, list(rows)), all(met))


class _RandomSlopes(MLEModel):
    """A state for each firm and each slope. y is [time, firm]."""

    def __init__(self, y: np.ndarray, x: np.ndarray) -> None:
        (periods, firms, k), states = x.shape, sum(x.shape[1:])
        super().__init__(y, k_states=states)
        self["design"] = np.concatenate([np.broadcast_to(np.eye(firms), (periods, firms, firms)), x], -1).transpose(
            1, 2, 0
        )
        self["transition"] = self["selection"] = np.eye(states)
        self.is_slope = np.arange(states) >= states - k
        self.initialize_approximate_diffuse(DIFFUSE)
        self.ssm.filter_univariate = True

    def update(self, params: np.ndarray, **options: Any) -> np.ndarray:
        params = super().update(params, **options)
        sigma_v, sigma_level, sigma_beta = params
        self["obs_cov"] = sigma_v**2 * np.eye(self.k_endog)
        self["state_cov"] = np.diag(np.where(self.is_slope, sigma_beta**2, sigma_level**2))
        return params


def statsmodels_sectors(data: pd.DataFrame) -> pd.DataFrame:
    """Each sector's last slopes, with no covariance and only the smoothed state."""
    logs = np.log(data[["Y", "K", "M"]].div(data["L"], axis=0)).set_index(
        [data[key] for key in ("sector", "year", "naics")]
    )
    slopes = {}
    for sector, rows in logs.dropna().groupby("sector"):
        grid = (rows - rows.min()).droplevel("sector").unstack()
        y, x = grid["Y"].to_numpy(), np.nan_to_num(np.stack([grid["K"], grid["M"]], -1))
        unit = np.nanstd(np.diff(y, axis=0))
        model = _RandomSlopes(y / unit, x)
        model.update(model.fit([0.3, 0.5, 0.1], disp=False, return_params=True))
        slopes[sector] = unit * model.ssm.smooth(smoother_output=SMOOTHER_STATE).smoothed_state[-2:, -1]
    return pd.DataFrame(slopes).T


def many_firms(missing: float, device: str) -> tuple[float, float, float]:
    """Seconds from DataFrame to errors and efficiency intervals, for 200 and 2,000 firms, and peak GB."""
    y, x = draw(1, "walk", missing, firms=2000, periods=30)
    y = y + (x * np.random.default_rng(1).normal(0, 0.05, (30, 2)).cumsum(0)).sum(-1)
    firm, year = np.indices(y.shape[1:]).reshape(2, -1)
    data = pd.DataFrame(x.reshape(-1, 2), columns=["k", "l"]).assign(y=y.ravel(), firm=firm, year=year)

    def work(rows: int) -> None:
        result = tfr.fit("y ~ k + l", data[:rows], entity="firm", time="year", model="tv", device=device)
        if not result.converged or result.std_errors.isna().all() or len(result.efficiency()) != result.nobs:
            raise RuntimeError("tv did not fit the large panel")

    work(600)
    tenth, whole = np.median([[timed(work, rows)[0] for rows in (len(data) // 10, len(data))] for _ in range(3)], 0)
    return tenth, whole, peak_memory()


def time_varying(device: str) -> Iterator[Section]:
    rows, met = [], True
    for missing in (0.0, 0.1):
        tenth, whole, memory = in_fresh_process(many_firms, missing, device)
        rows.append(
            [
                f"{missing:.0%}",
                f"{tenth:.2f} s",
                f"{whole:.2f} s",
                f"{whole / tenth:.1f}× (12×)",
                f"{memory:.2f} GB (2 GB)",
            ]
        )
        met &= memory < 2 and whole / tenth <= 12
    yield Section(
        "tv_large", table(["Missing", "200 firms", "2,000 firms", "Growth (target)", "Peak memory (target)"], rows), met
    )

    if "MANUFACTURING" not in os.environ:
        print("To time tv on sectors, set MANUFACTURING to the CSV file that docs/performance.md describes.\n")
        return
    data = pd.read_csv(os.environ["MANUFACTURING"])
    ours = partial(tfr.fit, data=data, model="tv", device=device, **SECTORS)
    slopes = ours().params.iloc[:, :2].to_numpy()
    own, peer, theirs = zip(*((timed(ours)[0], *timed(statsmodels_sectors, data)) for _ in range(7)), strict=True)
    ratio, agreed = statistics.median(np.divide(peer, own)), (abs(slopes - theirs[0].to_numpy()).max(1) < 1e-3).sum()
    row = [f"{statistics.median(own):.2f} s", f"{statistics.median(peer):.2f} s", f"**{ratio:.1f}×**", "10×"]
    header = ["`tv`, one call", "statsmodels' loop", "Ratio", "Target", "Slopes equal to 0.001"]
    yield Section("tv_sectors", table(header, [[*row, f"{agreed} of {len(slopes)}"]]), ratio >= 10)
