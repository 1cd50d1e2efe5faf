"""Solving programmes: by the kernel, by HiGHS where there is no Numba or the kernel is unsure, or peer by peer."""

import numpy as np
import torch
from scipy.optimize import linprog

from torchfrontier.analysis.dea.programmes import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    TOLERANCE,
    UNBOUNDED,
    Optima,
    Programmes,
)
from torchfrontier.core.compiled.backend import uses_kernels
from torchfrontier.core.compiled.threads import in_threads

_PIVOTS = 20
"""About how many a programme takes."""
_NUMBERS_AT_ONCE = 2**18
_HIGHS = {"presolve": False, "primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
_STATUS = {0: SOLVED, 2: INFEASIBLE, 3: UNBOUNDED}
"""By SciPy's code."""


def best_mix(programmes: Programmes, peers: np.ndarray, firms: np.ndarray) -> Optima:
    """Each programme against each draw of peers, [draw, peer, row]. firms: [peer], whose each is."""
    optima = Optima.blank(len(peers), *programmes.limits.shape)
    if uses_kernels("auto", torch.empty(0, device="cpu")):
        from torchfrontier.analysis.dea.kernel import solve

        given = np.ascontiguousarray(peers.swapaxes(1, 2)), firms, tuple(map(np.ascontiguousarray, programmes))
        in_threads(solve, optima.status.size, _PIVOTS * peers[0].size, *given, tuple(optima))
    for draw, unit in np.argwhere(optima.status == FAILED):
        programme = Programmes(*(field[unit] for field in programmes))
        for whole, value in zip(optima, _by_highs(programme, peers[draw], firms), strict=True):
            whole[draw, unit] = value
    return optima


def _by_highs(programme: Programmes, peers: np.ndarray, firms: np.ndarray) -> tuple[object, ...]:
    """The fields of `Optima`, for one programme."""
    scale, limits, direction, lowest, highest, second, left_out = programme
    rows, columns = len(limits), peers * scale
    size = columns.clip(0).sum(1)  # a tiny peer and a huge one should meet the solver's tolerances alike
    matrix = np.column_stack([direction, np.eye(rows), -np.eye(rows), columns.T / size])
    costs = np.r_[-1.0 * direction.any(), -lowest, highest, np.where(firms == left_out, np.inf, 0.0)]
    bounds = np.column_stack([np.zeros(len(costs)), np.where(costs == np.inf, 0.0, np.inf)])
    bounds[0, 0], costs[costs == np.inf] = -np.inf, 0.0

    first = linprog(costs, A_eq=matrix, b_eq=limits, bounds=bounds, method="highs-ds", options=_HIGHS)  # type: ignore[call-overload]
    if not first.success:
        return _STATUS.get(first.status, FAILED), np.nan, 0, np.nan, np.nan
    found, prices = first, -first.eqlin.marginals
    if second.any():  # the other optima are mixes of the columns that break even
        bounds[costs + prices @ matrix > TOLERANCE * (abs(costs) + abs(prices) @ abs(matrix) + 1e-4), 1] = 0.0
        costs = np.r_[0.0, -second, second, np.zeros(len(peers))]
        found = linprog(costs, A_eq=matrix, b_eq=limits, bounds=bounds, method="highs-ds", options=_HIGHS)  # type: ignore[call-overload]
        if not found.success:
            return FAILED, np.nan, 0, np.nan, np.nan
    weights = np.r_[found.x[1 + 2 * rows :].clip(0) / size, np.zeros(rows)]
    mixed = np.argsort(-weights, kind="stable")[:rows]
    return SOLVED, first.x[0], mixed % len(peers), weights[mixed], prices


def best_single(programmes: Programmes, peers: np.ndarray, firms: np.ndarray) -> Optima:
    """The same, where one peer must have all the weight (Deprins, Simar and Tulkens 1984). There are no prices."""
    optima = Optima.blank(len(peers), *programmes.limits.shape)
    jobs, together = np.arange(optima.status.size), max(1, _NUMBERS_AT_ONCE // peers[0].size)
    for start in jobs[::together]:
        draw, unit = np.divmod(jobs[start : start + together], len(programmes.limits))
        scale, limits, direction, lowest, highest, second, left_out = (field[unit, None] for field in programmes)
        room = limits - scale * peers[draw]  # [job, peer, row]
        moves = direction > 0
        step = np.where(moves, room / np.where(moves, direction, 1.0), np.inf).min(-1)
        step = np.where(moves.any(-1), step, 0.0)
        slack = room - step[..., None] * direction
        slack[abs(slack) <= TOLERANCE * np.maximum(1.0, abs(room))] = 0.0
        worth = step + (np.where(slack > 0, lowest, np.where(slack < 0, highest, 0.0)) * slack).sum(-1)
        worth[firms == left_out] = -np.inf
        most = worth.max(1, keepdims=True)
        best = _first_best(np.where(worth >= most - TOLERANCE * abs(most), (second * slack).sum(-1), -np.inf))
        solved = most[:, 0] > -np.inf
        optima.status[draw, unit] = np.where(solved, SOLVED, INFEASIBLE)
        optima.step[draw, unit] = np.where(solved, step[np.arange(len(best)), best], np.nan)
        optima.peers[draw, unit, 0] = best
        optima.weights[draw[solved], unit[solved]] = np.arange(peers.shape[2]) == 0
    return optima


def _first_best(values: np.ndarray) -> np.ndarray:
    """So that rounding does not choose among equals."""
    most = values.max(1, keepdims=True)
    return np.asarray((values >= most - TOLERANCE * abs(most)).argmax(1))
