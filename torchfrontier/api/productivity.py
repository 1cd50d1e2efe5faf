"""Efficiency and productivity without a regression: `dea`, `malmquist` and `tfp_index`."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.analysis.envelopment import Orientation, Returns, Units, efficiency
from torchfrontier.analysis.index_numbers import CHAINED, GEOMETRIC, IndexMethod, log_quantity_index
from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.options import checked
from torchfrontier.data.groups import Group
from torchfrontier.data.quantities import (
    Columns,
    check_distinct,
    column_names,
    complete_groups,
    read_amounts,
    read_quantities,
)
from torchfrontier.data.rows import Table
from torchfrontier.data.succession import Succession, require_growth


def dea(
    data: pd.DataFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    rts: Returns = "crs",
    orientation: Orientation = "output",
    input_prices: Columns | None = None,
) -> pd.DataFrame:
    """Score each row against the convex hull of the rows of its period (and group), by data envelopment analysis.

    Beside the keys and `efficiency` come `scale_efficiency` under variable returns, and `cost_efficiency` and
    `allocative_efficiency` with prices.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs : str or list
        The columns of the inputs' quantities.
    outputs : str or list
        The columns of the outputs' quantities.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each treated on their own.
    rts : {"crs", "vrs"}
        Constant ("crs") or variable ("vrs") returns to scale.
    orientation : {"output", "input"}
        Whether the "output" is expanded or the "input" contracted. Either way `efficiency` is in (0, 1].
    input_prices : str or list, optional
        A column for each input, in the same order.

    Returns
    -------
    DataFrame
        A row for each row of the data, with its `efficiency`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> scores = tfr.dea(states.query("year == 1986"), inputs=["pc", "emp"], outputs="gsp", entity="state")
    >>> float(scores["efficiency"].max())
    1.0
    """
    rts, orientation = checked("rts", rts, Returns), checked("orientation", orientation, Orientation)
    books = _Books.of(Table.of(data, entity, time, by), inputs, outputs, input_prices)
    names = ["efficiency", *["scale_efficiency"] * (rts == "vrs")]
    names += [] if input_prices is None else ["cost_efficiency", "allocative_efficiency"]
    scores = np.full((len(data), len(names)), np.nan)
    for rows in (group.rows[own] for group in books.groups for own in _periods(group).values()):
        units = books.units.at(rows)
        technical = efficiency(units, rts, orientation)
        columns = [technical]
        if rts == "vrs":
            columns.append(efficiency(units, "crs", orientation) / technical)
        if input_prices is not None:
            radial = efficiency(units, rts, "input") if (rts, orientation) == ("vrs", "output") else technical
            cost = efficiency(units, rts, "input", prices=books.input_prices[rows])
            columns += [cost, cost / radial]
        scores[rows] = np.minimum(np.column_stack(columns), 1.0)
    remedy = "Look for a mistyped quantity, many orders of magnitude from the others."
    return books.report(books.rows, dict(zip(names, scores.T, strict=True)), unsolved=remedy)


def malmquist(
    data: pd.DataFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    rts: Returns = "crs",
    orientation: Orientation = "output",
) -> pd.DataFrame:
    """The Malmquist index of Färe, Grosskopf, Lindgren and Roos (1992), from each period's `dea` frontier.

    There is a row wherever the firm was also observed in the period before. `malmquist` is `efficiency_change` times
    `technical_change`, and in both orientations a value above 1 is an improvement.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs : str or list
        The columns of the inputs' quantities.
    outputs : str or list
        The columns of the outputs' quantities.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each treated on their own.
    rts : {"crs", "vrs"}
        The returns to scale, as in `dea`.
    orientation : {"output", "input"}
        Which side is scaled, as in `dea`.

    Returns
    -------
    DataFrame
        The index and its parts, for each row that follows another of its firm.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> late = states.query("year >= 1985")
    >>> index = tfr.malmquist(late, inputs=["pc", "emp"], outputs="gsp", entity="state", time="year")
    >>> round(float(index["malmquist"].median()), 3)
    1.007
    """
    rts, orientation = checked("rts", rts, Returns), checked("orientation", orientation, Orientation)
    books = _Books.of(Table.of(data, entity, time, by), inputs, outputs)
    require_growth(books.table, books.groups, "The Malmquist index")
    own, catching_up, shift = np.full((3, len(data)), np.nan)
    compared = np.zeros(len(data), dtype=bool)
    for group in books.groups:
        periods, succession = _periods(group), Succession.of(group)
        for period, places in periods.items():
            present = books.units.at(group.rows[places])
            own[group.rows[places]] = efficiency(present, rts, orientation)
            staying = places[succession.follows[places]]
            if len(staying):
                now, before = group.rows[staying], group.rows[succession.previous[staying]]
                past = books.units.at(group.rows[periods[period - 1]])
                now_on_past = efficiency(books.units.at(now), rts, orientation, peers=past)
                before_on_present = efficiency(books.units.at(before), rts, orientation, peers=present)
                # Kneip and Sickles (2010), eq. 7–8.
                compared[now], catching_up[now] = True, own[now] / own[before]
                shift[now] = np.sqrt(now_on_past / own[now] * own[before] / before_on_present)
    remedy = "No mix of one period's firms can be compared with such a firm in the other period. " + (
        "Under rts='crs' one always can, unless some quantities are zero."
        if rts == "vrs"
        else "Merge the inputs or outputs that are often zero."
    )
    columns = {"malmquist": catching_up * shift, "efficiency_change": catching_up, "technical_change": shift}
    return books.report(np.flatnonzero(compared), columns, unsolved=remedy)


def tfp_index(
    data: pd.DataFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    input_prices: Columns,
    output_prices: Columns | None = None,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    method: IndexMethod = "tornqvist",
    chained: bool | None = None,
) -> pd.DataFrame:
    """Each firm's total factor productivity over time, as an index of its outputs over an index of its inputs.

    `output_index`, `input_index` and `tfp` are 1 in the firm's first period. `tfp_change` is the ratio of `tfp` to that
    of the period before, and missing if the firm was not observed then.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs : str or list
        The columns of the inputs' quantities.
    outputs : str or list
        The columns of the outputs' quantities.
    input_prices, output_prices : str or list
        A column for each quantity, in the same order. A single output needs no price.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each treated on their own.
    method : {"tornqvist", "fisher", "solow", "kendrick"}
        "tornqvist", "fisher", "solow" or "kendrick".
    chained : bool, optional
        Whether to link each row to the firm's previous one, or compare it directly with the firm's first. By default
        Törnqvist and Fisher are chained, and Solow and Kendrick keep the first period's weights.

    Returns
    -------
    DataFrame
        A row for each row of the data.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms, columns = tfr.datasets.load("rice_farms"), {"entity": "id", "time": "season", "outputs": "goutput"}
    >>> index = tfr.tfp_index(farms, **columns, inputs=["seed", "totlabor"], input_prices=["pseed", "wage"])
    >>> float(index["tfp"].iloc[0])
    1.0
    """
    method = checked("method", method, IndexMethod)
    chained = method in CHAINED if chained is None else checked("chained", chained, bool)
    input_prices = column_names("input_prices", input_prices)
    books = _Books.of(Table.of(data, entity, time, by), inputs, outputs, input_prices, output_prices)
    if output_prices is None and len(books.outputs) > 1:
        raise SpecificationError("Several outputs need output_prices, a column for each, to weigh them.")
    require_growth(books.table, books.groups, "An index of productivity")

    output, used, change = np.full((3, len(data)), np.nan)
    for group in books.groups:
        rows, succession = group.rows, Succession.of(group)
        base = succession.previous if chained else succession.first
        for index, (names, quantities, prices) in zip((used, output), books.sides(rows), strict=True):
            if method in GEOMETRIC:
                _check_zeros(books.table, rows, names, (quantities == 0) != (quantities[base] == 0))
            logs = log_quantity_index(method, quantities, prices, base)
            if chained:
                order = np.argsort(group.calendar.period, kind="stable")
                logs[order] = pd.Series(logs[order]).groupby(group.firm[order]).cumsum()
            index[rows] = np.exp(logs)
        level = output[rows] / used[rows]
        change[rows] = np.where(succession.follows, level / level[succession.previous], np.nan)
    columns = {"output_index": output, "input_index": used, "tfp": output / used, "tfp_change": change}
    return books.report(books.rows, columns)


class _Books(NamedTuple):
    """A table's quantities and prices. The arrays have a row for each of its rows, with 1 where there is no value."""

    table: Table
    groups: list[Group]
    rows: np.ndarray  # those in use
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: Units
    input_prices: np.ndarray
    output_prices: np.ndarray

    @staticmethod
    def of(
        table: Table,
        inputs: Columns,
        outputs: Columns,
        input_prices: Columns | None = None,
        output_prices: Columns | None = None,
    ) -> "_Books":
        x_names, y_names = column_names("inputs", inputs), column_names("outputs", outputs)
        w_names, p_names = _price_names("input", input_prices, x_names), _price_names("output", output_prices, y_names)
        check_distinct(x_names, y_names)
        groups = complete_groups(table, (*x_names, *y_names, *w_names, *p_names))
        rows = np.sort(np.concatenate([group.rows for group in groups]))
        x, y, w, p = (np.ones((len(table.frame), len(names))) for names in (x_names, y_names) * 2)
        x[rows] = read_quantities(table, rows, x_names, "input")
        y[rows] = read_quantities(table, rows, y_names, "output")
        w[rows, : len(w_names)] = read_amounts(table, rows, w_names)
        p[rows, : len(p_names)] = read_amounts(table, rows, p_names)
        return _Books(table, groups, rows, x_names, y_names, Units(x, y), w, p)

    def sides(self, rows: np.ndarray) -> Iterator[tuple[tuple[str, ...], np.ndarray, np.ndarray]]:
        """The names, quantities and prices of the inputs, and then of the outputs."""
        yield self.inputs, self.units.inputs[rows], self.input_prices[rows]
        yield self.outputs, self.units.outputs[rows], self.output_prices[rows]

    def report(self, rows: np.ndarray, columns: dict[str, np.ndarray], *, unsolved: str = "") -> pd.DataFrame:
        """These rows' keys and results. `unsolved` is the advice if a missing result stands for a failed programme."""
        columns = {name: values[rows] for name, values in columns.items()}
        missing = np.isnan(list(columns.values()))
        if unsolved and missing.any():
            names = " and ".join(name for name, flags in zip(columns, missing, strict=True) if flags.any())
            where = self.table.where(rows[missing.any(0)])
            warn(f"A linear programme has no solution for {where}, where {names} will be missing. {unsolved}")
        return self.table.keys_only().beside(rows, columns)


def _price_names(kind: str, given: Columns | None, quantities: tuple[str, ...]) -> tuple[str, ...]:
    names = column_names(f"{kind}_prices", given, required=False)
    if given is not None and len(names) != len(quantities):
        raise SpecificationError(
            f"{kind}_prices names {count(len(names), 'column')} for {count(len(quantities), kind)}. Give one for each "
            f"of {', '.join(quantities)}, in that order."
        )
    return names


def _periods(group: Group) -> dict[int, np.ndarray]:
    """The positions among the group's rows of each period that has any, from the first on."""
    order = np.lexsort((group.firm, group.calendar.period))
    periods, starts = np.unique(group.calendar.period[order], return_index=True)
    return dict(zip(periods.tolist(), np.split(order, starts[1:]), strict=True))


def _check_zeros(table: Table, rows: np.ndarray, names: tuple[str, ...], switched: np.ndarray) -> None:
    for name, flags in zip(names, switched.T, strict=True):
        if flags.any():
            raise DataError(
                f"{name} changes from or to zero in {table.where(rows[flags])}, where a geometric index has no value. "
                "Use method='fisher' or 'kendrick', which allow zeros."
            )
