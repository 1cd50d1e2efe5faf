"""The filter, the smoother and the likelihood's gradient in compiled form. `gains.py` and `likelihood.py` define them.

A firm's rows run from its first observation to its last. The gradient comes from the smoother's backward pass, whose rₜ
and (rₜrₜ′ − Nₜ)/2 are the likelihood's derivatives by the predicted mean and covariance (Koopman and Shephard 1992).
"""

from typing import NamedTuple

import numpy as np

from torchfrontier.core.compiled.cells import rows_in, scratch
from torchfrontier.core.compiled.jit import inlined, step
from torchfrontier.core.compiled.lanes import Array, Lanes, in_registers, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import HEADER, LENGTH, SEEN
from torchfrontier.core.compiled.special import log
from torchfrontier.core.numerics.special import LOG_2PI

_SAFE = 16
"""So many variances can be multiplied without overflow, to share one logarithm."""
_RHO, _LEVEL, _SLOPE, _WEIGHT, _ERROR, _BY_RHO, _SPREAD, _CROSS, _TURN, _LEVER, RESIDUAL, U, D = range(13)


class Space(NamedTuple):
    """`StateSpace`, in floats. In a random walk without a diffuse state, `slope` is the variance of the start."""

    noise: float
    level: float
    slope: float
    rho: float
    diffuse: int


class _Filter(NamedTuple):
    """After a row."""

    level: Lanes  # P = [[level, cross], [cross, slope]]
    cross: Lanes
    slope: Lanes
    reach: Lanes  # how far a slope that is still diffuse has moved the level
    loose: Lanes  # 1 while the slope is diffuse
    rho: Lanes  # on the way into the row
    gain: Lanes
    slope_gain: Lanes
    weight: Lanes  # 1/F where the row counts, and otherwise 0
    variance: Lanes  # F where it counts, and otherwise 1


@inlined
def _safe_run(model: Space) -> int:
    """With one state, F lies near the sum of the variances."""
    return 4 * _SAFE if 1e-3 < model.noise + model.level < 10 and abs(model.rho) <= 1 else _SAFE


@inlined
def _first(seen: Lanes, model: Space) -> _Filter:
    zero, one = lanes(0.0), lanes(1.0)
    if model.diffuse:  # an observation of a diffuse level is taken at its word
        anything = lanes(model.noise + model.level + model.slope)
        return _Filter(lanes(model.noise), zero, anything, zero, one, zero, seen, zero, zero, one)
    level = model.slope if model.rho == 1 else model.level / ((1 - model.rho) * (1 + model.rho))
    weight, variance = seen / (level + model.noise), where(seen > 0.0, level + model.noise, 1.0)
    return _Filter(weight * level * model.noise, zero, zero, zero, zero, zero, weight * level, zero, weight, variance)


@inlined
def _next(last: _Filter, seen: Lanes, rho: Lanes, model: Space, two: bool) -> _Filter:
    if not two:
        level = rho * rho * last.level + model.level
        variance = level + model.noise
        weight, zero = seen / variance, lanes(0.0)
        updated, counted = where(seen > 0.0, level * model.noise * weight, level), where(seen > 0.0, variance, 1.0)
        return _Filter(updated, zero, zero, zero, zero, rho, weight * level, zero, weight, counted)
    cross = rho * last.cross + last.slope
    level = rho * (rho * last.level + last.cross) + (cross + model.level)
    variance, second, reach = level + model.noise, seen * last.loose, (rho * last.reach + 1.0) * last.loose
    weight = (seen - second) / variance
    gain, slope_gain = second + weight * level, weight * cross + where(second > 0.0, 1.0 / reach, 0.0)
    return _Filter(
        where(seen > 0.0, gain * model.noise, level),
        where(seen > 0.0, slope_gain * model.noise, cross),
        last.slope + model.slope + slope_gain * (slope_gain * variance - 2.0 * cross),
        reach,
        last.loose - second,
        rho,
        gain,
        slope_gain,
        weight,
        where(seen > second, variance, 1.0),
    )


@step
def error_products(cells: Array, model: Space, first: int, gram: Array) -> float:
    """Σ ηη′/F over the columns from the first on, and Σ log F."""
    size = len(gram)
    if model.diffuse == 2:
        return _with_two_states(cells, model, first, gram)
    if model.rho != 1:
        return _with_one_state(cells, model, first, gram, scratch(2 + size, size), False)
    if size == 3:  # the commonest sizes get loops of their own, which are twice as fast
        return _with_one_state(cells, model, first, gram, in_registers(5, 3), True)
    if size == 4:
        return _with_one_state(cells, model, first, gram, in_registers(6, 4), True)
    if size == 5:
        return _with_one_state(cells, model, first, gram, in_registers(7, 5), True)
    return _with_one_state(cells, model, first, gram, scratch(2 + size, size), True)


