"""The cost system's summary, and its failures in words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchfrontier.core.errors import count
from torchfrontier.core.info import Note
from torchfrontier.core.status import Status
from torchfrontier.results.families.cost_system.member import CostMember
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.summaries import outcome_text
from torchfrontier.results.systems import coefficient_block

_TITLE = "Translog cost system (Christensen and Greene 1976)"
_ERRORS = {"cluster": "clustered by firm", "robust": "robust", "hessian": "those of iterated SUR"}
_VAGUE = 0.25
"""With a larger standard error of log θ, its intervals cover too seldom in simulations."""
_FIRMS_A_PARAMETER = 5
_ENDINGS = {
    Status.BOUNDARY: "An equation fits the data exactly, so the likelihood has no maximum and there are no errors. "
    "Check that the shares are observed, and were not computed from a fitted function.",
    Status.ITERATION_LIMIT: "The search stopped before it converged. Raise max_iterations, or drop shadow_prices.",
    Status.NO_FINITE_OPTIMUM: "A shadow price runs off to zero or infinity, so the data do not determine it. Only "
    "curvature shows one, which takes relative prices that vary widely. Drop shadow_prices.",
}


def faults(member: CostMember) -> list[Note]:
    if member.status in _ENDINGS:
        return [Note(_ENDINGS[member.status], "status")]
    if not member.estimated:
        return [Note(_refusal(member), "status")]
    if not member.fit.model.shadow_prices:
        return []
    error = np.sqrt(member.of(member.fit.covariances[1]).diagonal()[-member.prices :]).max()
    text = (
        f"The shadow prices are poorly determined (an error of {error:.2g} in log θ), and so is allocative efficiency. "
        "Only curvature shows them, which takes many rows and relative prices that vary widely."
    )
    return [] if error <= _VAGUE else [Note(text, "warning")]


def _refusal(member: CostMember) -> str:
    rows, flags = len(member.source.group.rows), member.of(member.fit.optimum.independent)
    dependent = [name for name, kept in zip(member.coordinates, flags, strict=True) if not kept]
    if not dependent or rows <= len(member.names):
        spent = ", beside an effect for each firm" if member.fit.model.firm_effects else ""
        return (
            f"There are too few rows ({rows:,}) for {len(member.names)} parameters{spent}. Add data, or merge inputs."
        )
    varying = "Relative prices and outputs must each vary" + (" within firms" if member.fit.model.firm_effects else "")
    periods = ", and a trend takes three periods" if member.fit.model.trend else ""
    return f"The cost function's terms are collinear: {', '.join(dependent[:3])} add nothing. {varying}{periods}."


def remarks(member: CostMember) -> list[str]:
    if not member.estimated:
        return []
    group, model, notes = member.source.group, member.fit.model, []
    if irregular := int((~member.regular).sum()):
        notes.append(f"Cost is not increasing and concave in prices in {count(irregular, 'row')}, against the theory.")
    if gaining := int((member.by_row(member.fit.scores.allocative) > 0).sum()):
        notes.append(f"Shadow prices would lower cost in {count(gaining, 'row')}, whose allocative efficiency is 1.")
    if len(group.rows) == group.firms:
        notes.append("With one row a firm, technical efficiency includes all the noise. model='sfa' tells them apart.")
    if model.cov_type == "cluster" and group.firms < _FIRMS_A_PARAMETER * len(member.names):
        notes.append(f"With under {_FIRMS_A_PARAMETER} firms a parameter, clustered errors tend to be too small.")
    return notes


def summarise(
    member: CostMember, tidy: pd.DataFrame, elasticities: pd.DataFrame, tests: Mapping[str, HypothesisTest]
) -> Summary:
    (roles, keys, group), model = member.source, member.fit.model
    centre = "about their means" if model.normalise == "geometric_mean" else "as they are"
    facts = [
        *([] if group.label is None else [("Group", f"{keys.by} {group.label}")]),
        ("Observations", f"{count(len(group.rows), 'row')}, {count(group.firms, 'firm')}"),
        ("Response", f"log({roles.cost} / {roles.input_prices[-1]}), with the terms' logs {centre}"),
        ("Firm effects", "in the cost equation" if model.firm_effects else "none"),
        ("Standard errors", _ERRORS[model.cov_type]),
        ("Status", str(member.status)),
    ]
    notes = [note.text for note in faults(member)]
    if not member.estimated:
        return Summary(_TITLE, facts, [], notes)
    facts.append(("Log-likelihood", f"{float(member.of(member.fit.optimum.loglik)):.3f}"))
    for test in tests.values():
        facts.append(("Wald test", outcome_text(test)))
    values = elasticities["estimate"].to_numpy().reshape(member.prices + 1, -1)
    rows = [[name, *map(number, row)] for name, row in zip(roles.input_prices, values, strict=True)]
    demands = Block(["Price elasticities at the mean", *roles.input_prices], rows)
    return Summary(_TITLE, facts, [coefficient_block(tidy), demands], [*notes, *remarks(member)])
