"""How the firms were sampled: their weights, and the clusters that they come in."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.data.expression import Expression
from torchfrontier.data.rows import Table

_MOST_COPIES = 10_000_000


class FirmSampling(NamedTuple):
    """One group's, by firm."""

    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None  # numbered from 0
    copies: np.ndarray | None = None  # the firm that each further place on the grid repeats

    @property
    def as_counts(self) -> np.ndarray:
        """The weights. Fractions have no unit, and get a mean of 1, so that the likelihood is that of the sample."""
        assert self.weights is not None
        return self.weights if (self.weights == self.weights.round()).all() else self.weights / self.weights.mean()

    @property
    def places(self) -> int:
        """On the grid, after the firms' own."""
        return 0 if self.copies is None else len(self.copies)


class Sampling(NamedTuple):
    """The columns that say so."""

    weights: Hashable | None = None
    cluster: Hashable | None = None
    repeated_by: str | None = None
    """The model's name, if it can heed weights only by repeating firms."""

    @property
    def columns(self) -> list[Hashable]:
        for argument, name in (("weights", self.weights), ("cluster", self.cluster)):
            if not isinstance(name, Hashable):
                raise SpecificationError(f"{argument} must name a column of the data, not a {type(name).__name__}.")
        return [name for name in (self.weights, self.cluster) if name is not None]

    def of_firms(self, table: Table, rows: np.ndarray, firm: np.ndarray) -> FirmSampling:
        clusters = None
        if self.cluster is not None:
            codes = pd.factorize(table.column(self.cluster).iloc[rows], sort=True)[0]
            remedy = "A cluster holds whole firms. Give each firm one value, such as its first."
            clusters = _by_firm(codes, firm, table, rows, self.cluster, remedy)
        if self.weights is None:
            return FirmSampling(None, clusters)
        values = Expression.column(self.weights).numbers(table, rows)  # type: ignore[arg-type]
        if (values <= 0).any():
            raise DataError(
                f"The weight {self.weights} is zero or negative in {table.where(rows[values <= 0])}. Correct or drop "
                "those rows."
            )
        remedy = "A weight stands for whole firms. Give each firm one value, such as the mean of its weights."
        weights = _by_firm(values, firm, table, rows, self.weights, remedy)
        if self.repeated_by is None:
            return FirmSampling(weights, clusters)
        if (weights != weights.round()).any() or weights.sum() > _MOST_COPIES:
            raise DataError(
                f"{self.repeated_by} heeds weights by repeating firms, so {self.weights} must hold whole numbers that "
                f"sum to at most {_MOST_COPIES:,}. Scale and round them, or use a model that takes any weights: fe, "
                "kalman, sfa, bc92 or tre."
            )
        own = np.arange(len(weights))
        return FirmSampling(weights, own if clusters is None else clusters, own.repeat(weights.astype(int) - 1))


def _by_firm(
    values: np.ndarray, firm: np.ndarray, table: Table, rows: np.ndarray, column: Hashable, remedy: str
) -> np.ndarray:
    firsts: np.ndarray = values[np.unique(firm, return_index=True)[1]]
    if (changed := ~np.isclose(values, firsts[firm], rtol=1e-9, atol=0)).any():
        raise DataError(f"{column} changes within a firm, in {table.where(rows[changed])}. {remedy}")
    return firsts
