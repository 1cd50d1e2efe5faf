"""The Malmquist index of a table's rows. Results have a value for each row of the table."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfrontier.analysis.dea.bootstrap import corrected
from torchfrontier.analysis.dea.hull import Hull
from torchfrontier.analysis.dea.malmquist import Parts, TwoPeriods, redrawn
from torchfrontier.analysis.dea.options import MalmquistOptions
from torchfrontier.data.books import Books
from torchfrontier.data.rivals import Contest, Rivals
from torchfrontier.data.succession import Succession
from torchfrontier.system.progress import progress_bar


class _Link(NamedTuple):
    """From one period of a group to the next."""

    rows: np.ndarray  # the later rows of the firms that are in both
    periods: TwoPeriods
    places: tuple[np.ndarray, np.ndarray]  # of those firms among each period's peers


def malmquist_index(books: Books, options: MalmquistOptions) -> tuple[np.ndarray, Parts, Parts]:
    """The rows that follow another of their firm; the index and its parts; and what the bootstrap adds to them."""
    links, draws = list(_links(books, options)), options.bootstrap or 0
    indices: Parts = defaultdict(lambda: np.full(len(books.quantities), np.nan))
    intervals: Parts = defaultdict(lambda: np.full(len(books.quantities), np.nan))
    total = draws * len(links) * (1 + options.decompose)
    with progress_bar(total, "draws", shown=options.progress and draws > 0) as bar:
        for link in links:
            wanted = [(link.periods, TwoPeriods.parts)]
            if options.decompose:  # drawn in a world of variable returns, since the other has no scale inefficiency
                wanted.append((link.periods.under_variable_returns(), TwoPeriods.split))
            for periods, parts_of in wanted:
                worlds = redrawn(periods, link.places, draws, options.seed, bar.update) if draws else ()
                drawn = [parts_of(world) for world in worlds]
                for name, logs in parts_of(periods).items():
                    indices[name][link.rows] = np.exp(logs)
                    if draws:
                        for column, values in _limits(name, logs, drawn, options.level).items():
                            intervals[column][link.rows] = values
    return np.sort(np.concatenate([link.rows for link in links])), dict(indices), dict(intervals)


def _limits(name: str, logs: np.ndarray, drawn: list[Parts], level: float) -> Parts:
    errors = np.concatenate([each[name] for each in drawn]) - logs if drawn else np.full((1, len(logs)), np.nan)
    suffix = "" if name == "malmquist" else f":{name}"
    return {kind + suffix: values for kind, values in corrected(np.exp(logs), errors, level).items()}


def _links(books: Books, options: MalmquistOptions) -> Iterator[_Link]:
    rivals, quantities, is_pooled = Rivals.of(books), books.quantities, options.frontier == "pooled"

    def hull(contest: Contest) -> Hull:
        return Hull(quantities[contest.peers], books.headings.roles, options.rts)

    for group in books.groups:
        succession, previous = Succession.of(group), np.full(len(quantities), -1)
        previous[group.rows] = np.where(succession.follows, group.rows[succession.previous], -1)
        contests = list(rivals.contests(books, group, "period" if is_pooled else options.frontier))
        hulls = list(map(hull, contests))
        pooled = hull(next(rivals.contests(books, group, "pooled"))) if is_pooled else None
        for earlier, later, past, present in zip(contests, contests[1:], hulls, hulls[1:], strict=False):
            if len(now := later.rows[previous[later.rows] >= 0]):
                before = previous[now]
                periods = TwoPeriods(past, present, quantities[before], quantities[now], options.orientation, pooled)
                yield _Link(now, periods, (_places(before, earlier.peers), _places(now, later.peers)))


def _places(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among)
    return order[np.searchsorted(among, rows, sorter=order)]
