"""How well fitted models predict rows that were held out."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import torch

from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.forecasting.rows import forecast
from torchfrontier.core.numerics.batching import take
from torchfrontier.core.options import Between, Seed, checked
from torchfrontier.data.new_rows import NewRows
from torchfrontier.data.rows import plain, show
from torchfrontier.results.member import Member, refitted
from torchfrontier.results.naming import Fitted, by_group, named_fits
from torchfrontier.results.prediction import on_grid

Holdout = Literal["periods", "firms"]
_FOLDS = {"periods": 3, "firms": 5}


def cross_validate(
    fits: Fitted | Sequence[Fitted] | Mapping[str, Fitted],
    holdout: Holdout = "periods",
    *,
    folds: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Refit each model without some rows, with the folds as one batch, and predict those rows.

    That tests the frontier and how effects carry over. It cannot settle how a residual splits into noise and
    inefficiency, and so cannot settle the level of the scores.

    Parameters
    ----------
    fits : Results or GroupedResults
        One, or a list of them, or a dict that names them.
    holdout : {"periods", "firms"}
        Predict each of the last "periods" from those before it, or predict "firms" that the fit has never seen. Firms
        in one cluster are held out together.
    folds : int, optional
        By default 3 periods, or a third of a shorter panel's; or 5 sets of firms.
    seed : int
        Fixes the sets of firms, which are the same for all models.

    Returns
    -------
    DataFrame
        A row per model, and under `by=` per group and model. `rmse` is the root mean squared error, and `log_score` the
        mean log density of what was observed, which is better when higher. `behind` is how far that trails the best
        model's. Each has an error in `…_se`, clustered by firm. All use the `rows` that every model predicts.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> formula = "log(gsp) ~ log(pc) + log(emp)"
    >>> fits = [tfr.fit(formula, states, entity="state", time="year", model=name) for name in ("fe", "kalman")]
    >>> tfr.cross_validate(fits)["rmse"].idxmin()
    'kalman'
    """
    holdout, seed = checked("holdout", holdout, Holdout), checked("seed", seed, Seed)
    folds = checked("folds", folds, Annotated[int, Between(1 if holdout == "periods" else 2, 10_000)] | None)
    named = named_fits([fits])
    if not named or not all(isinstance(item, Fitted) for item in named.values()):
        raise SpecificationError(
            "cross_validate takes results of torchfrontier.fit: one, a list, or a dict that names them."
        )
    by, groups = by_group(named)
    tables = {}
    for label, results in groups.items():
        where = "" if by is None else f" in {by} {show(label)}"
        losses = {
            name: _losses(result.member, holdout, folds, seed, f"{name}{where}") for name, result in results.items()
        }
        tables[label] = _averages(losses)
    return tables[None] if by is None else pd.concat(list(tables.values()), keys=list(tables), names=[by])


def _folds(member: Member, holdout: Holdout, folds: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells [fold, firm, time] that each fold may use, and the rows [fold, row] that it predicts."""
    group, time = member.group, np.arange(member.group.shape[1])
    if holdout == "periods":
        present = np.unique(group.calendar.period)
        held = present[1:][-(folds or min(_FOLDS[holdout], max(len(present) // 3, 1))) :, None]
        return (time < held)[:, None], group.calendar.period == held
    names = np.array([plain(name) for name in member.firm_keys[member.keys.entity]])
    units = np.arange(group.firms) if group.sampling.clusters is None else group.sampling.clusters
    # An order that depends on the names alone gives every model the same folds.
    keys = pd.Series([hashlib.sha256(f"{seed} {name}".encode()).hexdigest() for name in names]).groupby(units).min()
    number = min(folds or _FOLDS[holdout], len(keys))
    fold, each = (keys.to_numpy().argsort().argsort() % number)[units], np.arange(number * (number > 1))[:, None]
    return (group.on_grid(fold) != each)[..., None], fold[group.firm] == each


def _losses(member: Member, holdout: Holdout, folds: int | None, seed: int, name: str) -> pd.DataFrame:
    """By firm and period, for the rows that could be predicted."""
    group, values = member.group, np.full((len(member.group.rows), 2), np.nan)
    usable, held = _folds(member, holdout, folds, seed) if member.estimated else (np.empty(0), np.empty(0))
    if len(held) == 0 and member.keys.by is None:
        raise DataError(
            f"There are too few {holdout} to hold any out. Use "
            f"holdout='{'firms' if holdout == 'periods' else 'periods'}'."
        )
    failed = len(held)
    if len(held):
        panel = member.panel
        refits = refitted(member, panel.mask & torch.tensor(usable, device=panel.device))
        cells = on_grid(member, NewRows(group.rows, group.firm, group.calendar.period, group.design))
        for fold in np.flatnonzero(refits.estimated.cpu().numpy()):
            rows = take(cells, torch.tensor(np.flatnonzero(held[fold]), device=panel.device))
            predicted, failed = forecast(refits[int(fold)], rows, 0.95), failed - 1
            values[held[fold]] = (
                torch.stack([(rows.y - predicted.fitted).square(), predicted.log_density], 1).cpu().numpy()
            )
    if failed or not len(held):
        cause = (
            "Period dummies cannot predict a later period: use a trend. "
            if holdout == "periods" and group.design.categorical
            else ""
        )
        warn(
            f"{name} cannot be fitted in {failed} of {count(len(held), 'fold')}. {cause}Use fewer folds, or a simpler "
            "model."
        )
    sampling, keys = group.sampling, member.keys.frame.iloc[group.rows]
    table = pd.DataFrame(values, columns=["square", "log_score"]).assign(
        weight=group.row_weights,
        cluster=group.firm if sampling.clusters is None else sampling.clusters[group.firm],
    )
    return table.set_axis(pd.MultiIndex.from_frame(keys)).dropna()


def _averages(losses: dict[str, pd.DataFrame]) -> pd.DataFrame:
    predicting = {name: table for name, table in losses.items() if len(table)}
    shared = reduce(pd.Index.intersection, (table.index for table in predicting.values())) if predicting else None
    tables = {name: table.loc[shared] for name, table in predicting.items() if shared is not None and len(shared)}
    scores = {name: _mean(table["log_score"], table) for name, table in tables.items()}
    rows = {}
    for name, table in tables.items():
        square, error = _mean(table["square"], table)
        behind = tables[max(scores, key=scores.__getitem__)]["log_score"] - table["log_score"]
        rows[name] = [square**0.5, error / (2 * square**0.5), *scores[name], *_mean(behind, table), len(table)]
    columns = ["rmse", "rmse_se", "log_score", "log_score_se", "behind", "behind_se", "rows"]
    found = pd.DataFrame(list(rows.values()), list(rows), columns, float).reindex(list(losses)).rename_axis("model")
    return found.fillna({"rows": 0}).astype({"rows": int})


def _mean(values: "pd.Series[float]", table: pd.DataFrame) -> tuple[float, float]:
    """With its standard error."""
    shares = table["weight"] / table["weight"].sum()
    mean = float((shares * values).sum())
    sums = (shares * (values - mean)).groupby(table["cluster"]).sum()
    return mean, float(sums.std() * len(sums) ** 0.5)
