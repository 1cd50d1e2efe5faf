"""The structural model's summary, and its failures in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchfrontier.core.errors import count
from torchfrontier.core.inference.hypotheses import WEAK
from torchfrontier.core.info import Note
from torchfrontier.core.status import Status
from torchfrontier.results.families.als import GMM_ERRORS, RULES
from torchfrontier.results.families.structural.member import StructuralMember
from torchfrontier.results.output.summary import Block, Summary
from torchfrontier.results.summaries import fixed, outcome_text
from torchfrontier.results.systems import coefficient_block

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


def faults(member: StructuralMember) -> list[Note]:
    notes = (
        Note(_explain(member), "warning" if member.status == Status.CONVERGED else "status"),
        Note(_unit_mismatch(member), "warning"),
    )
    return [note for note in notes if note.text]


def _explain(member: StructuralMember) -> str:
    optimum, status = member.fit.estimates.optimum, member.status
    moments, weighed, df = (int(member.of(value)) for value in (optimum.moments, optimum.weighed, optimum.df))
    firms, periods = member.source.group.shape
    if status == Status.CONVERGED:
        rejected = "sargan" in member.tests and member.tests["sargan"].pvalue < member.fit.model.significance
        if not (rejected and member.source.factors == "sargan"):
            return ""
        return (
            "The Sargan test rejects every model that could be fitted, so the largest is reported. Raise max_factors, "
            "or check the instruments."
        )
    if status == Status.BOUNDARY:
        return "The equations fit the data exactly, so the parameters have no error and there is no test."
    if status == Status.ITERATION_LIMIT:
        return "The search stopped before it converged. Raise max_iterations, or ask for fewer factors."

    if dependent := list(member.names[~member.of(member.fit.estimates.independent)]):
        named = ", ".join([*dependent[:3], "…"] if len(dependent) > 3 else dependent)
        return (
            f"The cost function's terms are collinear: {named} "
            "follow from the ones before. Relative prices, output, capital and investment must each vary."
        )
    for equation, factors in member.dimension.items():
        if periods < (needed := factors + 1 + (equation == "euler")):
            return (
                f"The {equation} equation with {count(factors, 'factor')} needs {needed} periods, and there are only "
                f"{periods}. Add periods, or ask for fewer factors."
            )
    if moments >= firms and member.fit.model.collapse:
        return (
            f"There are {count(moments, 'moment')}, though they are collapsed, and only {count(firms, 'firm')}. Each "
            "factor adds one for every period. Reduce the periods, the factors (with factors=) or the inputs."
        )
    if moments >= firms:
        return (
            f"There are {count(moments, 'moment')} and only {count(firms, 'firm')}, so the weighting matrix is "
            "singular. Each period adds a moment for every instrument. Pass collapse=True, which sums most of them "
            "over the periods. Reduce the periods, the inputs or the instruments (with instruments=) otherwise."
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


def _unit_mismatch(member: StructuralMember) -> str:
    """Capital grows by investment less depreciation, so the two can be checked against each other."""
    plants = member.fit.plants
    capital, investment, depreciation = map(member.of, (plants.capital, plants.investment, plants.depreciation))
    implied = np.abs(capital[:, 1:] - (1 - depreciation) * capital[:, :-1]).sum()
    given = np.abs(investment[:, 1:]).sum()
    if not (implied and given) or 1 / _MISMATCH < given / implied < _MISMATCH:
        return ""
    roles = member.source.roles
    return (
        f"{roles.investment} is {given / implied:.3g} times what the changes in {roles.capital} and the rate of "
        "depreciation imply, so the two are probably in different units, and the Euler equation, the rental price and "
        "psi are then wrong. Put both in the unit of variable cost over the last price."
    )


def summarise(member: StructuralMember, tidy: pd.DataFrame) -> Summary:
    source, plants, model = member.source, member.fit.plants, member.fit.model
    group, (interest, depreciation) = (
        source.group,
        (float(member.of(r)) for r in (plants.interest, plants.depreciation)),
    )
    counts = ", ".join(f"{factors} in {equation}" for equation, factors in member.dimension.items())
    facts = [
        *([] if group.label is None else [("Group", f"{source.keys.by} {group.label}")]),
        ("Observations", f"{count(len(group.rows), 'row')}, {count(group.firms, 'firm')}"),
        ("Periods", f"{group.calendar.length:,}, {group.calendar.description}"),
        *([("Left out", count(source.lost, "incomplete firm"))] if source.lost else []),
        ("Rates", f"interest {interest:g}, depreciation {depreciation:g}"),
        ("Factors", f"{counts}, {RULES.get(str(source.factors), 'as given')}"),
        ("Period effects", "free" if model.time_effects == "dummies" or not member.dimension.iloc[0] else "absorbed"),
        *((f"Instruments, {equation}", text) for equation, text in source.roles.instruments.items()),
        ("Moments", f"{member.of(member.fit.estimates.optimum.moments):,}" + (", collapsed" if model.collapse else "")),
        ("Standard errors", GMM_ERRORS[model.cov_type]),
        ("Status", str(member.status)),
    ]
    message = " ".join(note.text for note in faults(member))
    if not member.estimated:
        return Summary(_TITLE, facts, [], [message])
    for test in member.tests.values():
        facts.append(("Sargan test", outcome_text(test)))
    blocks = [coefficient_block(tidy), _means(member)]
    return Summary(_TITLE, facts, blocks, [*filter(None, [message]), *remarks(member)])


def _means(member: StructuralMember) -> Block:
    cells, columns = member.cells, {"Intercept": member.cells["effect"].min(0)}
    for name, values in cells.items():
        kind, _, share = name.partition(":")
        if name in _HEADINGS or kind == "allocative_efficiency":
            known = np.isfinite(values)
            total = np.where(known.any(0), np.sum(values, 0, where=known), np.nan)
            columns[_HEADINGS.get(name, f"Allocative, {share}")] = total / known.sum(0).clip(1)
    periods = member.periods.iloc[:, -1].astype(str)
    rows = [[period, *(fixed(means[t], 4) for means in columns.values())] for t, period in enumerate(periods)]
    return Block(["Means", *columns], rows)


def remarks(member: StructuralMember) -> list[str]:
    if not member.estimated:
        return []
    optimum, model, cells = member.fit.estimates.optimum, member.fit.model, member.cells
    notes = []
    if not faults(member) and any(test.pvalue < model.significance for test in member.tests.values()):
        notes.append("The Sargan test rejects the model. Compare other numbers of factors with factor_grid().")
    if member.source.group.firms < _FIRMS_A_MOMENT * member.of(optimum.moments):
        notes.append(f"There are fewer than {_FIRMS_A_MOMENT} firms a moment. The Sargan test then rejects too seldom.")
    if weak := [name for name, f in zip(member.equations, member.of(optimum.strength), strict=True) if f < WEAK]:
        notes.append(f"The instruments say little about the factors in {', '.join(weak)}, whose scores are unreliable.")
    if saving := int((cells["adjustment_cost"] < 1).sum()):
        notes.append(f"Investment is predicted to lower cost in {count(saving, 'row')}, against the theory.")
    if negative := sum(int((values <= 0).sum()) for name, values in cells.items() if name.startswith("optimal_share")):
        notes.append(f"There is no allocative efficiency where an optimal share is not positive ({negative:,} here).")
    if model.time_effects == "absorbed" and member.dimension.iloc[0]:
        notes.append(
            "The factors absorb the level of log cost, so the estimates depend on the unit of cost, and the Sargan "
            "test may not show it. Compare time_effects='dummies', which is the same in any unit."
        )
    return notes
