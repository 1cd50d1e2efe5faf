"""The fits of many groups, from `fit(..., by=...)`."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial, wraps
from inspect import isfunction
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError, unknown, warn
from torchfrontier.core.fit import Fit
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.new_rows import table_like
from torchfrontier.data.rows import plain, show
from torchfrontier.results.families.tv import Spans, common_spans
from torchfrontier.results.group_summary import summarise_groups
from torchfrontier.results.grouped_bootstrap import GroupedBootstrap
from torchfrontier.results.mapping import ResultsByLabel, by_label, index_of
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Summary
from torchfrontier.results.results import Results
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.frontiers import archive_members
from torchfrontier.results.saving.method import archived, describe_mapping
from torchfrontier.results.score_views import scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.summaries import parameter_names
from torchfrontier.results.tally import tallied
from torchfrontier.results.targets import Benchmark
from torchfrontier.results.tidy import COLUMNS, tidy_values
from torchfrontier.simulation.bootstrap import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value = TypeVar("Value")


class GroupedResults(ResultsByLabel[Results]):
    """Maps each group to its `Results`. A group that could not be fitted has NaN values, a status and a message.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> villages = tfr.fit(formula, farms, entity="id", time="season", model="fe", by="region")
    >>> villages.params.shape, bool(villages.converged.all())
    ((6, 2), True)
    """

    def __init__(self, by: Hashable, results: dict[Hashable, Results], ungrouped_rows: int) -> None:
        super().__init__(by, results)
        self._ungrouped_rows = ungrouped_rows

    def __getattr__(self, name: str) -> Callable[..., pd.DataFrame]:
        """Any other method of the groups' `Results` that gives a DataFrame gives that of all fitted groups."""
        method = (
            None
            if name.startswith("_")
            else getattr(type(getattr(first := next(iter(self.values())), "net", first)), name, None)
        )
        if not isfunction(method) or method.__annotations__.get("return") not in (pd.DataFrame, "pd.DataFrame"):
            raise AttributeError(f"GroupedResults has no {name!r}. If one group's Results has it, use results[group].")

        @wraps(method)
        def over_groups(*arguments: Any, **options: Any) -> pd.DataFrame:
            return self._joined(self._each(name, lambda result: getattr(result, name)(*arguments, **options)))

        return over_groups

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.values())
        return f"<GroupedResults by {self.by}: {len(self):,} groups, {converged:,} converged>"

    @property
    def params(self) -> pd.DataFrame:
        """A row per group and a column per parameter."""
        return self._by_group(lambda fit: fit.params)

    @property
    def std_errors(self) -> pd.DataFrame:
        return self._by_group(lambda fit: fit.std_errors)

    @property
    def loglik(self) -> "pd.Series[float]":
        """Each group's log-likelihood."""
        return by_label(self, "loglik")

    @property
    def aic(self) -> "pd.Series[float]":
        """Each group's Akaike criterion."""
        return by_label(self, "aic")

    @property
    def bic(self) -> "pd.Series[float]":
        """Each group's Bayesian criterion."""
        return by_label(self, "bic")

    def bootstrap(
        self, draws: int = 1000, *, method: Method = "firms", seed: int = 0, memory: float = 1.0
    ) -> GroupedBootstrap:
        """`Results.bootstrap` of each group that converged. A group's draws are those that it would get alone.

        Parameters
        ----------
        draws : int
            How many resamples are fitted.
        method : {"firms", "parametric"}
            Resample "firms" with replacement, or draw "parametric" data from the fitted model.
        seed : int
            Fixes the random draws.
        memory : float
            Roughly how many gigabytes the batch may take.

        Returns
        -------
        GroupedBootstrap
        """
        bootstrap = partial(Results.bootstrap, draws=draws, method=method, seed=seed, memory=memory)
        return GroupedBootstrap(self.by, self._joined, self._each("bootstrap", bootstrap))

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Results.tidy` of all groups, indexed by group and parameter.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        members = [result.member for result in self.values()]
        groups = index_of(self).repeat([member.layout.size for member in members])
        names = pd.Index([name for member in members for name in member.name_list], name="parameter", dtype=str)
        index = pd.MultiIndex.from_arrays([groups, names])
        return pd.DataFrame(np.concatenate(tidy_values(members, level)), index=index, columns=COLUMNS)

    def ranking(self, *, time: Hashable | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's firms from the most efficient down, one group after another.

        Parameters
        ----------
        time : optional
            A period, whose scores are ranked in place of each firm's mean.
        level : float
            Of the intervals.

        Returns
        -------
        DataFrame
            As from `Results.ranking`, with the group in a column.
        """
        table, keys = self.efficiency(level=level), next(iter(self.values())).member.keys
        ranked = ScoreTable.of(table, keys).ranking(time)
        places = index_of(self).get_indexer(pd.Index(ranked[self.by], tupleize_cols=False))
        scored_places, when = set(places), "" if time is None else f" in {show(time)}"
        if lost := [g for place, g in enumerate(self) if place not in scored_places and self[g].member.estimated]:
            warn(f"ranking() leaves out {tallied(self.by, ((g, f', which has no scores{when}.') for g in lost))}")
        return ranked.iloc[np.argsort(places, kind="stable")].reset_index(drop=True)

    def efficiency(self, *, data: AnyFrame | None = None, level: float = 0.95) -> pd.DataFrame:
        """`Results.efficiency` of all groups, in the order of the data. Each has its own frontier.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows, with the column of the groups.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        if data is not None:
            return self._applied("efficiency", data, level=level)
        return self._by_row(lambda member: member.efficiency_columns(level))

    def predict(self, data: AnyFrame | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """`Results.predict` of all groups, in the order of the data.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows, with the column of the groups.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._applied("predict", data, level=level)

    def targets(
        self,
        benchmark: Benchmark = "frontier",
        *,
        data: AnyFrame | None = None,
        time: Hashable | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`Results.targets` of all groups, each against its own benchmark.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        data : DataFrame, optional
            Other rows, with the column of the groups.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._applied("targets", data, benchmark=benchmark, time=time, level=level)

    def effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Results.effects` of all groups, in the order of the data.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._by_row(lambda member: member.effect_columns(level))

    def summary(self) -> Summary:
        """One table: the groups side by side, a row for each, or past 50 the distribution of their estimates.

        Returns
        -------
        Summary
        """
        return summarise_groups(self, self.by, self._ungrouped_rows)

    def plot_mean_efficiency(self) -> "Figure":
        """A line for each group that converged. Of more than 12, the three highest and lowest are named.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import several

        return several.means({None: self._scores()}, by=self.by, models=False)

    def plot_distribution(self) -> "Figure":
        """A box for each group that converged. Of more than 40, the 20 highest and lowest are shown.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import several

        return several.boxes({group: s.values["efficiency"].to_numpy() for group, s in self._scores().items()}, self.by)

    def plot_growth_accounting(self, *, spans: Spans | None = None, entity: Hashable | None = None) -> "Figure":
        """For `tv`: the parts of growth by period and by group. More than 30 groups are pooled in tenths.

        Parameters
        ----------
        spans : int or list, optional
            As in `growth_accounting`: draw a panel of the groups for each span of periods instead.
        entity : label, optional
            Show this firm in each group, such as one country's sectors, in place of the mean of the firms.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import paths

        first = next(iter(self.values()))
        if not hasattr(first, "growth_accounting"):
            raise SpecificationError(f"{first.estimator.name} has no growth accounting. Fit model='tv'.")
        converged = GroupedResults(self.by, {group: self[group] for group in self._scores()}, 0)
        keys = first.member.keys
        if spans is None:
            table = converged.growth_accounting()
        else:
            table = pd.concat(converged.growth_accounting(spans=[span]) for span in common_spans(spans, keys))
        if entity is not None:
            table = table.iloc[replace(keys, frame=table).rows_with(keys.entity, entity, np.arange(len(table)))]
        if spans is not None:
            return paths.growth_over_spans(table, self.by, "group")
        return paths.growth(table, keys.time, self.by, "group")

    def _each(self, name: str, method: Callable[[Results], Value]) -> dict[Hashable, Value]:
        """For the groups that have values. One that refuses is left out with a warning, unless all do."""
        values, refusals = {}, {}
        for group, result in self.items():
            try:
                if result.member.estimated:
                    values[group] = method(result)
            except DataError as error:
                refusals[group] = error
        if refusals and not values:
            raise next(iter(refusals.values()))
        if refusals:
            warn(f"{name}() leaves out {tallied(self.by, ((group, f'. {why}') for group, why in refusals.items()))}")
        return values

    def _applied(self, name: str, data: AnyFrame | None, **options: Any) -> pd.DataFrame:
        """Each group's method on its part of a table, or on its own rows."""
        if data is None:
            return self._joined(self._each(name, lambda result: getattr(result, name)(**options)))
        table = table_like(next(iter(self.values())).member.keys, data, grouped=True)
        frame, fitted = (
            table.frame.reset_index(drop=True),
            {plain(group): result for group, result in self.items() if result.member.estimated},
        )
        labels = table.column(self.by).astype(object).map(plain).to_numpy()
        strays = np.flatnonzero(~pd.Index(labels).isin(list(fitted)))
        if len(strays) == len(frame):
            raise DataError(f"No row is of a group that has been fitted. {unknown(str(self.by), labels[0], fitted)}")
        if len(strays):
            warn(f"{name}() leaves out {table.where(strays)}, whose {self.by} has no fit.")
        own = {label: rows for label, rows in frame.groupby(pd.Series(labels), sort=False) if label in fitted}
        parts = [getattr(fitted[label], name)(data=rows, **options) for label, rows in own.items()]
        joined: pd.DataFrame = pd.concat(parts).sort_index()
        return joined.set_axis(table.frame.index[joined.index])

    def _scores(self) -> dict[Hashable, ScoreTable]:
        if not any(result.converged for result in self.values()):
            raise DataError("No group converged, so there is nothing to draw. See each one's message.")
        return {group: scored(result, None) for group, result in self.items() if result.converged}

    def _joined(self, tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
        """With the data's order and index if they have its keys, and indexed by group if no column names it."""
        joined = pd.concat(list(tables.values()))
        if self.by not in joined.columns:
            groups = pd.Index(list(tables), name=self.by, tupleize_cols=False).repeat(list(map(len, tables.values())))
            levels = map(joined.index.get_level_values, range(joined.index.nlevels))
            return joined.set_axis(pd.MultiIndex.from_arrays([groups, *levels]))
        members = [self[group].member for group in tables]
        rows, keys = np.concatenate([member.group.rows for member in members]), members[0].keys.frame
        if joined.columns[: keys.shape[1]].equals(keys.columns):
            cells, wanted = (pd.MultiIndex.from_frame(table[keys.columns]) for table in (keys.iloc[rows], joined))
            return joined.iloc[np.argsort(rows[cells.get_indexer(wanted)], kind="stable")]
        return joined.reset_index(drop=True)

    def _by_group(self, values: Callable[[Fit], Tensor]) -> pd.DataFrame:
        members = [result.member for result in self.values()]
        batches = {fit: values(fit).tolist() for fit in {member.fit for member in members}}
        rows = [dict(zip(member.name_list, batches[member.fit][member.index], strict=True)) for member in members]
        table = pd.DataFrame(rows, index=index_of(self))
        return table[parameter_names(self.values())].rename_axis(columns="parameter")

    def _by_row(self, columns: Callable[[Member], dict[str, np.ndarray]]) -> pd.DataFrame:
        stopped = [group for group, result in self.items() if not result.converged and result.member.estimated]
        if stopped:
            warn(
                f"Some scores are not estimates, because their group did not converge. {describe_groups(self, stopped)}"
            )
        members = [result.member for result in self.values()]
        rows = np.concatenate([member.group.rows for member in members])
        order, parts = np.argsort(rows), [columns(member) for member in members]
        return members[0].table(
            {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}, rows[order]
        )


@archived.register
def _archived(results: GroupedResults) -> Archive:
    archive = archive_members([result.member for result in results.values()], grouped=True)
    archive.description |= {"ungrouped_rows": results._ungrouped_rows, "mapping": describe_mapping(results.by, results)}
    return archive


def describe_groups(results: GroupedResults, groups: list[Hashable]) -> str:
    """The statuses and the messages of these groups, each kind once."""
    return tallied(results.by, ((group, f" ({results[group].status}): {results[group].message}") for group in groups))
