"""What all composed-error models share: scores from the distribution of inefficiency given the data, and tests."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.batching import fitting
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.derivatives import Objective, hessian
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.hypotheses import Hypothesis
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.linalg import cholesky, identity_like
from torchfrontier.core.model import Requirement
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Interval, Prediction
from torchfrontier.likelihoods.composed import Inefficiency
from torchfrontier.models.composed import hypotheses
from torchfrontier.models.composed.distributions import DISTRIBUTIONS, Distribution, DistributionName
from torchfrontier.models.composed.fit import ComposedFit

SIGMA_V = Parameter(
    "sigma_v",
    "spread",
    at_zero="the model finds no noise, so all of a firm's distance from the frontier, measurement error included, "
    "counts as inefficiency.",
)
SIGMA_U = Parameter(
    "sigma_u",
    "spread",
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

    _fit_type = ComposedFit
    _intercept = True
    _simulates = True

    @property
    def _gives_intervals(self) -> bool:
        return True

    def _concept(self, name: str) -> str:
        scaled = getattr(self, "distribution", "") in ("exponential", "gamma")
        return "scale of the exponential or gamma" if scaled and "sigma_u" in name else ""

    @abstractmethod
    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Inefficiency:
        """The distribution of uᵢₜ given the data."""

    @property
    def _width(self) -> int:
        """About how many numbers the model holds for each cell, in units of the plainest model's."""
        return 1

    def _members(self, cells: Tensor) -> int:
        """How many members with these cells [batch, firm, time] are worked on at once."""
        return fitting("tile", 4 * self._width * cells.shape[1] * cells.shape[2], cells.device)

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        size = self._layout(k).size
        return [
            Requirement(coverage.nobs > size, f"There are too few rows for {size} parameters. Add data or drop terms.")
        ]

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        posterior = self._posterior(residual, coverage, own)
        return Prediction(-posterior.mean(), posterior.log_efficiency())

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        posterior = self._posterior(residual, coverage, own)
        lower, upper = (-posterior.quantile(0.5 + half) for half in (level / 2, -level / 2))
        return Interval(Prediction(lower, lower), Prediction(upper, upper))

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return -self._posterior(residual, coverage, own).quantile(random.uniform(*residual.shape))

    def _moments_before_data(self, coverage: Coverage, own: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """E[u], Var[u] and E[exp(−u)] given the determinants alone, in a model that has some."""
        raise NotImplementedError

    def _tests(self) -> dict[str, Hypothesis]:
        return super()._tests() | {"skewness": hypotheses.skewness("pooled")}


@dataclass(frozen=True, kw_only=True)
class ComposedEstimator(OneSidedEstimator, LikelihoodEstimator):
    """A composed-error model that is fitted by maximum likelihood.

    distribution: of inefficiency. For the two normals, `sigma_u` and `mu` belong to the normal before it is truncated
        at zero. For the exponential and the gamma, `sigma_u` is the scale.
    """

    distribution: DistributionName = "half_normal"

    @property
    def _distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.distribution]

    @property
    @abstractmethod
    def _restrictions(self) -> int:
        """How many parameters the model loses without inefficiency."""

    def _tests(self) -> dict[str, Hypothesis]:
        return super()._tests() | {"inefficiency": hypotheses.no_inefficiency(self._restrictions)}

    def _profiled(self, layout: Layout, params: Tensor) -> Tensor:
        """Without inefficiency a gamma's shape stays at 1. Toward zero it would let any scale pass for none."""
        free = super()._profiled(layout, params)
        if "shape" in layout.places and "sigma_u" in layout.places:
            free[:, layout.places["shape"]] = params[:, layout.places["sigma_u"]] > 0
        return free


def is_flat(objective: Objective, point: Tensor, data: object, free: Tensor) -> Tensor:
    """Whether the objective has next to no curvature in some direction, as on its way to a limit at infinity.

    Coordinates are of order one, so at a maximum worth the name their standard errors are far below the few hundred
    that this stands for.
    """
    curvature = -hessian(objective, point, data)
    curvature = torch.where(free[:, :, None] & free[:, None, :], curvature, identity_like(curvature))
    return ~cholesky(curvature - _LEAST_CURVATURE * identity_like(curvature))[1]
