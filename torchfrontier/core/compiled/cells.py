"""Kernels that pack a batch of panels, standardise it, and put results back in their cells."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.jit import inlined, kernel, step
from torchfrontier.core.compiled.lanes import Array, gather, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import FIRM, HEADER, LENGTH, SEEN, WIDTH, Packed, RowsKept, array, empty_cells
from torchfrontier.core.compiled.threads import in_threads

_CALENDAR, _OBSERVED = int(RowsKept.CALENDAR), int(RowsKept.OBSERVED)
_RUN = 512
"""Firms that are sorted by length together, and that one thread takes at a time."""


def pack(y: Tensor, x: Tensor, mask: Tensor, kept: RowsKept) -> Packed:
    """y: [batch, firm, time]. x: [batch, firm, time, column], the columns between `SEEN` and y."""
    return _packed(y, x, mask, kept, 0)[0]


def pack_with_moments(y: Tensor, x: Tensor, mask: Tensor, kept: RowsKept) -> tuple[Packed, Tensor, Tensor]:
    """Also the mean and the covariance of [x, y] over the observed cells, taken while a run of firms is in the
    cache.
    """
    packed, sums = _packed(y, x, mask, kept, x.shape[-1] + 2)
    rows, means, products = sums[..., :1, 0], sums[..., 1:, 0], sums[..., 1:, 1:]
    with np.errstate(all="ignore"):
        mean = (rows * means).sum(1) / rows.sum(1)
        apart = means - mean[:, None]
        covariance = (products + (rows * apart)[..., None] * apart[..., None, :]).sum(1) / rows.sum(1)[..., None]
    return packed, torch.from_numpy(mean), torch.from_numpy(covariance)


def _packed(y: Tensor, x: Tensor, mask: Tensor, kept: RowsKept, size: int) -> tuple[Packed, np.ndarray]:
    batch, firms, periods = y.shape
    cells = empty_cells((batch, -(-firms // WIDTH), periods + 1, x.shape[-1] + 2, WIDTH))
    sums = np.zeros((batch, runs_in(firms), size, size))
    by_column = x.stride(-1) > 1  # as standardised variables lie
    strides = (1, firms * periods) if by_column else (x.shape[-1], 1)
    data = array(y.flatten(1)), array((x.movedim(-1, 1) if by_column else x).flatten(1)), strides, firms
    over_runs(_pack, y.shape, data, array(mask), int(kept), cells, sums, effort=4 * cells.shape[3])
    return Packed(torch.from_numpy(np.arange(batch)), cells), sums


def standardise(packed: Packed, mean: Tensor, matrix: Tensor) -> None:
    """Replaces [x, y] by a lower triangular matrix times its distance from the mean."""
    batch, blocks, rows, columns, _ = packed.cells.shape
    over_runs(_standardise, (batch, blocks * WIDTH, rows, columns), array(mean), array(matrix), packed.cells)


def over_runs(function: Callable[..., None], shape: Sequence[int], *arguments: object, effort: float = 1.0) -> None:
    """Call a kernel for each member and run of firms of a [batch, firm, ...] shape. `firms_of` tells it which."""
    jobs = shape[0] * runs_in(shape[1])
    in_threads(function, jobs, effort * float(np.prod(shape)) / jobs, *arguments)


def runs_in(firms: int) -> int:
    return -(-firms // _RUN)


@inlined
def firms_of(job: int, firms: int) -> tuple[int, int, int]:
    """The member, and the first and the last firm but one."""
    member, run = divmod(job, -(-firms // _RUN))
    return member, run * _RUN, min((run + 1) * _RUN, firms)


@inlined
def rows_in(block: Array) -> int:
    """Of a block of floats."""
    return int(block[HEADER, LENGTH, 0])


@step
def by_length(mask: Array, low: int, high: int, kept: int) -> Array:
    """[3, firm]: these firms from the longest to the shortest, their rows, and the period of their first."""
    periods = mask.shape[1]
    found, places = np.zeros((6, high - low), np.int64), np.zeros(periods + 2, np.int64)
    for firm in range(low, high):
        seen, first, last, count = mask[min(firm, len(mask) - 1)], 0, periods, 0
        while first < periods and not seen[first]:
            first += 1
        while last > 0 and not seen[last - 1]:
            last -= 1
        if kept == _OBSERVED:
            for period in range(first, last):
                count += seen[period]
        first = 0 if kept == _CALENDAR else min(first, last)
        length = count if kept == _OBSERVED else last - first
        found[4, firm - low], found[5, firm - low] = length, first
        places[periods - length + 1] += 1
    for place in range(periods + 1):
        places[place + 1] += places[place]
    for firm in range(high - low):
        rank = places[periods - found[4, firm]]
        places[periods - found[4, firm]] += 1
        found[0, rank], found[1, rank], found[2, rank] = low + firm, found[4, firm], found[5, firm]
    return found


@step
def _fill(
    block: Array, y: Array, x: Array, strides: tuple[int, int], mask: Array, order: Array, rank: int, kept: int
) -> None:
    """With the firms from this rank on. No branch depends on the mask, which a processor could not foresee.

    y, x: flattened. strides: of x, between cells and between columns.
    """
    k, flat, longest, periods = block.shape[1] - 2, vectors(block), order[1, rank], mask.shape[1]
    cell, seen = np.zeros((longest + 1, WIDTH), np.uint64), mask.reshape(-1)
    for row in range(longest):
        flat[row, SEEN] = lanes(0.0)
    flat[HEADER, LENGTH], flat[HEADER, FIRM] = lanes(0.0), lanes(-1.0)
    for lane in range(min(WIDTH, order.shape[1] - rank)):
        firm, length, period, row = order[0, rank + lane], order[1, rank + lane], order[2, rank + lane], 0
        block[HEADER, LENGTH, lane], block[HEADER, FIRM, lane], own = length, firm, min(firm, len(mask) - 1) * periods
        for row in range(length if kept != _OBSERVED else 0):  # unsigned indices spare the test for negative ones
            cell[row, lane], block[row, SEEN, lane] = firm * periods + period + row, seen[np.uint64(own + period + row)]
        while row < length and kept == _OBSERVED:
            observed = seen[np.uint64(own + period)]
            cell[np.uint64(row), lane], block[np.uint64(row), SEEN, lane] = firm * periods + period, observed
            row, period = row + observed, period + 1
    for row in range(longest):
        present = flat[row, SEEN] > 0.0
        flat[row, k + 1] = where(present, gather(y, cell, row, 1, 0), 0.0)
        for column in range(k):
            flat[row, column + 1] = where(present, gather(x, cell, row, strides[0], column * strides[1]), 0.0)


@kernel
def _pack(
    start: int,
    stop: int,
    data: tuple[Array, Array, tuple[int, int], int],
    mask: Array,
    kept: int,
    cells: Array,
    sums: Array,
) -> None:
    y, x, strides, firms = data
    for job in range(start, stop):
        member, low, high = firms_of(job, firms)
        order = by_length(mask[member], low, high, kept)
        for rank in range(0, high - low, WIDTH):
            _fill(cells[member, (low + rank) // WIDTH], y[member], x[member], strides, mask[member], order, rank, kept)
        if sums.shape[2]:
            _moments(cells[member][low // WIDTH : -(-high // WIDTH)], sums[member, low // _RUN])


@step
def _moments(cells: Array, sums: Array) -> None:
    """The rows and the means in the first column, and the products about those means in the others."""
    for i in range(len(sums)):
        part = lanes(0.0)
        for number in range(len(cells)):
            block = vectors(cells[number])
            for row in range(rows_in(cells[number])):
                part += block[row, i]
        sums[i, 0] = total(part) / (max(sums[0, 0], 1.0) if i else 1.0)
        for j in range(1, i + 1):
            part, late, one, other = lanes(0.0), lanes(0.0), sums[i, 0], sums[j, 0]
            for number in range(len(cells)):
                block = vectors(cells[number])
                for row in range(rows_in(cells[number])):
                    part, late = late, part + (block[row, i] - one * block[row, SEEN]) * (block[row, j] - other)
            sums[i, j] = sums[j, i] = total(part + late)


@kernel
def _standardise(start: int, stop: int, mean: Array, matrix: Array, cells: Array) -> None:
    for job in range(start, stop):
        member, low, high = firms_of(job, cells.shape[1] * WIDTH)
        for number in range(low // WIDTH, high // WIDTH):
            block, rows = vectors(cells[member, number]), rows_in(cells[member, number])
            for i in range(mean.shape[1] - 1, -1, -1):
                for j in range(i, -1, -1):
                    weight, centre = matrix[member, i, j], mean[member, j]
                    for row in range(rows):
                        part = weight * (block[row, j + 1] - centre * block[row, SEEN])
                        block[row, i + 1] = part if j == i else part + block[row, i + 1]


@inlined
def residuals(block: Array, rows: int, intercept: float, slopes: Array, out: Array) -> None:
    """y − α − Xβ in each row of a block of lanes, and zero where unobserved."""
    for row in range(rows):
        out[row] = block[row, -1] - intercept * block[row, SEEN]
    for column in range(len(slopes)):
        for row in range(rows):
            out[row] -= slopes[column] * block[row, column + 1]


@inlined
def add_products(block: Array, rows: int, weights: Array, first: int, sums: Array) -> None:
    """To each of the sums, the rows' weights times a column, from the first on."""
    for column in range(len(sums)):
        product = sums[column]
        for row in range(rows):
            product += weights[row] * block[row, first + column]
        sums[column] = product


@step
def scratch(rows: int, columns: int) -> Array:
    """Lanes of zeros."""
    return vectors(np.zeros((rows, columns, WIDTH)))
