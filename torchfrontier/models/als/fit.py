"""What the fits of `als` and `lee_schmidt` offer besides that of every model."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.driver import residuals_at
from torchfrontier.core.fit import Fit
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.models.als.projection import Projection
from torchfrontier.models.factor.fit import where_known


class ShortPanelFit(Fit):
    """The effects are `common[:, None] + loadings @ factors.mT`, with zeros for the factors that a member lacks."""

    @property
    def factors(self) -> Tensor:
        """[batch, time, p]: Θ, which is the identity in the last p periods."""
        return by_period(self, self.solution.state.factors)

    @property
    def loadings(self) -> Tensor:
        """[batch, firm, factor]. NaN for a firm with fewer periods than factors. They carry no gradients."""
        return self._split[0]

    @property
    def common(self) -> Tensor:
        """[batch, time]: the period effects or the intercept, or zero if there are none. It carries no gradients."""
        return self._split[1]

    @cached_property
    def _split(self) -> tuple[Tensor, Tensor]:
        model: Any = self.estimator

        def block(observations: Observations, estimates: Estimates) -> tuple[Tensor, Tensor]:
            at = residuals_at(model, observations, estimates)
            residual, pattern = -at.values if model.cost else at.values, at.pattern
            common, projection = (
                model.common_path(at._replace(values=residual)),
                Projection.of(at.state.factors, pattern),
            )
            loadings = projection.loadings(pattern.observed(residual - common)[:, None])[:, 0]
            return loadings.masked_fill(projection.spare < 0, torch.nan), common.mT

        loadings, common = self.from_data(block)
        loadings = loadings.masked_fill(~self.estimated[:, None, None], torch.nan)
        return loadings.to(self.panel.dtype), by_period(self, common)[..., 0]


def by_period(fit: Fit, values: Tensor) -> Tensor:
    return where_known(fit, fit.panel.mask.any(1)[..., None], values)
