"""A ranking and figures, for any results that have a table of efficiency."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING

import pandas as pd

from torchfrontier.core.errors import SpecificationError
from torchfrontier.results.scores import ScoreTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@singledispatch
def scored(results: object, level: float | None) -> ScoreTable:
    """With intervals at this level, if one is given and there are any. Each kind of results registers its own."""
    raise NotImplementedError


class ScoreViews:
    """For results that have an `efficiency` table. Figures are matplotlib's: save one with its `savefig`."""

    def ranking(self, *, time: Hashable | None = None, level: float = 0.95) -> pd.DataFrame:
        """A row per firm, the best first: `rank`, the firm, and its mean `efficiency` over so many `periods`.

        Where there are intervals, `lower` and `upper` are the means of their limits. That is the firm's own interval
        if its efficiency is constant, and otherwise errs on the wide side.

        Parameters
        ----------
        time : label, optional
            Rank the firms of this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return scored(self, level).ranking(time).reset_index(drop=True)

    def plot_ranking(self, *, time: Hashable | None = None, level: float = 0.95) -> Figure:
        """`ranking`, with its intervals. Of more than 40 firms, the best and the worst ten are named.

        Parameters
        ----------
        time : label, optional
            Rank the firms of this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import efficiency

        return efficiency.ranking(scored(self, level), time, level)

    def plot_efficiency(self, *, entity: Hashable | Sequence[Hashable] | None = None, level: float = 0.95) -> Figure:
        """Firms' paths with their intervals, a panel each, over the range of all firms.

        Parameters
        ----------
        entity : label or list, optional
            Up to 24 firms. By default all of up to 12, or else six that are spread over the ranking.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import efficiency

        if isinstance(entity, set | frozenset):
            raise SpecificationError("entity must name a firm, or list firms in the order of their panels.")
        return efficiency.paths(scored(self, level), entity, level)

    def plot_mean_efficiency(self) -> Figure:
        """Each period's mean score, over the range of the firms.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import efficiency

        return efficiency.mean(scored(self, None))

    def plot_distribution(self) -> Figure:
        """A histogram of the scores of all rows.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import efficiency

        return efficiency.distribution(scored(self, None))
