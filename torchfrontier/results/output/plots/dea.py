"""Figures of data envelopment analysis."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from torchfrontier.analysis.dea.benchmarking import Benchmarking
from torchfrontier.analysis.dea.hull import Aim, Hull
from torchfrontier.core.errors import DataError, SpecificationError, count
from torchfrontier.data.rows import Table, plain
from torchfrontier.results.output.plots import canvas, efficiency
from torchfrontier.results.output.plots.canvas import BLUE, COLOURS, GREY, Figure, Timeline, label, titled
from torchfrontier.results.scores import ScoreTable

_MOST_PEERS = 25


def ranking(scores: ScoreTable, time: Hashable | None, level: float) -> Figure:
    keys = scores.keys
    if keys.by is not None:
        frame = keys.frame.drop(columns=keys.by)
        names = zip(keys.column(keys.entity), keys.column(keys.by), strict=True)
        frame[keys.entity] = [f"{plain(firm)}, {plain(group)}" for firm, group in names]
        scores = scores._replace(keys=Table(frame, keys.entity, keys.time, None))
    return efficiency.ranking(scores, time, level)


def peers(counts: pd.DataFrame, rows: int) -> Figure:
    if counts.empty:
        raise DataError("No firm is the peer of another, so there is nothing to draw.")
    shown = counts[:_MOST_PEERS]
    figure, axes = canvas.single(1.1 + 0.19 * max(len(shown), 6), grid="x")
    names = [", ".join(label(key, 24) for key in keys[::-1]) for keys in shown.iloc[:, :-2].to_numpy(object)]
    axes.bar_label(axes.barh(range(len(shown)), shown["rows"], color=BLUE), fmt="{:,.0f}", padding=3, size=canvas.SMALL)
    axes.set_yticks(range(len(shown)), names)
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel=f"Rows that have this peer, of {rows:,}")
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=True))
    if len(counts) > len(shown):
        canvas.footnote(figure, f"The first {len(shown)} of {count(len(counts), 'peer')}.")
    return figure


def frontiers(study: Benchmarking, target: np.ndarray) -> Figure:
    books, table, shown = study.books, study.books.table, study.contests[: canvas.MOST_PANELS]
    if len(books.headings.names) > 2:
        raise SpecificationError("A frontier can be drawn for one input and one output. Use plot_ranking for more.")
    keys = [key for key in table.keys if key != table.entity]
    titles = [
        ", ".join(titled(key, own.iloc[0]) for key in keys if (own := table.column(key).iloc[each.rows]).nunique() == 1)
        for each, _ in shown
    ]
    figure, panels = canvas.panels([label(title, 40) for title in titles], grid="both")
    for axes, (contest, hull) in zip(panels, shown, strict=True):
        handles = _frontier(axes, hull, books.quantities[contest.rows], target[contest.rows], len(panels) > 1)
        axes.set(xlabel=label(books.headings.names[0]), ylabel=label(books.headings.names[1]))
    canvas.legend(figure, handles, ["Firms", "Frontier", "The way to the target"])
    if len(study.contests) > len(shown):
        canvas.footnote(figure, f"The first {len(shown)} of {len(study.contests):,} frontiers.")
    return figure


def _frontier(axes: Axes, hull: Hull, own: np.ndarray, target: np.ndarray, small: bool) -> list[Any]:
    ways = LineCollection(list(np.stack([own, target], 1)), colors=GREY, alpha=0.4, linewidths=0.6)
    axes.add_collection(ways)
    (firms,) = axes.plot(*own.T, "o", color=BLUE, markersize=2 if small else 3.5, zorder=3)
    corners, end = hull.peers[:, 0], 1.05 * max(own[:, 0].max(), hull.peers[:, 0].max())
    inputs = np.unique(np.r_[corners.min() * 1e-6, corners * (1 - 1e-6), corners, end])
    points = np.column_stack([inputs, np.full_like(inputs, hull.peers[:, 1].mean())])
    most = hull.best(points, Aim(points * [1, 0], points * [0, 1])).step * points[:, 1]
    most[np.isnan(most) & ~np.isnan(np.roll(most, -1))] = 0.0  # a drop to the axis, left of the smallest peer
    (line,) = axes.plot(inputs, most, color=COLOURS[1], linewidth=1.3)
    axes.set(xlim=(0, end), ylim=(0, 1.1 * np.nanmax(np.r_[own[:, 1], target[:, 1], hull.peers[:, 1]])))
    return [firms, line, ways]


def growth(periods: "pd.Series[Any]", parts: pd.DataFrame) -> Figure:
    """The geometric means of the rows that have every part, so that the parts' means multiply to the index's."""
    complete = parts.notna().all(axis=1).to_numpy()
    if not complete.any():
        raise DataError("No row has an index, so there is nothing to draw.")
    timeline = Timeline(periods[complete])
    means = parts[complete].apply(np.log).groupby(timeline.places).mean().apply(np.exp)
    figure, axes = canvas.single()
    axes.axhline(1, color=GREY, linewidth=0.8)
    lines = [
        timeline.line(axes, means[name], **canvas.line_style(place), linewidth=1.1 if place else 2.2)
        for place, name in enumerate(means)
    ]
    timeline.mark(axes)
    axes.set_ylabel("Ratio to the period before")
    canvas.legend(figure, lines, [str(name).replace("_", " ").capitalize() for name in means])
    canvas.footnote(figure, "Geometric means over the firms.")
    return figure
