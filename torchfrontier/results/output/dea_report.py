"""The reports on data envelopment analysis and on the Malmquist index."""

from collections.abc import Iterator

import pandas as pd

from torchfrontier.results.dea import DeaResults
from torchfrontier.results.malmquist import MalmquistResults
from torchfrontier.results.output.figures import Figures
from torchfrontier.results.output.page import captioned, latex_source, page
from torchfrontier.results.output.writing import readable

TITLES = {
    "frontier": "The frontier",
    "ranking": "Ranking",
    "distribution": "Distribution of efficiency",
    "mean_efficiency": "Mean efficiency over time",
    "peers": "The firms that others are compared with",
    "malmquist": "Productivity change and its parts",
}
_MOST_ROWS = 1000


def dea_report(results: DeaResults | MalmquistResults, figures: Figures) -> bytes:
    summary = results.summary()
    parts = [summary.to_html(), latex_source(summary.to_latex())]
    parts += [captioned(TITLES[name], content) for name, content in figures.files(results, "svg", TITLES)]
    if isinstance(results, MalmquistResults):
        return page([*parts, *_listed("The index of each firm", results.table)])
    scores = results.efficiency().sort_values("efficiency", ascending=False, kind="stable")
    scores = scores.loc[:, [not str(name).startswith(("slack:", "target:")) for name in scores.columns]]
    tables = {"Scores, the best first": scores, "Peers": results.peers(), "Targets": results.targets()}
    return page([*parts, *(part for title, table in tables.items() for part in _listed(title, table))])


def _listed(title: str, table: pd.DataFrame) -> Iterator[str]:
    yield f"<h3>{title}</h3>"
    if len(table) > _MOST_ROWS:
        yield f"<p>The first {_MOST_ROWS:,} of {len(table):,} rows.</p>"
    shown = readable(table[:_MOST_ROWS].reset_index(drop=True))
    yield f'<div class="long">{shown.to_html()}</div>'
    yield latex_source(shown.to_latex())
