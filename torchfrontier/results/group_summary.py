"""The summary of many groups, which is one table however many there are."""

from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from torchfrontier.core.errors import count
from torchfrontier.data.rows import plain
from torchfrontier.results import summaries
from torchfrontier.results.base import FrontierTables
from torchfrontier.results.diagnostics import cautions, tallied_cautions
from torchfrontier.results.output.estimates import EstimateTable
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.tally import alike, listed

FEW_GROUPS = 6
"""So many always have a column each, and every note."""
_MOST_ACROSS, _MOST_DOWN, _MOST_NOTES = 12, 50, 3
_IN_A_ROW = ("Observations", "Mean efficiency", "Status")

_Groups = Mapping[Hashable, FrontierTables]


def summarise_groups(results: _Groups, by: Hashable, ungrouped_rows: int) -> Summary:
    groups, first = list(results.values()), next(iter(results.values()))
    facts = summaries.specification(first)
    facts.append(("Groups", f"{len(groups):,} by {by}, {sum(result.converged for result in groups):,} converged"))
    left_out = ungrouped_rows + sum(result.member.group.left_out for result in groups)
    if left_out:
        facts.append(("Left out", f"{count(left_out, 'row')} with missing values"))
    table, legend = summaries.side_by_side(groups), f"Standard errors in parentheses. {summaries.STARS}"
    if len(groups) <= max(FEW_GROUPS, min(len(table.rows), _MOST_ACROSS)):
        block = table.block()
    elif len(groups) <= _MOST_DOWN and len(table.rows) <= _MOST_ACROSS:
        footer = {name: table.footer[name] for name in _IN_A_ROW}
        block = EstimateTable([str(by), *table.header[1:]], table.rows, footer).transposed()
    else:
        block = _distribution(table, groups)
        legend = (
            "Each row describes the groups that converged, and the last column is the share with p < 0.05. "
            "tidy() has every group's estimates, and results[group].summary() the rest."
        )
    notes = [legend, *_notes(results), *summaries.about_intervals(first)]
    return Summary(first.estimator.info.title, facts, [block], notes, _cautions(results, by), summaries.labels(groups))


def _distribution(table: EstimateTable, groups: list[FrontierTables]) -> Block:
    converged = [result.converged for result in groups]

    def row(name: str, values: np.ndarray, pvalues: np.ndarray) -> list[str]:
        known, tested = pd.Series(values).dropna(), pvalues[~np.isnan(pvalues)]
        figures = (known.mean(), known.std(), *known.quantile([0, 0.25, 0.5, 0.75, 1]))
        return [name, *map(number, figures), f"{np.mean(tested < 0.05):.2f}" if len(tested) else ""]

    rows = [row(name, *np.array(cells)[converged].T[::2]) for name, cells in table.rows]
    means = np.array([summaries.scores_of(result).mean() for result in groups if result.converged])
    header = ["Over groups", "Mean", "Std. dev.", "Min", "25%", "Median", "75%", "Max", "Signif."]
    return Block(header, rows, (row("Mean efficiency", means, np.empty(0)),))


def _notes(results: _Groups) -> list[str]:
    said = [(label, note) for label, result in results.items() for note in summaries.notes_of(result)]
    if len(results) <= FEW_GROUPS:
        texts = dict.fromkeys(note for _, note in said)
        return [f"{', '.join(str(label) for label, own in said if own == note)}: {note}" for note in texts]
    kinds, notes = alike(said), []
    for kind in kinds[:_MOST_NOTES]:
        groups, (first, text) = [group for group, _ in kind], kind[0]
        example = f", as in {plain(first)}" if any(own != text for _, own in kind) else ""
        notes.append(f"{'All groups' if len(groups) == len(results) else listed(groups)}{example}: {text}")
    if rest := {group for kind in kinds[_MOST_NOTES:] for group, _ in kind}:
        notes.append(f"There are other notes on {count(len(rest), 'group')}: see each one's .notes.")
    return notes


def _cautions(results: _Groups, by: Hashable) -> tuple[str, ...]:
    if len(results) <= FEW_GROUPS:
        return tallied_cautions(results, by)
    found = {label: cautions(result) for label, result in results.items()}
    checks = Counter(check for own in found.values() for check in own).most_common()
    if not checks:
        return ()
    label, message = next((label, own[checks[0][0]]) for label, own in found.items() if checks[0][0] in own)
    return (
        f"Checks warn in {sum(map(bool, found.values())):,} of {count(len(results), 'group')}: "
        f"{', '.join(f'{check} in {times:,}' for check, times in checks)}. For {by} {plain(label)}: {message} "
        "diagnostics() has every group's.",
    )
