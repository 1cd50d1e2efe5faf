"""Finding the table among the blank rows, units and notes below a header."""

import re
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.data.reading.cells import (
    NEEDS,
    SAMPLE_ROWS,
    Cells,
    is_number,
    is_word,
    numeric_places,
    words_and_numbers,
)
from torchfrontier.data.reading.options import Options, passing
from torchfrontier.data.reading.text import Text, equal, initials, odd_rows, picked, trimmed

_NOTE = re.compile(r"(source|note)s?\b\s*(:|$)|#", re.IGNORECASE)
_ZEROS = re.compile(r"\W*000([,.' ]000)*\W*")
_SCALE = re.compile(r"\W*1([,.' ]?000)+\W*|000|[-–—]+")


def table_of(cells: Cells, options: Options) -> Cells:
    """The rows and columns that hold data, under distinct names."""
    numeric = numeric_places(cells.head(20))
    odd = odd_rows(initials(cells.columns[numeric[0] if numeric else 0].text))
    idle = np.concatenate([_rows_like(cells, odd, row) for row in ([""] * len(cells.header), cells.header)])
    everything = np.arange(len(cells.lines))
    kept = np.delete(everything, idle) if len(idle) else everything
    start, stop = 0, _end_of_data(cells, kept, numeric)
    while start < stop and _holds_units(row := cells.row(kept[start]), numeric, options):
        line, start = int(cells.lines[kept[start]]), start + 1
        warn(
            f"Row {line} ({', '.join([cell for cell in row if cell][:3])}, …) has units or labels in place of numbers, "
            f"and is left out. If they are the columns' names, pass {passing('header_row', line)}."
        )
    if start == stop:
        raise DataError(f"It has no rows of data. {NEEDS}")
    return _named(cells.take(kept[start:stop]) if stop - start < len(cells.lines) else cells, options)


def renamed(names: list[str], options: Options) -> list[str]:
    if options.names and len(options.names) != len(names):
        raise DataError(
            f"It has {count(len(names), 'column')}, but names has {len(options.names)}. Give one name for each."
        )
    return list(options.names) or names


def check_distinct_names(names: list[str]) -> None:
    for name, repeats in Counter(names).items():
        if repeats > 1:
            places = " and ".join(str(place) for place, other in enumerate(names, 1) if other == name)
            raise DataError(
                f"It has {repeats} columns named {name!r} (columns {places}). Rename or drop all but one, or name "
                "every column with names= (--names on the command line)."
            )


def _named(cells: Cells, options: Options) -> Cells:
    """Without empty columns that have no name, and without copies."""
    header, columns = [" ".join(name.split()) for name in cells.header], cells.columns
    used = [place for place, name in enumerate(header) if name or not equal(columns[place].text, "").all()]
    if len(options.names) == len(header):
        used = list(range(len(header)))
    names = renamed([header[place] or f"Unnamed: {place}" for place in used], options)
    kept: list[tuple[str, int]] = []
    first: dict[str, int] = {}
    for name, place in zip(names, used, strict=True):
        if (other := first.setdefault(name, place)) != place and _same(columns[other].text, columns[place].text):
            warn(f"Column {place + 1} repeats column {other + 1}, {name!r}, in its name and values, and is left out.")
        else:
            kept.append((name, place))
    check_distinct_names(names := [name for name, _ in kept])
    return cells._replace(header=names, columns=[columns[place] for _, place in kept])


def _same(first: Text, second: Text) -> bool:
    return bool(pc.all(pc.equal(trimmed(first).fill_null(""), trimmed(second).fill_null(""))).as_py())


def _holds_units(row: list[str], numeric: list[int], options: Options) -> bool:
    filled = [cell for cell in row if cell]
    # Official tables number their columns.
    if len(row) > 2 and [cell.strip("()[]") for cell in filled] == [str(n + 1) for n in range(len(filled))]:
        return len(filled) > 2 and (len(numeric) < len(filled) or not filled[0].isdecimal())
    cells = [row[place] for place in numeric if row[place] not in options.missing]
    words = sum(is_word(cell) or bool(_ZEROS.fullmatch(cell) and cell != "000") for cell in cells)
    # 1000 or a dash is a unit only among other units, or in a row without a firm.
    has_firm = any(map(str.isalnum, row[0]))
    scales = [cell for cell in cells if _SCALE.fullmatch(cell)] if words or not has_firm else []
    values = [cell for cell in cells if is_number(cell) and cell not in scales and not _ZEROS.fullmatch(cell)]
    units = words + len(scales)
    return not values and units > 0 and units >= min(len(numeric) / 2, len(filled))


def _end_of_data(cells: Cells, kept: np.ndarray, numeric: list[int]) -> int:
    """How many of the kept rows lie above the notes and the legend, if there are any."""
    stop, beyond_first = len(kept), [place for place in numeric if place]
    for index in reversed(range(max(0, len(kept) - SAMPLE_ROWS), len(kept))):
        row = cells.row(kept[index])
        filled, (words, numbers) = [cell for cell in row if cell], words_and_numbers(row, beyond_first)
        is_short = len(filled) <= 2 < len(row)
        if _is_note(row, filled) and index == stop - 1:
            stop = index
        elif not beyond_first or (numbers and not (is_short and len(row) > 3)):
            break
        elif not numbers and index:
            after_gap = cells.lines[kept[index]] > cells.lines[kept[index - 1]] + 1
            explains = is_short and words and (" " in filled[-1] or len(filled[0]) <= 3 < len(filled[-1]))
            if explains or (after_gap and (is_short or words)):
                stop = index
    return stop


def _is_note(row: list[str], filled: list[str]) -> bool:
    if not filled or len(row) == 1:
        return not filled
    return is_word(filled[0]) and (len(filled) == 1 or (bool(_NOTE.match(filled[0])) and not any(map(is_number, row))))


def _rows_like(cells: Cells, rows: np.ndarray, like: list[str]) -> np.ndarray:
    """Those of some rows. Each column is searched only where all before it match, which is soon nowhere."""
    for column, value in zip(cells.columns, like, strict=True):
        rows = rows[equal(picked(column.text, rows), value)]
    return rows
