"""One member of a batched structural fit, tied to the rows and names that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchfrontier.core.inference.hypotheses import if_rejectable
from torchfrontier.core.status import Status
from torchfrontier.data.groups import Group
from torchfrontier.data.plants import Roles
from torchfrontier.data.rows import Table
from torchfrontier.data.translog import quoted
from torchfrontier.models.als.selection import Rule
from torchfrontier.models.structural.cost import term_names
from torchfrontier.models.structural.model import StructuralFit
from torchfrontier.results.hypotheses import HypothesisTest

_OF_EULER = ("dynamic_inefficiency", "rental_price")


class Source(NamedTuple):
    """What a member of a batch was made from."""

    roles: Roles
    keys: Table
    group: Group
    lost: int  # the incomplete firms that were left out
    factors: tuple[int, ...] | Rule  # as they were asked for


@dataclass(frozen=True)
class StructuralMember:
    fit: StructuralFit
    index: int
    source: Source

    @property
    def status(self) -> Status:
        return Status(int(self.of(self.fit.estimates.optimum.status)))

    def of(self, values: Tensor) -> np.ndarray:
        return values[self.index].detach().cpu().numpy()

    @property
    def estimated(self) -> bool:
        return self.status < Status.SINGULAR

    @property
    def equations(self) -> list[str]:
        return ["cost", *self.source.roles.fitted_shares, *["euler"] * self.fit.model.euler]

    @cached_property
    def names(self) -> pd.Index[str]:
        roles = self.source.roles
        *prices, numeraire = map(quoted, roles.input_prices)
        levels = [*(f"{price} / {numeraire}" for price in prices), quoted(roles.output), quoted(roles.capital)]
        return pd.Index(term_names([f"log({level})" for level in levels], quoted(roles.investment)), name="parameter")

    @property
    def periods(self) -> pd.DataFrame:
        return self.source.group.period_keys(self.source.keys).reset_index(drop=True)

    @cached_property
    def cells(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, tensor in self.fit.scores._asdict().items():
            values = self.of(tensor)
            if values.ndim == 3:
                shares = enumerate(self.source.roles.fitted_shares)
                columns |= {f"{name.removeprefix('share_')}:{share}": values[..., place] for place, share in shares}
            elif self.fit.model.euler or name not in _OF_EULER:
                columns[name] = values
        return columns

    @property
    def dimension(self) -> pd.Series[int]:
        """The number of factors in each equation. A share's equation is named by its column."""
        return pd.Series(self.of(self.fit.counts), index=self.equations, name="factors", copy=True)

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The test "sargan", if the fit converged and has more moments than parameters."""
        optimum = self.fit.estimates.optimum
        outcomes = optimum.sargan if self.fit.model.first_release else if_rejectable(optimum.sargan, optimum.firms)
        statistic, df, pvalue = (float(self.of(part)) for part in outcomes)
        test = HypothesisTest(statistic, int(df), pvalue, "the moment conditions hold with these factors")
        return {"sargan": test} if self.status.converged and not isnan(pvalue) else {}
