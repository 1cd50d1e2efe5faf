"""Many linear programmes over the same peers, solved by column generation.

A programme's optimum mixes a handful of peers. So each starts from a few candidates, and takes in those that its shadow
prices show to be better until there are none, which proves it optimal over all. Programmes that small cost less to
solve than to hand over, so HiGHS gets many at once, as the blocks of one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

TOLERANCE = 1e-9
_TAKEN_IN = 8
"""Candidates that join a programme in each round."""


class Programmes(NamedTuple):
    """For each unit: minimise θ subject to rows·Σλⱼpeersⱼ ≤ limits + θ·radial, λ ≥ 0 and, if convex, Σλ = 1."""

    peers: np.ndarray  # [peer, quantity]
    rows: np.ndarray  # [unit, row, quantity]
    limits: np.ndarray  # [unit, row]
    radial: np.ndarray  # [unit, row], boolean
    barred: np.ndarray  # [unit, peer]: those whose λ must be zero
    convex: bool

    def at(self, units: np.ndarray) -> "Programmes":
        return self._replace(
            rows=self.rows[units], limits=self.limits[units], radial=self.radial[units], barred=self.barred[units]
        )


class ProgrammeSolution(NamedTuple):
    """NaN for a programme that was not solved."""

    theta: np.ndarray  # [unit]
    mixed: np.ndarray  # [unit, row + 1]: peers, among which are all with a positive λ
    shadow: np.ndarray  # [unit, row]: the derivatives of θ by the limits
    offset: np.ndarray  # [unit]: its derivative by the sum of the λ


def optimum(programmes: Programmes, start: np.ndarray, wanted: np.ndarray) -> ProgrammeSolution:
    """Solve the wanted programmes, each from its candidates in `start`, [unit, any], with which it is feasible."""
    found = _unsolved(*programmes.limits.shape)
    units, chosen = np.flatnonzero(wanted), start[wanted]
    while len(units):
        part = programmes.at(units)
        latest = _among(part, chosen)
        for whole, values in zip(found, latest, strict=True):
            whole[units] = values
        gain = (latest.shadow[:, None] @ part.rows)[:, 0] @ part.peers.T + latest.offset[:, None]
        if not part.convex:  # a peer is then a ray, whose gain counts for each unit of input
            gain /= (part.rows.clip(0).sum(1) @ part.peers.T).clip(TOLERANCE**2)
        gain[np.arange(len(units))[:, None], chosen] = gain[part.barred] = -np.inf
        unfinished = gain.max(1) > TOLERANCE * np.abs(latest.theta)
        best = np.argpartition(gain[unfinished], -min(_TAKEN_IN, len(part.peers)), axis=1)[:, -_TAKEN_IN:]
        units, chosen = units[unfinished], np.hstack([chosen[unfinished], best])
    return found


def _unsolved(count: int, rows: int) -> ProgrammeSolution:
    missing = np.full(count, np.nan)
    return ProgrammeSolution(
        missing, np.zeros((count, rows + 1), dtype=int), np.full((count, rows), np.nan), missing.copy()
    )


def _among(programmes: Programmes, chosen: np.ndarray) -> ProgrammeSolution:
    """The optimum over the chosen peers alone."""
    (count, rows), each = programmes.limits.shape, np.arange(len(chosen))[:, None]
    chosen = np.sort(chosen, axis=1)
    useful = ~programmes.barred[each, chosen] & (np.diff(chosen, axis=1, prepend=-1) > 0)
    columns = programmes.rows @ programmes.peers[chosen].swapaxes(1, 2)
    # Scaled to use like amounts of input, a tiny peer and a huge one meet the solver's tolerances alike.
    size = columns.max(1, keepdims=True).clip(1.0 if programmes.convex else TOLERANCE**2)
    present = np.pad(useful, ((0, 0), (1, 0)), constant_values=True)  # θ comes first
    is_theta = present.nonzero()[1] == 0
    convexity = _block_diagonal(np.pad(1 / size, ((0, 0), (0, 0), (1, 0))), present) if programmes.convex else None
    result = linprog(  # type: ignore[call-overload]  # the stubs know nothing of sparse constraints
        is_theta,
        A_ub=_block_diagonal(np.concatenate([-1.0 * programmes.radial[..., None], columns / size], 2), present),
        b_ub=programmes.limits.ravel(),
        A_eq=convexity,
        b_eq=None if convexity is None else np.ones(count),
        bounds=np.where(is_theta[:, None], [-np.inf, np.inf], [0.0, np.inf]),
        method="highs-ds",
        options={"presolve": False, "primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE},
    )
    if not result.success:  # find the block at fault
        if count == 1:
            return _unsolved(1, rows)
        halves = [_among(programmes.at(half), chosen[half]) for half in np.array_split(np.arange(count), 2)]
        return ProgrammeSolution(*map(np.concatenate, zip(*halves, strict=True)))
    solution = np.zeros(present.shape)
    solution[present] = result.x
    heaviest = np.argsort(-solution[:, 1:], axis=1)[:, np.arange(rows + 1) % chosen.shape[1]]
    mixed = np.where(solution[each, 1 + heaviest] > 0, chosen[each, heaviest], chosen[each, heaviest[:, :1]])
    offset = result.eqlin.marginals if programmes.convex else np.zeros(count)
    return ProgrammeSolution(solution[:, 0], mixed, result.ineqlin.marginals.reshape(count, rows), offset)


def _block_diagonal(blocks: np.ndarray, present: np.ndarray) -> sparse.coo_array:
    """Of [block, row, column], with only the columns that are present."""
    count, height, _ = blocks.shape
    block, row, column = np.nonzero(blocks * present[:, None])
    places = (block * height + row, present.cumsum().reshape(present.shape)[block, column] - 1)
    return sparse.coo_array((blocks[block, row, column], places), shape=(count * height, int(present.sum())))
