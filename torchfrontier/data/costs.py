"""From a table to the grids of costs, prices, shares and outputs that a cost system needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchfrontier.core.errors import DataError, SpecificationError, count
from torchfrontier.data.expression import Expression
from torchfrontier.data.groups import Group
from torchfrontier.data.limits import check_grids
from torchfrontier.data.quantities import check_distinct, column_names
from torchfrontier.data.rows import Table

_ROUNDING = 0.01
"""How far from 1 the shares of a row may sum."""


def prices_and_shares(prices: object, shares: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    prices, shares = column_names("input_prices", prices), column_names("shares", shares)
    if len(prices) < 2:
        raise SpecificationError("input_prices must name a column for each of two or more variable inputs.")
    if len(shares) not in (len(prices) - 1, len(prices)):
        raise SpecificationError(
            f"There are {count(len(prices), 'price')} and {count(len(shares), 'share')}. Name a share for each "
            "price, in the same order. The last may be left out."
        )
    return prices, shares


def read_columns(table: Table, rows: np.ndarray, *names: str, positive: bool = False) -> np.ndarray:
    """[row, name]."""
    values = np.column_stack([Expression.column(name).numbers(table, rows) for name in names])
    for name, column in zip(names, values.T, strict=True):
        if positive and (column <= 0).any():
            where = table.where(rows[column <= 0])
            raise DataError(f"log({name}) is undefined in {where} where {name} <= 0. Correct or drop those firms.")
    return values


def read_shares(table: Table, rows: np.ndarray, names: Sequence[str], inputs: int) -> np.ndarray:
    """[row, input], without the last."""
    shares = read_columns(table, rows, *names)
    left = 1 - shares.sum(1)
    faulty = (shares < 0).any(1) | ((abs(left) if len(names) == inputs else -left) > _ROUNDING)
    if faulty.any():
        raise DataError(
            f"The shares ({', '.join(names)}) are negative, or cannot sum to 1 over the inputs, in "
            f"{table.where(rows[faulty])}. Give each as the input's expense over variable cost."
        )
    return shares[:, : inputs - 1]


@dataclass(frozen=True)
class CostRoles:
    """What each column is."""

    cost: str
    outputs: tuple[str, ...]
    input_prices: tuple[str, ...]
    shares: tuple[str, ...]

    @staticmethod
    def of(cost: object, outputs: object, input_prices: object, shares: object) -> "CostRoles":
        if not isinstance(cost, str):
            raise SpecificationError(f"cost must name one column, as text, not {cost!r}.")
        roles = CostRoles(cost, column_names("outputs", outputs), *prices_and_shares(input_prices, shares))
        check_distinct(roles.columns)
        return roles

    @property
    def columns(self) -> tuple[str, ...]:
        return self.cost, *self.outputs, *self.input_prices, *self.shares

    def grids(self, table: Table, groups: list[Group]) -> list[np.ndarray]:
        """Cost, prices, shares, outputs and the mask, each [group, firm, time, ...]."""
        shapes, inputs = [group.shape for group in groups], len(self.input_prices)
        check_grids(shapes, sum(len(group.rows) for group in groups), len(self.columns))
        shape = len(groups), *np.max(shapes, 0)
        cost, prices, shares, outputs = (np.ones((*shape, size)) for size in (1, inputs, inputs - 1, len(self.outputs)))
        mask = np.zeros(shape, dtype=bool)
        for member, group in enumerate(groups):
            cells = member, group.firm, group.calendar.period
            for grid, names in ((cost, (self.cost,)), (prices, self.input_prices), (outputs, self.outputs)):
                grid[cells] = read_columns(table, group.rows, *names, positive=True)
            shares[cells], mask[cells] = read_shares(table, group.rows, self.shares, inputs), True
        return [cost[..., 0], prices, shares, outputs, mask]
