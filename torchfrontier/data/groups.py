"""From a table and a formula to panels: the rows in use, their groups, and their cells on a grid."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchfrontier.core.errors import DataError
from torchfrontier.core.panel import Panel
from torchfrontier.data.calendar import Calendar, Placement
from torchfrontier.data.firms import warn_of_blanks, warn_of_lookalikes, warn_of_totals
from torchfrontier.data.formula import DesignMatrices, Formula
from torchfrontier.data.limits import check_grids
from torchfrontier.data.rows import Table
from torchfrontier.data.sampling import FirmSampling, Sampling
from torchfrontier.data.selection import Unselected, not_selected, unselected

_FREE_PADDING = 2**20
"""Cells of padding that a batch may have beyond as many as it has real ones."""
_SIMPLE = Sampling()


@dataclass(frozen=True)
class Group:
    """The rows of one panel and where each lies on its grid."""

    label: Hashable
    rows: np.ndarray  # positions in the table, ascending
    firm: np.ndarray
    firms: int
    calendar: Placement
    design: DesignMatrices
    left_out: int  # rows with a missing value
    missing: dict[Hashable, int]  # how many of them each column accounts for
    sampling: FirmSampling = FirmSampling()  # noqa: RUF009 - a tuple
    unselected: Unselected | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """A group with no rows still has one cell, masked."""
        firms, periods = (0, 0) if self.unselected is None else self.unselected.shape
        return max(self.firms + self.sampling.places, firms, 1), max(self.calendar.length, periods, 1)

    def by_row(self, cells: Tensor) -> np.ndarray:
        """The value for each row, from a [firm, time, ...] tensor."""
        values: np.ndarray = cells.detach().cpu().numpy()[self.firm, self.calendar.period]
        return values

    @property
    def row_weights(self) -> np.ndarray:
        """How many firms each row stands for in a total."""
        return np.ones(len(self.rows)) if self.sampling.weights is None else self.sampling.weights[self.firm]

    def on_grid(self, by_firm: np.ndarray) -> np.ndarray:
        """Firms' values, and then those of their copies."""
        copies = self.sampling.copies
        return by_firm if copies is None else np.concatenate([by_firm, by_firm[copies]])

    @property
    def first_rows(self) -> np.ndarray:
        """The place of each firm's first row."""
        return np.unique(self.firm, return_index=True)[1]

    def firm_keys(self, keys: Table) -> pd.DataFrame:
        """A row for each firm of the grid, with its group and its name."""
        rows: np.ndarray = self.rows[self.first_rows]
        return keys.frame.iloc[rows][[key for key in keys.keys if key != keys.time]].reset_index(drop=True)

    def period_keys(self, keys: Table) -> pd.DataFrame:
        """A row for each period with an observation, with its group and its name. The index is its place in time."""
        places, first = np.unique(self.calendar.period, return_index=True)
        return keys.frame.iloc[self.rows[first]][[key for key in keys.keys if key != keys.entity]].set_axis(places)


def split(table: Table, formula: Formula, sampling: Sampling = _SIMPLE) -> list[Group]:
    """One group for each value of `by`, or a single one, each as it would be if it were fitted alone."""
    equation = formula.selection
    of_all_rows = [*table.keys, *([] if equation is None else equation.columns)]
    table.check_spellings([*of_all_rows, *formula.columns])
    needed = dict.fromkeys([*of_all_rows, *formula.columns, *sampling.columns])
    absent = {name: table.column(name).isna().to_numpy() for name in needed}
    apart = np.zeros(len(table.frame), bool) if equation is None else not_selected(table, equation)
    if equation is not None:
        absent |= {name: absent[name] & ~apart for name in needed if name not in (*of_all_rows, *sampling.columns)}
    keyed = np.flatnonzero(~np.any([absent[key] for key in table.keys], 0))
    complete = ~np.any(list(absent.values()), 0)
    complete, apart = complete & ~apart, complete & apart
    warn_of_blanks(table, absent)
    absent = {name: flags for name, flags in absent.items() if flags.any()}
    used = np.flatnonzero(complete)
    if len(used) == 0 and apart.any():
        raise DataError("No complete row is selected. The indicator of selection must be 1 where the frontier is seen.")
    if len(used) == 0:
        missing = describe_missing(_tally(absent, slice(None)))
        raise DataError(f"Every row has a missing value ({missing}). Fill them in, or drop the terms that lack data.")

    codes, labels = (np.zeros(len(complete), dtype=int), [None]) if table.by is None else _codes(table.column(table.by))
    entities, names = _codes(table.column(table.entity))
    calendar = Calendar.of(pd.Series(1, index=table.frame.index) if table.time is None else table.column(table.time))
    check_unique(table, keyed, codes[keyed], entities[keyed], calendar.ticks[calendar.codes[keyed]])
    warn_of_lookalikes(table.by, labels, codes, entities, calendar.codes)
    warn_of_lookalikes(table.entity, names, entities, codes, calendar.codes)
    warn_of_totals(table, formula.columns, keyed, entities, codes, calendar.codes)
    design = formula.evaluate(table, used, calendar.periods)
    position = np.cumsum(complete) - 1  # of a complete row among those in use

    def group(label: Hashable, members: np.ndarray) -> Group:
        rows = members[complete[members]]
        own = slice(None) if len(rows) == len(used) else position[rows]
        if len(rows) in (0, len(used)) or not (design.categorical or formula.learns_from_sample):
            values = design.on(own)
        else:  # its dummies and its means are its own
            values = formula.evaluate(table, rows, calendar.periods)
        firm, firms = pd.factorize(entities[rows], sort=True)
        placement = calendar.place(rows, firm) if len(rows) else Placement(rows, 0, "")
        others = members[apart[members]]
        left_out = len(members) - len(rows) - len(others), _tally(absent, members)
        theirs, probit = pd.factorize(np.r_[firms, entities[others]])[0][len(firms) :], None
        if equation is not None:
            probit = unselected(table, others, theirs, (firm, placement.period), equation, values)
        sampled = sampling.of_firms(table, np.r_[rows, others], np.r_[firm, theirs])
        return Group(label, rows, firm, len(firms), placement, values.averaged(firm), *left_out, sampled, probit)

    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(labels) + 1))
    return [group(label, order[start:stop]) for label, start, stop in zip(labels, starts, starts[1:], strict=False)]


