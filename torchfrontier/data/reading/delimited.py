"""CSV and its kin. Arrow splits the rows, and every cell stays text until its whole column has been seen."""

import csv
import io
import re
from itertools import islice
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.data.reading import spacing
from torchfrontier.data.reading.cells import SAMPLE_ROWS, Cells, Column, is_number
from torchfrontier.data.reading.encoding import as_utf8
from torchfrontier.data.reading.header import find_header
from torchfrontier.data.reading.options import Options, passing
from torchfrontier.data.reading.text import Text, contains, tidied, trimmed

_DELIMITERS = ";\t|,"
"""A tie goes to the first, since commas also occur inside numbers."""
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_BLOCK = 2**22
_UNCLOSED = "a quotation mark that is never closed, so that it swallows the rows below. Remove it, or close it."


def read_delimited(content: memoryview, options: Options) -> Cells:
    content, size = as_utf8(content, options.encoding), max(SAMPLE_ROWS, options.header_row or 0)
    first = _first_lines(content, size)
    delimiter = options.delimiter or _delimiter(first)
    if delimiter == " " or any(f'{delimiter} "' in line or f'" {delimiter}' in line for line in first):
        content = memoryview(spacing.without_padding(bytes(content), delimiter))
        first = _first_lines(content, size)
    rows, ends = _split(first, delimiter)
    if delimiter == "\t" and (corner := spacing.aligned_by_tabs(rows)) is not None:
        content = memoryview(spacing.with_single_tabs(bytes(content), corner))
        rows, ends = _split(first := _first_lines(content, size), delimiter)

    names, top = find_header(rows, list(range(1, len(rows) + 1)), options, spaced=delimiter in " \t")
    labelled = top > 0 and spacing.has_row_names(names, rows[top:], first[ends[top - 1] :], delimiter)
    header, above = [spacing.ROW_NAMES, *names] if labelled else names, ends[top - 1] if top else 0
    start = sum(len(line.encode()) for line in first[:above])
    # A separator at the end of every row but the header would otherwise send them all down the slow path.
    widths = [len(row) for row in rows[top:] if len(row) > 1 and not any(row[len(header) :])]
    named, quoted = len(header), cast(bytes, content.obj).find(b'"') >= 0
    table, ragged = _body(pa.py_buffer(content)[start:], delimiter, max(named, min(widths, default=0)), quoted)
    lines = above + 1 + np.arange(len(table) + len(ragged))
    columns = _columns(table, _evened(ragged, lines, delimiter, table.num_columns, named))
    for column in columns[named:]:
        for row in pc.indices_nonzero(pc.not_equal(trimmed(column), ""))[:1].to_pylist():
            raise DataError(_too_long(lines[row], named, delimiter))
    for column in columns if quoted else ():
        _check_quotes(column, lines, delimiter, named)
    kept = slice(int(labelled and rows[top][0].isdecimal()), named)  # the numbers of rows say nothing
    return Cells(header[kept], [Column(text) for text in columns[kept]], lines, plain_points=delimiter != ";")


def _first_lines(content: memoryview, size: int) -> list[str]:
    return [match[0].decode() for match in islice(_LINE.finditer(content), size)]


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    reader, rows, ends = csv.reader(lines, delimiter=delimiter), [], []
    try:
        for row in reader:
            rows.append(list(map(tidied, row)))
            ends.append(reader.line_num)
    except csv.Error:
        raise DataError(f"Line {(ends or [0])[-1] + 1:,} is far too long for a row, or has {_UNCLOSED}") from None
    return rows, ends


def _delimiter(lines: list[str]) -> str:
    """The one that sets most numbers free. Spaces serve only where none of the others splits most lines."""

    text = "".join(lines)

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in _split(lines, delimiter)[0] if len(row) > 1] if delimiter in text else []
        except DataError:
            return 0, 0
        return sum(is_number(cell) for row in rows for cell in row), len(rows)

    best, filled = max(_DELIMITERS, key=merit), [line for line in lines if line.strip()]
    if best == "\t" and spacing.mixes_tabs_and_spaces(filled):
        return " "
    if any(best in line for line in filled[:1] + filled[-2:-1]):
        return best
    return " " if 2 * sum(sum(map(is_number, line.split())) > 1 for line in filled) >= len(filled) else best


