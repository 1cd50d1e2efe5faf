"""A report on one fit or on several, as a page of HTML that needs no other file."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.options import checked
from torchfrontier.data.rows import plain
from torchfrontier.results.bootstrap import BootstrapResults, bootstrapped
from torchfrontier.results.comparison import Comparison
from torchfrontier.results.dea import DeaResults
from torchfrontier.results.families.cost_system.results import CostSystemResults
from torchfrontier.results.families.structural.results import StructuralResults
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.grouped_bootstrap import GroupedBootstrap
from torchfrontier.results.naming import named_fits
from torchfrontier.results.output.board import Board, ranking_table
from torchfrontier.results.output.dea_report import dea_report
from torchfrontier.results.output.figures import TITLES, Figures
from torchfrontier.results.output.page import captioned, escaped, latex_source, page
from torchfrontier.results.output.summary import Block, without_cautions
from torchfrontier.results.results import Results
from torchfrontier.results.targets import Benchmark
from torchfrontier.system.files import write_file

_OF_A_GROUP = ("ranking", "efficiency", "slope_paths", "factors")
"""The figures of all groups together show the rest."""
_MOST_GROUPS = 12


def write_report(
    results: Any,
    path: str | PathLike[str],
    *,
    bootstrap: Any = None,
    benchmark: Benchmark = "frontier",
    validation: pd.DataFrame | None = None,
) -> None:
    """Write a page on a fit, on groups, or on `compare`'s models.

    It opens in plain words with the findings, the cautions, the ranking, the targets, and how far the models agree. The
    estimates and figures follow. It holds no script and loads nothing, so it can be sent as it is. It replaces a file
    that is there.

    Parameters
    ----------
    results : Results, GroupedResults, Comparison or DeaResults
        What the report is of.
    path : str or path
        The file.
    bootstrap : BootstrapResults, optional
        Of the fit, for intervals of ranks and of the total. Of several models, this one leads, and otherwise the first.
    benchmark : "frontier" or float
        That of the targets.
    validation : DataFrame, optional
        From `torchfrontier.cross_validate`.

    Returns
    -------
    None

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="fe")
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> tfr.write_report(result, folder / "report.html")
    """
    if not isinstance(results, DeaResults):
        write_file(path, report(results, Figures(), bootstrap, benchmark, validation))
    elif bootstrap is None and benchmark == "frontier" and validation is None:
        write_file(path, dea_report(results, Figures()))
    else:
        raise SpecificationError("A report on DEA takes only a path. For intervals, pass bootstrap= to fit_dea.")


def report(
    results: Any,
    figures: Figures,
    bootstrap: Any = None,
    benchmark: Benchmark = "frontier",
    validation: pd.DataFrame | None = None,
) -> bytes:
    if isinstance(results, StructuralResults | CostSystemResults):
        return page(_section(results, figures))
    if not isinstance(results, Comparison | Results | GroupedResults):
        raise SpecificationError(f"A report is of what fit or compare gives, not of a {type(results).__name__}.")
    comparison = results if isinstance(results, Comparison) else None
    fits = comparison.fits if comparison else named_fits([results])
    name = _leading(fits, bootstrap)
    board = Board(fits[name], name, bootstrap, checked("benchmark", benchmark, Benchmark), comparison, validation)
    parts = list(board.parts(figures))
    sections = (
        {"Comparison": results, **{f"Model {name}": fit for name, fit in fits.items()}}
        if comparison
        else {"Estimates": results}
    )
    if comparison:
        parts.append(
            "<nav>" + "".join(f'<a href="#s{n}">{escaped(title)}</a>' for n, title in enumerate(sections)) + "</nav>"
        )
    for number, (title, part) in enumerate(sections.items()):
        parts += [f'<h2 id="s{number}">{escaped(title)}</h2>', *_section(part, figures, led=part is board.lead)]
    return page(parts)


def _leading(fits: dict[str, Any], bootstrap: Any) -> str:
    if bootstrap is None:
        return next((name for name, fit in fits.items() if np.any(fit.converged)), next(iter(fits)))
    drawn = next(iter(bootstrap.values())) if isinstance(bootstrap, GroupedBootstrap) else bootstrap
    for name, fit in fits.items() if isinstance(drawn, BootstrapResults) else ():
        results = fit.values() if isinstance(fit, GroupedResults) else [fit]
        if isinstance(fit, GroupedResults) == (drawn is not bootstrap) and any(
            result.member is bootstrapped(drawn) for result in results
        ):
            return name
    raise SpecificationError("bootstrap is not of these results. Pass what the bootstrap() of one of them gives.")


def _section(results: Any, figures: Figures, drawn: Iterable[str] = TITLES, *, led: bool = False) -> Iterator[str]:
    """led: whether the opening has given its cautions, and for one fit its ranking."""
    fits = (
        list(results.values()) if isinstance(results, Mapping) else [] if isinstance(results, Comparison) else [results]
    )
    if failed := sum(not fit.converged for fit in fits):
        which = f"{failed:,} of {count(len(fits), 'group')}" if len(fits) > 1 else "The fit"
        yield f'<p class="warning">{which} did not converge, and so has no figure or ranking. The notes say why.</p>'
    summary = results.summary()
    yield (without_cautions(summary) if led else summary).to_html()
    yield latex_source(summary.to_latex())
    if isinstance(results, Results) and results.converged and results.technology:
        yield from _regularity(results)
    ranked = led and isinstance(results, Results)
    for name, content in figures.files(results, "svg", [name for name in drawn if not (ranked and name == "ranking")]):
        yield captioned(TITLES[name], content)
    if isinstance(results, GroupedResults):
        converged = [(label, fit) for label, fit in results.items() if fit.converged]
        if len(converged) > _MOST_GROUPS:
            yield f"<p>The first {_MOST_GROUPS} of {len(converged):,} groups follow.</p>"
        for label, fit in converged[:_MOST_GROUPS]:
            title = escaped(f"{results.by} {plain(label)}")
            yield from (f"<details><summary>{title}</summary>", *_section(fit, figures, _OF_A_GROUP), "</details>")
    elif fits and not failed and not ranked:
        yield "<h3>Firms in order of efficiency</h3>"
        yield from ranking_table(results.ranking())


def _regularity(result: Results) -> Iterator[str]:
    shares = result.regularity().drop(columns=result.member.keys.keys).mean()
    rows = [[str(name).replace("_", " "), f"{share:.0%}"] for name, share in shares.items()]
    yield "<h3>Where the frontier has the shape that theory requires</h3>"
    yield Block(["Condition", "Share of rows"], rows).html()