@inlined
def _with_one_state(cells: Array, model: Space, first: int, gram: Array, state: Array, walk: bool) -> float:
    """state: for each variable its level, its error, and its sums of products.

    The level's variance is carried as a fraction, so that no step waits for a division. Its denominator is Π F.
    """
    size, logs, product, run = state.shape[1], lanes(0.0), lanes(1.0), _safe_run(model)
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        at, length = _first(block[0, SEEN], model), block[HEADER, LENGTH]
        for i in range(size if rows else 0):
            state[0, i] = at.gain * block[0, first + i]
            for j in range(i + 1):
                state[2 + i, j] += at.weight * block[0, first + i] * block[0, first + j]
        product *= at.variance if rows else lanes(1.0)
        scaled = at.level * product
        for start in range(0, rows, run):
            for row in range(max(start, 1), min(start + run, rows)):
                seen = block[row, SEEN]
                if not walk:
                    rho = where(length > row, model.rho, 0.0)
                    scaled *= rho * rho
                    for i in range(size):
                        state[0, i] *= rho
                scaled += model.level * product
                longer = scaled + model.noise * product
                inverse = seen / longer
                gain, weight = scaled * inverse, product * inverse
                scaled, product = where(seen > 0.0, scaled * model.noise, scaled), where(seen > 0.0, longer, product)
                for i in range(size):
                    error = state[1, i] = block[row, np.uint64(first + i)] - state[0, i]
                    state[0, i] += gain * error
                    for j in range(i + 1):
                        state[2 + i, j] += error * weight * state[1, j]
            scaled, logs, product = scaled / product, logs + log(product), lanes(1.0)
    _totals(state, 2, gram)
    return total(logs)


@inlined
def _with_two_states(cells: Array, model: Space, first: int, gram: Array) -> float:
    size = len(gram)
    state, logs = scratch(3 + size, size), lanes(0.0)
    for number in range(len(cells)):
        block, rows, product = vectors(cells[number]), rows_in(cells[number]), lanes(1.0)
        at, length = _first(block[0, SEEN], model), block[HEADER, LENGTH]
        for i in range(size):
            state[0, i], state[1, i] = block[0, first + i], lanes(0.0)
        for row in range(1, rows):
            at = _next(at, block[row, SEEN], where(length > row, model.rho, 0.0), model, True)
            product *= at.variance
            if row % _SAFE == 0:
                logs, product = logs + log(product), lanes(1.0)
            for i in range(size):
                mean = at.rho * state[0, i] + state[1, i]
                error = state[2, i] = block[row, np.uint64(first + i)] - mean
                state[0, i], state[1, i] = mean + at.gain * error, state[1, i] + at.slope_gain * error
                for j in range(i + 1):
                    state[3 + i, j] += error * at.weight * state[2, j]
        logs += log(product)
    _totals(state, 3, gram)
    return total(logs)


@inlined
def _totals(state: Array, skipped: int, gram: Array) -> None:
    for i in range(state.shape[1]):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = total(state[skipped + i, j])


