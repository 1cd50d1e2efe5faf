"""The splines of a panel with gaps in compiled form. Firms with one pattern of gaps share their factors.

series: [batch, variable, firm, time]. A job is a run of firms in the order of their patterns, and writes its own sums.
"""

import numpy as np

from torchfrontier.core.compiled.cells import firms_of, scratch
from torchfrontier.core.compiled.jit import inlined, kernel, step
from torchfrontier.core.compiled.lanes import Array, Lanes, lane, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import WIDTH
from torchfrontier.core.compiled.splines import (
    BANDS,
    CUBIC_SPLINE,
    bands_of,
    factorise,
    knots_of,
    lane_numbers,
    roughen,
)

Splines = tuple[Array, Array, Array]
"""The fields of `BandedSplines`."""


@inlined
def _unit_vectors(knots: Array, first: int, periods: Lanes, out: Array) -> None:
    for row in range(first, len(knots)):
        out[row] = where(abs(periods - knots[row]) < 0.5, 1.0, 0.0)


@step
def _gather(series: Array, firms: Array, knots: Array, out: Array) -> None:
    """Some firms' values at their knots, as floats [row, lane]."""
    for place in range(WIDTH):
        own = series[firms[min(place, len(firms) - 1)]]
        for row in range(len(knots)):
            out[row, place] = own[np.uint64(knots[row])]


@inlined
def _inner(one: Array, other: Array, count: int) -> Lanes:
    even = odd = lanes(0.0)
    for row in range(count):
        even, odd = odd, even + one[row] * other[row]
    return even + odd


@kernel
def normal_equations(
    start: int, stop: int, series: Array, splines: Splines, kappa: Array, out: Array, squares: Array
) -> None:
    """The lower triangle of ΣWᵢ, and in further columns ΣWᵢ times each variable; and Σ tr Wᵢ².

    A job is a member and a κ. out: [job, time, block of columns, WIDTH].
    """
    mask, order, copies = splines
    size, periods, blocks = series.shape[1], series.shape[3], -(-series.shape[3] // WIDTH)
    room, bands, places = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS)), lane_numbers()
    factors, floats, line = scratch(periods, 3), np.zeros((2, periods + 2, WIDTH)), np.zeros(periods)
    values, rough = vectors(floats[0]), vectors(floats[1])
    for job in range(start, stop):
        member, number = divmod(job, kappa.shape[1])
        noise, rank, own, whole = lanes(kappa[member, number]), 0, vectors(out[job]), lanes(0.0)
        while rank < order.shape[2]:
            firms = order[member, 0][rank : order[member, 1, rank]]
            knots, rank, low = knots_of(mask[member, firms[0]], room), rank + len(firms), 0
            rows, weight = bands_of(knots, CUBIC_SPLINE, bands)[0], copies[member, firms[0]]
            factorise(bands, rows, noise, lanes(1.0), factors)
            for block in range(blocks if rows else 0):
                high = low
                while high < len(knots) and knots[high] < (block + 1) * WIDTH:
                    high += 1
                if high > low:
                    _unit_vectors(knots, max(low - 2, 0), places + block * WIDTH, values)
                    roughen(bands, factors, max(low - 2, 0), rows, noise, values, rough)
                    for row in range(low, len(knots)):
                        own[np.uint64(knots[row]), block] += weight * len(firms) * rough[np.uint64(row)]
                    inside, below = rough[low:high], rough[high : len(knots)]
                    whole += (
                        weight
                        * len(firms)
                        * (_inner(inside, inside, len(inside)) + 2.0 * _inner(below, below, len(below)))
                    )
                low = high
            for variable in range(size if rows else 0):
                line.fill(0.0)
                for firm in firms:
                    given = series[member, variable, firm]
                    for period in range(periods):
                        line[period] += weight * given[period]
                for row in range(len(knots)):
                    floats[0, row, variable % WIDTH] = line[np.uint64(knots[row])]
                if variable % WIDTH == WIDTH - 1 or variable == size - 1:
                    roughen(bands, factors, 0, rows, noise, values, rough)
                    for row in range(len(knots)):
                        own[np.uint64(knots[row]), blocks + variable // WIDTH] += rough[row]
        squares[job] = total(whole)


@kernel
def grams(start: int, stop: int, series: Array, splines: Splines, kappa: Array, common: Array, out: Array) -> None:
    """The lower triangles of Σvᵢ′Wᵢvᵢ and Σvᵢ′Wᵢ²vᵢ for the variables less their β₀, with a κ in each lane.

    kappa: [batch, block, WIDTH]. common: [batch, block, variable, time, WIDTH]. out: [job, block, 2, pair, WIDTH].
    """
    mask, order, copies = splines
    size, periods = series.shape[1], series.shape[3]
    room, bands, factors = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS)), scratch(periods, 3)
    net, rough = scratch(size, periods + 2), scratch(size, periods + 2)
    for job in range(start, stop):
        member, rank, last = firms_of(job, order.shape[2])
        while rank < last:
            firms = order[member, 0][rank : min(order[member, 1, rank], last)]
            knots, rank = knots_of(mask[member, firms[0]], room), rank + len(firms)
            rows, weight = bands_of(knots, CUBIC_SPLINE, bands)[0], copies[member, firms[0]]
            for block in range(kappa.shape[1] if rows else 0):
                noise, sums = vectors(kappa[member])[block], vectors(out[job, block])
                factorise(bands, rows, noise, lanes(1.0), factors)
                for firm in firms:
                    for i in range(size):
                        given, shared, own = series[member, i, firm], vectors(common[member, block, i]), net[i]
                        for row in range(len(knots)):
                            own[row] = given[np.uint64(knots[row])] - shared[np.uint64(knots[row])]
                        roughen(bands, factors, 0, rows, noise, own, rough[i])
                        for j in range(i + 1):
                            one, plain, other, first, second = rough[i], net[j], rough[j], lanes(0.0), lanes(0.0)
                            for row in range(len(knots)):
                                first, second = first + one[row] * plain[row], second + one[row] * other[row]
                            sums[0, i * size + j] += weight * first
                            sums[1, i * size + j] += weight * second


