"""Passes over the data, a tile of members and firms at a time, so that the work stays in a CPU's cache."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchfrontier.core.compiled.packing import Packed
from torchfrontier.core.numerics.batching import blockwise, concatenate, items_per_block, members_in
from torchfrontier.core.pattern import ObservationPattern


class SufficientStatistics(NamedTuple):
    """What a pass keeps of the k + 1 variables. Sums are over firms."""

    gram: Tensor  # [batch, k + 1, k + 1]: cross products
    sums: Tensor | None = None  # [batch, ...]: any other sums
    series: Tensor | None = None  # [batch, ..., firm]: anything kept firm by firm
    packed: Packed | None = None  # the standardised rows, for a kernel


def over_tiles(
    function: Callable[..., tuple[SufficientStatistics, ...]],
    y: Tensor,
    x: Tensor,
    pattern: ObservationPattern,
    *records: Any,
) -> tuple[SufficientStatistics, ...]:
    """Call function(y, x, pattern, *records) on each tile, and join the results."""
    firms = items_per_block("tile", x.shape[2] * (x.shape[3] + 1), x.device)

    def members(y: Tensor, x: Tensor, pattern: ObservationPattern, *records: Any) -> tuple[SufficientStatistics, ...]:
        if y.shape[1] <= firms:
            return function(y, x, pattern, *records)
        tiles = zip(y.split(firms, 1), x.split(firms, 1), pattern.split(firms), strict=True)
        return tuple(map(_over_firms, *(function(*tile, *records) for tile in tiles)))

    return blockwise(members, y, x, pattern, *records, size=members_in("tile", x))


def _over_firms(*parts: SufficientStatistics) -> SufficientStatistics:
    grams, sums, series, _ = zip(*parts, strict=True)
    return SufficientStatistics(
        sum(grams[1:], grams[0]),
        None if sums[0] is None else sum(sums[1:], sums[0]),
        None if series[0] is None else concatenate(series, -1),
    )
