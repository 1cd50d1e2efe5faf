"""The Malmquist index as a table, a summary and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchfrontier.analysis.dea.growth import malmquist_index
from torchfrontier.analysis.dea.options import MalmquistOptions
from torchfrontier.core.errors import warn
from torchfrontier.data.books import Books
from torchfrontier.data.succession import require_growth
from torchfrontier.results import dea_words
from torchfrontier.results.output.blocks import described
from torchfrontier.results.output.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MalmquistResults:
    def __init__(self, books: Books, options: MalmquistOptions) -> None:
        require_growth(books.table, books.groups, "The Malmquist index")
        rows, indices, intervals = malmquist_index(books, options)
        self._books, self._options, self._parts = books, options, list(indices)
        self.table: pd.DataFrame = books.labelled(rows, indices | intervals)
        remedy = "No mix of one period's firms can be compared with such a firm in the other period. "
        if options.rts == "crs":
            remedy += "Merge the inputs or outputs that are often zero."
        else:
            remedy += "Under rts='crs' one always can, unless some quantities are zero."
        self._warnings = dea_words.missing(books.table, rows, indices, remedy)
        if intervals:
            limits = [values for name, values in intervals.items() if name.startswith("lower")]
            lacking = np.asarray((np.isnan(limits) & ~np.isnan(list(indices.values()))).any(0))
            self._warnings += dea_words.undrawn(books.table, lacking)
        for message in self._warnings:
            warn(message)

    def summary(self) -> Summary:
        facts = dea_words.model_facts(self._books, self._options, "radial", self._options.orientation)
        table, notes = self.table, ["A value above 1 is an improvement on the period before."]
        if "lower" in table:
            rose, fell = (table["lower"] > 1).sum(), (table["upper"] < 1).sum()
            notes.append(
                f"The index's interval lies above 1 in {rose:,} of {len(table):,} rows, and below in {fell:,}. "
                "Intervals allow for no noise, and are too short with several inputs or outputs."
            )
        return Summary("Malmquist index", facts, [described(table[self._parts])], notes, tuple(self._warnings))

    def plot_malmquist(self) -> Figure:
        from torchfrontier.results.output.plots import dea

        return dea.growth(self.table[self._books.table.time], self.table[self._parts])
