"""Each firm's integral in compiled form, on the nodes that `likelihood.py` defines."""

import math

from torchfrontier.core.compiled.cells import residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import inlined, kernel, step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, at_most, lane, lanes, sqrt, total, vectors, where
from torchfrontier.core.compiled.packing import FIRM, HEADER, LENGTH, SEEN, WIDTH
from torchfrontier.core.compiled.special import exp, log, mills, truncated_variance
from torchfrontier.models.composed.kernel import HALF_NORMAL, Composed, chained, composed
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SD
from torchfrontier.models.composed.row_kernel import (
    BY_NOISE,
    BY_RESIDUAL,
    BY_SCALE,
    BY_SHAPE,
    DENSITY,
    KEPT,
    RESIDUAL,
    SEARCHED,
    SLOPES,
    add_gradient,
    determinants,
    error_in,
    gradient_at,
    has_inefficiency,
    parameters_at,
)
from torchfrontier.models.true_effects.likelihood import DEPTH, PROBES

_XI, _JOINT, _SLOPE, _BEND, _FACTOR, _OWN_MEAN, _WIDTH, _MEANS = range(8)
"""What is kept of each node. From `_MEANS` on, that is each row's mean of u."""

Firms = tuple[Array, int, Array, Array, Composed, Composed, float]
"""A block, its rows, the transient error's parameters, the options, that error without determinants, ξ, and δ/ξ."""


@inlined
def _error(firms: Firms, row: int) -> tuple[Composed, Lanes, Lanes]:
    block, _, params, options, usual, _, _ = firms
    return error_in(block, row, params, options) if determinants(options) else (usual, lanes(1.0), lanes(1.0))


@step
def _log_joint(firms: Firms, kept: Array, nodes: Array, start: int, stop: int, bend: bool) -> None:
    """At these values of ξ, with its slope, and if asked minus its second derivative."""
    block, rows, params, options, _, own, size = firms
    for node in range(start, stop):
        xi = nodes[node, _XI]
        z = own.at.a - own.at.b * xi
        nodes[node, _FACTOR], exponent, mean = mills(z)
        nodes[node, _JOINT], nodes[node, _OWN_MEAN] = (
            own.noise + own.at.c + exponent - 0.5 * own.precision * xi * xi,
            mean,
        )
        nodes[node, _SLOPE], nodes[node, _BEND] = -own.precision * xi - own.at.b * mean, _bend(own, z, mean)
    skewed = has_inefficiency(params, options)
    for row in range(rows):
        error, seen, residual = _error(firms, row)[0], block[row, SEEN], kept[RESIDUAL, row]
        constant = error.noise + error.at.c if skewed else error.noise
        for node in range(start, stop):
            e, exponent, mean = residual - size * nodes[node, _XI], lanes(0.0), lanes(0.0)
            z, pull = error.at.a - error.at.b * e, error.precision * e
            if skewed:
                factor, exponent, mean = mills(z)
                nodes[node, _FACTOR] *= where(seen > 0.0, factor, 1.0)
            nodes[node, _JOINT] += seen * (constant + exponent - 0.5 * pull * e)
            nodes[node, _SLOPE] += size * seen * (pull + error.at.b * mean)
            nodes[node, _MEANS + row] = mean
            if bend:
                nodes[node, _BEND] += size * size * seen * (_bend(error, z, mean) if skewed else error.precision)
        for node in range(start, stop if row & 15 == 15 or row == rows - 1 else start):
            nodes[node, _JOINT], nodes[node, _FACTOR] = nodes[node, _JOINT] + log(nodes[node, _FACTOR]), lanes(1.0)


@inlined
def _bend(error: Composed, z: Lanes, mean: Lanes) -> Lanes:
    return at_most(
        at_least(error.precision - error.at.b * error.at.b * truncated_variance(z, mean), 0.0), error.precision
    )


@step
def _window(firms: Firms, kept: Array, nodes: Array) -> tuple[Lanes, Lanes]:
    block, rows, _, _, _, own, size = firms
    precision, centre = lanes(1.0), -own.mean
    for row in range(rows):
        error = _error(firms, row)[0]
        weight = size * block[row, SEEN] / (1.0 / error.precision + error.variance)
        precision, centre = precision + size * weight, centre + weight * (kept[RESIDUAL, row] + error.mean)
    for side in range(3):
        nodes[side, _XI] = centre / precision + (side - 1) * sqrt(2 * DEPTH / precision)
    top, low, high = lanes(-math.inf), lanes(-math.inf), lanes(math.inf)
    for first in range(0, 3 * PROBES, 3):
        _log_joint(firms, kept, nodes, first, first + 3, True)
        for node in range(first, first + 3):
            top = at_least(top, nodes[node, _JOINT])
        for node in range(first, first + 3):
            move, height = nodes[node, _SLOPE] / nodes[node, _BEND], nodes[node, _JOINT] - top + DEPTH
            reach = sqrt(at_least(move * move + 2.0 * height / nodes[node, _BEND], 0.0))
            nodes[node + 3, _XI] = nodes[node, _XI] + move + (node - first - 1) * reach
    for node in range(3 * PROBES):
        xi, slope, height = nodes[node, _XI], nodes[node, _SLOPE], nodes[node, _JOINT] - top + DEPTH
        limit, reach = xi - height / slope, sqrt(at_least(slope * slope + 2.0 * height, 0.0))
        low = at_least(at_least(xi + slope - reach, where(slope > 0.0, limit, -math.inf)), low)
        high = at_most(at_most(xi + slope + reach, where(slope < 0.0, limit, math.inf)), high)
    return low, high


