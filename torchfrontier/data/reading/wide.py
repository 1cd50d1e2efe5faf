"""From a column for each period to a row for each firm and period."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.data.firms import warn_of_lookalikes
from torchfrontier.data.names import folded
from torchfrontier.data.reading.cells import MISSING, MOST_CELLS, Cells, Column
from torchfrontier.data.reading.layout import check_distinct_names
from torchfrontier.data.reading.marks import NOT_AVAILABLE, without_marks
from torchfrontier.data.reading.options import Options, passing, places_of
from torchfrontier.data.reading.period_names import Dated, dated
from torchfrontier.data.reading.text import Text, distinct, text_of

_SERIES = re.compile(r"\b(series|indicator|indic|variable|item|measure|subject|element|metric)s?\b(?! ?(-|notes?))")
_FIRMS = re.compile(r"\b(country|geo|area|region|state|firm|company|farm|bank|plant|dmu|id)\b")
_ONE_VARIABLE = "value"


def lengthened(cells: Cells, options: Options) -> Cells:
    when = {place: found for place, name in enumerate(cells.header) if (found := dated(name))}
    if not when:
        raise DataError("None of its columns is named for a period, such as 2001 or output_2001. Leave wide out.")
    if any(not found.variable for found in when.values()):  # then "Change since 2001" is no variable
        when = {place: found for place, found in when.items() if not found.variable}
    labels, is_eurostat = _labels(cells, when)
    series = _series(labels, options, is_eurostat, stubs=any(found.variable for found in when.values()))
    variable, variables = pd.factorize(labels[series].agg(" ".join, axis=1) if series else np.full(len(labels), ""))
    firm, keys = _firms(labels.drop(columns=series), variable, cells.lines)
    periods = list(dict.fromkeys(found.period for found in when.values()))
    stubs = list(dict.fromkeys(found.variable for found in when.values()))
    if len(keys) * len(periods) * len(variables) * len(stubs) > MOST_CELLS:
        raise DataError(f"As a panel it would have more than {MOST_CELLS:,} cells. Keep fewer series, or check series.")

    source = np.full((len(variables), len(keys)), -1)  # the row of each variable and firm
    source[variable, firm] = np.arange(len(firm))
    values: list[tuple[str, Column]] = []
    for stub in stubs:
        stack = _end_to_end(cells, _columns_by_period(cells, when, stub, periods))
        for name, rows in zip(variables, source, strict=True):
            places = np.where(rows[:, None] < 0, -1, rows[:, None] + len(firm) * np.arange(len(periods)))
            values.append((f"{name} {stub}".strip() or _ONE_VARIABLE, stack.gathered(places.ravel())))

    time = "year" if all(len(period) == 4 and period.isdecimal() for period in periods) else "period"
    firms, times = np.divmod(np.arange(len(keys) * len(periods)), len(periods))
    named = [(str(name), Column(text_of(own).take(firms))) for name, own in keys.items()]
    named += [(time, Column(text_of(periods).take(times))), *values]
    check_distinct_names(header := [name for name, _ in named])
    absent = MISSING | {NOT_AVAILABLE, *options.missing}
    observed = np.any([distinct(without_marks(column.text)[0], absent)[0] >= 0 for _, column in values], 0)
    if not observed.any():
        raise DataError("Its columns of periods hold no values. Choose another file.")
    lines = cells.lines[np.unique(firm, return_index=True)[1]][firms]
    return Cells(header, [column for _, column in named], lines, cells.plain_points).take(np.flatnonzero(observed))


def _labels(cells: Cells, when: dict[int, Dated]) -> tuple[pd.DataFrame, bool]:
    """The columns that describe a row. Eurostat packs them into one, as in "unit,geo\\TIME_PERIOD"."""
    labels, is_eurostat, flags = dict[str, list[str]](), False, 0
    for place, name in enumerate(cells.header):
        if place in when:
            continue
        values = _strings(cells.columns[place].text)
        parts = name.partition("\\")[0].split(",")
        if name.startswith("Unnamed: ") and place - 1 in when:
            flags += sum(map(bool, values))
        elif "\\" in name and all(value.count(",") == len(parts) - 1 for value in values):
            split = zip(*(value.split(",") for value in values), strict=True)
            labels |= {part.strip(): list(own) for part, own in zip(parts, split, strict=True)}
            is_eurostat = True
        else:
            labels[name] = values
    if flags:
        warn(f"The unnamed columns beside the periods hold {count(flags, 'flag')}, which were dropped. Check them.")
    return pd.DataFrame(labels, index=pd.RangeIndex(len(cells.lines)), dtype=object), is_eurostat


def _strings(text: Text) -> list[str]:
    codes, values = distinct(text, frozenset())
    return list(np.array([*values.to_pylist(), ""], dtype=object)[codes])


def _series(labels: pd.DataFrame, options: Options, is_eurostat: bool, *, stubs: bool) -> list[str]:
    """The columns that name a row's variable."""
    names = list(labels.columns)
    if options.series:
        return [names[place] for place in places_of("series", options.series, names)]
    free = [name for name in names if folded(name) not in map(folded, options.identifiers) and labels[name].any()]
    varying = [name for name in names if labels[name].nunique() > 1]
    known = sorted((name for name in free if _SERIES.search(folded(name))), key=lambda name: "code" in folded(name))
    if known and not (stubs and known[0] not in varying):
        units = is_eurostat and "unit" in free and labels.groupby(known[0])["unit"].nunique().max() > 1
        return [known[0], "unit"] if units else known[:1]
    if stubs or len(varying) < 2 or any(labels[name].is_unique for name in varying):
        return []
    candidates = [name for name in reversed(varying) if name in free and not _FIRMS.search(folded(name))]
    if not candidates:
        return []
    chosen = min(candidates, key=lambda name: labels[name].nunique())
    warn(
        f"The column {chosen!r} is taken to name the variables. Pass {passing('series', chosen)} to confirm that, or "
        "another column; if it names firms or groups, list it in identifiers."
    )
    return [chosen]