@step
def _smooth(bands: Array, factors: Array, rows: int, count: int, kappa: float, values: Array, work: Array) -> None:
    roughen(bands, factors, 0, rows, lanes(kappa), values, work)
    for row in range(count):
        values[row] -= work[row]


@step
def _remove(basis: Array, count: int, values: Array) -> None:
    for direction in basis:
        share = _inner(direction, values, count)
        for row in range(count):
            values[row] -= share * direction[row]


@kernel
def left_over(
    start: int, stop: int, centred: Array, splines: Splines, kappa: Array, functions: Array, traces: bool, out: Array
) -> None:
    """Those of `dimension_sums`: the squares and, if wanted, the trace and the trace of the square."""
    (mask, order, copies), (periods, width) = splines, functions.shape[1:]
    room, bands, places = np.zeros(periods + 1, np.int64), np.zeros((periods, BANDS)), lane_numbers()
    factors, floats, basis = scratch(periods, 3), np.zeros((2, periods + 2, WIDTH)), scratch(width, periods + 2)
    values, work, every = vectors(floats[0]), vectors(floats[1]), np.arange(periods)
    for job in range(start, stop):
        member, rank, last = firms_of(job, order.shape[2])
        squares = trace = trace_of_square = lanes(0.0)
        while rank < last:
            firms = order[member, 0][rank : min(order[member, 1, rank], last)]
            knots, rank = knots_of(mask[member, firms[0]], room), rank + len(firms)
            rows, count, weight = bands_of(knots, CUBIC_SPLINE, bands)[0], len(knots), copies[member, firms[0]]
            factorise(bands, rows, lanes(kappa[member]), lanes(1.0), factors)
            used = basis[: min(width, count)]
            for number in range(len(used)):
                own = used[number]
                for row in range(count):
                    own[row] = lanes(functions[member, knots[row], number])
                _smooth(bands, factors, rows, count, kappa[member], own, work)
                _remove(used[:number], count, own)
                _remove(used[:number], count, own)
                norm = lane(_inner(own, own, count), 0)
                for row in range(count):
                    own[row] *= norm**-0.5 if norm >= 1e-200 else 1.0
            for first in range(0, len(firms), WIDTH):
                _gather(centred[member], firms[first:], knots, floats[0])
                _smooth(bands, factors, rows, count, kappa[member], values, work)
                _remove(used, count, values)
                squares += where(places < float(len(firms) - first), weight * _inner(values, values, count), 0.0)
            for column in range(0, count if traces else 0, WIDTH):
                _unit_vectors(every[:count], 0, places + column, values)
                _smooth(bands, factors, rows, count, kappa[member], values, work)
                _remove(used, count, values)
                trace += weight * len(firms) * _inner(values, values, count)
                _smooth(bands, factors, rows, count, kappa[member], values, work)
                trace_of_square += weight * len(firms) * _inner(values, values, count)
        out[job, 0], out[job, 1], out[job, 2] = total(squares), total(trace), total(trace_of_square)
