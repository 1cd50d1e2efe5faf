"""Tables as CSV and Excel files, in which no text is ever a formula."""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.data.rows import plain
from torchfrontier.results.output.markup import printable
from torchfrontier.results.output.summary import Summary, summary_rows

_FORMULA = re.compile(r"(?![-+]?\d+\.?\d*(?:e[-+]\d+)?\Z)[\s\ufeff]*[-+=@＝＋－＠]|[\t\r\n]|\([\d.e+-]+\)\Z")
"""What a spreadsheet would run, and an error in parentheses, which it would read as a negative number."""
_FORMATTED = re.compile(r"(\(?)(-?\d[\d,]*(?:\.(\d+))?(e[-+]\d+)?)(\)?\**)")
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 2**20, 2**14, 32_767

_Cell = tuple[Any, str | None]
"""A value, and its number format."""


def to_csv(table: pd.DataFrame | Summary) -> bytes:
    """Excel needs a byte-order mark to see UTF-8, so there is one if any name needs it."""
    if isinstance(table, Summary):
        rows = ([_inert(cell.strip()) for cell in row] for row, _ in summary_rows(table))
        csv.writer(text := io.StringIO(), lineterminator="\r\n").writerows(rows)
        content = text.getvalue()
    else:
        inert = table.rename(columns=_inert)
        for position, dtype in enumerate(table.dtypes):
            if dtype.kind not in "biufM":
                codes, values = pd.factorize(table.iloc[:, position])
                inert.isetitem(position, np.array([*(_inert(str(value)) for value in values), None])[codes])
        content = inert.to_csv(index=False, lineterminator="\r\n")  # which has a lone CR in a name quoted too
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace")


def _inert(value: Any) -> Any:
    """Where commas are decimal marks, a spreadsheet starts a new cell at each semicolon, even between quotes."""
    if not isinstance(value, str):
        return value
    value = re.sub(r'(?<=[;\r\n])(?=[\s"]*[-+=@])', "'", value)
    return f"'{value}" if _FORMULA.match(value) else value


def to_excel(tables: Mapping[str, pd.DataFrame | Summary]) -> bytes:
    """A sheet for each table."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for name, table in tables.items():
        if isinstance(table, pd.DataFrame) and (len(table) >= _MOST_ROWS or table.shape[1] > _MOST_COLUMNS):
            raise DataError(
                f"The table {name!r} has {len(table):,} rows and {table.shape[1]:,} columns, more than an Excel sheet "
                "holds. Write it as CSV."
            )
    book, bold = Workbook(write_only=True), Font(bold=True)
    for name, table in tables.items():
        sheet = book.create_sheet(re.sub(r"[][\\/*?:]|^'|'$", "_", printable(name)[:29]) or "table")
        heads = list(table.columns) if isinstance(table, pd.DataFrame) else [" " * 26, *[" " * 12] * 12]
        for place, head in enumerate(heads, 1):
            sheet.column_dimensions[get_column_letter(place)].width = min(40, max(12, len(str(head)) + 2))
        sheet.freeze_panes = "A2" if isinstance(table, pd.DataFrame) else None
        for cells, heading in _cells(table):
            row = []
            for value, number_format in cells:
                if isinstance(value, str) or number_format or heading:
                    value = WriteOnlyCell(sheet, value)
                    value.data_type = "s" if isinstance(value.value, str) else value.data_type
                    value.quotePrefix = bool(isinstance(value.value, str) and _FORMULA.match(value.value))
                    if number_format:
                        value.number_format = number_format
                    if heading:
                        value.font = bold
                row.append(value)
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _cells(table: pd.DataFrame | Summary) -> Iterator[tuple[list[_Cell], bool]]:
    """Each row, and whether it is a heading."""
    if isinstance(table, pd.DataFrame):
        yield [_cell(str(name)) for name in table.columns], True
        yield from ((list(map(_cell, row)), False) for row in table.itertuples(index=False, name=None))
        return
    for row, names in summary_rows(table):
        cells = (_cell(c.strip()) if names is None or n in names else _formatted(c.strip()) for n, c in enumerate(row))
        yield list(cells), names is None


def _cell(value: Any) -> _Cell:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None, None
    if (
        type(value) is bool
        or (type(value) is float and math.isfinite(value))
        or (type(value) is int and abs(value) < 1e15)
    ):
        return value, None
    if isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None and value.year >= 1900:
        return value, "yyyy-mm-dd" + (" hh:mm:ss" if pd.Timestamp(value) != pd.Timestamp(value).normalize() else "")
    return printable(plain(value))[:_MOST_CHARACTERS] or None, None


def _formatted(text: str) -> _Cell:
    """A number that shows as it was printed, with its stars or its parentheses."""
    if not (match := _FORMATTED.fullmatch(text)):
        return _cell(text)
    opening, digits, decimals, exponent, closing = match.groups()
    form = (
        ("#,##0" if "," in digits else "0")
        + (f".{'0' * len(decimals or '')}" if decimals else "")
        + ("E+00" if exponent else "")
    )
    return float(digits.replace(",", "")), "".join(
        [(f'"{opening}"' if opening else ""), form, (f'"{closing}"' if closing else "")]
    )