def _firms(labels: pd.DataFrame, variable: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's firm, and the columns that describe a firm. Those that describe a series, such as its code, go."""
    codes = {name: pd.factorize(values)[0] for name, values in labels.items()}
    own = [name for name in codes if not (codes[name].any() and _determines(variable, codes[name]))]
    firm = np.zeros(len(variable), dtype=int)
    for name in own:
        if _distinct_pairs(firm, variable) < len(firm):
            firm = pd.factorize(firm * len(firm) + codes[name])[0]
    pairs = firm * len(firm) + variable
    for row in np.flatnonzero(pd.Index(pairs).duplicated())[:1]:
        raise DataError(
            f"Rows {lines[(pairs == pairs[row]).argmax()]:,} and {lines[row]:,} hold the same firm and variable. Drop "
            "one, or name all the columns that tell variables apart with series= (--series on the command line)."
        )
    kept = [name for name in own if _determines(firm, codes[name])]
    for name in kept:
        warn_of_lookalikes(name, list(labels[name].unique()), codes[name], variable)
    if lost := [str(name) for name in own if name not in kept]:
        warn(f"{', '.join(lost)} differs between the rows of one firm, and is left out.")
    return firm, labels[kept].iloc[np.unique(firm, return_index=True)[1]]


def _distinct_pairs(first: np.ndarray, second: np.ndarray) -> int:
    return len(np.unique(first * len(first) + second))


def _determines(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(_distinct_pairs(first, second) == first.max() + 1)


def _columns_by_period(cells: Cells, when: dict[int, Dated], stub: str, periods: Sequence[str]) -> list[Column]:
    places: dict[str, int] = {}
    for place, found in when.items():
        if found.variable == stub and (other := places.setdefault(found.period, place)) != place:
            raise DataError(
                f"The columns {cells.header[other]!r} and {cells.header[place]!r} are for one period. Drop one."
            )
    empty = Column(text_of([None] * len(cells.lines)))
    return [cells.columns[places[period]] if period in places else empty for period in periods]


def _end_to_end(cells: Cells, columns: list[Column]) -> Column:
    """With one empty cell more, at the place −1."""
    size = len(cells.lines)
    text = pa.chunked_array([chunk for column in columns for chunk in column.text.chunks] + [[None]], pa.string())
    stored = [np.full(size, np.nan) if column.stored is None else column.stored for column in columns]
    percent = [np.zeros(size, dtype=bool) if column.percent is None else column.percent for column in columns]
    lines = np.append(np.tile(cells.lines, len(columns)), 0)
    return Column(
        pa.chunked_array([text.combine_chunks()]), np.append(stored, np.nan), np.append(percent, False), lines
    )
