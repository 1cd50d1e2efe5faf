"""The groups of a saved result: their rows, and where each lies on its grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.data.calendar import Placement
from torchfrontier.data.formula import DesignMatrices
from torchfrontier.data.groups import Group
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.points import Points
from torchfrontier.data.rows import Table
from torchfrontier.data.sampling import FirmSampling
from torchfrontier.data.selection import Unselected
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.labels import from_json, to_json


def alone(keys: Table, group: Group) -> tuple[Table, Group]:
    """Without the names of other groups' firms, which whoever gets the file may have no right to."""
    if keys.by is None:
        return keys, group
    own = np.flatnonzero(keys.column(keys.by).isin([group.label]).to_numpy())
    frame, index = keys.frame.iloc[own].copy(), keys.frame.index[own]
    for key in (keys.by, keys.entity):  # the categories of periods are their calendar
        frame[key] = _used(frame[key].array)
    levels = [_used(index.get_level_values(level)) for level in range(index.nlevels)]
    frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return replace(keys, frame=frame), replace(group, rows=np.searchsorted(own, group.rows))


def _used(labels: Any) -> Any:
    """Categorical labels list every category, whether it occurs or not."""
    return labels.remove_unused_categories() if isinstance(labels.dtype, pd.CategoricalDtype) else labels


def put_group(archive: Archive, name: str, group: Group) -> dict[str, Any]:
    design, calendar = group.design, group.calendar
    archive.put(name, {"row": group.rows, "firm": group.firm, "period": calendar.period})
    if len(group.rows):
        archive.put(f"{name}/points", design.points)
    archive.put(name, {"amounts": design.amounts, "sampling": group.sampling, "unselected": group.unselected})
    learnt = design.learnt and {key: list(map(to_json, values)) for key, values in design.learnt.values.items()}
    return {
        "means": design.means,
        "learnt": learnt,
        "label": to_json(group.label),
        "firms": group.firms,
        "calendar": {field: getattr(calendar, field) for field in ("length", "description", "end", "step")},
        "terms": design.names,
        "covariates": design.covariates,
        "options": design.options,
        "categorical": design.categorical,
        "left_out": group.left_out,
        "missing": [[to_json(column), rows] for column, rows in group.missing.items()],
    }


def get_group(archive: Archive, name: str, entry: dict[str, Any], cells: Sequence[np.ndarray] = ()) -> Group:
    """cells: y, x and z on the group's grid, if its results need them by row."""
    rows, firm, period = (archive.arrays[f"{name}/{part}"] for part in ("row", "firm", "period"))
    y, x, z = [values[firm, period] for values in cells] or [np.empty((len(rows), 0))] * 3
    points = [archive.arrays.get(f"{name}/points/{part}") for part in Points._fields]
    learnt = entry.get("learnt")
    design = DesignMatrices(
        y,
        x,
        entry["terms"],
        entry["categorical"],
        z,
        entry["covariates"],
        entry["options"],
        None if points[0] is None else Points._make(points),
        entry.get("means", 0),
        archive.arrays.get(f"{name}/amounts"),
        None if learnt is None else Learnt({key: list(map(from_json, values)) for key, values in learnt.items()}),
    )
    missing = {from_json(column): number for column, number in entry["missing"]}
    calendar = Placement(period, **entry["calendar"])
    sampling = FirmSampling._make(archive.arrays.get(f"{name}/sampling/{part}") for part in FirmSampling._fields)
    label, others = from_json(entry["label"]), f"{name}/unselected"
    unselected = (
        Unselected._make(archive.arrays[f"{others}/{part}"] for part in Unselected._fields)
        if f"{others}/z" in archive.arrays
        else None
    )
    return Group(label, rows, firm, entry["firms"], calendar, design, entry["left_out"], missing, sampling, unselected)