def batches(groups: list[Group]) -> Iterator[list[Group]]:
    """Groups that share a batch: all of them, unless their columns differ in number or padding would dwarf the data."""

    _check_size(groups)

    def columns(group: Group) -> tuple[int, int, list[str]]:
        return len(group.design.names), group.design.means, list(group.design.options.values())

    for _, alike in groupby(sorted(groups, key=lambda group: (columns(group), group.shape)), key=columns):
        batch: list[Group] = []
        cells = periods = 0
        for group in alike:
            firms, length = group.shape
            if batch and (len(batch) + 1) * firms * max(periods, length) > 2 * (cells + firms * length) + _FREE_PADDING:
                yield batch
                batch, cells, periods = [], 0, 0
            batch.append(group)
            cells, periods = cells + firms * length, max(periods, length)
        yield batch


def to_panel(groups: list[Group]) -> Panel:
    firms, periods = (max(sizes) for sizes in zip(*(group.shape for group in groups), strict=True))
    k, m = len(groups[0].design.names), len(groups[0].design.covariates)
    _check_size(groups)
    shape = (len(groups), firms, periods)
    y, x, z, mask = np.zeros(shape), np.zeros((*shape, k)), np.zeros((*shape, m)), np.zeros(shape, dtype=bool)
    for member, group in enumerate(groups):
        if (others := group.unselected) is not None:  # whose indicator alone is 0
            z[member, ..., others.indicator], z[member, others.firm, others.period] = 1.0, others.z
        cells = (member, group.firm, group.calendar.period)
        y[cells], x[cells], z[cells], mask[cells] = group.design.y, group.design.x, group.design.z, True
        if (copies := group.sampling.copies) is not None:
            for values in (y, x, z, mask):
                values[member, group.firms : group.firms + len(copies)] = values[member, copies]
    return Panel(y, x, mask, z=z, **_sampled([group.sampling for group in groups], firms))


def _sampled(groups: list[FirmSampling], firms: int) -> dict[str, np.ndarray]:
    """A panel's weights and clusters. Copies take the place of weights, and lie in their firms' clusters."""

    def padded(values: Any, filler: int) -> np.ndarray:
        return np.pad(values, (0, firms - len(values)), constant_values=filler)

    found, (weights, clusters, copies) = {}, groups[0]
    if weights is not None and copies is None:
        found["weights"] = np.stack([padded(own.as_counts, 1) for own in groups])
    if clusters is not None:
        parts = (own if more is None else np.r_[own, own[more]] for _, own, more in groups if own is not None)
        found["clusters"] = np.stack([padded(own, 0) for own in parts])
    return found


def _check_size(groups: list[Group]) -> None:
    variables = max(1 + len(group.design.names) + len(group.design.covariates) for group in groups)
    check_grids([group.shape for group in groups], sum(len(group.rows) for group in groups), variables)


def describe_missing(missing: dict[Hashable, int]) -> str:
    return ", ".join(f"{rows:,} in {name}" for name, rows in missing.items())


def _tally(absent: dict[Hashable, np.ndarray], rows: np.ndarray | slice) -> dict[Hashable, int]:
    counts = {name: int(flags[rows].sum()) for name, flags in absent.items()}
    return {name: number for name, number in counts.items() if number}


def _codes(column: "pd.Series[Any]") -> tuple[np.ndarray, list[Hashable]]:
    """Codes in the order of the values, so that the order of the rows changes nothing. Missing values get −1."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # values of kinds that have no order among them
        codes, labels = pd.factorize(column)
    return codes, labels.tolist()


def check_unique(table: Table, rows: np.ndarray, *keys: np.ndarray) -> None:
    """Refuse rows that share a cell, also when their periods are spelled differently."""
    repeated = pd.DataFrame(dict(enumerate(keys)), copy=False).duplicated().to_numpy()
    if not repeated.any():
        return
    where = table.where(rows[repeated])
    if table.time is None:
        raise DataError(f"{table.entity} repeats in {where}. Name the column that holds the period with time=.")
    raise DataError(
        f"A firm can have one row a period, but {table.entity} and {table.time} repeat an earlier row's in {where}. "
        "Drop or combine the duplicates, or check that entity and time name the right columns."
    )
