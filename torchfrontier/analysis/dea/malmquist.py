"""The Malmquist index of two periods, its parts, and their bootstrap. Indices are logs, [firm] or [draw, firm]."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfrontier.analysis.dea.bootstrap import FEWEST_INSIDE, Advance, blocks, distances, moved, pick, smoothed
from torchfrontier.analysis.dea.hull import Hull
from torchfrontier.analysis.dea.measures import Side
from torchfrontier.core.random import Random

Parts = dict[str, np.ndarray]


class TwoPeriods(NamedTuple):
    """The hulls of two periods, and the firms that are in both."""

    past: Hull
    present: Hull
    before: np.ndarray  # [firm, quantity]
    now: np.ndarray
    side: Side
    pooled: Hull | None = None  # one for all periods, if the index is to use that

    def catching_up(self) -> np.ndarray:
        return np.asarray(distances(self.past, self.before, self.side) - distances(self.present, self.now, self.side))

    def parts(self) -> Parts:
        """Kneip and Sickles (2010), eq. 7–8, or against one frontier for all periods (Pastor and Lovell 2005)."""
        catching_up = self.catching_up()
        if self.pooled is not None:
            index = self._replace(past=self.pooled, present=self.pooled).catching_up()
        else:
            index = (catching_up + self._replace(past=self.present, present=self.past).catching_up()) / 2
        return {"malmquist": index, "efficiency_change": catching_up, "technical_change": index - catching_up}

    def split(self) -> Parts:
        """Efficiency change under constant returns, in two (Färe, Grosskopf, Norris and Zhang 1994)."""
        pure = self.under_variable_returns().catching_up()
        whole = self._replace(past=self.past.under("crs"), present=self.present.under("crs")).catching_up()
        return {"pure_efficiency_change": pure, "scale_efficiency_change": whole - pure}

    def under_variable_returns(self) -> "TwoPeriods":
        return self._replace(past=self.past.under("vrs"), present=self.present.under("vrs"))


def redrawn(
    periods: TwoPeriods, places: tuple[np.ndarray, np.ndarray], draws: int, seed: int, advance: Advance
) -> Iterator[TwoPeriods]:
    """The same firms before the hulls of a block of draws. Nothing, if nearly all are on a period's frontier.

    places: where the firms are among each hull's peers. Such a firm draws both its distances from one such firm, with
    correlated noise, since efficiency persists (Simar and Wilson 1999). Others draw from their own period.
    """
    hulls = periods.past, periods.present
    observed = [distances(hull, hull.peers, periods.side) for hull in hulls]
    pairs = np.array([own[place] for own, place in zip(observed, places, strict=True)])
    donors = np.flatnonzero(pairs.any(0))
    if len(donors) < FEWEST_INSIDE or not all(own.any() for own in observed):
        advance(draws)
        return
    correlation = np.corrcoef(pairs)[0, 1] if np.ptp(pairs, axis=1).all() else 0.0

    def hull_of(period: int, chosen: np.ndarray, noise: np.ndarray, random: Random) -> Hull:
        own, shape = observed[period], (len(chosen), len(observed[period]))
        drawn, all_noise = pick(own[own > 0], random.uniform(*shape).numpy()), random.normal(*shape).numpy()
        drawn[:, places[period]], all_noise[:, places[period]] = pairs[period, chosen], noise
        return moved(hulls[period], periods.side, smoothed(drawn, all_noise, own) - own)

    for size, random in blocks(draws, sum(map(len, observed)), seed, "malmquist", advance):
        chosen = pick(donors, random.uniform(size, pairs.shape[1]).numpy())
        first, other = random.normal(2, *chosen.shape).numpy()
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        yield periods._replace(past=hull_of(0, chosen, first, random), present=hull_of(1, chosen, second, random))
