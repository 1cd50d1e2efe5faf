"""The revised simplex method, for many programmes with few rows and many peers.

No tolerance of a pivot is absolute, since firms may differ in size by many orders of magnitude: a sum counts as zero
when its terms cancel. Near ties go to the first candidate, so that rounding, and with it the units of measurement, does
not choose among equal optima. An answer is checked against the data before it is marked as solved.

Columns are numbered: each row's slack, each row's excess, the step forwards, the step backwards, and then the peers.
A column of infinite cost is held at zero.
"""

from typing import Any

import numpy as np

from torchfrontier.analysis.dea.programmes import FAILED, INFEASIBLE, SOLVED, TOLERANCE
from torchfrontier.core.compiled.jit import inlined, kernel, step

Array = Any
Columns = tuple[Array, Array, Array, Array, Array]
"""The columns that are not peers, [column, row], and their costs; the peers' quantities, [row, peer]; the rows' scale;
and one over each peer's size, or 0 if it may not be used."""
Basis = tuple[Array, Array, Array, Array, Array]
"""Its columns' numbers; those columns, [place, row]; their inverse; their values; and the rows' prices."""

_ROUNDING, _CANCELLED = 1e-15, 1e-12
_GAIN = 1e-11
"""The share of its value by which a column must beat the prices to enter."""
_TIE, _RATIO_TIE, _NOISE = 1e-6, 1e-10, 3e-14
_ATTEMPTS = 3
_REFRESH = 16
"""Pivots, after which the inverse is computed anew."""


@inlined
def _net(total: float, size: float) -> float:
    """A sum, given that of its terms' absolute values."""
    return total if abs(total) > _CANCELLED * size else 0.0


@step
def _times(matrix: Array, vector: Array, out: Array) -> None:
    for place in range(len(out)):
        total = size = 0.0
        for row in range(len(out)):
            term = matrix[place, row] * vector[row]
            total, size = total + term, size + abs(term)
        out[place] = _net(total, size)


@step
def _solve(matrix: Array, inverse: Array, right: Array, out: Array, work: Array, careful: bool) -> None:
    """matrix · out = right. With care the error is solved for in turn, and what it all but wipes out was noise."""
    _times(inverse, right, out)
    for _ in range(2 if careful else 0):
        missed, change = work[0], work[1]
        for row in range(len(out)):
            total, size = right[row], abs(right[row])
            for place in range(len(out)):
                term = matrix[row, place] * out[place]
                total, size = total - term, size + abs(term)
            missed[row] = total if abs(total) > _ROUNDING * size else 0.0
        _times(inverse, missed, change)
        for place in range(len(out)):
            refined = out[place] + change[place]
            out[place] = refined if abs(refined) > 1e-3 * abs(out[place]) else 0.0


@step
def _pivot(inverse: Array, entering: Array, place: int) -> None:
    """entering: the new column, in terms of the basis."""
    for row in range(len(entering)):
        inverse[place, row] /= entering[place]
    for other in range(len(entering)):
        if other != place and entering[other] != 0:
            for row in range(len(entering)):
                old = inverse[other, row]
                inverse[other, row] = _net(old - entering[other] * inverse[place, row], abs(old))


@step
def _invert(basis: Basis, entering: Array) -> None:
    """Gauss–Jordan elimination with partial pivoting. A singular basis gives numbers that fail the final check."""
    _, matrix, inverse, _, _ = basis
    rows = len(matrix)
    for place in range(rows):
        for row in range(rows):
            inverse[place, row] = place == row
    for place in range(rows):
        _times(inverse, matrix[place], entering)
        best = place
        for other in range(place + 1, rows):
            if abs(entering[other]) > abs(entering[best]):
                best = other
        entering[place], entering[best] = entering[best], entering[place]
        for row in range(rows):
            inverse[place, row], inverse[best, row] = inverse[best, row], inverse[place, row]
        _pivot(inverse, entering, place)


@inlined
def _cost(costs: Array, column: int) -> float:
    return costs[column] if column < len(costs) and costs[column] < np.inf else 0.0


