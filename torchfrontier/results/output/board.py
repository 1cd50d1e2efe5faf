"""The opening of a report, in plain words: the findings, the cautions, the ranking, the targets, and the agreement."""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, count
from torchfrontier.data.rows import plain
from torchfrontier.results.agreement import kind_of
from torchfrontier.results.base import said
from torchfrontier.results.bootstrap import BootstrapResults
from torchfrontier.results.comparison import Comparison
from torchfrontier.results.diagnostics import cautions, checks, tallied_cautions
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.grouped_bootstrap import GroupedBootstrap
from torchfrontier.results.output.figures import TITLES, Figures
from torchfrontier.results.output.page import captioned, escaped, latex_source
from torchfrontier.results.output.summary import Block
from torchfrontier.results.output.writing import readable
from torchfrontier.results.results import Results
from torchfrontier.results.summaries import fixed
from torchfrontier.results.targets import Benchmark, in_period, targets

_MOST_ROWS, _MOST_GROUPS = 1000, 50
_MEANING = {
    "relative": "A score compares a firm with the best one, which scores 1 but may itself have room to improve.",
    "absolute": "A score compares a firm with an estimated frontier of best practice, which would score 1.",
}


@dataclass(frozen=True)
class Board:
    lead: Results | GroupedResults
    """The model whose ranking and targets are given."""
    name: str
    bootstrap: BootstrapResults | GroupedBootstrap | None
    benchmark: Benchmark
    comparison: Comparison | None
    validation: pd.DataFrame | None

    def parts(self, figures: Figures) -> Iterator[str]:
        yield "<h2>Findings</h2>"
        yield from self._of_groups() if isinstance(self.lead, GroupedResults) else self._findings(self.lead)
        yield "<h2>Cautions</h2>"
        yield from self._cautions()
        if isinstance(self.lead, Results) and _has_scores(self.lead):
            yield from self._ranking(self.lead, figures)
        if (targets := self._targets()) is not None:
            yield from targets
        yield from self._agreement()

    def _findings(self, result: Results) -> Iterator[str]:
        if not _has_scores(result):
            yield _paragraph(f"There are none: the model {self.name} gave no scores that are estimates.")
            return
        group, keys, scores = result.member.group, result.member.keys, result.ranking()
        names, values = scores[keys.entity], scores["efficiency"]
        span = "" if keys.time is None else f", {group.calendar.description}"
        amount = "needs only {:.0%} of what it spends" if result.estimator.cost else "produces {:.0%} of what it could"
        yield _paragraph(
            f"The model {self.name} scores {count(group.firms, 'firm')}{span}. By its account the average firm "
            f"{amount.format(values.mean())}. Half of the firms score between {values.quantile(0.25):.2f} and "
            f"{values.quantile(0.75):.2f}. The best is {keys.entity} {plain(names.iloc[0])}, with "
            f"{values.iloc[0]:.2f}, "
            f"and the last {plain(names.iloc[-1])}, with {values.iloc[-1]:.2f}. {_MEANING[kind_of(result)]}"
        )
        if (total := self._total(result, self.bootstrap)) is not None:  # type: ignore[arg-type]
            change = "a saving" if result.estimator.cost else "a gain in output"
            limits = (
                "" if math.isnan(total.lower) else f", with a 95% interval from {total.lower:.1%} to {total.upper:.1%}"
            )
            when = "" if keys.time is None else f" in {plain(_latest(result))}"
            yield _paragraph(
                f"Reaching {self._standard}{when} would mean {change} of {_amount(total.gap)}. That is "
                f"{total.share:.1%} of the total{limits}."
            )
        if cautions(result):
            yield _paragraph("Read the cautions before using these figures.", "warning")

    def _of_groups(self) -> Iterator[str]:
        assert isinstance(self.lead, GroupedResults)
        rows = []
        for label, result in list(self.lead.items())[:_MOST_ROWS]:
            figures = ["", "", ""]
            if _has_scores(result):
                total = self._total(result, cast(Any, self.bootstrap or {}).get(label))
                figures[0] = f"{result.member.by_row(result.member.fit.efficiency).mean():.2f}"
                if total is not None:
                    figures[1:] = (
                        f"{total.share:.1%}",
                        "" if math.isnan(total.lower) else f"{total.lower:.1%} to {total.upper:.1%}",
                    )
            rows.append([plain(label), f"{result.member.group.firms:,}", *figures, ", ".join(cautions(result))])
        yield _paragraph(
            f"The model {self.name} gives each {self.lead.by} its own frontier, so scores do not compare across them. "
            f"{_MEANING[kind_of(next(iter(self.lead.values())))]} The gap is that to {self._standard} in the latest "
            "period, as a share of the total."
        )
        header = [str(self.lead.by), "Firms", "Mean score", "Gap", "95% interval", "Warnings"]
        yield f'<div class="long"><div>{Block(header, rows, names=(0, 5)).html()}</div></div>'

    def _cautions(self) -> Iterator[str]:
        if isinstance(self.lead, GroupedResults):
            serious, lesser = list(tallied_cautions(self.lead, self.lead.by)), []
        else:
            serious = [*cautions(self.lead).values(), *said(self.lead, "warning")]
            lesser = [check.message for check in checks(self.lead).values() if check.level == "note"]
        yield from (_paragraph(text, "warning") for text in serious)
        if not serious:
            yield _paragraph("No check gives a warning.")
        if lesser:
            title = f"<details><summary>{count(len(lesser), 'lesser point')}</summary>"
            yield from (title, *map(_paragraph, lesser), "</details>")
        yield _paragraph(
            "Whatever sets a firm apart and is not in the model, such as its terrain, counts as inefficiency."
        )

    def _ranking(self, result: Results, figures: Figures) -> Iterator[str]:
        source = self.bootstrap or result
        yield "<h2>Ranking</h2>"
        yield _paragraph(
            "Firms whose intervals overlap cannot be told apart. "
            + (
                "The intervals allow for the error in the frontier, and a firm's rank lies between rank_lower and "
                "rank_upper."
                if self.bootstrap
                else "Any intervals here take the frontier as known. A bootstrap's do not, and cover ranks too."
            )
        )
        yield from (captioned(TITLES[name], svg) for name, svg in figures.files(source, "svg", ["ranking"]))
        yield from ranking_table(source.ranking())

    def _targets(self) -> list[str] | None:
        results = self.lead if isinstance(self.lead, GroupedResults) else {None: self.lead}
        bootstraps: Any = self.bootstrap if isinstance(self.lead, GroupedResults) else {None: self.bootstrap}
        tables = [
            self._latest_targets(result, (bootstraps or {}).get(label))
            for label, result in islice(results.items(), _MOST_GROUPS)
            if _has_scores(result)
        ]
        if not (known := [table for table in tables if table is not None]):
            return None
        table = pd.concat(known).sort_values("gap", ascending=False, kind="stable").dropna(axis=1, how="all")
        amounts = [name for name in ("actual", "target", "gap", "lower", "upper") if name in table]
        rows = (
            table[:_MOST_ROWS]
            .astype(object)
            .apply(lambda column: column.map(_amount if column.name in amounts else plain))
        )
        block = Block(
            list(map(plain, rows.columns)), rows.to_numpy().tolist(), names=tuple(range(table.shape[1] - len(amounts)))
        )
        some = f" These are of the first {_MOST_GROUPS} groups." if len(results) > _MOST_GROUPS else ""
        some += f" The {_MOST_ROWS:,} largest are shown." if len(table) > _MOST_ROWS else ""
        limits = " The target lies between lower and upper with 95% confidence." if "lower" in amounts else ""
        text = (
            f"What each firm would have had at {self._standard}, in the data's units, the largest gap "
            f"first.{limits}{some}"
        )
        return ["<h2>Targets</h2>", _paragraph(text), f'<div class="long"><div>{block.html()}</div></div>']

    def _agreement(self) -> Iterator[str]:
        if self.comparison is not None:
            yield "<h2>How far the models agree</h2>"
            scores, kinds, correlations = (
                self.comparison.scores,
                self.comparison.kinds,
                self.comparison.rank_correlations,
            )
            others = correlations.where(
                correlations.index.get_level_values(-1).to_numpy()[:, None] != correlations.columns.to_numpy()
            )
            means, low, high = scores.mean(), others.min().min(), others.max().max()
            if not math.isnan(low):
                verdict = "closely" if low >= 0.8 else "in part" if high >= 0.5 else "little"
                spread = f"is {low:.2f}" if f"{low:.2f}" == f"{high:.2f}" else f"runs from {low:.2f} to {high:.2f}"
                yield _paragraph(
                    f"Mean scores run from {means.min():.2f} to {means.max():.2f}. On the order of the firms the "
                    f"models agree {verdict}: the correlation of their ranks {spread}, where 1 is the same order. "
                    "Models that share a warning can agree and be wrong together."
                )
            rows = [[name, kinds[name], fixed(means[name], 2), self._failed(name)] for name in map(str, scores)]
            yield Block(["Model", "Scores", "Mean", "Warnings"], rows, names=(0, 1, 3)).html()
            ranks = readable(self.comparison.ranks[:_MOST_ROWS].reset_index(allow_duplicates=True)).to_html()
            yield f'<details><summary>Ranks under each model</summary><div class="long">{ranks}</div></details>'
        if self.validation is not None:
            yield "<h2>How well the frontier predicts</h2>"
            yield _paragraph(
                "On rows that were held out, a lower rmse and a higher log_score are better. That does not show how "
                "much of a firm's distance from the frontier is inefficiency."
            )
            yield readable(self.validation.reset_index()).to_html()

    def _failed(self, name: str) -> str:
        fit: Any = self.comparison.fits.get(name, {}) if self.comparison else {}
        results = [fit] if isinstance(fit, Results) else fit.values()
        return ", ".join(dict.fromkeys(check for result in results for check in cautions(result)))

    @property
    def _standard(self) -> str:
        if isinstance(self.benchmark, str):
            return "the frontier"
        return f"the score that {1 - self.benchmark:.0%} of the firms reach"

    def _latest_targets(self, result: Results, bootstrap: BootstrapResults | None) -> pd.DataFrame | None:
        """None for a response that is not a logarithm."""
        with suppress(DataError):
            if bootstrap is None:
                return targets(result.member, self.benchmark, None, _latest(result), 0.95)
            return bootstrap.targets(self.benchmark, time=_latest(result))
        return None

    def _total(self, result: Results, bootstrap: BootstrapResults | None) -> "_Total | None":
        if (table := self._latest_targets(result, None)) is None:
            return None
        member = result.member
        weights = member.group.row_weights[in_period(member.keys, member.group.rows, _latest(result))]
        actual, gap, ends = table["actual"] @ weights, table["gap"] @ weights, [math.nan] * 2
        if bootstrap is not None:
            total = bootstrap.total_target(self.benchmark, time=_latest(result)).iloc[0]
            ends = sorted(abs(total[side] / actual - 1) for side in ("lower", "upper"))
        return _Total(gap, gap / actual, *ends)


class _Total(NamedTuple):
    gap: float
    share: float  # of the actual total, as are the limits
    lower: float
    upper: float


def ranking_table(table: pd.DataFrame) -> Iterator[str]:
    if len(table) > _MOST_ROWS:
        yield f"<p>The best and the worst {_MOST_ROWS // 2} of {len(table):,}.</p>"
        table = table.drop(table.index[_MOST_ROWS // 2 : -_MOST_ROWS // 2])
    ranking = readable(table)
    yield f'<div class="long">{ranking.to_html()}</div>'
    yield latex_source(ranking.to_latex())


def _has_scores(result: Results) -> bool:
    return result.converged and not np.isnan(result.member.by_row(result.member.fit.efficiency)).all()


def _latest(result: Results) -> Hashable | None:
    time = result.member.keys.time
    return None if time is None else cast(Hashable, result.member.period_keys[time].iloc[-1])


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escaped(text)}</p>' if kind else f"<p>{escaped(text)}</p>"
