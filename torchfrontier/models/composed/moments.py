"""Starting points for the Battese–Coelli search, from the moments of residuals."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import inverse_on, least_squares
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.search import Start
from torchfrontier.models.composed import reparameterisation
from torchfrontier.models.composed.reparameterisation import SIGMA_UNIT, FirmDrawData, FirmDrawParams

Shape = Literal["plain", "edge", "bell", "normal"]
"""The half-normal or the exponential; whatever puts the frontier at the best firm; μ/σ_u near 3; or nearly normal."""


class Lines(NamedTuple):
    """What a straight line through each firm's series needs."""

    totals: Tensor  # [batch, k + 1, firm]: Σ of each variable
    trends: Tensor  # [batch, k + 1, firm]: Σ of each variable times scaled time, about the firm's own means
    counts: Tensor  # [batch, firm or 1]
    precision: Tensor  # [batch, firm or 1]: Σ of scaled time's square, about the firm's own mean

    @staticmethod
    def of(data: FirmDrawData) -> "Lines":
        totals, clocked = reparameterisation.firm_sums(data.taylor[:, :2], data).unbind(1)
        counts, time_sums, half_squares = (data.taylor @ data.mask.mT).unbind(1)
        counts = counts.round()
        middle = time_sums / counts.clamp_min(1)
        return Lines(totals, middle[:, None] * totals - clocked, counts, 2 * half_squares - middle * time_sums)


def _variation(data: FirmDrawData, shape: Shape) -> float:
    return {"bell": 0.35, "normal": 0.1}.get(shape, math.exp(data.distribution.plain_shape / 4))


def within_slopes(data: FirmDrawData, lines: Lines) -> Tensor:
    """A trace of the variation between firms stays in, for regressors that have no other."""
    return least_squares(data.gram - data.weighted(lines.totals / (lines.counts + 0.01)[:, None]) @ lines.totals.mT)[0]


def decay_estimate(data: FirmDrawData, lines: Lines, slopes: Tensor, shape: Shape) -> Tensor:
    """η(T − 1), by regressing firms' trends on their inefficiency, to which the model makes them proportional."""
    levels = reparameterisation.residual(lines.totals, slopes) / lines.counts.clamp_min(1)
    deviation = (data.total(lines.counts * levels.square()) / data.nobs).sqrt()[:, None]
    inefficiency = deviation / _variation(data, shape) - levels
    covariance = data.total(reparameterisation.residual(lines.trends, slopes) * inefficiency)[:, None]
    decay = covariance / data.total(lines.precision * inefficiency.square())[:, None]
    return decay.nan_to_num(0.0).clamp(-3.0, 3.0)


def trend_misfit(data: FirmDrawData, lines: Lines, at: FirmDrawParams) -> Tensor:
    """How much firms' own trends differ from those that the model gives them, as a standard normal statistic."""
    _, g_e, g_g = reparameterisation.residual_sums(at.intercept, at.slopes, at.weights, at.weighted_sums, data)
    series = torch.stack([at.weights * data.scaled_time, at.weights, data.scaled_time], 1)
    g_time, g_1, scaled_time = (series @ data.mask.mT).unbind(1)
    misfit = reparameterisation.residual(lines.trends, at.slopes) - g_e / g_g * (
        g_time - g_1 * scaled_time / lines.counts
    )
    trending = (lines.counts > 1).expand_as(misfit)
    chi_square = torch.where(trending, (misfit / at.sigma_v).square() / lines.precision, 0.0).sum(-1)
    return (chi_square - trending.sum(-1)) / (2 * trending.sum(-1)).sqrt()


def start(
    data: FirmDrawData, bounds: Bounds, wanted: Tensor, slopes: Tensor, path_coefs: Tensor, shape: Shape
) -> Start:
    """A start with these slopes and path coefficients, and the variances and the frontier that their residuals show."""
    nobs, firms = data.nobs[:, None], data.firms[:, None]
    g, sums = reparameterisation.weighted(path_coefs, data)
    mean_g = (data.shares * g).sum(-1, keepdim=True)
    edge = torch.zeros_like(nobs)  # how far the frontier lies above the average firm
    for _ in range(2):  # the intercept depends on the edge, which is estimated from the residuals
        squares, g_e, g_g = reparameterisation.residual_sums(edge * mean_g, slopes, g, sums, data)
        present, g_g = g_g > 0, g_g.clamp_min(1e-300)
        within = squares - data.total(g_e.square() / g_g)[:, None]
        noise = torch.where(nobs > firms + 2, within / (nobs - firms), 0.5 * squares / nobs).clamp_min(1e-4)
        levels = g_e / g_g
        levels = torch.where(present, levels - data.total(g_e)[:, None] / nobs, -torch.inf)
        between = data.total(g_g * levels.nan_to_num(neginf=0.0).square())[:, None]
        variance = torch.maximum(between - firms * noise, 0.1 * between) / nobs
        edge = variance.sqrt() / _variation(data, shape)
        if shape != "normal":  # no firm may lie far above the frontier
            edge = torch.maximum(edge, (levels - firms.log().sqrt() * (noise / g_g).sqrt()).amax(-1, keepdim=True))

    variation = variance.sqrt() / edge if shape == "edge" else torch.full_like(edge, _variation(data, shape))
    mean = ((edge.square() + variance) / (1 + variation.square())).sqrt()
    point = [
        (edge - mean) * mean_g,
        slopes - mean / nobs * data.total(sums[:, :-1]),
        (path_coefs / variation).asinh(),
        0.5 * noise.log(),
        (mean * variation / SIGMA_UNIT).asinh(),
        4 * variation.log(),
    ]
    if not data.path.exponential:
        return Start(torch.cat(point, -1), bounds, wanted)
    information = _information(data, g, sums[:, :-1], g_g, noise, variance, variation, path_coefs)
    return Start(torch.cat(point, -1), bounds, wanted, inverse_on(information, ~bounds.held))


def _information(
    data: FirmDrawData,
    g: Tensor,
    g_x: Tensor,
    g_g: Tensor,
    noise: Tensor,
    variance: Tensor,
    variation: Tensor,
    decay: Tensor,
) -> Tensor:
    """Roughly the curvature in the search's coordinates: that of the model with normal effects, block by block."""

    def total(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    nobs, weight = data.nobs[:, None], variance / (noise + variance * g_g)
    signal = (weight * g_g).expand_as(data.series[:, 0, 0])
    shares = data.shares * g.square()
    time_variance = total(shares * data.scaled_time.square()) - total(shares * data.scaled_time).square()
    intercept = 2 * data.total(signal)[:, None] / variance + nobs * (1 - total(data.shares * g).square()) / noise
    params = [
        nobs * time_variance * variance / noise * (1 + variation.square()) * (1 + (decay / variation).square()) + 1,
        2 * nobs - data.firms[:, None],
        2 * data.total(signal.square())[:, None] + 1,
        0.25 * variation.square() * data.total(signal**3)[:, None] + 0.1,
    ]
    information = torch.diag_embed(torch.cat([intercept, torch.zeros_like(g_x[..., 0]), *params], -1))
    slopes = slice(1, data.path_coefs.start)
    information[:, slopes, slopes] = (data.gram[:, :-1, :-1] - data.weighted(g_x * weight[:, None]) @ g_x.mT) / noise[
        ..., None
    ]
    return information
