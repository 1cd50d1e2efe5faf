"""What all reading and writing of files shares."""

import codecs
import os
import uuid
from pathlib import Path

DRAFT_SUFFIX = ".part"


def text_encoding(path: Path) -> str:
    """UTF-16 if the file's byte-order mark says so, and otherwise UTF-8, with a mark or without."""
    with path.open("rb") as file:
        start = file.read(2)
    return "utf-16" if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, also if this process is killed or another writes the same path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
