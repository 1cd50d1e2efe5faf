"""The six state equations, as cases of μᵢ,ₜ₊₁ = ρμᵢₜ + τᵢₜ + e₁ᵢₜ and τᵢ,ₜ₊₁ = τᵢₜ + e₂ᵢₜ (eq. 1)."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.parameters import Parameter
from torchfrontier.models.kalman.gains import StateSpace

Name = Literal["level", "drift", "trend", "ar1", "stationary_ar1", "ar1_trend"]

SIGMA_V = Parameter(
    "sigma_v",
    "scale",
    at_zero="the model finds no noise, so every movement in a firm's residual, measurement error included, counts as "
    "a change in its efficiency. The intervals allow for as much noise as the data cannot rule out.",
    elusive=True,
)
SIGMA_SLOPE = Parameter("sigma_slope", "scale", at_zero="each firm's drift is constant over time.")
SIGMA_START = Parameter("sigma_start", "scale", at_zero="all firms start from the same level.")


class Dynamics(NamedTuple):
    """A state equation, and how to filter it."""

    diffuse: int  # d, the states that start diffuse: none (a stationary start), μ, or μ and τ
    free_rho: bool
    wandering_slope: bool  # whether τ has shocks
    shortest: int  # the observations of one firm that tell the parameters apart
    without_shocks: str  # what a zero σ_level means
    prior_variance: float | None = None
    square_root: bool = False
    estimated_start: bool = False  # whether μ starts from a normal distribution with a mean and a variance of its own

    @property
    def has_slope(self) -> bool:
        return self.diffuse == 2

    @property
    def stationary(self) -> bool:
        return self.diffuse == 0 and not self.estimated_start

    @property
    def intercept(self) -> bool:
        """An effect that starts around zero, or decays to it, leaves room for one."""
        return self.estimated_start or (self.free_rho and not self.has_slope)

    @property
    def sigmas(self) -> int:
        return 2 + (self.wandering_slope or self.estimated_start)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        third = SIGMA_START if self.estimated_start else SIGMA_SLOPE
        sigmas = (SIGMA_V, Parameter("sigma_level", "scale", at_zero=self.without_shocks), third)
        return sigmas[: self.sigmas] + (Parameter("rho", "ratio"),) * self.free_rho

    def state_space(self, variances: Tensor, rho: Tensor | None) -> StateSpace:
        """variances: [..., variance]. The results keep that last axis, as one period."""
        noise, level, *rest = variances.split(1, -1)
        if self.estimated_start:
            return StateSpace(noise, level, start=rest[0])
        slope = rest[0] if rest else torch.zeros_like(level) if self.has_slope else None
        return StateSpace(noise, level, slope, rho, self.stationary, self.prior_variance, self.square_root)

    def of(self, params: dict[str, Tensor]) -> StateSpace:
        sigmas = [params[parameter.name] for parameter in self.parameters[: self.sigmas]]
        return self.state_space(torch.cat(sigmas, -1).square(), params.get("rho"))


_ONLY_THROUGH_DRIFT = "firms' effects have no shocks of their own, and change smoothly."
DYNAMICS: dict[str, Dynamics] = {
    "level": Dynamics(1, False, False, 3, "firms' effects do not change over time, and the slopes are those of fe."),
    "drift": Dynamics(2, False, False, 4, "each firm's effect is a line, and the slopes are those of css, degree=1."),
    "trend": Dynamics(2, False, True, 5, _ONLY_THROUGH_DRIFT),
    "ar1": Dynamics(1, True, False, 3, "each firm's effect only decays from its first value, at the rate rho."),
    "stationary_ar1": Dynamics(
        0,
        True,
        False,
        3,
        "firms' effects have no shocks. With rho at 1 they are constant random effects, and otherwise there are none.",
    ),
    "ar1_trend": Dynamics(2, True, True, 5, _ONLY_THROUGH_DRIFT),
}
