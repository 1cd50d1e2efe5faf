"""The user's names for firms, periods, groups and rows, kept with their types."""

import datetime
import decimal
import json
import math
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.data.rows import Table
from torchfrontier.results.saving.archive import Archive


def _zone(zone: Any) -> str | None:
    """By its name if it has one, and otherwise by its offset."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz
    in_dateutil = re.search(r"zoneinfo/(.*)'", repr(zone))
    return name or (in_dateutil[1] if in_dateutil else str(datetime.timezone(pd.Timestamp(0, tz=zone).utcoffset())))  # type: ignore[arg-type]


def _timestamp(text: str, unit: str, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)  # type: ignore[arg-type]
    return moment if zone is None else moment.tz_convert(zone)


_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda value: [str(value)], float),
    "tuple": (tuple, lambda value: list(map(to_json, value)), lambda *parts: tuple(map(from_json, parts))),
    "timestamp": (
        datetime.datetime,
        lambda value: [value.isoformat(), pd.Timestamp(value).unit, _zone(value.tzinfo)],
        _timestamp,
    ),
    "date": (datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: [pd.Timedelta(value).value], pd.Timedelta),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda at, freq: pd.Period(ordinal=at, freq=freq)),
    "interval": (
        pd.Interval,
        lambda value: [to_json(value.left), to_json(value.right), value.closed],
        lambda left, right, closed: pd.Interval(from_json(left), from_json(right), closed),
    ),
    "decimal": (decimal.Decimal, lambda value: [str(value)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda value: [str(value)], uuid.UUID),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
}
"""What JSON has no form for is stored as a list of its kind and parts. For each: its class, the way there and back."""


def to_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = pd.Series([value]).iloc[0] if value.dtype.kind in "mM" else value.item()
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    for name, (kind, parts, _) in _KINDS.items():
        if isinstance(value, kind):
            return [name, *parts(value)]
    raise DataError(
        f"The label {value!r} is a {type(value).__name__}, which a saved result cannot hold. Convert its column, or "
        "the index, to text or numbers, and fit again."
    )


def from_json(stored: Any) -> Any:
    return _KINDS[stored[0]][2](*stored[1:]) if isinstance(stored, list) else stored


def put_table(archive: Archive, table: Table) -> None:
    frame, index = table.frame, table.frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    archive.description["keys"] = {
        role: _put_labels(archive, f"keys/{role}", pd.Index(frame[name], tupleize_cols=False))
        for role in ("by", "entity", "time")
        if (name := getattr(table, role)) is not None
    }
    archive.description["index"] = [_put_labels(archive, f"index/{n}", level) for n, level in enumerate(levels)]


def get_table(archive: Archive) -> Table:
    keys = {role: _labels(archive, f"keys/{role}", entry) for role, entry in archive.description["keys"].items()}
    levels = [_labels(archive, f"index/{n}", entry) for n, entry in enumerate(archive.description["index"])]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame({role: pd.Series(labels, dtype=labels.dtype) for role, labels in keys.items()})
    frame = frame.set_axis(pd.Index([labels.name for labels in keys.values()], tupleize_cols=False), axis=1)
    entity, time, by = (keys[role].name if role in keys else None for role in ("entity", "time", "by"))
    return Table(frame.set_axis(index), entity, time, by)


def _put_labels(archive: Archive, name: str, labels: "pd.Index[Any]") -> dict[str, Any]:
    """Plain numbers as they are, and all else as codes into a list of distinct values."""
    dtype = labels.dtype
    entry: dict[str, Any] = {"name": to_json(labels.name), "dtype": str(dtype)}
    if isinstance(labels, pd.RangeIndex):
        return entry | {"range": [labels.start, labels.stop, labels.step]}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        archive.put(name, labels.to_numpy())
        return entry
    if isinstance(labels, pd.CategoricalIndex):
        archive.put(f"{name}/codes", labels.codes)
        categories = _put_labels(archive, f"{name}/categories", labels.categories)
        return entry | {"categories": categories, "ordered": bool(labels.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        entry["dtype"] = f"datetime64[{dtype.unit}, {_zone(dtype.tz)}]"
    codes, distinct = pd.factorize(labels)
    archive.put(f"{name}/codes", codes)
    archive.put(f"{name}/values", np.frombuffer(json.dumps(list(map(to_json, distinct))).encode(), np.uint8))
    return entry


def _labels(archive: Archive, name: str, entry: dict[str, Any]) -> "pd.Index[Any]":
    title, arrays = from_json(entry["name"]), archive.arrays
    if "range" in entry:
        return pd.RangeIndex(range(*entry["range"]), name=title)
    if name in arrays:
        numbers: pd.Index[Any] = pd.Index(arrays[name], name=title)
        return numbers
    if "categories" in entry:
        categories = _labels(archive, f"{name}/categories", entry["categories"])
        return pd.CategoricalIndex(
            pd.Categorical.from_codes(arrays[f"{name}/codes"], categories, entry["ordered"]), name=title
        )
    values = pd.Series(list(map(from_json, json.loads(arrays[f"{name}/values"].tobytes()))), dtype=object)
    try:
        values = values.astype(entry["dtype"])
    except TypeError:  # a type that only the writer's pandas, or an extension of it, knows by this name
        values = values.infer_objects()
    taken = values.array.take(arrays[f"{name}/codes"], allow_fill=True)
    return pd.Index(taken, dtype=values.dtype, name=title, tupleize_cols=False)
