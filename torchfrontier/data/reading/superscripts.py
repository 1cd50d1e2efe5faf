"""A spreadsheet's raised and lowered characters as Unicode's own, so that 65 with a raised 1 is never 651."""

import io
import re
import unicodedata
import zipfile
from functools import cache
from itertools import pairwise
from typing import IO, Any

_RUN = re.compile(
    rb"""(<(?:\w+:)?vertAlign\s+val=["'](super|sub)script["'][^>]*>(?:\s*<[^>]*>)*?\s*<(?:\w+:)?t(?:\s[^>]*)?>)([^<]*)"""
)
_ENTITY = re.compile(r"(&#?\w+;)")


class SpelledArchive(zipfile.ZipFile):
    """An .xlsx file whose parts are rewritten as they are opened. openpyxl drops a text's formats when it streams."""

    def open(self, *arguments: Any, **options: Any) -> IO[bytes]:
        with super().open(*arguments, **options) as part:
            content = part.read()
        return io.BytesIO(_RUN.sub(_spelled_run, content) if b"vertAlign" in content else content)


def spelled_runs(text: str, heights: list[tuple[int, int]]) -> str:
    """heights: where each run of an .xls cell starts, and whether it is level (0), raised (1) or lowered (2)."""
    forms = (dict[int, int](), _forms("super"), _forms("sub"))
    runs = pairwise([*heights, (len(text), 0)])
    return "".join(text[start:stop].translate(forms[height]) for (start, height), (stop, _) in runs)


def _spelled_run(run: re.Match[bytes]) -> bytes:
    pieces = _ENTITY.split(run[3].decode())
    pieces[::2] = [piece.translate(_forms(run[2].decode())) for piece in pieces[::2]]
    return run[1] + "".join(pieces).encode()


@cache
def _forms(kind: str) -> dict[int, int]:
    """From each character that has one to its "super" or "sub" form."""
    parts = ((code, unicodedata.decomposition(chr(code)).split()) for code in range(0xA0, 0x20A0))
    return {int(part[1], 16): code for code, part in parts if len(part) == 2 and part[0] == f"<{kind}>"}
