"""Writing tables to files."""

import re
from pathlib import Path

import pandas as pd

from torchfrontier.core.files import write_atomically

_FORMULA = re.compile(r"(?![-+]?\d+\.?\d*$)\s*[-+=@]|[\t\r]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the file whole or not at all. Text that a spreadsheet would run as a formula gets an apostrophe first."""
    inert = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufM":
            column = table.iloc[:, position].astype(object)
            inert.isetitem(position, column.map({value: _as_text(value) for value in column.unique()}).to_numpy())
    write_atomically(path, inert.to_csv(index=False).encode())


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
