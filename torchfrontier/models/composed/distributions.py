"""The distributions of inefficiency, as parts that any composed-error model takes.

There are two families. Each has a member with a scale alone, and one that adds a parameter for the shape. A search
describes that shape as 4 log c, with c about the coefficient of variation, so that c → 0 is the normal limit of both.
The Rayleigh and the generalised exponential stand alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import truncated_mean
from torchfrontier.core.parameters import Parameter
from torchfrontier.models.composed.likelihood import Gamma, GeneralizedExponential, Prior, Rayleigh, TruncatedNormal

DistributionName = Literal["half_normal", "truncated_normal", "exponential", "gamma"]

NORMAL = 4 * math.log(0.01)
"""The shape that stands for the normal limit: μ/σ_u is 100, or the gamma's shape 10,000."""


@dataclass(frozen=True)
class Distribution(ABC):
    shaped: bool  # whether the shape is estimated

    shape_parameter: ClassVar[Parameter]
    plain_shape: ClassVar[float]  # that of the member with a scale alone
    most_skewed: ClassVar[float]  # the shape that stands for the family's other limit
    skewness: ClassVar[float]  # of the member with a scale alone
    unit_sd: ClassVar[float] = 1.0  # its standard deviation at σ_u = 1

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Besides `sigma_u`."""
        return (self.shape_parameter,) if self.shaped else ()

    @property
    def plain(self) -> "Distribution":
        return replace(self, shaped=False)

    @abstractmethod
    def prior(self, sigma_u: Tensor, params: Mapping[str, Tensor]) -> Prior: ...

    @abstractmethod
    def with_mean(self, mean: Tensor, shape: Tensor) -> Prior: ...

    @abstractmethod
    def values(self, prior: Prior) -> list[Tensor]:
        """Of `sigma_u` and the `parameters`."""

    @abstractmethod
    def explain_limit(self, params: Mapping[str, float]) -> str:
        """If these values stand for a limit of the family, what that means and the remedy."""


class NormalFamily(Distribution):
    """N(μ, σ_u²) truncated to positive values (Stevenson 1980). The half-normal has μ = 0."""

    shape_parameter = Parameter("mu", "location")
    plain_shape = 4 * math.log(math.sqrt(0.5))
    most_skewed = 4 * math.log(0.99995)  # μ/σ_u is −100: nearly exponential
    skewness = (2 - math.pi / 2) / (math.pi / 2 - 1) ** 1.5
    unit_sd = math.sqrt(1 - 2 / math.pi)

    def prior(self, sigma_u: Tensor, params: Mapping[str, Tensor]) -> Prior:
        if self.shaped:
            return TruncatedNormal.of(sigma_u, params["mu"])
        return TruncatedNormal(torch.zeros_like(sigma_u[..., :1, :1]), sigma_u)

    def with_mean(self, mean: Tensor, shape: Tensor) -> Prior:
        # z is 1/c near the normal limit and 0 at c² = 1/2, and 1/z² is linear in c near the exponential limit.
        tangent = torch.expm1(-shape / 2).sqrt()
        z = tangent - 1 / tangent
        return TruncatedNormal(z, mean / truncated_mean(z))

    def values(self, prior: Prior) -> list[Tensor]:
        assert isinstance(prior, TruncatedNormal)
        return [prior.scale] + [prior.location * prior.scale] * self.shaped

    def explain_limit(self, params: Mapping[str, float]) -> str:
        z = params.get("mu", 0.0) / (params.get("sigma_u") or 1.0)
        if z > 99:
            return _LOOKS_NORMAL.format("mu grows against sigma_u", "half_normal")
        if z < -50:
            return (
                "The likelihood keeps rising as mu falls and sigma_u grows, toward an exponential distribution of "
                "inefficiency. Use distribution='exponential', or 'half_normal'."
            )
        return ""


class GammaFamily(Distribution):
    """The gamma with scale σ_u. The exponential has the shape 1, and so the mean σ_u."""

    shape_parameter = Parameter("shape", "ratio")
    plain_shape = 0.0
    most_skewed = -2 * math.log(0.05)
    skewness = 2.0

    def prior(self, sigma_u: Tensor, params: Mapping[str, Tensor]) -> Prior:
        return Gamma(sigma_u, params["shape"] if self.shaped else None)

    def with_mean(self, mean: Tensor, shape: Tensor) -> Prior:
        squared_variation = torch.exp(shape / 2)
        return Gamma(mean * squared_variation, 1 / squared_variation if self.shaped else None)

    def values(self, prior: Prior) -> list[Tensor]:
        assert isinstance(prior, Gamma)
        return [prior.scale] if prior.shape is None else [prior.scale, prior.shape]

    def explain_limit(self, params: Mapping[str, float]) -> str:
        if params.get("shape", 1.0) > 9999:
            return _LOOKS_NORMAL.format("the gamma's shape grows", "exponential")
        if params.get("shape", 1.0) < 0.0501:
            return (
                "The likelihood keeps rising as the gamma's shape falls to zero, which leaves inefficiency to a few "
                "outliers. Check those rows, or use distribution='exponential'."
            )
        return ""


class _ScaleAlone(Distribution):
    """Without a shape. Its density is zero at u = 0, so that next to no row is fully efficient."""

    def with_mean(self, mean: Tensor, shape: Tensor) -> Prior:
        return self.prior(mean / self.prior(torch.ones_like(mean), {}).mean(), {})

    def values(self, prior: Prior) -> list[Tensor]:
        return [prior.scale]

    def explain_limit(self, params: Mapping[str, float]) -> str:
        return ""


class _RayleighDistribution(_ScaleAlone):
    skewness = 2 * math.sqrt(math.pi) * (math.pi - 3) / (4 - math.pi) ** 1.5
    unit_sd = math.sqrt(2 - math.pi / 2)

    def prior(self, sigma_u: Tensor, params: Mapping[str, Tensor]) -> Prior:
        return Rayleigh(sigma_u)


class _GeneralizedExponentialDistribution(_ScaleAlone):
    skewness = 2.25 / 1.25**1.5
    unit_sd = math.sqrt(1.25)

    def prior(self, sigma_u: Tensor, params: Mapping[str, Tensor]) -> Prior:
        return GeneralizedExponential(sigma_u)


_LOOKS_NORMAL = (
    "The likelihood keeps rising as {}, and the intercept with it: the firm effects look normal, so the data do not "
    "say where the frontier is. Use distribution='{}', or on a panel a model of relative efficiency such as kalman or "
    "css."
)

DISTRIBUTIONS: dict[str, Distribution] = {
    "half_normal": NormalFamily(shaped=False),
    "truncated_normal": NormalFamily(shaped=True),
    "exponential": GammaFamily(shaped=False),
    "gamma": GammaFamily(shaped=True),
    "rayleigh": _RayleighDistribution(shaped=False),
    "generalized_exponential": _GeneralizedExponentialDistribution(shaped=False),
}
