"""The bootstraps of many groups."""

from collections.abc import Callable, Hashable, Iterator, Mapping

import pandas as pd

from torchfrontier.core.errors import UnknownKeyError, count, unknown
from torchfrontier.results.bootstrap import BootstrapResults
from torchfrontier.results.targets import Benchmark


class GroupedBootstrap(Mapping[Hashable, BootstrapResults]):
    """From `GroupedResults.bootstrap`. Maps each group to its `BootstrapResults`, and joins their tables."""

    def __init__(
        self,
        by: Hashable,
        joined: Callable[[dict[Hashable, pd.DataFrame]], pd.DataFrame],
        bootstraps: dict[Hashable, BootstrapResults],
    ) -> None:
        self._by, self._joined, self._bootstraps = by, joined, bootstraps

    def __getitem__(self, group: Hashable) -> BootstrapResults:
        if group not in self._bootstraps:
            raise UnknownKeyError(unknown(str(self._by), group, self._bootstraps))
        return self._bootstraps[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._bootstraps)

    def __len__(self) -> int:
        return len(self._bootstraps)

    def __repr__(self) -> str:
        return f"Bootstrap of {count(len(self), 'group')}\n{self.tidy()}"

    @property
    def std_errors(self) -> pd.DataFrame:
        """A row per group and a column per parameter."""
        return self._joined({group: one.std_errors.to_frame().T for group, one in self.items()}).droplevel(1)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, indexed by group and parameter.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._joined({group: one.conf_int(level=level) for group, one in self.items()})

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """`BootstrapResults.tidy`, indexed by group and parameter.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._joined({group: one.tidy(level=level) for group, one in self.items()})

    def efficiency(self, *, level: float = 0.95) -> pd.DataFrame:
        """`BootstrapResults.efficiency`, in the order of the data.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._joined({group: one.efficiency(level=level) for group, one in self.items()})

    def ranking(self, *, time: Hashable | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's own.

        Parameters
        ----------
        time : label, optional
            Rank the firms of this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._joined({group: one.ranking(time=time, level=level) for group, one in self.items()})

    def targets(
        self, benchmark: Benchmark = "frontier", *, time: Hashable | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`BootstrapResults.targets`, in the order of the data.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._joined({group: one.targets(benchmark, time=time, level=level) for group, one in self.items()})

    def total_target(
        self, benchmark: Benchmark = "frontier", *, time: Hashable | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row per group.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        totals = {group: one.total_target(benchmark, time=time, level=level) for group, one in self.items()}
        return self._joined(totals).droplevel(1)
