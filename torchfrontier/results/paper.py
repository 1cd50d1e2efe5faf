"""`torchfrontier.paper_table`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, NamedTuple

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.options import Between, checked
from torchfrontier.data.quantities import Columns, column_names
from torchfrontier.results import summaries
from torchfrontier.results.base import FrontierTables
from torchfrontier.results.comparison import Comparison, compare, comparison_tables
from torchfrontier.results.families.structural.results import StructuralResults
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.output.estimates import Coefficient, EstimateTable, Notation
from torchfrontier.results.output.summary import Summary, headline
from torchfrontier.results.output.term_labels import term_label, variables_of
from torchfrontier.results.results import Results

_STATISTICS = ("Observations", "Firms", "Log-likelihood", "AIC", "BIC", "Mean efficiency")
_SYMBOLS = {"sigma_u": "σᵤ", "sigma_v": "σᵥ", "eta": "η", "mu": "μ", "rho": "ρ", "delta": "δ"}
_KEY = re.compile(r"[A-Za-z0-9:._-]+")


class _Material(NamedTuple):
    tables: list[EstimateTable]
    fits: list[FrontierTables]
    summary: Summary


def paper_table(
    results: Any,
    *,
    keep: Columns | None = None,
    drop: Columns = (),
    order: Columns = (),
    rename: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    statistics: Columns | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    label: str | None = None,
    cautions: bool = True,
    transpose: bool = False,
) -> Summary:
    """Estimates as a journal prints them: a column for each model or group, with errors beneath and readable terms.

    A row is named as in `params`, or as it prints. In a name that matches no row as it is, * stands for any text.

    Parameters
    ----------
    results : Results, GroupedResults, Comparison, list or dict
        A list or a dict of fits is compared. A technology adds its elasticities and returns to scale at the mean.
    keep : str or list, optional
        The only rows of estimates to show, in this order.
    drop : str or list
        Rows to leave out, such as "C(year)*".
    order : str or list
        Rows to put first.
    rename : dict, optional
        New names for rows, for columns, or for variables, which are then renamed in every term.
    digits : int
        Decimals of the estimates and their errors.
    stars : bool or list of float
        The p-values below each of which an estimate gets one more star: 0.10, 0.05 and 0.01, or with False none.
    statistics : list of str, optional
        The rows beneath the estimates, from those of the summary. A fit that did not converge always shows its status.
    title : str, optional
        The caption; "" for none.
    notes : str or list
        Sentences to add to the note on errors and stars.
    label : str, optional
        For LaTeX's references, such as "tab:frontier".
    cautions : bool
        False leaves out the summary's warnings, once the text deals with them.
    transpose : bool
        True for a row for each model or group.

    Returns
    -------
    Summary
        To print, or to `torchfrontier.write` as .tex, .docx, .md, .html or .xlsx.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> technology = tfr.Technology(outputs="goutput", inputs=["size", "totlabor"])
    >>> fits = [tfr.fit(technology, farms, entity="id", time="season", model=name) for name in ("fe", "re")]
    >>> table = tfr.paper_table(fits, drop="Intercept", rename={"size": "land", "totlabor": "labour"}, digits=2)
    >>> "ln land × ln labour" in str(table)
    True
    """
    notation = Notation(checked("digits", digits, Annotated[int, Between(0, 15)]), _levels(stars))
    if not isinstance(rename, Mapping | None) or not all(isinstance(new, str) for new in (rename or {}).values()):
        raise SpecificationError(f"rename must map names to text, as in {{'log(k)': 'Capital'}}, not {rename!r}.")
    if label is not None and not (isinstance(label, str) and _KEY.fullmatch(label)):
        raise SpecificationError(f"label may hold letters, digits and : . _ -, as in 'tab:frontier', not {label!r}.")
    tables, fits, summary = _material(results)
    renamed = {str(old): new for old, new in (rename or {}).items()}
    labels = _labels(tables, fits, renamed)
    rows = list(labels) if keep is None else _matching("keep", keep, labels)
    rows = list(dict.fromkeys([*(name for name in _matching("order", order, labels) if name in rows), *rows]))
    titles = {name: name for table in tables for name in table.footer}
    below = [name for name in _STATISTICS if name in titles]
    below = below if statistics is None else _matching("statistics", statistics, titles)
    dropped, errors = _matching("drop", drop, labels | titles), sorted(set(map(summaries.errors_of, fits)))

    def edited(table: EstimateTable) -> EstimateTable:
        own, footer = dict(table.rows), [name for name in below if name not in dropped]
        footer += ["Standard errors"] if len(errors) > 1 else []
        footer += ["Status"] if set(table.footer["Status"]) != {"converged"} else []
        return EstimateTable(
            [renamed.get(name, name) for name in table.header],
            [(labels[name][-1], own[name]) for name in rows if name in own and name not in dropped],
            {renamed.get(name, name): table.footer[name] for name in footer if any(table.footer.get(name, ()))},
        )

    layout = EstimateTable.transposed if checked("transpose", transpose, bool) else EstimateTable.block
    legend = f"Standard errors{f' ({errors[0]})' if len(errors) == 1 else ''} in parentheses. {notation.legend}"
    own_title, warnings = headline(summary)
    return Summary(
        own_title if title is None else str(title),
        [],
        [layout(edited(table), notation) for table in tables],
        [legend.strip(), *column_names("notes", notes, required=False)],
        warnings if checked("cautions", cautions, bool) else (),
        _key=label or "",
    )


def _material(results: Any) -> _Material:
    fits: list[FrontierTables]
    if isinstance(results, list | tuple | dict):
        results = compare(results)
    if isinstance(results, Comparison):
        fits = [one for fit in results.fits.values() for one in (fit.values() if isinstance(fit, Mapping) else [fit])]
        return _Material(comparison_tables(results), fits, results.summary())
    if isinstance(results, StructuralResults):
        tidy = results.tidy()[["estimate", "std_error", "pvalue"]]
        rows = [(str(name), [Coefficient(*values)]) for name, *values in tidy.itertuples()]
        footer = {"Observations": [f"{results.nobs:,}"], "Status": [str(results.status)]}
        return _Material([EstimateTable(["", "Estimate"], rows, footer)], [], results.summary())
    if not isinstance(results, Results | GroupedResults):
        raise SpecificationError(f"paper_table takes what fit or compare gives, not a {type(results).__name__}.")
    fits = list(results.values()) if isinstance(results, GroupedResults) else [results]
    table = summaries.with_elasticities(summaries.side_by_side(fits), fits)
    if not isinstance(results, GroupedResults):
        table = table._replace(header=["", "Estimate"])
    return _Material([table], fits, results.summary())


def _labels(tables: list[EstimateTable], fits: list[FrontierTables], renamed: dict[str, str]) -> dict[str, list[str]]:
    """For each row, the names that find it. The last is printed."""
    terms, labels = {name for fit in fits for name in fit.member.group.design.names}, {}
    for name in dict.fromkeys(name for table in tables for name, _ in table.rows):
        heading, variable = summaries.split_elasticity(name)
        if name in terms or not fits:  # the structural model has terms alone
            usual, own = term_label(name, {}), term_label(name, renamed)
        else:
            usual = _SYMBOLS.get(name, name)
            own = heading + renamed.get(variable, variable) if heading else usual
        labels[name] = [name, usual, renamed.get(name, renamed.get(usual, own))]
    known = {name for table in tables for name in (*table.header, *table.footer)}.union(*labels.values())
    known = known.union(*map(variables_of, labels))
    for name in renamed:
        if name not in known:
            raise SpecificationError(f"In rename: {unknown('name', name, [*labels, *tables[0].header[1:]])}")
    return labels


def _matching(option: str, wanted: Columns, rows: Mapping[str, str | list[str]]) -> list[str]:
    spellings = {row: [names] if isinstance(names, str) else names for row, names in rows.items()}
    found = []
    for name in column_names(option, wanted, required=False):
        pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", name))), re.DOTALL)
        matches = [row for row, names in spellings.items() if name in names]
        matches = matches or [row for row, names in spellings.items() if any(map(pattern.fullmatch, names))]
        if not matches:
            raise SpecificationError(f"In {option}: {unknown('row', name, rows)}")
        found += matches
    return list(dict.fromkeys(found))


def _levels(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | None):
        return Notation().stars if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels):
        raise SpecificationError(f"stars must be True, False, or p-values such as [0.05, 0.01], not {stars!r}.")
    return tuple(sorted(set(map(float, levels)), reverse=True))
