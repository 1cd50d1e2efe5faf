"""Columns of inputs, outputs and prices, checked for what no technology allows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set

import numpy as np

from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.data.expression import Expression
from torchfrontier.data.formula import Formula
from torchfrontier.data.groups import Group, split
from torchfrontier.data.rows import Table

Columns = str | Sequence[str]


def column_names(argument: str, given: object, *, required: bool = True) -> tuple[str, ...]:
    """One name or several, in order."""
    names: list[object] = [] if given is None else [given]
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | Set):
        names = list(given)
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"{argument} must be a name or a list of names, as text, not {given!r}.")
    if required and not names:
        raise SpecificationError(f"{argument} must name at least one column.")
    return tuple(map(str, names))


def check_distinct(*lists: Sequence[str]) -> None:
    for name, times in Counter(name for names in lists for name in names).items():
        if times > 1:
            raise SpecificationError(f"{name!r} is named {times} times. Give each column one role, once.")


def complete_groups(table: Table, columns: Sequence[str]) -> list[Group]:
    """The groups, each on its calendar. Rows with a missing value are left out, with a warning that names them."""
    factors = {name: Expression.column(name) for name in columns}
    groups = split(table, Formula("", factors[columns[0]], factors, terms=(), has_constant=False))
    warn_of_missing(table, columns)
    return [group for group in groups if len(group.rows)]


def warn_of_missing(table: Table, columns: Sequence[str], whose: str = "") -> None:
    absent = {name: table.column(name).isna().to_numpy() for name in (*table.keys, *columns)}
    rows = np.flatnonzero(np.any(list(absent.values()), 0))
    if len(rows):
        names = ", ".join(str(name) for name, flags in absent.items() if flags.any())
        warn(f"Left out {table.where(rows)}{whose} with a missing value in {names}. Fill them in or drop them.")


def read_levels(table: Table, rows: np.ndarray, names: Sequence[str], kind: str) -> np.ndarray:
    """[row, name]: inputs or outputs, which may all be zero."""
    values = _numbers(table, rows, names)
    _refuse(table, rows, names, values < 0, f"is negative in {{}}, which no {kind} can be")
    return values


def read_quantities(table: Table, rows: np.ndarray, names: Sequence[str], kind: str) -> np.ndarray:
    """[row, name]: all the inputs, or all the outputs, of which each row needs some."""
    values = read_levels(table, rows, names, kind)
    idle = ~values.any(1)
    if idle.any():
        raise DataError(
            f"Every {kind} ({', '.join(names)}) is zero in {table.where(rows[idle])}, and efficiency is not defined "
            f"without any {kind}. Correct or drop those rows."
        )
    return values


def read_amounts(table: Table, rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """[row, name]: prices or costs."""
    values = _numbers(table, rows, names)
    _refuse(table, rows, names, values <= 0, "is zero or negative in {}, but prices and costs must be positive")
    return values


def _numbers(table: Table, rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    return np.array([Expression.column(name).numbers(table, rows) for name in names]).reshape(len(names), len(rows)).T


def _refuse(table: Table, rows: np.ndarray, names: Sequence[str], faulty: np.ndarray, fault: str) -> None:
    for name, flags in zip(names, faulty.T, strict=True):
        if flags.any():
            raise DataError(f"{name} {fault.format(table.where(rows[flags]))}. Correct or drop those rows.")
