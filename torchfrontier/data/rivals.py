"""Which rows span the frontier that each row is scored against."""

from collections.abc import Hashable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, FrontierError
from torchfrontier.data.books import Books
from torchfrontier.data.calendar import Calendar
from torchfrontier.data.frames import AnyFrame, as_pandas
from torchfrontier.data.groups import Group
from torchfrontier.data.names import spelled_like
from torchfrontier.data.quantities import warn_of_missing
from torchfrontier.data.rows import Table, plain

Frontier = Literal["period", "pooled", "sequential"]


class Contest(NamedTuple):
    """Rows that share a frontier. Both are in the order of their quantities, which no name or unit changes."""

    rows: np.ndarray  # of the data
    peers: np.ndarray  # of the rivals' table


class Rivals(NamedTuple):
    """The data's own rows, or those of a reference table. The arrays have a row for each of the table's."""

    table: Table
    rows: np.ndarray  # those in use
    quantities: np.ndarray

    @staticmethod
    def of(books: Books, reference: AnyFrame | None = None) -> "Rivals":
        if reference is None:
            return Rivals(books.table, books.rows, books.quantities)
        frame = as_pandas(reference, "reference")
        try:
            table, names = _keyed_like(frame, books.table), books.headings.names
            rows = np.flatnonzero(np.all([table.column(name).notna() for name in (*table.keys, *names)], 0))
            if len(rows) == 0:
                raise DataError("Every row has a missing value. Fill them in, or drop the columns that lack data.")
            warn_of_missing(table, names, " of the reference")
            return Rivals(table, rows, books.headings.read(table, rows))
        except FrontierError as error:
            raise type(error)(f"In the reference table: {error}") from None

    def contests(self, books: Books, group: Group, frontier: Frontier) -> Iterator[Contest]:
        """A reference without groups serves every group, and one with a single period, or none, every period."""
        rows, when = group.rows[np.lexsort((group.calendar.period, group.firm))], np.zeros(len(books.quantities), int)
        when[group.rows] = group.calendar.period
        peers, since = rows, when
        if self.table is not books.table:
            peers = self._of_group(books.table, group)
            time = self.table.time
            if time is None or frontier == "pooled" or self.table.column(time).iloc[self.rows].nunique() == 1:
                frontier, since = "pooled", np.zeros(len(self.quantities), int)
            else:
                calendar = Calendar.of(pd.concat([books.table.column(time), self.table.column(time)]))
                when, since = np.split(calendar.ticks[calendar.codes], [len(when)])
        rows, peers = _by_quantities(rows, books.quantities), _by_quantities(peers, self.quantities)
        if frontier == "pooled":
            yield Contest(rows, peers)
            return
        for period in np.unique(when[rows]):
            admitted = since[peers] == period if frontier == "period" else since[peers] <= period
            contest = Contest(rows[when[rows] == period], peers[admitted])
            if not admitted.any():
                raise DataError(
                    f"The reference table has no rows for the period of {books.table.where(np.sort(contest.rows))}. "
                    "Add some, or pass frontier='pooled' to use all its periods."
                )
            yield contest

    def firms(self, books: Books) -> tuple[np.ndarray, np.ndarray]:
        """A code for the firm of each row of the data, and of the rivals. 7 and "7" are one firm."""
        names = [table.column(table.entity).map(plain).astype(str) for table in (books.table, self.table)]
        codes = pd.factorize(pd.concat(names))[0].astype(np.int64)
        return codes[: len(names[0])], codes[len(names[0]) :]

    def _of_group(self, data: Table, group: Group) -> np.ndarray:
        """The reference's rows for a group of the data, in the order of their names."""
        keys = pd.DataFrame({key: self.table.column(key).iloc[self.rows].map(plain).array for key in self.table.keys})
        if self.table.by is not None:
            keys = keys[keys[self.table.by] == plain(group.label)]
        if keys.empty:
            raise DataError(
                f"The reference table has no rows for the {data.by} of {data.where(group.rows)}. Add some, or drop "
                f"its column {data.by!r} to use it for every group."
            )
        return np.asarray(self.rows[keys.sort_values(list(keys.columns)).index])


def _by_quantities(rows: np.ndarray, quantities: np.ndarray) -> np.ndarray:
    return np.asarray(rows[np.lexsort(quantities[rows].T)])


def _keyed_like(reference: pd.DataFrame, data: Table) -> Table:
    """With those of the data's keys that it has. If it lacks the firms' names, its index gives them."""
    if reference.index.nlevels == 2 and None in reference.index.names and data.time is not None:
        reference = reference.rename_axis([data.entity, data.time])
    levels = [name for name in reference.index.names if name is not None and name not in reference.columns]
    frame = (reference.reset_index(levels) if levels else reference).reset_index(drop=True)

    def kept(key: Hashable | None) -> Hashable | None:
        return key if key is not None and (key in frame.columns or spelled_like(key, frame.columns)) else None

    if kept(data.entity) is None:
        frame[data.entity] = reference.index.to_flat_index()
    return Table.of(frame, data.entity, kept(data.time), kept(data.by))
