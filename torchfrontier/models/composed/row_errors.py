"""An error v − u that is drawn afresh for each row, with its determinants, as a part of any model.

A search sees it as a block of coordinates: one for each of its parameters, in their order, and then a flag.

                 in proportion                         separately
    noise        log sd(v − u)                         log σ_v
    sigma        log(1 + λ³)/3, with λ = sd(u)/σ_v     asinh of σ_u over a small unit
    shape        as in `distributions.py`              the same, or μ/(1 + σ_u²)

The first kind is nearly orthogonal, and the skewness is linear in it at σ_u = 0, where the likelihood is flat in σ_u
(Azzalini 1985). The second serves the truncated normal, whose limits at σ_u = 0 and σ_u = ∞ it keeps at a finite
distance, and classes that share a standard deviation. Both describe the error at the mean of the determinants, whose
slopes follow.

The flag is 1 while the model's level stands for the mean of y, which the data determine best. It is 0 where the level
stands for the frontier, which data with next to no noise pin down.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.terms import Terms
from torchfrontier.models.composed.base import LEAST_NOISE, SIGMA_U, SIGMA_V
from torchfrontier.models.composed.distributions import NORMAL, Distribution, NormalFamily
from torchfrontier.models.composed.likelihood import Prior, RowError, TruncatedNormal

HALF_NORMAL_SD = math.sqrt(1 - 2 / math.pi)
UNIT, _LEAST_SIGMA_U, _MOST_SIGMA_U = 0.05, 1e-3, 100.0
_LEAST_RATIO, _SHARP = 0.01, 10.0
_STEEPEST = 4.0
"""The slope of a log standard deviation on a standardised determinant that stands for infinity."""
FLOOR = 1e-5
"""Determinants could drive some rows' variances so low that rounding swamps the likelihood. A search stops here."""
_NO_SIGMA = (
    "either inefficiency is an exact function of the determinants, max(mu, 0), which suggests that they belong in the "
    "frontier, or, if mu is zero too, there is none: check that cost= matches the frontier."
)


class BoundaryStatus(NamedTuple):
    """How a block ended."""

    at_zero: Tensor  # [..., parameter]
    free: Tensor  # [..., parameter]
    diverged: Tensor  # [...]


