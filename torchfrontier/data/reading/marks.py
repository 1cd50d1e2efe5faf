"""Footnote marks, and the letters with which agencies flag a figure as provisional or estimated.

The patterns are in the syntax that Python and Arrow share.
"""

import re

import numpy as np
import pyarrow.compute as pc

from torchfrontier.data.reading.text import Text, finals, initials, odd_rows, picked, replaced, trimmed

NOT_AVAILABLE = ":"
"""Eurostat's mark."""

_SYMBOL = "[¹²³⁰-₟ʰ-ʸˡ-ˣᴬ-ᵪᶛ-ᶿªº①-⓿❶-➓*†‡§¶∗⁎＊※]"
_LETTER = "[a-jln-su-zA-JLN-SU-Z]"  # k, m and t may be a magnitude or a unit
_BRACKETED = rf"\[(?:[Nn]ote ?)?\d\d?\]|\[{_LETTER}\]|\((?:[Nn]ote ?)?\d\d?\)|\({_LETTER}\)|\(\*+\)"
_AFTER = rf"[ \xa0]?,?(?:{_SYMBOL}|{_BRACKETED})|{_SYMBOL}\)| (?:\d|{_LETTER})\)| ?#"
_BEFORE = rf"^(?:(?:{_SYMBOL}|{_BRACKETED})[ \xa0]?)+"
_FLAGS = r"[ \xa0](?:b?c?d?e?f?p?r?s?u?z?|[inEFPR])"  # Eurostat's, which it writes in the order of the alphabet
_ON_FIGURES = (
    (rf"(?:{_AFTER}|{_FLAGS})+$", ""),
    (_BEFORE, ""),
    (r"([.,]\d+)[eprEPR]$", r"\1"),  # 12e may be a code, but 1.2e is not
    (r"^: ?[a-zA-Z@]+$", NOT_AVAILABLE),
)
_COMPILED = [(re.compile(pattern), kept) for pattern, kept in _ON_FIGURES]
_ON_NAMES = re.compile(rf"(?:{_AFTER})+$|{_BEFORE}")
_LONGEST_FIGURE, _LONGEST_NAME = 40, 200


def unmarked(cell: str) -> str:
    """A figure without its marks. A mark that stands alone stays."""
    if len(cell) > _LONGEST_FIGURE or not (cell[:1] + cell[-1:]).strip("0123456789"):
        return cell
    bare = cell
    for pattern, kept in _COMPILED:
        bare = pattern.sub(kept, bare)
    return bare or cell


def unmarked_name(name: str) -> str:
    ends = name[:1] + name[-1:]
    if len(name) > _LONGEST_NAME or (ends.isascii() and ends.isalnum()):
        return name
    return _ON_NAMES.sub("", name) or name


def without_marks(text: Text) -> tuple[Text, np.ndarray]:
    """A column of figures, and the rows that had a mark."""
    rows = np.union1d(odd_rows(initials(text)), odd_rows(finals(text)))
    bare = written = trimmed(picked(text, rows))
    for pattern, kept in _ON_FIGURES:
        bare = pc.replace_substring_regex(bare, pattern, kept)
    changed = pc.and_(pc.not_equal(bare, written), pc.not_equal(bare, "")).fill_null(False)
    rows = rows[changed.to_numpy(zero_copy_only=False)]
    return replaced(text, rows, bare.filter(changed)), rows
