"""One panel's estimates of the structural model, as labelled tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from scipy import special

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.batching import take
from torchfrontier.core.options import Between, checked
from torchfrontier.core.status import Status
from torchfrontier.data.rows import with_columns
from torchfrontier.models.structural.model import Structural
from torchfrontier.results.families.als import GRID_COLUMNS
from torchfrontier.results.families.structural.member import StructuralMember
from torchfrontier.results.families.structural.summary import faults, remarks, summarise
from torchfrontier.results.hypotheses import Clusters, HypothesisTest
from torchfrontier.results.mapping import index_of
from torchfrontier.results.output.summary import Summary
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.method import archived, describe_mapping
from torchfrontier.results.saving.structural import archive_structural
from torchfrontier.results.score_views import scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.systems import SystemBatch, SystemResults, report_fits, stacked
from torchfrontier.results.tables import warn_unless_converged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rate = Annotated[float, Between(-0.5, 1)]


class StructuralResults(SystemResults):
    """The fit of one panel. Every table is a fresh copy."""

    def __init__(self, member: StructuralMember) -> None:
        clustered = member.fit.model.cov_type == "cluster"
        clusters = Clusters(member.source.group.firms) if clustered else None
        super().__init__(member, np.inf, clusters, faults, remarks)
        self.member: StructuralMember
        """The batched `fit`, this panel's `index` in it, and the rows that it came from."""

    def __repr__(self) -> str:
        return f"<Results of the structural model: {self.nobs:,} rows, {self.status}>"

    @property
    def dimension(self) -> pd.Series[int]:
        """The number of factors in each equation. A share's equation is named by its column."""
        return self.member.dimension

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The test "sargan", if the fit converged and has more moments than parameters."""
        return self.member.tests

    @property
    def params(self) -> pd.Series[float]:
        """Those of eq. 5.2, whose logs are about their means. Squares have no factor of ½."""
        return pd.Series(
            self.member.of(self.member.fit.estimates.beta), index=self.member.names, name="estimate", copy=True
        )

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.member.of(self.member.fit.errors[0]), index=self.member.names, columns=self.member.names, copy=True
        )

    def efficiency(self) -> pd.DataFrame:
        """A row for each row used, in the order and with the index of the data.

        efficiency, effect: variable-cost efficiency (eq. 5.6), and μ₁.
        effect:…, optimal_share:…, allocative_efficiency:…: for each share, μ₂, eq. 5.7, and the share over that.
        dynamic_inefficiency, rental_price: μ₃, positive for overinvestment, and the implied price r − μ₃.
        psi: ψ in eq. 4.7, with perfect foresight. It and the two before are NaN in the last period.
        adjustment_cost: h in eq. 5.1, the factor by which investment raises variable cost.

        Returns
        -------
        DataFrame
        """
        group = self.member.source.group
        cells = group.firm, group.calendar.period
        return self.member.source.keys.beside(
            group.rows, {name: values[cells] for name, values in self._scores().items()}
        )

    def by_period(self) -> pd.DataFrame:
        """A row per period with the means of those columns, but the median of `psi`, and the `intercept` δₜ.

        Returns
        -------
        DataFrame
        """
        scores = {name: pd.DataFrame(values) for name, values in self._scores().items()}
        columns = {name: cells.median() if name == "psi" else cells.mean() for name, cells in scores.items()}
        return with_columns(self.member.periods, {"intercept": scores["effect"].min(), **columns})

    def factors(self) -> pd.DataFrame:
        """A row for each `equation`, `factor` and period: its `estimate` and `std_error`.

        The factors are the identity in an equation's last periods. Where there is one factor, `pvalue` tests that it
        is 1, which would make that period's effects the same as the last one's.

        Returns
        -------
        DataFrame
        """
        parts = []
        for equation, number, factors, errors in zip(
            self.member.equations,
            self.dimension,
            self.member.fit.estimates.factors,
            self.member.fit.errors[1],
            strict=True,
        ):
            for r in range(number * self.member.estimated):
                estimate, error = self.member.of(factors)[:, r], self.member.of(errors)[:, r]
                pvalue = _two_sided((estimate - 1) / error) if number == 1 else np.nan
                values = {"equation": equation, "factor": r + 1, "estimate": estimate, "std_error": error}
                parts.append(with_columns(self.member.periods[: len(estimate)], values | {"pvalue": pvalue}))
        empty = dict.fromkeys(("equation", "factor", "estimate", "std_error", "pvalue"), np.nan)
        return pd.concat(parts or [with_columns(self.member.periods[:0], empty)], ignore_index=True)

    def plot_factors(self) -> Figure:
        """A panel for each factor of each equation.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import paths

        table = self.factors()
        titles = table["equation"].astype(str) + ", factor " + table["factor"].astype(str)
        return paths.with_errors(table, self.member.source.keys.time, titles)

    def plot_dynamic_inefficiency(self) -> Figure:
        """Each period's mean `dynamic_inefficiency`, over the range of the firms. Above zero is overinvestment.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import paths

        table = self.efficiency()
        return paths.dynamic_inefficiency(table["dynamic_inefficiency"], table[self.member.source.keys.time])

    def factor_grid(self) -> pd.DataFrame:
        """The Sargan `statistic`, `df`, `pvalue`, `bic` and `status` with up to `max_factors` in each equation.

        All the models are fitted as one batch, on first use. The index holds their numbers of factors.

        Returns
        -------
        DataFrame
        """
        fit, grid = self.member.fit, self.member.fit.grid
        counts = fit.model.selection(fit.plants).candidates(fit.counts.device).cpu().numpy()
        columns = {name: self.member.of(getattr(grid, name)) for name in GRID_COLUMNS}
        table = pd.DataFrame(columns, pd.MultiIndex.from_arrays(list(counts.T), names=self.member.equations))
        return table.assign(status=[str(Status(status)) for status in self.member.of(grid.status)])

    def sensitivity(self, interest: Iterable[float]) -> StructuralBatch:
        """The fits at each of these interest rates, as one batch. A rule for the factors chooses afresh at each.

        Parameters
        ----------
        interest : list
            The rates.

        Returns
        -------
        StructuralBatch
        """
        return _at_rates(self.member, interest)

    def summary(self) -> Summary:
        """The estimates as a table for reading: `print` it, show it in a notebook, or `torchfrontier.write` it.

        Returns
        -------
        Summary
        """
        return summarise(self.member, self.tidy())

    def _scores(self) -> dict[str, np.ndarray]:
        """[firm, time] each."""
        warn_unless_converged(self)
        return self.member.cells


def _two_sided(statistic: np.ndarray) -> np.ndarray:
    return np.asarray(2 * special.ndtr(-np.abs(statistic)))


class StructuralBatch(SystemBatch[StructuralResults]):
    """Maps each group or rate to its results. Its tables are theirs, with that label first in the index."""

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.values())
        return f"<Structural fits by {self.by}: {len(self):,}, of which {converged:,} converged>"

    @property
    def dimension(self) -> pd.DataFrame:
        """A row per fit, with each equation's number of factors."""
        return pd.DataFrame([result.dimension for result in self.values()], index_of(self))

    def by_period(self) -> pd.DataFrame:
        return stacked(self, StructuralResults.by_period)

    def factors(self) -> pd.DataFrame:
        return stacked(self, StructuralResults.factors)

    def factor_grid(self) -> pd.DataFrame:
        return stacked(self, StructuralResults.factor_grid)


