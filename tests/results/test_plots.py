import io
import subprocess
import sys
from itertools import combinations

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from saved import KEYS, PLANTS, fitted
from support import STATES, close, draw, frame

import torchfrontier as tfr

ODD = r"_$\nope{ & $"


@pytest.fixture(scope="module", params=[6, 5000])
def result(request):
    data = frame(draw(1, request.param, 8)[0]).sample(frac=0.95, random_state=0)
    data["firm"] = data["firm"].map(lambda n: f"{ODD} {n} and a long name, as firms have" if n % 2 else str(n))
    return tfr.fit("y ~ x0 + x1", data, model="tv", **KEYS)


def assert_legible(figure):
    """No two labels overlap, and none is cut off."""
    assert isinstance(figure, matplotlib.figure.Figure)
    FigureCanvasAgg(figure).draw()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        texts += [child for child in axes.get_children() if isinstance(child, matplotlib.text.Text)]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [axis.label, *(tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high)]
    boxes = [(text, text.get_window_extent().padded(-1)) for text in texts if text.get_visible() and text.get_text()]
    assert [text for text, box in boxes if not all(figure.bbox.contains(*corner) for corner in box.corners())] == []
    assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == []


@pytest.mark.parametrize(
    "name", ["ranking", "efficiency", "mean_efficiency", "distribution", "slope_paths", "growth_accounting"]
)
def test_figures_are_legible_for_few_firms_and_for_many(result, name):
    assert_legible(getattr(result, f"plot_{name}")())


def test_the_ranking_is_of_mean_scores(result):
    scores, table = result.efficiency(level=0.9), result.ranking(level=0.9).set_index("firm")
    expected = scores.groupby("firm")[["efficiency", "lower", "upper"]].mean()
    close(table[expected.columns], expected.loc[table.index])
    assert table["rank"].tolist() == [1 + (table["efficiency"] > own + 1e-12).sum() for own in table["efficiency"]]
    assert table["periods"].sum() == len(scores)
    one_year = scores[scores["year"] == 2003].sort_values("efficiency", ascending=False)
    assert result.ranking(time=2003)["firm"].tolist() == one_year["firm"].tolist()
    close(result.plot_ranking().axes[0].lines[0].get_xydata()[:, int(len(table) > 40)], table["efficiency"])


def test_equal_scores_tie():
    table = fitted("fe", trim=0.2).ranking()
    assert (table["rank"] == 1).sum() == (table["efficiency"] == 1).sum() > 2


def test_a_path_is_the_firms_own_in_the_order_of_time(result):
    own = result.efficiency().query("firm == '2'").sort_values("year")
    x, y = result.plot_efficiency(entity=["4", 2]).axes[1].lines[0].get_data()
    close(np.column_stack([x + 2000, y])[~np.isnan(y)], own[["year", "efficiency"]])
    with pytest.raises(tfr.SpecificationError, match="Unknown firm 'x'"):
        result.plot_efficiency(entity="x")


def test_the_bars_of_growth_add_up(result):
    axes, table = (
        result.plot_growth_accounting().axes[0],
        result.growth_accounting().groupby("year").sum(numeric_only=True),
    )
    totals = pd.Series([bar.get_height() for bar in axes.patches]).groupby([bar.get_x() for bar in axes.patches]).sum()
    close(totals, 100 * table["growth"] / table["periods"])


def test_growth_over_spans_has_a_panel_for_each(result):
    assert_legible(figure := result.plot_growth_accounting(spans=3))
    assert len(figure.axes) == 3 and len({axes.get_xlim() for axes in figure.axes}) == 1


