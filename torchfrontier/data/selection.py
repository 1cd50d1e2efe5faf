"""The rows that a selection equation explains, but that have no part in the frontier."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.data.formula import DesignMatrices, Formula
from torchfrontier.data.rows import Table


class Unselected(NamedTuple):
    """One group's, in cells of its grid that are otherwise empty. Firms that are never selected come last."""

    firm: np.ndarray
    period: np.ndarray  # any that is free, since a probit has no use for time
    z: np.ndarray  # [row, m], with 0 for the indicator
    indicator: np.ndarray  # its place

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.firm.max(initial=-1)) + 1, int(self.period.max(initial=-1)) + 1


def not_selected(table: Table, equation: Formula) -> np.ndarray:
    """[row]: where the indicator is known to be 0."""
    known = np.flatnonzero(~np.any([table.column(name).isna().to_numpy() for name in equation.response.columns], 0))
    values, flags = equation.response.numbers(table, known), np.zeros(len(table.frame), bool)
    if (odd := (values != 0) & (values != 1)).any():
        raise DataError(
            f"The indicator {equation.response.text} of selection is neither 0 nor 1 in {table.where(known[odd])}. "
            "Recode it, or write a comparison, such as I(output > 0)."
        )
    flags[known] = values == 0
    return flags


def unselected(
    table: Table,
    rows: np.ndarray,
    firm: np.ndarray,
    taken: tuple[np.ndarray, np.ndarray],
    equation: Formula,
    design: DesignMatrices,
) -> Unselected:
    """firm: of each of these rows. taken: the firm and the period of each selected row, whose design this is."""
    z, indicator = (
        np.zeros((len(rows), len(design.covariates))),
        np.array(design.covariates.index(equation.response.text)),
    )
    if len(rows) == 0 or design.learnt is None:
        return Unselected(firm, firm, z, indicator)
    named = equation.regressors(replace(table, learnt=replace(design.learnt, fixed=True)), rows)
    z[:, [design.covariates.index(name) for name in named.names]] = named.x
    counts = np.bincount(np.r_[firm, taken[0]])
    occupied = np.zeros((len(counts), max(counts.max(), taken[1].max(initial=0) + 1)), bool)
    occupied[taken] = True
    turn = pd.Series(firm).groupby(firm).cumcount().to_numpy()
    return Unselected(firm, occupied.argsort(1, kind="stable")[firm, turn], z, indicator)
