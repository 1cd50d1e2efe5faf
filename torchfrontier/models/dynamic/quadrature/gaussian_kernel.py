"""`gaussian.py` in compiled form, for a block of firms, and the derivatives of its smoother.

A block's rows are lanes [entry, row]. After a firm's last row its state starts afresh, and so affects nothing.
Observations and loadings are in units of σ_v.
"""

from torchfrontier.core.compiled.jit import inlined, step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, at_most, lanes, sqrt, where
from torchfrontier.core.compiled.special import exp, expm1, log, log1p
from torchfrontier.models.dynamic.quadrature.gaussian import LONGEST_MOVE, LOWEST_STATE, NEWTON_STEPS

RESIDUAL, PRESENT, INSIDE, DRIFT, RHO, SHOCK = range(6)
"""The process, with the innovation's variance last. There is one row more than the longest firm has."""
POINT, RIVAL, OBSERVATION, LOADING = range(6, 10)
_PREDICTED, _PREDICTED_VARIANCE, _FILTERED, _FILTERED_VARIANCE, _KEPT, _ERROR, _GAIN = range(10, 17)
MEAN, SIGMA, CORRELATION, MISFIT, _VARIANCE = range(17, 22)
BY_MEAN, BY_SIGMA, BY_CORRELATION, BY_RESIDUAL, BY_DRIFT, BY_RHO, BY_SHOCK = range(22, 29)
_BY_PREDICTED_VARIANCE, _BY_FILTERED_VARIANCE, ENTRIES = range(29, 32)


@inlined
def linked(state: Lanes, logit: bool) -> tuple[Lanes, Lanes]:
    """u and u′."""
    if logit:
        small = exp(-abs(state))
        return at_least(state, 0.0) + log1p(small), where(state > 0.0, 1.0, small) / (1.0 + small)
    u = exp(at_most(state, 20.0))
    return u, u


@step
def near_mode(s: Array, rows: int, sigma_v: float, logit: bool, widening: float, both_sides: bool) -> Lanes:
    """Fills in the reference, and gives its log integral."""
    for row in range(rows):
        e = s[RESIDUAL, row]
        reach = sqrt(e * e + 4 * sigma_v * sigma_v) + abs(e)
        u = where(e < 0.0, 0.5 * reach, 2 * sigma_v * sigma_v / reach)
        s[POINT, row] = u + log(-expm1(-u)) if logit else log(u)
    own = _mode(s, rows, sigma_v, logit)
    if both_sides:
        mean = lanes(0.0)
        for row in range(rows):
            mean = s[DRIFT, row] + s[RHO, row] * mean
            s[RIVAL, row], s[POINT, row] = s[POINT, row], at_least(mean, LOWEST_STATE)
        other = _mode(s, rows, sigma_v, logit)
        for row in range(rows):
            s[POINT, row] = where(own > other - 1.0, s[RIVAL, row], s[POINT, row])
    _smooth(s, rows, sigma_v, logit, widening)
    value = lanes(0.0)
    for row in range(rows):
        value += 0.5 * (log(s[_KEPT, row]) - s[_ERROR, row] * s[_ERROR, row] * s[_KEPT, row])
    s[_VARIANCE, rows] = s[SIGMA, rows] = lanes(1.0)
    for row in range(rows - 1, -1, -1):
        gain, share = s[_GAIN, row], s[SHOCK, row + 1] / s[_PREDICTED_VARIANCE, row + 1]
        s[_VARIANCE, row] = s[_FILTERED_VARIANCE, row] * share + gain * gain * s[_VARIANCE, row + 1]
        s[SIGMA, row] = sqrt(s[_VARIANCE, row])
        s[CORRELATION, row] = gain * s[SIGMA, row + 1] / s[SIGMA, row]
    return value


@step
def _mode(s: Array, rows: int, sigma_v: float, logit: bool) -> Lanes:
    """Moves the point there, and gives the log density of that path."""
    for _ in range(NEWTON_STEPS):
        _smooth(s, rows, sigma_v, logit, 0.0)
        for row in range(rows):
            moved = at_most(at_least(s[MEAN, row], s[POINT, row] - LONGEST_MOVE), s[POINT, row] + LONGEST_MOVE)
            s[POINT, row] = at_least(moved, LOWEST_STATE)
    value = before = lanes(0.0)
    for row in range(rows):
        shock = (s[POINT, row] - s[DRIFT, row] - s[RHO, row] * before) * s[INSIDE, row]
        noise = (s[RESIDUAL, row] + linked(s[POINT, row], logit)[0]) * s[PRESENT, row] / sigma_v
        value, before = value - 0.5 * (shock * shock / s[SHOCK, row] + noise * noise), s[POINT, row]
    return value


