"""What goes into the summary of one fit, and of many groups."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import fields

import numpy as np

from torchfrontier.core.errors import count
from torchfrontier.core.fit import hypotheses_of
from torchfrontier.core.options import changed_options
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.status import Status
from torchfrontier.data.groups import describe_missing
from torchfrontier.results.base import FrontierTables, said
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.diagnostics import leading_cautions
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.output.estimates import Coefficient, EstimateTable, Notation
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.output.term_labels import term_label
from torchfrontier.results.technology import describe, describe_normalisation, elasticities, summary_blocks
from torchfrontier.results.tidy import tidy_values

_ERRORS = {
    "hessian": "observed Hessian",
    "opg": "outer product of scores",
    "robust": "robust",
    "cluster": "clustered by firm",
    "newey_west": "Newey–West",
}
STARS = Notation().legend
_ELASTICITY = "Elasticity: "
_QUANTITIES = {
    n: n.replace("_", " ").capitalize() for n in ("returns_to_density", "returns_to_scale", "technical_change")
}
_LONGEST_FORMULA = 200


def summarise(result: FrontierTables) -> Summary:
    member, group = result.member, result.member.group
    rows = len(group.rows)
    balance = "balanced" if rows == group.firms * group.calendar.length else "unbalanced"
    facts = specification(result)
    facts += describe_normalisation(member)
    if group.label is not None:
        facts.append(("Group", f"{member.keys.by} {group.label}"))
    facts.append(("Observations", f"{count(rows, 'row')}, {count(group.firms, 'firm')}, {balance}"))
    if group.calendar.length > 1:
        facts.append(("Periods", f"{group.calendar.length:,}, {group.calendar.description}"))
    if group.left_out:
        facts.append(
            ("Left out", f"{count(group.left_out, 'row')} with missing values ({describe_missing(group.missing)})")
        )
    facts.append(("Status", str(result.status)))
    if not member.estimated:
        return Summary(result.estimator.info.title, facts, [], [result.message])

    if not math.isnan(result.loglik):
        facts.append(("Log-likelihood", f"{result.loglik:.3f} (AIC {result.aic:.2f}, BIC {result.bic:.2f})"))
    if member.noise is not None:
        facts.append(("Noise", f"standard deviation {number(member.noise)}"))
    facts += Commentary.on(result).facts()
    for name, test in result.tests.items():
        declared = hypotheses_of(member.fit.estimator).get(name)
        title, distribution = (declared.title, declared.distribution) if declared else ("Wald test", "chi2({df:g})")
        facts.append((title, outcome_text(test, distribution)))
    scores = [] if np.isnan(scores_of(result)).all() else [_distribution(scores_of(result))]
    blocks = [
        _coefficients(result),
        *scores,
        *summary_blocks(member),
        *Commentary.on(result).blocks(),
    ]
    notes = [STARS, *notes_of(result), *about_intervals(result)]
    return Summary(result.estimator.info.title, facts, blocks, notes, leading_cautions(result), labels([result]))


def parameter_names(results: Iterable[FrontierTables]) -> list[str]:
    """Those of any of the fits, with the models' own last."""
    members = [result.member for result in results]
    ancillary = dict.fromkeys(name for member in members for name in member.ancillary_names)
    return [
        *dict.fromkeys(name for member in members for name in member.name_list if name not in ancillary),
        *ancillary,
    ]


def specification(result: FrontierTables) -> list[tuple[str, str]]:
    estimator = result.estimator
    shown_elsewhere = ("cost", "cov_type", "max_iterations", "backend", "compile")
    values = {field.name: getattr(estimator, field.name) for field in fields(estimator)}
    options = [
        f"{name}={value}"
        for name, value in values.items()
        if name not in shown_elsewhere
        and (
            name in changed_options(estimator)
            or value not in (None, False, "highest", "diffuse", "panel", "exponential")
        )
    ]
    classical = estimator.cov_type == "hessian" and math.isfinite(result.member.dof)
    weights, cluster, _ = result.member.sampling
    facts = [
        *(describe(result.member) or [("Formula", brief_formula(result))]),
        ("Model", ", ".join([estimator.name, *options])),
        *([] if result.member.formula.correlated is None else [("Firms' means", _means(result))]),
        *([] if weights is None else [("Weights", str(weights))]),
        *([] if result.technology else [("Frontier", "cost" if estimator.cost else "production")]),
        ("Standard errors", "classical" if classical else _ERRORS[estimator.cov_type]),
    ]
    facts = [(name, Commentary.on(result).restated().get(name, text)) for name, text in facts]
    if cluster is not None:
        facts[-1] = facts[-1][0], facts[-1][1].replace("by firm", f"by {cluster}")
    return facts


def _means(result: FrontierTables) -> str:
    design = result.member.group.design
    terms = ", ".join(name.removeprefix("mean:") for name in design.names[-design.means :])
    within = "; elasticities leave them out, and so are those within firms" if result.technology else ""
    return f"of {terms} are part of the frontier, and scores are net of them{within}"


