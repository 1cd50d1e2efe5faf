"""Figures of several fits' scores: of groups, or of models."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.results.output.plots import canvas
from torchfrontier.results.output.plots.canvas import BLUE, Figure, Timeline, label, titled
from torchfrontier.results.scores import ScoreTable

_ENDS, _ALL_NAMED = 20, 12


def means(fits: Mapping[Any, Mapping[Any, ScoreTable]], *, by: Hashable | None, models: bool) -> Figure:
    """fits: for each panel's title, the scores of each line.

    models: whether the lines are models, in a panel for each group. Otherwise they are groups.
    """
    shown = dict(list(_nonempty(fits).items())[: canvas.MOST_PANELS])
    every = [(title, name, scores) for title, lines in shown.items() for name, scores in lines.items()]
    periods = [scores.keys.column(scores.keys.period_column("plot_mean_efficiency")) for *_, scores in every]
    timeline = Timeline(pd.concat(periods, ignore_index=True).rename(periods[0].name))
    places = np.split(timeline.places, np.cumsum([len(column) for column in periods])[:-1])

    levels = {name: scores.values["efficiency"].mean() for _, name, scores in every}
    named, notes = (
        list(levels),
        ([f"The first {len(shown)} of {len(fits):,} groups."] if len(fits) > canvas.MOST_PANELS else []),
    )
    if len(named) > _ALL_NAMED and not models:
        ordered = sorted(named, key=levels.__getitem__, reverse=True)
        named = ordered[:3] + ordered[-3:]
        notes.append(f"The three highest and lowest of {len(levels):,} groups are named.")

    figure, panels = canvas.panels(
        ["" if title is None else label(titled(by, title), 28) for title in shown], same_scale=True
    )
    of_title, handles = dict(zip(shown, panels, strict=True)), {}
    for (title, name, scores), own in zip(every, places, strict=True):
        grey = {"color": "#C8C8C8", "marker": "", "linewidth": 0.7, "zorder": 1}
        style = canvas.line_style(named.index(name)) if name in named else grey
        handles[name] = timeline.line(of_title[title], scores.values["efficiency"].groupby(own).mean(), **style)
    for axes in panels:
        timeline.mark(axes, named=len(panels) < 3)
    figure.supylabel("Mean efficiency", fontsize=canvas.TEXT)
    canvas.legend(
        figure, [handles[name] for name in named], [label(name if models else titled(by, name)) for name in named]
    )
    canvas.footnote(figure, " ".join(notes))
    return figure


def boxes(fits: Mapping[Any, np.ndarray], by: Hashable | None) -> Figure:
    """by: if the fits are of groups, which are then ordered by their medians."""
    names, note = list(_nonempty(fits)), ""
    if by is not None:
        names.sort(key=lambda name: -np.median(fits[name]))
    if by is not None and len(names) > 2 * _ENDS:
        names, note = names[:_ENDS] + names[-_ENDS:], f"The {_ENDS} highest and lowest of {len(names):,} groups. "
    figure, axes = canvas.single(1.2 + 0.22 * max(len(names), 5), grid="x")
    places = np.arange(len(names))
    low, first, median, third, high = np.transpose([np.quantile(fits[n], [0.05, 0.25, 0.5, 0.75, 0.95]) for n in names])
    axes.hlines(places, low, high, color=BLUE, linewidth=1)
    axes.hlines(places, first, third, color="#A6CEE4", linewidth=9)
    axes.plot(median, places, "|", color=BLUE, markersize=9, markeredgewidth=2)
    if note:
        axes.axhline(_ENDS - 0.5, color=canvas.GREY, linewidth=0.7, linestyle=":")
    axes.set_yticks(places, list(map(label, names)))
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel="Efficiency", ylabel="" if by is None else label(by))
    canvas.footnote(figure, f"{note}The median, the middle half and the middle 90% of the scores.")
    return figure


def _nonempty(fits: Mapping[Any, Any]) -> dict[Any, Any]:
    kept = {name: part for name, part in fits.items() if len(part)}
    if not kept:
        raise DataError("No fit converged, so there are no scores to draw. See each one's message.")
    return kept
