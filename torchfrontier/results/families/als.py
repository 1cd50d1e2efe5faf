"""The results of the factor models for short panels."""

import pandas as pd

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.hypotheses import WEAK
from torchfrontier.models.als.fit import ShortPanelFit
from torchfrontier.models.als.model import ALSFit
from torchfrontier.results.families.loadings import LoadingsCommentary, LoadingsResults, numbered, period_table
from torchfrontier.results.member import Member

RULES = {"sargan": "chosen by sequential Sargan tests", "bic": "chosen by BIC"}
GMM_ERRORS = {"cluster": "clustered by firm, with Windmeijer's correction", "hessian": "two-step GMM, uncorrected"}
GRID_COLUMNS = ("statistic", "df", "pvalue", "bic")


class ShortPanelResults(LoadingsResults):
    member: Member[ShortPanelFit]

    def factors(self) -> pd.DataFrame:
        """A row per period: `common`, and `factor_1`, `factor_2`, …, which are the identity in the last periods.

        `als` gives their standard errors too, in columns that end in `_se`.

        Returns
        -------
        DataFrame
        """
        columns = numbered(self, "factor_{}", self.member.fit.factors)
        if isinstance(self.member.fit, ALSFit):
            columns |= numbered(self, "factor_{}_se", self.member.fit.factor_errors)
        return period_table(self, columns)


class ALSResults(ShortPanelResults):
    def factor_grid(self) -> pd.DataFrame:
        """A row for each number of `factors` that was tried: the Sargan `statistic`, `df`, `pvalue`, and `bic`.

        Returns
        -------
        DataFrame
        """
        state = self.member.fit.solution.state
        if state.grid is None:
            raise SpecificationError("The number of factors was given. Fit with factors='sargan' or 'bic'.")
        return pd.DataFrame(self.member.of(state.grid), columns=GRID_COLUMNS, copy=True).rename_axis("factors")


class ALSCommentary(LoadingsCommentary, of=ALSResults):
    result: ALSResults
    fit: ALSFit

    def restated(self) -> dict[str, str]:
        model = self.fit.estimator
        if model.weighting == "cluster":
            return {"Standard errors": GMM_ERRORS[model.cov_type]}
        return {"Standard errors": "classical"} if model.cov_type == "hessian" else {}

    def facts(self) -> list[tuple[str, str]]:
        moments, firms = (
            int(self.member.of(part)) for part in (self.fit.solution.state.moments, self.fit.solution.state.firms)
        )
        return [
            ("Factors", f"{self.result.dimension}, {RULES.get(str(self.fit.estimator.factors), 'as given')}"),
            (
                "Moments",
                f"{moments:,}, from {firms:,} firms",
            ),
            *(
                [("Instruments", f"first-stage F for the factors {self._strength:.1f}")]
                if self.result.dimension
                else []
            ),
        ]

    @property
    def _strength(self) -> float:
        return float(self.member.of(self.fit.solution.state.strength)[0])

    def notes(self) -> list[str]:
        notes, test = super().notes(), self.result.tests.get("sargan")
        if unused := self.member.group.firms - int(self.member.of(self.fit.solution.state.firms)):
            periods = "periods" if self.result.dimension > 1 else "period"
            notes.append(
                f"The moments need a firm in the last {periods} and in an earlier one. The "
                f"others ({unused:,} here) are scored, but take no part in the estimates. lee_schmidt uses them."
            )
        if self.member.group.firms < 150:
            notes.append(
                "With so few firms the slopes' standard errors are too small: at 50 firms, 95% intervals can cover "
                "under 80%. Use those of bootstrap()."
            )
        if self._strength < WEAK:
            notes.append(
                "The instruments are weak: they say little about the firms' loadings, so the factors and the scores "
                "are unreliable. Ask for fewer factors, add instruments that predict efficiency, or use lee_schmidt."
            )
        if test is not None and test.pvalue < self.fit.estimator.significance:
            notes.append("The Sargan test rejects the model. There may be more factors, or an endogenous instrument.")
        return notes

    def warnings(self) -> list[str]:
        if self.result.dimension or self.fit.estimator.factors == 0:
            return []
        return [
            "No factor was chosen, so every score is 1. The moments show only effects that are correlated with the "
            "instruments. lee_schmidt finds others too."
        ]
