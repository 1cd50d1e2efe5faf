"""Rows that were not in a fit, treated as its own were: with its categories, its normalisation and its calendar."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, warn
from torchfrontier.data.calendar import Calendar
from torchfrontier.data.formula import DesignMatrices, Formula
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.groups import Group, check_unique
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.names import spelled_like
from torchfrontier.data.rows import Table, plain
from torchfrontier.data.selection import not_selected

_FURTHEST = 200
"""Periods before or after the fit's."""


class NewRows(NamedTuple):
    rows: np.ndarray  # positions in their table
    firm: np.ndarray  # on the fit's grid, and from `Group.firms` on for those that it lacks
    period: np.ndarray  # on the fit's calendar, beyond either end of which they may lie
    design: DesignMatrices  # whose y is NaN where the response is not given


def table_like(keys: Table, data: AnyFrame, *, grouped: bool) -> Table:
    """With a fit's keys. Rows for a single group need not say which it is."""
    if isinstance(data, pd.DataFrame) and list(data.index.names) == [None, None] and keys.entity not in data.columns:
        data = data.rename_axis([keys.entity, keys.time])
    table = Table.of(data, keys.entity, keys.time, keys.by if grouped else None)
    has_group = keys.by is not None and keys.by in table.frame.columns
    return replace(table, by=keys.by) if has_group else table


def usable_rows(table: Table, formula: Formula, *, with_response: bool) -> np.ndarray:
    needed = [name for name in formula.columns if with_response or name not in formula.explained]
    absent = {name: table.column(name).isna().to_numpy() for name in (*table.keys, *needed)}
    equation, apart = formula.selection, np.zeros(len(table.frame), bool)
    if equation is not None and set(equation.response.columns) <= set(table.frame.columns):
        apart = not_selected(table, equation)
        absent = {name: flags & ~apart for name, flags in absent.items()}
    incomplete = np.any(list(absent.values()), 0)
    if apart.any() and (incomplete | apart).all():
        raise DataError("No complete row is selected, and the others do not have this frontier. Check the indicator.")
    names = ", ".join(str(name) for name, flags in absent.items() if flags.any())
    if incomplete.all():
        raise DataError(f"Every row has a missing value in {names}. Fill them in.")
    if incomplete.any():
        where = table.where(np.flatnonzero(incomplete))
        warn(f"Left out {where} with a missing value in {names}. Fill them in or drop them.")
    return np.flatnonzero(~(incomplete | apart))


def placed(table: Table, rows: np.ndarray, group: Group, keys: Table, formula: Formula, learnt: Learnt) -> NewRows:
    """keys: the fit's own table."""
    firm, period = _firms(table, rows, group, keys), _periods(table, rows, group, keys)
    check_unique(table, rows, firm, period)
    table, unknown = _with_stand_ins(table, formula)
    design = formula.evaluate(table, rows, lambda _: period, learnt).averaged(firm)
    if design.means:  # a firm keeps the means that it was fitted with
        first, known = group.first_rows, firm < group.firms
        design.x[known, -design.means :] = group.design.x[first[firm[known]], -design.means :]
    return NewRows(rows, firm, period, design._replace(y=np.where(unknown[rows], np.nan, design.y)))


def _firms(table: Table, rows: np.ndarray, group: Group, keys: Table) -> np.ndarray:
    """Names are matched as they print, since a file may give as text what another gave as numbers."""
    places = {plain(name): place for place, name in enumerate(group.firm_keys(keys)[keys.entity])}
    codes, names = pd.factorize(table.column(table.entity).iloc[rows])
    others = iter(range(group.firms, group.firms + len(names)))
    return np.array([places[text] if (text := plain(name)) in places else next(others) for name in names])[codes]


def _periods(table: Table, rows: np.ndarray, group: Group, keys: Table) -> np.ndarray:
    if keys.time is None:
        return np.zeros_like(rows)
    fitted = group.period_keys(keys)[keys.time]
    calendar = Calendar.of(pd.concat([fitted, table.column(keys.time).iloc[rows]], ignore_index=True))
    ticks = calendar.ticks[calendar.codes] - calendar.ticks[calendar.codes[0]]
    step = int(np.gcd.reduce(ticks[: len(fitted)]) or np.gcd.reduce(ticks) or 1)
    period, between = np.divmod(ticks[len(fitted) :], step)
    if (odd := (between != 0) | (period < -_FURTHEST) | (period >= group.calendar.length + _FURTHEST)).any():
        raise DataError(
            f"{keys.time} lies between the periods of the fit ({group.calendar.description}), or over {_FURTHEST} "
            f"periods from them, in {table.where(rows[odd])}. Correct or drop those rows."
        )
    return np.asarray(period)


def _with_stand_ins(table: Table, formula: Formula) -> tuple[Table, np.ndarray]:
    """Any value will do for a response that is not given. Also the rows that lack one."""
    frame, unknown = table.frame.copy(deep=False), np.zeros(len(table.frame), bool)
    for name in formula.explained:
        if name not in frame.columns and not spelled_like(name, frame.columns):
            frame[name] = np.nan
        column = replace(table, frame=frame).column(name)
        frame[column.name], unknown = column.mask(column.isna(), 1), unknown | column.isna().to_numpy()
    return replace(table, frame=frame), unknown
