"""The growth of total factor productivity along a fitted technology, by its sources (Bauer 1990; Orea 2002).

F is quadratic, so its change between two rows is exactly the mean of its gradients there times the step (Diewert 1976).
The parts therefore sum, but for noise and controls, to the growth of outputs less that of inputs, each a Törnqvist
index with the technology's elasticities for shares.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchfrontier.analysis.elasticities import Surface
from torchfrontier.data.technology import scaled_variables


def along_frontier(
    surface: Surface, clocks: np.ndarray, now: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Technical change by the variables that `clocks` marks, and the effect of scale, between rows a period apart.

    The effect of scale is NaN where a quantity changes from or to zero, since that is no rate of growth.
    """
    points, scaled = surface.points, scaled_variables(surface.translog.technology)
    slopes = (surface.slopes[now] + surface.slopes[before]) / 2
    step = np.nan_to_num(points.centred[now] - points.centred[before])
    growth = step @ np.transpose([surface.translog.indicator([name]) for name in scaled])
    trend, scale = np.zeros((2, len(now)))
    for rows in (now, before):
        end = replace(surface, points=points._replace(centred=points.centred[rows]), slopes=slopes)
        elasticities = np.column_stack([end.slope(end.direction(name)) for name in scaled])
        total = elasticities.sum(1)
        trend += end.slope(step * clocks) / 2
        scale += (total - 1) * (elasticities * growth).sum(1) / total / 2
    switched = (points.zero[now] != points.zero[before]).any(1)
    return surface.sign * trend, np.where(switched, np.nan, surface.sign * scale + 0.0)


def gain_of_best(
    effect: np.ndarray, efficiency: np.ndarray, period: np.ndarray, now: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """How far the effects move the frontier between rows a period apart, with effects signed so that more is better.

    Where each period's best firm scores 1, it is the frontier, and what it gains is technical change. The median
    passes over the firms whose scores were trimmed. In other models the frontier does not depend on the effects.
    """
    if (pd.Series(efficiency).groupby(period).max() < 1).any():
        return np.zeros(len(now))
    best = effect - np.log(efficiency)
    return pd.Series(best[now] - best[before]).groupby(period[now]).transform("median").to_numpy()


def gain_of_continuing(
    effect: np.ndarray, period: np.ndarray, now: np.ndarray, before: np.ndarray, trim: float
) -> np.ndarray:
    """The same among the firms that are seen in both periods, so that no firm moves the frontier by coming or going."""
    best_now, best_before = (
        pd.Series(effect[rows]).groupby(period[now]).transform("quantile", 1 - trim) for rows in (now, before)
    )
    return (best_now - best_before).to_numpy()
