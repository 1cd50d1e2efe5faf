"""Firms and periods that a file leaves to be understood from the order of its rows."""

from itertools import pairwise

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.data.reading.cells import SAMPLE_ROWS, Cells
from torchfrontier.data.reading.options import Options, passing, places_of
from torchfrontier.data.reading.text import equal

_KEY_COLUMNS = 4
"""Keys are sought among so many columns at the left."""


def filled_down(cells: Cells, options: Options) -> Cells:
    """With a name that stands beside the first of its rows, or above them, repeated in the others."""
    found = options.fill_down is None
    places = _written_once(cells) if found else places_of("fill_down", options.fill_down or (), cells.header)
    if not places:
        return cells
    blank = [equal(column.text, "") for column in cells.columns]
    columns = list(cells.columns)
    for place in places:
        above = np.maximum.accumulate(np.where(blank[place], 0, np.arange(len(cells.lines))))
        columns[place] = columns[place].gathered(above)
    if found:
        names = [cells.header[place] for place in places]
        warn(
            f"Only the first of each run of rows has a value in {', '.join(names)}, so it is filled down into "
            f"{count(int(blank[places[-1]].sum()), 'row')} (first: row {cells.lines[blank[places[-1]].argmax()]:,}). "
            f"Pass {passing('fill_down', names)} to confirm that, or an empty list to leave them blank."
        )
    others = [flags for place, flags in enumerate(blank) if place not in places]
    headings = np.all(others, 0) if others else np.zeros(len(cells.lines), dtype=bool)
    return cells._replace(columns=columns).take(np.flatnonzero(~headings))


def numbered(table: pd.DataFrame, periods: int | None) -> pd.DataFrame:
    """With the keys of a table that lists all firms in one period, then all in the next."""
    if periods is None:
        return table
    if len(table) % periods:
        raise DataError(
            f"Its {count(len(table), 'row')} cannot be the same firms in each of {periods:,} periods. Check periods, "
            "and that no row is lacking."
        )
    for name in {"firm", "period"}.intersection(table.columns):
        raise DataError(f"It has a column {name!r} already. Leave periods out, which is for files without keys.")
    period, firm = np.divmod(np.arange(len(table)), len(table) // periods)
    return pd.concat([pd.DataFrame({"firm": firm + 1, "period": period + 1}), table], axis=1)


def _written_once(cells: Cells) -> list[int]:
    """The columns whose values start runs of rows, through which another column counts again and again."""
    rows = cells._replace(columns=cells.columns[:_KEY_COLUMNS]).head(SAMPLE_ROWS)
    columns = list(zip(*rows, strict=True))
    sparse = [place for place, cells in enumerate(columns) if cells[0] and 3 * cells.count("") >= len(cells)]
    sparse = [place for place in sparse if place < len(cells.columns) - 2]  # a period and a value must follow
    data = {row for row, values in enumerate(rows) if any(v for place, v in enumerate(values) if place not in sparse)}
    full = [values for place, values in enumerate(columns) if all(values[row] for row in data) and place not in sparse]

    def runs(place: int, values: tuple[str, ...]) -> list[list[str]]:
        starts = [row for row, cell in enumerate(columns[place]) if cell]
        return [[values[row] for row in range(*run) if row in data] for run in pairwise([*starts, len(rows)])]

    def is_key(place: int) -> bool:
        split = [runs(place, values) for values in full]
        counts = any(
            all(len(set(run)) == len(run) for run in own) and 3 * len(set().union(*own)) <= 2 * len(data)
            for own in split
        )
        # Where another column names the runs, this one may be a variable that was measured once.
        named = any(all(len(set(run)) == 1 for run in own) and len(set().union(*own)) == len(own) for own in split)
        return counts and not named

    innermost = max(filter(is_key, sparse), default=-1)
    starts = columns[innermost] if innermost >= 0 else ()
    nested = (place for place in sparse if place <= innermost)
    return [
        place for place in nested if all(start or not cell for cell, start in zip(columns[place], starts, strict=True))
    ]