def _at_rates(member: StructuralMember, interest: Iterable[float]) -> StructuralBatch:
    given = list(interest) if isinstance(interest, Iterable) and not isinstance(interest, str) else []
    if not given:
        raise SpecificationError(f"interest must be a list of rates, such as [0.01, 0.05, 0.1], not {interest!r}.")
    rates = list(dict.fromkeys(checked("interest", rate, Rate) for rate in given))
    fit, source = member.fit, member.source
    copies = take(fit.plants, fit.counts.new_full((len(rates),), member.index))
    model = Structural(**asdict(fit.model))  # a fit that an earlier release saved is not repeated by its methods
    refit = model.fit(copies._replace(interest=copies.interest.new_tensor(rates)), source.factors)
    results = {rate: StructuralResults(StructuralMember(refit, index, source)) for index, rate in enumerate(rates)}
    return reported_batch("interest", results)


def reported_batch(name: Hashable, results: dict[Hashable, StructuralResults]) -> StructuralBatch:
    report_fits(name, results)
    return StructuralBatch(name, results)


@scored.register
def _scored(result: StructuralResults, level: float | None) -> ScoreTable:
    return ScoreTable.of(result.efficiency(), result.member.source.keys)


@archived.register
def _archived(result: StructuralResults) -> Archive:
    return archive_structural([result.member])


@archived.register
def _archived_batch(results: StructuralBatch) -> Archive:
    archive = archive_structural([result.member for result in results.values()])
    archive.description["mapping"] = describe_mapping(results.by, results)
    return archive
