"""The likelihood of `objective.py` in compiled form. A block's columns are the regressors, then the covariates."""

import math

import numpy as np

from torchfrontier.core.compiled.cells import add_products, residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import kernel, step
from torchfrontier.core.compiled.lanes import Array, lane, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import FIRM, HEADER, LENGTH, SEEN, WIDTH
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.dynamic.quadrature.gaussian_kernel import (
    BY_DRIFT,
    BY_RESIDUAL,
    BY_RHO,
    BY_SHOCK,
    DRIFT,
    ENTRIES,
    INSIDE,
    PRESENT,
    RESIDUAL,
    RHO,
    SHOCK,
    differentiate,
    linked,
    near_mode,
)
from torchfrontier.models.dynamic.quadrature.kernel import BY_NODE, backward, forward
from torchfrontier.models.dynamic.reparameterisation import (
    BEND,
    CENTRE,
    FLOOR,
    NEAR_ONE,
    NOISE,
    PERSISTENCE,
    SIGMA,
    SKEW,
)
from torchfrontier.models.dynamic.reparameterisation import DRIFT as CHANGE
from torchfrontier.models.dynamic.reparameterisation import SHOCK as INNOVATION

LOGIT, STATIONARY, COVARIATES, SLOPES, NODES, BOTH_SIDES, SEARCHED, OUTPUT = range(8)
"""The options. The numbers are the standard unit, then the rule's widening, nodes and basis."""
GRADIENT, OUTER_PRODUCT, BY_FIRM = range(3)
"""What is written: the gradient, the sum of firms' outer products of it, or each firm's value."""
_NOISE, _RHO, _SHOCK, _FIRST, _MU = range(5)
"""The paper's parameters: log σ_v, ρ, σ_w², σ₁², the terms of μ₁ and of δ, the intercept, and the slopes."""


@step
def _decode(point: Array, scale: float, options: Array, params: Array, jacobian: Array) -> None:
    """`DynamicReparameterisation.decode`, and its Jacobian."""
    terms, size, logit, skew = (
        options[COVARIATES] + 1,
        len(point) - options[SLOPES],
        options[LOGIT] > 0,
        math.expm1(point[SKEW]),
    )
    delta, intercept, effects = _MU + terms, _MU + 2 * terms, size - (terms - 1) * (2 - options[STATIONARY]) - 1
    level = math.log(scale / skew) + logit * scale * math.log1p(1 / skew)
    level_rate = -(1 + skew + logit * scale) / skew
    u, slope = linked(lanes(level), logit)
    spread = 0.5 * math.log1p(2 * skew**2)
    unit = scale / lane(slope, 0) * math.sqrt(spread) / skew
    growth = (1 + skew) * (skew / ((1 + 2 * skew**2) * spread) - 1 / skew) - (1 - logit * lane(slope, 0)) * level_rate

    params[intercept] = point[CENTRE] + lane(u, 0) / scale
    jacobian[intercept, CENTRE], jacobian[intercept, SKEW] = 1.0, lane(slope, 0) * level_rate / scale
    for column in range(options[SLOPES]):
        params[intercept + 1 + column], jacobian[intercept + 1 + column, size + column] = point[size + column], 1.0
    variance, rate = _variance(point[NOISE])
    params[_NOISE], jacobian[_NOISE, NOISE] = math.log(scale * math.sqrt(variance)), 0.5 * rate / variance
    for place, coordinate in ((_FIRST, SIGMA), (_SHOCK, SIGMA if options[STATIONARY] else INNOVATION)):
        variance, rate = _variance(point[coordinate])
        params[place], jacobian[place, coordinate] = unit**2 * variance, unit**2 * rate
        jacobian[place, SKEW] = 2 * growth * params[place]
    rho, rate = point[PERSISTENCE], 1.0
    if options[STATIONARY]:
        rho, rate = (1 + NEAR_ONE) * math.tanh(rho), (1 + NEAR_ONE) / math.cosh(rho) ** 2
        jacobian[_SHOCK, PERSISTENCE], left = -2 * rho * rate * params[_SHOCK], (1 - rho) * (1 + rho)
        params[_SHOCK] *= left
        jacobian[_SHOCK, SIGMA] *= left
        jacobian[_SHOCK, SKEW] *= left
    params[_RHO], jacobian[_RHO, PERSISTENCE] = rho, rate
    for term in range(terms):
        mu = params[_MU + term] = unit * point[effects + term] if term else level
        jacobian[_MU + term, SKEW] = growth * mu if term else level_rate
        params[delta + term], jacobian[delta + term, PERSISTENCE] = (1 - rho) * mu, -rate * mu
        jacobian[delta + term, SKEW] = (1 - rho) * jacobian[_MU + term, SKEW]
        if term:
            jacobian[_MU + term, effects + term], jacobian[delta + term, effects + term] = unit, (1 - rho) * unit
        if not options[STATIONARY]:
            coordinate = effects + terms - 1 + term if term else CHANGE
            params[delta + term] += unit * point[coordinate]
            jacobian[delta + term, SKEW] += growth * unit * point[coordinate]
            jacobian[delta + term, coordinate] = unit


@step
def _variance(coordinate: float) -> tuple[float, float]:
    return FLOOR**2 + BEND**2 * math.expm1(coordinate), BEND**2 * math.exp(coordinate)


