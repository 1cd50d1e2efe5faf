"""Fiscal years, and years written with two digits."""

import re
from collections.abc import Hashable

import numpy as np

from torchfrontier.core.errors import warn

_YEAR = r"['’]?([0-9]{4}|[0-9]{2})"
_LABEL = re.compile(rf"(?:[FC]?Y|F)?[\s_.-]*{_YEAR}(?:\s*[-/–—_]\s*{_YEAR})?\s*(?:FY)?", re.IGNORECASE)
_RUN_TOGETHER = re.compile(r"(?:FY\s*)?((?:19|20)[0-9]{2})([0-9]{2}|[0-9]{4})", re.IGNORECASE)
_NAMED_FOR_YEARS = re.compile(r"year|yr|fy|jahr|ann[eé]|a[nñ]o", re.IGNORECASE)
_LEAST_BREAK = 25
"""The empty years between 20 and 70, say, that show two-digit numbers to run from one century into the next."""


def fiscal_years(texts: list[str]) -> np.ndarray | None:
    """The first years of labels such as FY18, 2018/19, 18/19 and 201819, if all are such."""
    firsts = []
    for text in texts:
        match = _RUN_TOGETHER.fullmatch(text) or _LABEL.fullmatch(text)
        if not match or (match[2] and (int(match[2]) - int(match[1]) - 1) % 10 ** min(map(len, match.groups()))):
            return None
        firsts.append(int(match[1]))
    years = np.array(firsts)
    if (short := years < 100).any():
        years[short] = _with_centuries(years[short])
    return years


def across_centuries(numbers: np.ndarray, name: Hashable) -> np.ndarray:
    """Whole numbers as they are, unless they are fiscal years such as 201819, or run …, 98, 99, 0, 1, …."""
    if numbers.min() >= 190_000 and (years := fiscal_years([f"{number:.0f}" for number in numbers])) is not None:
        return years
    if numbers.min() < 0 or numbers.max() > 99 or len(gaps := np.sort(np.diff(np.unique(numbers)))) < 1:
        return numbers
    turn, is_named = numbers.min() + 100 - numbers.max(), _NAMED_FOR_YEARS.search(str(name))
    usual = gaps[-2] if len(gaps) > 1 else 1
    if gaps[-1] <= max(_LEAST_BREAK, turn, 2 * usual) or not (is_named or turn <= usual):
        return numbers
    years = _with_centuries(numbers)
    if not is_named:
        warn(
            f"{name!r} is read as years of two digits, from {years.min():.0f} to {years.max():.0f}. Write them with "
            "four to confirm that; if they count periods, add 100 to each."
        )
    return years


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """They start after their widest gap on the circle of a century, and end within 1950–2049."""
    present = np.unique(years)
    first = present[np.diff(present, prepend=present[-1] - 100).argmax()]
    years = first + (years - first) % 100
    return np.asarray(years + 100 * ((2049 - years.max()) // 100))
