"""What the results of every model give: their status and notes, and tables of their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from torchfrontier.analysis.restrictions import Restrictions
from torchfrontier.core.errors import DataError, warn
from torchfrontier.core.options import checked_level
from torchfrontier.core.status import Status
from torchfrontier.data.quantities import column_names
from torchfrontier.results.hypotheses import Clusters, HypothesisTest, restriction_test


class ParameterTables(ABC):
    @property
    @abstractmethod
    def status(self) -> Status: ...

    @property
    @abstractmethod
    def message(self) -> str: ...

    @property
    @abstractmethod
    def params(self) -> "pd.Series[float]": ...

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame: ...

    def __init__(self, dof: Callable[[], float], clusters: Clusters | None) -> None:
        """dof: gives those of t statistics."""
        self._dof, self._clusters = dof, clusters

    @property
    def converged(self) -> bool:
        """Whether the optimum was found, in the interior or on a boundary."""
        return self.status.converged

    @property
    def std_errors(self) -> "pd.Series[float]":
        """NaN for a parameter on a boundary, which is held fixed for the others' errors."""
        cov = self.cov
        with np.errstate(invalid="ignore"):
            return pd.Series(np.sqrt(np.diag(cov)), index=cov.index, name="std_error")

    @property
    def tstats(self) -> "pd.Series[float]":
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided, from Student's t for least-squares models and from the normal for the others."""
        tstats = self.tstats
        return pd.Series(2 * special.stdtr(self._dof(), -tstats.abs().to_numpy()), index=tstats.index, name="pvalue")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Wald's limits, in the columns `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        margin = special.stdtrit(self._dof(), (1 + checked_level(level)) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: `estimate`, `std_error`, `tstat`, `pvalue`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return pd.concat([self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level=level)], axis=1)

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test equations in the parameters jointly, such as "log(k) + log(l) = 1, eta = 0". They may be non-linear.

        Parameters
        ----------
        restrictions : str or list
            The equations, in one text or in a list.

        Returns
        -------
        HypothesisTest
        """
        require_converged(self, "has no tests")
        texts = column_names("restrictions", restrictions, required=False) or ("",)
        parsed = Restrictions.parse(texts, list(self.params.index), self.params.to_numpy())
        errors = self.std_errors.iloc[np.flatnonzero(parsed.jacobian.any(0))]
        for name in errors.index[errors.isna()]:
            raise DataError(
                f"{name} has no standard error, being on a boundary, fixed or undetermined, so it has no Wald test. "
                "Compare the fits with and without the restriction by lr_test."
            )
        return restriction_test(parsed, self.cov.to_numpy(), ", ".join(texts), self._clusters)


def banded(estimate: np.ndarray, error: np.ndarray, level: float, dof: float = np.inf) -> dict[str, np.ndarray]:
    """The columns of a table of estimates with Wald's limits."""
    margin = special.stdtrit(dof, (1 + checked_level(level)) / 2) * error
    return {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}


def require_converged(result: ParameterTables, otherwise: str) -> None:
    if not result.converged:
        raise DataError(f"A fit with the status '{result.status}' {otherwise}. {result.message}")


def warn_unless_converged(result: ParameterTables) -> None:
    if not result.converged:
        warn(f"These scores are not estimates: the fit ended with the status '{result.status}'. {result.message}")
