"""Scores as amounts: what a firm would spend or produce if it were as efficient as a benchmark."""

from collections.abc import Hashable, Mapping
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.core.options import Between, checked
from torchfrontier.data.formula import DesignMatrices
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.rows import Table
from torchfrontier.results.member import Member
from torchfrontier.results.prediction import new_rows, require_values, score_columns

Benchmark = Literal["frontier"] | Annotated[float, Between(0, 1)]
_LARGEST_LOG = 50


class Amounts(NamedTuple):
    """What some rows spend or produce."""

    actual: np.ndarray
    power: float  # of a score, which takes an amount to the frontier: positive for a cost, negative for an output
    benchmark: str | float

    @staticmethod
    def of(member: Member, design: DesignMatrices, benchmark: object) -> "Amounts":
        benchmark, response = checked("benchmark", benchmark, Benchmark), member.formula.response
        actual = design.amounts
        if actual is None and (member.formula.learns_from_sample or "/" in response.text):
            raise DataError("An earlier release saved this result, without its costs or outputs. Fit it again.")
        with np.errstate(over="ignore"):
            actual = np.exp(design.y * response.log_base) if actual is None else actual
        if response.is_column and np.abs(design.y).max() > _LARGEST_LOG:
            raise DataError(
                f"Targets take the response to be a logarithm, and {response.text} reaches {design.y.max():.4g}. Fit "
                f"log({response.text}) instead."
            )
        return Amounts(actual, response.log_base * (1 if member.estimator.cost else -1), benchmark)

    def on(self, rows: np.ndarray) -> "Amounts":
        return self._replace(actual=self.actual[rows])

    def standard(self, efficiency: np.ndarray) -> np.ndarray | float:
        """The score that is asked of a firm, for each set of scores [..., row]."""
        if isinstance(self.benchmark, str):
            return 1.0
        return np.asarray(np.quantile(efficiency, self.benchmark, axis=-1, keepdims=True))

    def targets(self, efficiency: np.ndarray, standard: np.ndarray | float | None = None) -> np.ndarray:
        """A firm that meets the standard keeps what it has."""
        standard = self.standard(efficiency) if standard is None else standard
        with np.errstate(over="ignore"):
            return np.asarray(self.actual * np.minimum(efficiency / standard, 1.0) ** self.power)

    def columns(self, scores: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """scores: `efficiency`, with `lower` and `upper` if there are any. The standard is taken as known."""
        standard, unknown = self.standard(scores["efficiency"]), np.full_like(self.actual, np.nan)
        target, *ends = (self.targets(scores.get(name, unknown), standard) for name in ("efficiency", "lower", "upper"))
        limits = {"lower": np.minimum(*ends), "upper": np.maximum(*ends)}
        return {"actual": self.actual, "target": target, "gap": np.abs(target - self.actual), **limits}


def in_period(keys: Table, rows: np.ndarray, time: Hashable | None) -> np.ndarray:
    """The places, among these rows, of those in one period, or of all."""
    chosen = rows if time is None else keys.rows_with(keys.period_column("time="), time, rows)
    return np.searchsorted(rows, chosen)


def targets(
    member: Member, benchmark: object, data: AnyFrame | None, time: Hashable | None, level: float
) -> pd.DataFrame:
    require_values(member)
    keys, rows, design = member.keys, member.group.rows, member.group.design
    if data is None:
        scores = member.efficiency_columns(level)
    else:
        keys, new = new_rows(member, data, with_response=True)
        rows, design, scores = new.rows, new.design, score_columns(member, new, level)
    chosen = in_period(keys, rows, time)
    amounts = Amounts.of(member, design, benchmark).on(chosen)
    return keys.beside(rows[chosen], amounts.columns({name: values[chosen] for name, values in scores.items()}))
