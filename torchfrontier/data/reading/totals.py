"""Rows that are labelled as totals or means, and are. A firm may be called Total, so the numbers must add up too."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchfrontier.core.errors import DataError, FrontierWarning, count, warn
from torchfrontier.data.reading.cells import SAMPLE_ROWS, Cells
from torchfrontier.data.reading.columns import typed
from torchfrontier.data.reading.options import Options
from torchfrontier.data.reading.text import Text, trimmed

_LABELS = {"sum": r"(?i)^((grand |sub-?)?totals?|sum)\W*$", "mean": r"(?i)^(mean|average)\W*$"}
_KEY_COLUMNS = 6


def without_totals(cells: Cells, options: Options) -> Cells:
    """Those of the whole table, of each period or of each firm. A fit finds totals under other names."""
    for statistic, label in _LABELS.items():
        for place in range(min(_KEY_COLUMNS, len(cells.columns))):
            text = cells.columns[place].text
            ends = {*text[:SAMPLE_ROWS].to_pylist(), *text[-SAMPLE_ROWS:].to_pylist()}
            if not any(map(re.compile(label).match, (cell.strip() for cell in ends if cell))):
                continue
            rows = _labelled(text, label)
            if np.count_nonzero(~rows) >= 3 and _adds_up(cells, options, place, rows, statistic):
                first = f"Row {cells.lines[rows.argmax()]:,}"
                warn(
                    f"{first} holds the totals or means of other rows, and is left out."
                    if rows.sum() == 1
                    else f"{first} and {count(rows.sum() - 1, 'other')} hold totals or means, and are left out."
                )
                cells = cells.take(np.flatnonzero(~rows))
    return cells


def _labelled(text: Text, label: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(trimmed(text), label).fill_null(False).to_numpy(zero_copy_only=False))


def _adds_up(cells: Cells, options: Options, labels: int, rows: np.ndarray, statistic: str) -> bool:
    """Whether in some column each of these rows sums up all the others, or those that share a key with it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FrontierWarning):
            table = typed(cells, replace(options, percent=()))
    except DataError:  # which is raised again when the table is read in earnest
        return False
    figures = table.select_dtypes("number").astype(float)
    figures = figures.loc[:, figures.nunique() > 2]
    parts, totals = figures[~rows], figures[rows]
    overall = parts.agg(statistic).to_numpy()
    whole = np.isclose(totals, overall, rtol=1e-3, atol=0)
    if whole.all(0).any():
        return True
    for name in table.columns[:_KEY_COLUMNS].drop(cells.header[labels]):
        grouped = parts.groupby(table[name][~rows])
        expected = grouped.agg(statistic).where(grouped.count() > 1).reindex(pd.Index(table[name][rows]))
        matches = (np.isclose(totals, expected, rtol=1e-3, atol=0) | whole)[:, figures.columns != name]
        if matches.all(0).any():
            return True
    return False
