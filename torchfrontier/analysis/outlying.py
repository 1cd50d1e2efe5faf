"""Rows that stand out from their firms' other rows, by a rule that owes nothing to the model's distributions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_FEW = 5
_CHANCE = 0.01
"""That a panel without mistakes has a row beyond `limit`."""


class Deviations(NamedTuple):
    """[row] each."""

    deviation: np.ndarray  # in the response's units
    z: np.ndarray  # over a robust standard deviation
    limit: np.ndarray  # the |z| that even an exponential tail would not reach


def deviations(residuals: np.ndarray, member: np.ndarray, firm: np.ndarray, period: np.ndarray) -> Deviations:
    """residuals: [row, any], under several slopes, since a mistyped regressor can pull some of them its way.

    Rows are in the order of member, firm and period. Each is compared with the median of five around it.
    """
    unit, date = member * (firm.max() + 1) + firm, member * (period.max() + 1) + period
    rows, values = np.bincount(unit)[unit], residuals - _medians(residuals, member)
    window = np.full((5, *values.shape), np.nan)
    for place, lag in enumerate(range(-2, 3)):
        same = np.roll(unit, lag) == unit
        same[: max(lag, 0)] = same[len(same) + min(lag, 0) :] = False
        window[place, same] = np.roll(values, lag, 0)[same]
    window.sort(0)
    known = (~np.isnan(window[..., 0])).sum(0)
    low, high = (np.take_along_axis(window, side[None, :, None], 0)[0] for side in ((known - 1) // 2, known // 2))
    # Of two rows, the one nearer to the typical firm is believed. A single row has only the other firms to go by.
    found = values - np.where((rows > 2)[:, None], values.clip(low, high), np.clip(0, low, high) * (rows > 1)[:, None])
    found -= _medians(found, date) * (np.bincount(date)[date] >= _FEW)[:, None]

    def quantile(sizes: np.ndarray, share: float) -> np.ndarray:
        return pd.DataFrame(np.abs(sizes)).groupby(member).quantile(share).reindex(member).to_numpy()

    sigma = quantile(np.where((rows > 1)[:, None], found, np.nan), 0.9)
    sigma = np.where((rows > 1)[:, None], sigma, quantile(values, 0.9)) if (rows == 1).any() else sigma
    z = np.divide(found * 1.645, sigma, out=np.zeros_like(found), where=sigma > 1e-12)
    worse = np.abs(z).argmax(1)[:, None]
    found, z = (np.take_along_axis(part, worse, 1) for part in (found, z))
    usual, rare = quantile(z, 0.8), quantile(z, 0.95)
    limit = rare + (rare - usual) / np.log(4) * np.log(0.05 * np.bincount(member)[member, None] / _CHANCE)
    return Deviations(found[:, 0], z[:, 0], limit[:, 0].clip(5.0))


def _medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(groups).transform("median").to_numpy()