@step
def _integrate(firms: Firms, rule: Array, steepness: float, kept: Array, nodes: Array, found: Array) -> None:
    """Leaves each row's derivatives in `kept`. Adds to `found` the value, and those by δ/ξ and by ξ's two logs of σ.

    The start of the window comes last in `found`. rule: the nodes of one panel, and then their weights.
    """
    block, rows, params, options, _, own, size = firms
    (low, high), zero, count = _window(firms, kept, nodes), lanes(0.0), len(rule) // 2
    left, steepest, ties = lanes(-math.inf), zero, zero
    for row in range(rows):  # a row's cliff is kept in the place of its density
        at, seen = _error(firms, row)[0].at, block[row, SEEN]
        slope = at_least(size * at.b, 1e-12)
        kept[DENSITY, row] = cliff = where(seen > 0.0, (5.5 - at.a + at.b * kept[RESIDUAL, row]) / slope, -math.inf)
        ties = where(cliff > left, 1.0, where(cliff >= left, ties + 1.0, ties))
        left, steepest = at_least(left, cliff), at_least(steepest, slope * seen)
    length, right = high - low, lanes(-5.5 / steepness)
    sharp_left = (steepest * length > 40.0) & (left > low) & (left < low + 0.45 * length)
    sharp_right = (steepness * length > 40.0) & (right < high) & (right > low + 0.55 * length)
    second = where(sharp_right, right, high - length / 3.0)
    ends = low, where(sharp_left, left, low + (where(sharp_right, right, high) - low) / 3.0), second, high
    moves = lanes(1.0), lanes(1.0), where(sharp_right, 0.0, 1 / 3), zero  # of each end, with the cliff
    for node in range(3 * count):
        panel, place = divmod(node, count)
        nodes[node, _XI] = ends[panel] + (ends[panel + 1] - ends[panel]) * rule[place]
        nodes[node, _WIDTH] = (ends[panel + 1] - ends[panel]) * rule[count + place]
    _log_joint(firms, kept, nodes, 0, 3 * count, False)

    top, area, present = lanes(-math.inf), zero, where(block[HEADER, LENGTH] > 0.0, 1.0, 0.0)
    for node in range(3 * count):
        top = at_least(top, nodes[node, _JOINT])
    for node in range(3 * count):
        nodes[node, _JOINT] = nodes[node, _WIDTH] * exp(nodes[node, _JOINT] - top)
        area += nodes[node, _JOINT]
    found[0], found[4] = found[0] + present * (top + log(area)), low
    unit, by_cliff, first_moment, second_moment, mean, cross = present / area, zero, zero, zero, zero, zero
    for node in range(3 * count):
        (panel, place), xi = divmod(node, count), nodes[node, _XI]
        mass = nodes[node, _JOINT] = nodes[node, _JOINT] * unit
        stretch = moves[panel + 1] - moves[panel]
        by_cliff += mass * (
            stretch / (ends[panel + 1] - ends[panel]) + (moves[panel] + stretch * rule[place]) * nodes[node, _SLOPE]
        )
        first_moment, second_moment = first_moment + mass * xi, second_moment + mass * xi * xi
        mean, cross = mean + mass * nodes[node, _OWN_MEAN], cross + mass * xi * nodes[node, _OWN_MEAN]
    found[2] += chained(own.by_noise, present, mean, cross) + own.precision * second_moment - present
    found[3] += chained(own.by_scale, present, mean, cross)
    by_cliff = where(sharp_left, by_cliff / (size * ties), 0.0)

    for row in range(rows):
        (error, noise_moves, scale_moves), seen, residual = _error(firms, row), block[row, SEEN], kept[RESIDUAL, row]
        mean = cross = squares = pull = by_size = zero
        for node in range(3 * count):
            mass, xi, u = nodes[node, _JOINT], nodes[node, _XI], nodes[node, _MEANS + row]
            e = residual - size * xi
            drawn = mass * (error.precision * e + error.at.b * u)
            mean, cross, squares, pull, by_size = (
                mean + mass * u,
                cross + mass * u * e,
                squares + mass * e * e,
                pull + drawn,
                by_size + drawn * xi,
            )
        moved = where((kept[DENSITY, row] >= left) & sharp_left, by_cliff, 0.0)
        found[1] += seen * by_size - where(sharp_left, moved * left, 0.0)
        mean -= where(sharp_left, moved / error.at.b, 0.0)
        cross -= where(sharp_left, moved * (residual - size * left) / error.at.b, 0.0)
        kept[BY_RESIDUAL, row], kept[BY_NOISE, row] = pull - moved, error.precision * squares - 1.0
        kept[BY_SCALE, row] = kept[BY_SHAPE, row] = zero
        if has_inefficiency(params, options):
            kept[BY_NOISE, row] += chained(error.by_noise, present, mean, cross)
            kept[BY_SCALE, row] = chained(error.by_scale, present, mean, cross) * scale_moves
            kept[BY_SHAPE, row] = chained(error.by_shape, present, mean, cross)
        kept[BY_NOISE, row] *= noise_moves


