"""One panel's cost system, as labelled tables."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd
from torch import Tensor

from torchfrontier.analysis.restrictions import Restrictions
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.options import checked
from torchfrontier.core.status import Status
from torchfrontier.models.cost_system.elasticities import Substitution, of_cost, of_demands
from torchfrontier.results.families.cost_system.member import CostMember
from torchfrontier.results.families.cost_system.summary import faults, remarks, summarise
from torchfrontier.results.hypotheses import HypothesisTest, restriction_test
from torchfrontier.results.output.summary import Summary
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.cost_system import archive_cost_system
from torchfrontier.results.saving.method import archived, describe_mapping
from torchfrontier.results.score_views import scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.systems import SystemBatch, SystemResults, stacked
from torchfrontier.results.tables import banded, warn_unless_converged

At = Literal["mean", "rows"]


class CostSystemResults(SystemResults):
    """The fit of one panel. Tables of elasticities have an `estimate`, its `std_error`, `lower` and `upper`."""

    def __init__(self, member: CostMember) -> None:
        super().__init__(member, member.dof, member.clusters, faults, remarks)
        self.member: CostMember
        """The batched `fit`, this panel's `index` in it, and the rows that it came from."""

    def __repr__(self) -> str:
        return f"<Results of a cost system: {self.nobs:,} rows, {self.status}>"

    @property
    def loglik(self) -> float:
        """Of all the equations, with normal errors that are independent among rows."""
        return float(self.member.of(self.member.fit.optimum.loglik)) if self.member.estimated else np.nan

    @property
    def params(self) -> "pd.Series[float]":
        """Those of the cost function, whose squares have no factor of ½, and then any log θ."""
        names = pd.Index(self.member.names, name="parameter")
        return pd.Series(self.member.of(self.member.fit.params), index=names, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        names = self.params.index
        return pd.DataFrame(self.member.of(self.member.fit.covariances[1]), index=names, columns=names, copy=True)

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """With shadow prices, "allocative_efficiency" is Wald's test that they are the market's."""
        if self.member.fit.model.shadow_prices and self.status == Status.CONVERGED:
            own = slice(-self.member.prices, None)
            zero = Restrictions(self.params.to_numpy()[own], np.eye(self.member.prices))
            with suppress(DataError):
                null, cov = "the shadow prices are the market's", self.cov.to_numpy()[own, own]
                return {"allocative_efficiency": restriction_test(zero, cov, null, self.member.clusters)}
        return {}

    def efficiency(self) -> pd.DataFrame:
        """A row for each row used, in the order and with the index of the data.

        effect: the firm's mean residual in the cost equation.
        efficiency: exp(lowest effect − effect). With shadow prices that is `technical_efficiency`, and this is its
        product with `allocative_efficiency`, the least cost over the cost of what the firm chooses.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        technical, allocative, effect = map(member.by_row, member.fit.scores[:3])
        technical, allocative = np.exp(technical), np.exp(np.minimum(allocative, 0))
        columns = {"efficiency": technical * allocative, "effect": effect}
        if member.fit.model.shadow_prices:
            columns |= {"technical_efficiency": technical, "allocative_efficiency": allocative}
        return member.source.keys.beside(member.source.group.rows, columns)

    def fitted_shares(self) -> pd.DataFrame:
        """A row for each row used, with a column for each share that was named.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        (roles, keys, group), shares = self.member.source, self.member.by_row(self.member.fit.scores.shares)
        return keys.beside(group.rows, dict(zip(roles.shares, shares, strict=False)))

    def shadow_prices(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each `price` but the numeraire: `theta`, `lower` and `upper`. Above 1, its input is underused.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        if not self.member.fit.model.shadow_prices:
            raise SpecificationError("The firms are taken to act on market prices. Fit with shadow_prices=True.")
        logs = self.tidy(level=level)[["estimate", "lower", "upper"]].to_numpy()[-self.member.prices :]
        prices = pd.Index(self.member.source.roles.input_prices[:-1], name="price")
        return pd.DataFrame(np.exp(logs), prices, ["theta", "lower", "upper"])

    def price_elasticities(self, *, at: At = "mean", level: float = 0.95) -> pd.DataFrame:
        """Of the demand for each `input`, which is named by its price, in each `price`, at given outputs.

        Parameters
        ----------
        at : {"mean", "rows"}
            At the geometric "mean" of the data, or in each of the "rows".
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._of_inputs("price", ["input", "price"], at, level)

    def substitution_elasticities(
        self, *, kind: Substitution = "allen", at: At = "mean", level: float = 0.95
    ) -> pd.DataFrame:
        """Between each `input` and each `other`. They are positive for substitutes.

        Parameters
        ----------
        kind : {"allen", "morishima"}
            Allen's are symmetric. Morishima's is that of other/input in the price of the `input`.
        at : {"mean", "rows"}
            At the geometric "mean" of the data, or in each of the "rows".
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._of_inputs(checked("kind", kind, Substitution), ["input", "other"], at, level)

    def elasticities(self, *, at: At = "mean", level: float = 0.95) -> pd.DataFrame:
        """Each `measure`: cost's elasticity in each output, `returns_to_scale`, and with a trend `technical_change`.

        Parameters
        ----------
        at : {"mean", "rows"}
            At the geometric "mean" of the data, or in each of the "rows".
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        outputs = self.member.source.roles.outputs
        names = [*outputs, "returns_to_scale", *(["technical_change"] if self.member.fit.model.trend else [])]
        measure = partial(of_cost, prices=self.member.prices, outputs=len(outputs))
        return self._measured(measure, pd.Index(names, name="measure"), at, level)

    def summary(self) -> Summary:
        """The estimates as a table for reading: `print` it, show it in a notebook, or `torchfrontier.write` it.

        Returns
        -------
        Summary
        """
        return summarise(self.member, self.tidy(), self.price_elasticities(), self.tests)

    def _of_inputs(self, kind: Substitution | Literal["price"], names: list[str], at: At, level: float) -> pd.DataFrame:
        pairs = pd.MultiIndex.from_tuples(list(product(self.member.source.roles.input_prices, repeat=2)), names=names)
        return self._measured(partial(of_demands, prices=self.member.prices, kind=kind), pairs, at, level)

    def _measured(
        self, measure: Callable[[Tensor, Tensor], Tensor], labels: "pd.Index[str]", at: At, level: float
    ) -> pd.DataFrame:
        rows, (_, keys, group) = checked("at", at, At) == "rows", self.member.source
        estimate, error = self.member.measured(measure, rows=rows)
        columns = banded(estimate, error, level, self.member.dof)
        if not rows:
            return pd.DataFrame(columns, labels)
        names = {str(name): np.tile(values, self.nobs) for name, values in labels.to_frame().items()}
        return keys.beside(group.rows.repeat(len(labels)), names | columns)


class CostSystemBatch(SystemBatch[CostSystemResults]):
    """Maps each group to its results. Its tables are theirs, with that label first in the index."""

    def __repr__(self) -> str:
        return f"<Cost systems by {self.by}: {len(self):,}, of which {self.converged.sum():,} converged>"

    def fitted_shares(self) -> pd.DataFrame:
        return stacked(self, CostSystemResults.fitted_shares)

    def shadow_prices(self, *, level: float = 0.95) -> pd.DataFrame:
        return stacked(self, partial(CostSystemResults.shadow_prices, level=level))

    def price_elasticities(self, *, at: At = "mean", level: float = 0.95) -> pd.DataFrame:
        return stacked(self, partial(CostSystemResults.price_elasticities, at=at, level=level))

    def substitution_elasticities(
        self, *, kind: Substitution = "allen", at: At = "mean", level: float = 0.95
    ) -> pd.DataFrame:
        return stacked(self, partial(CostSystemResults.substitution_elasticities, kind=kind, at=at, level=level))

    def elasticities(self, *, at: At = "mean", level: float = 0.95) -> pd.DataFrame:
        return stacked(self, partial(CostSystemResults.elasticities, at=at, level=level))


@scored.register
def _scored(result: CostSystemResults, level: float | None) -> ScoreTable:
    return ScoreTable.of(result.efficiency(), result.member.source.keys)


@archived.register
def _archived(result: CostSystemResults) -> Archive:
    return archive_cost_system([result.member])


@archived.register
def _archived_batch(results: CostSystemBatch) -> Archive:
    archive = archive_cost_system([result.member for result in results.values()])
    archive.description["mapping"] = describe_mapping(results.by, results)
    return archive