@step
def _smooth(s: Array, rows: int, sigma_v: float, logit: bool, widening: float) -> None:
    """The smoothed means of the expansion about the point."""
    for row in range(rows):
        point, seen = s[POINT, row], s[PRESENT, row] * (1 / sigma_v)
        (u, slope), inverse = linked(point, logit), exp(-point)
        noise = s[RESIDUAL, row] + u
        curvature = 1.0 + at_least(noise, 0.0) * inverse
        if widening:
            bent = 100 * sigma_v * sigma_v * inverse * inverse
            curvature /= 1.0 + widening * bent / (1.0 + bent)
        root = sqrt(curvature)
        s[LOADING, row] = slope * root * seen
        s[OBSERVATION, row] = s[LOADING, row] * point - noise / root * seen
    mean = variance = lanes(0.0)
    for row in range(rows):
        rho, loading = s[RHO, row], s[LOADING, row]
        s[_PREDICTED, row] = mean = s[DRIFT, row] + rho * mean
        s[_PREDICTED_VARIANCE, row] = variance = s[SHOCK, row] + rho * rho * variance
        s[_KEPT, row] = kept = 1.0 / (1.0 + loading * loading * variance)
        s[_ERROR, row] = error = s[OBSERVATION, row] - loading * mean
        s[_FILTERED_VARIANCE, row] = variance = kept * variance
        s[_FILTERED, row] = mean = mean + variance * loading * error
    s[MEAN, rows], s[_PREDICTED, rows], s[_PREDICTED_VARIANCE, rows] = lanes(0.0), lanes(0.0), lanes(1.0)
    for row in range(rows - 1, -1, -1):
        s[_GAIN, row] = s[_FILTERED_VARIANCE, row] * s[RHO, row + 1] / s[_PREDICTED_VARIANCE, row + 1]
        revision = s[_GAIN, row] * (s[MEAN, row + 1] - s[_PREDICTED, row + 1])
        s[MEAN, row] = s[_FILTERED, row] + revision
        s[MISFIT, row] = s[LOADING, row] * revision - s[_ERROR, row] * s[_KEPT, row]  # without a difference in 1/σ_v


@step
def differentiate(s: Array, rows: int) -> None:
    """From the integral's derivatives by the reference's moments, to the likelihood's by the state equation."""
    by_variance = s[BY_RHO, 0] = s[BY_SHOCK, 0] = s[BY_DRIFT, 0] = s[_BY_PREDICTED_VARIANCE, 0] = lanes(0.0)
    s[BY_MEAN, rows] = s[BY_SIGMA, rows] = lanes(0.0)
    for row in range(rows):
        after, gain, filtered, by_mean = row + 1, s[_GAIN, row], s[_FILTERED_VARIANCE, row], s[BY_MEAN, row]
        pull, precision = s[BY_CORRELATION, row] / s[SIGMA, row], 1.0 / s[_PREDICTED_VARIANCE, after]
        by_variance += (s[BY_SIGMA, row] - pull * s[CORRELATION, row]) / (2.0 * s[SIGMA, row])
        by_gain = pull * s[SIGMA, after] + 2.0 * gain * s[_VARIANCE, after] * by_variance
        by_gain += by_mean * (s[MEAN, after] - s[_PREDICTED, after])
        s[BY_SIGMA, after] += pull * gain
        s[BY_MEAN, after] += gain * by_mean
        s[BY_DRIFT, after], s[BY_RHO, after] = -gain * by_mean, by_gain * filtered * precision
        s[BY_SHOCK, after] = by_variance * filtered * precision
        s[_BY_FILTERED_VARIANCE, row] = (by_variance * s[SHOCK, after] + by_gain * s[RHO, after]) * precision
        s[_BY_PREDICTED_VARIANCE, after] = -(s[BY_SHOCK, after] * s[SHOCK, after] + by_gain * gain) * precision
        by_variance *= gain * gain
    by_mean = by_variance = lanes(0.0)
    for row in range(rows - 1, -1, -1):
        kept, loading, rho = s[_KEPT, row], s[LOADING, row], s[RHO, row]
        pull, by_mean = loading * s[_ERROR, row] * kept, by_mean + s[BY_MEAN, row]
        by_variance = kept * ((by_variance + s[_BY_FILTERED_VARIANCE, row]) * kept + by_mean * pull)
        by_variance += s[_BY_PREDICTED_VARIANCE, row] + 0.5 * (pull * pull - loading * loading * kept)
        s[BY_DRIFT, row] = by_mean = s[BY_DRIFT, row] + by_mean * kept + pull
        s[BY_SHOCK, row] += by_variance
        if row:
            s[BY_RHO, row] += by_mean * s[_FILTERED, row - 1] + 2.0 * rho * s[_FILTERED_VARIANCE, row - 1] * by_variance
        by_mean, by_variance = rho * by_mean, rho * rho * by_variance
