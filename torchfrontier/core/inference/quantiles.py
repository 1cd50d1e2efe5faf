"""Quantiles of more draws than memory holds."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Draws(NamedTuple):
    runs: Callable[[], Iterable[Tensor]]
    """Gives the same draws each time that it is called, a few at a time: [batch, draw, firm, time]."""
    size: int


def outer_quantiles(runs: Iterable[tuple[Tensor, Tensor]], count: int, level: float) -> tuple[Tensor, Tensor]:
    """The quantile (1 − level)/2 of the first of each pair, and (1 + level)/2 of the second, interpolated linearly.

    runs: [batch, draw, ...] each, with `count` draws in all. Only the two tails are kept.
    """
    position = (1 - level) / 2 * (count - 1)
    kept = min(count, int(position) + 2)
    held: list[Tensor] = []
    for low, high in runs:
        held.append(torch.stack([-low, high]).movedim(2, -1))
        if sum(values.shape[-1] for values in held) >= 2 * kept:
            held = [torch.cat(held, -1).topk(kept, sorted=False).values]
    tails = torch.cat(held, -1).topk(kept).values
    low, high = torch.lerp(tails[..., int(position)], tails[..., -1], position % 1)
    return -low, high
