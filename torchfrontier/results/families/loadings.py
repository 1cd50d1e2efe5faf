"""What the results of all factor models share."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from torchfrontier.models.als.fit import ShortPanelFit
from torchfrontier.models.factor.fit import FactorFit
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LoadingsResults(Results):
    member: Member[FactorFit | ShortPanelFit]

    @property
    def dimension(self) -> int:
        """The number of factors."""
        dimension = self.member.fit.dimension
        return self.member.fit.loadings.shape[-1] if dimension is None else int(self.member.of(dimension))

    def factors(self) -> pd.DataFrame:
        raise NotImplementedError

    def loadings(self) -> pd.DataFrame:
        """A row per firm: `loading_1`, `loading_2`, …. They are NaN for a firm with fewer periods than factors.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        keys, columns = self.member.firm_keys, numbered(self, "loading_{}", self.member.fit.loadings)
        return self.member.labelled(keys, {name: values[: len(keys)] for name, values in columns.items()})

    def plot_factors(self) -> "Figure":
        """A panel for each path of `factors`.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import paths

        return paths.factors(self.factors(), self.member.keys.period_column("plot_factors"))


class LoadingsCommentary(Commentary, of=LoadingsResults):
    result: LoadingsResults

    def notes(self) -> list[str]:
        short = int((np.bincount(self.member.group.firm) <= self.result.dimension).sum())
        return (
            [
                f"Firms with no more rows than factors ({short:,} here) are fitted exactly, so their scores include "
                "their noise."
            ]
            if short
            else []
        )


def period_table(result: LoadingsResults, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    warn_unless_converged(result)
    keys, columns = result.member.period_keys, {"common": result.member.of(result.member.fit.common)} | columns
    return result.member.labelled(keys, {name: values[keys.index] for name, values in columns.items()})


def numbered(result: LoadingsResults, name: str, values: Tensor) -> dict[str, np.ndarray]:
    return {name.format(r + 1): result.member.of(values)[:, r] for r in range(result.dimension)}
