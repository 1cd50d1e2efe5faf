"""The half of the Kalman filter that does not see the data (Duygun, Kutlu and Sickles 2016, eq. 1 and 14).

    rᵢₜ = μᵢₜ + vᵢₜ,    μᵢ,ₜ₊₁ = ρμᵢₜ + τᵢₜ + e₁ᵢₜ,    τᵢ,ₜ₊₁ = τᵢₜ + e₂ᵢₜ

A firm's states start at its first observation and run on through gaps. Variances and gains depend on the mask alone,
so firms or variables that share a mask share them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class StateSpace(NamedTuple):
    """Parameters broadcast against the mask, with a time axis of length 1. Any variance may be zero, but not all."""

    noise: Tensor  # Var v
    level: Tensor  # Var e₁
    slope: Tensor | None = None  # Var e₂, or None for a model without τ
    rho: Tensor | None = None  # None for ρ = 1
    stationary: bool = False
    """Whether μ starts from its stationary distribution. Otherwise every state starts diffuse."""
    prior_variance: float | None = None
    """A multiple of the sum of the variances that stands in for the infinite one of an exact diffuse start."""
    square_root: bool = False
    start: Tensor | None = None
    """The variance of μ at a firm's first observation, if that is a parameter."""


class Gain(NamedTuple):
    """One period. The flags are 0 or 1."""

    rho: Tensor | None  # on the way into this period
    first: Tensor  # whether this is the firm's first observation
    counted: Tensor  # whether it is in the likelihood, which conditions on one observation for each diffuse state
    informative: Tensor  # whether it is observed and its variance is finite
    error_variance: Tensor  # F
    level: Tensor  # what μ takes of the one-step error
    slope: Tensor | None  # and τ
    variance: Tensor  # of μ, given the observations so far


class _Single(NamedTuple):
    """The variance of μ alone. Its update subtracts nothing, so it is its own square-root form."""

    level: Tensor

    def predicted(self, rho: Tensor | None, model: StateSpace) -> "_Single":
        return _Single(self.level + model.level if rho is None else model.level.addcmul(self.level, rho.square()))


class _Plain(NamedTuple):
    """P = [[level, cross], [cross, slope]]."""

    level: Tensor
    cross: Tensor
    slope: Tensor

    def predicted(self, rho: Tensor | None, model: StateSpace) -> "_Plain":
        assert model.slope is not None
        cross = scaled(self.cross, rho) + self.slope
        level = scaled(scaled(self.level, rho) + self.cross, rho) + cross + model.level
        return _Plain(level, cross, self.slope + model.slope)

    def updated(self, level: Tensor, gain: Tensor, seen: Tensor, diffuse: Tensor, noise: Tensor) -> "_Plain":
        """Joseph's form, which holds for the gain of a diffuse step too."""
        change = gain * (gain * (self.level + noise) - 2 * self.cross)
        return _Plain(level, torch.lerp(self.cross, gain * noise, seen), self.slope + change)


class _Factored(NamedTuple):
    """P = LDL′, with L = [[1, 0], [loading, 1]] and D = diag(level, rest).

    This is the square-root filter in the form of Bierman (1977), which takes no roots. Each variance is a sum of
    terms that cannot be negative, so a large prior variance cancels no digits.
    """

    level: Tensor
    loading: Tensor
    rest: Tensor

    @property
    def cross(self) -> Tensor:
        return self.loading * self.level

    def predicted(self, rho: Tensor | None, model: StateSpace) -> "_Factored":
        assert model.slope is not None
        reach = self.loading + (1 if rho is None else rho)
        level = reach.square() * self.level + self.rest + model.level
        slope = self.loading * self.cross + self.rest
        rest = scaled(scaled(self.level, rho), rho) * (self.rest / level) + model.level * (slope / level)
        return _Factored(level, (reach * self.cross + self.rest) / level, rest + model.slope)

    def updated(self, level: Tensor, gain: Tensor, seen: Tensor, diffuse: Tensor, noise: Tensor) -> "_Factored":
        rest = self.rest + diffuse * (self.loading - gain).square() * self.level
        return _Factored(level, torch.lerp(self.loading, gain, diffuse), rest)


def gains(mask: Tensor, model: StateSpace, *, run_on: bool = False) -> Iterator[Gain]:
    """run_on: keep ρ after a firm's last observation, where an explosive one would overflow to no purpose."""
    model = StateSpace(*(part.squeeze(-1) if isinstance(part, Tensor) else part for part in model))  # type: ignore[arg-type]
    observed = mask.to(model.noise.dtype).unbind(-1)
    remaining = None if model.rho is None or run_on else mask.sum(-1, dtype=model.noise.dtype)
    (covariance, known), proper = _start(model), model.stationary or model.start is not None
    started = anchored = reach = torch.zeros_like(observed[0])
    for seen in observed:
        rho = None if model.rho is None else model.rho * started
        if rho is not None and remaining is not None:
            rho, remaining = rho * remaining.clamp_max(1), remaining - seen
        later = seen * started
        first = seen - later
        counted = seen if proper else later if model.slope is None else later * anchored
        informative = counted if known is None else seen
        diffuse = first if model.slope is None and known is None else seen - informative

        covariance = covariance.predicted(rho, model)
        if known is not None:
            covariance = type(covariance)(
                *(torch.where(first > 0, *pair) for pair in zip(known, covariance, strict=True))
            )
        error_variance = covariance.level + model.noise
        # An observation of a diffuse level is taken at its word.
        gain = torch.addcmul(diffuse, informative, covariance.level / error_variance)
        variance = torch.lerp(covariance.level, gain * model.noise, seen)  # Kσ_v² equals P − KP, and is never negative
        if isinstance(covariance, _Single):
            slope_gain, covariance = None, _Single(variance)
        else:
            # A diffuse slope has moved the level by `reach` times itself when the second observation fixes it.
            reach, second = (scaled(reach, rho) + started) * (1 - anchored), later - counted
            slope_gain = informative * covariance.cross / error_variance
            if known is None:
                slope_gain = slope_gain + second / torch.where(second > 0, reach, 1.0)
            covariance, anchored = (
                covariance.updated(variance, slope_gain, seen, diffuse, model.noise),
                anchored + second,
            )
        started = started + first
        yield Gain(rho, first, counted, informative, error_variance, gain, slope_gain, variance)


def scaled(values: Tensor, rho: Tensor | None) -> Tensor:
    return values if rho is None else rho * values


_Covariance = _Single | _Plain | _Factored


def _start(model: StateSpace) -> tuple[_Covariance, _Covariance | None]:
    """Something finite to carry until a firm's first observation, and the covariance there unless it is diffuse."""
    total = model.noise + model.level + (0 if model.slope is None else model.slope)

    def spherical(variance: Tensor) -> _Covariance:
        if model.slope is None:
            return _Single(variance)
        return (_Factored if model.square_root else _Plain)(variance, torch.zeros_like(variance), variance)

    if model.start is not None:
        return spherical(total), _Single(model.start)
    if model.stationary:
        assert model.rho is not None
        return spherical(total), _Single(model.level / ((1 - model.rho) * (1 + model.rho)))
    return spherical(total), None if model.prior_variance is None else spherical(model.prior_variance * total)
