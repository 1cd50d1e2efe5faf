"""What the fit of a mixture of frontiers offers."""

from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchfrontier.core.fit import Frontier
from torchfrontier.core.records import Residuals
from torchfrontier.models.composed.fit import ComposedFit, by_cell
from torchfrontier.models.latent_class.layout import ClassLayout
from torchfrontier.models.latent_class.likelihood import Mixture


class ClassState(NamedTuple):
    gain: Tensor  # in log-likelihood over the mixture without inefficiency
    point: Tensor  # of the search
    interior: Tensor
    basis: Tensor
    shares: Tensor


class LatentClassFit(ComposedFit):
    """`beta` is the classes' average, weighted by their shares. Classes run from the largest to the smallest."""

    layout: ClassLayout

    @property
    def shares(self) -> Tensor:
        """[batch, class]: the mean over the rows of each class's prior probability."""
        return torch.where(self.estimated[:, None], self.solution.state.shares, torch.nan).to(self.panel.dtype)

    @property
    def class_beta(self) -> Tensor:
        """[batch, class, k]: each class's slopes."""
        return self.params[:, self._slope_places]

    @property
    def probabilities(self) -> Tensor:
        """[batch, firm, time, class]: of each class, given the data."""
        return self._by_class[0]

    @property
    def class_efficiency(self) -> Tensor:
        """[batch, firm, time, class]: E[exp(−u) | data] against each class's frontier, were the row in that class."""
        return self._by_class[1]

    @property
    def _frontier_places(self) -> Tensor:
        """[class, 1 + k]: where among the parameters each class's intercept and slopes lie."""
        layout, device = self.layout, self.panel.device
        places = torch.arange(1 + layout.k, device=device).repeat(layout.classes, 1)
        for index, own in enumerate(layout.frontiers):
            places[index, layout.varied] = torch.arange(layout.size, device=device)[own]
        return places

    @property
    def _slope_places(self) -> Tensor:
        return self._frontier_places[:, 1:]

    @property
    def frontier(self) -> Frontier:
        """A row that moves between classes changes its intercept along with its slopes."""
        departures = self.params[:, self._frontier_places[:, 0]] - self.params[:, :1]
        intercepts = (self.probabilities * departures[:, None, None]).sum(-1)
        return super().frontier._replace(slopes=self.probabilities @ self.class_beta[:, None], time_effect=intercepts)

    @property
    def slope_sets(self) -> tuple[Tensor, Tensor]:
        places = self._slope_places
        return self.probabilities, self.cov[:, places][..., places]

    @cached_property
    def _by_class(self) -> tuple[Tensor, ...]:
        def block(at: Residuals[ClassState]) -> tuple[Tensor, ...]:
            posterior = cast(Mixture, self.estimator.inefficiency(at))
            logs = torch.broadcast_tensors(posterior.log_weights, posterior.classes.log_efficiency().clamp_max(0))
            return tuple(log.exp().movedim(1, -1) for log in logs)

        return by_cell(self, block)
