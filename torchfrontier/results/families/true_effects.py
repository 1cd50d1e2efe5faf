"""The tables of a frontier with true effects."""

import pandas as pd

from torchfrontier.models.true_effects.fit import TrueEffectsFit
from torchfrontier.results.families.composed import ComposedCommentary, ComposedResults
from torchfrontier.results.member import Member
from torchfrontier.results.tables import warn_unless_converged

_TOLERABLE = 1e-3
"""The integration error in the log-likelihood that passes without a warning."""


class TrueEffectsResults(ComposedResults):
    member: Member[TrueEffectsFit]

    @property
    def integration_error(self) -> float:
        """An estimate of how far quadrature puts the log-likelihood off."""
        return float(self.member.of(self.member.fit.integration_error))

    def components(self) -> pd.DataFrame:
        """The firm's `heterogeneity` E[w], and its `persistent` and `transient` efficiency, each given the data.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, components = self.member, self.member.fit.components
        return member.table({name: member.by_row(values) for name, values in components._asdict().items()})


class TrueEffectsCommentary(ComposedCommentary, of=TrueEffectsResults):
    result: TrueEffectsResults

    def facts(self) -> list[tuple[str, str]]:
        return [("Integration", f"error in the log-likelihood about {self.result.integration_error:.0e}")]

    def warnings(self) -> list[str]:
        if not self.result.integration_error > _TOLERABLE:
            return []
        return [f"Quadrature puts the log-likelihood off by about {self.result.integration_error:.1g}. Raise nodes."]
