"""A fit applied to rows, its own or others: the frontier, the expected response, and scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchfrontier.core.errors import DataError
from torchfrontier.core.forecasting.extension import GridRows
from torchfrontier.core.forecasting.rows import forecast, scores
from torchfrontier.core.numerics.batching import take
from torchfrontier.core.options import checked_level
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.new_rows import NewRows, placed, table_like, usable_rows
from torchfrontier.data.rows import SCORE_COLUMNS, Table
from torchfrontier.results.member import Member
from torchfrontier.results.technology import response_origin


def require_values(member: Member) -> None:
    if not member.estimated:
        raise DataError("This group could not be fitted, so it has no predictions or targets. See its message.")


def new_rows(member: Member, data: AnyFrame, *, with_response: bool) -> tuple[Table, NewRows]:
    """Those of a table that are this member's and complete, and the table's keys."""
    require_values(member)
    table = table_like(member.keys, data, grouped=False)
    if table.by is not None:
        own = table.rows_with(table.by, member.group.label, np.arange(len(table.frame)))
        table = replace(table, frame=table.frame.iloc[own])
    rows = usable_rows(table, member.formula, with_response=with_response)
    return table.keys_only(), placed(table, rows, member.group, member.keys, member.formula, member.learnt)


def on_grid(member: Member, new: NewRows) -> GridRows:
    """New firms go after the copies and the padding."""
    panel, firms = member.fit.panel, member.group.firms
    firm = np.where(new.firm < firms, new.firm, new.firm - firms + panel.y.shape[1])
    places = (torch.tensor(part, device=panel.device) for part in (firm, new.period))
    return GridRows(*places, *(torch.tensor(part).to(panel.y) for part in (new.design.y, new.design.x, new.design.z)))


def score_columns(member: Member, new: NewRows, level: float) -> dict[str, np.ndarray]:
    found = scores(member.alone, on_grid(member, new), checked_level(level))
    return dict(zip(SCORE_COLUMNS, (values.cpu().numpy() for values in found), strict=False))


def efficiency_of(member: Member, data: AnyFrame, level: float) -> pd.DataFrame:
    keys, new = new_rows(member, data, with_response=True)
    return keys.beside(new.rows, score_columns(member, new, level))


def predictions(member: Member, data: AnyFrame | None, level: float) -> pd.DataFrame:
    require_values(member)
    group, level = member.group, checked_level(level)
    keys, new = member.keys, NewRows(group.rows, group.firm, group.calendar.period, group.design)
    if data is not None:
        keys, new = new_rows(member, data, with_response=False)
    cells = pd.MultiIndex.from_arrays([group.firm, group.calendar.period])
    own = cells.get_indexer(pd.MultiIndex.from_arrays([new.firm, new.period]))
    values, seen = np.empty((4, len(own))), own >= 0
    if seen.any():
        values[:, seen] = _of_fitted_rows(member, own[seen], new.design.x[seen], level)
    if not seen.all():
        unseen = take(on_grid(member, new), torch.tensor(np.flatnonzero(~seen), device=member.fit.panel.device))
        fitted, lower, upper, _, shift = (part.cpu().numpy() for part in forecast(member.alone, unseen, level))
        frontier = _intercept(member) + (new.design.x[~seen] - member.of(member.fit.frontier.origin)) @ member.of(
            member.fit.beta
        )
        values[:, ~seen] = frontier + shift, fitted, lower, upper
    columns = dict(zip(("frontier", "fitted", "lower", "upper"), values + response_origin(member), strict=True))
    residual = {} if np.isnan(new.design.y).all() else {"residual": new.design.y - values[1]}
    return keys.beside(new.rows, columns | residual)


def _intercept(member: Member) -> float:
    return float(member.of(member.fit.params)[0]) if member.layout.intercept else 0.0


def _of_fitted_rows(member: Member, rows: np.ndarray, x: np.ndarray, level: float) -> np.ndarray:
    """The firm keeps the effect that it had there. The limits are for the row over again, with new noise."""
    fit, design = member.fit, member.group.design
    slopes, origin = member.slopes_by_row()[rows], member.of(fit.frontier.origin)
    common = member.by_row(fit.frontier.time_effect.expand_as(fit.effect))[rows]
    frontier = _intercept(member) + ((x - origin) * slopes).sum(1) + common
    fitted = (design.y - member.by_row(fit.noise))[rows] + ((x - design.x[rows]) * slopes).sum(1)
    effects, noise = member.effect_columns(level), special.ndtri((1 + level) / 2) * _noise_sigma(member)[rows]
    below, above = ((effects.get(side, effects["effect"]) - effects["effect"])[rows] for side in ("lower", "upper"))
    return np.stack([frontier, fitted, fitted - np.hypot(noise, below), fitted + np.hypot(noise, above)])


def _noise_sigma(member: Member) -> np.ndarray:
    """[row]. A model without one parameter for it, or without noise, has the size of what it leaves unexplained."""
    fit = member.fit
    left = member.by_row(fit.noise)
    if np.abs(left).max() < 1e-9 and not member.at_zero:
        left = member.by_row(fit.effect) - member.by_row(fit.effect).mean()
    sigma = member.noise or np.sqrt(np.mean(left**2))
    if "log_sigma_v" in member.layout.places:
        design = member.group.design.z[:, list(member.layout.linear["log_sigma_v"].columns)]
        constant, *slopes = member.of(fit.params)[member.layout.places["log_sigma_v"]]
        sigma = np.exp(constant + design @ slopes)
    elif "sigma_v" in member.layout.places:
        sigma = member.of(fit.params)[member.layout.places["sigma_v"]]
    return np.broadcast_to(sigma, left.shape)
