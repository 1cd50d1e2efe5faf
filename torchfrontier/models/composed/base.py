"""What all composed-error models share: scores from the distribution of inefficiency given the data, and tests."""

import sys
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import Nesting
from torchfrontier.core.likelihood import LikelihoodEstimator, profiled
from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import cholesky, identity_like
from torchfrontier.core.optimise.derivatives import Objective
from torchfrontier.core.optimise.search import hessian_on
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Residuals
from torchfrontier.core.sample import Observations
from torchfrontier.models.composed import hypotheses
from torchfrontier.models.composed.distributions import DistributionName
from torchfrontier.models.composed.likelihood import Inefficiency

SIGMA_V = Parameter(
    "sigma_v",
    "scale",
    at_zero="the model finds no noise, so all of a firm's distance from the frontier, measurement error included, "
    "counts as inefficiency.",
)
SIGMA_U = Parameter(
    "sigma_u",
    "scale",
    at_zero="the residuals show no inefficiency, so every firm scores 1 and the slopes are those of pooled least "
    "squares. If they are skewed the wrong way, check that cost= matches the frontier.",
    suspect_at_zero=True,
)
PINNED = "A few rows then pin the frontier down, and its standard errors are far too small: bootstrap them."
LEAST_NOISE = 1e-4
"""A σ_v below this share of the pooled residuals' standard deviation counts as zero."""
_LEAST_CURVATURE = 1e-5


@dataclass(frozen=True, kw_only=True)
class OneSidedEstimator(Estimator):
    """y = α + Xβ + v − u, with u ≥ 0. Efficiency is E[exp(−u) | data], and the effect is −E[u | data]."""

    @abstractmethod
    def inefficiency(self, at: Residuals[Any]) -> Inefficiency:
        """The distribution of uᵢₜ given the data."""

    def predict(self, at: Residuals[Any]) -> Prediction:
        posterior = self.inefficiency(at)
        return Prediction(-posterior.mean(), posterior.log_efficiency())

    def interval(self, at: Residuals[Any], level: float) -> Interval:
        posterior = self.inefficiency(at)
        lower, upper = (-posterior.quantile(0.5 + half) for half in (level / 2, -level / 2))
        return Interval(Prediction(lower, lower), Prediction(upper, upper))

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        return -self.inefficiency(at).quantile(random.uniform(*at.values.shape))

    def tests(self) -> dict[str, Hypothesis]:
        return {"skewness": hypotheses.skewness("pooled")}


@dataclass(frozen=True, kw_only=True)
class ComposedEstimator(OneSidedEstimator, LikelihoodEstimator):
    """A composed-error model that is fitted by maximum likelihood.

    Parameters
    ----------
    distribution : {"half_normal", "truncated_normal", "exponential", "gamma"}
        Of inefficiency. For the two normals, `sigma_u` and `mu` belong to the normal before it is truncated at zero.
        For the exponential and the gamma, `sigma_u` is the scale.
    """

    distribution: DistributionName = "half_normal"

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """Without inefficiency a gamma's shape stays at 1. Toward zero it would let any scale pass for none."""
        places, free = self.parameters(observations.x.shape[-1]).places, torch.ones_like(estimates.solution.free)
        if "shape" in places and "sigma_u" in places:
            free[:, places["shape"]] = estimates.params[:, places["sigma_u"]] > 0
        if "selection" in places:  # the probit's estimates do not maximise this likelihood
            free[:, places["selection"]] = False
        if "scaling" in places:  # a profile steps in standard units, far from which a multiplier can put σ_u
            sigma_u = estimates.solution.params[:, places["sigma_u"], None]
            wanted = wanted._replace(sides=wanted.sides & ((sigma_u == 0) | ((sigma_u > 1e-3) & (sigma_u < 1e2))))
        return profiled(self, observations, estimates, wanted, free)


def concepts(distribution: str) -> dict[str, str]:
    if distribution in ("rayleigh", "generalized_exponential"):
        return {"sigma_u": f"scale of the {distribution} distribution"}
    return {"sigma_u": "scale of the exponential or gamma"} if distribution in ("exponential", "gamma") else {}


def nesting(distribution: str, *special_cases: str, **traits: object) -> Nesting:
    """A distribution without its shape is a special case of the one with it."""
    plain = {"truncated_normal": "half_normal", "gamma": "exponential"}
    return Nesting(
        special_cases,
        lambda _: {"distribution": distribution, **traits},
        {"distribution": plain[distribution]} if distribution in plain else {},
    )


def members_at_once(cells: Tensor, width: int = 1) -> int:
    """How many members with these cells [batch, firm, time] are worked on together.

    width: about how many numbers the model holds for each cell, in units of the plainest model's.
    """
    return items_per_block("tile", 4 * width * cells.shape[1] * cells.shape[2], cells.device)


def is_flat(objective: Objective, point: Tensor, data: object, free: Tensor, block: int = sys.maxsize) -> Tensor:
    """Whether the objective has next to no curvature in some direction, as on its way to a limit at infinity.

    Coordinates are of order one, so at a maximum worth the name their standard errors are far below the few hundred
    that this stands for.
    """
    return lacks_curvature(-hessian_on(objective, point, data, free, block), free)


def lacks_curvature(curvature: Tensor, free: Tensor) -> Tensor:
    curvature = torch.where(free[:, :, None] & free[:, None, :], curvature, identity_like(curvature))
    return ~cholesky(curvature - _LEAST_CURVATURE * identity_like(curvature))[1]
