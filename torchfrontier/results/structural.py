"""One panel's estimates of the structural model, as labelled tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from math import isnan
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

from torchfrontier.core.errors import warn
from torchfrontier.core.hypotheses import if_rejectable
from torchfrontier.core.options import Between, checked_level
from torchfrontier.core.status import Status
from torchfrontier.data.groups import Group
from torchfrontier.data.plants import Roles
from torchfrontier.data.rows import Table, with_columns
from torchfrontier.data.translog import quoted
from torchfrontier.models.als.selection import Rule
from torchfrontier.models.structural.cost import term_names
from torchfrontier.models.structural.model import StructuralFit
from torchfrontier.results.als import GRID_COLUMNS
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.saving.method import Savable
from torchfrontier.results.scores import Scores, ScoreViews
from torchfrontier.results.structural_summary import explain, summarise, unit_mismatch
from torchfrontier.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchfrontier.results.structural_batch import StructuralBatch

Rate = Annotated[float, Between(-0.5, 1)]
_OF_EULER = ("dynamic_inefficiency", "rental_price")


class Source(NamedTuple):
    """What a member of a batch was made from."""

    roles: Roles
    keys: Table
    group: Group
    lost: int  # the incomplete firms that were left out
    factors: tuple[int, ...] | Rule  # as they were asked for


class StructuralResults(ScoreViews, Savable):
    """The fit of one panel. Every table is a fresh copy."""

    def __init__(self, fit: StructuralFit, index: int, source: Source) -> None:
        self._fit, self._index, self._source = fit, index, source

    def __repr__(self) -> str:
        return f"<Results of the structural model: {self.nobs:,} rows, {self.status}>"

    @property
    def status(self) -> Status:
        return Status(int(self._of(self._fit.estimates.optimum.status)))

    @property
    def converged(self) -> bool:
        return self.status.converged

    @cached_property
    def message(self) -> str:
        """What is wrong with the fit and what to do about it. Empty for an ordinary optimum."""
        return f"{explain(self)} {unit_mismatch(self)}".strip()

    @property
    def nobs(self) -> int:
        return len(self._source.group.rows)

    @property
    def dimension(self) -> pd.Series[int]:
        """The number of factors in each equation. A share's equation is named by its column."""
        return pd.Series(self._of(self._fit.counts), index=self._equations, name="factors", copy=True)

    @property
    def params(self) -> pd.Series[float]:
        """Those of eq. 5.2, whose logs are about their means. Squares have no factor of ½."""
        return pd.Series(self._of(self._fit.estimates.beta), index=self._names, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._of(self._fit.errors[0]), index=self._names, columns=self._names, copy=True)

    @property
    def std_errors(self) -> pd.Series[float]:
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self._names, name="std_error")

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: `estimate`, `std_error`, `tstat`, `pvalue`, `lower` and `upper`."""
        estimate, error = self.params, self.std_errors
        tstat, margin = estimate / error, special.ndtri((1 + checked_level(level)) / 2) * error
        return pd.concat([estimate, error], axis=1).assign(
            tstat=tstat, pvalue=_two_sided(tstat.to_numpy()), lower=estimate - margin, upper=estimate + margin
        )

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The test "sargan", if the fit converged and has more moments than parameters."""
        optimum = self._fit.estimates.optimum
        outcomes = optimum.sargan if self._fit.model.first_release else if_rejectable(optimum.sargan, optimum.firms)
        statistic, df, pvalue = (float(self._of(part)) for part in outcomes)
        test = HypothesisTest(statistic, int(df), pvalue, "the moment conditions hold with these factors")
        return {"sargan": test} if self.converged and not isnan(pvalue) else {}

    def efficiency(self) -> pd.DataFrame:
        """A row for each row used, in the order and with the index of the data.

        efficiency, effect: variable-cost efficiency (eq. 5.6), and μ₁.
        effect:…, optimal_share:…, allocative_efficiency:…: for each share, μ₂, eq. 5.7, and the share over that.
        dynamic_inefficiency, rental_price: μ₃, positive for overinvestment, and the implied price r − μ₃.
        psi: ψ in eq. 4.7, with perfect foresight. It and the two before are NaN in the last period.
        adjustment_cost: h in eq. 5.1, the factor by which investment raises variable cost.
        """
        group = self._source.group
        cells = group.firm, group.calendar.period
        return self._source.keys.beside(group.rows, {name: values[cells] for name, values in self._scores().items()})

    def by_period(self) -> pd.DataFrame:
        """A row per period with the means of those columns, but the median of `psi`, and the `intercept` δₜ."""
        scores = {name: pd.DataFrame(values) for name, values in self._scores().items()}
        columns = {name: cells.median() if name == "psi" else cells.mean() for name, cells in scores.items()}
        return with_columns(self._periods, {"intercept": scores["effect"].min(), **columns})

    def factors(self) -> pd.DataFrame:
        """A row for each `equation`, `factor` and period: its `estimate` and `std_error`.

        The factors are the identity in an equation's last periods. Where there is one factor, `pvalue` tests that it
        is 1, which would make that period's effects the same as the last one's.
        """
        parts = []
        for equation, count, factors, errors in zip(
            self._equations, self.dimension, self._fit.estimates.factors, self._fit.errors[1], strict=True
        ):
            for r in range(count * self._estimated):
                estimate, error = self._of(factors)[:, r], self._of(errors)[:, r]
                pvalue = _two_sided((estimate - 1) / error) if count == 1 else np.nan
                values = {"equation": equation, "factor": r + 1, "estimate": estimate, "std_error": error}
                parts.append(with_columns(self._periods[: len(estimate)], values | {"pvalue": pvalue}))
        empty = dict.fromkeys(("equation", "factor", "estimate", "std_error", "pvalue"), np.nan)
        return pd.concat(parts or [with_columns(self._periods[:0], empty)], ignore_index=True)

    def plot_factors(self) -> Figure:
        """A panel for each factor of each equation."""
        from torchfrontier.results.plots import paths

        table = self.factors()
        titles = table["equation"].astype(str) + ", factor " + table["factor"].astype(str)
        return paths.with_errors(table, self._source.keys.time, titles)

    def factor_grid(self) -> pd.DataFrame:
        """The Sargan `statistic`, `df`, `pvalue`, `bic` and `status` with up to `max_factors` in each equation.

        All the models are fitted as one batch, on first use. The index holds their numbers of factors.
        """
        fit, grid = self._fit, self._fit.grid
        counts = fit.model.selection(fit.plants).candidates(fit.counts.device).cpu().numpy()
        columns = {name: self._of(getattr(grid, name)) for name in GRID_COLUMNS}
        table = pd.DataFrame(columns, pd.MultiIndex.from_arrays(list(counts.T), names=self._equations))
        return table.assign(status=[str(Status(status)) for status in self._of(grid.status)])

    def sensitivity(self, interest: Iterable[float]) -> StructuralBatch:
        """The fits at each of these interest rates, as one batch. A rule for the factors chooses afresh at each."""
        from torchfrontier.results.structural_batch import at_rates  # which builds on this class

        return at_rates(self, interest)

    def summary(self) -> Summary:
        """The estimates as a table for reading: `print` it, show it in a notebook, or `torchfrontier.write` it."""
        return summarise(self)

    def _scored(self, level: float | None) -> Scores:
        return Scores.of(self.efficiency(), self._source.keys)

    def _of(self, values: Tensor) -> np.ndarray:
        return values[self._index].detach().cpu().numpy()

    @property
    def _estimated(self) -> bool:
        return self.status < Status.SINGULAR

    @property
    def _equations(self) -> list[str]:
        return ["cost", *self._source.roles.fitted_shares, *["euler"] * self._fit.model.euler]

    @cached_property
    def _names(self) -> pd.Index[str]:
        roles = self._source.roles
        *prices, numeraire = map(quoted, roles.input_prices)
        levels = [*(f"{price} / {numeraire}" for price in prices), quoted(roles.output), quoted(roles.capital)]
        return pd.Index(term_names([f"log({level})" for level in levels], quoted(roles.investment)), name="parameter")

    @property
    def _periods(self) -> pd.DataFrame:
        return self._source.group.period_keys(self._source.keys).reset_index(drop=True)

    def _scores(self) -> dict[str, np.ndarray]:
        """[firm, time] each."""
        if not self.converged:
            warn(f"These scores are not estimates: the fit ended with the status '{self.status}'. {self.message}")
        return self._cells

    @cached_property
    def _cells(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, tensor in self._fit.scores._asdict().items():
            values = self._of(tensor)
            if values.ndim == 3:
                shares = enumerate(self._source.roles.fitted_shares)
                columns |= {f"{name.removeprefix('share_')}:{share}": values[..., place] for place, share in shares}
            elif self._fit.model.euler or name not in _OF_EULER:
                columns[name] = values
        return columns


def _two_sided(statistic: np.ndarray) -> np.ndarray:
    return np.asarray(2 * special.ndtr(-np.abs(statistic)))
