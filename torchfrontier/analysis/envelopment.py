"""Data envelopment analysis (Charnes, Cooper and Rhodes 1978; Banker, Charnes and Cooper 1984)."""

from typing import Literal, NamedTuple

import numpy as np

from torchfrontier.analysis.programmes import TOLERANCE, Programmes, ProgrammeSolution, optimum

Returns = Literal["crs", "vrs"]
Orientation = Literal["output", "input"]

_SOLVED_TOGETHER = 128
_FACETS_TRIED, _FACETS_KEPT = 8, 2048


class Units(NamedTuple):
    """Quantities, none negative. Each unit has some input and some output."""

    inputs: np.ndarray  # [unit, input]
    outputs: np.ndarray  # [unit, output]

    def at(self, rows: np.ndarray) -> "Units":
        return Units(self.inputs[rows], self.outputs[rows])


class _Facets(NamedTuple):
    """Planes that touch the frontier: no peer has prices·quantities + offset > 0, and those that span one have 0."""

    prices: np.ndarray  # [facet, quantity]
    offset: np.ndarray  # [facet]
    spanned_by: np.ndarray  # [facet, any]

    def joined(self, programmes: Programmes, found: ProgrammeSolution, peers: np.ndarray) -> "_Facets":
        new = (found.shadow[:, None] @ programmes.rows)[:, 0], found.offset, peers[found.mixed]
        return _Facets(*(np.concatenate(parts)[-_FACETS_KEPT:] for parts in zip(self, new, strict=True)))

    def candidates(self, quantities: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The peers on the planes that each unit meets first when the quantities in `moved` are scaled."""
        with np.errstate(all="ignore"):
            room = (quantities @ self.prices.T + self.offset) / -np.abs((quantities * moved) @ self.prices.T)
        tried = min(_FACETS_TRIED, len(self.offset))
        nearest = np.argpartition(room, tried - 1, axis=1)[:, :tried]
        return self.spanned_by[nearest].reshape(len(quantities), -1)


def efficiency(
    units: Units,
    rts: Returns,
    orientation: Orientation,
    *,
    peers: Units | None = None,
    prices: np.ndarray | None = None,
) -> np.ndarray:
    """Farrell efficiency, [unit]: the output distance, or one over the input distance. NaN where there is none.

    peers: those who span the frontier, if not the units themselves. A unit beyond their frontier scores above 1.
    prices: [unit, input]. With them the one input is cost at the unit's prices, so "input" gives cost efficiency.
    """
    own, others = np.hstack(units), np.hstack(units if peers is None else peers)
    is_input = np.arange(own.shape[1]) < units.inputs.shape[1]
    # Under constant returns the orientations agree, and λ = 0 makes that of outputs always feasible.
    shrinks = rts == "vrs" and orientation == "input"
    rows = _rows(own, is_input, prices)
    scores, needed = np.empty(len(own)), np.ones(len(others), dtype=bool)
    facets = _Facets(others[:0], np.empty(0), np.empty((0, rows.shape[1] + 1), dtype=int))

    for part in np.array_split(np.arange(len(own)), -(-len(own) // _SOLVED_TOGETHER)):
        remaining, place = np.flatnonzero(needed), (needed.cumsum() - 1).clip(0)
        programmes = _programmes(rows[part], others[remaining], is_input, shrinks=shrinks, convex=rts == "vrs")
        if peers is None:
            start, feasible = place[part, None], np.ones(len(part), dtype=bool)
        else:
            programmes, start, feasible = _made_feasible(programmes)
        likely = place[facets.candidates(own[part], is_input == shrinks)]
        found = optimum(programmes, np.hstack([start, likely]), feasible)
        scores[part] = found.theta if shrinks else -1 / np.where(found.theta < -TOLERANCE, found.theta, np.nan)
        facets = facets.joined(programmes, found, remaining)
        if peers is None and prices is None:  # a mix of others does better than an inefficient unit, so none needs it
            needed[part] = ~(scores[part] < 1 - 1e3 * TOLERANCE)
    return np.where(scores > 1 - 10 * TOLERANCE, 1.0, scores) if peers is None else scores


def _rows(own: np.ndarray, is_input: np.ndarray, prices: np.ndarray | None) -> np.ndarray:
    """[unit, row, quantity]: a peer's inputs, and minus its outputs, as multiples of the unit's own.

    So units of measurement never reach the solver. A quantity that the unit lacks has a row of zeros.
    """
    rows = (np.where(is_input, 1.0, -1.0) / np.where(own > 0, own, np.inf))[..., None] * np.eye(len(is_input))
    if prices is None:
        return rows
    cost = np.zeros_like(own)
    cost[:, is_input] = prices / (prices * own[:, is_input]).sum(1, keepdims=True)
    return np.concatenate([cost[:, None], rows[:, ~is_input]], 1)


def _programmes(
    rows: np.ndarray, peers: np.ndarray, is_input: np.ndarray, *, shrinks: bool, convex: bool
) -> Programmes:
    """θ is the factor on inputs if they shrink, and otherwise minus the factor on outputs."""
    signs = np.sign(rows.sum(2))
    radial = signs > 0 if shrinks else signs < 0
    unused = is_input & ~rows.any(1)
    return Programmes(peers, rows, np.where(radial, 0.0, signs), radial, 1.0 * unused @ peers.T > 0, convex)


def _made_feasible(programmes: Programmes) -> tuple[Programmes, np.ndarray, np.ndarray]:
    """Peers that meet the limits, and whether any do. One infeasible block would spoil all that are solved with it."""
    start, possible = programmes.barred.argmin(1)[:, None], np.asarray(~programmes.barred.all(1))
    if not programmes.convex:
        return programmes, start, possible
    held = programmes.limits != 0
    closest = optimum(programmes._replace(rows=programmes.rows * held[..., None], radial=held), start, possible)
    limits = programmes.limits + held * closest.theta.clip(0)[:, None]
    return programmes._replace(limits=limits), closest.mixed, closest.theta <= TOLERANCE
