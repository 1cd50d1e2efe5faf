"""A Monte Carlo study's results as tables."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError, unknown
from torchfrontier.core.status import Status
from torchfrontier.data.quantities import column_names
from torchfrontier.results.averages import Averages, per_replication
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.simulation.columns import STATUS_COLUMNS
from torchfrontier.simulation.plan import Scenario
from torchfrontier.simulation.store import Arrays, Folder, Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAUSES = {
    "no_finite_optimum": "the likelihood kept rising as a parameter grew.",
    "iteration_limit": "the search gave up. Raise the estimator's max_iterations.",
    "singular": "the regressors were collinear, or absorbed by the model's effects.",
    "invalid_data": "the panel had too few periods or firms for the model, or values that are not finite.",
}


class Study:
    """From `torchfrontier.simulate`. One that was written to a folder reads its results from there when asked.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> study = tfr.simulate("dks1", estimators=["fe", "css"], n_firms=20, n_periods=8, replications=50)
    >>> study.table().index.tolist(), len(study.replications())
    (['fe', 'css'], 100)
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._study: dict[str, Any] = store.manifest["study"]
        self._labels = [estimator["label"] for estimator in self._study["estimators"]]
        scenarios = [Scenario(*scenario)._asdict() for scenario in self._study["scenarios"]]
        settings = self._study.get("settings", [{}] * len(scenarios))
        self._cells = [scenario | own for scenario, own in zip(scenarios, settings, strict=True)]

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Study":
        """The finished study in a folder. Its designs and estimators are not needed.

        Parameters
        ----------
        folder : str or path
            What `simulate` was given as `out`.

        Returns
        -------
        Study
        """
        return Study(Folder(Path(folder)))

    def __repr__(self) -> str:
        size = f"{len(self._study['scenarios'])} × {self._study['replications']:,}"
        return f"<Study: {size} replications of {', '.join(self._labels)}>"

    def table(self) -> pd.DataFrame:
        """A row per estimator, and per design, size and cell of the grid if `simulate` was given lists of those.

        Each metric is over the fits that converged, and is followed by its Monte Carlo standard error as `…_se`.

        Returns
        -------
        DataFrame
        """
        return self._indexed(self._rows)

    def replications(self) -> pd.DataFrame:
        """A row for each fit, with its `status`, its slopes and its metrics. Those of a failed fit are NaN.

        Returns
        -------
        DataFrame
        """
        statuses = np.array(list(Status), dtype=object)
        parts = []
        for index, cell in enumerate(self._cells):
            by_estimator: list[list[pd.DataFrame]] = [[] for _ in self._labels]
            for block in self._blocks(index):
                for tables, arrays in zip(by_estimator, block, strict=True):
                    slopes = {f"beta_x{j}": column for j, column in enumerate(arrays["beta"].T)}
                    columns = per_replication(arrays, **slopes)
                    tables.append(pd.DataFrame({"status": statuses[arrays["status"]], **columns}))
            for label, tables in zip(self._labels, by_estimator, strict=True):
                table = pd.concat(tables, ignore_index=True).reset_index(names="replication")
                parts.append(table.assign(**cell, estimator=label))
        return self._indexed(pd.concat(parts), "replication")

    def summary(self) -> Summary:
        """For each design and size, the metrics down and the estimators across, as papers print them.

        Returns
        -------
        Summary
        """
        study = self._study
        facts = [("Replications", f"{study['replications']:,}, seed {study['seed']}")]
        facts.append(
            (
                "True efficiency",
                "relative to each period's best firm" if study["efficiency"] == "relative" else "exp(-u)",
            )
        )
        if study["protocol"] == "paper":
            facts.append(("Protocol", "effects drawn once; correlations are of the scores' averages over replications"))
        if study["level"] is not None:
            facts.append(("Coverage", f"of {100 * study['level']:g}% intervals"))
        blocks = [
            _block(rows, list(self._cells[0])) for _, rows in self._rows.groupby(list(self._cells[0]), sort=False)
        ]
        notes = ["Over the fits that converged, with Monte Carlo standard errors in parentheses."]
        notes += [f"{status}: {cause}" for status, cause in _CAUSES.items() if self._rows[status].any()]
        return Summary("Monte Carlo study", facts, blocks, notes)

    def plot(
        self, metrics: str | Sequence[str] = ("mse_beta", "mse_efficiency", "spearman"), *, against: str | None = None
    ) -> "Figure":
        """The estimators side by side, with a panel for each of these columns of `table`.

        Parameters
        ----------
        metrics : str or list
            The columns.
        against : str, optional
            An axis of the study, such as "n_firms" or a parameter in `grid`, along which each estimator gets a line. By
            default the last in `grid`.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots.study import comparison, curves

        names = list(column_names("metrics", metrics))
        known = [name for name in self._rows if f"{name}_se" in self._rows]
        for name in names:
            if name not in known:
                raise SpecificationError(unknown("metric", name, known))
        axes = list(self._cells[0])
        if against is not None and against not in axes:
            raise SpecificationError(unknown("axis", against, axes))
        if against is not None or len(axes) > len(Scenario._fields):
            return curves(self._rows, names, against or axes[-1], axes, self._study["replications"])
        return comparison(self._rows, names, self._study["replications"])

    @cached_property
    def _rows(self) -> pd.DataFrame:
        rows = []
        for index, cell in enumerate(self._cells):
            averages = [Averages() for _ in self._labels]
            for block in self._blocks(index):
                for average, arrays in zip(averages, block, strict=True):
                    average.add(arrays)
            for label, average in zip(self._labels, averages, strict=True):
                rows.append({**cell, "estimator": label, **average.row()})
        table = pd.DataFrame(rows)
        return table[[name for name in table if name not in STATUS_COLUMNS] + list(STATUS_COLUMNS)]

    def _blocks(self, scenario: int) -> Iterator[list[Arrays]]:
        """Each block in turn, as the metrics of each estimator."""
        for block in self._store.blocks(scenario):
            arrays = self._store.read(block)
            if arrays is None:
                raise DataError(
                    f"The study is unfinished or damaged: replications {block.start:,} to {block.stop - 1:,} of "
                    f"{self._study['scenarios'][scenario][0]} are missing. Run it again into the same folder."
                )
            split: list[Arrays] = [{} for _ in self._labels]
            for key, values in arrays.items():
                estimator, _, name = key.partition("/")
                split[int(estimator)][name] = values
            yield split

    def _indexed(self, table: pd.DataFrame, *more: str) -> pd.DataFrame:
        grid = self._store.manifest["grid"]
        return table.drop(columns=[name for name in Scenario._fields if name not in grid]).set_index(
            [*grid, "estimator", *more]
        )


def _block(rows: pd.DataFrame, axes: list[str]) -> Block:
    design, firms, periods, *values = rows.iloc[0][axes]
    settings = "".join(f", {name} = {value}" for name, value in zip(axes[3:], values, strict=True))
    lines = []
    for name in (name for name in rows if f"{name}_se" in rows and rows[name].notna().any()):
        lines.append([str(name), *(f"{number(value)} " for value in rows[name])])
        lines.append(["", *("" if np.isnan(error) else f"({number(error)})" for error in rows[f"{name}_se"])])
    counted = [name for name in STATUS_COLUMNS if name == "failed" or (name != "replications" and rows[name].any())]
    footer = tuple([name, *(f"{n:,} " for n in rows[name])] for name in counted)
    return Block([f"{design}, {firms:,} × {periods:,}{settings}", *rows["estimator"]], lines, footer)
