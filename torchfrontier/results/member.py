"""One member of a batched fit, tied to the rows and names that it came from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from typing_extensions import TypeVar

from torchfrontier.core.errors import DataError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.options import checked_level
from torchfrontier.core.panel import Panel, mapped, tensors_of
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.records import WarmStart
from torchfrontier.core.status import Status
from torchfrontier.data.formula import Formula
from torchfrontier.data.groups import Group
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.rows import SCORE_COLUMNS, Table, with_columns
from torchfrontier.data.sampling import Sampling

FitType = TypeVar("FitType", bound=Fit, default=Fit, covariant=True)


@dataclass(frozen=True)
class Member(Generic[FitType]):
    fit: FitType
    index: int
    group: Group
    formula: Formula
    keys: Table
    """The whole table, cut to the columns that identify its rows."""
    estimator: Estimator
    """As the user gave it. The options of the fit's own name columns of tensors."""
    sampling: Sampling = Sampling()  # noqa: RUF009 - a tuple

    @cached_property
    def alone(self) -> Fit:
        """As a batch of one, still with its padding."""
        return self.fit if len(self.fit) == 1 else self.fit[self.index]

    @property
    def learnt(self) -> Learnt:
        """What the formula took from the rows."""
        design = self.group.design
        if design.learnt is None and (design.categorical or self.formula.learns_from_sample):
            raise DataError(
                "An earlier release saved this result, without the categories and the normalisation of its terms. Fit "
                "it again."
            )
        return design.learnt or Learnt()

    @property
    def layout(self) -> Layout:
        return self.fit.layout

    @cached_property
    def name_list(self) -> list[str]:
        return self.layout.names(self.group.design.names, self.group.design.covariates)

    @cached_property
    def names(self) -> "pd.Index[str]":
        return pd.Index(self.name_list, name="parameter", dtype=str)

    @cached_property
    def warm_starts(self) -> dict[Any, WarmStart | None]:
        """Where each kind of bootstrap begins its searches, once it has found out."""
        return {}

    @cached_property
    def kept(self) -> dict[str, Any]:
        """What has been worked out for it, by name."""
        return {}

    @property
    def ancillary_names(self) -> list[str]:
        """Those after the slopes."""
        return self.name_list[self.layout.size - len(self.layout.ancillary) :]

    def of(self, values: Tensor) -> np.ndarray:
        """This member's part of a batched tensor."""
        return values[self.index].numpy(force=True)

    @cached_property
    def status(self) -> Status:
        return Status(int(self.of(self.fit.status)))

    @property
    def estimated(self) -> bool:
        """Whether the member has values at all, converged or not."""
        return self.status < Status.SINGULAR

    @property
    def dof(self) -> float:
        """The degrees of freedom of t statistics, infinite where they are normal."""
        return float(self.of(self.fit.dof))

    @property
    def noise(self) -> float | None:
        """The noise's standard deviation, where it is not among the parameters."""
        noise = self.fit.estimates.noise
        return None if noise is None else float(self.of(noise))

    @property
    def likelihood_of(self) -> Hashable:
        return self.fit.likelihood_of(self.index, self.group.design.names)

    @property
    def at_zero(self) -> list[Parameter]:
        flags = self.of(self.fit.solution.at_zero)[self.layout.size - len(self.layout.ancillary) :]
        return [parameter for parameter, flag in zip(self.layout.ancillary, flags, strict=True) if flag]

    def own_cells(self, values: Tensor) -> Tensor:
        """This member's part of a [batch, firm, time, ...] tensor, as a batch of one without padding."""
        firms, periods = self.group.shape
        return values[self.index, None, :firms, :periods]

    @property
    def panel(self) -> Panel:
        firms = self.group.shape[0]
        return mapped(
            self.fit.panel, lambda part: self.own_cells(part) if part.ndim > 2 else part[self.index, None, :firms]
        )

    def by_row(self, values: Tensor) -> np.ndarray:
        return self.group.by_row(values[self.index])

    def slopes_by_row(self) -> np.ndarray:
        """[row, k]: they differ among rows where a model's slopes vary by period or by class."""
        return self.by_row(self.fit.frontier.slopes.expand(self.fit.panel.x.shape))

    def efficiency_columns(self, level: float) -> dict[str, np.ndarray]:
        fit, level = self.fit, checked_level(level)
        limits = fit.efficiency_interval(level=level) if has_intervals(fit.estimator) else ()
        return dict(zip(SCORE_COLUMNS, map(self.by_row, (fit.efficiency, fit.effect, *limits)), strict=False))

    def effect_columns(self, level: float) -> dict[str, np.ndarray]:
        fit, level = self.fit, checked_level(level)
        limits = fit.effect_interval(level=level) if has_intervals(fit.estimator) else ()
        return dict(zip(SCORE_COLUMNS[1:], map(self.by_row, (fit.effect, *limits)), strict=False))

    def table(self, columns: dict[str, np.ndarray], rows: np.ndarray | None = None) -> pd.DataFrame:
        """Columns for this member's rows, or for the given ones, beside their keys."""
        return self.keys.beside(self.group.rows if rows is None else rows, columns)

    def scores(self) -> pd.DataFrame:
        """Efficiency alone, which needs no intervals."""
        return self.table({"efficiency": self.by_row(self.fit.efficiency)})

    def by_parameter(self, values: Tensor, name: str) -> "pd.Series[float]":
        return pd.Series(self.of(values), index=self.names, name=name, copy=True)

    def labelled(self, keys: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Columns beside some rows of `firm_keys` or `period_keys`."""
        return with_columns(keys, columns).reset_index(drop=True)

    def by_horizon(self, forecasts: Mapping[str, Tensor]) -> pd.DataFrame:
        """A row for each firm and `horizon`, from [batch, firm, horizon] tensors."""
        own = {name: self.of(values)[: self.group.firms] for name, values in forecasts.items()}
        firm, horizon = np.indices(next(iter(own.values())).shape).reshape(2, -1)
        columns = {name: values.ravel() for name, values in own.items()}
        return self.labelled(self.firm_keys.iloc[firm], {"horizon": horizon + 1, **columns})

    @property
    def firm_keys(self) -> pd.DataFrame:
        return self.group.firm_keys(self.keys)

    @property
    def period_keys(self) -> pd.DataFrame:
        return self.group.period_keys(self.keys)


_WORTH_A_START = 40
"""Fewer refits take less time than finding the fit's other maxima does."""


def refitted(member: Member, masks: Tensor) -> Fit:
    """The model on each of some subsets [subset, firm, time] of the member's rows, as one batch."""
    tensors = map_tensors(lambda part: part.detach().expand(len(masks), *part.shape[1:]), tensors_of(member.panel))
    start: dict[str, Any] = {"start": member.alone} if len(masks) >= _WORTH_A_START else {}
    with torch.no_grad():
        fit: Fit = member.fit.estimator.fit(Panel(**tensors | {"mask": masks}), **start)
    return fit