def test_the_bars_of_a_span_are_mean_growth_within_it(states):
    data = states[(states["region"] < 4) & ((states["region"] != 1) | (states["year"] > 1975))]
    regions = tfr.fit(data=data, by="region", model="tv", **STATES)
    figure = regions.plot_growth_accounting(spans=8)
    assert [axes.get_title("left") for axes in figure.axes] == ["1971 to 1978", "1979 to 1986"]
    logs = np.log(data.pivot(index=["region", "state"], columns="year", values="gsp"))
    growth, last = 100 * (logs[1986] - logs[1978]) / 8, figure.axes[1]
    totals = pd.Series([bar.get_width() for bar in last.patches]).groupby([bar.get_y() for bar in last.patches]).sum()
    close(totals, growth.groupby("region").mean()[[int(text.get_text()) for text in figure.axes[0].get_yticklabels()]])
    ohio = regions.plot_growth_accounting(spans=[(1979, 1986)], entity="OHIO").axes[0]
    close(sum(bar.get_width() for bar in ohio.patches), growth[3, "OHIO"])
    with pytest.raises(tfr.SpecificationError, match="spans must be"):
        regions.plot_growth_accounting(spans=0)


def test_dynamic_inefficiency_is_drawn_by_year():
    result = tfr.fit_structural(tfr.simulate_plants(n_firms=150), **PLANTS, factors=(1, 1, 1))
    assert_legible(figure := result.plot_dynamic_inefficiency())
    close(figure.axes[0].lines[-1].get_ydata(), result.by_period()["dynamic_inefficiency"][:-1])


def test_models_and_groups_share_one_calendar(states):
    data = states[(states["region"] != 1) | (states["year"] > 1975)].astype({"year": str}).replace({"region": {2: ODD}})
    fits = {name: tfr.fit(data=data, by="region", model=model, **STATES) for name, model in (("tv", "tv"), (ODD, "fe"))}
    figure = fits["tv"].plot_mean_efficiency()
    line = figure.axes[0].lines[list(fits["tv"]).index(1)].get_ydata()
    assert np.isnan(line[:6]).all()
    close(line[6:], fits["tv"][1].efficiency().groupby("year")["efficiency"].mean())
    comparison = tfr.compare(fits)
    models = comparison.plot_mean_efficiency()
    assert [text.get_text() for text in models.legends[0].get_texts()] == ["tv", ODD.replace("$", r"\$")]
    for drawn in (figure, models, comparison.plot_distribution(), fits["tv"].plot_growth_accounting()):
        assert_legible(drawn)
    with pytest.raises(tfr.SpecificationError, match="fe has no growth accounting"):
        fits[ODD].plot_growth_accounting()


@pytest.mark.parametrize("model", ["kss", "als"])
def test_factors(model):
    result = fitted(model, factors=2)
    figure = result.plot_factors()
    close(figure.axes[-1].lines[0].get_ydata(), result.factors()["factor_2"])
    assert_legible(figure)


@pytest.mark.parametrize("n_periods", [8, [8, 12]])
def test_a_study(n_periods):
    study = tfr.simulate("dks5", estimators=["fe", "css"], n_firms=10, n_periods=n_periods, replications=10)
    assert_legible(study.plot())
    drawn = [container[0].get_data()[n_periods != 8] for container in study.plot("pearson").axes[0].containers]
    close(np.array(drawn, dtype=float).T.ravel(), study.table()["pearson"])
    with pytest.raises(tfr.SpecificationError, match="Did you mean 'pearson'"):
        study.plot("person")


def test_a_cross_section_has_no_paths(farms):
    result = tfr.fit("log(goutput) ~ log(size)", farms[farms["season"] == 1], entity="id", model="cols")
    assert_legible(result.plot_ranking())
    with pytest.raises(tfr.SpecificationError, match="plot_efficiency needs periods"):
        result.plot_efficiency()


def test_a_bootstrap_lends_its_intervals_to_a_ranking():
    bootstrap = fitted("fe").bootstrap(20)
    close(bootstrap.ranking()["upper"].min(), bootstrap.efficiency().groupby("firm")["upper"].mean().min())


def test_a_figure_shows_in_a_notebook_and_saves():
    figure = fitted("fe").plot_distribution()
    figure.savefig(content := io.BytesIO(), format="pdf")
    assert content.getvalue().startswith(b"%PDF") and figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_matplotlib_is_loaded_on_first_use_and_pyplot_never():
    program = """
import sys, torchfrontier as tfr
result = tfr.fit("log(cost) ~ load", tfr.datasets.load("us_airlines"), entity="firm", time="year", model="fe")
assert "matplotlib" not in sys.modules
result.plot_ranking()
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
