"""The posterior's table and the effects as banded solves, with a ratio of variances or a draw in each lane.

series: [batch, variable, firm, time]. order: from `by_pattern`. A job is a run of that order in a member.
"""

import numpy as np

from torchfrontier.core.compiled.cells import firms_of, scratch
from torchfrontier.core.compiled.jit import inlined, kernel
from torchfrontier.core.compiled.lanes import Array, lane, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import WIDTH
from torchfrontier.core.compiled.special import log
from torchfrontier.core.compiled.splines import (
    BANDS,
    PIVOT,
    add_root,
    bands_of,
    factorise,
    innovations,
    knots_of,
    lane_numbers,
    spread_back,
    sum_of_squares,
)

Panels = tuple[Array, Array, Array, int]
"""The series, the mask, the order and the penalty."""
_TOGETHER = 16
"""Blocks of draws whose factors are kept at once."""


@kernel
def tables(start: int, stop: int, panels: Panels, shares: Array, out: Array) -> None:
    """The lower triangle of the weighted cross products, then the log determinant and about the sum of the weights.

    shares: [batch, block, 2, WIDTH], of the noise and of change. out: [job, block, entry, WIDTH].
    """
    series, mask, order, penalty = panels
    size, periods = series.shape[1], series.shape[3]
    room, bands, factors = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS)), scratch(periods, 3)
    values, errors = scratch(1, periods + 2)[0], scratch(size, periods)
    for job in range(start, stop):
        member, rank, last = firms_of(job, order.shape[2])
        while rank < last:
            firms = order[member, 0][rank : min(order[member, 1, rank], last)]
            knots, rank = knots_of(mask[member, firms[0]], room), rank + len(firms)
            rows, log_jacobian = bands_of(knots, penalty, bands)
            for block in range(shares.shape[1]):
                own, sums = vectors(shares[member, block]), vectors(out[job, block])
                factorise(bands, rows, own[0], own[1], factors)
                sums[-2] += len(firms) * log_jacobian
                for row in range(rows):
                    sums[-2] -= len(firms) * log(factors[row, PIVOT])
                    sums[-1] += len(firms) * sum_of_squares(bands, row) * factors[row, PIVOT]
                for firm in firms:
                    for i in range(size):
                        for row in range(len(knots)):
                            values[row] = lanes(series[member, i, firm, knots[row]])
                        innovations(bands, factors, 0, rows, values, errors[i])
                        for j in range(i + 1):
                            product, one, other = lanes(0.0), errors[i], errors[j]
                            for row in range(rows):
                                product += one[row] * factors[row, PIVOT] * other[row]
                            sums[i * size + j] += product


@inlined
def _residuals(series: Array, firm: int, knots: Array, weights: Array, out: Array) -> None:
    for variable in range(len(series)):
        given, weight = series[variable, firm], weights[variable]
        for row in range(len(knots)):
            term = weight * given[np.uint64(knots[row])]
            out[row] = out[row] + term if variable else term


@kernel
def means(start: int, stop: int, panels: Panels, draws: Array, count: int, out: Array) -> None:
    """Of Z times each draw's residual. draws: [batch, block, entry, WIDTH], the variables' weights, σ and σ²/ω²."""
    series, mask, order, penalty = panels
    periods, places = series.shape[3], lane_numbers()
    room, bands = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS))
    factors, work = vectors(np.zeros((_TOGETHER, periods, 3, WIDTH))), scratch(3, periods + 2)
    values, rough, sums = work[0], work[1], work[2]
    for job in range(start, stop):
        (member, rank, last), own = firms_of(job, order.shape[2]), vectors(draws[firms_of(job, order.shape[2])[0]])
        while rank < last:
            firms = order[member, 0][rank : min(order[member, 1, rank], last)]
            knots, rank = knots_of(mask[member, firms[0]], room), rank + len(firms)
            rows = bands_of(knots, penalty, bands)[0]
            for first in range(0, len(own), _TOGETHER):
                blocks = range(first, min(first + _TOGETHER, len(own)))
                for block in blocks:
                    factorise(bands, rows, own[block, -1], lanes(1.0), factors[block - first])
                for firm in firms:
                    for block in blocks:
                        _residuals(series[member], firm, knots, own[block], values)
                        innovations(bands, factors[block - first], 0, rows, values, rough)
                        spread_back(bands, factors[block - first], 0, rows, own[block, -1], rough)
                        share = where(places < float(count - block * WIDTH), 1 / count, 0.0)
                        for row in range(len(knots)):
                            sums[row] += share * (values[row] - rough[row])
                    for row in range(len(knots)):
                        out[member, firm, knots[row]] += total(sums[row])
                        sums[row] = lanes(0.0)


@kernel
def drawn(start: int, stop: int, panels: Panels, draws: Array, normals: Array) -> None:
    """Turns standard normals [batch, draw, firm, time] into effects."""
    series, mask, order, penalty = panels
    periods = series.shape[3]
    room, bands, floats = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS)), np.zeros((periods + 2, WIDTH))
    factors, plain, work, shocks = scratch(periods, 3), scratch(periods, 3), scratch(2, periods + 2), vectors(floats)
    for job in range(start, stop):
        member, rank, last = firms_of(job, order.shape[2])
        while rank < last:
            firms = order[member, 0][rank : min(order[member, 1, rank], last)]
            knots, rank = knots_of(mask[member, firms[0]], room), rank + len(firms)
            rows = bands_of(knots, penalty, bands)[0]
            factorise(bands, rows, lanes(0.0), lanes(1.0), plain)
            for block in range(draws.shape[1]):
                own, cells = vectors(draws[member, block]), normals[member][block * WIDTH : (block + 1) * WIDTH]
                factorise(bands, rows, own[-1], lanes(1.0), factors)
                for firm in firms:
                    for place in range(len(cells)):
                        for row in range(len(knots)):
                            floats[row, place] = cells[place, firm, knots[row]]
                    _residuals(series[member], firm, knots, own, work[0])
                    innovations(bands, factors, 0, rows, work[0], work[1])
                    add_root(bands, factors, plain, rows, own[-2], shocks, work[1])
                    spread_back(bands, factors, 0, rows, own[-1], work[1])
                    for row in range(len(knots)):
                        effect = work[0, row] + own[-2] * shocks[row] - work[1, row]
                        for place in range(len(cells)):
                            cells[place, firm, knots[row]] = lane(effect, place)
