"""A table of efficiency scores, whichever model it came from."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.data.rows import Table, with_columns


class ScoreTable(NamedTuple):
    keys: Table
    """Of the rows that have a score."""
    values: pd.DataFrame
    """`efficiency`, with `lower` and `upper` if there are intervals, indexed from 0."""

    @staticmethod
    def of(table: pd.DataFrame, keys: Table) -> ScoreTable:
        table = table[table["efficiency"].notna()].reset_index(drop=True)
        if table.empty:
            raise DataError("This fit has no scores: it failed, or its model gives none. See its notes.")
        values = table[[name for name in ("efficiency", "lower", "upper") if name in table]]
        return ScoreTable(Table(table[keys.keys], keys.entity, keys.time, keys.by), values)

    @property
    def firms(self) -> np.ndarray:
        """A code for each row's firm, in the order of first appearance."""
        names = pd.factorize(self.keys.column(self.keys.entity))[0]
        return np.asarray(pd.factorize(self._groups * len(names) + names)[0])

    @property
    def _groups(self) -> np.ndarray:
        by = self.keys.by
        return np.zeros(len(self.values), int) if by is None else pd.factorize(self.keys.column(by))[0]

    def ranking(self, time: Hashable | None) -> pd.DataFrame:
        """Within any groups, and indexed by the codes of `firms`."""
        keys, rows = self.keys, np.arange(len(self.values))
        if time is not None:
            rows = keys.rows_with(keys.period_column("time="), time, rows)
        firms = self.firms[rows]
        means = self.values.iloc[rows].groupby(firms).mean()
        # Scores that are equal but for rounding must tie.
        logs = np.log(means["efficiency"]).round(12)
        _, first, periods = np.unique(firms, return_index=True, return_counts=True)
        rank = logs.groupby(self._groups[rows[first]]).rank(method="min", ascending=False).astype(int)
        names = keys.frame.iloc[rows[first]][[key for key in keys.keys if key != keys.time]].set_axis(means.index)
        table = with_columns(names, {"rank": rank, **{str(name): means[name] for name in means}, "periods": periods})
        return table[["rank", *table.columns.drop("rank")]].sort_values("rank", kind="stable")
