"""The structural model's summary, and its failures in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchfrontier.core.errors import count
from torchfrontier.core.hypotheses import WEAK
from torchfrontier.core.status import Status
from torchfrontier.results.als import GMM_ERRORS, RULES
from torchfrontier.results.summaries import fixed, pvalue_text
from torchfrontier.results.summary import Block, Summary, number

if TYPE_CHECKING:
    from torchfrontier.results.structural import StructuralResults

_TITLE = "Structural model of dynamic efficiency (Emvalomatis 2009)"
_FIRMS_A_MOMENT = 5
"""With fewer, the bias in simulations is a large part of a standard error."""
_HEADINGS = {
    "intercept": "Intercept",
    "efficiency": "Cost eff.",
    "dynamic_inefficiency": "Dynamic ineff.",
    "rental_price": "Rental price",
    "adjustment_cost": "Adj. cost",
}
_MISMATCH = 5.0
"""Investment that is off by more than this factor is more than a matter of deflators or of dating."""


def explain(result: StructuralResults) -> str:
    optimum, status = result._fit.estimates.optimum, result.status
    moments, weighed, df = (int(result._of(value)) for value in (optimum.moments, optimum.weighed, optimum.df))
    firms, periods = result._source.group.shape
    if status == Status.CONVERGED:
        rejected = "sargan" in result.tests and result.tests["sargan"].pvalue < result._fit.model.significance
        return (
            "The Sargan test rejects every model that could be fitted, so the largest is reported. Raise max_factors, "
            "or check the instruments."
        ) * (rejected and result._source.factors == "sargan")
    if status == Status.BOUNDARY:
        return "The equations fit the data exactly, so the parameters have no error and there is no test."
    if status == Status.ITERATION_LIMIT:
        return "The search stopped before it converged. Raise max_iterations, or ask for fewer factors."

    if dependent := list(result._names[~result._of(result._fit.estimates.independent)]):
        return (
            f"The cost function's terms are collinear: {', '.join(dependent[:3])}{', …' * (len(dependent) > 3)} "
            "follow from the ones before. Relative prices, output, capital and investment must each vary."
        )
    for equation, factors in result.dimension.items():
        if periods < (needed := factors + 1 + (equation == "euler")):
            return (
                f"The {equation} equation with {count(factors, 'factor')} needs {needed} periods, and there are only "
                f"{periods}. Add periods, or ask for fewer factors."
            )
    if moments >= firms:
        return (
            f"There are {count(moments, 'moment')} and only {count(firms, 'firm')}, so the weighting matrix is "
            "singular. Each period adds a moment for every instrument. Reduce the periods, the inputs, or the "
            "instruments (with instruments= or instrument_periods=)."
        )
    if (parameters := weighed - df) > moments:
        return (
            f"There are {count(moments, 'moment')} for {count(parameters, 'parameter')}, which is too few. Add "
            "instruments or periods, or ask for fewer factors."
        )
    if weighed < moments:
        return (
            "The weighting matrix is singular: an instrument varies in only a few firms, or one equation has no noise. "
            "Reduce the instruments (with instruments=), the periods or the inputs."
        )
    return (
        "The moments do not determine the parameters, as when prices are the same for all firms and the periods have "
        "their own intercepts. Ask for fewer factors, add instruments, or use time_effects='absorbed'."
    )


def unit_mismatch(result: StructuralResults) -> str:
    """Capital grows by investment less depreciation, so the two can be checked against each other."""
    plants = result._fit.plants
    capital, investment, depreciation = map(result._of, (plants.capital, plants.investment, plants.depreciation))
    implied = np.abs(capital[:, 1:] - (1 - depreciation) * capital[:, :-1]).sum()
    given = np.abs(investment[:, 1:]).sum()
    if not (implied and given) or 1 / _MISMATCH < given / implied < _MISMATCH:
        return ""
    roles = result._source.roles
    return (
        f"{roles.investment} is {given / implied:.3g} times what the changes in {roles.capital} and the rate of "
        "depreciation imply, so the two are probably in different units, and the Euler equation, the rental price and "
        "psi are then wrong. Put both in the unit of variable cost over the last price."
    )


def summarise(result: StructuralResults) -> Summary:
    source, plants, model = result._source, result._fit.plants, result._fit.model
    group, (interest, depreciation) = (
        source.group,
        (float(result._of(r)) for r in (plants.interest, plants.depreciation)),
    )
    counts = ", ".join(f"{factors} in {equation}" for equation, factors in result.dimension.items())
    facts = [
        *([] if group.label is None else [("Group", f"{source.keys.by} {group.label}")]),
        ("Observations", f"{count(result.nobs, 'row')}, {count(group.firms, 'firm')}"),
        ("Periods", f"{group.calendar.length:,}, {group.calendar.description}"),
        *([("Left out", count(source.lost, "incomplete firm"))] if source.lost else []),
        ("Rates", f"interest {interest:g}, depreciation {depreciation:g}"),
        ("Factors", f"{counts}, {RULES.get(str(source.factors), 'as given')}"),
        ("Period effects", "free" if model.time_effects == "dummies" or not result.dimension.iloc[0] else "absorbed"),
        *((f"Instruments, {equation}", text) for equation, text in source.roles.instruments.items()),
        ("Moments", f"{result._of(result._fit.estimates.optimum.moments):,}"),
        ("Standard errors", GMM_ERRORS[model.cov_type]),
        ("Status", str(result.status)),
    ]
    if not result._estimated:
        return Summary(_TITLE, facts, [], [result.message])
    for test in result.tests.values():
        outcome = f"chi2({test.df}) = {test.statistic:.2f}, p {pvalue_text(test.pvalue, '= ')}"
        facts.append(("Sargan test", f"that {test.null}: {outcome}"))
    table = result.tidy()[["estimate", "std_error", "pvalue", "lower", "upper"]]
    rows = [
        [str(name), number(estimate), number(error), pvalue_text(pvalue), number(lower), number(upper)]
        for name, estimate, error, pvalue, lower, upper in table.itertuples()
    ]
    blocks = [Block(["", "Estimate", "Std. error", "p", "2.5%", "97.5%"], rows), _means(result)]
    return Summary(_TITLE, facts, blocks, _notes(result))


def _means(result: StructuralResults) -> Block:
    cells, columns = result._cells, {"Intercept": result._cells["effect"].min(0)}
    for name, values in cells.items():
        kind, _, share = name.partition(":")
        if name in _HEADINGS or kind == "allocative_efficiency":
            known = np.isfinite(values)
            total = np.where(known.any(0), np.sum(values, 0, where=known), np.nan)
            columns[_HEADINGS.get(name, f"Allocative, {share}")] = total / known.sum(0).clip(1)
    periods = result._periods.iloc[:, -1].astype(str)
    rows = [[period, *(fixed(means[t], 4) for means in columns.values())] for t, period in enumerate(periods)]
    return Block(["Means", *columns], rows)


def _notes(result: StructuralResults) -> list[str]:
    optimum, model, cells = result._fit.estimates.optimum, result._fit.model, result._cells
    notes = [result.message] if result.message else []
    if not notes and any(test.pvalue < model.significance for test in result.tests.values()):
        notes.append("The Sargan test rejects the model. Compare other numbers of factors with factor_grid().")
    if result._source.group.firms < _FIRMS_A_MOMENT * result._of(optimum.moments):
        notes.append(f"There are fewer than {_FIRMS_A_MOMENT} firms a moment. The Sargan test then rejects too seldom.")
    if weak := [name for name, f in zip(result._equations, result._of(optimum.strength), strict=True) if f < WEAK]:
        notes.append(f"The instruments say little about the factors in {', '.join(weak)}, whose scores are unreliable.")
    if saving := int((cells["adjustment_cost"] < 1).sum()):
        notes.append(f"Investment is predicted to lower cost in {count(saving, 'row')}, against the theory.")
    if negative := sum(int((values <= 0).sum()) for name, values in cells.items() if name.startswith("optimal_share")):
        notes.append(f"There is no allocative efficiency where an optimal share is not positive ({negative:,} here).")
    if model.time_effects == "absorbed" and result.dimension.iloc[0]:
        notes.append(
            "The factors absorb the level of log cost, so the estimates depend on the unit of cost, and the Sargan "
            "test may not show it. Compare time_effects='dummies', which is the same in any unit."
        )
    return notes
