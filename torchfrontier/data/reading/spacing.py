"""Text files whose columns are lined up for the eye, or whose rows have names that the header lacks."""

import re
from itertools import pairwise

from torchfrontier.core.errors import warn
from torchfrontier.data.reading.cells import is_number
from torchfrontier.data.reading.options import passing

ROW_NAMES = "row"
_QUOTED = rb'("(?:[^"]|"")*+")'


def without_padding(content: bytes, delimiter: str) -> bytes:
    """Arrow takes a quotation mark for one only straight after a separator."""
    if delimiter == " ":
        return re.sub(_QUOTED + rb"|(?m:^ +| +(?=\r?$))|( ) +", rb"\1\2", content.replace(b"\t", b" "))
    return re.sub(rb" *+" + _QUOTED + rb" *", rb"\1", content)


def mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether the lines have one number of values only if spaces separate them too."""
    by_both = {len(line.split()) for line in lines}
    by_tabs = {sum(bool(cell.strip()) for cell in line.split("\t")) for line in lines}
    return len(by_both) == 1 < len(by_tabs) and len({line.count("\t") for line in lines}) > 1


def aligned_by_tabs(rows: list[list[str]]) -> int | None:
    """None unless a run of tabs is one separator. Otherwise the line of a header with a blank first name, or −1."""
    data = [line for line, row in enumerate(rows) if any(map(is_number, row[1:]))]
    if not data or not any(map(any, rows[: data[0]])):
        ragged = len({len(rows[line]) for line in data}) > 1
        return -1 if ragged and len({sum(map(bool, rows[line])) for line in data}) == 1 else None
    top = max(line for line in range(data[0]) if any(rows[line]))
    header, body = rows[top], [rows[line] for line in data]
    named = {place for place, name in enumerate(header) if name}
    astray = any(cell and place not in named for row in body for place, cell in enumerate(row) if place)
    runs = any("\t\t" in "\t".join(row).strip("\t") or not row[0] for row in body) or "" in header[1:-1]
    lacking = {sum(map(bool, row)) - len(named) for row in body}
    if not (astray and runs):
        return None
    if lacking == {0}:
        return -1
    return top if lacking == {1} and not header[0] else None


def with_single_tabs(content: bytes, corner: int) -> bytes:
    lines = re.sub(_QUOTED + rb"|(?m:^[ \t]+|[ \t]+(?=\r?$))| *(\t)[ \t]*", rb"\1\2", content).splitlines()
    if corner >= 0:
        lines[corner] = b"\t" + lines[corner]
    return b"\n".join(lines)


def has_row_names(header: list[str], rows: list[list[str]], lines: list[str], delimiter: str) -> bool:
    """As R's write.table gives them. A decimal comma between commas also makes one value more, so that needs proof."""
    rows = [row for row in rows if any(row)]
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    labels = [row[0] for row in rows]
    if len(set(labels)) < len(labels):
        return False
    quoted = all(line.startswith('"') for line in lines if line.strip())
    counted = all(map(str.isdecimal, labels))
    if quoted and (counted or delimiter != ","):
        return True
    if delimiter in " \t" and counted and all(int(a) < int(b) for a, b in pairwise(labels)):
        warn(
            "Every row has one value more than the header, so the first is taken for the row's number, as R writes "
            f"it, and left out. If a name is lacking, give them all, as in {passing('names', ['id', *header])}."
        )
        return True
    return False
