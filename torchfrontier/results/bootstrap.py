"""A bootstrap's draws as labelled tables."""

from collections.abc import Callable, Hashable, Iterable
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.inference.quantiles import outer_quantiles, predictive_level
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.options import Between, Seed, checked, checked_level
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.status import Status
from torchfrontier.data.rows import with_columns
from torchfrontier.results.member import Member
from torchfrontier.results.score_views import ScoreViews, scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.targets import Amounts, Benchmark, in_period
from torchfrontier.simulation.bootstrap import Bootstrap, Method, Refits
from torchfrontier.simulation.budget import Gigabytes


class BootstrapResults(ScoreViews):
    """From `Results.bootstrap`. Errors and intervals use the draws that converged.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="fe")
    >>> result.bootstrap(50).tidy().columns.tolist()
    ['estimate', 'bias', 'std_error', 'lower', 'upper']
    """

    def __init__(self, member: Member, draws: int, method: Method, seed: int, memory: float) -> None:
        draws = checked("draws", draws, Annotated[int, Between(2, 1_000_000)])
        self._member, self._method = member, checked("method", method, Method)
        if method == "parametric" and member.group.sampling.places:
            raise SpecificationError(f"{member.estimator.name} repeats firms for their weights. Use method='firms'.")
        fit, own = member.fit, slice(member.index, member.index + 1)
        self._bootstrap = Bootstrap(
            fit.estimator,
            member.panel,
            map_tensors(lambda values: values[own], Refits.of(fit.estimates)),
            checked("seed", seed, Seed),
            checked("memory", memory, Gigabytes),
        )
        self._refits = self._bootstrap.refit(self._method, draws, member.warm_starts)
        self._converged = (self._refits.status <= Status.BOUNDARY).cpu().numpy()
        if self._converged.sum() < 2:
            raise DataError(f"The bootstrap has no draws to go on: {self._failures()}. Try a simpler model.")
        if self.failed:
            warn(f"{self._failures()}. The errors and intervals use the others, and may be too narrow.")

    def __repr__(self) -> str:
        kind = f"of {self._member.sampling.cluster or 'firms'}" if self._method == "firms" else "from the fitted model"
        failures = f"; {self._failures()}" if self.failed else ""
        return f"Bootstrap with {count(len(self._converged), 'draw')} {kind}{failures}\n{self.tidy()}"

    @property
    def draws(self) -> pd.DataFrame:
        """A row of parameters for each draw, NaN where it did not converge."""
        params = np.where(self._converged[:, None], self._refits.params.cpu().numpy(), np.nan)
        return pd.DataFrame(params, columns=self._member.names).rename_axis("draw")

    @property
    def status(self) -> pd.Series:
        """Each draw's `Status`."""
        return pd.Series(map(Status, self._refits.status.tolist()), dtype=object, name="status").rename_axis("draw")

    @property
    def failed(self) -> int:
        """How many draws did not converge."""
        return int((~self._converged).sum())

    @property
    def std_errors(self) -> "pd.Series[float]":
        return self.draws.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        return self.draws.cov()

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, with the columns `lower` and `upper`.

        Most draws repeat a standard deviation of zero, so its interval reaches at least as far as the fit's own.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        tail, draws, member = (1 - checked_level(level)) / 2, self.draws, self._member
        upper = draws.quantile(1 - tail)
        if member.at_zero:
            own = member.of(member.fit.conf_int(level=level)[1])
            upper = upper.where(~member.of(member.fit.solution.at_zero), np.fmax(upper, own))
        return pd.DataFrame({"lower": draws.quantile(tail), "upper": upper})

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: the `estimate`, and the bootstrap's `bias`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        estimate = pd.Series(self._member.of(self._member.fit.params), index=self._member.names, name="estimate")
        bias = (self.draws.mean() - estimate).rename("bias")
        return pd.concat([estimate, bias, self.std_errors, self.conf_int(level=level)], axis=1)

    def efficiency(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Results.efficiency`, with `lower` and `upper` that allow for the error in the parameters too.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        member = self._member
        lower, upper = map(member.group.by_row, self._bootstrap.efficiency_limits(self._refits, checked_level(level)))
        if member.at_zero and has_intervals(member.fit.estimator):  # where most draws may have the same zero
            plain = member.efficiency_columns(level)
            lower, upper = np.fmin(lower, plain["lower"]), np.fmax(upper, plain["upper"])
        scores = {"efficiency": member.by_row(member.fit.efficiency), "effect": member.by_row(member.fit.effect)}
        return member.table({**scores, "lower": lower, "upper": upper})

    def ranking(self, *, time: Hashable | None = None, level: float = 0.95) -> pd.DataFrame:
        """`Results.ranking`, with the best and the worst rank that a firm may have: `rank_lower` and `rank_upper`.

        Parameters
        ----------
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        table, group = scored(self, level).ranking(time), self._member.group
        chosen = in_period(self._member.keys, group.rows, time)
        codes, firm = np.unique(pd.factorize(group.firm)[0][chosen], return_inverse=True)
        summing = sparse.csr_array((np.ones(len(firm)), (firm, np.arange(len(firm)))))

        def ranks(run: Tensor) -> tuple[Tensor, Tensor]:
            means = np.log(summing @ self._by_row(run)[:, chosen].T / np.bincount(firm)[:, None]).round(12)
            found = torch.tensor(pd.DataFrame(means).rank(method="min", ascending=False).to_numpy().T[None])
            return found, found

        lower, upper = self._limits(map(ranks, self._bootstrap.scores_of_draws(self._refits)), checked_level(level))
        places = np.searchsorted(codes, table.index)
        lower, upper = (
            np.minimum(np.floor(lower[places]), table["rank"]),
            np.maximum(np.ceil(upper[places]), table["rank"]),
        )
        return with_columns(table, {"rank_lower": lower.astype(int), "rank_upper": upper.astype(int)}).reset_index(
            drop=True
        )

    def targets(
        self, benchmark: Benchmark = "frontier", *, time: Hashable | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`Results.targets`, with limits that allow for the error in the parameters, and in a quantile of the scores.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        chosen, amounts, efficiency = self._amounts(benchmark, time)
        if benchmark == "frontier":
            scores = self.efficiency(level=level).iloc[chosen]
            columns = amounts.columns({name: scores[name].to_numpy() for name in ("efficiency", "lower", "upper")})
        else:
            columns = amounts.columns({"efficiency": efficiency})
            columns |= self._spanning(amounts.targets, chosen, efficiency, level)
        return self._member.table(columns, self._member.group.rows[chosen])

    def total_target(
        self, benchmark: Benchmark = "frontier", *, time: Hashable | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """One row with the sums of `targets`, by any weights, and limits for the sum from draws of all firms together.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        (chosen, amounts, efficiency), group = self._amounts(benchmark, time), self._member.group
        weights = group.row_weights[chosen, None]
        actual, target = amounts.actual @ weights, amounts.targets(efficiency) @ weights
        limits = self._spanning(lambda scores: amounts.targets(scores) @ weights, chosen, efficiency, level)
        return pd.DataFrame({"actual": actual, "target": target, "gap": np.abs(target - actual), **limits}, ["total"])

    def _amounts(self, benchmark: object, time: Hashable | None) -> tuple[np.ndarray, Amounts, np.ndarray]:
        member = self._member
        chosen = in_period(member.keys, member.group.rows, time)
        amounts = Amounts.of(member, member.group.design, benchmark).on(chosen)
        return chosen, amounts, member.by_row(member.fit.efficiency)[chosen]

    def _spanning(
        self, function: Callable[[np.ndarray], np.ndarray], chosen: np.ndarray, efficiency: np.ndarray, level: float
    ) -> dict[str, np.ndarray]:
        """Limits for a function of some rows' scores, which hold its estimate too."""

        def extremes(cases: list[Tensor]) -> tuple[Tensor, Tensor]:
            values = torch.tensor(np.stack([function(self._by_row(run)[:, chosen]) for run in cases]))[:, None]
            return values.amin(0), values.amax(0)

        cases = self._bootstrap.plausible_scores(self._refits, checked_level(level))
        lower, upper = self._limits(map(extremes, cases), predictive_level(level, int(self._converged.sum())))
        return {"lower": np.minimum(lower, function(efficiency)), "upper": np.maximum(upper, function(efficiency))}

    def _by_row(self, run: Tensor) -> np.ndarray:
        return self._member.group.by_row(run.movedim(0, -1)).T

    def _limits(self, runs: Iterable[tuple[Tensor, Tensor]], level: float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = outer_quantiles(runs, int(self._converged.sum()), level)
        return lower[0].numpy(), upper[0].numpy()

    def _failures(self) -> str:
        counts = self._refits.status.bincount().tolist()
        causes = ", ".join(f"{n:,} {Status(code)}" for code, n in enumerate(counts) if n and not Status(code).converged)
        return f"{self.failed:,} of {count(len(self._converged), 'draw')} failed ({causes})"


def bootstrapped(results: BootstrapResults) -> Member:
    return results._member


def drawn_scores(results: BootstrapResults) -> np.ndarray:
    """[draw, row]: what the efficiency may be, under each draw that converged."""
    return np.concatenate([results._by_row(run) for run in results._bootstrap.scores_of_draws(results._refits)])


@scored.register
def _scored(results: BootstrapResults, level: float | None) -> ScoreTable:
    return ScoreTable.of(
        results._member.scores() if level is None else results.efficiency(level=level), results._member.keys
    )
