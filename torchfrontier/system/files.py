"""What all reading and writing of files shares."""

import codecs
import errno
import io
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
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


def remedy(error: OSError) -> str:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return "Make room there, or write somewhere else." if full else "Check the path and its permissions."


def write_file(path: object, content: bytes) -> None:
    """To a path that the user gave."""
    try:
        target = Path(os.path.realpath(as_path(path)))
        if target.exists() and not target.is_file():  # a device or a pipe would be replaced, not written to
            raise DataError(f"{path} cannot be written: it is a folder or a device. Name a file.")
        write_atomically(target, content)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror}. {remedy(error)}") from None


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, also if this process is killed or another writes the same path."""
    with _drafted(path, content) as draft:
        draft.replace(path)


def write_together(files: Mapping[Path, bytes], obsolete: Sequence[Path]) -> None:
    """Write all the files and remove the obsolete ones, or after a failure leave everything as it was.

    All are on the disk before any is moved. The old ones leave before the new ones arrive, so that not even a killed
    process leaves some of each. The first file is the last to leave and the first to arrive.
    """
    new_folders = {folder for path in files for folder in path.parents if not folder.exists()}
    old = {path: _beside(path) for path in reversed([*files, *obsolete]) if os.path.lexists(path)}
    try:
        with ExitStack() as drafting, ExitStack() as undoing:
            drafts = {path: drafting.enter_context(_drafted(path, content)) for path, content in files.items()}
            for source, target in (*old.items(), *((draft, path) for path, draft in drafts.items())):
                source.replace(target)
                undoing.callback(target.replace, source)
            undoing.pop_all()
        for aside in old.values():
            aside.unlink()
    finally:
        for folder in sorted(new_folders | {path.parent for path in obsolete}, reverse=True):
            with suppress(OSError):  # unless it is empty
                folder.rmdir()


def _beside(path: Path) -> Path:
    return path.parent / f".{path.name[:50]}.{uuid.uuid4().hex}{DRAFT_SUFFIX}"


@contextmanager
def _drafted(path: Path, content: bytes) -> Iterator[Path]:
    """The content in a hidden file beside its path, which is removed unless it has been moved."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path)
    try:
        try:
            with draft.open("wb") as file:
                with suppress(OSError):  # a file that was private stays so
                    draft.chmod(path.stat().st_mode)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:  # which names no file, or the draft
            raise OSError(error.errno, error.strerror, str(path)) from None
        yield draft
    finally:
        draft.unlink(missing_ok=True)
