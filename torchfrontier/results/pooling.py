"""The rows of several groups' fits as one sample, in terms that mean the same in all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.data.calendar import Calendar
from torchfrontier.data.formula import DesignMatrices
from torchfrontier.data.groups import Group
from torchfrontier.data.points import Points
from torchfrontier.data.sampling import FirmSampling
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.results.member import Member


class PooledRows(NamedTuple):
    group: Group  # the members' rows one after another; a firm that is in two groups counts as two
    lift: np.ndarray  # [row]: what the common normalisation adds to a group's response, and so to its frontier


def pooled_rows(members: list[Member]) -> PooledRows:
    """A technology takes the first group's normalisation."""
    first, groups = members[0], [member.group for member in members]
    _check_terms(members)
    designs = [_normalised_like(first, member) for member in members]
    y, x, z = (np.concatenate([getattr(design, part) for design in designs]) for part in "yxz")
    rows, offsets = np.concatenate([group.rows for group in groups]), np.cumsum([0, *(group.firms for group in groups)])
    firm = np.concatenate([group.firm + offset for group, offset in zip(groups, offsets, strict=False)])
    keys, weights = first.keys, None
    calendar = Calendar.of(pd.Series(1, index=keys.frame.index) if keys.time is None else keys.column(keys.time))
    placement = calendar.place(rows, firm)
    trended = isinstance(first.formula, TechnologyFormula) and first.formula.technology.trend != "none"
    if trended and not np.array_equal(placement.period, np.concatenate([g.calendar.period for g in groups])):
        raise DataError(
            "The groups start in different periods, so each one's trend counts from another. Keep the periods that all "
            "have, or put the time column among the technology's controls, with trend='none'."
        )
    if first.sampling.weights is not None:
        weights = np.concatenate([group.row_weights[group.first_rows] for group in groups])
    design = first.group.design._replace(y=y, x=x, z=z, points=None, amounts=None)
    group = replace(first.group, label=None, rows=rows, firm=firm, firms=int(offsets[-1]), calendar=placement)
    group = replace(group, design=design, sampling=FirmSampling(weights), unselected=None)
    return PooledRows(group, y - np.concatenate([group.design.y for group in groups]))


def _check_terms(members: list[Member]) -> None:
    formula, first = members[0].formula, members[0].group.design
    formulas = [formula, *(option for option, _ in formula.options.values()), *filter(None, [formula.correlated])]
    blocks = formula.in_blocks if isinstance(formula, TechnologyFormula) else ()
    for part in (formula.response, *blocks, *(part for one in formulas for part in one.factors.values())):
        if part.learns_from_sample:
            raise SpecificationError(
                f"{part.text} has another origin or unit in each group, so their frontiers cannot be compared. "
                "Compute it in the table, and fit again."
            )
    for design in (member.group.design for member in members):
        if odd := sorted({*design.names, *design.covariates} ^ {*first.names, *first.covariates}):
            raise DataError(
                f"Only some groups have the term {odd[0]}, so their frontiers cannot be compared. Keep the categories "
                "that all groups have, or drop the term."
            )


def _normalised_like(first: Member, member: Member) -> DesignMatrices:
    formula, design, common = member.formula, member.group.design, first.group.design.points
    if not isinstance(formula, TechnologyFormula) or design.points is None or common is None:
        return design
    between = (formula.origins(member.learnt) + design.points.shift) - (formula.origins(first.learnt) + common.shift)
    values = formula.translog.values(Points(design.points.centred + between, common.shift))
    terms = formula.translog.terms(values)
    return design._replace(
        y=values @ formula.translog.response.weights, x=np.hstack([terms, design.x[:, terms.shape[1] :]])
    )
