"""A table's rows against their frontiers. Results have a value for each row of the table, NaN for those not in use."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from torchfrontier.analysis.dea import measures
from torchfrontier.analysis.dea.bootstrap import Advance, distances, moved, score_errors
from torchfrontier.analysis.dea.determinants import Rescore
from torchfrontier.analysis.dea.hull import Hull, Mix, Returns
from torchfrontier.analysis.dea.measures import FrontierPoint, Side
from torchfrontier.analysis.dea.options import DeaOptions
from torchfrontier.analysis.dea.programmes import TOLERANCE
from torchfrontier.core.errors import DataError, SpecificationError, unknown
from torchfrontier.data.books import Books
from torchfrontier.data.groups import Group
from torchfrontier.data.quantities import read_levels
from torchfrontier.data.rivals import Contest, Rivals


class Benchmarks(NamedTuple):
    """Each row's score, and the point on the frontier that it is held to."""

    efficiency: np.ndarray
    slack: np.ndarray  # [row, quantity]
    target: np.ndarray  # [row, quantity]
    mix: Mix  # whose peers are rows of the rivals' table


@dataclass(frozen=True)
class Benchmarking:
    books: Books
    rivals: Rivals
    options: DeaOptions

    @property
    def own_rivals(self) -> bool:
        return self.rivals.table is self.books.table

    @property
    def enclosed(self) -> bool:
        """Whether each row helps to span its own frontier, so that it has a score, and none above 1."""
        return self.own_rivals and not self.options.super_efficiency

    @cached_property
    def contests(self) -> list[tuple[Contest, Hull]]:
        return [each for group in self.books.groups for each in self._contests_of(group)]

    def benchmarks(self, *, slacks: bool) -> Benchmarks:
        """slacks: whether to go on from the score to a target that no mix of peers improves on."""
        own, sign = self.books.quantities, self.books.headings.roles.sign

        def of_contest(contest: Contest, hull: Hull) -> tuple[np.ndarray, ...]:
            found = self._projected(contest.rows, hull, slacks=slacks)
            mix = found.mix._replace(peers=contest.peers[found.mix.peers])
            return found.efficiency, found.moved, hull.quantities(found.mix), *mix

        efficiency, reached, target, *fields = self._gathered(of_contest)
        mix, slack = Mix(*fields), sign * (reached - target)
        slack[abs(slack) <= 10 * TOLERANCE * abs(reached)] = 0.0
        target = np.where(slack == 0, reached, target)
        for values in (slack, target, mix.weights, mix.prices, mix.profit):
            values[np.isnan(efficiency if self.options.measure == "radial" else mix.step)] = np.nan
        if self.enclosed:  # a row that cannot be bettered is its own peer, even if others could stand in for it
            best = np.flatnonzero((target == own).all(1))
            mix.peers[best, 0], mix.weights[best], mix.idle[best] = best, np.arange(mix.weights.shape[1]) == 0, False
        return Benchmarks(efficiency, slack, target, mix)

    def efficiency_under(self, rts: Returns) -> np.ndarray:
        """By the same measure, with every firm among its own peers."""

        def of_contest(contest: Contest, hull: Hull) -> tuple[np.ndarray]:
            return (self._projected(contest.rows, replace(hull, rts=rts, firms=None)).efficiency,)

        return self._gathered(of_contest)[0]

    def radial(self, side: Side) -> np.ndarray:
        def of_contest(contest: Contest, hull: Hull) -> tuple[np.ndarray]:
            rows = contest.rows
            return (measures.radial(hull, self.books.quantities[rows], side, self._firms[0][rows]).efficiency,)

        return self._gathered(of_contest)[0]

    def best_value(self, changed: np.ndarray) -> np.ndarray:
        """The greatest revenue less cost of these quantities, at each row's prices, with the others as they are."""

        def of_contest(contest: Contest, hull: Hull) -> tuple[np.ndarray]:
            own, prices = self.books.quantities[contest.rows], self.books.prices[contest.rows] * changed
            return (measures.best_value(hull, own, prices, self._firms[0][contest.rows]),)

        return self._gathered(of_contest)[0]

    def score_errors(self, draws: int, advance: Advance) -> np.ndarray:
        """[draw, row], as `bootstrap.score_errors`."""

        def of_contest(contest: Contest, hull: Hull) -> tuple[np.ndarray]:
            own = self.books.quantities[contest.rows]
            return (score_errors(hull, own, self.options.side, draws, self.options.seed, advance).T,)

        return self._gathered(of_contest)[0].T

    def rescorer(self, group: Group, rows: np.ndarray, efficiency: np.ndarray) -> Rescore:
        """For some rows of a group that are their own rivals. Its other rows stay where they are."""
        contests, side = list(self._contests_of(group)), self.options.side

        def rescore(distance: np.ndarray) -> np.ndarray:
            further, found = np.zeros((2, len(distance), len(efficiency)))
            further[:, rows] = np.log(distance * efficiency[rows])
            for contest, hull in contests:
                redrawn = moved(hull, side, further[:, contest.peers])
                found[:, contest.rows] = distances(redrawn, self.books.quantities[contest.rows], side)
            return np.exp(found[:, rows])

        return rescore

    def _contests_of(self, group: Group) -> Iterator[tuple[Contest, Hull]]:
        options, roles = self.options, self.books.headings.roles
        for contest in self.rivals.contests(self.books, group, options.frontier):
            firms = self._firms[1][contest.peers] if options.super_efficiency else None
            peers = self.rivals.quantities[contest.peers]
            yield contest, Hull(peers, roles, options.rts, firms, weak=options.measure != "slack_based")

    def _gathered(self, of_contest: Callable[[Contest, Hull], tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """Results for each contest's rows, in the order of the table."""
        rows, gathered = np.concatenate([contest.rows for contest, _ in self.contests]), []
        for parts in zip(*(of_contest(*each) for each in self.contests), strict=True):
            blank = np.nan if parts[0].dtype.kind == "f" else 0
            gathered.append(np.full((len(self.books.quantities), *parts[0].shape[1:]), blank, parts[0].dtype))
            gathered[-1][rows] = np.concatenate(parts)
        return gathered

    def _projected(self, rows: np.ndarray, hull: Hull, *, slacks: bool = False) -> FrontierPoint:
        own, firms, options = self.books.quantities[rows], self._firms[0][rows], self.options
        if options.measure == "radial":
            return measures.radial(hull, own, options.side, firms, slacks=slacks)
        if options.measure == "directional":
            return measures.directional(hull, own, self._direction[rows], firms, slacks=slacks)
        return measures.slack_based(hull, own, options.orientation, firms)

    @cached_property
    def _firms(self) -> tuple[np.ndarray, np.ndarray]:
        if self.options.super_efficiency:
            return self.rivals.firms(self.books)
        return np.full(len(self.books.quantities), -1), np.full(len(self.rivals.quantities), -1)

    @cached_property
    def _direction(self) -> np.ndarray:
        """[row, quantity]."""
        books, given = self.books, self.options.direction
        direction = books.quantities.copy()
        if isinstance(given, Mapping):
            direction = _named_direction(books, given)
        elif given == "mean":
            for group in books.groups:
                direction[group.rows] = books.quantities[group.rows].mean(0)
        direction *= measures.improved(books.headings.roles, self.options.orientation)
        if len(still := books.rows[~direction[books.rows].any(1)]):
            raise DataError(
                f"The direction is zero in {books.table.where(still)}. Give a positive amount to some quantity that "
                f"orientation={self.options.orientation!r} lets move."
            )
        return direction


def _named_direction(books: Books, given: Mapping[str, object]) -> np.ndarray:
    headings, direction = books.headings, np.zeros_like(books.quantities)
    for name, amount in given.items():
        if name not in (movable := headings.named(~headings.roles.fixed)):
            raise SpecificationError(f"direction names what can move. {unknown('quantity', name, movable)}")
        if isinstance(amount, str):
            amount = read_levels(books.table, books.rows, [amount], "direction")[:, 0]
        elif not isinstance(amount, Real) or not 0 <= float(amount) < np.inf:
            raise SpecificationError(
                f"The direction of {name} must be a column or a number that is not negative, not {amount!r}. Inputs "
                "and bad outputs move down by themselves."
            )
        direction[books.rows, headings.names.index(name)] = amount
    return direction
