"""The tables of composed-error models."""

from typing import get_args

import numpy as np
import pandas as pd

from torchfrontier.models.composed.fit import ComposedFit, Moment, Score
from torchfrontier.models.composed.hypotheses import lacks_noise_by_chance
from torchfrontier.models.latent_class.fit import LatentClassFit
from torchfrontier.models.sfa import SFA
from torchfrontier.models.shifted import MOLS
from torchfrontier.models.true_effects import TrueEffectsFit
from torchfrontier.results.results import Results
from torchfrontier.results.summary import Block, number

_TOLERABLE = 1e-3
"""The integration error in the log-likelihood that passes without a warning."""
_WRONG_SKEW = 3.0
"""The skewness statistic above which residuals clearly point away from inefficiency."""


class ComposedResults(Results):
    """Every table has a row for each row used, as `efficiency` has."""

    _fit: ComposedFit

    def scores(self) -> pd.DataFrame:
        """Three estimates of efficiency, each given the data.

        `battese_coelli` is E[exp(−u)], as in `efficiency`; `jondrow` is exp(−E[u]); `mode` is exp(−u) at the mode of u.
        """
        self._warn_unless_converged()
        member, fit = self._member, self._fit
        return member.table({kind: member.by_row(fit.scores(kind)) for kind in get_args(Score)})

    def marginal_effects(self, of: Moment = "mean") -> pd.DataFrame:
        """The derivative by each determinant, in a column `d_…`, of a moment given the determinants.

        Each term moves with the others held fixed, even its own square.

        of: the "mean" or the "variance" of inefficiency u, or the mean "efficiency" E[exp(−u)].
        """
        self._warn_unless_converged()
        member = self._member
        effects = member.by_row(self._fit.marginal_effects(of))
        return member.table({f"d_{name}": effects[:, at] for at, name in enumerate(member.group.design.covariates)})

    def _blocks(self) -> list[Block]:
        member = self._member
        if not (self.converged and member.group.design.covariates):
            return []
        fit = self._fit
        mean, efficiency = (member.by_row(fit.marginal_effects(of)).mean(0) for of in ("mean", "efficiency"))
        effects = zip(member.group.design.covariates, mean, efficiency, strict=True)
        rows = [[name, number(on_mean), number(on_score)] for name, on_mean, on_score in effects if on_mean]
        return [Block(["Mean marginal effect", "On inefficiency", "On efficiency"], rows)] if rows else []

    def _notes(self) -> list[str]:
        if not (self.converged and "inefficiency" in self.tests and self._member.of(lacks_noise_by_chance(self._fit))):
            return []
        return [
            "With so few rows and no noise, the likelihood ratio of no inefficiency is far from chi-square. Its "
            "p-value is that of the residuals' skewness, where that is the larger."
        ]

    def _warning(self) -> str:
        """Determinants, or the want of a noise, keep `sigma_u` from the zero that would show a wrong side."""
        member, fit = self._member, self._member.fit
        may_hide = isinstance(fit.estimator, MOLS) or (
            isinstance(fit.estimator, SFA) and member.group.design.covariates
        )
        if not may_hide or any(parameter.suspect_at_zero for parameter in member.at_zero):
            return ""
        if not member.of(fit.tests["skewness"].statistic) > _WRONG_SKEW:
            return ""
        return "The least-squares residuals are clearly skewed the wrong way. Check that cost= matches the frontier."


class LatentClassResults(ComposedResults):
    _fit: LatentClassFit

    @property
    def shares(self) -> "pd.Series[float]":
        """Each class's share of the rows, by its prior probability."""
        shares = self._member.of(self._fit.shares)
        return pd.Series(shares, index=pd.RangeIndex(1, len(shares) + 1, name="class"), name="share", copy=True)

    def classes(self) -> pd.DataFrame:
        """Each row's likeliest `class`, and its `efficiency` there.

        Then for each class come its probability given the data, `probability_1`, …, and the efficiency against its
        frontier, `efficiency_1`, …. The score of `efficiency()` is the mean of the latter under the former.
        """
        self._warn_unless_converged()
        member, fit = self._member, self._fit
        probability, efficiency = member.by_row(fit.probabilities), member.by_row(fit.class_efficiency)
        likeliest = probability.argmax(-1)
        columns = {"class": likeliest + 1, "efficiency": efficiency[np.arange(len(likeliest)), likeliest]}
        for name, values in (("probability", probability), ("efficiency", efficiency)):
            columns |= {f"{name}_{label}": column for label, column in enumerate(values.T, 1)}
        return member.table(columns)

    def _blocks(self) -> list[Block]:
        member, fit = self._member, self._fit
        probability, efficiency = member.by_row(fit.probabilities), member.by_row(fit.class_efficiency)
        assigned = np.bincount(probability.argmax(-1), minlength=probability.shape[1])
        means = (probability * efficiency).sum(0) / probability.sum(0).clip(min=1e-300)
        classes = zip(self.shares.items(), assigned, means, strict=True)
        rows = [[str(label), f"{share:.3f}", f"{count:,}", f"{mean:.3f}"] for (label, share), count, mean in classes]
        return [Block(["Class", "Share", "Rows assigned", "Mean efficiency"], rows), *super()._blocks()]

    def _warning(self) -> str:
        if self._member.of(self._member.fit._solution.state["gain"]) > 0:
            return ""
        return "No class shows any inefficiency. Check that cost= matches the frontier."

    def _notes(self) -> list[str]:
        return ["The intercept and slopes without a class are the classes' average, weighted by their shares."]


class TrueEffectsResults(ComposedResults):
    _fit: TrueEffectsFit

    @property
    def integration_error(self) -> float:
        """An estimate of how far quadrature puts the log-likelihood off."""
        return float(self._member.of(self._fit.integration_error))

    def components(self) -> pd.DataFrame:
        """The firm's `heterogeneity` E[w], and its `persistent` and `transient` efficiency, each given the data."""
        self._warn_unless_converged()
        member, components = self._member, self._fit.components
        return member.table({name: member.by_row(values) for name, values in components._asdict().items()})

    def _facts(self) -> list[tuple[str, str]]:
        return [("Integration", f"error in the log-likelihood about {self.integration_error:.0e}")]

    def _warning(self) -> str:
        if not self.integration_error > _TOLERABLE:
            return ""
        return f"Quadrature puts the log-likelihood off by about {self.integration_error:.1g}. Raise nodes."
