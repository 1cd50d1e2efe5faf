"""One panel's estimates, as far as summaries and tests of it need them."""

from collections.abc import Mapping
from functools import partial
from typing import get_args

import pandas as pd

from torchfrontier.core.estimator import Estimator
from torchfrontier.core.info import Note
from torchfrontier.core.status import Status
from torchfrontier.data.technology import Technology
from torchfrontier.results.commentary import Commentary, Level
from torchfrontier.results.hypotheses import HypothesisTest, MemberTests, clusters_of, means_test
from torchfrontier.results.member import Member
from torchfrontier.results.tables import ParameterTables
from torchfrontier.results.technology import normalisation, technology_of, technology_tests


class FrontierTables(ParameterTables):
    def __init__(self, member: Member) -> None:
        super().__init__(partial(getattr, member, "dof"), clusters_of(member))
        self.member = member
        """The batched `fit`, this panel's `index` in it, and the rows that it came from."""
        self._said: dict[Level, list[str]] = {}

    @property
    def status(self) -> Status:
        """How the search ended."""
        return self.member.status

    @property
    def message(self) -> str:
        """What the status means here, what is wrong with the fit, and what to do. Empty for an ordinary optimum."""
        return " ".join([*said(self, "status"), *said(self, "warning")])

    @property
    def notes(self) -> list[Note]:
        """All that a reader should know: the parts of `message`, and the other notes of the summary."""
        return [Note(text, level) for level in get_args(Level) for text in said(self, level)]

    @property
    def estimator(self) -> Estimator:
        """The model, with the options that it was fitted with."""
        return self.member.estimator

    @property
    def formula(self) -> str:
        return self.member.formula.text

    @property
    def technology(self) -> Technology | None:
        """What stood in the formula's place, if anything."""
        return technology_of(self.member)

    @property
    def normalisation(self) -> "pd.Series[float]":
        """What a technology's terms divide each quantity, price and cost by, and subtract from time or a control."""
        return normalisation(self.member)

    @property
    def nobs(self) -> int:
        """Rows used."""
        return len(self.member.group.rows)

    @property
    def loglik(self) -> float:
        return float(self.member.of(self.member.fit.loglik))

    @property
    def aic(self) -> float:
        return float(self.member.of(self.member.fit.aic))

    @property
    def bic(self) -> float:
        return float(self.member.of(self.member.fit.bic))

    @property
    def params(self) -> "pd.Series[float]":
        return self.member.by_parameter(self.member.fit.params, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        names = self.member.names
        return pd.DataFrame(self.member.of(self.member.fit.cov), index=names, columns=names, copy=True)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """The columns `lower` and `upper`: Wald's limits, or the profile likelihood's for a standard deviation.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        lower, upper = self.member.fit.conf_int(level=level)
        return pd.concat([self.member.by_parameter(lower, "lower"), self.member.by_parameter(upper, "upper")], axis=1)

    @property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The model's tests that these data allow, by name. "slopes" is the Wald test that all slopes are zero."""
        return MemberTests(self.member, technology_tests(self.member) | means_test(self.member))


def said(result: FrontierTables, level: Level) -> list[str]:
    if level not in result._said:
        result._said[level] = Commentary.on(result).at(level)
    return result._said[level]
