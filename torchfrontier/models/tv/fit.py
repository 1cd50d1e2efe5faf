"""What a time-varying fit offers beyond any other."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import residuals_at
from torchfrontier.core.fit import Fit, Frontier
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.numerics.within import firm_means, period_effects
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.models.factor.regression import firms_by_period
from torchfrontier.models.tv.options import TimeVaryingOptions, blocks_of, shifted_regressors, smoothed


class SlopePaths(NamedTuple):
    paths: Tensor  # [batch, time, k]: the smoothed slopes less the last period's, in standard units
    origin: Tensor | None = None  # [batch, k]: the fit's, where the rows are no longer its own


class _Errors(NamedTuple):
    slopes: Tensor  # their covariance over all periods, [batch, time × k, time × k]
    common: Tensor  # [batch, time]


class TimeVaryingFit(Fit):
    """A `Fit` with paths. They are NaN in padding, and their errors take the standard deviations as known."""

    estimator: TimeVaryingOptions

    @property
    def beta_path(self) -> Tensor:
        """[batch, time, k]: the smoothed slopes, with gradients. `beta` is the last period's."""
        return self._on_calendar(self.frontier.slopes[:, 0])

    @property
    def beta_path_std_errors(self) -> Tensor:
        """[batch, time, k]."""
        return self._on_calendar(diagonal(self._path_errors.slopes).sqrt().view(self.solution.state.paths.shape))

    @property
    def common_trend(self) -> Tensor:
        """[batch, time]: the firms' mean effect, which is how section 2 defines μ.

        With gaps it is the period effect in a regression of the effects on firms and periods, so that it does not move
        with which firms are present.
        """
        mask = self.panel.mask
        mean = self._mean_effect(torch.where(mask, self.effect, 0.0).double()[:, None], ObservationPattern.of(mask))[
            :, 0
        ]
        return torch.where(mask.any(1), mean, torch.nan).to(self.panel.dtype)

    def _mean_effect(self, effects: Tensor, pattern: ObservationPattern) -> Tensor:
        """[batch, any, firm, time], zero where unobserved -> [batch, any, time]."""
        firms = firms_by_period(pattern).clamp_min(1)[:, None]
        if pattern.complete or self.solution.first_release:
            return effects.sum(2) / firms
        periods = period_effects(effects, pattern)
        levels = firm_means(pattern.observed(effects - periods[:, :, None]), pattern)[..., 0]
        return periods + levels.sum(-1, keepdim=True) / pattern.firms[:, None, None]

    @property
    def common_trend_std_errors(self) -> Tensor:
        """[batch, time]."""
        return self._path_errors.common.to(self.panel.dtype)

    @property
    def frontier(self) -> Frontier:
        paths = self.solution.state.paths * self.estimates.scaling.scale[:, None, None]
        slopes = (self.estimates.params[:, None, self.layout.slopes] + paths)[:, None].to(self.panel.dtype)
        return super().frontier._replace(slopes=slopes, origin=self._origin)

    @property
    def slope_sets(self) -> tuple[Tensor, Tensor]:
        batch, periods, k = self.solution.state.paths.shape
        weights = torch.eye(periods, dtype=self.panel.dtype, device=self.panel.device).expand(batch, 1, -1, -1)
        return weights, self._path_errors.slopes.view(batch, periods, k, periods, k).to(self.panel.dtype)

    @cached_property
    def _origin(self) -> Tensor:
        return self.from_data(lambda observations, _: shifted_regressors(self.estimator, observations)[1]).to(
            self.panel.dtype
        )

    def likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        blocks = blocks_of(self.estimator, len(terms))
        moving = [*(terms[column] for column in blocks.varying), None]
        return blocks.firm.degree, frozenset([*terms, *((moving[place], power) for place, power in blocks.powers)])

    @property
    def diffuse_states(self) -> Tensor:
        degree = blocks_of(self.estimator, self.layout.k).firm.degree
        return ObservationPattern.of(self.panel.mask).counts.clamp_max(degree + 1).sum(-1)

    @cached_property
    def _path_errors(self) -> _Errors:
        def block(observations: Observations, estimates: Estimates) -> _Errors:
            pattern, known = observations.pattern, (estimates.solution.status <= Status.BOUNDARY)[:, None]
            residual = (at := residuals_at(self.estimator, observations, estimates)).values
            slopes, _, variance, shared, _ = smoothed(self.estimator, at, errors=True)
            loadings, firms = slopes[:, 1:].flatten(2), pattern.mask.expand_as(residual).sum(1)
            means = (
                self._mean_effect(pattern.observed(part.expand(-1, -1, *residual.shape[1:])), pattern)
                for part in shared()
            )
            own_errors = pattern.observed(variance.expand_as(residual)).sum(1) / firms.square()
            common = sum((part.square().sum(1) for part in means), own_errors).sqrt()
            cov = torch.where(known[..., None], loadings.mT @ loadings, torch.nan)
            return _Errors(cov, torch.where(known, common, torch.nan))

        return self.from_data(block)

    def _on_calendar(self, paths: Tensor) -> Tensor:
        pattern, period = ObservationPattern.of(self.panel.mask), torch.arange(paths.shape[1], device=paths.device)
        inside = (period >= pattern.first[:, None]) & (period <= pattern.last[:, None])
        return torch.where(inside[..., None], paths, torch.nan).to(self.panel.dtype)