@step
def smooth(
    block: Array, rows: int, model: Space, free_rho: bool, kept: Array
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """From the residuals in `kept`: the log-likelihood, and its derivatives by the three variances and ρ.

    It leaves Koopman's uₜ and Dₜ there.
    """
    if model.diffuse == 1 and model.rho == 1 and not free_rho:
        return _smooth_walk(block, rows, model, kept)
    zero, length, two = lanes(0.0), block[HEADER, LENGTH], model.diffuse == 2
    at, mean, slope, turn, value, product = _first(zero, model), zero, zero, zero, zero, lanes(1.0)
    for row in range(rows):
        last, seen = at, block[row, SEEN]
        at = _next(last, seen, where(length > row, model.rho, 0.0), model, two) if row else _first(seen, model)
        error = kept[RESIDUAL, row] - (at.rho * mean + slope)
        kept[_RHO, row], kept[_LEVEL, row] = at.rho, at.gain
        kept[_SLOPE, row] = at.slope_gain
        kept[_WEIGHT, row], kept[_ERROR, row] = at.weight, error
        if free_rho:
            kept[_BY_RHO, row], kept[_SPREAD, row], kept[_CROSS, row] = (
                mean,
                at.rho * last.level + last.cross,
                last.cross,
            )
        if free_rho and two:  # the gain that fixes the slope is 1/reach, which moves with ρ
            turn, cross = (last.reach + at.rho * turn) * last.loose, at.rho * last.cross + last.slope
            variance = at.rho * kept[_SPREAD, row] + cross + model.level + model.noise
            kept[_TURN, row], kept[_LEVER, row] = (
                -turn * at.slope_gain * at.slope_gain,
                at.slope_gain * variance - cross,
            )
        mean, slope = kept[RESIDUAL, row] - error + at.gain * error, slope + at.slope_gain * error
        value, product = value + error * error * at.weight + where(at.weight > 0.0, LOG_2PI, 0.0), product * at.variance
        if row % _SAFE == _SAFE - 1:
            value, product = value + log(product), lanes(1.0)

    r = r_slope = n = n_cross = n_slope = by_noise = by_level = by_slope = by_rho = zero
    for row in range(rows - 1, -1, -1):
        rho, gain, slope_gain, error = kept[_RHO, row], kept[_LEVEL, row], kept[_SLOPE, row], kept[_ERROR, row]
        u, upper, d = kept[_WEIGHT, row] * error - gain * r, gain * n, kept[_WEIGHT, row]
        if two:
            if free_rho:
                by_gain = r_slope * error + (r * r_slope - n_cross) * model.noise
                by_rho += kept[_TURN, row] * (by_gain + (r_slope * r_slope - n_slope) * kept[_LEVER, row])
            lower = gain * n_cross + slope_gain * n_slope
            u, upper, d = u - slope_gain * r_slope, upper + slope_gain * n_cross, d + slope_gain * lower
            n_cross -= lower
        d += gain * upper
        kept[U, row], kept[D, row] = u, d
        by_noise, r, n = by_noise + (u * u - d), r + u, n - 2.0 * upper + d
        if row == 0:
            break
        by_level += r * r - n
        if free_rho:
            by_rho += r * kept[_BY_RHO, row] + (r * r - n) * kept[_SPREAD, row]
            by_rho += (r * r_slope - n_cross) * kept[_CROSS, row]
        if two:
            by_slope += r_slope * r_slope - n_slope
            r_slope, n_cross, n_slope = r + r_slope, rho * (n + n_cross), n + 2.0 * n_cross + n_slope
        r, n = rho * r, rho * rho * n
    if model.diffuse == 0 and model.rho == 1:
        by_slope += r * r - n
    elif model.diffuse == 0:
        stretch = 1 / ((1 - model.rho) * (1 + model.rho))
        by_level += (r * r - n) * stretch
        by_rho += (r * r - n) * (model.rho * model.level * stretch * stretch)
    return -0.5 * (value + log(product)), 0.5 * by_noise, 0.5 * by_level, 0.5 * by_slope, by_rho


@inlined
def _smooth_walk(block: Array, rows: int, model: Space, kept: Array) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The same for a random walk, in a third of the time."""
    zero, scaled, product = lanes(0.0), lanes(model.noise), lanes(1.0)
    mean, value, counted = kept[RESIDUAL, 0], zero, zero
    kept[_LEVEL, 0], kept[_WEIGHT, 0], kept[_ERROR, 0] = block[0, SEEN], zero, zero
    for start in range(0, rows, _safe_run(model)):
        for row in range(max(start, 1), min(start + _safe_run(model), rows)):
            seen, error, scaled = block[row, SEEN], kept[RESIDUAL, row] - mean, scaled + model.level * product
            longer = scaled + model.noise * product
            inverse = seen / longer
            gain, weight = scaled * inverse, product * inverse
            kept[_LEVEL, row], kept[_WEIGHT, row], kept[_ERROR, row] = gain, weight, error * weight
            mean, value, counted = mean + gain * error, value + error * weight * error, counted + seen
            scaled, product = where(seen > 0.0, scaled * model.noise, scaled), where(seen > 0.0, longer, product)
        scaled, value, product = scaled / product, value + log(product), lanes(1.0)
    r = n = by_noise = by_level = zero
    for row in range(rows - 1, -1, -1):
        gain, weight = kept[_LEVEL, row], kept[_WEIGHT, row]
        u, d = kept[_ERROR, row] - gain * r, weight + gain * gain * n
        kept[U, row], kept[D, row] = u, d
        by_noise, by_level = by_noise + (u * u - d), by_level + (r * r - n)
        r, n = kept[_ERROR, row] + (1.0 - gain) * r, weight + (1.0 - gain) * (1.0 - gain) * n
    return -0.5 * (value + counted * LOG_2PI), 0.5 * by_noise, 0.5 * by_level, zero, zero
