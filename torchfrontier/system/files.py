"""What all reading and writing of files shares."""

import codecs
import io
import os
import uuid
from contextlib import suppress
from pathlib import Path

from torchfrontier.core.errors import DataError, MissingFileError, SpecificationError

DRAFT_SUFFIX = ".part"
_MARKS = {  # the longer first, since they start alike
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def marked_encoding(content: bytes) -> str | None:
    """The one that a byte-order mark names."""
    return next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"The path of a file must be text or a pathlib.Path, not {type(path).__name__}.")
    if "\0" in str(path):
        raise SpecificationError(f"The path {str(path)!r} has a null character. Remove it.")
    return Path(os.path.expanduser(path))


def opened(path: object) -> io.BufferedReader:
    source = as_path(path)
    try:
        if source.is_dir():
            raise DataError(f"{path} is a folder. Name a file in it.")
        return source.open("rb")
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else DataError
        raise kind(f"{path} cannot be opened: {error.strerror}. Check the path and its permissions.") from None


def write_file(path: object, content: bytes) -> None:
    """To a path that the user gave."""
    try:
        target = Path(os.path.realpath(as_path(path)))
        if target.exists() and not target.is_file():  # a device or a pipe would be replaced, not written to
            raise DataError(f"{path} cannot be written: it is a folder or a device. Name a file.")
        write_atomically(target, content)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror}. Check the path and its permissions.") from None


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, also if this process is killed or another writes the same path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.parent / (f".{path.name[:50]}.{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            with suppress(OSError):  # a file that was private stays so
                draft.chmod(path.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
