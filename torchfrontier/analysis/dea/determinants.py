"""What inefficiency depends on: the two algorithms of Simar and Wilson (2007).

Farrell's distance, 1 / efficiency, is z′β plus a normal error that is truncated so that the distance is at least 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.analysis.dea.bootstrap import Advance, blocks
from torchfrontier.analysis.dea.truncated import TruncatedFit, truncated_regression
from torchfrontier.core.errors import DataError, count
from torchfrontier.core.numerics.batching import join, take

CORRECTING_DRAWS = 100
"""Those of the second algorithm's first loop, which only needs a mean."""

Rescore = Callable[[np.ndarray], np.ndarray]
"""The rows' distances from the frontier that they would span at other distances, both [draw, row]."""


class SecondStage(NamedTuple):
    terms: list[str]  # with the intercept first
    z: Tensor  # [row, term], of the rows in the regression
    estimate: TruncatedFit
    draws: TruncatedFit  # those that converged

    def table(self, level: float) -> dict[str, np.ndarray]:
        """A row for each term and for σ, with percentile intervals."""
        estimate, draws = (_parameters(fit) for fit in (self.estimate, self.draws))
        effect, effects = (fit.marginal_effects(self.z).numpy()[:, 1:] for fit in (self.estimate, self.draws))
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper, low, high = np.quantile(draws, [*tails, 0.1587, 0.8413], axis=0, method="nearest")
        smaller_side = np.minimum((effects <= 0).sum(0), (effects >= 0).sum(0))
        with np.errstate(invalid="ignore"):
            own = {"estimate": estimate[0], "std_error": (high - low) / 2, "lower": lower, "upper": upper}
        if self.estimate.exponential:
            own = {name: np.full_like(values, np.nan) for name, values in own.items()}
        least, most = np.quantile(effects, tails, axis=0)
        of_slopes = {"pvalue": np.minimum(2 * (smaller_side + 1) / (len(effects) + 1), 1.0)}
        of_slopes |= {"marginal_effect": effect[0], "effect_lower": least, "effect_upper": most}
        return own | {name: np.r_[np.nan, values, np.nan] for name, values in of_slopes.items()}


def _parameters(fit: TruncatedFit) -> np.ndarray:
    """[batch, term + 1], for the distance itself and not its excess over 1."""
    values = torch.cat([fit.coefficients, fit.sigma[:, None]], 1).numpy()
    values[:, 0] += 1
    return np.where(fit.exponential.numpy()[:, None], np.copysign(np.inf, values), values)


def second_stage(
    distance: np.ndarray,
    z: np.ndarray,
    terms: list[str],
    rescore: Rescore | None,
    draws: int,
    seed: int,
    advance: Advance,
) -> SecondStage:
    """The first algorithm leaves out the rows on the frontier. With `rescore`, the second removes every row's bias."""
    inside = distance > 1
    _check(z[inside], distance[inside], terms)
    used, excess = torch.from_numpy(z[inside]), distance[inside] - 1
    estimate = _fitted(excess, used)
    if rescore is not None:
        used = torch.from_numpy(z)
        rescored = [
            rescore(1 + estimate.draw(used, random.uniform(size, len(z))).numpy())
            for size, random in blocks(CORRECTING_DRAWS, len(z), seed, "correction", advance)
        ]
        estimate = _fitted((2 * distance - np.concatenate(rescored).mean(0) - 1).clip(0), used)
    refits = join(
        [
            truncated_regression(estimate.draw(used, random.uniform(size, len(used))), used)
            for size, random in blocks(draws, len(used) // 10 + 1, seed, "regression", advance)
        ]
    )
    return SecondStage(terms, used, estimate, take(refits, refits.converged.nonzero()[:, 0]))


def _fitted(excess: np.ndarray, z: Tensor) -> TruncatedFit:
    fit = truncated_regression(torch.from_numpy(excess)[None], z)
    if not fit.converged:
        raise DataError("The truncated regression did not converge. Look for a mistyped value, or drop determinants.")
    return fit


def _check(z: np.ndarray, distance: np.ndarray, terms: list[str]) -> None:
    if len(z) < len(terms) + 2:
        raise DataError(
            f"The regression on determinants has {count(len(terms), 'coefficient')} and only {count(len(z), 'row')} "
            "off the frontier. Use fewer determinants, or fewer inputs and outputs."
        )
    columns = np.column_stack([z, distance])
    new = abs(np.diag(np.linalg.qr(columns, mode="r"))) > 1e-9 * np.linalg.norm(columns, axis=0)
    if not new[:-1].all():
        raise DataError(
            f"Among the rows off the frontier, the determinant {terms[new.argmin()]} is constant or a combination of "
            "those before it. Drop it, or merge its categories."
        )
    if not new[-1]:
        raise DataError("The determinants give the scores exactly, which leaves no error to draw. Drop some.")
