"""Signs that the names in a key column are not one to a firm: slips of spelling, footnotes, blanks and totals."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchfrontier.core.errors import count, warn
from torchfrontier.data.names import folded
from torchfrontier.data.reading.marks import unmarked_name
from torchfrontier.data.reading.options import passing
from torchfrontier.data.rows import Table, show

_MOST_LISTED = 10
_ROUNDING, _MOST_PERIODS = 0.01, 0.75
"""A total is within the first share of the sum, in the second share of its periods."""


def warn_of_lookalikes(column: Hashable, labels: Sequence[Hashable], codes: np.ndarray, *others: np.ndarray) -> None:
    """Names that differ in spelling alone are probably one, unless they occur side by side under the other keys."""
    stems = {code: folded(unmarked_name(n)).rstrip(".") for code, n in enumerate(labels) if isinstance(n, str)}
    firsts = {stem: code for code, stem in reversed(stems.items())}
    family = np.arange(len(labels))
    # A raised 1 that has been copied as text is a plain 1.
    family[list(stems)] = [
        firsts[stem[:-1] if stem[-4:-1].isalpha() and stem[-1].isdecimal() and stem[:-1] in firsts else stem]
        for stem in stems.values()
    ]
    if not len(doubles := np.flatnonzero(family != np.arange(len(labels)))):
        return
    rows = np.flatnonzero(np.isin(family[codes], family[doubles]) & (codes >= 0))
    cells = pd.DataFrame(np.column_stack([family[codes[rows]], *(other[rows] for other in others)]))
    doubles = doubles[~np.isin(family[doubles], cells[0][cells.duplicated()])]
    if pairs := [f"{show(labels[family[code]])} and {show(labels[code])}" for code in doubles.tolist()]:
        more = f"; and {len(pairs) - _MOST_LISTED:,} more pairs" if len(pairs) > _MOST_LISTED else ""
        warn(
            f"{column} {'; '.join(pairs[:_MOST_LISTED])}{more} differ only in spelling or in a footnote mark, but "
            "count as two. If they are one, spell them alike."
        )


def warn_of_blanks(table: Table, absent: dict[Hashable, np.ndarray]) -> None:
    """absent: each column's missing values."""
    for key in table.keys:
        if 3 * (blanks := int(absent[key].sum())) >= len(absent[key]) and not absent[key][0]:
            warn(
                f"{key} is blank in {count(blanks, 'row')} of {len(absent[key]):,}, which are left out. If it is "
                f"written beside the first of its rows only, read the file with {passing('fill_down', key)}."
            )


def warn_of_totals(
    table: Table, names: Sequence[str], rows: np.ndarray, firm: np.ndarray, group: np.ndarray, period: np.ndarray
) -> None:
    """rows: those that have all their keys. firm, group and period are codes, for each row of the table."""
    columns = [table.column(name) for name in names if name not in table.keys]
    values = {c.name: c.to_numpy(dtype=float, na_value=np.nan) for c in columns if c.dtype.kind in "iuf"}
    # Two periods show whether the whole table is worth a look.
    counts = np.bincount(period[rows])
    fullest = np.flatnonzero(counts == counts.max())
    few = rows[(period[rows] == fullest[0]) | (period[rows] == fullest[-1])]
    if not any(_sums_up(own[few], 2 * group[few] + (period[few] == fullest[0])).any() for own in values.values()):
        return
    cell = pd.factorize(group[rows] * len(counts) + period[rows])[0]
    sums = pd.DataFrame({name: _sums_up(own[rows], cell) for name, own in values.items()})
    known = pd.DataFrame({name: np.isfinite(own[rows]) for name, own in values.items()})
    unit = pd.factorize(group[rows] * (firm.max() + 1) + firm[rows])[0]  # a name may recur in several groups
    matches = sums.groupby(unit).sum()
    adding = (matches > 0) & (matches >= _MOST_PERIODS * known.groupby(unit).sum())
    # Among a few small whole numbers, one is the sum of the others by chance.
    needed = np.where(pd.Series(np.bincount(cell)[cell]).groupby(unit).max() > 5, 2, 6)
    totals = (adding.iloc[:, 0] | (adding.mean(axis=1) >= 0.5)) & ((matches * adding).sum(axis=1) >= needed)
    if len(own := rows[totals.to_numpy()[unit]]):
        found = ", ".join(map(show, table.column(table.entity).iloc[own].unique()[:_MOST_LISTED]))
        warn(
            f"{table.entity} {found} is the sum of the others in {', '.join(adding.columns[adding[totals].any()])}, so "
            f"it is probably their total, but counts as a firm. Drop its {count(len(own), 'row')}."
        )


def _sums_up(values: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Which values are the sum of two or more others in their cell."""
    values = np.where(np.isfinite(values), values, 0)
    with np.errstate(all="ignore"):
        matches = np.abs(np.bincount(cell, values)[cell] - 2 * values) < _ROUNDING * values
    return np.asarray(matches & (np.bincount(cell, values > 0)[cell] > 2) if matches.any() else matches)
