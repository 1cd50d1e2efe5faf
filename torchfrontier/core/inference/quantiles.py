"""Quantiles of more draws than memory holds."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import items_per_block


class Draws(NamedTuple):
    runs: Callable[[], Iterable[Tensor]]
    """Gives the same draws each time that it is called, a few at a time: [batch, draw, firm, time]."""
    size: int


def predictive_level(level: float, count: int) -> float:
    """The quantiles of B draws hold a further one with the chance level · (B − 1)/(B + 1). This makes up for it."""
    return min(1.0, level * (count + 1) / max(count - 1, 1))


def outer_quantiles(runs: Iterable[tuple[Tensor, Tensor]], count: int, level: float) -> tuple[Tensor, Tensor]:
    """The quantile (1 − level)/2 of the first of each pair, and (1 + level)/2 of the second, interpolated linearly.

    runs: [batch, draw, ...] each, with `count` draws in all. Only the two tails are kept.
    """
    position = (1 - level) / 2 * (count - 1)
    kept = min(count, int(position) + 2)
    held, filled = None, 0

    def thinned(held: Tensor, filled: int) -> None:
        for cells in held.flatten(0, -2).split(items_per_block("block", held.shape[-1], held.device)):
            cells[:, :kept] = cells[:, :filled].topk(kept).values

    for low, high in runs:
        if held is None:
            held = low.new_empty(2, len(low), *low.shape[2:], kept + max(kept // 2, low.shape[1]))
        for part in torch.stack([-low, high]).movedim(2, -1).split(held.shape[-1] - kept, -1):
            if filled + part.shape[-1] > held.shape[-1]:
                thinned(held, filled)
                filled = kept
            held[..., filled : filled + part.shape[-1]] = part
            filled += part.shape[-1]
    assert held is not None
    thinned(held, filled)
    low, high = torch.lerp(held[..., int(position)], held[..., kept - 1], position % 1)
    return -low, high
