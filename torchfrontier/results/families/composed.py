"""The tables of composed-error models."""

from typing import get_args

import pandas as pd

from torchfrontier.models.composed.fit import ComposedFit, Moment, Score
from torchfrontier.models.composed.hypotheses import lacks_noise_by_chance
from torchfrontier.models.composed.sfa import SFA
from torchfrontier.models.composed.shifted import MOLS
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged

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

    def marginal_effects(self, of: Moment = "mean") -> pd.DataFrame:
        """The derivative by each determinant, in a column `d_…`, of a moment given the determinants.

        Each term moves with the others held fixed, even its own square.

        Parameters
        ----------
        of : {"mean", "variance", "efficiency"}
            The "mean" or the "variance" of inefficiency u, or the mean "efficiency" E[exp(−u)].

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        effects = member.by_row(self.member.fit.marginal_effects(of))
        return member.table({f"d_{name}": effects[:, at] for at, name in enumerate(member.group.design.covariates)})


class ComposedCommentary(Commentary, of=ComposedResults):
    result: ComposedResults
    fit: ComposedFit

    def blocks(self) -> list[Block]:
        member = self.member
        if not (self.result.converged and member.group.design.covariates):
            return []
        fit = self.fit
        mean, efficiency = (member.by_row(fit.marginal_effects(of)).mean(0) for of in ("mean", "efficiency"))
        effects = zip(member.group.design.covariates, mean, efficiency, strict=True)
        rows = [[name, number(on_mean), number(on_score)] for name, on_mean, on_score in effects if on_mean]
        return [Block(["Mean marginal effect", "On inefficiency", "On efficiency"], rows)] if rows else []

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
        if not member.of(fit.tests["skewness"].statistic) > _WRONG_SKEW:
            return []
        return ["The least-squares residuals are clearly skewed the wrong way. Check that cost= matches the frontier."]
