"""Figures of what changes over time in a technology: slopes, factors, and the parts of growth."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchfrontier.core.errors import DataError
from torchfrontier.results.output.plots import canvas
from torchfrontier.results.output.plots.canvas import BLUE, COLOURS, GREY, Figure, Timeline, label

_PARTS = {
    "utc": ("Unbiased technical change", COLOURS[0]),
    "btc": ("Biased technical change", COLOURS[5]),
    "fa": ("Factor accumulation", COLOURS[4]),
    "noise": ("Noise", "#BBBBBB"),
}
_MOST_BARS = 30


def estimates(table: pd.DataFrame, time: Hashable, titles: "pd.Series[Any]", note: str = "") -> Figure:
    """A panel for each title: the `estimate` over time, between `lower` and `upper` if the table has them."""
    if not table["estimate"].notna().any():
        raise DataError("This fit has no such paths to draw. See its summary.")
    timeline, names = Timeline(table[time]), list(dict.fromkeys(titles))
    figure, panels = canvas.panels([label(name, 28) for name in names[: canvas.MOST_PANELS]])
    for axes, name in zip(panels, names, strict=False):
        own = table.set_axis(timeline.places)[(titles == name).to_numpy()]
        if "lower" in own:
            timeline.band(axes, own["lower"], own["upper"], BLUE, 0.25)
        timeline.line(axes, own["estimate"])
        timeline.mark(axes, named=len(panels) < 3)
        axes.ticklabel_format(axis="y", useOffset=False)
    canvas.footnote(
        figure, note + (f" The first {len(panels)} of {len(names):,} are shown." if len(names) > len(panels) else "")
    )
    return figure


def factors(table: pd.DataFrame, time: Hashable) -> Figure:
    """From a table with `common` and `factor_1`, …, and with errors in columns that end in `_se` if there are any."""
    names = [name for name in table if name != time and str(name).removeprefix("factor_").isdecimal()]
    titles = {"common": "Common to all firms"} if table["common"].nunique() > 1 or not names else {}
    titles |= {name: str(name).replace("factor_", "Factor ") for name in names}  # type: ignore[misc]
    parts = [
        pd.DataFrame({"time": table[time], "estimate": table[name], "std_error": table.get(f"{name}_se", np.nan)})
        for name in titles
    ]
    long = pd.concat(parts, ignore_index=True).rename(columns={"time": time})
    return with_errors(long, time, pd.Series(list(titles.values())).repeat(len(table)))


def with_errors(table: pd.DataFrame, time: Hashable, titles: "pd.Series[Any]") -> Figure:
    """Like `estimates`, from a `std_error` that is NaN where an entry is fixed."""
    if table["std_error"].isna().all():
        return estimates(table, time, titles)
    error = table["std_error"].fillna(0).where(table["std_error"].notna().groupby(titles.to_numpy()).transform("any"))
    limits = {"lower": table["estimate"] - 2 * error, "upper": table["estimate"] + 2 * error}
    return estimates(table.assign(**limits), time, titles, "Bands are two standard errors to each side.")


def growth(table: pd.DataFrame, time: Hashable, across: Hashable, noun: str) -> Figure:
    """From `growth_accounting`: the averages of each period, and of each firm or group that `across` names."""
    timeline, (bars, names, title) = Timeline(table[time]), _bars(table, across, noun)
    by_unit = _per_bar(table, across, bars)

    heights = 2.4, 0.6 + 0.19 * len(by_unit)
    figure = canvas.blank(1.0 + sum(heights))
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    top, bottom = canvas.styled(figure.add_subplot(grid[0])), canvas.styled(figure.add_subplot(grid[1]), "x")
    handles = _stacked(top, _per_period(table, timeline.places), upright=True)
    timeline.mark(top)
    _stacked(bottom, by_unit, upright=False)
    bottom.set_yticks(range(len(by_unit)), names)
    top.set(ylabel="Log points × 100")
    bottom.set(ylim=(len(by_unit) - 0.4, -0.6), xlabel="Log points × 100 a period", ylabel=label(across))
    for axes, text in ((top, "By period, the mean of the firms"), (bottom, title)):
        axes.set_title(text, fontsize=canvas.TEXT, loc="left")
    canvas.legend(figure, handles, [*(name for name, _ in _PARTS.values()), "Growth"])
    return figure


def growth_over_spans(table: pd.DataFrame, across: Hashable, noun: str) -> Figure:
    """From `growth_accounting(spans=…)`: a panel for each span (Peyrache and Rambaldi 2012, Figures 7 to 12)."""
    if table.empty:
        raise DataError("No change ends within these spans. Let each reach beyond the first period.")
    table = table.assign(**{name: table[name] * table["periods"] for name in ("growth", *_PARTS)})
    spans = list(table.groupby(["first", "last"], sort=False))
    shown, (bars, names, title) = spans[: canvas.MOST_PANELS], _bars(table, across, noun)
    titles = [" to ".join(dict.fromkeys(label(end, 16) for end in ends)) for ends, _ in shown]
    figure, panels = canvas.panels(titles, same_scale=True, grid="x")
    down = len({axes.get_subplotspec().rowspan.start for axes in panels})  # type: ignore[union-attr]
    figure.set_figheight(1.0 + down * (0.7 + 0.19 * max(len(names), 4)))
    for axes, (_, own) in zip(panels, shown, strict=True):
        handles = _stacked(axes, _per_bar(own, across, bars), upright=False)
    limits = np.array([axes.get_xlim() for axes in panels])
    for axes in panels:
        axes.set(xlim=(limits.min(), limits.max()), ylim=(len(names) - 0.4, -0.6))
    panels[0].set_yticks(range(len(names)), names)
    figure.supylabel(label(across), fontsize=canvas.TEXT)
    canvas.legend(figure, handles, [*(name for name, _ in _PARTS.values()), "Growth"])
    rest = f" The first {len(shown)} of {len(spans):,} spans are shown." if len(spans) > len(shown) else ""
    canvas.footnote(figure, f"Log points × 100 a period. {title}.{rest}")
    return figure


def dynamic_inefficiency(values: "pd.Series[float]", periods: "pd.Series[Any]") -> Figure:
    """Of rows: the mean of each period, over the range of the firms (Emvalomatis 2009, Table 5.9)."""
    known = values.notna().to_numpy()
    if not known.any():
        raise DataError("This fit has no dynamic inefficiency to draw. See its summary.")
    timeline, (figure, axes) = Timeline(periods[known]), canvas.single()
    by_period = values[known].groupby(timeline.places)
    outer = timeline.band(axes, by_period.quantile(0.1), by_period.quantile(0.9), BLUE, 0.12)
    inner = timeline.band(axes, by_period.quantile(0.25), by_period.quantile(0.75), BLUE, 0.25)
    axes.axhline(0, color=GREY, linewidth=0.7)
    line = timeline.line(axes, by_period.mean())
    timeline.mark(axes)
    axes.set(ylabel="Dynamic inefficiency")
    canvas.legend(figure, [line, inner, outer], ["Mean", "Middle half of the firms", "Middle 80%"])
    canvas.footnote(figure, "Above zero is overinvestment. The last period has no Euler equation, and so no value.")
    return figure


def _bars(table: pd.DataFrame, across: Hashable, noun: str) -> tuple["pd.Series[int]", list[str], str]:
    """The bar of each firm or group, from the fastest growing, with the bars' names and a title."""
    units = _per_period(table, table[across].to_numpy()).sort_values("growth", ascending=False).index
    if len(units) <= _MOST_BARS:
        return pd.Series(range(len(units)), units), list(map(label, units)), f"By {noun}"
    return (
        pd.Series(10 * np.arange(len(units)) // len(units), units),
        ["Fastest", "2nd", "3rd", *(f"{n}th" for n in range(4, 10)), "Slowest"],
        f"By tenth of the {len(units):,} {noun}s, in the order of their growth",
    )


def _per_bar(table: pd.DataFrame, across: Hashable, bars: "pd.Series[int]") -> pd.DataFrame:
    return _per_period(table, table[across].to_numpy()).groupby(bars).mean()


def _per_period(table: pd.DataFrame, keys: np.ndarray) -> pd.DataFrame:
    """A change across a gap counts for all the periods that it spans."""
    totals = table[["periods", "growth", *_PARTS]].groupby(keys, sort=False).sum()
    return 100 * totals.drop(columns="periods").div(totals["periods"], axis=0)


def _stacked(axes: Axes, table: pd.DataFrame, *, upright: bool) -> list[Any]:
    """Gains pile up on one side of zero and losses on the other."""
    places, handles = table.index.to_numpy(), list[Any]()
    gains, losses = np.zeros((2, len(table)))
    for name, (_, colour) in _PARTS.items():
        values = table[name].to_numpy()
        handles.append(
            (axes.bar if upright else axes.barh)(
                places, values, 0.75, np.where(values > 0, gains, losses), color=colour
            )
        )
        gains, losses = gains + values.clip(min=0), losses + values.clip(max=0)
    axes.use_sticky_edges = False
    (axes.axhline if upright else axes.axvline)(0, color=GREY, linewidth=0.7)
    points = (places, table["growth"]) if upright else (table["growth"], places)
    return [*handles, *axes.plot(*points, "D", color="black", markersize=3.5 if len(table) < 60 else 1.5)]
