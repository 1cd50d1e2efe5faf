"""One estimator's metrics over replications, with Monte Carlo standard errors, from one block at a time."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import torch

from torchfrontier.core.status import Status
from torchfrontier.simulation.columns import COLUMN, OF_SCORES, STATUS_COLUMNS
from torchfrontier.simulation.correlation import correlations
from torchfrontier.simulation.metrics import TOTALS
from torchfrontier.simulation.store import Arrays


def per_replication(arrays: Arrays, **first: np.ndarray) -> dict[str, np.ndarray]:
    """A block's metrics as columns, after the given ones, with NaN for the fits that did not converge."""
    columns = {**first, "mse_beta": (arrays["error"] ** 2).sum(-1)}
    columns |= {name: arrays[name] for name in OF_SCORES if name in arrays}
    for name, stored in (("bias", "error"), ("coverage", "covered")):
        columns |= {f"{name}_x{j}": column for j, column in enumerate(arrays.get(stored, np.empty((0, 0))).T)}
    columns |= {name.removeprefix(COLUMN): arrays[name] for name in sorted(arrays) if name.startswith(COLUMN)}
    return {name: np.where(arrays["status"] <= Status.BOUNDARY, values, np.nan) for name, values in columns.items()}


@dataclass
class _Moments:
    """Sums of powers about the first value seen, which keeps their digits."""

    origin: float = math.nan
    sums: np.ndarray = field(default_factory=lambda: np.zeros(5))

    def add(self, values: np.ndarray) -> None:
        values = values[~np.isnan(values)]
        if len(values):
            self.origin = values[0] if math.isnan(self.origin) else self.origin
            self.sums += np.vander(values - self.origin, 5, increasing=True).sum(0)

    def mean(self) -> tuple[float, float]:
        n = self.sums[0]
        return (self.origin + self.sums[1] / n, math.sqrt(self.variance()[0] / n)) if n else (math.nan, math.nan)

    def variance(self) -> tuple[float, float]:
        n = self.sums[0]
        if n < 2:
            return math.nan, math.nan
        _, m1, m2, m3, m4 = self.sums / n
        variance = max(m2 - m1**2, 0.0) * n / (n - 1)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return variance, math.sqrt(max(fourth - variance**2 * (n - 3) / (n - 1), 0.0) / n)


class Averages:
    def __init__(self) -> None:
        self._moments: dict[str, _Moments] = defaultdict(_Moments)
        self._statuses = np.zeros(len(Status), dtype=int)
        self._totals: np.ndarray | None = None

    def add(self, arrays: Arrays) -> None:
        self._statuses += np.bincount(arrays["status"], minlength=len(Status))
        for name, values in per_replication(arrays).items():
            self._moments[name].add(values)
        if TOTALS in arrays:
            self._totals = arrays[TOTALS] + (0 if self._totals is None else self._totals)

    def row(self) -> dict[str, float]:
        figures = {name: moments.mean() for name, moments in self._moments.items()}
        figures |= {
            name.replace("bias", "variance", 1): m.variance()
            for name, m in self._moments.items()
            if name.startswith("bias_")
        }
        if self._totals is not None:
            figures["pearson"], figures["spearman"] = _of_averaged_scores(self._totals)
        row = {
            key: value for name, pair in figures.items() for key, value in zip((name, f"{name}_se"), pair, strict=True)
        }
        total, converged = int(self._statuses.sum()), int(self._statuses[: Status.BOUNDARY + 1].sum())
        counts = (
            total,
            total - converged,
            *self._statuses[1:].tolist(),
            int(self._moments["mse_efficiency"].sums[0] - self._moments["pearson"].sums[0]),
        )
        return row | dict(zip(STATUS_COLUMNS, counts, strict=True))


def _of_averaged_scores(totals: np.ndarray) -> list[tuple[float, float]]:
    """The two correlations of the scores' averages, with errors from leaving out one fold of replications at a time."""
    folds = torch.from_numpy(totals[totals[:, 0].any(-1)])
    whole = folds.sum(0, keepdim=True)
    counts, truth, estimate = torch.cat([whole, whole - folds]).unbind(1)
    return [
        (float(values[0]), math.sqrt((len(folds) - 1) * np.var(values[1:].numpy())) if len(folds) > 1 else math.nan)
        for values in correlations(truth / counts, estimate / counts, counts > 0)
    ]
