"""What some firms show to be possible (Charnes, Cooper and Rhodes 1978; Banker, Charnes and Cooper 1984)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from torchfrontier.analysis.dea.programmes import Programmes
from torchfrontier.analysis.dea.solving import best_mix, best_single
from torchfrontier.data.books import QuantityRoles

Returns = Literal["crs", "vrs", "nirs", "ndrs", "fdh"]

_PRICE_OF_SIZE = {
    "crs": (0.0, 0.0),
    "vrs": (-np.inf, np.inf),
    "nirs": (0.0, np.inf),
    "ndrs": (-np.inf, 0.0),
    "fdh": (-np.inf, np.inf),
}
"""Bounds on the price of the row Σλ = 1, which make it void, an equation, ≤ or ≥."""
_SCREENED_TOGETHER = 256


class Aim(NamedTuple):
    """A programme in the data's own units, each field [unit, quantity] or a number.

    A mix of peers must be at least as good as `limits` after a step along `direction`, which lowers inputs and bad
    outputs and raises outputs. Doing better still earns `lowest` a unit, and falling short costs `highest`.
    """

    limits: np.ndarray
    direction: np.ndarray | float = 0.0
    lowest: np.ndarray | float = 0.0
    highest: np.ndarray | float = np.inf


class Mix(NamedTuple):
    """The peers that meet an aim best. Each field begins with [unit], or [draw, unit]. NaN where none do."""

    status: np.ndarray
    step: np.ndarray
    peers: np.ndarray  # [..., place]
    weights: np.ndarray  # [..., place], 0 where a place is not needed
    idle: np.ndarray  # [..., place]: whether the peer's inputs count without its outputs
    prices: np.ndarray  # [..., quantity]
    profit: np.ndarray  # the most that the hull allows at those prices


@dataclass(frozen=True)
class Hull:
    peers: np.ndarray  # [peer, quantity], or [draw, peer, quantity]
    roles: QuantityRoles
    rts: Returns
    firms: np.ndarray | None = None  # [peer]: whose each is, if a firm may not be its own peer
    weak: bool = True
    """Whether bad outputs fall only along with good ones. Otherwise a mix may just have no more of them."""

    def under(self, rts: Returns) -> "Hull":
        return self if rts == self.rts else replace(self, rts=rts)

    def best(self, own: np.ndarray, aim: Aim, firms: np.ndarray | None = None, *, slacks: bool = False) -> Mix:
        """For units with the quantities `own`, [unit, quantity], which belong to `firms`.

        slacks: whether to take, among equally good mixes, that whose slacks are the greatest shares of `own`.
        """
        kept = self._spanning
        peers = self.peers[..., kept, :].reshape(-1, len(kept), own.shape[1])
        programmes = self._programmes(own, _yardstick(own, peers[0]), aim, firms, slacks)
        if self.has_idle_peers:
            peers = np.concatenate([peers, peers * (self.roles.inputs | self.roles.fixed)], 1)
        owners = np.resize(kept if self.firms is None else self.firms, peers.shape[1])
        solve = best_single if self.rts == "fdh" else best_mix
        status, step, mixed, weights, prices = solve(programmes, _with_column(peers, 1.0), owners)
        prices = prices * abs(programmes.scale)
        mix = Mix(status, step, kept[mixed % len(kept)], weights, mixed >= len(kept), prices[..., :-1], prices[..., -1])
        return mix if self.peers.ndim == 3 else Mix(*(field[0] for field in mix))

    def quantities(self, mix: Mix) -> np.ndarray:
        """[unit, quantity]: what the mix uses and makes."""
        counted = ~mix.idle[..., None] | self.roles.inputs | self.roles.fixed
        return np.asarray((mix.weights[..., None] * self.peers[mix.peers] * counted).sum(1))

    @property
    def has_idle_peers(self) -> bool:
        """A peer may scale good and bad outputs down together, where that saves no input too (Kuosmanen 2005)."""
        return bool(self._tied.any()) and self.rts in ("vrs", "ndrs")

    @property
    def _tied(self) -> np.ndarray:
        """The quantities that a mix must match exactly."""
        return np.asarray(self.roles.bad & (self.weak and self.rts != "fdh"))

    def _programmes(
        self, own: np.ndarray, yardstick: np.ndarray, aim: Aim, firms: np.ndarray | None, slacks: bool
    ) -> Programmes:
        """In multiples of each unit's yardstick, so that units of measurement never reach the solver."""
        sized, (lowest, highest) = float(self.rts != "crs"), _PRICE_OF_SIZE[self.rts]
        return Programmes(
            scale=_with_column(self.roles.sign / yardstick, sized),
            limits=_with_column(self.roles.sign * aim.limits / yardstick, sized),
            direction=_with_column(aim.direction / yardstick, 0.0),
            lowest=_with_column(np.where(self._tied, -np.inf, aim.lowest * yardstick), lowest),
            highest=_with_column(aim.highest * yardstick, highest),
            second=_with_column(np.ones_like(own) * (slacks & ~self.roles.fixed), 0.0),
            left_out=np.full(len(own), -1) if self.firms is None or firms is None else firms,
        )

    @cached_property
    def _spanning(self) -> np.ndarray:
        """Peers that span the hull. Most of a large sample lie inside that of a few others, which is quick to see."""
        kept, size = np.arange(self.peers.shape[-2]), _SCREENED_TOGETHER
        while len(kept) > 2 * size and self.peers.ndim == 2 and self.firms is None:
            parts = -(-len(kept) // size)
            kept = np.sort(np.concatenate([self._outermost(kept[part::parts]) for part in range(parts)]))
            size *= 4
        return kept

    def _outermost(self, some: np.ndarray) -> np.ndarray:
        own = self.peers[some]
        step = replace(self, peers=own[None]).best(own, Aim(own, own * ~self._tied)).step[0]
        return np.asarray(some[~(step > 1e-6)])


def _yardstick(own: np.ndarray, peers: np.ndarray) -> np.ndarray:
    """The unit's quantities, and in place of a zero what is typical of the peers at its size."""
    if own.all():
        return own
    typical = _geometric_mean(peers, 0)
    return np.where(own > 0, own, typical * _geometric_mean(own / typical * peers.any(0), 1))


def _geometric_mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are positive, or 1."""
    logs = np.log(np.where(values > 0, values, 1.0)).sum(axis, keepdims=True)
    return np.asarray(np.exp(logs / (values > 0).sum(axis, keepdims=True).clip(1)))


def _with_column(values: np.ndarray, value: float) -> np.ndarray:
    return np.concatenate([values, np.full((*values.shape[:-1], 1), value)], -1)
