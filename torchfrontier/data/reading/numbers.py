"""Columns of text as numbers, with decimal points or decimal commas."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchfrontier.data.reading.cells import MISSING, is_number
from torchfrontier.data.reading.marks import NOT_AVAILABLE, unmarked, without_marks
from torchfrontier.data.reading.options import Decimal
from torchfrontier.data.reading.text import (
    Text,
    contains,
    emptied,
    equal,
    initials,
    narrow,
    odd_rows,
    picked,
    pointed,
    text_of,
    tidied,
    trimmed,
)

_PROBE = 200
_OTHER: dict[Decimal, Decimal] = {".": ",", ",": "."}
_BOTH_WAYS = r"^[-+]?([1-9]\d{0,2}[.,]\d{3}|\d+)$"
_CURRENCY = "$€£¥"
_WORDS = ("inf", "infinity", NOT_AVAILABLE)
_NO_ROWS = np.zeros(0, dtype=int)


class Reading(NamedTuple):
    values: np.ndarray  # float64 with NaN where missing, or int64
    whole: Text | None = None  # the same as integers with nulls, which keep digits that a float loses


class NumericColumn(NamedTuple):
    """A column of numbers, and the rows in which more than a number is written."""

    readings: dict[Decimal, Reading]
    """Under each decimal mark that gives a number for all its cells."""
    marked: np.ndarray = _NO_ROWS
    colons: np.ndarray = _NO_ROWS
    percentages: np.ndarray = _NO_ROWS
    bracketed: np.ndarray = _NO_ROWS


def figures(text: Text, marks: tuple[Decimal, ...], missing: frozenset[str]) -> NumericColumn | None:
    """None for a column of words or codes."""
    absent = MISSING | missing
    first = (unmarked(cell) for cell in map(tidied, _probe(text).to_pylist()) if cell not in absent)
    if not all(is_number(cell) or cell in absent or cell.lower().lstrip("+-") in _WORDS for cell in first):
        return None
    starts = initials(text)
    # Only the user's own marks for a missing value can start like a number.
    text = _without_missing(text, np.arange(len(text)) if missing else odd_rows(starts), absent)
    if not (found := NumericColumn(_plain_readings(text, marks))).readings:
        text, found = _untidy_figures(text, marks, absent)
        starts = initials(text)
    # A code such as 007 lies between these two in the order of text, where the colon follows the digits.
    zeros = picked(text, np.flatnonzero(starts == ord("0")))
    codes = pc.any(pc.and_(pc.greater_equal(zeros, "00"), pc.less(zeros, "0:"))).as_py()
    return found if found.readings and not codes else None


def _untidy_figures(text: Text, marks: tuple[Decimal, ...], absent: frozenset[str]) -> tuple[Text, NumericColumn]:
    """Those with spaces, footnotes, signs or separators, and their text without the first two."""
    text, marked = without_marks(trimmed(text))
    text, odd = _without_missing(text, marked, absent), odd_rows(initials(text))
    colons = odd[equal(picked(text, odd), NOT_AVAILABLE)]
    text = emptied(text, colons) if len(colons) else text
    found = NumericColumn(_plain_readings(text, marks), marked, colons)
    if found.readings or pc.all(pc.ascii_is_decimal(text)).as_py():
        return text, found
    bare, factor = _bare(text)
    grouped = {mark: _grouped(bare, mark) for mark in marks}
    readings = {mark: Reading(values / factor) for mark, values in grouped.items() if values is not None}
    return text, NumericColumn(readings, marked, colons, np.flatnonzero(abs(factor) > 1), np.flatnonzero(factor < 0))


def _probe(text: Text) -> Text:
    first = text[:_PROBE].drop_null()
    return first if len(first) else text.drop_null()[:_PROBE]


def _without_missing(text: Text, rows: np.ndarray, missing: frozenset[str]) -> Text:
    """With nulls where these rows have a mark for a missing value."""
    marked = rows[pc.is_in(trimmed(picked(text, rows)), pa.array(missing, text.type)).to_numpy()]
    return emptied(text, marked) if len(marked) else text


def _plain_readings(text: Text, marks: tuple[Decimal, ...]) -> dict[Decimal, Reading]:
    """Those of a column of digits, or of bare numbers whose first cells show their decimal mark, as most are."""
    probe = _probe(text)
    if all(pc.all(pc.ascii_is_decimal(cells)).as_py() for cells in (probe, text)):
        if pc.max(pc.binary_length(text)).as_py() > 18:
            return {}  # a code, whose last digits no number would keep
        if not text.null_count:
            return dict.fromkeys(marks, Reading(_cast(text, np.int64)))
        return dict.fromkeys(marks, Reading(_cast(text, np.float64), text.cast(pa.int64())))
    used = [mark for mark in _OTHER if contains(text, mark)]
    if len(used) > 1 or not set(used) <= set(marks):
        return {}
    if used and pc.all(pc.match_substring_regex(probe, _BOTH_WAYS)).as_py() is not False:
        return {}
    with suppress(pa.ArrowInvalid):
        _cast(probe, np.float64, commas=used == [","])  # a cast goes on to the end after a failure, slowly
        return dict.fromkeys(used or marks, Reading(_cast(text, np.float64, commas=used == [","])))
    return {}


def _cast(text: Text, dtype: type, *, commas: bool = False) -> np.ndarray:
    values: np.ndarray = np.empty(len(text), dtype)
    start = 0
    for chunk in text.chunks:
        numbers = (pointed(chunk) if commas else chunk).cast(pa.from_numpy_dtype(dtype))
        values[start : (start := start + len(chunk))] = numbers.to_numpy(zero_copy_only=False)
    return values


def _bare(text: Text) -> tuple[Text, np.ndarray]:
    """Without a currency, a percent sign or an accountant's parentheses, and what to divide by for the last two."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(text, "[\xa0\u2009\u202f]", " ")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = text_of(cell and narrow(tidied(cell)) for cell in text.to_pylist())
    signs = "$" if pc.all(pc.string_is_ascii(text)).as_py() else _CURRENCY
    if sum(bool(pc.any(pc.match_substring(text, sign)).as_py()) for sign in signs) == 1:
        text = pc.replace_substring_regex(text, f"^([-+(]?) ?[{_CURRENCY}] ?| ?[{_CURRENCY}]$", r"\1")
    if contains(text, "D") or contains(text, "d"):  # Fortran's exponent
        text = pc.replace_substring_regex(text, r"(\.\d+)[dD]([-+]\d\d)$", r"\1e\2")
    factor = np.ones(len(text))
    for ending, pattern, divisor in ((")", r"^\(([^-+]*)\)$", -1.0), ("%", "^(.*?) ?%$", 100.0)):
        if contains(text, ending):
            flags = pc.ends_with(text, ending).fill_null(False).to_numpy(zero_copy_only=False)
            text, factor = pc.replace_substring_regex(text, pattern, r"\1"), factor * np.where(flags, divisor, 1.0)
    return text, factor


def _grouped(text: Text, mark: Decimal) -> np.ndarray | None:
    """Groups have three digits, but for India's two before the last."""
    other = _OTHER[mark]
    groups = rf"[1-9]\d{{0,2}}([{other} ']\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}"
    pattern = rf"^[-+]?((({groups}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    if any(pc.all(pc.match_substring_regex(cells, pattern)).as_py() is False for cells in (text[:_PROBE], text)):
        return None
    for separator in f"{other} '":
        text = pc.replace_substring(text, separator, "") if contains(text, separator) else text
    return _cast(text, np.float64, commas=mark == ",")
