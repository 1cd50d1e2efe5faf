"""The benchmark's peers, each in the fastest set-up that we found. y is [firm, time] and x is [firm, time, k]."""

from typing import Any, NamedTuple

import numpy as np
from panelsfa import TimeDecayPanelSFA
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE
from statsmodels.tsa.statespace.mlemodel import MLEModel

DIFFUSE = 1e8


class Answer(NamedTuple):
    loglik: float
    beta: np.ndarray
    effect: np.ndarray  # [firm, time]


class _StackedLocalLevel(MLEModel):
    """One state over the firms laid end to end, forgotten at each firm's start. A state per firm is far slower."""

    def __init__(self, y: np.ndarray, x: np.ndarray) -> None:
        super().__init__(y.ravel(), k_states=1)
        self.x = x.reshape(y.size, -1)
        self.last = np.arange(y.size) % y.shape[1] == y.shape[1] - 1
        self["design", 0, 0] = self["selection", 0, 0] = 1.0
        self["transition"] = np.where(self.last, 0.0, 1.0)[None, None]
        self.initialize_approximate_diffuse(DIFFUSE)

    def update(self, params: np.ndarray, **options: Any) -> np.ndarray:
        params = super().update(params, **options)
        self["obs_intercept"] = (self.x @ params[:-2])[None]
        self["obs_cov", 0, 0] = params[-2] ** 2
        self["state_cov"] = np.where(self.last, DIFFUSE, params[-1] ** 2)[None, None]
        return params


def statsmodels_local_level(y: np.ndarray, x: np.ndarray) -> Answer:
    """Started at first-difference least squares, with no covariance and only the smoothed state."""
    dy, dx = np.diff(y, axis=1), np.diff(x, axis=1)
    seen = np.isfinite(dy)
    beta = np.linalg.lstsq(dx[seen], dy[seen])[0]
    spread = np.std(dy[seen] - dx[seen] @ beta) / np.sqrt(3)
    model = _StackedLocalLevel(y - np.nanmean(y, 1, keepdims=True), x - x.mean(1, keepdims=True))
    params = model.fit([*beta, spread, spread], disp=False, return_params=True)
    model.update(params)
    smoothed = model.ssm.smooth(smoother_output=SMOOTHER_STATE)
    observed = np.isfinite(y)
    counted = observed & (observed.cumsum(1) > 1)  # the likelihood conditions on each firm's first observation
    level = np.nanmean(y, 1, keepdims=True) - x.mean(1, keepdims=True) @ params[:-2]
    return Answer(
        smoothed.llf_obs[counted.ravel()].sum(), params[:-2], smoothed.smoothed_state.reshape(y.shape) + level
    )


def panelsfa_bc92(y: np.ndarray, x: np.ndarray) -> Answer:
    """Its only form, the truncated normal, on centred regressors, which shorten its search."""
    firm, period = np.indices(y.shape).reshape(2, -1)
    design = np.column_stack([np.ones(y.size), (x - x.mean((0, 1))).reshape(y.size, -1)])
    model = TimeDecayPanelSFA().fit(design, y.ravel(), firm, period + 1)
    scores = model.score_efficiency(design, y.ravel(), groups=firm, time=period + 1)
    return Answer(model.log_likelihood_, model.coef_[1:], np.log(scores).reshape(y.shape))