@step
def _read(point: Array, scale: float, options: Array, params: Array, jacobian: Array) -> None:
    """The same from the model's parameters in standard units."""
    terms, noise = options[COVARIATES] + 1, options[SLOPES] + 1
    delta, rho = _MU + terms, noise + 1 + terms
    for column in range(noise):
        params[delta + terms + column], jacobian[delta + terms + column, column] = point[column], 1.0
    params[_NOISE], jacobian[_NOISE, noise] = math.log(scale * abs(point[noise])), 1 / point[noise]
    params[_RHO], jacobian[_RHO, rho] = point[rho], 1.0
    for place, source in ((_SHOCK, rho + 1), (_FIRST, len(point) - 1)):
        params[place], jacobian[place, source] = (scale * point[source]) ** 2, 2 * scale**2 * point[source]
    for term in range(terms):
        params[delta + term], jacobian[delta + term, noise + 1 + term] = point[noise + 1 + term], 1.0
        source, factor = (noise + 1 + term, 1 / (1 - point[rho])) if options[STATIONARY] else (rho + 2 + term, 1.0)
        params[_MU + term], jacobian[_MU + term, source] = factor * point[source], factor
        jacobian[_MU + term, rho] = options[STATIONARY] * factor * params[_MU + term]
    if options[STATIONARY]:
        factor = 1 / ((1 - point[rho]) * (1 + point[rho])) if abs(point[rho]) < 1 else math.nan
        params[_FIRST] *= factor
        jacobian[_FIRST, rho + 1] *= factor
        jacobian[_FIRST, rho] = 2 * point[rho] * factor * params[_FIRST]


@step
def _process(block: Array, rows: int, params: Array, scale: float, k: int, design: Array, s: Array) -> None:
    """design: is filled with each row's terms, held through gaps, and zero after a firm's last."""
    terms = len(design)
    residuals(block, rows, params[_MU + 2 * terms], params[_MU + 2 * terms + 1 :], s[RESIDUAL])
    for row in range(rows):
        inside, drift = block[HEADER, LENGTH] > float(row), lanes(0.0)
        s[RESIDUAL, row], s[PRESENT, row] = scale * s[RESIDUAL, row], block[row, SEEN]
        design[0, row] = s[INSIDE, row] = where(inside, 1.0, 0.0)
        for term in range(terms):
            if term:
                before = design[term, row - 1] * s[INSIDE, row] if row else lanes(0.0)
                design[term, row] = where(block[row, SEEN] > 0.0, block[row, k + term], before)
            drift += params[_MU + term + (terms if row else 0)] * design[term, row]
        s[DRIFT, row], s[RHO, row] = drift, where(inside, params[_RHO] if row else 0.0, 0.0)
        s[SHOCK, row] = where(inside, params[_SHOCK if row else _FIRST], 1.0)
    s[RHO, rows], s[SHOCK, rows] = lanes(0.0), lanes(1.0)


@step
def _scores(block: Array, rows: int, scale: float, design: Array, s: Array, by: Array) -> None:
    """Adds each firm's derivatives by the paper's parameters, but for the noise."""
    terms = len(design)
    for row in range(rows):
        by[_SHOCK if row else _FIRST] += s[BY_SHOCK, row] * s[INSIDE, row]
        by[_RHO] += s[BY_RHO, row] * s[INSIDE, row]
        for term in range(terms):
            by[_MU + term + (terms if row else 0)] += s[BY_DRIFT, row] * design[term, row]
        s[BY_RESIDUAL, row] *= -scale
    add_products(block, rows, s[BY_RESIDUAL], SEEN, by[_MU + 2 * terms :])


@kernel
def loglik(point: Array, out: Array, cells: Array, numbers: Array, options: Array) -> float:
    """In the data's units in a search, and otherwise in standard units."""
    scale, logit, terms, size = numbers[0], options[LOGIT] > 0, options[COVARIATES] + 1, len(point)
    params = np.zeros(_MU + 2 * terms + 1 + options[SLOPES])
    jacobian, nodes, basis = (
        np.zeros((len(params), size)),
        numbers[2 : 2 + options[NODES]],
        numbers[2 + options[NODES] :],
    )
    if options[SEARCHED]:
        _decode(point, scale, options, params, jacobian)
    else:
        _read(point, scale, options, params, jacobian)
    sigma_v, constant = (
        math.exp(params[_NOISE]),
        0.5 * LOG_2PI + params[_NOISE] - (1 - options[SEARCHED]) * math.log(scale),
    )
    s, design, work = scratch(ENTRIES, cells.shape[1]), scratch(terms, cells.shape[1]), scratch(2, len(params))
    kept = vectors(np.empty((cells.shape[1], BY_NODE, max(len(nodes), len(basis) // len(nodes)), WIDTH)))
    value, by, score = lanes(0.0), work[0], work[1]
    out.fill(0.0)
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        if not rows:
            continue
        _process(block, rows, params, scale, options[SLOPES], design, s)
        own = near_mode(s, rows, sigma_v, logit, numbers[1], options[BOTH_SIDES] > 0)
        own += forward(s, rows, sigma_v, logit, nodes, basis, kept)
        for row in range(rows):
            own -= constant * block[row, SEEN]
        value += own
        if options[OUTPUT] == BY_FIRM:
            for place in range(WIDTH):
                if lane(block[HEADER, LENGTH], place) > 0:
                    out[int(lane(block[HEADER, FIRM], place))] = lane(own, place)
        elif len(out):
            for place in range(len(by)):
                by[place] = lanes(0.0)
            by[_NOISE] = backward(s, rows, sigma_v, nodes, basis, kept)
            differentiate(s, rows)
            _scores(block, rows, scale, design, s, by)
            for i in range(size):
                score[i] = lanes(0.0)
                for place in range(len(by)):
                    score[i] += jacobian[place, i] * by[place]
            for i in range(len(out)):
                out[i] += total(score[i] if options[OUTPUT] == GRADIENT else score[i // size] * score[i % size])
    return total(value)
