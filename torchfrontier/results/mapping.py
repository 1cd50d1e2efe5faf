"""What the results of many fits share: they map a label to each, and stack their estimates."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import pandas as pd

from torchfrontier.core.errors import UnknownKeyError, unknown
from torchfrontier.core.status import Status
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.saving.method import Savable


class _Fitted(Protocol):
    @property
    def status(self) -> Status: ...

    @property
    def tests(self) -> Mapping[str, HypothesisTest]: ...


Fitted = TypeVar("Fitted", bound=_Fitted)


class ResultsByLabel(Savable, Mapping[Hashable, Fitted]):
    def __init__(self, by: Hashable, results: dict[Hashable, Fitted]) -> None:
        self._results = results
        self.by = by
        """What the labels are values of."""

    def __getitem__(self, label: Hashable) -> Fitted:
        if label not in self._results:
            raise UnknownKeyError(unknown(str(self.by), label, self._results))
        return self._results[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def status(self) -> "pd.Series[Any]":
        """Each fit's `Status`."""
        return pd.Series([result.status for result in self.values()], index=index_of(self), dtype=object, name="status")

    @property
    def converged(self) -> "pd.Series[bool]":
        """Whether each fit's optimum was found."""
        return by_label(self, "converged")

    @property
    def nobs(self) -> "pd.Series[int]":
        """The rows that each fit used."""
        return by_label(self, "nobs")

    @property
    def tests(self) -> dict[str, pd.DataFrame]:
        """By name, each test's `statistic`, `df` and `pvalue` for every fit, NaN where it cannot be made."""
        tests = [dict(result.tests) for result in self.values()]
        columns = ["statistic", "df", "pvalue"]
        return {
            name: pd.DataFrame(
                [vars(own[name]) if name in own else {} for own in tests], index_of(self), columns, float
            )
            for name in dict.fromkeys(name for own in tests for name in own)
        }


def index_of(results: ResultsByLabel[Any]) -> "pd.Index[Any]":
    return pd.Index(list(results), name=results.by, tupleize_cols=False)


def by_label(results: ResultsByLabel[Any], name: str) -> "pd.Series[Any]":
    return pd.Series([getattr(result, name) for result in results.values()], index=index_of(results), name=name)
