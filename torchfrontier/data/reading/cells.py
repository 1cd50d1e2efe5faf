"""A file's cells before they have types, and what a single cell looks like."""

import re
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from torchfrontier.data.reading.marks import unmarked
from torchfrontier.data.reading.text import Text, narrow, picked, tidied

MISSING = frozenset(
    {"", ".", "..", "NA", "N/A", "n/a", "N/a", "na", "n.a.", "N.A.", "NaN", "nan", "<NA>", "NULL", "null"}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"}
)
IN_TEXT = MISSING - {"NA", "na"}
"""Among names, NA is Namibia."""
_NUMBER = re.compile(r"[-+($€£¥ ]*[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+|[dD][-+]\d\d)?[ %)$€£¥]*")
_PLACEHOLDER = re.compile(r"[-–—−:.…]+")
NEEDS = "It needs a row of column names, then a row for each firm and period."
MOST_CELLS = 10**8
SAMPLE_ROWS = 300
"""How many rows show a file's form."""


class Column(NamedTuple):
    text: Text
    """Null or blank where a cell is empty."""
    stored: np.ndarray | None = None
    """What a spreadsheet holds as numbers, whatever their text, and NaN elsewhere."""
    percent: np.ndarray | None = None
    """Which cells a spreadsheet shows as percentages."""
    lines: np.ndarray | None = None
    """The number in the file of each cell's row, where the table has been reshaped."""

    def take(self, rows: np.ndarray) -> "Column":
        """rows: ascending."""
        run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        text = self.text[rows[0] : rows[-1] + 1] if run else picked(self.text, rows)
        return Column(text, *(None if values is None else values[rows] for values in self[1:]))

    def gathered(self, places: np.ndarray) -> "Column":
        """In any order, where −1 is the last."""
        text, *others = self
        return Column(text.take(places % len(text)), *(None if values is None else values[places] for values in others))


class Cells(NamedTuple):
    """What lies below a header."""

    header: list[str]
    columns: list[Column]
    lines: np.ndarray
    """The number in the file of each row."""
    plain_points: bool = True
    """Whether 1.234 is a fraction when nothing else tells. Between semicolons it may well be thousands."""

    def take(self, rows: np.ndarray) -> "Cells":
        return self._replace(columns=[column.take(rows) for column in self.columns], lines=self.lines[rows])

    def row(self, index: int) -> list[str]:
        return [tidied(column.text[index].as_py() or "") for column in self.columns]

    def head(self, size: int) -> list[list[str]]:
        columns = ([tidied(cell or "") for cell in column.text[:size].to_pylist()] for column in self.columns)
        return list(map(list, zip(*columns, strict=True)))

    def where(self, name: str, row: int) -> str:
        """A cell as a message shows it."""
        column = self.columns[self.header.index(name)]
        line = (self.lines if column.lines is None else column.lines)[row]
        return f"{tidied(column.text[row].as_py() or '')!r} in the column {name!r} (row {line:,})"


def is_number(cell: str) -> bool:
    """In any country's spelling, and with or without a footnote. The cell has been tidied."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(narrow(unmarked(cell))))


def is_word(cell: str) -> bool:
    """Neither a number, nor what stands in for one."""
    return not (cell in MISSING or is_number(cell) or _PLACEHOLDER.fullmatch(unmarked(cell)))


def numeric_places(rows: list[list[str]]) -> list[int]:
    """The columns in which at least half of the values are numbers. Titles and notes have no say."""
    full = [row for row in rows if sum(map(bool, row)) > 1] or rows
    columns = zip_longest(*([row for row in full if any(map(is_number, row))] or full), fillvalue="")
    return [
        place for place, cells in enumerate(columns) if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))
    ]


def words_and_numbers(row: list[str], numeric: list[int]) -> tuple[int, int]:
    """How many of each a row has in the columns of numbers."""
    cells = [row[place] for place in numeric if place < len(row)]
    return sum(map(is_word, cells)), sum(map(is_number, cells))
