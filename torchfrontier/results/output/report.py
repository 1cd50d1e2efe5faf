"""A report on one fit or on several, as a page of HTML that needs no other file."""

import base64
import html
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.data.rows import plain
from torchfrontier.results.comparison import Comparison
from torchfrontier.results.families.structural.results import StructuralResults
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.output.figures import TITLES, Figures
from torchfrontier.results.output.markup import printable
from torchfrontier.results.output.writing import readable
from torchfrontier.results.results import Results
from torchfrontier.system.files import write_file
from torchfrontier.version import __version__

_OF_A_GROUP = ("ranking", "efficiency", "slope_paths", "factors")
"""The figures of all groups together show the rest."""
_MOST_GROUPS, _MOST_RANKED = 12, 1000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-bottom: .2rem } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3, h4 { margin: 1.8rem 0 .4rem } a { color: #0072b2 } nav a { margin-right: 1rem } footer, small { color: #555 }
footer { margin-top: 3rem } p { margin: .4rem 0 } img { width: 100%; max-width: 48rem }
figure { margin: 1.8rem 0; break-inside: avoid } figcaption { font-weight: 600; margin-bottom: .3rem }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem; font-variant-numeric: tabular-nums }
caption { text-align: left; margin-bottom: .3rem } th, td { padding: .15rem .6rem; vertical-align: top }
caption + tbody th { white-space: nowrap }
thead th { border-block: 1px solid; position: sticky; top: 0; background: #fff }
thead + tbody { border-bottom: 1px solid; white-space: nowrap } thead + tbody tr:hover { background: #f2f7fa }
.tex2jax_ignore { overflow-x: auto } .long > div { max-height: 26rem; overflow: auto } .long table { margin: 0 }
details { margin: .6rem 0 } summary { cursor: pointer; color: #0072b2 }
pre { background: #f6f6f6; padding: .8rem; overflow: auto; max-height: 20rem; font-size: .8rem; user-select: all }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem }
@media print { nav, details.source { display: none } .long > div { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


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
    links = "".join(f'<a href="#s{n}">{_text(title)}</a>' for n, title in enumerate(sections))
    parts = [f"<nav>{links}</nav>"] if len(sections) > 1 else []
    for number, (title, part) in enumerate(sections.items()):
        parts += ([f'<h2 id="s{number}">{_text(title)}</h2>'] if len(sections) > 1 else []) + list(
            _section(part, figures)
        )
    body = "\n".join(parts)
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Efficiency report</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>Efficiency report</h1>\n"
        f"{body}\n<footer>Made with torchfrontier {__version__}.</footer>\n</body>\n</html>\n"
    ).encode()


def _section(results: Any, figures: Figures, drawn: Iterable[str] = TITLES) -> Iterator[str]:
    fits = (
        list(results.values()) if isinstance(results, Mapping) else [] if isinstance(results, Comparison) else [results]
    )
    if failed := sum(not fit.converged for fit in fits):
        which = f"{failed:,} of {count(len(fits), 'group')}" if len(fits) > 1 else "The fit"
        yield f'<p class="warning">{which} did not converge, and so has no figure or ranking. The notes say why.</p>'
    summary = results.summary()
    yield summary.to_html()
    yield _source(summary.to_latex())
    for name, content in figures.files(results, "svg", drawn):
        image = f"data:image/svg+xml;base64,{base64.b64encode(content).decode()}"
        yield f'<figure><figcaption>{TITLES[name]}</figcaption><img alt="{TITLES[name]}" src="{image}"></figure>'
    if isinstance(results, GroupedResults):
        converged = [(label, fit) for label, fit in results.items() if fit.converged]
        if len(converged) > _MOST_GROUPS:
            yield f"<p>The first {_MOST_GROUPS} of {len(converged):,} groups follow.</p>"
        for label, fit in converged[:_MOST_GROUPS]:
            title = _text(f"{results.by} {plain(label)}")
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
    yield _source(ranking.to_latex())


def _source(latex: str) -> str:
    return f'<details class="source"><summary>As LaTeX</summary><pre>{html.escape(latex)}</pre></details>'


def _text(text: str) -> str:
    return html.escape(printable(text))
