"""Putting periods on a calendar whose step is the greatest common divisor of their gaps."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, count
from torchfrontier.data.fiscal_years import across_centuries, fiscal_years
from torchfrontier.data.rows import if_missing, show

_NANOSECONDS = {"day": 86_400 * 10**9, "hour": 3_600 * 10**9, "minute": 60 * 10**9, "second": 10**9}
_LABELS = {  # patterns with a year and a part of it, by the months in that part
    3: r"(?P<year>\d{4})\s*[-:./ ]?\s*Q(?P<part>[1-4])|Q(?P<part2>[1-4])\s*[-:./ ]?\s*(?P<year2>\d{4})",
    6: r"(?P<year>\d{4})\s*[-:./ ]?\s*[HS](?P<part>[12])|[HS](?P<part2>[12])\s*[-:./ ]?\s*(?P<year2>\d{4})",
    1: r"(?P<year>\d{4})\s*(?:-?M|-|/)(?P<part>0?[1-9]|1[0-2])|(?P<part2>0?[1-9]|1[0-2])[-/](?P<year2>\d{4})",
}
_ISO_DATE = re.compile(r"\d{4}[-/]\d{1,2}[-/]\d{1,2}([ T].*)?")
_ACCEPTED = "whole numbers, dates, pandas Periods, labels such as 2001Q3, 2001-07 or FY01, or an ordered Categorical"


class Placement(NamedTuple):
    """Some rows on their own calendar."""

    period: np.ndarray  # of each row, from 0
    length: int
    description: str
    end: int = 0  # the last period, in the unit of the time column
    step: int = 1


@dataclass(frozen=True)
class Calendar:
    """The distinct values of a time column, as whole numbers of some unit."""

    name: Hashable
    codes: np.ndarray  # of each row, into the two below
    labels: list[Any]
    ticks: np.ndarray
    unit: str

    @staticmethod
    def of(column: "pd.Series[Any]") -> "Calendar":
        codes, distinct = pd.factorize(column)
        labels = list(distinct)
        try:
            ticks, unit = _ticks(labels, column.name)
        except DataError:
            if not (isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered):
                raise
            ticks, unit = column.dtype.categories.get_indexer(pd.Index(labels)), ""
        return Calendar(column.name, codes, labels, np.asarray(ticks, dtype=np.int64), unit)

    def periods(self, rows: np.ndarray) -> np.ndarray:
        """The place of each of these rows, from 0, on the calendar of them alone."""
        ticks = self.ticks[self.codes[rows]]
        ticks = ticks - ticks.min()
        return np.asarray(ticks // (np.gcd.reduce(ticks) or 1))

    def place(self, rows: np.ndarray, firm: np.ndarray) -> Placement:
        """The calendar of these rows alone, none of which may have a missing period."""
        codes = self.codes[rows]
        present = np.flatnonzero(np.bincount(codes, minlength=len(self.labels)))
        ticks, firsts = np.unique(self.ticks[present], return_index=True)
        labels = [self.labels[code] for code in present[firsts]]
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        self._check_density((ticks - ticks[0]) // step, labels)
        description = f"{show(labels[0])} to {show(labels[-1])}".replace('"', "") + _step_in_words(step, self.unit)
        period = (self.ticks[codes] - ticks[0]) // step
        if self.unit:
            self._check_phase(period, firm, len(ticks))
        return Placement(period, int(ticks[-1] - ticks[0]) // step + 1, description, int(ticks[-1]), step)

    def _check_phase(self, period: np.ndarray, firm: np.ndarray, distinct: int) -> None:
        """Firms that report at the same pace but on different dates would never be compared with each other."""
        order = np.lexsort((period, firm))
        gaps = np.diff(period[order])[np.diff(firm[order]) == 0]
        pace = np.quantile(gaps, 0.25, method="lower") if len(gaps) else 1
        if pace > 1 and distinct > period.max() // pace + 1 and distinct > np.bincount(firm).max():
            raise DataError(
                f"Firms report on different dates of {self.name!r}, as with different fiscal years, so on its calendar "
                "many would have few rivals or none. Use a column that names the period in which they compete, such as "
                "the year."
            )

    def _check_density(self, periods: np.ndarray, labels: list[Any]) -> None:
        """A calendar that is nearly all gap comes from a typing error, or from codes that are not counts."""
        gaps = np.diff(periods)
        empty = int(periods[-1]) + 1 - len(periods)
        if gaps.max(initial=0) > max(50, 2 * len(periods)) or empty > max(200, 10 * len(periods)):
            widest = int(gaps.argmax())
            raise DataError(
                f"The calendar of {self.name!r} would have {int(periods[-1]) + 1:,} periods with data in only "
                f"{len(periods):,}: the widest gap is from {show(labels[widest])} to {show(labels[widest + 1])}. "
                "Correct a mistyped period, turn codes such as 20010131 into dates, or, if the periods are meant to "
                "be consecutive, number them 1, 2, 3, …"
            )


def _ticks(labels: list[Any], name: Hashable) -> tuple[Any, str]:
    if all(isinstance(label, pd.Period) for label in labels) and len({label.freqstr for label in labels}) == 1:
        return [label.ordinal for label in labels], ""
    if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
        return _date_ticks(labels, name)
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(dtype=float)
    if np.isfinite(numbers).all():
        return _number_ticks(numbers, name)
    texts = [str(label).strip() for label in labels]
    # Fiscal years come first, since 2001-02 is one if 2002-03 and the rest are too.
    if (years := fiscal_years(texts)) is not None:
        return years, ""
    readable = max(np.isfinite(numbers), np.array([fiscal_years([text]) is not None for text in texts]), key=np.sum)
    for months, pattern in _LABELS.items():
        matches = [re.fullmatch(pattern, text, re.IGNORECASE) for text in texts]
        found = [match for match in matches if match]
        if len(found) == len(texts):
            return [12 * int(m["year"] or m["year2"]) + months * int(m["part"] or m["part2"]) for m in found], "month"
        readable = max(readable, np.array([bool(match) for match in matches]), key=np.sum)
    dated = np.array([bool(_ISO_DATE.fullmatch(text)) for text in texts])
    if dated.all():
        return _date_ticks(texts, name)
    odd = labels[int(max(readable, dated, key=np.sum).argmin())]
    raise DataError(
        f"The time column {name!r} has the value {show(odd)}, which cannot be placed on a calendar with the others. "
        f"Use {_ACCEPTED}; write dates as 2001-07-31.{if_missing(odd)}"
    )


def _number_ticks(numbers: np.ndarray, name: Hashable) -> tuple[np.ndarray, str]:
    if np.abs(numbers).max() > 2**53:
        raise DataError(f"The time column {name!r} has numbers too large for a calendar. Use {_ACCEPTED}.")
    if (numbers == numbers.round()).all():
        numbers = across_centuries(numbers, name)
        for base, parts, example in (
            (100, 12, "months, such as 2001-07"),
            (100, 53, "weekly Periods"),
            (10, 4, "quarters, such as 2001Q3"),
        ):
            year, part = np.divmod(numbers, base)
            if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= parts)).all() and np.ptp(year) > 0:
                raise DataError(
                    f"The time column {name!r} has codes such as {numbers.min():.0f}, which on a calendar of whole "
                    f"numbers would leave a false gap after each year. Write them as {example}, or as dates."
                )
        return numbers, ""
    months = 12 * numbers  # fractions of a year, such as 2001.25
    odd = np.abs(months - months.round()) > 0.011
    if odd.any():
        raise DataError(
            f"The time column {name!r} has the value {numbers[odd][0]}, which is neither whole nor a number of months "
            f"into a year, so it has no place on a calendar. Use {_ACCEPTED}."
        )
    return months.round(), "month"


def _date_ticks(labels: list[Any], name: Hashable) -> tuple[np.ndarray, str]:
    try:
        # Local clock time, so that a change to summer time does not shorten a day.
        dates = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels]).as_unit("ns")
    except ValueError as error:
        raise DataError(f"The time column {name!r} has a date that cannot be read ({error}). Correct it.") from None
    instants: np.ndarray = dates.to_numpy().astype(np.int64)
    day = _NANOSECONDS["day"]
    gaps = np.ediff1d(np.unique(instants))
    by_the_month = dates.day.nunique() == 1 or dates.is_month_end.all()
    by_the_day = len(gaps) > 1 and np.gcd.reduce(gaps) >= 28 * day and not by_the_month  # such as every 13 weeks
    if np.ptp(instants) >= 25 * day and not by_the_day:
        # Dates stand for their months if no two in a month are a week apart. Those that wander across the turn of a
        # month, as the ends of 52-week years do, are more regular when moved half a month on.
        options = [(12 * moved.year + moved.month).to_numpy() for moved in (dates, dates + pd.Timedelta(days=15))]
        options = [months for months in options if pd.Series(instants).groupby(months).agg(np.ptp).max() < 7 * day]
        if options:
            return min(options, key=lambda months: np.ptp(months) // (np.gcd.reduce(months - months[0]) or 1)), "month"
    unit = next((unit for unit, size in _NANOSECONDS.items() if not (gaps % size).any()), "")
    return instants // _NANOSECONDS.get(unit, 1), unit


def _step_in_words(step: int, unit: str) -> str:
    if unit == "month" and step % 12 == 0:
        step, unit = step // 12, "year"
    if unit:
        return f", in steps of {count(step, unit)}"
    return f", in steps of {step}" if step > 1 else ""
