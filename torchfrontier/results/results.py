"""One panel's estimates as labelled tables."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.core.status import Status
from torchfrontier.data.technology import Technology
from torchfrontier.results.bootstrap import BootstrapResults
from torchfrontier.results.hypotheses import HypothesisTest, MemberTests
from torchfrontier.results.influence import influence
from torchfrontier.results.maxima import maxima
from torchfrontier.results.member import Member
from torchfrontier.results.restrictions import lr_test, wald_test
from torchfrontier.results.saving.method import Savable
from torchfrontier.results.scores import Scores, ScoreViews
from torchfrontier.results.summaries import summarise
from torchfrontier.results.summary import Block, Summary
from torchfrontier.results.technology import At, elasticities, regularity, technology_of, technology_tests, tfp_growth
from torchfrontier.simulation.bootstrap import Method

_IMPLAUSIBLE = 0.1
"""A median absolute score below this says more about the model than about the firms."""


class Results(ScoreViews, Savable):
    """The fit of one panel. Every table is a fresh copy, so changing one changes nothing here."""

    _interval_caveat: ClassVar[str] = (
        "The scores' 95% intervals take the parameters as known. With few firms or periods, or little inefficiency "
        "beside the noise, they can cover less than 90%. Those of bootstrap() allow for the parameters' error."
    )

    def __init__(self, member: Member) -> None:
        self._member, self._fit = member, member.fit

    def __repr__(self) -> str:
        return f"<Results of {self.estimator.name}: {self.nobs:,} rows, {self.status}>"

    @property
    def estimator(self) -> Estimator:
        """The model, with the options that it was fitted with."""
        return self._member.estimator

    @property
    def formula(self) -> str:
        return self._member.formula.text

    @property
    def technology(self) -> Technology | None:
        """What stood in the formula's place, if anything."""
        return technology_of(self._member)

    @property
    def status(self) -> Status:
        return Status(int(self._member.of(self._fit.status)))

    @property
    def converged(self) -> bool:
        """Whether the optimum was found, in the interior or on a boundary."""
        return self.status.converged

    @cached_property
    def message(self) -> str:
        """What the status means here and what to do about it. Empty for an ordinary optimum."""
        parts = self._member.explain(self.status), self._other_maxima(), self._doubts
        return " ".join(part for part in parts if part)

    @cached_property
    def _doubts(self) -> str:
        """All that is wrong with a fit that converged. `torchfrontier.fit` warns of it."""
        if not self.converged:
            return ""
        member, level = self._member, ""
        absolute = self.estimator._trim is None and self.estimator._optimises == "likelihood"
        if absolute and (median := np.median(member.by_row(member.fit.efficiency))) < _IMPLAUSIBLE:
            level = (
                f"Most scores are near zero (the median is {median:.2g}). They assume a response in logarithms: check "
                "that it is. If it is, the data do not place the frontier, and only comparisons among firms mean "
                "anything. Use a model of relative efficiency, such as kalman."
            )
        return f"{self._warning()} {level}".strip()

    def _other_maxima(self) -> str:
        """Where to look, if the highest maximum is on a boundary that decides the scores, or at infinity."""
        if not isinstance(self.estimator, SearchEstimator):
            return ""
        if self.estimator.maximum == "interior":
            found_none = self.status in (Status.BOUNDARY, Status.NO_FINITE_OPTIMUM)
            return "The search found no maximum in the interior: see maxima()." if found_none else ""
        noiseless = any(parameter.name.endswith("sigma_v") for parameter in self._member.at_zero)
        if self.status == Status.NO_FINITE_OPTIMUM or (noiseless and math.isfinite(self.loglik)):
            return (
                "There may be a lower maximum in the interior, which other software would report: maxima() lists "
                "them, and maximum='interior' takes the highest."
            )
        return ""

    @property
    def nobs(self) -> int:
        """Rows used."""
        return len(self._member.group.rows)

    @property
    def loglik(self) -> float:
        return float(self._member.of(self._fit.loglik))

    @property
    def aic(self) -> float:
        return float(self._member.of(self._fit.aic))

    @property
    def bic(self) -> float:
        return float(self._member.of(self._fit.bic))

    @property
    def params(self) -> "pd.Series[float]":
        return self._by_parameter(self._fit.params, "estimate")

    @property
    def std_errors(self) -> "pd.Series[float]":
        """NaN for a parameter on a boundary, which is held fixed for the others' errors."""
        return self._by_parameter(self._fit.std_errors, "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        names = self._member.names
        return pd.DataFrame(self._member.of(self._fit.cov), index=names, columns=names, copy=True)

    @property
    def tstats(self) -> "pd.Series[float]":
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided, from Student's t for least-squares models and from the normal for likelihood models."""
        tail = special.stdtr(self._member.dof, -self.tstats.abs().to_numpy())
        return pd.Series(2 * tail, index=self._member.names, name="pvalue")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """The columns `lower` and `upper`: Wald's limits, or the profile likelihood's for a standard deviation."""
        lower, upper = self._fit.conf_int(level=level)
        return pd.concat([self._by_parameter(lower, "lower"), self._by_parameter(upper, "upper")], axis=1)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: `estimate`, `std_error`, `tstat`, `pvalue`, `lower` and `upper`."""
        return pd.concat([self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level=level)], axis=1)

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The model's tests that these data allow, by name. "slopes" is the Wald test that all slopes are zero."""
        return MemberTests(self._member, technology_tests(self._member))

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test equations in the parameters jointly, such as "log(k) + log(l) = 1, eta = 0". They may be non-linear."""
        self._require_converged("has no tests")
        return wald_test(self, restrictions)

    def lr_test(self, restricted: "Results") -> HypothesisTest:
        """The likelihood-ratio test of a fit to the same rows, whose model is a special case of this one."""
        if not isinstance(restricted, Results):
            raise SpecificationError(f"lr_test takes the Results of one fit, not {type(restricted).__name__}.")
        return lr_test(self, restricted)

    def efficiency(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each row used, in the order and with the index of the data.

        The columns are entity and time, `efficiency`, `effect`, and, where the model gives an interval for
        efficiency, `lower` and `upper`.
        """
        self._warn_unless_converged()
        return self._member.table(self._member.efficiency_columns(level))

    def effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Like `efficiency`, for the effects alone: `effect`, and its own `lower` and `upper` if the model has them."""
        self._warn_unless_converged()
        return self._member.table(self._member.effect_columns(level))

    def elasticities(self, *, at: At = "mean", per_period: bool = False, level: float = 0.95) -> pd.DataFrame:
        """A technology's elasticities, `returns_to_scale` and `technical_change`, with errors by the delta method.

        at: the "mean" or "median" of the logs, over all rows or `per_period`, for a table of estimates and intervals;
            or "rows", for a row like those of `efficiency`, with each error in a column that ends in `_se`.
        """
        self._warn_unless_converged()
        return elasticities(self._member, at, per_period, level)

    def regularity(self, *, at: At = "rows", per_period: bool = False) -> pd.DataFrame:
        """Whether a technology is `monotone`, has the right `curvature`, and so is `regular`; then each condition.

        at: as in `elasticities`. With "rows", `per_period` gives the share of each period's rows that meet them.
        """
        self._warn_unless_converged()
        return regularity(self._member, at, per_period)

    def tfp_growth(self) -> pd.DataFrame:
        """`tfp_growth` along a technology, as the sum of `technical_change`, `efficiency_change` and `scale_effect`.

        They are changes in logs, with a row wherever the firm was also observed in the period before.
        """
        self._warn_unless_converged()
        return tfp_growth(self._member)

    def bootstrap(
        self, draws: int = 1000, *, method: Method = "firms", seed: int = 0, memory: float = 1.0
    ) -> BootstrapResults:
        """Refit the model to many resamples, as one batch, for errors and intervals that need no asymptotic formula.

        method: resample "firms" with replacement, or draw "parametric" data from the fitted model.
        memory: roughly how many gigabytes the batch may take, beyond which it is split. It changes no number.
        """
        self._require_converged("cannot be bootstrapped")
        return BootstrapResults(self._member, draws, method, seed, memory)

    def maxima(self) -> pd.DataFrame:
        """A row for each distinct optimum that searches from the model's starts reach, the highest first.

        The columns are `loglik`, `status`, whether it is the one `reported`, and the parameters. Searches that run off
        to infinity share one row. A model with a closed form, or without a likelihood, has its own row alone.
        """
        return maxima(self._member)

    def influence(
        self, parameter: str | None = None, *, entity: Hashable | None = None, time: Hashable | None = None
    ) -> pd.DataFrame:
        """The derivative of one result with respect to each observation, allowing for the refit that a change causes.

        Name a parameter, or a firm with `entity`: its efficiency in the period `time`, or else its mean efficiency.
        There is a row for each row used, and a column `d_…` for the response and for each term of the formula.
        """
        self._require_converged("has no derivatives")
        return influence(self._member, parameter, entity, time)

    def summary(self) -> Summary:
        """The estimates as a table for reading: `print` it, show it in a notebook, or `torchfrontier.write` it."""
        return summarise(self)

    # What a model's own subclass adds to the summary of a fit that has values.

    def _restated(self) -> dict[str, str]:
        """Lines of the specification, by name, where the general wording is wrong for the model."""
        return {}

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def _blocks(self) -> list[Block]:
        return []

    def _notes(self) -> list[str]:
        return []

    def _warning(self) -> str:
        """What is wrong with a fit that converged, if anything. It joins `_doubts`."""
        return ""

    def _scored(self, level: float | None) -> Scores:
        member = self._member
        if level is not None:
            return Scores.of(self.efficiency(level=level), member.keys)
        self._warn_unless_converged()
        return Scores.of(member.table({"efficiency": member.by_row(self._fit.efficiency)}), member.keys)

    def _by_parameter(self, values: Tensor, name: str) -> "pd.Series[float]":
        return pd.Series(self._member.of(values), index=self._member.names, name=name, copy=True)

    def _require_converged(self, otherwise: str) -> None:
        if not self.converged:
            raise DataError(f"A fit with the status '{self.status}' {otherwise}. {self.message}")

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warn(f"These scores are not estimates: the fit ended with the status '{self.status}'. {self.message}")