@kernel
def placed(start: int, stop: int, cells: Array, params: Array, options: Array, rule: Array, out: Array) -> None:
    """Each firm's nodes, their weights and their shares of its likelihood, then that and the start of the window.

    cells: with residuals for the response. params: [batch, p], the transient error's, σ_w and σ_h.
    out: [batch, firm, 3 · node + 2].
    """
    count = 3 * (len(rule) // 2)
    kept, nodes = scratch(KEPT, cells.shape[2]), scratch(max(count, 3 * PROBES + 3), _MEANS + cells.shape[2])
    for job in range(start, stop):
        member, number = divmod(job, cells.shape[1])
        block, rows, transient = vectors(cells[member, number]), rows_in(cells[member, number]), params[member]
        size, share_w, share_h = _shares(transient[-2], transient[-1])
        own, found = composed(HALF_NORMAL, lanes(share_w), lanes(share_h), lanes(0.0)), scratch(1, 5)[0]
        residuals(block, rows, 0.0, transient[:0], kept[RESIDUAL])
        firms = block, rows, transient, options, error_in(block, 0, transient, options)[0], own, size
        if rows:
            _integrate(firms, rule, max(share_h / share_w, 1e-12), kept, nodes, found)
        for place in range(WIDTH):
            firm = int(lane(block[HEADER, FIRM], place))
            if lane(block[HEADER, LENGTH], place) > 0:
                for node in range(count):
                    for part, entry in enumerate((_XI, _WIDTH, _JOINT)):
                        out[member, firm, part * count + node] = lane(nodes[node, entry], place)
                out[member, firm, -2], out[member, firm, -1] = lane(found[0], place), lane(found[4], place)


@step
def _shares(sigma_w: float, sigma_h: float) -> tuple[float, float, float]:
    """δ/ξ, and the two as parts of ξ."""
    size = math.hypot(sigma_w, sigma_h)
    return (size, abs(sigma_w) / size, abs(sigma_h) / size) if size else (0.0, 1.0, 0.0)


@kernel
def loglik(point: Array, gradient: Array, cells: Array, numbers: Array, options: Array) -> float:
    """`TrueEffectsSearch.loglik`, or outside a search the same at the model's parameters.

    numbers: the unit of the search's size, and the rule of one panel.
    """
    (params, jacobian), first = parameters_at(point, options), 1 + options[SLOPES]
    if options[SEARCHED]:
        sigma, root = numbers[0] * math.sqrt(math.expm1(2 * point[-2])), point[-1] ** (1 / 3)
        sigma_w, sigma_h = sigma * math.sqrt(1 - root**2), sigma * root / HALF_NORMAL_SD
        params[0] += math.sqrt(2 / math.pi) * sigma_h
    else:
        sigma_w, sigma_h = point[len(params)], point[-1] if len(point) > len(params) + 1 else 0.0
    size, share_w, share_h = _shares(sigma_w, sigma_h)
    own, rule, transient = (
        composed(HALF_NORMAL, lanes(share_w), lanes(share_h), lanes(0.0)),
        numbers[1:],
        params[first:],
    )
    kept, sums, found = scratch(KEPT, cells.shape[1]), scratch(1, len(params))[0], scratch(1, 5)[0]
    nodes = scratch(max(3 * len(rule) // 2, 3 * PROBES + 3), _MEANS + cells.shape[1])
    usual = error_in(vectors(cells[0]), 0, transient, options)[0]
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        if rows:
            residuals(block, rows, params[0], params[1:first], kept[RESIDUAL])
            firms = block, rows, transient, options, usual, own, size
            _integrate(firms, rule, max(share_h / share_w, 1e-12), kept, nodes, found)
            add_gradient(block, rows, kept, options, sums)
    if len(gradient):
        gradient_at(sums, params, jacobian, options, gradient)
        # By the logarithms of σ_w and σ_h.
        common = size * total(found[1]) - total(found[2]) - total(found[3])
        by_w, by_h = total(found[2]) + share_w**2 * common, total(found[3]) + share_h**2 * common
        if options[SEARCHED]:
            by_h += gradient[0] * math.sqrt(2 / math.pi) * sigma_h
            gradient[-2] = (by_w + by_h) * (1 + (numbers[0] / sigma) ** 2) if sigma else 0.0
            gradient[-1] = (by_h - by_w * root**2 / (1 - root**2)) / (3 * point[-1]) if root else 0.0
        else:
            gradient[-1] = by_h / sigma_h if sigma_h else 0.0
            gradient[len(params)] = by_w / sigma_w if sigma_w else 0.0
    return total(found[0])
