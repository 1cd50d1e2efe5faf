"""The tables of a frontier with a constant for each firm."""

import pandas as pd

from torchfrontier.models.fixed_effects.base import ConstantsFit
from torchfrontier.results.families.composed import ComposedResults
from torchfrontier.results.member import Member
from torchfrontier.results.tables import warn_unless_converged


class ConstantsResults(ComposedResults):
    member: Member[ConstantsFit]

    def constants(self) -> pd.DataFrame:
        """A row per firm, with its `constant`: the height of its own frontier.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        return member.labelled(member.firm_keys, {"constant": member.of(member.fit.constants)[: member.group.firms]})
