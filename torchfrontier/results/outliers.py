"""Rows that stand out, and firms that move the result."""

import math
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import linalg, special

from torchfrontier.analysis.outlying import Deviations
from torchfrontier.core.options import Between, checked
from torchfrontier.results.evidence import Evidence
from torchfrontier.results.member import Member, refitted

_MOST_CELLS = 2**25
"""In the batch of refits."""
_SCORES_MOVED = 0.05


def standing_out(member: Member) -> tuple[Deviations, np.ndarray]:
    """Of all rows, and the places of those that normal errors would not give, the worst first."""
    evidence, index = Evidence.of(member)
    found = evidence.outlying(index, member.group)
    beyond = np.flatnonzero(np.abs(found.z) > max(4.0, -special.ndtri(0.025 / len(found.z))))
    return found, beyond[np.argsort(-np.abs(found.z[beyond]), kind="stable")]


def outliers(member: Member, refits: int, every_firm: bool) -> pd.DataFrame:
    refits, group, keys = checked("refits", refits, Annotated[int, Between(0, 1_000_000)]), member.group, member.keys
    found, rows = standing_out(member)
    firms = _likeliest(member, group.firm[rows])[: min(refits, max(10, _MOST_CELLS // member.panel.y.numel()))]
    shifts = np.full((2, group.firms), np.nan)
    if len(firms):
        shifts[:, firms] = _left_out(member, firms)
    weight = np.fmax(shifts[0] / max(1.0, 4 / math.sqrt(group.firms)), np.abs(shifts[1]) / _SCORES_MOVED)
    firms = firms[np.argsort(-weight[firms], kind="stable")]
    firms = firms if checked("every_firm", every_firm, bool) else firms[weight[firms] > 1]

    first = group.first_rows
    places, of_firm = np.r_[rows, first[firms]], np.arange(len(rows) + len(firms)) >= len(rows)
    columns = {
        name: np.where(of_firm, np.nan, values[places])
        for name, values in (("deviation", found.deviation), ("z", found.z))
    }
    columns |= {"slope_shift": shifts[0, group.firm[places]], "efficiency_shift": shifts[1, group.firm[places]]}
    table = member.table({"kind": np.where(of_firm, "firm", "row"), **columns}, group.rows[places]).reset_index(
        drop=True
    )
    if keys.time is not None and of_firm.any():
        table[keys.time] = table[keys.time].astype(object).mask(of_firm, None)
    return table[["kind", *table.columns.drop("kind")]]


def _likeliest(member: Member, suspects: np.ndarray) -> np.ndarray:
    """All firms: those with an outlier, the five best, and then by their pull on the slopes of least squares."""
    group = member.group
    best = pd.Series(member.by_row(member.fit.efficiency)).groupby(group.firm).max().nlargest(5).index.to_numpy()
    values = pd.DataFrame(np.column_stack([group.design.x, group.design.y]))
    pull = np.zeros(group.firms)
    for centred in (values - values.mean(), values - values.groupby(group.firm).transform("mean")):
        basis, response = linalg.orth(centred.to_numpy()[:, :-1]), centred.to_numpy()[:, -1]
        residual = response - basis @ (basis.T @ response)
        scores = pd.DataFrame(basis * residual[:, None]).groupby(group.firm).sum().to_numpy()
        pull += np.square(scores).sum(1) / max(residual.var(), 1e-300)
    return np.asarray(pd.unique(np.r_[suspects, best, np.argsort(-pull, kind="stable")]))


def _left_out(member: Member, firms: np.ndarray) -> np.ndarray:
    """[2, firm]: the largest move of a slope in standard errors, and that of the others' mean score."""
    group, panel = member.group, member.panel
    kept = torch.tensor(group.on_grid(np.arange(group.firms)) != firms[:, None], device=panel.device)
    refits, fit = refitted(member, panel.mask & kept[..., None]), member.fit
    slopes = member.layout.slopes
    with np.errstate(invalid="ignore", divide="ignore"):
        moves = np.abs(refits.beta.numpy(force=True) - member.of(fit.beta)) / member.of(fit.std_errors)[slopes]
    change = (refits.efficiency - member.own_cells(fit.efficiency)).nanmean((1, 2)).numpy(force=True)
    return np.where(refits.converged.cpu().numpy(), np.stack([moves.max(1, initial=0.0), change]), np.nan)
