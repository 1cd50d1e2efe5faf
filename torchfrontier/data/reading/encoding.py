"""From a text file's bytes to UTF-8."""

import codecs
import re

import numpy as np
import pyarrow as pa

from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.data.reading.options import passing
from torchfrontier.system.files import marked_encoding

_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949")
_WORD_START, _WORD_END = re.compile(rb"[\x80-\xffA-Za-z]*\Z"), re.compile(rb"[\x80-\xffA-Za-z]*")
_IN_UTF8 = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_ACCENTED = "À-ÖØ-öø-ÿŠšŒœŽž"
_NOT_WESTERN = re.compile(
    rf"[{_ACCENTED}]{{4}}|\b[{_ACCENTED}]{{2,}}\b|[£²³µ][^\W\d]{{2}}|[^ -~{_ACCENTED}\xa0€£°²³µ§©®ªº«»·×–—‘’“”„…™]"
)
"""What other alphabets turn into under the Western code page: words of accents alone, and symbols among letters."""
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")


def as_utf8(content: memoryview, encoding: str | None) -> memoryview:
    """Without a byte-order mark."""
    start = content[:2000].tobytes()
    chosen = encoding or marked_encoding(start) or _unmarked_utf16(start)
    if chosen is None and len(_CONTROLS.findall(start)) > 0.05 * len(start):
        raise DataError("It is not text, nor a kind of file that is known here. Export the table as CSV or Excel.")
    if chosen in (None, "utf-8-sig"):
        unmarked = content[len(codecs.BOM_UTF8) :] if start.startswith(codecs.BOM_UTF8) else content
        if _is_utf8(unmarked):
            return unmarked
    try:
        text = str(content, chosen or "utf-8")
    except LookupError:
        raise SpecificationError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1250'.") from None
    except UnicodeError as error:
        position = getattr(error, "start", 0)
        if chosen is not None:
            raise DataError(
                f"Line {_line(content, position):,} is not text in {chosen}. Save the file as UTF-8, or name its "
                f"encoding, as in {passing('encoding', 'cp1252')}."
            ) from None
        text = _in_western_page(content, position)
    return memoryview(text.lstrip("\ufeff").encode(errors="replace"))


def _is_utf8(content: memoryview) -> bool:
    """Arrow tells without making a copy."""
    ends = pa.py_buffer(np.array([0, len(content)], dtype=np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(content)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators have a zero in one of their two bytes."""
    first, second = start[::2], start[1::2]
    for zeros, others, name in ((second, first, "utf-16-le"), (first, second, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    return None


def _in_western_page(content: memoryview, position: int) -> str:
    """No file names its code page. Only names depend on it, so the commonest is taken where it gives words."""
    words = _words(content)
    for word, start in words.items():
        if not _NOT_WESTERN.search(word.decode("cp1252", "replace")):
            continue
        if _IN_UTF8.search(word) and _reading(word, "utf-8") and len(word.decode()) > 2:
            raise DataError(
                f"It is in UTF-8, but line {_line(content, position):,} is in another encoding. Retype the accents "
                f"there, or pass {passing('encoding', 'cp1252')} to read all of it in that."
            )
        readings = {text: page for page in reversed(_PAGES) if (text := _reading(word, page))}
        shown = ", ".join(f"{text[:20]!r} in {page}" for text, page in readings.items() if text.isalpha())
        raise DataError(
            f"It is not in UTF-8, and does not say which code page it is in. Line {_line(content, start):,} has "
            f"{shown or 'symbols where letters would be'}. Save it as UTF-8, or name the code page, as in "
            f"{passing('encoding', 'cp1251')}."
        )
    for word, start in words.items():
        western, central = word.decode("cp1252"), _reading(word, "cp1250")
        if central.isalpha() and central != western:
            warn(
                f"The file does not name its code page, and was read as Western European, which gives {western!r} in "
                f"line {_line(content, start):,}. Pass {passing('encoding', 'cp1252')} to confirm that, or another, "
                f"such as 'cp1250' for {central!r}."
            )
            break
    return str(content, "cp1252")


def _words(content: memoryview) -> dict[bytes, int]:
    """Those around the first bytes beyond ASCII, and around the first of each such byte, with their positions."""
    data, words = np.frombuffer(content, np.uint8), dict[bytes, int]()
    high = np.flatnonzero(data > 127)
    for place in np.union1d(high[:500], high[np.unique(data[high], return_index=True)[1]]).tolist():
        before, after = _WORD_START.search(content[max(0, place - 20) : place]), _WORD_END.match(content[place:][:40])
        assert before and after
        words.setdefault(before[0] + after[0], place)
    return words


def _reading(word: bytes, encoding: str) -> str:
    try:
        return word.decode(encoding)
    except UnicodeError:
        return ""


def _line(content: memoryview, position: int) -> int:
    return len((content[:position].tobytes() + b".").splitlines())
