"""The one linear programme that every measure is a case of.

    maximise    step + lowest·slack − highest·excess
    subject to  scale · Σ λⱼ peerⱼ + step · direction + slack − excess = limits,    λ, slack, excess ≥ 0.

Its dual explains the names: minimise prices·limits over prices between `lowest` and `highest`, with
prices·direction = 1 and prices·(scale · peerⱼ) ≥ 0 for every peer. An infinite bound forbids that row's slack, or its
excess. Without a direction there is no step.
"""

from typing import NamedTuple

import numpy as np

SOLVED, INFEASIBLE, UNBOUNDED, FAILED = range(4)
TOLERANCE = 1e-9
"""A row may miss its limit by this share of the unit's own quantity."""


class Programmes(NamedTuple):
    """One for each unit. All but the last are [unit, row]."""

    scale: np.ndarray  # turns quantities into multiples of the unit's own, and is negative for outputs
    limits: np.ndarray
    direction: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    second: np.ndarray  # among the optima, the one with the greatest second·(slack − excess) is taken
    left_out: np.ndarray  # [unit]: the firm whose peers may not be used, or −1


class Optima(NamedTuple):
    """Each begins with the axes [draw, unit]. A programme that was not solved has NaN for its numbers."""

    status: np.ndarray
    step: np.ndarray
    peers: np.ndarray  # [..., row]: a vertex mixes no more peers than there are rows
    weights: np.ndarray  # [..., row]: their λ, or 0 for a place that is not needed
    prices: np.ndarray  # [..., row]

    @staticmethod
    def blank(draws: int, units: int, rows: int) -> "Optima":
        jobs, by_row = (draws, units), (draws, units, rows)
        step, weights, prices = (np.full(shape, np.nan) for shape in (jobs, by_row, by_row))
        return Optima(np.full(jobs, FAILED), step, np.zeros(by_row, dtype=np.int64), weights, prices)
