"""The tables of a time-varying frontier."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchfrontier.analysis.accounting import account
from torchfrontier.core.errors import SpecificationError
from torchfrontier.data.calendar import Calendar
from torchfrontier.data.rows import Table
from torchfrontier.models.tv.blocks import StateBlocks
from torchfrontier.models.tv.fit import TimeVaryingFit
from torchfrontier.models.tv.options import blocks_of
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.results import Results
from torchfrontier.results.tables import banded, warn_unless_converged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Spans = int | Sequence[tuple[Any, Any]]


class TimeVaryingResults(Results):
    """The `Results` of `tv`. `effects()` holds the paths of the firms' intercepts."""

    member: Member[TimeVaryingFit]

    @property
    def _state_blocks(self) -> StateBlocks:
        return blocks_of(self.member.fit.estimator, self.member.layout.k)

    def slope_paths(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each term and period: the time, `term`, `estimate`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, periods = self.member, self.member.period_keys
        paths, errors = (
            member.of(part)[periods.index].T
            for part in (self.member.fit.beta_path, self.member.fit.beta_path_std_errors)
        )
        keys = periods.iloc[np.tile(np.arange(len(periods)), len(paths))]
        terms = np.repeat(np.array(member.group.design.names, dtype=object), len(periods))
        return member.labelled(keys, {"term": terms, **banded(paths.ravel(), errors.ravel(), level)})

    def common_trend(self, *, level: float = 0.95) -> pd.DataFrame:
        """The firms' mean effect, net of entry and exit: the time, `estimate`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, periods = self.member, self.member.period_keys
        mean, error = (
            member.of(part)[periods.index]
            for part in (self.member.fit.common_trend, self.member.fit.common_trend_std_errors)
        )
        return member.labelled(periods, banded(mean, error, level))

    def growth_accounting(self, *, spans: Spans | None = None) -> pd.DataFrame:
        """Each change in the response, `growth`, as `utc` + `btc` + `fa` + `noise`. `tfp` is `utc` + `btc`.

        There is a row for each row that has an earlier one of its firm, and `periods` counts the periods between them.

        Parameters
        ----------
        spans : int or list, optional
            Give each firm's averages per period instead, over the changes that end in each (first, last) pair of
            periods, or in each run of so many periods.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, group = self.member, self.member.group
        x, effect = group.design.x - member.of(self.member.fit.frontier.origin), member.by_row(self.member.fit.effect)
        changes = account(group.firm, group.calendar.period, group.design.y, x, member.slopes_by_row(), effect)
        columns = {"periods": changes.periods, **changes.parts}
        if spans is None:
            return member.table(columns, group.rows[changes.later])

        table, tables = pd.DataFrame(columns, index=group.firm[changes.later]), []
        for first, last, places in self._spans(spans):
            totals = table[np.isin(group.calendar.period[changes.later], places)].groupby(level=0).sum()
            means = {name: (totals[name] / totals["periods"]).to_numpy() for name in changes.parts}
            span = {
                "first": [first] * len(totals),
                "last": [last] * len(totals),
                "periods": totals["periods"].to_numpy(),
            }
            tables.append(member.labelled(member.firm_keys.iloc[totals.index], span | means))
        return pd.concat([part for part in tables if len(part)] or tables[:1], ignore_index=True)

    def plot_slope_paths(self, *, level: float = 0.95) -> "Figure":
        """A panel for each term whose slope varies, with its band.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import canvas, paths

        member, table = self.member, self.slope_paths(level=level)
        varying = [member.group.design.names[column] for column in self._state_blocks.varying]
        table = table[table["term"].isin(varying)]
        return paths.estimates(table, member.keys.time, table["term"], f"Bands are {canvas.percent(level)} intervals.")

    def plot_growth_accounting(self, *, spans: Spans | None = None) -> "Figure":
        """The parts of growth as stacked bars, by period and by firm. More than 30 firms are pooled in tenths.

        Parameters
        ----------
        spans : int or list, optional
            As in `growth_accounting`: draw a panel of the firms for each span of periods instead.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import paths

        if spans is not None:
            return paths.growth_over_spans(self.growth_accounting(spans=spans), self.member.keys.entity, "firm")
        return paths.growth(self.growth_accounting(), self.member.keys.time, self.member.keys.entity, "firm")

    def _spans(self, spans: Spans) -> list[tuple[Any, Any, np.ndarray]]:
        """The labels of each span's ends, and the places on the calendar of its periods."""
        times = self.member.period_keys[self.member.keys.time]
        if isinstance(spans, Integral) and not isinstance(spans, bool) and int(spans) > 0:
            runs = [run for _, run in times.iloc[1:].groupby((times.index[1:] - 1) // int(spans))]
            return [(run.iloc[0], run.iloc[-1], run.index.to_numpy()) for run in runs]
        # A slice of the whole table's periods, in the calendar's order, takes pandas' spellings of dates too.
        calendar = Calendar.of(self.member.keys.column(times.name).dropna())
        labels = [calendar.labels[place] for place in np.argsort(calendar.ticks)]
        every = pd.Series(labels, index=labels)
        try:
            chosen = [(first, last, every.loc[first:last]) for first, last in spans]  # type: ignore[union-attr]
            if chosen and all(len(within) for *_, within in chosen):
                return [(first, last, times.index[times.isin(within)].to_numpy()) for first, last, within in chosen]
        except (TypeError, ValueError, KeyError):
            pass
        example = [tuple(times.iloc[[0, -1]].tolist())]
        raise SpecificationError(
            f"spans must be a positive number of periods, or pairs of a first and a last period in the data, such as "
            f"{example}, not {spans!r}."
        )


def common_spans(spans: Spans, keys: Table) -> list[Any]:
    """Runs of so many periods of the whole table, which are the same for groups that start in different ones."""
    if not isinstance(spans, Integral) or isinstance(spans, bool) or int(spans) < 1:
        return list(spans) if isinstance(spans, Iterable) and spans else [spans]
    periods = keys.column(keys.time).dropna().drop_duplicates()
    times = periods.set_axis(Calendar.of(periods).periods(np.arange(len(periods)))).sort_index().iloc[1:]
    return [(run.iloc[0], run.iloc[-1]) for _, run in times.groupby((times.index - 1) // int(spans))]


class TimeVaryingCommentary(Commentary, of=TimeVaryingResults):
    result: TimeVaryingResults
    fit: TimeVaryingFit

    def blocks(self) -> list[Block]:
        member, varying = self.member, self.result._state_blocks.varying
        paths = member.of(self.fit.beta_path)[: member.group.calendar.length]
        rows = [
            [member.group.design.names[column], *map(number, (path[0], path[-1], path.mean(), path.min(), path.max()))]
            for column, path in enumerate(paths.T)
            if column in varying
        ]
        return [Block(["Path of the slope", "First", "Last", "Mean", "Min", "Max"], rows)] if rows else []

    def warnings(self) -> list[str]:
        design, blocks = self.member.group.design, self.result._state_blocks
        sizes = design.x[:, blocks.varying].std(0)
        if not blocks.slopes.orders or sizes.max() < 1000 * sizes.min():
            return []
        large, small = (design.names[blocks.varying[place]] for place in (sizes.argmax(), sizes.argmin()))
        return [
            f"{large} is measured in far larger numbers than {small}, yet their slopes share one standard deviation, "
            "so only the first can move. Rescale it, take its logarithm, or leave it out of varying."
        ]

    def notes(self) -> list[str]:
        if not self.result._state_blocks.varying:
            return []
        shifted = (
            ", and effects are intercepts where each varying term is at its minimum" if self.fit.estimator.shift else ""
        )
        return [f"The slopes shown with errors are the last period's{shifted}."]
