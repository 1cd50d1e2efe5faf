"""Which files of a folder an earlier run wrote. Its report ends with their names and checksums, in a comment."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

REPORT = "report.html"
_LIST = re.compile(rb"<!-- torchfrontier ([\w-]+) wrote (\{[^<>]*\}) -->\s*\Z")
_NAME = re.compile(r"(figures/)?\w[\w-]*\.\w+")
_UNLISTED = ("summary.*", "ranking.*", "tables.xlsx", "result*.safetensors", "figures/*")
"""What release 0.1.0 may have written, whose reports have no list."""


def report_of(command: str) -> str:
    """Commands may share a folder."""
    return REPORT if command == "fit" else f"{command}_report.html"


def with_contents(files: Mapping[str, bytes], command: str) -> dict[str, bytes]:
    if (report := report_of(command)) not in files:
        return dict(files)
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items() if name != report}
    return {**files, report: files[report] + f"<!-- torchfrontier {command} wrote {json.dumps(sums)} -->\n".encode()}


def earlier_files(folder: Path, command: str) -> dict[str, bool]:
    """Those that this command last wrote and that are still there, and whether each is surely as it was written."""
    found = {}
    with suppress(OSError, ValueError):
        report = page.read_bytes() if (page := folder / report_of(command)).is_file() else b""
        if not (match := _LIST.search(report)):
            paths = [path for pattern in _UNLISTED for path in folder.glob(pattern)]
            names = (path.relative_to(folder).as_posix() for path in paths)
            return dict.fromkeys(names, False) if command == "fit" and b"Made with torchfrontier" in report else {}
        for name, checksum in json.loads(match[2]).items() if match[1].decode() == command else ():
            if _NAME.fullmatch(name) and (path := folder / name).is_file():
                found[name] = not path.is_symlink() and hashlib.sha256(path.read_bytes()).hexdigest() == checksum
    return found
