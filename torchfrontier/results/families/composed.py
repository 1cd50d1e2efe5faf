"""The tables of composed-error models."""

from typing import get_args

import pandas as pd

from torchfrontier.core.options import checked
from torchfrontier.models.composed.fit import ComposedFit, Moment, Score, marginal_errors
from torchfrontier.models.composed.hypotheses import lacks_noise_by_chance
from torchfrontier.models.composed.sfa import SFA
from torchfrontier.models.composed.shifted import MOLS
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.hypotheses import MemberTests
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.results import Results
from torchfrontier.results.tables import banded, warn_unless_converged

_WRONG_SKEW = 3.0
"""The skewness statistic above which residuals clearly point away from inefficiency."""


class ComposedResults(Results):
    """Every table has a row for each row used, as `efficiency` has."""

    member: Member[ComposedFit]

    def scores(self) -> pd.DataFrame:
        """Three estimates of efficiency, each given the data.

        `battese_coelli` is E[exp(−u)], as in `efficiency`; `jondrow` is exp(−E[u]); `mode` is exp(−u) at the mode of u.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, fit = self.member, self.member.fit
        return member.table({kind: member.by_row(fit.scores(kind)) for kind in get_args(Score)})

    def marginal_effects(self, of: Moment = "mean", *, std_errors: bool = False) -> pd.DataFrame:
        """The derivative by each determinant, in a column `d_…`, of a moment given the determinants.

        Each term moves with the others held fixed, even its own square.

        Parameters
        ----------
        of : {"mean", "variance", "efficiency"}
            The "mean" or the "variance" of inefficiency u, or the mean "efficiency" E[exp(−u)].
        std_errors : bool
            Whether each has its standard error beside it, in a column that ends in `_se`.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        effects = member.by_row(self.member.fit.marginal_effects(of))
        parts = {"": effects}
        if checked("std_errors", std_errors, bool):
            parts["_se"] = member.by_row(marginal_errors(member.fit, of)[0])
        names = enumerate(member.group.design.covariates)
        return member.table({f"d_{name}{end}": values[:, at] for at, name in names for end, values in parts.items()})

    def mean_marginal_effects(self, of: Moment = "mean", *, level: float = 0.95) -> pd.DataFrame:
        """A row per determinant: the mean of its `marginal_effects`, with `std_error`, `lower` and `upper`.

        Parameters
        ----------
        of : {"mean", "variance", "efficiency"}
            E[u], Var[u] or E[exp(−u)].
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        mean, error = (
            member.by_row(member.fit.marginal_effects(of)).mean(0),
            member.of(marginal_errors(member.fit, of)[1]),
        )
        return pd.DataFrame(banded(mean, error, level), pd.Index(member.group.design.covariates, name="determinant"))


class ComposedCommentary(Commentary, of=ComposedResults):
    result: ComposedResults
    fit: ComposedFit

    def blocks(self) -> list[Block]:
        member = self.member
        if not (self.result.converged and member.group.design.covariates):
            return []
        mean, efficiency = (self.result.mean_marginal_effects(of).iloc[:, :2] for of in ("mean", "efficiency"))
        effects = zip(mean.index, pd.concat([mean, efficiency], axis=1).to_numpy(), strict=True)
        rows = [[name, *map(number, values)] for name, values in effects if values[0]]
        header = ["Mean marginal effect", "On inefficiency", "Std. error", "On efficiency", "Std. error"]
        return [Block(header, rows)] if rows else []

    def notes(self) -> list[str]:
        if not (
            self.result.converged
            and "inefficiency" in self.result.tests
            and self.member.of(lacks_noise_by_chance(self.fit))
        ):
            return []
        return [
            "With so few rows and no noise, the likelihood ratio of no inefficiency is far from chi-square. Its "
            "p-value is that of the residuals' skewness, where that is the larger."
        ]

    def warnings(self) -> list[str]:
        """Determinants, or the want of a noise, keep `sigma_u` from the zero that would show a wrong side."""
        member, fit = self.member, self.member.fit
        may_hide = isinstance(fit.estimator, MOLS) or (
            isinstance(fit.estimator, SFA) and member.group.design.covariates
        )
        if not may_hide or any(parameter.suspect_at_zero for parameter in member.at_zero):
            return []
        if (skew := MemberTests(member, {}).get("skewness")) is None or not skew.statistic > _WRONG_SKEW:
            return []
        return ["The least-squares residuals are clearly skewed the wrong way. Check that cost= matches the frontier."]
