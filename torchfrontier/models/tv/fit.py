"""What a time-varying fit offers beyond any other."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.fit import Fit
from torchfrontier.core.linalg import diagonal
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.core.status import Status
from torchfrontier.models.factor.regression import firms_by_period
from torchfrontier.models.two_way import period_effects

if TYPE_CHECKING:
    from torchfrontier.models.tv.estimator import TimeVarying


class _Errors(NamedTuple):
    slopes: Tensor  # their covariance over all periods, [batch, time × k, time × k]
    common: Tensor  # [batch, time]


class TimeVaryingFit(Fit):
    """A `Fit` with paths. They are NaN in padding, and their errors take the spreads as known."""

    estimator: TimeVarying

    @property
    def beta_path(self) -> Tensor:
        """[batch, time, k]: the smoothed slopes, with gradients. `beta` is the last period's."""
        return self._on_calendar(self._slopes_by_cell[:, 0])

    @property
    def beta_path_std_errors(self) -> Tensor:
        """[batch, time, k]."""
        return self._on_calendar(diagonal(self._path_errors.slopes).sqrt().view(self._solution.state["paths"].shape))

    @property
    def common_trend(self) -> Tensor:
        """[batch, time]: the firms' mean effect, which is how section 2 defines μ.

        With gaps it is the period effect in a regression of the effects on firms and periods, so that it does not move
        with which firms are present.
        """
        mask = self.panel.mask
        mean = self._mean_effect(torch.where(mask, self.effect, 0.0).double()[:, None], Coverage.of(mask))[:, 0]
        return torch.where(mask.any(1), mean, torch.nan).to(self.panel.dtype)

    def _mean_effect(self, effects: Tensor, coverage: Coverage) -> Tensor:
        """[batch, any, firm, time], zero where unobserved -> [batch, any, time]."""
        firms = firms_by_period(coverage).clamp_min(1)[:, None]
        if coverage.complete or self._first_release:
            return effects.sum(2) / firms
        periods = period_effects(effects, coverage)
        levels = coverage.observed(effects - periods[:, :, None]).sum(-1) / coverage.counts.clamp_min(1)[:, None]
        return periods + levels.sum(-1, keepdim=True) / coverage.firms[:, None, None]

    @property
    def common_trend_std_errors(self) -> Tensor:
        """[batch, time]."""
        return self._path_errors.common.to(self.panel.dtype)

    @property
    def _slopes_by_cell(self) -> Tensor:
        paths = self._solution.state["paths"] * self._estimates.scaling.scale[:, None, None]
        return (self._estimates.params[:, None, self._layout.slopes] + paths)[:, None].to(self.panel.dtype)

    @property
    def _slope_sets(self) -> tuple[Tensor, Tensor]:
        batch, periods, k = self._solution.state["paths"].shape
        weights = torch.eye(periods, dtype=self.panel.dtype, device=self.panel.device).expand(batch, 1, -1, -1)
        return weights, self._path_errors.slopes.view(batch, periods, k, periods, k).to(self.panel.dtype)

    @cached_property
    def _origin(self) -> Tensor:
        return self._from_data(lambda observations, _: self.estimator._shifted(observations)[1]).to(self.panel.dtype)

    def _likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        blocks = self.estimator._blocks(len(terms))
        moving = [*(terms[column] for column in blocks.varying), None]
        return blocks.firm.degree, frozenset([*terms, *((moving[place], power) for place, power in blocks.powers)])

    @property
    def _diffuse_states(self) -> Tensor:
        degree = self.estimator._blocks(self._layout.k).firm.degree
        return Coverage.of(self.panel.mask).counts.clamp_max(degree + 1).sum(-1)

    @cached_property
    def _path_errors(self) -> _Errors:
        def block(observations: Observations, estimates: Estimates) -> _Errors:
            coverage, known = observations.coverage, (estimates.solution.status <= Status.BOUNDARY)[:, None]
            residual, own = self.estimator._residual(observations, estimates.params, {})
            slopes, effect, variance = self.estimator._smooth(residual, coverage, own, errors=True)
            loadings, firms = slopes[:, 1:].flatten(2), coverage.pattern.expand_as(residual).sum(1)
            shared = self._mean_effect(coverage.observed(effect[:, 1:].expand(-1, -1, *residual.shape[1:])), coverage)
            own_errors = coverage.observed(variance.expand_as(residual)).sum(1) / firms.square()
            common = (shared.square().sum(1) + own_errors).sqrt()
            cov = torch.where(known[..., None], loadings.mT @ loadings, torch.nan)
            return _Errors(cov, torch.where(known, common, torch.nan))

        return self._from_data(block)

    def _on_calendar(self, paths: Tensor) -> Tensor:
        coverage, period = Coverage.of(self.panel.mask), torch.arange(paths.shape[1], device=paths.device)
        inside = (period >= coverage.first[:, None]) & (period <= coverage.last[:, None])
        return torch.where(inside[..., None], paths, torch.nan).to(self.panel.dtype)
