"""From a panel and its parameters to smoothed levels in one pass, and from those to scores in another."""

import math

import numpy as np

from torchfrontier.core.compiled.cells import by_length, firms_of
from torchfrontier.core.compiled.jit import kernel
from torchfrontier.core.compiled.lanes import Array, at_least, lanes, vectors, where
from torchfrontier.core.compiled.packing import HEADER, LENGTH, SEEN, WIDTH, RowsKept
from torchfrontier.core.compiled.special import exp
from torchfrontier.models.kalman.filter_kernel import RESIDUAL, D, Space, U, smooth

_SPAN = int(RowsKept.SPAN)


@kernel
def smoothed(
    start: int, stop: int, data: tuple[Array, Array, Array], frontiers: Array, spaces: Array, diffuse: int, out: Array
) -> None:
    """The level's mean in `out[0]` and its variance in `out[1]`, if there is one, within each firm's span.

    data: y, x and the mask. frontiers: [batch, 1 + k]. spaces: [batch, 4].
    """
    y, x, mask = data
    (_, firms, periods, k), kept = x.shape, np.zeros((D + 1, y.shape[2], WIDTH))
    block, line = np.zeros((periods + 1, 2, WIDTH)), np.zeros(periods)
    flat, rows_of = vectors(block), vectors(kept)
    for job in range(start, stop):
        member, low, high = firms_of(job, firms)
        order, (noise, level, slope, rho) = by_length(mask[member], low, high, _SPAN), spaces[member]
        for rank in range(0, high - low, WIDTH):
            rows, used, flat[HEADER, LENGTH] = order[1, rank], min(WIDTH, high - low - rank), lanes(0.0)
            for row in range(rows):
                flat[row, SEEN] = lanes(0.0)
            for place in range(used):
                firm, length, first = order[0, rank + place], order[1, rank + place], np.uint64(order[2, rank + place])
                seen, block[HEADER, LENGTH, place] = min(firm, mask.shape[1] - 1), length
                for period in range(periods):
                    line[period] = y[member, np.uint64(firm), period] - frontiers[member, 0]
                for column in range(k):
                    weight = frontiers[member, column + 1]
                    for period in range(periods):
                        line[period] -= weight * x[member, np.uint64(firm), period, column]
                for row in range(np.uint64(length)):
                    kept[RESIDUAL, row, place] = line[first + row]
                    block[row, SEEN, place] = mask[member, np.uint64(seen), first + row]
            for row in range(rows):
                rows_of[RESIDUAL, row] = where(flat[row, SEEN] > 0.0, rows_of[RESIDUAL, row], 0.0)
            smooth(flat, rows, Space(noise, level, slope, rho, diffuse), False, rows_of)
            for row in range(rows):
                rows_of[U, row] = rows_of[RESIDUAL, row] - noise * rows_of[U, row]
                rows_of[D, row] = at_least(noise * (1.0 - noise * rows_of[D, row]), 0.0)
            for moment in range(len(out)):
                for place in range(used):
                    own, first = out[moment, member, order[0, rank + place]], np.uint64(order[2, rank + place])
                    for row in range(np.uint64(order[1, rank + place])):
                        own[first + row] = kept[U + moment, row, place]


@kernel
def against_best(start: int, stop: int, mask: Array, sign: float, effect: Array, efficiency: Array) -> None:
    """Each member's scores, and NaN for both where unobserved. sign: −1 for cost."""
    _, firms, periods = effect.shape
    best, floats = np.zeros(periods), np.zeros((-(-periods // WIDTH), WIDTH))
    line, parts = floats.reshape(-1), vectors(floats)
    for member in range(start, stop):
        best.fill(-math.inf)
        for firm in range(firms):
            own, seen = effect[member, firm], mask[member, min(firm, mask.shape[1] - 1)]
            for period in range(periods):
                value = own[period]
                value = own[period] = value if seen[period] else math.nan
                best[period] = sign * value if sign * value > best[period] else best[period]
        for firm in range(firms):
            own, scores = effect[member, firm], efficiency[member, firm]
            for period in range(periods):
                line[period] = sign * own[period] - best[period]
            for part in range(len(parts)):
                parts[part] = exp(at_least(parts[part], -700.0))  # a score never underflows to zero
            for period in range(periods):
                scores[period] = line[period]
