"""Passes over the data, a tile of members and firms at a time, so that the work stays in a CPU's cache."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchfrontier.core.batching import blockwise, concatenate, fitting, members_in
from torchfrontier.core.coverage import Coverage


class Scan(NamedTuple):
    """What a pass keeps of the k + 1 variables. Sums are over firms."""

    gram: Tensor  # [batch, k + 1, k + 1]: cross products
    sums: Tensor | None = None  # [batch, ...]: any other sums
    series: Tensor | None = None  # [batch, ..., firm]: anything kept firm by firm


def scan(
    function: Callable[..., tuple[Scan, ...]], y: Tensor, x: Tensor, coverage: Coverage, *records: Any
) -> tuple[Scan, ...]:
    """Call function(y, x, coverage, *records) on each tile, and join the results."""
    firms = fitting("tile", x.shape[2] * (x.shape[3] + 1), x.device)

    def members(y: Tensor, x: Tensor, coverage: Coverage, *records: Any) -> tuple[Scan, ...]:
        if y.shape[1] <= firms:
            return function(y, x, coverage, *records)
        tiles = zip(y.split(firms, 1), x.split(firms, 1), coverage.split(firms), strict=True)
        return tuple(map(_over_firms, *(function(*tile, *records) for tile in tiles)))

    return blockwise(members, y, x, coverage, *records, size=members_in("tile", x))


def _over_firms(*parts: Scan) -> Scan:
    grams, sums, series = zip(*parts, strict=True)
    return Scan(
        sum(grams[1:], grams[0]),
        None if sums[0] is None else sum(sums[1:], sums[0]),
        None if series[0] is None else concatenate(series, -1),
    )
