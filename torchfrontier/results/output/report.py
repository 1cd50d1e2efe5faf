"""A report on one fit or on several, as a page of HTML that needs no other file."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.data.rows import plain
from torchfrontier.results.comparison import Comparison
from torchfrontier.results.families.structural.results import StructuralResults
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.output.figures import TITLES, Figures
from torchfrontier.results.output.page import captioned, escaped, latex_source, page
from torchfrontier.results.output.writing import readable
from torchfrontier.results.results import Results
from torchfrontier.system.files import write_file

_OF_A_GROUP = ("ranking", "efficiency", "slope_paths", "factors")
"""The figures of all groups together show the rest."""
_MOST_GROUPS, _MOST_RANKED = 12, 1000


def write_report(results: Any, path: str | PathLike[str]) -> None:
    """Write a page with the summary, the figures and the ranking of a fit, of groups, or of `compare`'s models.

    It holds no script and loads nothing, so it can be sent as it is. It replaces a file that is there.

    Parameters
    ----------
    results : Results, GroupedResults or Comparison
        What the report is of.
    path : str or path
        The file.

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
    write_file(path, report(results, Figures()))


def report(results: Any, figures: Figures) -> bytes:
    if isinstance(results, Comparison):
        sections: dict[str, Any] = {
            "Comparison": results,
            **{f"Model {name}": fit for name, fit in results.fits.items()},
        }
    elif isinstance(results, Results | GroupedResults | StructuralResults):
        sections = {"Results": results}
    else:
        raise SpecificationError(f"A report is of what fit or compare gives, not of a {type(results).__name__}.")
    links = "".join(f'<a href="#s{n}">{escaped(title)}</a>' for n, title in enumerate(sections))
    parts = [f"<nav>{links}</nav>"] if len(sections) > 1 else []
    for number, (title, part) in enumerate(sections.items()):
        parts += ([f'<h2 id="s{number}">{escaped(title)}</h2>'] if len(sections) > 1 else []) + list(
            _section(part, figures)
        )
    return page(parts)


def _section(results: Any, figures: Figures, drawn: Iterable[str] = TITLES) -> Iterator[str]:
    fits = (
        list(results.values()) if isinstance(results, Mapping) else [] if isinstance(results, Comparison) else [results]
    )
    if failed := sum(not fit.converged for fit in fits):
        which = f"{failed:,} of {count(len(fits), 'group')}" if len(fits) > 1 else "The fit"
        yield f'<p class="warning">{which} did not converge, and so has no figure or ranking. The notes say why.</p>'
    summary = results.summary()
    yield summary.to_html()
    yield latex_source(summary.to_latex())
    for name, content in figures.files(results, "svg", drawn):
        yield captioned(TITLES[name], content)
    if isinstance(results, GroupedResults):
        converged = [(label, fit) for label, fit in results.items() if fit.converged]
        if len(converged) > _MOST_GROUPS:
            yield f"<p>The first {_MOST_GROUPS} of {len(converged):,} groups follow.</p>"
        for label, fit in converged[:_MOST_GROUPS]:
            title = escaped(f"{results.by} {plain(label)}")
            yield from (f"<details><summary>{title}</summary>", *_section(fit, figures, _OF_A_GROUP), "</details>")
    elif fits and not failed:
        yield from _ranking(results)


def _ranking(results: Any) -> Iterator[str]:
    table = results.ranking()
    yield "<h3>Firms in order of efficiency</h3>"
    if len(table) > _MOST_RANKED:
        yield f"<p>The best and the worst {_MOST_RANKED // 2} of {len(table):,}.</p>"
        table = table.drop(table.index[_MOST_RANKED // 2 : -_MOST_RANKED // 2])
    ranking = readable(table)
    yield f'<div class="long">{ranking.to_html()}</div>'
    yield latex_source(ranking.to_latex())