@dataclass(frozen=True)
class RowErrors:
    distribution: Distribution
    mu: Terms | None = None
    log_sigma_u: Terms | None = None
    log_sigma_v: Terms | None = None
    shared: bool = False  # whether another block has some of the same coordinates

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        noise, sigma = (
            plain if terms is None else Parameter(f"log_{plain.name}", "log_scale", terms=terms)
            for plain, terms in ((SIGMA_V, self.log_sigma_v), (SIGMA_U, self.log_sigma_u))
        )
        if self.mu is not None:
            sigma = sigma._replace(at_zero=_NO_SIGMA)
        elif self.log_sigma_v is not None:
            sigma = sigma._replace(at_zero=SIGMA_U.at_zero.replace("pooled", "weighted"))
        return (noise, sigma, *(parameter._replace(terms=self.mu) for parameter in self.distribution.parameters))

    @property
    def layout(self) -> Layout:
        return Layout(False, 0, self.parameters)

    @property
    def size(self) -> int:
        """Parameters, and so the place of the flag."""
        return self.layout.size

    @property
    def sigma_place(self) -> int:
        """The place of σ_u. All before it belongs to the noise, and all from it on to inefficiency."""
        return len(self.parameters[0].coefficients())

    @property
    def shape(self) -> int:
        """The place of μ, or of the gamma's shape."""
        return self.sigma_place + len(self.parameters[1].coefficients())

    @property
    def truncated(self) -> bool:
        return self.distribution.shaped and isinstance(self.distribution, NormalFamily)

    @property
    def separate(self) -> bool:
        return self.truncated or self.shared

    def error(self, params: Mapping[str, Tensor]) -> RowError:
        sigma_v, sigma_u = (
            params[name] if name in params else params[f"log_{name}"].exp() for name in ("sigma_v", "sigma_u")
        )
        return RowError(sigma_v, self.distribution.prior(sigma_u, params))

    def in_search(self, params: Tensor, designs: Mapping[str, Tensor]) -> RowError:
        """The error at parameters [batch, ..., parameter] in standard units, as [batch, ..., firm, time]."""
        ancillary = {name: params[..., place, None] for name, place in self.layout.places.items()}
        for name in self.layout.linear:
            design = designs[name]
            values = ancillary[name].reshape(len(design), -1, design.shape[1]) @ design.flatten(2)
            ancillary[name] = values.view(*params.shape[:-1], *design.shape[2:])
            if name == "log_sigma_v" or (name == "log_sigma_u" and self.truncated):
                ancillary[name] = ancillary[name].clamp_min(math.log(FLOOR))
        return self.error(ancillary)

    def decode(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters [..., parameter], and how far the frontier lies above the model's level [..., 1]."""
        sigma_v, prior, shape = self._at_centre(block)
        sigma_u = prior.scale if self.log_sigma_u is None else prior.scale.clamp_min(1e-30).log()
        noise = sigma_v if self.log_sigma_v is None else sigma_v.log()
        params = [
            noise,
            block[..., 1 : self.sigma_place],
            sigma_u,
            block[..., self.sigma_place + 1 : self.shape],
            shape,
        ]
        return torch.cat(params, -1), block[..., -1:] * prior.mean()

    def _at_centre(self, block: Tensor) -> tuple[Tensor, Prior, Tensor]:
        """σ_v and the prior at the determinants' mean, and the parameters of the shape."""
        sigma_v, sigma, shape = block[..., :1].exp(), block[..., self.sigma_place, None], block[..., self.shape : -1]
        if self.separate:
            sigma_u = UNIT * sigma.sinh()
        else:
            ratio = torch.expm1(3 * sigma.masked_fill(sigma == 0, 1.0)).pow(1 / 3) * (sigma > 0)
            sigma_v = sigma_v * (1 + ratio.square()).rsqrt()
            sigma_u = ratio * sigma_v
        if self.truncated:
            shape = shape * (1 + sigma_u.square())
            return sigma_v, TruncatedNormal.of(sigma_u, shape[..., :1] * (self.mu is None or self.mu.constant)), shape
        if self.distribution.shaped:
            shape = torch.exp(-shape / 2)
            return sigma_v, self.distribution.prior(sigma_u / shape.sqrt(), {"shape": shape}), shape
        return sigma_v, self.distribution.prior(sigma_u / self.distribution.unit_sd, {}), shape

    def encode(self, total: Tensor, ratio: Tensor | float, shape: float = 0.0) -> Tensor:
        """The block with this spread of the whole error [...], this sd(u)/σ_v, and no effect of the determinants.

        shape: μ/σ_u, or the coordinate of the gamma's shape.
        """
        block, ratio = total.new_zeros(*total.shape, self.size + 1), torch.zeros_like(total) + ratio
        sigma_v, block[..., -1] = total * (1 + ratio.square()).rsqrt(), 1.0
        sigma, shapes = ratio * sigma_v, torch.full_like(total, shape)
        if self.truncated:
            hazard = NormalDist().pdf(shape) / NormalDist().cdf(shape)
            sigma = sigma / math.sqrt(1 - hazard * (shape + hazard))
            shapes = shapes * sigma / (1 + sigma.square()) * (self.mu is None or self.mu.constant)
        block[..., 0] = (sigma_v if self.separate else total).log()
        block[..., self.sigma_place] = (sigma / UNIT).asinh() if self.separate else ratio.pow(3).log1p() / 3
        if self.distribution.shaped:
            block[..., self.shape] = shapes
        return block

    def ratio(self, block: Tensor) -> Tensor:
        """sd(u)/σ_v at the determinants' mean, [...]."""
        sigma_v, prior, _ = self._at_centre(block)
        return (prior.variance().sqrt() / sigma_v)[..., 0]

    def total(self, block: Tensor) -> Tensor:
        """The standard deviation of the whole error at the determinants' mean, [...]."""
        sigma_v, prior, _ = self._at_centre(block)
        return (sigma_v.square() + prior.variance()).sqrt()[..., 0]

    def rounding(self, block: Tensor) -> Tensor:
        """Of one row's log density, [...], which is the difference of terms as large as e²/σ_v² and μ²/σ_u²."""
        sigma_v, prior, shape = self._at_centre(block)
        least = (sigma_v[..., 0] * torch.exp(-2 * block[..., 1 : self.sigma_place].abs().sum(-1))).clamp_min(FLOOR)
        largest = (1 + prior.mean()[..., 0].square()) / least.square()
        if self.truncated:
            largest = largest + shape.square().sum(-1) / prior.scale[..., 0].clamp_min(_LEAST_SIGMA_U).square()
        return (1e-9 if self.distribution.shaped else 1e-11) + 2e-15 * largest

    def negligible(self, block: Tensor) -> Tensor:
        """Whether σ_u = 0 may be as good. A shape can hide inefficiency in the noise however large it is."""
        return (self.ratio(block) < 0.3) | self.distribution.shaped

    def unbounded(self, block: Tensor) -> Tensor:
        """Whether the block is on its way to a gamma density with a pole and no noise, where any row can lie."""
        if self.truncated or not self.distribution.shaped:
            return torch.zeros_like(block[..., 0], dtype=torch.bool)
        return (block[..., self.shape] > 0) & (self.ratio(block) > 1000)

    def straightened(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """The block with its flag at 0 if the noise is slight, and what the level must gain to keep the frontier."""
        sharp, block = self.ratio(block) > _SHARP, block.clone()
        lift = self.decode(block)[1][..., 0] * sharp
        block[..., -1] *= ~sharp
        return block, lift

    def bounds(self, block: Tensor, least_noise: Tensor, *, plain: bool = False) -> Bounds:
        """They hold the flag, and all of inefficiency if its standard deviation is exactly zero.

        plain: hold the shape and the determinants' slopes at zero too.
        """
        upper = torch.full_like(block, 0.0 if plain else _STEEPEST)
        lower = -upper
        if self.distribution.shaped and not plain:
            limits = (-1e3, 1e3) if self.truncated else (NORMAL, self.distribution.most_skewed)
            lower[..., self.shape : -1], upper[..., self.shape : -1] = limits
        lower[..., 0], upper[..., 0] = least_noise.log(), torch.inf
        if self.separate:
            limits = math.asinh(_LEAST_SIGMA_U / UNIT), math.asinh(_MOST_SIGMA_U / UNIT)
        else:
            limits = math.log1p(_LEAST_RATIO**3) / 3, -math.log(LEAST_NOISE)
        lower[..., self.sigma_place], upper[..., self.sigma_place] = limits
        for limit in (lower, upper):
            limit[..., self.sigma_place :] *= block[..., self.sigma_place, None] > 0
            limit[..., -1] = block[..., -1]
        return Bounds(lower, upper)

    def boundary(self, block: Tensor, least_noise: Tensor) -> BoundaryStatus:
        lower, upper = self.bounds(block, least_noise)
        low, high, none = block <= lower, block >= upper, block[..., self.sigma_place] == 0
        no_noise = low[..., 0] | (high[..., self.sigma_place] & ~none & (not self.separate))
        no_sigma = low[..., self.sigma_place]
        at_zero = torch.zeros_like(low[..., :-1])
        at_zero[..., 0] = no_noise & (self.log_sigma_v is None)
        at_zero[..., self.sigma_place] = no_sigma & (self.log_sigma_u is None)
        free = ~at_zero
        free[..., self.sigma_place :] &= ~none[..., None]

        limiting = (low | high)[..., :-1] & free
        limiting[..., 0] = no_noise & (self.log_sigma_v is not None)
        limiting[..., self.sigma_place] = no_sigma & (self.log_sigma_u is not None)
        limiting[..., self.sigma_place] |= high[..., self.sigma_place] & ~none & self.separate
        return BoundaryStatus(at_zero, free, limiting.any(-1) | self.unbounded(block))
