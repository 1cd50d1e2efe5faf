"""Excel workbooks: openpyxl reads the present format, and xlrd that of 1997–2003."""

import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from torchfrontier.core.errors import DataError, unknown
from torchfrontier.data.reading.archives import check_unpacked
from torchfrontier.data.reading.cells import MOST_CELLS, SAMPLE_ROWS, Cells, Column, is_number
from torchfrontier.data.reading.header import find_header
from torchfrontier.data.reading.options import Options, passing
from torchfrontier.data.reading.superscripts import SpelledArchive, spelled_runs
from torchfrontier.data.reading.text import text_of, tidied

_MOST_UNPACKED = 2**32
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_LITERALS = re.compile(r'"[^"]*"|\\.')

Row = dict[int, Any]
"""The values of the cells that have one, by column."""
Merge = tuple[int, int, int]
"""A cell that spans several rows: its column, and its first and last row."""


class _Percentage(float):
    """A fraction that the sheet shows with a percent sign."""


class Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Callable[[], Iterator[tuple[int, Row]]]  # each with its number, from 1
    merges: Callable[[], list[Merge]]


def read_workbook(content: memoryview, options: Options) -> Cells:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
        sheet = _chosen(_xlsx_sheets(content) if bytes(content[:2]) == b"PK" else _xls_sheets(content), options.sheet)
        rows = {line: row for line, row in sheet.rows() if row}
        merges = sheet.merges()
    lines, places = list(rows), sorted({place for row in rows.values() for place in row})
    if len(lines) * len(places) > MOST_CELLS:
        raise DataError(f"The sheet {sheet.name!r} spans more than {MOST_CELLS:,} cells. Export its table as CSV.")

    sample = lines[: max(SAMPLE_ROWS, options.header_row or 0)]
    texts = [[tidied(_text(rows[line].get(place))) for place in places] for line in sample]
    names, top = find_header(texts, sample, options)
    for place, first, last in merges:  # a firm's name beside all its years is stored in the first of them
        if place in rows.get(first, {}):
            for line in lines[np.searchsorted(lines, first) : np.searchsorted(lines, last, "right")]:
                rows[line][place] = rows[first][place]
    above = rows[lines[top - 1]] if top else {}
    names = [name or tidied(_text(above.get(place))) for name, place in zip_longest(names, places)]
    body = [rows[line] for line in lines[top:]]
    return Cells(names, [_column([row.get(place) for row in body]) for place in places], np.array(lines[top:]))


def _chosen(sheets: list[Sheet], wanted: str | int | None) -> Sheet:
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        named = {sheet.name.strip().casefold(): sheet for sheet in sheets}
        found = (named if isinstance(wanted, str) else {}).get(str(wanted).strip().casefold())
        if (found := found or numbered.get(str(wanted))) is None:
            raise DataError(f"{unknown('sheet', wanted, names)} They may also be counted, from 1.")
        return found

    def has_table(sheet: Sheet) -> bool:
        rows = islice((row for _, row in sheet.rows() if row), SAMPLE_ROWS)
        return sum(sum(is_number(tidied(_text(value))) for value in row.values()) >= 2 for row in rows) >= 2

    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    tables = [sheet for sheet in visible if has_table(sheet)] if len(visible) > 1 else visible
    if len(tables) > 1:
        raise DataError(
            f"Several of its sheets hold a table. Choose one with {passing('sheet', *(t.name for t in tables[:10]))}."
        )
    if not visible:
        raise DataError("It has no sheet of cells. Choose another file.")
    return (tables or visible)[0]


def _xlsx_sheets(content: memoryview) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    archive = SpelledArchive(io.BytesIO(content))
    if not any(name.endswith("workbook.xml") for name in archive.namelist()):
        raise DataError("It is a document, or a workbook of another kind. Save its table as .xlsx or CSV.")
    size = sum(entry.file_size for entry in archive.infolist())
    check_unpacked(size, len(content), _MOST_UNPACKED, "Export its table as CSV.")
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.archive = archive
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}

    def rows(sheet: Any) -> Iterator[tuple[int, Row]]:
        sheet.reset_dimensions()  # which exporters often state wrongly
        for line, cells in enumerate(sheet.iter_rows(), 1):
            filled = ((place, cell) for place, cell in enumerate(cells) if cell.value is not None)
            yield line, {place: _shown(cell.value, cell.number_format) for place, cell in filled}

    def merges(name: str) -> list[Merge]:
        """A sheet that is read as a stream does not list them."""
        spans = (range_boundaries(span.decode()) for span in _MERGED.findall(archive.read(parts[name])))
        return [(left - 1, top, bottom) for left, top, _, bottom in spans]

    return [
        Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet), partial(merges, sheet.title))
        for sheet in reader.wb.worksheets
    ]


def _xls_sheets(content: memoryview) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=bytes(content), formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype in (xlrd.XL_CELL_BOOLEAN, xlrd.XL_CELL_ERROR):
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else "#N/A"
        return _shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    def rows(sheet: Any) -> Iterator[tuple[int, Row]]:
        for line, cells in enumerate(sheet.get_rows(), 1):
            row = {place: value(cell) for place, cell in enumerate(cells) if cell.value != ""}
            for place in row:
                if runs := sheet.rich_text_runlist_map.get((line - 1, place)):
                    own = book.xf_list[cells[place].xf_index].font_index
                    heights = [(start, book.font_list[font].escapement) for start, font in [(0, own), *runs]]
                    row[place] = spelled_runs(row[place], heights)
            yield line, row

    def merges(sheet: Any) -> list[Merge]:
        return [(left, top + 1, bottom) for top, bottom, left, _ in sheet.merged_cells]

    return [Sheet(s.name, not s.visibility, partial(rows, s), partial(merges, s)) for s in book.sheets()]


def _shown(value: Any, number_format: str | None) -> Any:
    """A code such as 007 may be stored as 7, with the format 000."""
    if _is_stored(value) and number_format and "%" in _LITERALS.sub("", number_format):
        return _Percentage(value)
    if _is_stored(value) and number_format and not number_format.strip("0") and value >= 0 and value % 1 == 0:
        digits = f"{int(value):0{len(number_format)}d}"
        return digits if digits != str(int(value)) else value
    return value


def _is_stored(value: Any) -> bool:
    return type(value) in (int, float)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def _column(values: list[Any]) -> Column:
    """Whole numbers are the same in every spelling, so they can pass as text."""
    texts = [_text(value) or None for value in values]
    stored = [value if isinstance(value, float) and not value.is_integer() else np.nan for value in values]
    percent = np.array([isinstance(value, _Percentage) for value in values], dtype=bool)
    return Column(text_of(texts), np.array(stored, dtype=float), percent)
