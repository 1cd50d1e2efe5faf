"""A table's quantities and prices, and the part that each plays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.data.groups import Group
from torchfrontier.data.quantities import (
    Columns,
    check_distinct,
    column_names,
    complete_groups,
    read_amounts,
    read_levels,
    read_quantities,
)
from torchfrontier.data.rows import Table


class QuantityRoles(NamedTuple):
    """Flags, [quantity], of which each quantity has one."""

    inputs: np.ndarray  # those that the firm can change
    fixed: np.ndarray
    outputs: np.ndarray  # those that are wanted
    bad: np.ndarray

    @property
    def sign(self) -> np.ndarray:
        """1 where less is better, and −1 where more is."""
        return np.where(self.outputs, -1.0, 1.0)


class Headings(NamedTuple):
    """The columns that hold the quantities, and those that hold the prices of some."""

    names: tuple[str, ...]
    roles: QuantityRoles
    prices: dict[str, str]

    @staticmethod
    def of(
        inputs: Columns,
        outputs: Columns,
        input_prices: Columns | None = None,
        output_prices: Columns | None = None,
        fixed_inputs: Columns | None = None,
        bad_outputs: Columns | None = None,
    ) -> "Headings":
        """A fixed input may be among `inputs` too, and a bad output among `outputs`. Their prices are not used."""
        x, y = column_names("inputs", inputs), column_names("outputs", outputs)
        fixed = column_names("fixed_inputs", fixed_inputs, required=False)
        bad = column_names("bad_outputs", bad_outputs, required=False)
        prices = _price_names("input", input_prices, x, fixed) | _price_names("output", output_prices, y, bad)
        free, good = [name for name in x if name not in fixed], [name for name in y if name not in bad]
        check_distinct(free, fixed, good, bad)
        if not free:
            raise SpecificationError("Every input is among fixed_inputs. Name at least one that the firm can change.")
        if not good:
            raise SpecificationError("Every output is among bad_outputs. Name at least one that is wanted.")
        names = (*free, *fixed, *good, *bad)
        return Headings(names, QuantityRoles(*(np.isin(names, part) for part in (free, fixed, good, bad))), prices)

    def named(self, flags: np.ndarray) -> list[str]:
        return [name for name, flag in zip(self.names, flags, strict=True) if flag]

    def read(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """[row of the table, quantity], with NaN in all but these rows."""
        roles, values = self.roles, np.full((len(table.frame), len(self.names)), np.nan)
        values[rows] = np.hstack(
            [
                read_quantities(table, rows, self.named(roles.inputs), "input"),
                read_levels(table, rows, self.named(roles.fixed), "input"),
                read_quantities(table, rows, self.named(roles.outputs), "output"),
                read_levels(table, rows, self.named(roles.bad), "output"),
            ]
        )
        return values


class Books(NamedTuple):
    """The arrays have a row for each of the table's."""

    table: Table
    headings: Headings
    groups: list[Group]
    rows: np.ndarray  # those in use
    quantities: np.ndarray
    prices: np.ndarray  # 0 for a quantity that has none

    @staticmethod
    def of(table: Table, headings: Headings, others: Sequence[str] = ()) -> "Books":
        """others: further columns that a row needs."""
        groups = complete_groups(table, (*headings.names, *headings.prices.values(), *others))
        rows = np.sort(np.concatenate([group.rows for group in groups]))
        quantities = headings.read(table, rows)
        prices, priced = np.zeros_like(quantities), np.isin(headings.names, list(headings.prices))
        prices[np.ix_(rows, priced)] = read_amounts(table, rows, list(headings.prices.values()))
        return Books(table, headings, groups, rows, quantities, prices)

    def labelled(self, rows: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """These rows' keys, beside their part of results that have a value for each row of the table."""
        return self.table.keys_only().beside(rows, {name: values[rows] for name, values in columns.items()})


def _price_names(kind: str, given: Columns | None, names: tuple[str, ...], unpriced: tuple[str, ...]) -> dict[str, str]:
    prices = column_names(f"{kind}_prices", given, required=False)
    if given is not None and len(prices) != len(names):
        raise SpecificationError(
            f"{kind}_prices names {count(len(prices), 'column')} for {count(len(names), kind)}. Give one for each "
            f"of {', '.join(names)}, in that order."
        )
    return {name: price for name, price in zip(names, prices, strict=False) if name not in unpriced}
