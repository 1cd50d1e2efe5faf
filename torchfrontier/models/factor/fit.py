"""What a factor model's fit offers besides that of every model."""

from functools import cached_property

import torch
from torch import Tensor

from torchfrontier.core.fit import Fit
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.models.factor.regression import Span


class LoadingsFit(Fit):
    """A fit that splits y − Xβ into a part that all firms share, each firm's mix of factors, and noise."""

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
        raise NotImplementedError

    def _where(self, known: Tensor, values: Tensor) -> Tensor:
        return torch.where(known & self._estimated[:, None, None], values, torch.nan).to(self.panel.dtype)


class FactorFit(LoadingsFit):
    """The effects are `loadings @ factors.mT`, and leave out `common`, which is β₀(t).

    Both have zeros for the factors that only other members have.
    """

    @cached_property
    def factors(self) -> Tensor:
        """[batch, time, r], strongest first. Each has a mean square of 1 (eq. 32), and ends positive."""
        present = self.panel.mask.any(1)[..., None]
        factors = self._solution.state["factors"][..., : self._width] * present.sum(1, keepdim=True).double().sqrt()
        return self._where(present, factors)

    @property
    def _time_effect(self) -> Tensor:
        return self.common[:, None]

    @property
    def _width(self) -> int:
        return int(self._solution.state["dimension"].max())

    @cached_property
    def _split(self) -> tuple[Tensor, Tensor]:
        width, mask = self._width, self.panel.mask

        def block(observations: Observations, estimates: Estimates) -> tuple[Tensor, Tensor]:
            residual, own = self.estimator._residual(observations, estimates.params, estimates.solution.state)
            span = Span.of(own["factors"][..., :width], observations.coverage, every_firm=self._first_release)
            common, effect = span.split(-residual if self.estimator.cost else residual)
            return span.loadings(effect), common[:, 0]

        (loadings, common), present = self._from_data(block), mask.any(1)
        determined = mask.sum(-1) >= self._solution.state["dimension"][:, None]
        loadings = loadings / present.sum(-1).double().sqrt()[:, None, None]
        return self._where(determined[..., None], loadings), self._where(present[..., None], common[..., None])[..., 0]


class SmoothedFactorFit(FactorFit):
    @property
    def kappa(self) -> Tensor:
        """[batch]: the splines' smoothing parameter."""
        return torch.where(self._estimated, self._solution.state["kappa"], torch.nan).to(self.panel.dtype)
