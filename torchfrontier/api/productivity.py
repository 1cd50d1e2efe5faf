"""Productivity without a regression: `malmquist` and `tfp_index`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.analysis.dea.hull import Returns
from torchfrontier.analysis.dea.measures import Side
from torchfrontier.analysis.dea.options import MalmquistOptions
from torchfrontier.analysis.index_numbers import CHAINED, GEOMETRIC, IndexMethod, log_quantity_index
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.options import checked
from torchfrontier.data.books import Books, Headings
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.quantities import Columns, column_names
from torchfrontier.data.rivals import Frontier
from torchfrontier.data.rows import Table
from torchfrontier.data.succession import Succession, require_growth
from torchfrontier.results.malmquist import MalmquistResults


def malmquist(
    data: AnyFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    rts: Returns = "crs",
    orientation: Side = "output",
    frontier: Frontier = "period",
    decompose: bool = False,
    bootstrap: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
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
    rts : {"crs", "vrs", "nirs", "ndrs", "fdh"}
        The returns to scale, as in `dea`.
    orientation : {"output", "input"}
        Which side is scaled, as in `dea`.
    frontier : {"period", "sequential", "pooled"}
        A "sequential" frontier never falls back. Against a "pooled" one the index can be chained, and always exists.
    decompose : bool
        Add `pure_efficiency_change` and `scale_efficiency_change`, whose product is `efficiency_change`.
    bootstrap : int, optional
        A number of draws of Simar and Wilson's (1999) bootstrap. Adds `bias_corrected`, `lower` and `upper` for the
        index, and `lower:technical_change` and so on for its parts.
    level : float
        The coverage of those intervals.
    seed : int
        Fixes the draws.
    progress : bool
        Show a bar for them, on a terminal or in a notebook.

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
    return malmquist_results(**locals()).table


def malmquist_results(
    data: AnyFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    entity: Hashable | None,
    time: Hashable | None,
    by: Hashable | None,
    **options: Any,
) -> MalmquistResults:
    chosen = MalmquistOptions(**options)
    return MalmquistResults(Books.of(Table.of(data, entity, time, by), Headings.of(inputs, outputs)), chosen)


def tfp_index(
    data: AnyFrame,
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
    books = Books.of(Table.of(data, entity, time, by), Headings.of(inputs, outputs, input_prices, output_prices))
    roles = books.headings.roles
    if output_prices is None and roles.outputs.sum() > 1:
        raise SpecificationError("Several outputs need output_prices, a column for each, to weigh them.")
    require_growth(books.table, books.groups, "An index of productivity")

    output, used, change = np.full((3, len(data)), np.nan)
    for group in books.groups:
        rows, succession = group.rows, Succession.of(group)
        base = succession.previous if chained else succession.first
        for index, side in ((used, roles.inputs), (output, roles.outputs)):
            names, quantities, prices = books.headings.named(side), books.quantities[rows][:, side], books.prices[rows]
            prices = np.where(prices > 0, prices, 1.0)[:, side]  # a single output needs none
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
    return books.labelled(books.rows, columns)


def _check_zeros(table: Table, rows: np.ndarray, names: list[str], switched: np.ndarray) -> None:
    for name, flags in zip(names, switched.T, strict=True):
        if flags.any():
            raise DataError(
                f"{name} changes from or to zero in {table.where(rows[flags])}, where a geometric index has no value. "
                "Use method='fisher' or 'kendrick', which allow zeros."
            )
