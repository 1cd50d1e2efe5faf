"""The user's table, with the columns that identify each row."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError, count, unknown
from torchfrontier.data.frames import AnyFrame, as_pandas
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.names import spelled_like
from torchfrontier.data.reading.options import passing
from torchfrontier.data.reading.period_names import dated

SCORE_COLUMNS = ("efficiency", "effect", "lower", "upper")
"""Of an efficiency table, beside the keys."""
_EXAMPLES = 3


@dataclass(frozen=True)
class Table:
    """A DataFrame whose index levels count as columns. Rows are referred to by position."""

    frame: pd.DataFrame
    entity: Hashable
    time: Hashable | None
    by: Hashable | None
    learnt: Learnt = field(default_factory=Learnt, compare=False)
    """What expressions have taken from its rows, or must take from a fit's."""

    @staticmethod
    def of(data: AnyFrame, entity: Hashable | None, time: Hashable | None, by: Hashable | None) -> "Table":
        data = as_pandas(data)
        for argument, name in (("entity", entity), ("time", time), ("by", by)):
            if not isinstance(name, Hashable):
                raise SpecificationError(f"{argument} must name one column, not {name!r}. Combine several into one.")
        if data.index.nlevels == 2 and entity in (None, data.index.names[0]) and time is None:
            first, second = data.index.names
            levels = ["entity" if first is None else first, "time" if second is None else second]
            data, (entity, time) = data.rename_axis(levels), levels
        if entity is None:
            raise SpecificationError(
                "Name the column that identifies firms with entity=, or index data by (entity, time)."
            )
        keys = [key for key in (by, entity, time) if key is not None]
        if len(set(keys)) < len(keys):
            raise SpecificationError(
                f"entity, time and by must be different columns, but are {entity!r}, {time!r}, {by!r}."
            )

        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        if levels or set(data.index.names) & set(keys):
            frame = data.reset_index(levels) if levels else data
            # An index level and a column of one name would make the tables that keep this index ambiguous.
            data = frame.reset_index(drop=True) if set(data.index.names) & set(keys) else frame.set_axis(data.index)
        table = Table(data, entity, time, by)
        table.check_spellings(keys)
        if respelled := {own: key for key in keys if (own := table.own_name(key)) != key}:
            table = replace(table, frame=data.rename(columns=respelled))
        for key in keys:
            table.column(key)
            if key in SCORE_COLUMNS:
                raise DataError(f"The column {key!r} has the name of a column of the efficiency table. Rename it.")
        if len(data) == 0:
            raise DataError("The data have no rows. Check the file, or the filter that made them.")
        return table

    @property
    def keys(self) -> list[Hashable]:
        return [key for key in (self.by, self.entity, self.time) if key is not None]

    def keys_only(self) -> "Table":
        """A copy that later changes to the user's data do not reach."""
        return replace(self, frame=self.frame[self.keys].copy())

    def beside(self, rows: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """These rows of the table, with more columns."""
        for key in self.keys:
            if key in columns:
                raise DataError(f"The column {key!r} has the name of a column of the results. Rename it.")
        return with_columns(self.frame.iloc[rows], columns)

    def own_name(self, name: Hashable) -> Hashable:
        """The column of this name, or else the only one that differs just in letter case or in spaces."""
        if name in self.frame.columns:
            return name
        alike = list(dict.fromkeys(spelled_like(name, self.frame.columns)))
        if len(alike) > 1:
            raise DataError(f"{name!r} could mean the column {' or '.join(map(repr, alike))}. Spell it exactly.")
        if not alike:
            is_wide = sum(dated(str(column)) is not None for column in self.frame.columns) > 1
            hint = f" For a file with a column for each year, read it with {passing('wide', True)}." if is_wide else ""
            raise DataError(unknown("column", name, self.frame.columns) + hint)
        return alike[0]

    def check_spellings(self, names: Iterable[Hashable]) -> None:
        """Two names must be two columns, since the roles of columns are told apart by their names."""
        seen: dict[Hashable, Hashable] = {}
        for name in names:
            if (other := seen.setdefault(self.own_name(name), name)) != name:
                raise SpecificationError(f"{other!r} and {name!r} are one column of the data. Spell it one way.")

    def column(self, name: Hashable) -> "pd.Series[Any]":
        values = self.frame[self.own_name(name)]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
        return values

    def period_column(self, needed_by: str) -> Hashable:
        if self.time is None:
            raise SpecificationError(
                f"{needed_by} needs periods. Fit again, naming the column that holds them with time=."
            )
        return self.time

    def rows_with(self, column: Hashable, wanted: object, rows: np.ndarray) -> np.ndarray:
        """Those of some rows that have a value as it is stored or as it prints: 1974 finds "1974", and text a date."""
        codes, values = pd.factorize(self.column(column).iloc[rows])
        found = [code for code, value in enumerate(values) if plain(wanted) in (plain(value), str(value))]
        if not found:
            raise SpecificationError(unknown(str(column), wanted, map(plain, values)))
        return np.asarray(rows[np.isin(codes, found)])

    def where(self, rows: np.ndarray) -> str:
        """'3 rows (first: firm "A12", year 2004; …)' for these positions."""
        return f"{count(len(rows), 'row')} ({self.examples(rows)})"

    def examples(self, rows: np.ndarray) -> str:
        named = [
            ", ".join(f"{key} {show(self.column(key).iloc[row])}" for key in self.keys) for row in rows[:_EXAMPLES]
        ]
        return ("first: " if len(rows) > _EXAMPLES else "") + "; ".join(named)


def with_columns(keys: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Results beside the columns that identify them, none of which they may replace."""
    for name in set(keys.columns).intersection(columns):
        raise DataError(f"The column {name!r} has the name of a column of this table of results. Rename it.")
    return keys.assign(**columns)


def plain(value: object) -> str:
    """A value from the data as people write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


def if_missing(value: object) -> str:
    """What to add to a message about text that may stand for a missing value."""
    if not isinstance(value, str) or any(map(str.isdigit, value)):
        return ""
    return f" If {show(value)} marks a missing value, read the file with {passing('missing', value.strip())}."


def show(value: object) -> str:
    """A value from the data as it appears in a message."""
    return f'"{value}"' if isinstance(value, str) else plain(value)
