"""Coordinates in which the search is short.

The data say a great deal about how inefficiency varies, and little about its level, which shows only in the skew that
the link gives it. In the paper's parameters that is a long curved ridge. Here the level has a coordinate of its own,
and the others are measured in the response's standard units, where a change of level leaves them nearly alone.

A point is these coordinates, then the coefficients of any environmental variables, then the slopes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.models.dynamic.quadrature.process import Link, inefficiency, slope

CENTRE = 0  # the intercept less the inefficiency at the typical first state
NOISE = 1
SKEW = 2  # log(1 + q), where q = u″/u′² at that state, in standard units. At zero the model is linear.
SIGMA = 3  # of the first state
PERSISTENCE = 4
SHOCK = 5  # with a free start only, like the next
DRIFT = 6  # the expected change after the first period

FLOOR = 1e-5
"""What stands for a standard deviation of zero, in standard units. The likelihood depends on its square."""
LEAST_SKEW, MOST_SKEW = 1e-3, 1e3
BEND = 0.1  # a standard deviation's coordinate is linear in its square below this, and logarithmic above
_LARGEST_SIGMA = 30.0
_LARGEST_RHO = 2.0
NEAR_ONE, _NEAREST_ONE = 0.01, 1e-10


class DynamicParams(NamedTuple):
    """The paper's parameters, [batch, 1, ...] each. `delta` and `mu_1` have a row for each column of their design."""

    intercept: Tensor  # in standard units
    sigma_v: Tensor
    delta: Tensor
    rho: Tensor
    sigma_w: Tensor
    mu_1: Tensor
    sigma_1: Tensor


@dataclass(frozen=True)
class DynamicReparameterisation:
    link: Link
    stationary: bool
    covariates: int

    @property
    def size(self) -> int:
        """Without the slopes."""
        return SHOCK + self.covariates if self.stationary else DRIFT + 1 + 2 * self.covariates

    @property
    def sigmas(self) -> list[int]:
        return [NOISE, SIGMA] if self.stationary else [NOISE, SIGMA, SHOCK]

    def decode(self, point: Tensor, scale: Tensor) -> DynamicParams:
        """point: [batch, coordinate, 1], or with a copy for each row. scale: [batch], the standard unit."""
        own, scale = point[:, : self.size].split(1, 1), scale[:, None, None]
        skew, sigmas = own[SKEW].expm1(), _spread(point[:, NOISE : SIGMA + 1 : SIGMA - NOISE]).split(1, 1)
        level = (scale / skew).log()
        if self.link == "logit":  # which is linear only some standard units above zero
            level = level + scale * skew.reciprocal().log1p()
        # The change of state that moves u by a standard unit, shortened as a lognormal's is by its own skew.
        unit = scale / slope(level, self.link) * (0.5 * (2 * skew.square()).log1p()).sqrt() / skew
        effects = point[:, self.size - self.covariates * (2 - self.stationary) : self.size]
        effects = unit * effects if self.covariates else effects.detach()
        mu_1, sigma_1 = torch.cat([level, effects[:, : self.covariates]], 1), unit * sigmas[1]
        if self.stationary:
            rho = (1 + NEAR_ONE) * own[PERSISTENCE].tanh()
            delta, sigma_w = (1 - rho) * mu_1, sigma_1 * ((1 - rho) * (1 + rho)).sqrt()
        else:
            rho, sigma_w = own[PERSISTENCE], unit * _spread(own[SHOCK])
            delta = (1 - rho) * mu_1 + torch.cat([unit * own[DRIFT], effects[:, self.covariates :]], 1)
        intercept = own[CENTRE] + inefficiency(level, self.link) / scale
        return DynamicParams(intercept, scale * sigmas[0], delta, rho, sigma_w, mu_1, sigma_1)

    def encode(self, k: int, *, noise: Tensor, skew: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        """The point of a stationary process with these values [batch] in standard units, and the pooled slopes."""
        point = noise.new_zeros(len(noise), self.size + k)
        point[:, NOISE], point[:, SKEW], point[:, SIGMA] = _coordinate(noise), skew.log1p(), _coordinate(sigma)
        point[:, PERSISTENCE] = (rho / (1 + NEAR_ONE)).atanh() if self.stationary else rho
        if not self.stationary:
            point[:, SHOCK] = _coordinate(sigma * (1 - rho.square()).sqrt())
        return point

    def bounds(self, point: Tensor) -> Bounds:
        lower, upper = torch.full_like(point, -torch.inf), torch.full_like(point, torch.inf)
        for sigma in self.sigmas:
            lower[:, sigma], upper[:, sigma] = 0.0, math.log1p((_LARGEST_SIGMA / BEND) ** 2)
        lower[:, SKEW], upper[:, SKEW] = math.log1p(LEAST_SKEW), math.log1p(MOST_SKEW)
        reach = math.atanh((1 - _NEAREST_ONE) / (1 + NEAR_ONE)) if self.stationary else _LARGEST_RHO
        lower[:, PERSISTENCE], upper[:, PERSISTENCE] = -reach, reach
        return Bounds(lower, upper)

    def interior(self, point: Tensor) -> Tensor:
        return self.bounds(point).interior(point)

    def diverged(self, point: Tensor) -> Tensor:
        """Whether a parameter is on its way to infinity, or firms do not differ and so leave the level open."""
        interior, upper = self.interior(point), self.bounds(point).upper
        escaped = ~interior[:, SKEW] | (point >= upper)[:, self.sigmas].any(-1)
        alike = ~interior[:, self.sigmas[1:]].any(-1) & (self.covariates == 0)
        return escaped | alike | (~interior[:, PERSISTENCE] & (not self.stationary))


def _spread(coordinate: Tensor) -> Tensor:
    return (FLOOR**2 + BEND**2 * coordinate.expm1()).sqrt()


def _coordinate(sigma: Tensor) -> Tensor:
    return (sigma / BEND).square().log1p()
