"""Columns that are named for a period, as in a table with a column for each year."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from torchfrontier.data.reading.marks import unmarked

_YEAR = r"(?:1[89]|2[01])\d\d"
_PERIOD = (
    rf"{_YEAR}-\d\d-\d\d(?: 00:00:00)?|{_YEAR}[-/–](?:{_YEAR}|\d\d)|{_YEAR}[- ]?(?:[QHS][1-4]|M\d\d?)"
    rf"|[QH][1-4][- ]?{_YEAR}|{_YEAR}(?:\.0)?|FY ?\d\d(?:[-/]\d\d)?"
)
_BREAK = r"[\s_.:-]*"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:FY|CY|YR|year)?{_BREAK}(?P<period>{_PERIOD})(?: \[YR.*\])?(?P<variable>)",
        rf"(?P<variable>.*?){_BREAK}\(?(?P<period>{_PERIOD})\)?",
        rf"(?P<period>{_PERIOD})[\s_.:-]+(?P<variable>.*\D.*)",
    )
]
_LONGEST = 200


class Dated(NamedTuple):
    period: str
    variable: str
    """Empty if the name is the period alone."""


def dated(name: str) -> Dated | None:
    """Such as 2001, 2001¹, 2001 [YR2001], 2001-Q3, 2001/02, output_2001 or "2001 output"."""
    for form in _FORMS if len(name) <= _LONGEST else ():
        if match := form.fullmatch(unmarked(name)):
            if match["variable"].strip("0123456789.,-+ ") or not match["variable"]:
                return Dated(match["period"].removesuffix(" 00:00:00").removesuffix(".0"), match["variable"])
            return None
    return None


def bare_periods(names: Iterable[str]) -> list[str]:
    return [found.period for found in map(dated, names) if found and not found.variable]
