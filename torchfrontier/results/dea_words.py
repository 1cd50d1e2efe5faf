"""What summaries and warnings say of data envelopment analysis."""

import numpy as np
import pandas as pd

from torchfrontier.analysis.dea.benchmarking import Benchmarking
from torchfrontier.analysis.dea.columns import has_greatest_profit
from torchfrontier.analysis.dea.options import FrontierOptions
from torchfrontier.core.errors import count
from torchfrontier.data.books import Books
from torchfrontier.data.rows import Table, plain

_RETURNS = {
    "crs": "Constant",
    "vrs": "Variable",
    "nirs": "Non-increasing",
    "ndrs": "Non-decreasing",
    "fdh": "Free disposal hull",
}
_FRONTIERS = {
    "period": "Each period's own",
    "pooled": "One for all periods",
    "sequential": "Each period and all before",
}
_MEASURES = {"radial": "Radial", "directional": "Directional", "slack_based": "Slack-based"}
_SIDES = {"input": "inputs", "output": "outputs", "both": "inputs and outputs"}
_CROWDED = 1 / 3
"""A share of rows on the frontier."""


def model_facts(books: Books, options: FrontierOptions, measure: str, orientation: str) -> list[tuple[str, str]]:
    headings, table = books.headings, books.table
    roles = zip(("Inputs", "Fixed inputs", "Outputs", "Bad outputs"), headings.roles, strict=True)
    facts = [(title, ", ".join(headings.named(flags))) for title, flags in roles]
    facts += [
        ("Prices", ", ".join(headings.prices.values())),
        ("Measure", f"{_MEASURES[measure]}, in {_SIDES[orientation]}"),
        ("Returns to scale", _RETURNS[options.rts]),
        ("Frontier", "" if table.time is None else _FRONTIERS[options.frontier]),
        ("Groups", "" if table.by is None else f"{len(books.groups):,}, by {table.by}"),
        ("Data", f"{count(len(books.rows), 'row')} of {count(sum(group.firms for group in books.groups), 'firm')}"),
    ]
    if options.bootstrap:
        facts.append(
            ("Bootstrap", f"{options.bootstrap:,} draws, seed {options.seed}, {100 * options.level:g}% intervals")
        )
    return [fact for fact in facts if fact[1]]


def facts(study: Benchmarking, efficiency: np.ndarray) -> list[tuple[str, str]]:
    options = study.options
    listed = model_facts(study.books, options, options.measure, options.orientation)
    if options.measure == "directional":
        named = {"own": "Each row's own quantities", "mean": "The mean quantities"}
        given = options.direction
        words = (
            named[given] if isinstance(given, str) else ", ".join(f"{name}: {plain(by)}" for name, by in given.items())
        )
        listed.append(("Direction", words))
    if not study.own_rivals:
        listed.append(("Reference", f"A table of {count(len(study.rivals.rows), 'row')}"))
    if options.super_efficiency:
        listed.append(("Super-efficiency", "No firm is its own peer"))
    place = "On the frontier" if study.enclosed else "On or beyond it"
    return [*listed, (place, count(int((efficiency >= 1).sum()), "row"))]


def remarks(study: Benchmarking, efficiency: np.ndarray) -> list[str]:
    """What a reader should know, but is no fault of the data."""
    books, notes = study.books, []
    if left_out := len(books.table.frame) - len(books.rows):
        notes.append(f"Left out {count(left_out, 'row')} with a missing value.")
    if (share := (efficiency[books.rows] >= 1).mean()) > _CROWDED and study.own_rivals:
        notes.append(
            f"{share:.0%} of the rows are on the frontier, many for want of a firm like them. Fewer inputs and outputs "
            "would tell firms apart better."
        )
    if study.options.bootstrap:
        notes.append(
            "A sample's frontier lies inside the true one, so an interval lies below its score. Intervals take "
            "efficiency to be unrelated to a firm's size and mix, and are too short with many inputs and outputs, "
            "under the free disposal hull, or if few firms are near the true frontier."
        )
    priced = books.prices.sum(0) > 0
    if all(priced[side].any() for side in (books.headings.roles.inputs, books.headings.roles.outputs)):
        notes += [] if has_greatest_profit(study) else ["Profit has no maximum under these returns. Use rts='vrs'."]
    return notes


def unsolved(study: Benchmarking, columns: dict[str, np.ndarray], infeasible: np.ndarray) -> list[str]:
    """infeasible: the rows that no mix of peers can be compared with."""
    books, options = study.books, study.options
    if "profit_gap" in columns:  # a share of the greatest profit is missing too where that is a loss
        columns = {name: values for name, values in columns.items() if name != "profit_efficiency"}
    if study.enclosed:
        remedy = "Look for a mistyped quantity, many orders of magnitude from the others."
        if "profit_gap" in columns and options.rts in ("crs", "ndrs"):
            remedy = "Profit has no maximum if a peer makes one without any fixed input or bad output. Use rts='vrs'."
        return missing(books.table, books.rows, columns, remedy)
    peers = "the other firms" if study.own_rivals else "the reference's firms"
    lack = {
        "input": "makes as much of every output, with only the inputs that the row uses",
        "output": "makes the row's outputs with as little of every input",
        "both": "can be reached along the row's direction",
    }[options.orientation]
    remedy = f"No mix of {peers} {lack}: it lies outside their range, and is not inefficient for that. "
    if not infeasible.any() and not np.isnan(columns["efficiency"][books.rows]).any():
        remedy = f"Such a row lies outside the range of {peers}. "
    remedy += "Try rts='crs', or measure='slack_based' with orientation='both'."
    if options.measure == "slack_based":
        remedy = f"No mix of {peers} comes within the row's quantities that are zero or may not move."
        remedy += "" if options.orientation == "both" else " Use orientation='both'."
    return missing(books.table, books.rows, columns, remedy)


def missing(table: Table, rows: np.ndarray, columns: dict[str, np.ndarray], remedy: str) -> list[str]:
    """A warning, if some of these rows lack a result."""
    absent = np.array([pd.isna(values[rows]) for values in columns.values()])
    if not absent.any():
        return []
    names = " and ".join(name for name, flags in zip(columns, absent, strict=True) if flags.any())
    where = table.where(rows[absent.any(0)])
    return [f"A linear programme has no solution for {where}, where {names} will be missing. {remedy}"]


def undrawn(table: Table, lacking: np.ndarray) -> list[str]:
    if not lacking.any():
        return []
    return [
        f"The bootstrap has no intervals for {table.where(np.flatnonzero(lacking))}, since nearly all their rivals "
        "are on the frontier, which leaves no distances to draw. Use fewer inputs and outputs, or more firms."
    ]
