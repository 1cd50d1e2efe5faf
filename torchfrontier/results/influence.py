"""How one estimate or one score moves with each observation."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.panel import Panel
from torchfrontier.results.member import Member


def influence(member: Member, parameter: str | None, entity: Hashable, time: Hashable) -> pd.DataFrame:
    if (parameter is None) == (entity is None) or (time is not None and entity is None):
        raise SpecificationError("Name either a parameter, or a firm with entity= and, if wanted, a period with time=.")
    if not all(isinstance(name, Hashable) for name in (parameter, entity, time)):
        raise SpecificationError("influence is for one parameter, or one firm and period. Call it once for each.")
    if parameter is not None and parameter not in member.names:
        raise SpecificationError(unknown("parameter", parameter, member.names))
    group, panel = member.group, member.panel
    rows = None if entity is None else _rows_of(member, entity, time)

    with torch.inference_mode(False), torch.enable_grad():
        y, x, z = (values.clone().requires_grad_() for values in (panel.y, panel.x, panel.z))
        fit = member.fit.estimator.fit(Panel(y, x, panel.mask, z=z, weights=panel.weights))
        if rows is None:
            target = fit.params[0, list(member.names).index(parameter or "")]
        else:
            target = fit.efficiency[
                0, torch.from_numpy(group.firm[rows]), torch.from_numpy(group.calendar.period[rows])
            ].mean()
        by_y, by_x, by_z = torch.autograd.grad(target, (y, x, z), materialize_grads=True)

    names = member.formula.response.text, *group.design.names, *group.design.covariates
    columns: dict[str, np.ndarray] = {}
    for name, values in zip(names, group.by_row(torch.cat([by_y[0, ..., None], by_x[0], by_z[0]], -1)).T, strict=True):
        columns[f"d_{name}"] = columns.get(f"d_{name}", 0.0) + values  # a term may be a regressor and a covariate
    return member.table(columns)


def _rows_of(member: Member, entity: Hashable, time: Hashable) -> np.ndarray:
    """Positions among the member's rows."""
    keys, rows = member.keys, member.keys.rows_with(member.keys.entity, entity, member.group.rows)
    if time is not None:
        rows = keys.rows_with(keys.period_column("time="), time, rows)
    return np.searchsorted(member.group.rows, rows)
