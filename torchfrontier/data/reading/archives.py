"""Compressed files, unpacked in memory and only up to a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from torchfrontier.core.errors import DataError, unknown
from torchfrontier.data.reading.options import passing

MOST_UNPACKED = 2**30
MOST_RATIO, ANY_RATIO = 200, 2**26
"""Tables shrink some ten times. Beyond the second size, a file that has shrunk far more is refused at once."""

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}
_HIDDEN = re.compile(r"(^|/)(\.[^/.]|__MACOSX/)")
_BESIDE_DATA = re.compile(r"read_?me|meta_?data|licen[cs]e|codebook|\.(pdf|docx?|html?|md|xml|json)$", re.IGNORECASE)
_MOST_LAYERS, _PIECE = 2, 2**22
_REMEDY = "If you trust it, unpack it yourself and read the file inside."


def unpacked(content: memoryview, member: str | None) -> memoryview:
    """The file inside, or the content itself if it is not packed."""
    for _ in range(_MOST_LAYERS):
        start = content[:10].tobytes()
        stream = next((stream for magic, stream in _STREAMS.items() if re.match(magic, start)), None)
        archive = zipfile.ZipFile(io.BytesIO(content)) if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) else None
        try:
            if archive and not _is_document(archive):
                entry, member = _chosen(archive, member), None
                check_unpacked(entry.file_size, entry.compress_size, MOST_UNPACKED, _REMEDY)
                content = _drained(archive.open(entry), lambda: len(content))  # noqa: B023
            elif stream:
                content = _drained(stream(packed := io.BytesIO(content)), packed.tell)
            else:
                break
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise DataError(
                f"It is not text, and as an archive it is damaged or has a password ({str(error)[:100].strip('. ')}). "
                "Fetch it again, or unpack it yourself."
            ) from None
    if member is not None:
        raise DataError("It is not a zip archive, so it has no members. Leave member out.")
    return content


def check_unpacked(size: int, packed: int, most: int, remedy: str) -> None:
    if size > most:
        raise DataError(f"It unpacks to more than the limit of {most // 2**30} GiB. {remedy}")
    if size > max(ANY_RATIO, MOST_RATIO * packed):
        raise DataError(
            f"It unpacks to more than {ANY_RATIO // 2**20} MiB and to more than the limit of {MOST_RATIO} times its "
            f"own size, as tables do not. {remedy}"
        )


def _is_document(archive: zipfile.ZipFile) -> bool:
    return any(name in _DOCUMENT_PARTS or name.endswith("workbook.xml") for name in archive.namelist())


def _chosen(archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    files = {e.filename: e for e in archive.infolist() if not e.is_dir() and not _HIDDEN.search(e.filename)}
    if wanted is not None:
        found = [wanted] if wanted in files else [name for name in files if PurePosixPath(name).name == wanted]
        if len(found) != 1:
            raise DataError(unknown("member", wanted, files))
        return files[found[0]]
    tables = [name for name in files if not _BESIDE_DATA.search(PurePosixPath(name).name)] or list(files)
    if not tables:
        raise DataError("It is an empty archive. Choose another file.")
    if len(tables) > 1:
        raise DataError(f"It is an archive of several files. Choose one with {passing('member', *tables[:10])}.")
    return files[tables[0]]


def _drained(stream: Any, consumed: Callable[[], int]) -> memoryview:
    """A stream does not say how long it is, so it is read in pieces."""
    content = bytearray()
    with stream:
        while piece := stream.read(_PIECE):
            check_unpacked(len(content) + len(piece), consumed(), MOST_UNPACKED, _REMEDY)
            content += piece
    return memoryview(content)
