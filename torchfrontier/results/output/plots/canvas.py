"""What all figures share: their size and colours, a calendar for an axis, and names that stay text."""

import datetime
import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import figure
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfrontier.core.errors import shorten
from torchfrontier.data.calendar import Calendar
from torchfrontier.data.rows import plain
from torchfrontier.results.output.markup import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
"""After Okabe and Ito's, which the colour-blind can tell apart."""
MARKERS = "os^Dv<>P"
BLUE, GREY, FAINT = COLOURS[0], "#666666", "#E2E2E2"
WIDTH, SMALL, TEXT = 7.0, 8, 9
MOST_PANELS = 24


class Figure(figure.Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows matplotlib's own figures only once pyplot has made one."""
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()


def label(value: object, most: int = 32) -> str:
    """Between two dollar signs matplotlib would read mathematics."""
    return shorten(printable(plain(value)), most).replace("$", r"\$")


def titled(column: object, value: object) -> str:
    """A number means little without its column's name."""
    return f"{plain(column)} {plain(value)}" if plain(value).isdecimal() else plain(value)


def blank(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def styled(axes: Axes, grid: Any = "y") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL)
    axes.grid(axis=grid, color="#EEEEEE", linewidth=0.7)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(TEXT)
    return axes


def single(height: float = 3.8, grid: str = "y") -> tuple[Figure, Axes]:
    drawing = blank(height)
    return drawing, styled(drawing.add_subplot(), grid)


def panels(titles: Sequence[str], *, same_scale: bool = False, grid: str = "y") -> tuple[Figure, list[Axes]]:
    """A panel under each title, in up to three columns."""
    across = 2 if len(titles) == 4 else min(3, len(titles))
    down = math.ceil(len(titles) / across)
    drawing, made = blank(0.8 + down * {1: 3.0, 2: 2.2, 3: 1.8}[across]), list[Axes]()
    for place, title in enumerate(titles):
        axes = drawing.add_subplot(down, across, place + 1, sharey=made[0] if made and same_scale else None)
        axes.tick_params(labelleft=not same_scale or place % across == 0)
        styled(axes, grid).set_title(title, fontsize=TEXT, loc="left")
        made.append(axes)
    return drawing, made


def footnote(drawing: Figure, text: str) -> None:
    if text:
        drawing.supxlabel(textwrap.fill(text, 115), x=0.01, ha="left", fontsize=SMALL, color=GREY)


def legend(drawing: Figure, handles: Sequence[Any], names: Sequence[str]) -> None:
    fits = sum(map(len, names)) + 9 * len(names) <= 110
    across = len(names) if fits else max(1, 110 // (max(map(len, names)) + 9))
    blanks = [" "] * len(names)  # a name that starts with an underscore would be dropped
    made = drawing.legend(handles, blanks, loc="outside upper center", ncols=across, frameon=False, fontsize=SMALL)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(name)


def line_style(place: int) -> dict[str, Any]:
    turn, colour = divmod(place, len(COLOURS))
    return {"color": COLOURS[colour], "marker": MARKERS[colour], "linestyle": ("-", "--", ":")[turn % 3]}


class Timeline:
    """The calendar of some rows' periods as an axis, on which a gap has its true width."""

    def __init__(self, periods: "pd.Series[Any]") -> None:
        calendar = Calendar.of(periods)
        self.name = label(periods.name)
        self.places: np.ndarray = calendar.periods(np.arange(len(periods)))
        """Of each row."""
        self.present, first = np.unique(self.places, return_index=True)
        self._labels = _briefly(list(periods.iloc[first]))

    def band(self, axes: Axes, lower: "pd.Series[Any]", upper: "pd.Series[Any]", colour: str, alpha: float) -> Any:
        """Of limits indexed by place. A period without neighbours has no area, and gets a bar."""
        lower, upper = lower.reindex(self.present), upper.reindex(self.present)
        known = lower.notna()
        lone = known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)
        axes.vlines(self.present[lone], lower[lone], upper[lone], color=colour, alpha=alpha, linewidth=5)
        return axes.fill_between(self.present, lower, upper, color=colour, alpha=alpha, linewidth=0)

    def line(self, axes: Axes, values: "pd.Series[Any]", **style: Any) -> Any:
        """Of values indexed by place. It breaks where others have a period that these lack."""
        values = values.reindex(self.present)
        dense = len(self.present) > 30 and values.notna().all()
        defaults: dict[str, Any] = {"color": BLUE, "linewidth": 1.4, "marker": "o", "markersize": 3}
        defaults["markevery"] = math.ceil(len(self.present) / 15) if dense else 1
        return axes.plot(self.present, values, **(defaults | style))[0]

    def mark(self, axes: Axes, *, named: bool = True) -> None:
        """With as many ticks as fit, at round periods where they are numbers."""
        geometry = axes.get_subplotspec()
        assert geometry is not None
        room = max(2, int(75 / geometry.get_geometry()[1] / (max(map(len, self._labels)) + 3)))
        step = int(
            np.diff(MaxNLocator(room, steps=[1, 2, 5, 10], integer=True).tick_values(0, self.present[-1] + 1))[0]
        )
        rounded = (n for n, text in enumerate(self._labels) if text.isdecimal() and int(text) % step == 0)
        chosen = np.flatnonzero((self.present - self.present[next(rounded, 0)]) % step == 0)
        axes.set_xticks(self.present[chosen], [self._labels[index] for index in chosen])
        margin = max(0.6, 0.03 * self.present[-1])
        axes.set(xlim=(-margin, self.present[-1] + margin), xlabel=self.name if named else "")


def _briefly(periods: list[Any]) -> list[str]:
    """Dates as their years or their months, where those tell them apart."""
    if all(isinstance(period, datetime.date) for period in periods):
        for form in ("%Y", "%Y-%m"):
            if len(set(texts := [period.strftime(form) for period in periods])) == len(periods):
                return texts
    return [label(period, 16) for period in periods]


def percent(level: float) -> str:
    return f"{100 * level:g}%"
