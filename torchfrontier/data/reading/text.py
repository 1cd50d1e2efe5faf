"""Columns of text in Arrow's memory. A look at their bytes answers most questions without visiting each cell."""

import re
import unicodedata
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Text: TypeAlias = pa.ChunkedArray
"""Of Arrow's type `string`."""

_INVISIBLE = re.compile("[\0\ufeff\u200b\u200e\u200f]")
_SPACES = re.compile("[ \xa0\u2009\u202f]+")
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−’￥￡", "-'¥£")
_NARROW |= dict.fromkeys([*range(0x2000, 0x200B), 0x3000], ord(" "))


def text_of(cells: Iterable[str | None]) -> Text:
    return pa.chunked_array([pa.array(cells, pa.string())])


def tidied(cell: str) -> str:
    """Without the differences that nobody can see."""
    if cell.isascii() and "  " not in cell and "\0" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", cell))).strip()


def narrow(cell: str) -> str:
    """With ASCII for the full-width forms. Unicode's own folding would also make a digit of a footnote's ¹."""
    return cell if cell.isascii() else cell.translate(_NARROW)


def trimmed(text: Text) -> Text:
    return pc.utf8_trim(text, " \t\r\n\xa0\0\x1a\ufeff\u200b")


def picked(text: Text, rows: np.ndarray) -> Text:
    """rows: ascending. Arrow's own `take` would join the chunks first."""
    starts = np.cumsum([0, *map(len, text.chunks)])
    parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    return _joined(chunk.take(part - start) for chunk, part, start in zip(text.chunks, parts, starts, strict=False))


def contains(text: Text, sign: str) -> bool:
    """Whether any cell has this ASCII character. Null cells may count too."""
    return any((_bytes(chunk)[1] == ord(sign)).any() for chunk in text.chunks)


def initials(text: Text) -> np.ndarray:
    """Each cell's first byte, or zero."""
    return _edges(text, last=False)


def finals(text: Text) -> np.ndarray:
    """Each cell's last byte, or zero."""
    return _edges(text, last=True)


def _edges(text: Text, *, last: bool) -> np.ndarray:
    parts = [np.zeros(0, np.uint8)]
    for offsets, data in map(_bytes, text.chunks):
        places = offsets[1:] - 1 if last else offsets[:-1]
        edge = data.take(places, mode="clip") if len(data) else np.zeros(len(places), np.uint8)
        parts.append(edge * (offsets[1:] != offsets[:-1]))
    return np.concatenate(parts)


def odd_rows(first: np.ndarray) -> np.ndarray:
    """Those whose initial is not a digit or a minus. They are few in a column of numbers."""
    return np.flatnonzero((first - np.uint8(ord("0")) > 9) & (first != ord("-")))


def emptied(text: Text, rows: np.ndarray) -> Text:
    """With nulls in these rows."""
    kept = np.ones(len(text), dtype=bool)
    kept[rows] = False
    parts = np.split(kept, np.cumsum(list(map(len, text.chunks)))[:-1])
    return _joined(
        _chunk(pc.and_(chunk.is_valid(), part), *_bytes(chunk)) for chunk, part in zip(text.chunks, parts, strict=True)
    )


def replaced(text: Text, rows: np.ndarray, cells: Text) -> Text:
    """With other cells in these rows, which ascend."""
    starts = np.cumsum([0, *map(len, text.chunks)])
    cuts, chunks = np.searchsorted(rows, starts), text.chunks
    for place in np.flatnonzero(np.diff(cuts)):
        chosen, own = np.zeros(len(chunks[place]), dtype=bool), slice(cuts[place], cuts[place + 1])
        chosen[rows[own] - starts[place]] = True
        chunks[place] = pc.replace_with_mask(chunks[place], pa.array(chosen), cells[own].combine_chunks())
    return _joined(chunks)


def equal(text: Text, value: str) -> np.ndarray:
    """Which cells hold this, where an empty one holds ""."""
    return np.asarray(pc.equal(trimmed(text), value).fill_null(not value).to_numpy(zero_copy_only=False))


def pointed(chunk: pa.Array) -> pa.Array:
    """With points for its commas."""
    offsets, data = _bytes(chunk)
    return _chunk(pc.and_(chunk.is_valid(), True), offsets, data + (data == ord(",")) * np.uint8(ord(".") - ord(",")))


def distinct(text: Text, missing: frozenset[str]) -> tuple[np.ndarray, pa.Array]:
    """Each cell's place among the tidied values, or −1 if it is missing."""
    encoded = text.dictionary_encode().combine_chunks()
    values = encoded.dictionary
    untidy = pc.match_substring_regex(values, "[^ -~]|^ | $|  ")
    if untidy.true_count:
        mended = pa.array(map(tidied, values.filter(untidy).to_pylist()), values.type)
        values = pc.replace_with_mask(values, untidy, mended)
    absent = pc.is_in(values, pa.array(missing, values.type))
    if untidy.true_count or absent.true_count:
        merged = pc.if_else(absent, None, values).dictionary_encode()
        return merged.indices.take(encoded.indices).fill_null(-1).to_numpy(), merged.dictionary
    return encoded.indices.fill_null(-1).to_numpy(), values


def _bytes(chunk: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts and the last one ends, and the bytes of all of them end to end."""
    _, starts, data = chunk.buffers()
    offsets = np.frombuffer(starts, np.int32, len(chunk) + 1, 4 * chunk.offset) if len(chunk) else np.zeros(1, np.int32)
    content = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return offsets - offsets[0] if offsets[0] else offsets, content


def _chunk(valid: pa.Array, offsets: np.ndarray, data: np.ndarray) -> pa.Array:
    """valid: newly computed, so that its bits start at its first byte."""
    return pa.Array.from_buffers(pa.string(), len(valid), [valid.buffers()[1], *map(pa.py_buffer, (offsets, data))])


def _joined(chunks: Iterable[pa.Array]) -> Text:
    return pa.chunked_array(list(chunks), pa.string())
