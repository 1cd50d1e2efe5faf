"""From a table to the balanced panels of costs, prices, shares and capital that the structural model needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError, count, unknown
from torchfrontier.core.options import checked
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.data.costs import prices_and_shares, read_columns, read_shares
from torchfrontier.data.expression import Expression
from torchfrontier.data.formula import Formula
from torchfrontier.data.groups import Group, split
from torchfrontier.data.quantities import check_distinct, warn_of_missing
from torchfrontier.data.rows import Table, show

_EQUATIONS = ("cost", "shares", "euler")
_FIRMS_NAMED = 5


class Grids(NamedTuple):
    """One group's values, [firm, time] each, and with a last axis for prices, shares and instruments."""

    values: tuple[np.ndarray, ...]  # cost, prices, the shares but the numeraire's, output, capital, investment
    instruments: dict[str, np.ndarray]


def prices_follow_time(grids: Grids) -> bool:
    """Whether some price, relative to the numeraire's, changes over time and is the same for all firms."""
    prices = grids.values[1]
    relative = np.log(prices[..., :-1] / prices[..., -1:])
    return bool(((np.ptp(relative, 0).max(0) < 1e-9) & (np.ptp(relative, (0, 1)) > 1e-9)).any())


@dataclass(frozen=True)
class Roles:
    """What each column is."""

    variable_cost: str
    input_prices: tuple[str, ...]
    shares: tuple[str, ...]
    output: str
    capital: str
    investment: str
    instruments: dict[str, str]

    @staticmethod
    def of(prices: object, shares: object, instruments: object, **single: object) -> "Roles":
        for argument, name in single.items():
            if not isinstance(name, str):
                raise SpecificationError(f"{argument} must name one column, as text, not {name!r}.")
        prices, shares = prices_and_shares(prices, shares)
        if not isinstance(instruments, Mapping | None):
            raise SpecificationError(
                f"instruments must map equations to formulas, such as {{'euler': '~ a + b'}}, not {instruments!r}."
            )
        formulas = {}
        for equation, text in (instruments or {}).items():
            if equation not in _EQUATIONS:
                raise SpecificationError(f"In instruments: {unknown('equation', equation, _EQUATIONS)}")
            formulas[equation] = checked(f"instruments[{equation!r}]", text, Covariates)
        names = {argument: str(name) for argument, name in single.items()}
        check_distinct(prices, shares, list(names.values()))
        return Roles(input_prices=prices, shares=shares, instruments=formulas, **names)

    @property
    def fitted_shares(self) -> tuple[str, ...]:
        """Those that have an equation."""
        return self.shares[: len(self.input_prices) - 1]

    def groups(self, table: Table, *, complete_only: bool) -> tuple[Table, list[Group], list[int]]:
        """The table of the firms in use, its groups, and how many firms each has lost."""
        if table.time is None:
            raise SpecificationError("The model follows firms over time. Name the column of periods with time=.")
        columns = (self.variable_cost, *self.input_prices, *self.shares, self.output, self.capital, self.investment)
        factors = {name: Expression.column(name) for name in columns}
        formula = Formula("", factors[self.variable_cost], factors, terms=(), has_constant=False)
        formula = formula.with_options({equation: (text, "z") for equation, text in self.instruments.items()})
        groups = split(table, formula)
        warn_of_missing(table, formula.columns)
        groups = [group for group in groups if len(group.rows)]
        complete = [np.bincount(group.firm) == group.calendar.length for group in groups]
        for group, flags in zip(groups, complete, strict=True):
            if not (flags.any() if complete_only else flags.all()):
                raise DataError(_unbalanced(table, group, flags))
        lost = [int((~flags).sum()) for flags in complete]
        if any(lost):
            rows = np.concatenate(
                [group.rows[flags[group.firm]] for group, flags in zip(groups, complete, strict=True)]
            )
            table = replace(table, frame=table.frame.iloc[np.sort(rows)])
            groups = split(table, formula)
        return table, groups, lost

    def grids(self, table: Table, group: Group) -> Grids:
        read = partial(read_columns, table, group.rows)

        def grid(values: np.ndarray) -> np.ndarray:
            cells = np.empty((*group.shape, *values.shape[1:]))
            cells[group.firm, group.calendar.period] = values
            return cells

        cost, output, capital = read(self.variable_cost, self.output, self.capital, positive=True).T
        prices = read(*self.input_prices, positive=True)
        shares = read_shares(table, group.rows, self.shares, len(self.input_prices))
        values = cost, prices, shares, output, capital, read(self.investment)[:, 0]
        named = {name: group.design.z[:, list(Terms.of(text).columns)] for name, text in group.design.options.items()}
        return Grids(tuple(map(grid, values)), {name: grid(columns) for name, columns in named.items()})


def _unbalanced(table: Table, group: Group, complete: np.ndarray) -> str:
    firms = pd.unique(table.column(table.entity).iloc[group.rows[~complete[group.firm]]])
    rest = len(firms) - _FIRMS_NAMED
    named = ", ".join(map(show, firms[:_FIRMS_NAMED])) + (f" and {rest:,} more" if rest > 0 else "")
    where = "" if table.by is None else f" in {table.by} {show(group.label)}"
    remedy = (
        f"Pass complete_only=True to keep the other {count(int(complete.sum()), 'firm')}, or use fewer periods."
        if complete.any()
        else "No firm has them all, so use a shorter run of periods."
    )
    return (
        f"The structural model needs a balanced panel, but{where} some of the {group.calendar.length:,} periods "
        f"({group.calendar.description}) are missing for {count(len(firms), 'firm')}: {table.entity} {named}. {remedy}"
    )
