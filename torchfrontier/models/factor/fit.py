"""What a factor model's fit offers besides that of every model."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import residuals_at
from torchfrontier.core.fit import Fit, Frontier
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.models.factor.regression import Span


class FactorState(NamedTuple):
    factors: Tensor  # [batch, time, time], orthonormal, and zero beyond the dimension
    dimension: Tensor
    kappa: Tensor | None = None  # of the splines
    statistic: Tensor | None = None  # C(dimension)

    def span(self, pattern: ObservationPattern, *, every_firm: bool) -> Span:
        return Span.of(self.factors[..., : int(self.dimension.max())], pattern, every_firm=every_firm)


def where_known(fit: Fit, known: Tensor, values: Tensor) -> Tensor:
    return torch.where(known & fit.estimated[:, None, None], values, torch.nan).to(fit.panel.dtype)


class FactorFit(Fit):
    """The effects are `loadings @ factors.mT`, and leave out `common`, which is β₀(t).

    Both have zeros for the factors that only other members have.
    """

    @cached_property
    def factors(self) -> Tensor:
        """[batch, time, r], strongest first. Each has a mean square of 1 (eq. 32), and ends positive."""
        present = self.panel.mask.any(1)[..., None]
        factors = self.solution.state.factors[..., : self._width] * present.sum(1, keepdim=True).double().sqrt()
        return where_known(self, present, factors)

    @property
    def loadings(self) -> Tensor:
        """[batch, firm, factor]. NaN for a firm with fewer periods than factors. They carry no gradients."""
        return self._split[0]

    @property
    def common(self) -> Tensor:
        """[batch, time]: the period effects. It carries no gradients."""
        return self._split[1]

    @property
    def frontier(self) -> Frontier:
        return super().frontier._replace(time_effect=self.common[:, None])

    @property
    def _width(self) -> int:
        return int(self.solution.state.dimension.max())

    @cached_property
    def _split(self) -> tuple[Tensor, Tensor]:
        width, mask = self._width, self.panel.mask

        def block(observations: Observations, estimates: Estimates) -> tuple[Tensor, Tensor]:
            residual = residuals_at(self.estimator, observations, estimates).values
            span = Span.of(
                estimates.solution.state.factors[..., :width],
                observations.pattern,
                every_firm=self.solution.first_release,
            )
            common, effect = span.split(-residual if self.estimator.cost else residual)
            return span.loadings(effect), common[:, 0]

        (loadings, common), present = self.from_data(block), mask.any(1)
        determined = mask.sum(-1) >= self.solution.state.dimension[:, None]
        loadings = loadings / present.sum(-1).double().sqrt()[:, None, None]
        return where_known(self, determined[..., None], loadings), where_known(
            self, present[..., None], common[..., None]
        )[..., 0]


class SmoothedFactorFit(FactorFit):
    @property
    def kappa(self) -> Tensor:
        """[batch]: the splines' smoothing parameter."""
        return torch.where(self.estimated, self.solution.state.kappa, torch.nan).to(self.panel.dtype)
