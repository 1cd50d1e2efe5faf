"""The results of common correlated effects."""

import numpy as np
import pandas as pd

from torchfrontier.core.errors import count
from torchfrontier.models.cce.model import CCE, CCEFit
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged


class CCEResults(Results):
    member: Member[CCEFit]

    def firm_slopes(self) -> pd.DataFrame:
        """A row per firm and a column per term: its own slopes. They are NaN for one with under 2k + 4 rows.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        slopes = member.of(member.fit.firm_slopes)[: member.group.firms]
        return member.labelled(member.firm_keys, dict(zip(member.group.design.names, slopes.T, strict=True)))


class CCECommentary(Commentary, of=CCEResults):
    fit: CCEFit

    def restated(self) -> dict[str, str]:
        classical = self.fit.estimator.cov_type == "hessian"
        return {"Standard errors": "Pesaran's, from the firms' own slopes"} if classical else {}

    def notes(self) -> list[str]:
        model, group, size, notes = self.fit.estimator, self.member.group, self.fit.layout.k + 2, []
        assert isinstance(model, CCE)
        if short := int((np.bincount(group.firm) <= size).sum()):
            notes.append(f"Firms with at most {size} rows ({short:,} here) are fitted exactly, noise and all.")
        lacking = int(np.isnan(self.member.of(self.fit.firm_slopes)[: group.firms]).any(-1).sum())
        if lacking and model.method == "mean_group":
            notes.append(
                f"The mean leaves out {count(lacking, 'firm')} with under {2 * size} rows, or with a term that does "
                "not vary. They are scored all the same. method='pooled' uses more of them."
            )
        return notes
