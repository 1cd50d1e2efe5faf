"""What data envelopment analysis found, as tables, a summary and figures."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchfrontier.analysis.dea import columns
from torchfrontier.analysis.dea.benchmarking import Benchmarking
from torchfrontier.analysis.dea.bootstrap import corrected
from torchfrontier.analysis.dea.programmes import INFEASIBLE, TOLERANCE
from torchfrontier.core.errors import SpecificationError, warn
from torchfrontier.core.options import checked_level
from torchfrontier.data.rows import with_columns
from torchfrontier.results import dea_words
from torchfrontier.results.dea_regression import Determinants, Regressions
from torchfrontier.results.output.blocks import described, listed
from torchfrontier.results.output.summary import Summary
from torchfrontier.results.score_views import ScoreViews, scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.system.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEERS_IN_SUMMARY = 10


class DeaResults(ScoreViews):
    """What `fit_dea` returns: scores, peers, targets and their figures. `write_report` puts them on one page.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states").query("year == 1986")
    >>> result = tfr.fit_dea(states, inputs=["pc", "emp"], outputs="gsp", entity="state")
    >>> result.targets().columns.tolist()
    ['state', 'variable', 'actual', 'target', 'change', 'slack']
    """

    def __init__(self, study: Benchmarking, determinants: Determinants | None = None, *, slacks: bool = True) -> None:
        """slacks: whether peers and targets will be wanted."""
        books, options = study.books, study.options
        self._study, self._found = study, study.benchmarks(slacks=slacks)
        efficiency, mix = self._found.efficiency, self._found.mix
        self._scores = {"efficiency": efficiency} | ({"distance": mix.step} if options.measure == "directional" else {})
        if not study.enclosed:
            self._scores["feasible"] = ~np.isnan(mix.step if options.measure == "directional" else efficiency)
        self._others = columns.of_scale(study, efficiency) | columns.at_prices(study, efficiency)
        self._warnings = dea_words.unsolved(study, self._scores | self._others, mix.status == INFEASIBLE)
        self._errors, self._regressions = None, None
        if options.bootstrap:
            with progress_bar(options.bootstrap * len(study.contests), "draws", shown=options.progress) as bar:
                self._errors = study.score_errors(options.bootstrap, bar.update)
            self._warnings += dea_words.undrawn(books.table, np.isnan(self._errors[0]) & ~np.isnan(efficiency))
        if determinants is not None:
            self._regressions = Regressions(study, efficiency, determinants)
            self._warnings += self._regressions.warnings
        for message in self._warnings:
            warn(message)

    def __repr__(self) -> str:
        return str(self.summary())

    def efficiency(self, *, level: float | None = None) -> pd.DataFrame:
        """The table that `torchfrontier.dea` returns.

        Parameters
        ----------
        level : float, optional
            The coverage of the bootstrap's intervals, if not that which the fit was given.

        Returns
        -------
        DataFrame
        """
        study, table = self._study, dict(self._scores)
        if self._errors is not None:
            table |= corrected(self._found.efficiency, self._errors, self._level(level))
        table |= self._others
        if study.options.slacks:
            table |= columns.of_targets(study, self._found)
        if study.options.shadow_prices:
            table |= columns.of_shadow_prices(study, self._found)
        return study.books.labelled(study.books.rows, table)

    def peers(self) -> pd.DataFrame:
        """The table that `torchfrontier.dea_peers` returns.

        Returns
        -------
        DataFrame
        """
        study, links = self._study, self._links
        table = self._peer_keys(links["peer"].to_numpy()) | {"weight": links["weight"].to_numpy()}
        if study.contests[0][1].has_idle_peers:
            table["idle_weight"] = links["idle_weight"].to_numpy()
        return self._beside(links["row"].to_numpy(), table)

    def targets(self) -> pd.DataFrame:
        """A row for each row of the data and each `variable`, in its own units.

        `change` is `target` less `actual`, and `slack` the part of it that the score does not count, as a gain.

        Returns
        -------
        DataFrame
        """
        books = self._study.books
        names = np.array(books.headings.names, dtype=object)
        actual, target, slack = (
            values[books.rows].ravel() for values in (books.quantities, self._found.target, self._found.slack)
        )
        table = {"variable": np.tile(names, len(books.rows)), "actual": actual, "target": target}
        return self._beside(books.rows.repeat(len(names)), table | {"change": target - actual, "slack": slack})

    def peer_counts(self) -> pd.DataFrame:
        """A row for each firm that is a `peer` of others: for how many `rows` of the data, and their total `weight`.

        Returns
        -------
        DataFrame
        """
        study, links = self._study, self._links
        if study.own_rivals:
            firms = study.rivals.firms(study.books)[0]
            links = links[firms[links["row"]] != firms[links["peer"]]]
        table = study.books.table
        keys = table.frame[[] if table.by is None else [table.by]].iloc[links["row"]].reset_index(drop=True)
        keys = with_columns(keys, {"peer": self._peer_keys(links["peer"].to_numpy())["peer"]})
        grouped = links.reset_index(drop=True).groupby([keys[key] for key in keys], observed=True, sort=False)
        counts: pd.DataFrame = grouped.agg(rows=("row", "nunique"), weight=("weight", "sum"))
        return counts.sort_values(["rows", "weight"], ascending=False).reset_index()

    def tidy(self, *, level: float | None = None) -> pd.DataFrame:
        """The regression of 1 / efficiency on the determinants: a row for each term, and one for `sigma`.

        Beside the `estimate` are its `std_error`, `lower`, `upper` and `pvalue`, and the `marginal_effect` on the
        expected distance with `effect_lower` and `effect_upper`. A positive one goes with lower efficiency.

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals, if not that which the fit was given.

        Returns
        -------
        DataFrame
        """
        if self._regressions is None:
            raise SpecificationError("There is no regression. Fit again with determinants, such as '~ age + size'.")
        return self._regressions.table(self._level(level))

    def summary(self) -> Summary:
        """The model, the distribution of the scores, the main peers, any regression, and what to beware of.

        Returns
        -------
        Summary
        """
        study, table = self._study, self.efficiency()
        measured = [name for name in table.columns.drop(study.books.table.keys) if not name.startswith("shadow_")]
        blocks = [described(table[measured])]
        if "returns_to_scale" in table:
            blocks.append(listed(table["returns_to_scale"].value_counts().to_frame("rows")))
        if len(counts := self.peer_counts()):
            blocks.append(listed(counts.set_index(list(counts.columns[:-2]))[:_PEERS_IN_SUMMARY]))
        notes = dea_words.remarks(study, self._found.efficiency)
        if self._regressions is not None:
            blocks.append(listed(self.tidy()))
            notes.append(self._regressions.note)
        facts = dea_words.facts(study, self._found.efficiency)
        return Summary("Data envelopment analysis", facts, blocks, notes, tuple(self._warnings))

    def plot_ranking(self, *, time: Hashable | None = None, level: float | None = None) -> Figure:
        """`ranking`, with any intervals, and with all groups in one. Past 40 firms, the best and worst ten are named.

        Parameters
        ----------
        time : label, optional
            Rank the firms of this period alone.
        level : float, optional
            The coverage of the intervals, if not that which the fit was given.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import dea

        return dea.ranking(scored(self, self._level(level)), time, self._level(level))

    def plot_peers(self) -> Figure:
        """`peer_counts`: the firms on whose figures the others' scores rest.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import dea

        return dea.peers(self.peer_counts(), len(self._study.books.rows))

    def plot_frontier(self) -> Figure:
        """With one input and one output: the firms, the frontier, and the way to each target. A panel a frontier.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import dea

        return dea.frontiers(self._study, self._found.target)

    @cached_property
    def _links(self) -> pd.DataFrame:
        """A row for each row of the data and each row of its peers, the heaviest first."""
        mix, rivals = self._found.mix, self._study.rivals
        row, place = np.nonzero(mix.weights > 0)
        peer, weight, idle = (values[row, place] for values in (mix.peers, mix.weights, mix.idle))
        target = self._found.target[row]
        share = weight * (rivals.quantities[peer] / np.where(target > 0, target, np.inf)).max(1, initial=0)
        links = pd.DataFrame({"row": row, "peer": peer, "weight": weight * ~idle, "idle_weight": weight * idle})
        real = np.maximum(share, weight) > TOLERANCE / 100  # and not rounding
        joined: pd.DataFrame = links[real].groupby(["row", "peer"], as_index=False).sum()
        return joined.sort_values(["row", "weight"], ascending=[True, False])

    def _peer_keys(self, peers: np.ndarray) -> dict[str, object]:
        table, study = self._study.rivals.table, self._study
        keys: dict[str, object] = {"peer": table.column(table.entity).iloc[peers].array}
        if table.time is not None and (study.options.frontier != "period" or not study.own_rivals):
            keys[f"peer_{table.time}"] = table.column(table.time).iloc[peers].array
        return keys

    def _beside(self, rows: np.ndarray, table: dict[str, object]) -> pd.DataFrame:
        keys = self._study.books.table
        return with_columns(keys.frame[keys.keys].iloc[rows].reset_index(drop=True), table)

    def _level(self, level: float | None) -> float:
        return self._study.options.level if level is None else checked_level(level)


@scored.register
def _scored(results: DeaResults, level: float | None) -> ScoreTable:
    table = results.efficiency(level=level)
    table = table.drop(columns=["lower", "upper"], errors="ignore") if level is None else table
    return ScoreTable.of(table, results._study.books.table)
