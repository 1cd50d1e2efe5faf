"""Finding the columns' names among a file's first rows."""

from itertools import zip_longest
from typing import NamedTuple

from torchfrontier.core.errors import DataError, warn
from torchfrontier.data.reading.cells import NEEDS, is_number, is_word, numeric_places, words_and_numbers
from torchfrontier.data.reading.options import Options, passing
from torchfrontier.data.reading.period_names import bare_periods, dated

Rows = list[list[str]]


class Header(NamedTuple):
    names: list[str]
    top: int
    """How many rows lie above the data."""


def find_header(rows: Rows, lines: list[int], options: Options, *, spaced: bool = False) -> Header:
    """lines: each row's number in the file. spaced: whether it is text in the manner of Fortran programs."""
    if not any(map(any, rows)):
        raise DataError(f"It is empty. {NEEDS}")
    numeric = numeric_places(rows)
    if options.header_row is not None:
        if options.header_row not in lines or not any(rows[place := lines.index(options.header_row)]):
            raise DataError(f"Row {options.header_row:,} has no names. Count header_row from 1, blank rows included.")
    elif options.wide and not options.names:
        place = _row_of_periods(rows)
    else:
        found = _row_of_words(rows, lines, numeric)
        # Where names are given, a row of data with a stray word must not be lost.
        if found is None or (options.names and not options.wide and words_and_numbers(rows[found], numeric)[1]):
            return _without_words(rows, lines, options, spaced)
        place = found
    names, top = _with_row_above(rows, lines, place), place + 1
    while options.header_row is None and top < len(rows) and _continues(names, rows[top], numeric):
        names, top = _stacked(names, rows[top]), top + 1
    if top > place + 1 and not options.wide and not options.names:
        warn(
            f"The names take up rows {lines[place]} to {lines[top - 1]}, and are read as {', '.join(names[:8])}. To "
            f"choose a row, pass {passing('header_row', lines[top - 1])}."
        )
    if len(options.names) > len(names) and any(len(row) == len(options.names) for row in rows[top:]):
        names = names + [""] * (len(options.names) - len(names))
    return Header(names, top)


def _row_of_words(rows: Rows, lines: list[int], numeric: list[int]) -> int | None:
    """The one with most words above the columns of numbers."""
    filled = [sum(map(bool, row)) for row in rows]
    if not numeric:
        return filled.index(max(filled))
    ranks: list[tuple[int, int]] = []
    for row, size in zip(rows, filled, strict=True):
        words, numbers = words_and_numbers(row, numeric)
        if numbers > len(numeric) / 2 and not words and size > max(filled) / 2:
            if _is_wide(row) and max(filled[: len(ranks)], default=0) < size:
                return None
            break
        ranks.append((words, size))
    best = max(ranks, default=(0, 0))
    if not best[0] or 2 * best[1] < max(filled):
        return None
    first, *others = (index for index, rank in enumerate(ranks) if rank == best)
    for other in (other for other in others if rows[other] != rows[first]):
        shown = (f"{lines[index]} ({', '.join(rows[index][:3])}, …)" for index in (first, other))
        raise DataError(
            f"Rows {' and '.join(shown)} could both hold the columns' names. Pass "
            f"{passing('header_row', lines[first], lines[other])}."
        )
    return first


def _is_wide(row: list[str]) -> bool:
    periods = bare_periods(row)
    return len(set(periods)) > 1 and len(periods) >= sum(map(is_number, row))


def _row_of_periods(rows: Rows) -> int:
    counts = [sum(dated(cell) is not None for cell in row) for row in rows]
    if not any(counts):
        raise DataError("No row of it names periods, such as 2001, 2001Q3 or output_2001. Leave wide out.")
    return counts.index(max(counts))


def _without_words(rows: Rows, lines: list[int], options: Options, spaced: bool) -> Header:
    """The first full row holds periods, or data."""
    filled = [sum(map(bool, row)) for row in rows]
    full = [index for index, size in enumerate(filled) if 2 * size > max(filled)]
    top = next((index for index in full if any(map(is_number, rows[index]))), full[0])
    row, width = rows[top], max(place + 1 for row in rows[top:] for place, cell in enumerate(row) if cell)
    if options.names:
        return Header([""] * width, top + options.wide)
    if _is_wide(row):
        first, *_, last = bare_periods(row)
        raise DataError(
            f"Row {lines[top]:,} has a column for each year, from {first} to {last}. Pass {passing('wide', True)} for "
            "a row for each firm and year."
        )
    remedy = f"name its {width} columns in order with {passing('names', ['firm', 'year', '…'])}"
    if spaced and not any(map(is_word, row)):
        warn(f"The file has no row of names, so its columns are called v1 to v{width}. You can {remedy}.")
        return Header([f"v{place + 1}" for place in range(width)], top)
    raise DataError(
        f"No row of names stands above its numbers, which start in row {lines[top]:,}. If that row is data, {remedy}. "
        f"If the names are meant to be numbers, give their row with header_row (--header-row)."
    )


def _with_row_above(rows: Rows, lines: list[int], place: int) -> list[str]:
    """The row above may hold the names of the first columns, and headings over several."""
    names, above = rows[place], rows[place - 1] if place and lines[place - 1] == lines[place] - 1 else []
    headings = [cell for cell in above if cell]
    if headings and _repeats(bare_periods(names)):
        return _stacked(above, names)
    if len(headings) < 2 or any(map(is_number, headings)):
        return names
    if _repeats([name for name in names if name]):
        return _stacked(above[: len(names)], names)
    return [name or upper for name, upper in zip_longest(names, above[: len(names)], fillvalue="")]


def _continues(names: list[str], row: list[str], numeric: list[int]) -> bool:
    """Whether a row tells apart columns that the names so far do not. Otherwise it holds units or data."""
    pairs = list(zip_longest(names, row, fillvalue=""))
    below = [pairs[place] for place in numeric if place < len(pairs) and pairs[place][1]]
    if len(below) < 2 or not all(is_word(lower) for _, lower in below):
        return False
    headings = [upper for upper, _ in below]
    return "" in headings[1:] or _repeats(headings)


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """The lower names, after their headings where they repeat. A heading reaches to the next one."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    headings = list[str]()
    for heading, _ in pairs:
        headings.append(heading or (headings[-1] if headings else ""))
    return [
        f"{heading} {name}".strip() if name and lower.count(name) > 1 else name or own
        for heading, (own, name) in zip(headings, pairs, strict=True)
    ]


def _repeats(names: list[str]) -> bool:
    return len(set(names)) < len(names)