def _tested(results: list[FrontierTables], level: float | None) -> list[dict[str, list[float]]]:
    """The rows of `tidy`, without tests for spreads: their null of zero lies on a boundary, where z is not normal."""
    members, tables = [result.member for result in results], []
    for member, values in zip(members, tidy_values(members, level), strict=True):
        rows = values.tolist()
        for row, parameter in zip(rows[::-1], member.layout.ancillary[::-1], strict=False):
            row[2:4] = [math.nan] * 2 if parameter.kind in ("scale", "share") else row[2:4]
        tables.append(dict(zip(member.name_list, rows, strict=True)))
    return tables


def _coefficients(result: FrontierTables) -> Block:
    rows = [
        [
            name,
            Notation().starred(estimate, pvalue),
            number(error),
            fixed(tstat, 2),
            pvalue_text(pvalue),
            number(low),
            number(high),
        ]
        for name, (estimate, error, tstat, pvalue, low, high) in _tested([result], 0.95)[0].items()
    ]
    statistic = "z" if math.isinf(result.member.dof) else "t"
    return Block(["", "Estimate   ", "Std. error", statistic, "p", "2.5%", "97.5%"], rows)


def _distribution(scores: np.ndarray) -> Block:
    figures = [scores.mean(), scores.std(ddof=1), *np.quantile(scores, [0, 0.25, 0.5, 0.75, 1])]
    header = ["", "Mean", "Std. dev.", "Min", "25%", "Median", "75%", "Max"]
    return Block(header, [["Efficiency", *(fixed(figure, 3) for figure in figures)]])


def coefficients(results: list[FrontierTables]) -> list[dict[str, Coefficient]]:
    return [
        {name: Coefficient(row[0], row[1], row[3]) for name, row in table.items()} for table in _tested(results, None)
    ]


def with_elasticities(table: EstimateTable, results: list[FrontierTables]) -> EstimateTable:
    """With those of technologies at the mean. They have no stars, since zero is not the null of interest."""
    found = [
        {
            _QUANTITIES.get(str(name), f"{_ELASTICITY}{name}"): Coefficient(estimate, error)
            for name, estimate, error, *_ in elasticities(result.member, "mean", False, 0.95).itertuples()
        }
        if result.technology and result.converged
        else {}
        for result in results
    ]
    names = sorted(dict.fromkeys(name for own in found for name in own), key=lambda n: n in _QUANTITIES.values())
    return table._replace(rows=table.rows + EstimateTable.of([], names, found, {}).rows)


def split_elasticity(name: str) -> tuple[str, str]:
    """The heading of such a row, or nothing, and the rest of its name."""
    return (_ELASTICITY if name.startswith(_ELASTICITY) else ""), name.removeprefix(_ELASTICITY)


def labels(results: Iterable[FrontierTables]) -> dict[str, str]:
    """For the terms of technologies, which nobody has typed."""
    terms = {name for result in results if result.technology for name in result.member.group.design.names}
    return {name: term_label(name, {}) for name in terms} | (_QUANTITIES if terms else {})


def brief_formula(result: FrontierTables) -> str:
    """A long one is not spelled out, since the table has its terms."""
    text, terms = " ".join(result.formula.split()), result.member.group.design.names
    if len(text) <= _LONGEST_FORMULA or not result.member.estimated:
        return text
    return f"{result.member.formula.response.text} ~ the table's {count(len(terms), 'term')}"


def errors_of(result: FrontierTables) -> str:
    return dict(specification(result))["Standard errors"]


def short_errors(result: FrontierTables) -> str:
    """The kind of standard errors, in a word or two."""
    return re.split(",| by | standard", errors_of(result).removeprefix("observed "))[0]


def short_status(result: FrontierTables) -> str:
    return "boundary" if result.status == Status.BOUNDARY else str(result.status)


def side_by_side(results: list[FrontierTables]) -> EstimateTable:
    footer = {
        "Observations": [f"{result.nobs:,}" for result in results],
        "Firms": [f"{result.member.group.firms:,}" for result in results],
        "Periods": [f"{result.member.group.calendar.length:,}" for result in results],
        "Log-likelihood": [fixed(result.loglik, 2) for result in results],
        "Mean efficiency": [fixed(scores_of(r).mean(), 3) if r.member.estimated else "" for r in results],
        "Status": list(map(short_status, results)),
    }
    header = ["", *(str(result.member.group.label) for result in results)]
    return EstimateTable.of(header, parameter_names(results), coefficients(results), footer)


def scores_of(result: FrontierTables) -> np.ndarray:
    return result.member.by_row(result.member.fit.efficiency)


def notes_of(result: FrontierTables) -> list[str]:
    return [*filter(None, [result.message]), *said(result, "note")]


def about_intervals(result: FrontierTables) -> list[str]:
    caveat = Commentary.on(result).interval_caveat
    return [caveat] if caveat and has_intervals(result.estimator) else []


def fixed(value: float, decimals: int) -> str:
    return "" if math.isnan(value) else f"{value:.{decimals}f}"


def outcome_text(test: HypothesisTest, distribution: str = "chi2({df})") -> str:
    outcome = f"{distribution.format(df=test.df)} = {test.statistic:.2f}, p {pvalue_text(test.pvalue, '= ')}"
    return f"that {test.null}: {outcome}"


def pvalue_text(value: float, equals: str = "") -> str:
    return ("< 0.001" if equals else "<0.001") if value < 0.001 else equals + fixed(value, 3)