def _body(content: pa.Buffer, delimiter: str, width: int, quoted: bool) -> tuple[pa.Table, dict[int, str]]:
    """The rows of so many values, and the text of the others by their place among all."""
    schema = pa.schema([(str(place), pa.string()) for place in range(width)])

    def parse(threads: bool) -> tuple[pa.Table, list[pa.csv.InvalidRow]]:
        ragged = []

        def set_aside(row: pa.csv.InvalidRow) -> str:
            ragged.append(row)
            return "skip"

        reading = pa.csv.ReadOptions(column_names=schema.names, use_threads=threads, block_size=_BLOCK)
        parsing = pa.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=set_aside
        )
        kinds = pa.csv.ConvertOptions(check_utf8=False, column_types=schema, null_values=[""], strings_can_be_null=True)
        try:
            return pa.csv.read_csv(pa.BufferReader(content), reading, parsing, kinds), ragged
        except pa.ArrowInvalid:
            raise DataError(f"It has a row of several megabytes, or {_UNCLOSED}") from None

    if not content.size:
        return schema.empty_table(), {}
    # Threads cannot number the rows that they set aside. That does no harm if those are notes at the end.
    table, ragged = parse(threads=content.size > _BLOCK)
    if content.size > _BLOCK and ragged:
        last = [line for line in content[-2000:].to_pybytes().splitlines() if line][-len(ragged) :]
        if [row.text.encode() for row in ragged] == last:
            return table, {len(table) + place: row.text for place, row in enumerate(ragged)}
        table, ragged = parse(threads=False)
    return table, {row.number - 1: row.text for row in ragged}


def _columns(table: pa.Table, rows: dict[int, list[str | None]]) -> list[Text]:
    """With more rows put in at their places."""
    if rows:
        more = pa.table(list(map(list, zip(*rows.values(), strict=True))), schema=table.schema)
        regular, table = len(table), pa.concat_tables([table, more])
        if min(rows) < regular:
            places = np.concatenate([np.delete(np.arange(len(table)), list(rows)), list(rows)])
            table = table.take(np.argsort(places, kind="stable"))
    return list(table.columns)


def _evened(
    ragged: dict[int, str], lines: np.ndarray, delimiter: str, width: int, named: int
) -> dict[int, list[str | None]]:
    """Rows with too few values are filled up with empty ones."""
    rows, short = {}, []
    for place, text in ragged.items():
        try:
            row = next(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), [])
        except csv.Error:
            raise DataError(f"Row {lines[place]:,} has {_UNCLOSED}") from None
        if len(row) < named and any(cell.count("\n") and cell.count(delimiter) >= named - len(row) for cell in row):
            raise DataError(f"Row {lines[place]:,} has {_UNCLOSED}")
        numbers = any(is_number(tidied(cell)) for cell in row[1:])
        if any(map(tidied, row[named:])):
            raise DataError(_too_long(lines[place], named, delimiter))
        if len(row) < named and numbers:
            short.append(lines[place])
        rows[place] = [cell or None for cell in (row + [""] * width)[:width]]
    if short:
        warn(
            f"The header has {named} names, but there are fewer values in {count(len(short), 'row')} (first: row "
            f"{short[0]:,}), whose last columns count as missing. Check that no value was lost or cut off."
        )
    return rows


def _too_long(line: int, named: int, delimiter: str) -> str:
    return (
        f"Row {line:,} has more values than the header's {named}, when split at {delimiter!r}. Put a value that holds "
        f"that character in double quotes, or name another separator, as in {passing('delimiter', ';')}."
    )


def _check_quotes(column: Text, lines: np.ndarray, delimiter: str, named: int) -> None:
    """A value may span lines, but not hold what look like whole rows."""
    if not contains(column, "\n") and not contains(column, "\r"):
        return
    for row in pc.indices_nonzero(pc.match_substring_regex(column, "[\r\n]")).to_pylist():
        text = column[row].as_py()
        if text.count(delimiter) >= named - 1 and any(is_number(tidied(part)) for part in text.split(delimiter)):
            raise DataError(f"Row {lines[row]:,} has {_UNCLOSED}")
