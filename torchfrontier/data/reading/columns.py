"""Giving each column a type, from all its cells and from what the others show of the file's habits."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchfrontier.core.errors import DataError
from torchfrontier.data.names import folded
from torchfrontier.data.reading import dates, doubts, numbers
from torchfrontier.data.reading.cells import IN_TEXT, MISSING, Cells, Column
from torchfrontier.data.reading.numbers import NumericColumn, Reading
from torchfrontier.data.reading.options import DateOrder, Decimal, Options, passing, places_of
from torchfrontier.data.reading.text import Text, distinct, emptied

_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,17})(?:[.,](?:00?|00000*))?$"  # 1.000 may be a thousand
_TRUTH = {"true": True, "false": False}
_EXACT = 2**53


def typed(cells: Cells, options: Options) -> pd.DataFrame:
    identifiers, missing = set(map(folded, options.identifiers)), frozenset(options.missing)
    marks: tuple[Decimal, ...] = (options.decimal,) if options.decimal else get_args(Decimal)
    named = dict(zip(cells.header, cells.columns, strict=True))

    def first_pass(name: str) -> "pd.Series[Any] | NumericColumn":
        if folded(name) in identifiers:
            return _identifier(named[name].text, missing)
        return _figures(named[name], marks, missing) or _other(name, named[name], cells, options)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:  # Arrow and NumPy do their work outside Python's lock
        found = dict(zip(named, pool.map(first_pass, named), strict=True))
    numeric = {name: figures for name, figures in found.items() if isinstance(figures, NumericColumn)}
    # A colon is known to be Eurostat's only beside its flags, or in its layout.
    if not options.wide and not any(len(figures.marked) for figures in numeric.values()):
        for name in [name for name, figures in numeric.items() if len(figures.colons)]:
            del numeric[name]
            found[name] = text_column(named[name].text, options.missing)
    shown = {mark for figures in numeric.values() if len(figures.readings) == 1 for mark in figures.readings}
    percent = [cells.header[place] for place in places_of("percent", options.percent, cells.header)]
    for name, figures in numeric.items():
        values = _narrowed(doubts.settled(name, cells, figures, shown), named[name].stored)
        found[name] = doubts.on_one_scale(name, cells, figures, without_codes(values, options), name in percent)
    doubts.warn_of_marks(cells, numeric)
    return pd.DataFrame(found, copy=False)


def text_column(text: Text, missing: tuple[str, ...]) -> "pd.Series[Any]":
    codes, values = distinct(text, IN_TEXT.union(missing))
    return _spread(values.to_pandas(), codes)


def without_codes(column: "pd.Series[Any]", options: Options) -> "pd.Series[Any]":
    """A missing value's code, such as -999, is the same number however it is written."""
    codes = pd.to_numeric(pd.Series(options.missing, dtype=object), errors="coerce").dropna() if options.missing else ()
    return column.mask(column.isin(codes)) if len(codes) and column.dtype.kind in "iuf" else column


def _figures(column: Column, marks: tuple[Decimal, ...], missing: frozenset[str]) -> NumericColumn | None:
    text = column.text
    if column.stored is not None:
        column.stored[pc.is_in(text, pa.array(missing, text.type)).to_numpy(zero_copy_only=False)] = np.nan
        text = emptied(text, np.flatnonzero(~np.isnan(column.stored)))
    return numbers.figures(text, marks, missing)


def _narrowed(reading: Reading, stored: np.ndarray | None) -> "pd.Series[Any]":
    """Integers where all are whole, as when years are written 2001.0."""
    values = reading.values
    if stored is not None and not np.isnan(stored).all():
        return pd.Series(np.where(np.isnan(stored), values, stored))
    if reading.whole is not None and reading.whole.null_count and np.nanmax(values) > _EXACT:
        return pd.Series(reading.whole.to_pylist(), dtype="Int64")
    if values.dtype.kind == "f" and all(
        (np.abs(v) < _EXACT).all() and not (v % 1).any() for v in (values[:50], values)
    ):
        return pd.Series(values.astype(np.int64))
    return pd.Series(values, copy=False)


def _identifier(text: Text, missing: frozenset[str]) -> "pd.Series[Any]":
    codes, values = distinct(text, missing | {""})
    if not pc.all(pc.match_substring_regex(values, _PLAIN_INTEGER)).as_py():
        return _spread(values.to_pandas(), codes)
    whole = pc.replace_substring_regex(values, _PLAIN_INTEGER, r"\1").cast(pa.int64())
    return _spread(whole.to_pandas().astype("Int64" if (codes < 0).any() else "int64"), codes)


def _other(name: str, column: Column, cells: Cells, options: Options) -> "pd.Series[Any]":
    """Truth values, dates or text. Only in text is NA a name."""
    codes, texts = distinct(column.text, IN_TEXT.union(options.missing))
    orders: tuple[DateOrder, ...] = (options.date_order,) if options.date_order else get_args(DateOrder)
    first = [value for value in texts[:3].to_pylist() if value not in MISSING][:1]
    if not first or (first[0].lower() not in _TRUTH and not dates.readings(first, orders)):
        return _spread(texts.to_pandas(), codes)
    values = texts.to_pylist()
    known = [value for value in values if value not in MISSING]
    if all(value.lower() in _TRUTH for value in known):
        flags = _spread(pd.Series([_TRUTH.get(value.lower()) for value in values], dtype="boolean"), codes)
        return flags if flags.hasnans else flags.astype(bool)
    readings = list(dates.readings(known, orders).values())
    if not readings:
        return _spread(texts.to_pandas(), codes)
    by_text = [pd.Series(found, index=known).dt.as_unit("us").reindex(values) for found in readings]
    days = [dates_or_years(name, _spread(found, codes)) for found in by_text]
    for row in np.flatnonzero(days[0].ne(days[-1]) & days[0].notna())[:1]:
        by_day, by_month = (f"{found.iloc[codes[row]]:%Y-%m-%d}" for found in by_text)
        raise DataError(
            f"{cells.where(name, row)} is {by_day} if the day comes first and {by_month} if the month does, and no "
            f"other date tells which. Pass {passing('date_order', 'dmy', 'mdy')}."
        )
    return days[0]


def dates_or_years(name: str, days: "pd.Series[Any]") -> "pd.Series[Any]":
    """A column named year that has one date for each year means the years."""
    if folded(name) != "year" or days.dt.year.nunique() < days.nunique():
        return days
    return pd.Series(days.dt.year, dtype=float if days.hasnans else np.int64)


def _spread(values: "pd.Series[Any]", codes: np.ndarray) -> "pd.Series[Any]":
    return pd.Series(values.array.take(codes, allow_fill=True), dtype=values.dtype, copy=False)
