"""Figures of one fit's efficiency scores."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.results.output.plots import canvas
from torchfrontier.results.output.plots.canvas import (
    BLUE,
    COLOURS,
    FAINT,
    GREY,
    Figure,
    Timeline,
    label,
    percent,
    titled,
)
from torchfrontier.results.scores import ScoreTable

_ALL_NAMED, _ENDS = 40, 10
_ALL_PATHS, _SIGMA = 12, 6
_FEW = 20
"""Firms, up to which their whole range is shown, and not its percentiles."""
_NO_WIDTH = "There are no intervals: the model takes these scores to be exact."


def ranking(scores: ScoreTable, time: Hashable | None, level: float) -> Figure:
    table, entity = scores.ranking(time), scores.keys.entity
    title = "Mean efficiency" if table["periods"].max() > 1 else "Efficiency"
    title += "" if time is None else f" in {label(time)}"
    if len(table) <= _ALL_NAMED:
        figure, axes = canvas.single(1.1 + 0.19 * max(len(table), 6), grid="x")
        _named(axes, table, entity).set(xlabel=title, ylabel=label(entity))
    else:
        figure = canvas.blank(4.8)
        grid = figure.add_gridspec(2, 2, width_ratios=(3, 2))
        _every_rank(canvas.styled(figure.add_subplot(grid[:, 0])), table).set_ylabel(title)
        for row, (name, part) in enumerate((("Best", table[:_ENDS]), ("Worst", table[-_ENDS:]))):
            axes = _named(canvas.styled(figure.add_subplot(grid[row, 1]), "x"), part, entity, 22)
            axes.set_title(f"{name} {_ENDS}", fontsize=canvas.TEXT, loc="left")
        axes.set_xlabel(title)
    if "lower" in table and not _have_width(table):
        canvas.footnote(figure, _NO_WIDTH)
    elif "lower" in table:
        averaged = ", averaged over each firm's periods" if table["periods"].max() > 1 else ""
        canvas.footnote(figure, f"Bars are {percent(level)} intervals{averaged}.")
    return figure


def _have_width(table: pd.DataFrame) -> bool:
    return bool((table["upper"] - table["lower"] > 1e-3 * table["efficiency"]).any())


def _named(axes: Axes, table: pd.DataFrame, entity: Hashable, most: int = 32) -> Axes:
    places = np.arange(len(table))
    if "lower" in table:
        axes.hlines(places, table["lower"], table["upper"], color=BLUE, alpha=0.35, linewidth=3)
    axes.plot(table["efficiency"], places, "o", color=BLUE, markersize=4)
    axes.set_yticks(places, [label(name, most) for name in table[entity]])
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    return axes


def _every_rank(axes: Axes, table: pd.DataFrame) -> Axes:
    """Thousands of marks are drawn as pixels, which keeps a PDF small."""
    places, many = np.arange(1, len(table) + 1), len(table) > 1000
    if "lower" in table:
        width = np.clip(150 / len(table), 0.3, 2)
        axes.vlines(places, table["lower"], table["upper"], color="#A6CEE4", linewidth=width, rasterized=many)
    axes.plot(places, table["efficiency"], color=BLUE, linewidth=1.4)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel(f"Rank among {count(len(table), 'firm')}")
    return axes


def paths(scores: ScoreTable, entity: Any, level: float) -> Figure:
    keys, firms, table = scores.keys, scores.firms, scores.ranking(None)
    timeline = Timeline(keys.column(keys.period_column("plot_efficiency")))
    if entity is None:
        spread = np.linspace(0, len(table) - 1, _SIGMA).round().astype(int)
        shown = table if len(table) <= _ALL_PATHS else table.iloc[spread]
    else:
        several = isinstance(entity, Iterable) and not isinstance(entity, str | bytes)
        names = list(entity) if several else [entity]
        if not 0 < len(names) <= canvas.MOST_PANELS:
            raise SpecificationError(f"entity names {len(names):,} firms. Choose from 1 to {canvas.MOST_PANELS}.")
        shown = table.loc[[firms[keys.rows_with(keys.entity, name, np.arange(len(firms)))[0]] for name in names]]

    names = [label(titled(keys.entity, name), 24) for name in shown[keys.entity]]
    gap = " " if max(map(len, names)) <= 12 else "\n"
    titles = [f"{name}{gap}(rank {rank:,})" for name, rank in zip(names, shown["rank"], strict=True)]
    figure, panels = canvas.panels(titles, same_scale=True)
    low, high, extent = _range(scores, timeline)
    for axes, firm in zip(panels, shown.index, strict=True):
        own = scores.values[firms == firm].set_axis(timeline.places[firms == firm])
        timeline.band(axes, low, high, FAINT, 0.7)
        if "lower" in own:
            timeline.band(axes, own["lower"], own["upper"], BLUE, 0.25)
        timeline.line(axes, own["efficiency"])
        timeline.mark(axes, named=len(panels) < 3)
    figure.supylabel("Efficiency", fontsize=canvas.TEXT)
    bands = ""
    if "lower" in scores.values:
        bands = f"Blue bands are {percent(level)} intervals. " if _have_width(scores.values) else f"{_NO_WIDTH} "
    canvas.footnote(figure, f"{bands}Grey is {extent}.")
    return figure


def mean(scores: ScoreTable) -> Figure:
    timeline = Timeline(scores.keys.column(scores.keys.period_column("plot_mean_efficiency")))
    by_period = scores.values["efficiency"].groupby(timeline.places)
    figure, axes = canvas.single()
    low, high, extent = _range(scores, timeline)
    outer = timeline.band(axes, low, high, FAINT, 0.7)
    inner = timeline.band(axes, by_period.quantile(0.25), by_period.quantile(0.75), GREY, 0.25)
    line = timeline.line(axes, by_period.mean())
    timeline.mark(axes)
    axes.set_ylabel("Efficiency")
    canvas.legend(figure, [line, inner, outer], ["Mean", "The middle half", extent.capitalize()])
    return figure


def _range(scores: ScoreTable, timeline: Timeline) -> tuple["pd.Series[Any]", "pd.Series[Any]", str]:
    by_period, firms = scores.values["efficiency"].groupby(timeline.places), int(scores.firms.max()) + 1
    tail, words = (0.0, "range") if firms <= _FEW else (0.05, "middle 90%")
    return by_period.quantile(tail), by_period.quantile(1 - tail), f"the {words} of {count(firms, 'firm')}"


def distribution(scores: ScoreTable) -> Figure:
    values = scores.values["efficiency"].to_numpy()
    distinct = np.unique(values.round(10))
    figure, axes = canvas.single(3.4)
    limits = min(values.min(), values.max() - 0.01), values.max()
    edges = MaxNLocator(int(np.clip(2 * len(distinct) ** 0.5, 8, 50)), steps=[1, 2, 2.5, 5, 10]).tick_values(*limits)
    axes.hist(values.clip(None, edges[-1]), list(edges), color=BLUE, alpha=0.55, edgecolor="white", linewidth=0.6)
    if len(distinct) <= 300:
        axes.plot(distinct, np.zeros(len(distinct)), "|", color="black", markersize=8, alpha=0.6, clip_on=False)
    marks = {"Mean": (values.mean(), "-"), "Median": (np.median(values), "--")}
    lines = [axes.axvline(at, color=COLOURS[1], linestyle=style, linewidth=1.2) for at, style in marks.values()]
    canvas.legend(figure, lines, [f"{name} {at:.3f}" for name, (at, _) in marks.items()])
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set(xlabel="Efficiency", ylabel="Observations")
    return figure
