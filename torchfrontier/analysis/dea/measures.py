"""How far units lie from a hull's frontier. own: [unit, quantity]. firms: [unit], as in `Hull.best`."""

from typing import Literal, NamedTuple

import numpy as np

from torchfrontier.analysis.dea.hull import Aim, Hull, Mix
from torchfrontier.analysis.dea.programmes import INFEASIBLE, SOLVED, TOLERANCE
from torchfrontier.data.books import QuantityRoles

Side = Literal["output", "input"]
Orientation = Literal["output", "input", "both"]
Measure = Literal["radial", "directional", "slack_based"]

_MOST_ROUNDS = 30


class FrontierPoint(NamedTuple):
    efficiency: np.ndarray  # [unit]; above 1 beyond the frontier, and NaN where there is none
    moved: np.ndarray  # [unit, quantity]: where the measure's own step leads, from which slacks are counted
    mix: Mix


def scaled(roles: QuantityRoles, side: Side) -> np.ndarray:
    """The quantities that a radial measure scales."""
    return roles.inputs if side == "input" else roles.outputs


def improved(roles: QuantityRoles, orientation: Orientation) -> np.ndarray:
    """The quantities that the other measures improve."""
    return np.asarray(
        (roles.inputs & (orientation != "output")) | ((roles.outputs | roles.bad) & (orientation != "input"))
    )


def radial(
    hull: Hull, own: np.ndarray, side: Side, firms: np.ndarray | None = None, *, slacks: bool = False
) -> FrontierPoint:
    """Farrell's (1957): the least factor on inputs, or one over the greatest on outputs. The hull may have draws."""
    moves = scaled(hull.roles, side)
    # Stepping from zero, and not from the unit, keeps the digits of a tiny score.
    mix = hull.best(own, Aim(own * ~moves, own * moves), firms, slacks=slacks)
    factor = -mix.step if side == "input" else mix.step
    factor = snapped(np.where(factor > (0 if side == "input" else TOLERANCE), factor, np.nan))
    return FrontierPoint(factor if side == "input" else 1 / factor, np.where(moves, factor[..., None], 1.0) * own, mix)


def directional(
    hull: Hull, own: np.ndarray, direction: np.ndarray, firms: np.ndarray | None = None, *, slacks: bool = False
) -> FrontierPoint:
    """The longest step along a direction (Chambers, Chung and Färe 1996), scored like a slack of that size."""
    mix = hull.best(own, Aim(own, direction), firms, slacks=slacks)
    length = (direction / np.where(own > 0, own, np.inf)).max(1)
    mix = mix._replace(step=np.where((abs(mix.step) * length < 10 * TOLERANCE) & (length > 0), 0.0, mix.step))
    gain = mix.step[:, None] * direction
    return FrontierPoint(_ratio(gain, *_shares(hull.roles, own, direction > 0)), own - hull.roles.sign * gain, mix)


def slack_based(
    hull: Hull, own: np.ndarray, orientation: Orientation, firms: np.ndarray | None = None
) -> FrontierPoint:
    """Tone's (2001) least ratio of 1 − mean(input slack / input) to 1 + mean(output slack / output).

    A unit outside the hull has no slacks, and gets the least such ratio for what it must give up (Tone 2002).
    """
    shares = _shares(hull.roles, own, improved(hull.roles, orientation))
    score, mix = _least_ratio(hull, own, shares, firms, inside=True)
    if (outside := mix.status == INFEASIBLE).any():
        their_shares, their_firms = (shares[0][outside], shares[1][outside]), None if firms is None else firms[outside]
        score[outside], theirs = _least_ratio(hull, own[outside], their_shares, their_firms, inside=False)
        for whole, part in zip(mix, theirs, strict=True):
            whole[outside] = part
    return FrontierPoint(snapped(score), own, mix)


def snapped(scores: np.ndarray) -> np.ndarray:
    """With exactly 1 for those on the frontier."""
    return np.where(abs(scores - 1) < 10 * TOLERANCE, 1.0, scores)


def _shares(roles: QuantityRoles, own: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that give a gain's mean share of the inputs, and of the outputs. A quantity of zero has no share."""
    inverse = counted / np.where(own > 0, own, np.inf)
    inputs, outputs = (
        side / (side > 0).sum(1, keepdims=True).clip(1) for side in (inverse * roles.inputs, inverse * ~roles.inputs)
    )
    return inputs, outputs


def _ratio(gain: np.ndarray, of_inputs: np.ndarray, of_outputs: np.ndarray) -> np.ndarray:
    grown = 1 + (of_outputs * gain).sum(1)
    return np.asarray((1 - (of_inputs * gain).sum(1)) / np.where(grown > TOLERANCE, grown, np.nan))


def _least_ratio(
    hull: Hull, own: np.ndarray, shares: tuple[np.ndarray, np.ndarray], firms: np.ndarray | None, *, inside: bool
) -> tuple[np.ndarray, Mix]:
    """Dinkelbach's (1967) method: minimise numerator − ratio · denominator, until the ratio stays as it is."""
    ratio = np.ones(len(own))
    for _ in range(_MOST_ROUNDS):
        worth = shares[0] + ratio[:, None] * shares[1]
        aim = Aim(own, lowest=worth) if inside else Aim(own, highest=np.where(worth > 0, worth, np.inf))
        mix = hull.best(own, aim, firms, slacks=True)
        gain = hull.roles.sign * (own - hull.quantities(mix))
        found = _ratio(gain.clip(0) if inside else gain.clip(max=0), *shares)
        unsettled = (mix.status == SOLVED) & ~(abs(found - ratio) <= TOLERANCE * ratio)
        if not unsettled.any() or not shares[1].any():
            break
        # A mix that gives up all output has no ratio, and needs a higher price on output.
        ratio = np.where(unsettled, np.where(np.isnan(found), 2 * ratio, found), ratio)
    return found, mix


def best_value(hull: Hull, own: np.ndarray, prices: np.ndarray, firms: np.ndarray | None = None) -> np.ndarray:
    """[unit]: the greatest revenue less cost, where the quantities with a price may change and the others may not."""
    priced = prices > 0
    worth = prices / (prices * own).sum(1, keepdims=True)
    mix = hull.best(own, Aim(own * ~priced, lowest=worth, highest=np.where(priced, worth, np.inf)), firms)
    return np.asarray(-(hull.roles.sign * prices * hull.quantities(mix)).sum(1))
