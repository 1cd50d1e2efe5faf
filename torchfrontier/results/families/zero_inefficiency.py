"""The tables of the zero-inefficiency frontier."""

import pandas as pd

from torchfrontier.models.zero_inefficiency.model import MixtureFit
from torchfrontier.results.families.composed import ComposedResults
from torchfrontier.results.member import Member
from torchfrontier.results.tables import warn_unless_converged


class MixtureResults(ComposedResults):
    member: Member[MixtureFit]

    def regimes(self) -> pd.DataFrame:
        """Each row's probability, given the data, of being `fully_efficient`.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return self.member.table({"fully_efficient": self.member.by_row(self.member.fit.fully_efficient)})