@step
def _reduce_costs(columns: Columns, prices: Array, margin: float, out: Array) -> None:
    """Each column's cost at these prices, with every term made dearer by a share `margin` of itself."""
    extras, costs, peers, scale, shrink = columns
    for column in range(len(costs)):
        total = costs[column] + margin * abs(_cost(costs, column))
        for row in range(len(prices)):
            term = prices[row] * extras[column, row]
            total += term + margin * abs(term)
        out[column] = total
    of_peers = out[len(costs) :]
    for peer in range(len(shrink)):
        of_peers[peer] = 0.0
    for row in range(len(prices)):
        price = prices[row] * scale[row]
        price += margin * abs(price)
        if price != 0:
            for peer in range(len(shrink)):
                of_peers[peer] += price * peers[row, peer] * shrink[peer]


@step
def _leaving(costs: Array, basis: Basis, entering: Array, noise: float) -> int:
    """The place whose value first reaches zero, or −1. Among those that tie but for noise, the largest pivot's."""
    numbers, _, _, values, _ = basis
    reach, found, pivot = np.inf, -1, 0.0
    for place in range(len(numbers)):
        if numbers[place] < len(costs) and costs[numbers[place]] == np.inf and entering[place] != 0:
            return place
        if entering[place] > 0:
            reach = min(reach, (max(values[place], 0.0) * (1 + _RATIO_TIE) + noise) / entering[place])
    for place in range(len(numbers)):
        if entering[place] > pivot * (1 + _TIE) and values[place] / entering[place] <= reach:
            found, pivot = place, entering[place]
    return found


@step
def _holds(costs: Array, limits: Array, basis: Basis) -> bool:
    """Whether the values meet the limits, and the prices are those of the basis, without trust in the inverse."""
    numbers, matrix, _, values, prices = basis
    for one in range(len(limits)):
        missed, amount = -limits[one], abs(limits[one]) + 1e-4
        profit = _cost(costs, numbers[one])
        turnover = abs(profit)
        for other in range(len(limits)):
            term = max(values[other], 0.0) * matrix[other, one]
            missed, amount = missed + term, amount + abs(term)
            term = prices[other] * matrix[one, other]
            profit, turnover = profit + term, turnover + abs(term)
        if not (abs(missed) <= TOLERANCE * amount and abs(profit) <= TOLERANCE * turnover and amount < np.inf):
            return False
    return True


@step
def _minimise(columns: Columns, limits: Array, basis: Basis, work: Array, reduced: Array, attempt: int) -> bool:
    """Pivot from a feasible basis to the cheapest. False if there is none, or if the pivots cycle or lose their digits.

    The first attempt is quick. The second guards every digit, and the third also takes another path: the column that
    enters is the first that gains, and not the one that gains most.
    """
    extras, costs, peers, scale, shrink = columns
    numbers, matrix, inverse, values, prices = basis
    column, entering, careful, stale = work[2], work[3], attempt > 0, 0
    for _ in range(100 * len(limits)):
        _solve(matrix.T, inverse, limits, values, work, careful)
        for place in range(len(limits)):
            column[place] = -_cost(costs, numbers[place])
        _solve(matrix, inverse.T, column, prices, work, careful)
        _reduce_costs(columns, prices, _GAIN, reduced)
        for number in numbers:
            reduced[number] = 0.0
        best, to_beat = -1, 0.0
        for number in range(len(reduced)):
            if reduced[number] < to_beat:
                best, to_beat = number, reduced[number] * (1 + _TIE) if attempt < 2 else -np.inf
        place, peer = -1, best - len(costs)
        if best >= 0:
            for row in range(len(limits)):
                column[row] = extras[best, row] if peer < 0 else scale[row] * peers[row, peer] * shrink[peer]
            _solve(matrix.T, inverse, column, entering, work, careful)
            place = _leaving(costs, basis, entering, 0.0 if careful else _NOISE)
        if place >= 0:
            numbers[place], stale = best, stale + 1
            for row in range(len(limits)):
                matrix[place, row] = column[row]
            _pivot(inverse, entering, place)
        elif best < 0 and _holds(costs, limits, basis):
            return True
        elif stale == 0:
            return False
        if place < 0 or careful or stale == _REFRESH:
            _invert(basis, entering)
            stale = 0
    return False


