"""The smoothed bootstrap of Simar and Wilson (1998, 1999).

A hull lies inside the true technology, so scores are too high. In the bootstrap's world the hull is the truth. Each
firm keeps its mix of quantities and gets a new distance from that frontier, and the hull of those firms is wrong about
it in much the same way. A distance here is −log efficiency, so that no interval reaches below zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from torchfrontier.analysis.dea.hull import Hull
from torchfrontier.analysis.dea.measures import Side, radial, scaled
from torchfrontier.core.random import Random

Advance = Callable[[int], object]
"""Is told of each number of draws that are done."""

FEWEST_INSIDE = 2
"""Firms off the frontier, without which distances have no distribution to draw from."""
_ROWS_IN_BLOCK = 20_000


def blocks(draws: int, rows: int, seed: int, purpose: str, advance: Advance) -> Iterator[tuple[int, Random]]:
    """So many draws at a time as take little memory, each lot with its own random numbers."""
    size = max(1, _ROWS_IN_BLOCK // rows)
    for start in range(0, draws, size):
        yield min(size, draws - start), Random(seed, purpose, start)
        advance(min(size, draws - start))


def distances(hull: Hull, own: np.ndarray, side: Side) -> np.ndarray:
    """[unit], or [draw, unit]."""
    return np.asarray(-np.log(radial(hull, own, side).efficiency))


def moved(hull: Hull, side: Side, further: np.ndarray) -> Hull:
    """With each peer so much further from the frontier, [draw, peer]."""
    return replace(hull, peers=hull.peers * np.exp(further[..., None] * hull.roles.sign * scaled(hull.roles, side)))


def smoothed(drawn: np.ndarray, noise: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Resampled distances with normal noise, reflected at the frontier and shrunk back to their variance.

    The bandwidth is Silverman's, for the positive distances and their mirror images.
    """
    inside = observed[observed > 0]
    sigma = np.sqrt(np.mean(inside**2))
    bandwidth = 0.9 * min(sigma, 2 * np.median(inside) / 1.349) * len(observed) ** -0.2
    return np.asarray(abs(drawn + bandwidth * noise) / np.hypot(1, bandwidth / sigma))


def pick(among: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    return np.asarray(among[(uniform * len(among)).astype(int)])


def score_errors(hull: Hull, own: np.ndarray, side: Side, draws: int, seed: int, advance: Advance) -> np.ndarray:
    """[draw, unit]: by how much the log of each score is too high. NaN if nearly all peers are on the frontier."""
    observed, estimate = distances(hull, hull.peers, side), distances(hull, own, side)
    inside = observed[observed > 0]  # the zeros are the hull's doing, and would put too many firms on the frontier
    if len(inside) < FEWEST_INSIDE:
        advance(draws)
        return np.full((draws, len(own)), np.nan)
    errors = []
    for size, random in blocks(draws, len(observed), seed, "scores", advance):
        shape = size, len(observed)
        drawn = smoothed(pick(inside, random.uniform(*shape).numpy()), random.normal(*shape).numpy(), observed)
        errors.append(estimate - distances(moved(hull, side, drawn - observed), own, side))
    return np.concatenate(errors).clip(0)


def corrected(estimate: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """An estimate without its bias, and its basic interval, from draws of the error of its log."""
    tail = (1 - level) / 2
    least, most = np.quantile(errors, [tail, 1 - tail], axis=0, method="weibull")
    return {
        name: estimate * np.exp(-error)
        for name, error in (("bias_corrected", errors.mean(0)), ("lower", most), ("upper", least))
    }
