"""Several fits of the structural model: of groups, or at several interest rates."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import asdict

import pandas as pd

from torchfrontier.core.batching import take
from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.options import checked
from torchfrontier.data.rows import show
from torchfrontier.models.structural.model import Structural
from torchfrontier.results.mapping import ResultsByLabel
from torchfrontier.results.structural import Rate, StructuralResults

_NAMED = 3


class StructuralBatch(ResultsByLabel[StructuralResults]):
    """Maps each group or rate to its results. Its tables are theirs, with that label first in the index."""

    @staticmethod
    def _reported(name: Hashable, results: dict[Hashable, StructuralResults]) -> "StructuralBatch":
        faults = [f"{name} {show(label)}: {result.message}" for label, result in results.items() if result.message]
        described = " ".join(faults[:_NAMED]) + " For the rest, see each one's .message." * (len(faults) > _NAMED)
        if not any(result._estimated for result in results.values()):
            raise DataError(f"None can be fitted. {described}")
        if faults:
            warn(f"Check {len(faults):,} of {count(len(results), 'fit')}. {described}")
        return StructuralBatch(name, results)

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.values())
        return f"<Structural fits by {self._by}: {len(self):,}, of which {converged:,} converged>"

    @property
    def params(self) -> pd.DataFrame:
        """A row per fit and a column per parameter."""
        return pd.DataFrame([result.params for result in self.values()], self._index)

    @property
    def std_errors(self) -> pd.DataFrame:
        return pd.DataFrame([result.std_errors for result in self.values()], self._index)

    @property
    def dimension(self) -> pd.DataFrame:
        """A row per fit, with each equation's number of factors."""
        return pd.DataFrame([result.dimension for result in self.values()], self._index)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        return self._joined(lambda result: result.tidy(level=level))

    def efficiency(self) -> pd.DataFrame:
        return self._joined(StructuralResults.efficiency)

    def ranking(self, *, time: Hashable | None = None) -> pd.DataFrame:
        return self._joined(lambda result: result.ranking(time=time))

    def by_period(self) -> pd.DataFrame:
        return self._joined(StructuralResults.by_period)

    def factors(self) -> pd.DataFrame:
        return self._joined(StructuralResults.factors)

    def factor_grid(self) -> pd.DataFrame:
        return self._joined(StructuralResults.factor_grid)

    def _joined(self, table: Callable[[StructuralResults], pd.DataFrame]) -> pd.DataFrame:
        tables = {label: table(result) for label, result in self.items() if result._estimated}
        joined = pd.concat(tables, names=[self._by])
        by = next(iter(self.values()))._source.keys.by
        # An index level and a column of one name would be ambiguous.
        return joined.drop(columns=[by], errors="ignore") if by == self._by else joined


def at_rates(result: StructuralResults, interest: Iterable[float]) -> StructuralBatch:
    given = list(interest) if isinstance(interest, Iterable) and not isinstance(interest, str) else []
    if not given:
        raise SpecificationError(f"interest must be a list of rates, such as [0.01, 0.05, 0.1], not {interest!r}.")
    rates = list(dict.fromkeys(checked("interest", rate, Rate) for rate in given))
    fit, source = result._fit, result._source
    copies = take(fit.plants, fit.counts.new_full((len(rates),), result._index))
    model = Structural(**asdict(fit.model))  # a fit that an earlier release saved is not repeated by its methods
    refit = model.fit(copies._replace(interest=copies.interest.new_tensor(rates)), source.factors)
    results = {rate: StructuralResults(refit, index, source) for index, rate in enumerate(rates)}
    return StructuralBatch._reported("interest", results)
