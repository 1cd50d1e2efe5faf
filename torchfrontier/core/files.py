"""Writing a file whole or not at all."""

import os
import uuid
from pathlib import Path

DRAFT_SUFFIX = ".part"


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