@step
def _begin(columns: Columns, limits: Array, direction: Array, barred: Array, firm: int, basis: Basis) -> None:
    """Lay out a programme's columns, and the basis of slacks and excesses that meets its limits."""
    extras, _, peers, scale, shrink = columns
    numbers, matrix, inverse, _, _ = basis
    rows = len(limits)
    for peer in range(len(shrink)):
        shrink[peer] = 0.0
    for row in range(rows):
        extras[row, row], extras[rows + row, row] = 1.0, -1.0
        extras[2 * rows, row], extras[2 * rows + 1, row] = direction[row], -direction[row]
        numbers[row] = row if limits[row] >= 0 else rows + row
        for other in range(rows):
            matrix[row, other] = inverse[row, other] = extras[numbers[row], other] if other == row else 0.0
        if scale[row] > 0:
            for peer in range(len(shrink)):
                shrink[peer] += scale[row] * peers[row, peer]
    for peer in range(len(shrink)):
        shrink[peer] = 0.0 if barred[peer] == firm else 1 / shrink[peer]


@kernel
def solve(start: int, stop: int, peers: Array, firms: Array, programmes: Any, optima: Any) -> None:
    """Fill in the `Optima` of some `Programmes`, and leave those of which it is unsure as they are.

    A job is a draw and a unit. peers: [draw, row, peer]. firms: [peer].
    """
    scale, limits, direction, lowest, highest, second, left_out = programmes
    status, steps, mixed, weights, shadow = optima
    (units, rows), count = limits.shape, peers.shape[2]
    first_peer = 2 * rows + 2
    extras, work, squares = np.zeros((first_peer, rows)), np.zeros((6, rows)), np.zeros((2 * rows, rows))
    costs, wanted, shrink = np.zeros(first_peer), np.zeros(first_peer), np.zeros(count)
    reduced, numbers, values, prices = np.zeros(first_peer + count), np.zeros(rows, np.int64), work[4], work[5]
    basis = numbers, squares[:rows], squares[rows:], values, prices

    for turn in range(start * _ATTEMPTS, stop * _ATTEMPTS):
        job, attempt = divmod(turn, _ATTEMPTS)
        draw, unit = divmod(job, units)
        if status[draw, unit] != FAILED:
            continue
        columns = extras, costs, peers[draw], scale[unit], shrink
        _begin(columns, limits[unit], direction[unit], firms, left_out[unit], basis)
        moves = ties = False
        for row in range(rows):
            wanted[row], wanted[rows + row] = -lowest[unit, row], highest[unit, row]
            moves, ties = moves or direction[unit, row] != 0, ties or second[unit, row] != 0
        wanted[2 * rows], wanted[2 * rows + 1] = -1.0 * moves, 1.0 * moves

        # First drive out the slacks and excesses that are forbidden.
        for column in range(first_peer):
            costs[column] = wanted[column] == np.inf
        if not _minimise(columns, limits[unit], basis, work, reduced, attempt):
            continue
        violation = 0.0
        for place in range(rows):
            violation += _cost(costs, numbers[place]) * values[place]
        if violation > TOLERANCE:
            status[draw, unit] = INFEASIBLE if attempt > 0 else FAILED  # only care can prove it
            continue

        for column in range(first_peer):
            costs[column] = wanted[column]
        if not _minimise(columns, limits[unit], basis, work, reduced, attempt):
            continue
        for row in range(rows):
            shadow[draw, unit, row] = prices[row]

        if ties:  # the other optima are mixes of the columns that break even
            _reduce_costs(columns, prices, -2 * TOLERANCE, reduced)
            for row in range(rows):
                costs[row], costs[rows + row] = -second[unit, row], second[unit, row]
            for column in range(len(reduced)):
                if column >= first_peer and reduced[column] > 0:
                    shrink[column - first_peer] = 0.0
                elif column < first_peer and reduced[column] > 0:
                    costs[column] = np.inf
            costs[2 * rows] = costs[2 * rows + 1] = 0.0
            if not _minimise(columns, limits[unit], basis, work, reduced, attempt):
                continue

        status[draw, unit], steps[draw, unit] = SOLVED, 0.0
        for place in range(rows):
            peer, value = numbers[place] - first_peer, max(values[place], 0.0)
            mixed[draw, unit, place] = max(peer, 0)
            weights[draw, unit, place] = value * shrink[peer] if peer >= 0 else 0.0
            if -2 <= peer < 0:
                steps[draw, unit] -= wanted[numbers[place]] * value
