"""The tables of a mixture of frontiers."""

import numpy as np
import pandas as pd

from torchfrontier.models.latent_class.fit import LatentClassFit
from torchfrontier.results.families.composed import ComposedCommentary, ComposedResults
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block
from torchfrontier.results.tables import warn_unless_converged


class LatentClassResults(ComposedResults):
    member: Member[LatentClassFit]

    @property
    def shares(self) -> "pd.Series[float]":
        """Each class's share of the rows, by its prior probability."""
        shares = self.member.of(self.member.fit.shares)
        return pd.Series(shares, index=pd.RangeIndex(1, len(shares) + 1, name="class"), name="share", copy=True)

    def classes(self) -> pd.DataFrame:
        """Each row's likeliest `class`, and its `efficiency` there.

        Then for each class come its probability given the data, `probability_1`, …, and the efficiency against its
        frontier, `efficiency_1`, …. The score of `efficiency()` is the mean of the latter under the former.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member, fit = self.member, self.member.fit
        probability, efficiency = member.by_row(fit.probabilities), member.by_row(fit.class_efficiency)
        likeliest = probability.argmax(-1)
        columns = {"class": likeliest + 1, "efficiency": efficiency[np.arange(len(likeliest)), likeliest]}
        for name, values in (("probability", probability), ("efficiency", efficiency)):
            columns |= {f"{name}_{label}": column for label, column in enumerate(values.T, 1)}
        return member.table(columns)


class LatentClassCommentary(ComposedCommentary, of=LatentClassResults):
    result: LatentClassResults
    fit: LatentClassFit

    def blocks(self) -> list[Block]:
        member, fit = self.member, self.fit
        probability, efficiency = member.by_row(fit.probabilities), member.by_row(fit.class_efficiency)
        assigned = np.bincount(probability.argmax(-1), minlength=probability.shape[1])
        means = (probability * efficiency).sum(0) / probability.sum(0).clip(min=1e-300)
        classes = zip(self.result.shares.items(), assigned, means, strict=True)
        rows = [[str(label), f"{share:.3f}", f"{count:,}", f"{mean:.3f}"] for (label, share), count, mean in classes]
        return [Block(["Class", "Share", "Rows assigned", "Mean efficiency"], rows), *super().blocks()]

    def warnings(self) -> list[str]:
        if self.member.of(self.member.fit.solution.state.gain) > 0:
            return []
        return ["No class shows any inefficiency. Check that cost= matches the frontier."]

    def notes(self) -> list[str]:
        return ["The intercept and slopes without a class are the classes' average, weighted by their shares."]
