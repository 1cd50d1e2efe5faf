"""One panel's hypothesis tests."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import isnan
from typing import NamedTuple

import numpy as np
import torch

from torchfrontier.analysis.restrictions import Restrictions
from torchfrontier.core.errors import DataError, UnknownKeyError
from torchfrontier.core.fit import hypotheses_of
from torchfrontier.core.inference.hypotheses import among_clusters, chi_square
from torchfrontier.results.member import Member


@dataclass(frozen=True)
class HypothesisTest:
    """A test's outcome, and its null hypothesis in words."""

    statistic: float
    df: float
    pvalue: float
    null: str


class MemberTests(Mapping[str, HypothesisTest]):
    """Those of the model's tests that can be made on this panel, each computed on first use, and some others."""

    def __init__(self, member: Member, others: Mapping[str, HypothesisTest]) -> None:
        self._member, self._tests, self._others = member, member.fit.tests, others
        self._names = ["slopes"] if member.sampling.weights is not None else list(self._tests)

    def __getitem__(self, name: str) -> HypothesisTest:
        if name in self._others:
            return self._others[name]
        if name not in self._names and name in hypotheses_of(self._member.fit.estimator):
            raise UnknownKeyError(f"The test {name!r} does not hold with weights. Use wald_test or bootstrap.")
        statistic, df, pvalue = (float(self._member.of(part)) for part in self._tests[name])
        if isnan(pvalue):
            raise UnknownKeyError(
                f"The test {name!r} cannot be made here: the fit did not converge, or the data are too few or leave "
                "its statistic undetermined. Check the status, or try a simpler model."
            )
        null = hypotheses_of(self._member.fit.estimator)[name].null
        return HypothesisTest(statistic, int(df) if df.is_integer() else df, pvalue, null)

    def __iter__(self) -> Iterator[str]:
        return (name for name in (*self._names, *self._others) if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))


class Clusters(NamedTuple):
    firms: int
    corrected: bool = True  # whether a joint test allows for their number


def clusters_of(member: Member) -> Clusters | None:
    clustered = member.estimator.cov_type == "cluster"
    codes = member.group.sampling.clusters
    return (
        Clusters(
            member.group.firms if codes is None else int(codes.max(initial=0)) + 1,
            not member.fit.solution.first_release,
        )
        if clustered
        else None
    )


def restriction_test(
    restrictions: Restrictions, cov: np.ndarray, null: str, clusters: Clusters | None
) -> HypothesisTest:
    restrictions = restrictions.independent()
    df = len(restrictions.gaps)
    too_few = clusters is not None and clusters.firms <= df  # which rounding can disguise
    statistic = restrictions.wald(0 * cov if too_few else cov)
    test = chi_square(torch.tensor([statistic], dtype=torch.float64), df)
    if clusters is not None and clusters.corrected:
        test = among_clusters(test, torch.full_like(test.df, clusters.firms))
    return HypothesisTest(statistic, df, float(test.pvalue), null)


def means_test(member: Member) -> dict[str, HypothesisTest]:
    """Mundlak's, that the terms in `correlated` add nothing."""
    if not (means := member.group.design.means) or not member.status.converged:
        return {}
    own = slice(member.layout.slopes.stop - means, member.layout.slopes.stop)
    restrictions = Restrictions(member.of(member.fit.params)[own], np.eye(means))
    null = "the firms' means do not matter"
    with suppress(DataError):
        return {
            "correlated": restriction_test(restrictions, member.of(member.fit.cov)[own, own], null, clusters_of(member))
        }
    return {}
