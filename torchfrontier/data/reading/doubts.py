"""Columns of numbers that could mean two things. Each is settled by the rest of the file, pointed out, or refused."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.data.reading.cells import Cells
from torchfrontier.data.reading.numbers import NumericColumn, Reading
from torchfrontier.data.reading.options import Decimal, passing
from torchfrontier.data.reading.text import contains, picked, trimmed


def settled(name: str, cells: Cells, figures: NumericColumn, shown: set[Decimal]) -> Reading:
    """Where a column has two readings, the decimal mark that the other columns have `shown` decides."""
    readings, column = figures.readings, cells.columns[cells.header.index(name)]
    first, last = (list(readings.values())[end] for end in (0, -1))
    if first is last or not len(differ := np.flatnonzero((first.values != last.values) & ~np.isnan(first.values))):
        return first
    # A program that writes three decimals writes them for every number, so 950 beside 1.020 suggests thousands.
    whole = np.count_nonzero(~np.isnan(first.values)) > len(differ)
    uneven = whole or (column.stored is not None and not np.isnan(column.stored).all())
    doubt = (
        f"{cells.where(name, differ[0])} is {first.values[differ[0]]:.15g} if the decimal mark is a point and "
        f"{last.values[differ[0]]:.15g} if it is a comma"
    )
    if len(shown) == 1:
        (mark,) = shown
        padded = pc.match_substring_regex(trimmed(picked(column.text, differ)), rf"[{mark}]\d\d0$")
        if whole and pc.any(padded).as_py() and np.nanmax(np.abs(np.delete(first.values, differ))) >= 100:
            warn(f"{doubt}. Other columns have {mark!r}, so that is taken. Pass {passing('decimal', mark)} to confirm.")
        return readings[mark]
    if cells.plain_points and not uneven and not contains(column.text, ","):
        return readings["."]
    raise DataError(f"{doubt}, and no other number tells which. Pass {passing('decimal', '.', ',')}.")


def on_one_scale(
    name: str, cells: Cells, figures: NumericColumn, values: "pd.Series[Any]", all_percent: bool
) -> "pd.Series[Any]":
    """4.7% is 0.047, so a 4.9 beside it is either a hundred times as much, or has lost its sign."""
    formatted = cells.columns[cells.header.index(name)].percent
    if not (all_percent or len(figures.percentages) or (formatted is not None and formatted.any())):
        return values
    signed = np.zeros(len(values), dtype=bool) if formatted is None else formatted.copy()
    signed[figures.percentages] = True
    if all_percent:
        return values.where(signed, values / 100) if values.dtype.kind == "f" else values / np.where(signed, 1, 100)
    size = values.abs().to_numpy(dtype=float, na_value=np.nan)
    with_sign, without = np.flatnonzero(signed & (size > 0)), np.flatnonzero(~signed & (size > 0))
    if not len(with_sign) or not len(without):
        return values
    # A spreadsheet may well hold fractions throughout, and show only some as percentages.
    large = size[without].max() > max(1, 2 * size[with_sign].max())
    if not (len(figures.percentages) or large or np.median(size[without]) > 10 * np.median(size[with_sign])):
        return values
    raise DataError(
        f"{cells.where(name, with_sign[0])} is a percentage, but {cells.where(name, without[0])} has no percent sign, "
        f"so they may be on scales 100 times apart. Write them alike, or if all are percentages, pass "
        f"{passing('percent', name)}."
    )


def warn_of_marks(cells: Cells, numeric: dict[str, NumericColumn]) -> None:
    if marked := {name: figures.marked for name, figures in numeric.items() if len(figures.marked)}:
        examples = "; ".join(cells.where(name, rows[0]) for name, rows in list(marked.items())[:3])
        warn(
            f"Footnote marks or flags were dropped from {count(sum(map(len, marked.values())), 'value')}, as from "
            f"{examples}. Check what they say. If a column holds codes, keep it as written with "
            f"identifiers={next(iter(marked))!r}."
        )
    for name, figures in numeric.items():
        if not marked and len(figures.colons):
            warn(
                f"{cells.where(name, figures.colons[0])} counts as missing. Pass {passing('missing', ':')} to confirm."
            )
            break
    for name, figures in numeric.items():
        if not len(rows := figures.bracketed):
            continue
        written = trimmed(picked(cells.columns[cells.header.index(name)].text, rows))
        if pc.all(pc.match_substring_regex(written, r"^\([1-9]\)$")).as_py():
            warn(
                f"{cells.where(name, rows[0])} is read as a negative number. If it is a footnote in place of a value, "
                f"pass {passing('missing', written[0].as_py())}."
            )
