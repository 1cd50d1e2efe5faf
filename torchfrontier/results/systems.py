"""What the results of systems of equations share: the structural model's, and the cost system's."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from typing_extensions import TypeVar

from torchfrontier.core.errors import DataError, count, warn
from torchfrontier.core.info import Note
from torchfrontier.core.status import Status
from torchfrontier.results.hypotheses import Clusters
from torchfrontier.results.mapping import ResultsByLabel, index_of
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.saving.method import Savable
from torchfrontier.results.score_views import ScoreViews
from torchfrontier.results.summaries import pvalue_text
from torchfrontier.results.tables import ParameterTables
from torchfrontier.results.tally import tallied

OfSystem = TypeVar("OfSystem", bound=Any)


class SystemResults(ParameterTables, ScoreViews, Savable):
    """The fit of one panel, with what its family finds wrong with a member, and whatever else it has to say of one."""

    def __init__(
        self,
        member: Any,
        dof: float,
        clusters: Clusters | None,
        faults: Callable[[Any], list[Note]],
        remarks: Callable[[Any], list[str]],
    ) -> None:
        super().__init__(partial(float, dof), clusters)
        self.member = member
        self._faults, self._remarks = partial(faults, member), partial(remarks, member)

    @property
    def status(self) -> Status:
        """How the search ended."""
        return Status(self.member.status)

    @property
    def message(self) -> str:
        """What is wrong with the fit and what to do about it. Empty for an ordinary optimum."""
        return " ".join(note.text for note in self._faults())

    @property
    def notes(self) -> list[Note]:
        """All that a reader should know: the parts of `message`, and the other notes of the summary."""
        return [*self._faults(), *map(Note, self._remarks())]

    @property
    def nobs(self) -> int:
        return len(self.member.source.group.rows)


class SystemBatch(ResultsByLabel[OfSystem]):
    """Its tables are those of its fits, with their label first in the index."""

    @property
    def params(self) -> pd.DataFrame:
        """A row per fit and a column per parameter."""
        return pd.DataFrame([result.params for result in self.values()], index_of(self))

    @property
    def std_errors(self) -> pd.DataFrame:
        return pd.DataFrame([result.std_errors for result in self.values()], index_of(self))

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        return stacked(self, lambda result: result.tidy(level=level))

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        return stacked(self, lambda result: result.conf_int(level=level))

    def efficiency(self) -> pd.DataFrame:
        return stacked(self, lambda result: result.efficiency())

    def ranking(self, *, time: Hashable | None = None) -> pd.DataFrame:
        return stacked(self, lambda result: result.ranking(time=time))


def stacked(batch: SystemBatch[Any], table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    tables = {label: table(result) for label, result in batch.items() if result.member.estimated}
    joined = pd.concat(tables, names=[batch.by])
    by = next(iter(batch.values())).member.source.keys.by
    # An index level and a column of one name would be ambiguous.
    return joined.drop(columns=[by], errors="ignore") if by == batch.by else joined


def report_fit(result: Any) -> None:
    """Raise an error if it has no estimates, and otherwise warn of whatever is wrong."""
    if not result.member.estimated:
        raise DataError(result.message)
    if result.message:
        warn(result.message)


def report_fits(name: Hashable, results: Mapping[Hashable, Any]) -> None:
    messages = [(label, f": {result.message}") for label, result in results.items() if result.message]
    described = tallied(name, messages)
    if not any(result.member.estimated for result in results.values()):
        raise DataError(f"None can be fitted. {described}")
    if messages:
        warn(f"Check {len(messages):,} of {count(len(results), 'fit')}. {described}")


def coefficient_block(tidy: pd.DataFrame) -> Block:
    table = tidy[["estimate", "std_error", "pvalue", "lower", "upper"]]
    rows = [
        [str(name), number(estimate), number(error), pvalue_text(pvalue), number(lower), number(upper)]
        for name, estimate, error, pvalue, lower, upper in table.itertuples()
    ]
    return Block(["", "Estimate", "Std. error", "p", "2.5%", "97.5%"], rows)
