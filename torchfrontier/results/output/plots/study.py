"""The figure of a Monte Carlo study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from torchfrontier.results.output.plots import canvas
from torchfrontier.results.output.plots.canvas import Figure, label
from torchfrontier.simulation.plan import Scenario


def comparison(rows: pd.DataFrame, metrics: list[str], replications: int) -> Figure:
    """rows: one for each scenario and estimator. A panel for each metric, and for each design if sizes vary too."""
    estimators = list(dict.fromkeys(rows["estimator"]))
    sizes = rows["n_firms"].map("{:,}".format) + " × " + rows["n_periods"].map("{:,}".format)
    split = rows["design"].nunique() > 1 and sizes.nunique() > 1
    rows = rows.assign(scenario=sizes if sizes.nunique() > 1 else rows["design"])
    parts = list(rows.groupby("design", sort=False)) if split else [(None, rows)]
    wanted = [(metric, design, part) for design, part in parts for metric in metrics]
    shown = wanted[: canvas.MOST_PANELS]
    several = len(rows[list(Scenario._fields)].drop_duplicates()) > 1
    titles = [metric if design is None else f"{label(design, 12)}: {metric}" for metric, design, _ in shown]
    figure, panels = canvas.panels(titles, grid="y" if several else "x")

    for axes, (metric, _, part) in zip(panels, shown, strict=True):
        handles, scenarios = [], list(dict.fromkeys(part["scenario"]))
        for place, estimator in enumerate(estimators):
            own, style = part[part["estimator"] == estimator], canvas.line_style(place)
            style["markersize"] = 4
            values, margin = own[metric], 2 * own[f"{metric}_se"]
            if several:
                at = np.arange(len(own)) + 0.3 * ((place + 0.5) / len(estimators) - 0.5)
                style |= {"linewidth": 1} if sizes.nunique() > 1 else {"linestyle": "none"}  # designs have no order
                handles.append(axes.errorbar(at, values, yerr=margin, **style)[0])
            else:
                axes.errorbar(values, [place], xerr=margin, **style)
        _scale(axes, part[metric], "y" if several else "x")
        if several:
            slanted = {"rotation": 35, "ha": "right"} if sum(map(len, scenarios)) > 24 else {}
            axes.set_xticks(range(len(scenarios)), [label(name, 16) for name in scenarios], **slanted)  # type: ignore[arg-type]
            axes.set_xlim(-0.5, len(scenarios) - 0.5)
        else:
            axes.set_yticks(range(len(estimators)), [label(name, 22) for name in estimators])
            axes.set_ylim(len(estimators) - 0.5, -0.5)
    if several:
        canvas.legend(figure, handles, list(map(label, estimators)))
    notes = ["Sizes are firms × periods."] if sizes.nunique() > 1 else []
    return _noted(figure, notes, replications, len(wanted))


def curves(rows: pd.DataFrame, metrics: list[str], against: str, axes: list[str], replications: int) -> Figure:
    """A line for each estimator along one axis, with a panel for each metric and each cell of the other axes."""
    estimators, others = (
        list(dict.fromkeys(rows["estimator"])),
        [a for a in axes if a != against and rows[a].nunique() > 1],
    )
    parts = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    wanted = [(metric, cell, part) for cell, part in parts for metric in metrics]
    shown, ordered = wanted[: canvas.MOST_PANELS], rows[against].dtype.kind in "if"
    titles = [
        ", ".join(
            [label(metric), *(f"{label(a, 12)} {label(value, 12)}" for a, value in zip(others, cell, strict=True))]
        )
        for metric, cell, _ in shown
    ]
    figure, panels = canvas.panels(titles, grid="y")
    for panel, (metric, _, part) in zip(panels, shown, strict=True):
        handles = []
        for place, estimator in enumerate(estimators):
            line = part[part["estimator"] == estimator]
            line = line.sort_values(against) if ordered else line
            style: dict[str, Any] = (
                canvas.line_style(place) | {"markersize": 4} | ({} if ordered else {"linestyle": "none"})
            )
            at = line[against] if ordered else [label(value, 16) for value in line[against]]
            handles.append(panel.errorbar(at, line[metric], yerr=2 * line[f"{metric}_se"], **style)[0])
        _scale(panel, part[metric], "y")
        panel.set_xlabel(label(against))
    canvas.legend(figure, handles, list(map(label, estimators)))
    return _noted(figure, [], replications, len(wanted))


def _noted(figure: Figure, notes: list[str], replications: int, wanted: int) -> Figure:
    notes.append(f"Over those of {replications:,} fits that converged, with two Monte Carlo errors to each side.")
    if wanted > canvas.MOST_PANELS:
        notes.append(f"The first {canvas.MOST_PANELS} of {wanted} panels.")
    canvas.footnote(figure, " ".join(notes))
    return figure


def _scale(axes: Axes, values: "pd.Series[float]", side: str) -> None:
    """Squared errors often differ by powers of ten."""
    axis = getattr(axes, f"{side}axis")
    if str(values.name).startswith(("mse", "variance")) and 0 < 20 * values.min() < values.max():
        getattr(axes, f"set_{side}scale")("log")
        axis.set_major_locator(LogLocator(numticks=5))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(4))
    axis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
