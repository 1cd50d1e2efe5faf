"""The tables that a dynamic frontier adds: the long run, the half-life of a shock, and forecasts."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError, unknown
from torchfrontier.core.options import checked
from torchfrontier.core.protocol import named_columns
from torchfrontier.models.dynamic.fit import DynamicFit, finite_numbers
from torchfrontier.models.dynamic.long_run import Estimate
from torchfrontier.models.dynamic.options import chosen_rule
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.results import Results
from torchfrontier.results.tables import require_converged, warn_unless_converged

_RULES = {"adaptive": "quadrature", "gauss_hermite": "fixed Gauss–Hermite rule", "importance": "importance sampling"}
_UNKNOWN_LEVEL = 1.0
"""With a larger standard error in their common log, scores could be seven times too high or too low."""


class DynamicResults(Results):
    """The fit of `dynamic` to one panel."""

    member: Member[DynamicFit]

    @property
    def integration_error(self) -> float:
        """Of the log-likelihood: the sum over firms of the absolute difference from a finer rule."""
        return float(self.member.of(self.member.fit.integration_error))

    @property
    def nodes(self) -> int:
        """How many the likelihood was integrated with."""
        return int(self.member.of(self.member.fit.nodes))

    def long_run(self, *, at: Mapping[str, float] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The `mean` and the `median` of the efficiency that firms tend to, with errors and limits.

        Parameters
        ----------
        at : dict, optional
            Values at which terms of `delta` stay, such as {"age": 40}. Those not named stay at their means.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        self._require_long_run()
        return self._table(
            self.member.fit.long_run(at=self._covariates(at), level=level), ["mean", "median"], "statistic"
        )

    def long_run_density(
        self, efficiency: Sequence[float] | None = None, *, at: Mapping[str, float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The density of that efficiency (eq. 3.22), at the given values or at 0.005, 0.015, …, 0.995.

        Parameters
        ----------
        efficiency : list, optional
            The values, in (0, 1).
        at : dict, optional
            The point, as in `long_run`.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        self._require_long_run()
        if self.params["sigma_w"] == 0:
            raise DataError(
                "sigma_w is zero, so all firms tend to one efficiency and it has no density. See long_run()."
            )
        points = [(step + 0.5) / 100 for step in range(100)] if efficiency is None else efficiency
        points = finite_numbers("efficiency", points, self.member.fit.panel.device).tolist()
        return self._table(
            self.member.fit.long_run_density(points, at=self._covariates(at), level=level), points, "efficiency"
        )

    def half_life(self, *, level: float = 0.95) -> pd.DataFrame:
        """The periods after which half of a shock to the state is left. It is infinite unless |rho| < 1.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        require_converged(self, "has no half-life")
        return self._table(self.member.fit.half_life(level=level), ["half_life"], "statistic")

    def forecast(self, periods: int = 1, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each firm and `horizon`, the periods after the panel's last, with the columns of `efficiency`.

        Parameters
        ----------
        periods : int
            How many periods ahead.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return self.member.by_horizon(self.member.fit.forecast(periods, level=level)._asdict())

    @property
    def _settles(self) -> bool:
        return bool(abs(self.params["rho"]) < 1 - 1e-9)

    def _require_long_run(self) -> None:
        require_converged(self, "has no long run")
        if not self._settles:
            raise DataError(
                f"There is no long-run efficiency: rho is {self.params['rho']:.4f}, and unless |rho| < 1 the state "
                "never forgets where it began. Use forecast() for a finite horizon"
                + ("." if self.member.fit.estimator.stationary else ", or impose a long run with stationary=True.")
            )

    def _covariates(self, at: Mapping[str, float] | None) -> list[float] | None:
        if at is None:
            return None
        names = [name.removeprefix("delta:") for name in self.member.ancillary_names if name.startswith("delta:")][1:]
        if not names or not isinstance(at, Mapping):
            raise SpecificationError("at gives values to terms of delta: fit with delta='~ age', and pass {'age': 40}.")
        values = dict(zip(names, self.member.of(self.member.fit.estimates.scaling.designs["delta"].mean), strict=True))
        for name, value in at.items():
            if name not in values:
                raise SpecificationError(unknown("term of delta", name, names))
            values[name] = checked(name, value, float)
        return list(values.values())

    def _table(self, estimate: Estimate, index: Sequence[Any], name: str) -> pd.DataFrame:
        columns = {column: self.member.of(values) for column, values in estimate._asdict().items()}
        return pd.DataFrame(columns, index=pd.Index(index, name=name))


class DynamicCommentary(Commentary, of=DynamicResults):
    result: DynamicResults
    fit: DynamicFit

    def facts(self) -> list[tuple[str, str]]:
        rule = _RULES[self.fit.estimator.integration]
        return [
            (
                "Integration",
                f"{rule}, {self.result.nodes} nodes, log-likelihood error {self.result.integration_error:.1g}",
            )
        ]

    def blocks(self) -> list[Block]:
        if not (self.result.converged and self.result._settles):
            return []
        table = pd.concat([self.result.long_run(), self.result.half_life()])
        labels = "Long-run efficiency, mean", "Long-run efficiency, median", "Half-life in periods"
        rows = [[label, *map(number, values)] for label, values in zip(labels, table.to_numpy(), strict=True)]
        return [Block(["", "Estimate", "Std. error", "2.5%", "97.5%"], rows)]

    def notes(self) -> list[str]:
        if not self.result.converged:
            return []
        notes = [] if self._level_error > _UNKNOWN_LEVEL else [self._weak_level()]
        if not self.result._settles:
            notes.append("|rho| is not below 1, so shocks never fade and there is no long-run efficiency.")
        elif abs(self.result.params["rho"]) + 1.96 * self.result.std_errors["rho"] >= 1:
            notes.append("The interval for |rho| reaches 1, so the long-run figures and their errors are unreliable.")
        if self.result._settles and named_columns(self.fit.estimator, "z").columns:
            notes.append("Long-run efficiency is that of a firm whose variables in delta stay at their means.")
        return [note for note in notes if note]

    @cached_property
    def _level_error(self) -> float:
        """The frontier's height at the mean of the regressors is the log of every score's common factor."""
        centre = np.r_[1.0, self.member.of(self.fit.estimates.scaling.mean)[:-1]]
        return math.sqrt(max(centre @ self.result.cov.to_numpy()[: len(centre), : len(centre)] @ centre, 0.0))

    def _weak_level(self) -> str:
        error, scaling = self._level_error, self.fit.estimates.scaling
        if not error > min(0.1, 0.5 * float(self.member.of(scaling.scale))):
            return ""
        return (
            "The level of efficiency is weakly separated from the intercept: the frontier's height has a standard "
            f"error of {error:.2g}, and so has the log of a factor that all scores share. Their intervals do not show "
            "this. Comparisons among firms and over time are much less affected."
        )

    def warnings(self) -> list[str]:
        level = self._weak_level() if self._level_error > _UNKNOWN_LEVEL else ""
        return [level, self._coarse_integration()]

    def _coarse_integration(self) -> str:
        if self.result.integration_error <= 1e-6 * self.result.nobs:
            return ""
        estimator = self.fit.estimator
        remedy = (
            "No rule did better. Check that the response is in logarithms, and look for gross outliers."
            if chosen_rule(estimator) is None
            else "Leave out integration= and nodes= for an accurate one."
        )
        return f"The integration is coarse: its error is over 0.001 per thousand rows. {remedy}"
