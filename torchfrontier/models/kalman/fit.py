"""What a Kalman fit offers beyond any other."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from statistics import NormalDist
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import pose, residuals_at
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.options import Between, checked, checked_level
from torchfrontier.core.panel import pattern_of
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.models.kalman import likelihood, search, two_step, whitening
from torchfrontier.models.kalman.gains import StateSpace
from torchfrontier.models.kalman.maximisation import KalmanMaximisation
from torchfrontier.models.kalman.options import KalmanOptions, dynamics_of, second_step

_HALF_CRITICAL = 1.92
"""The fall in log-likelihood that a test at 5% can just detect."""
_FAR = 0.5


class OneStepErrors(NamedTuple):
    error: Tensor
    std_error: Tensor
    standardised: Tensor


class EffectForecast(NamedTuple):
    effect: Tensor
    lower: Tensor
    upper: Tensor


class KalmanFit(Fit):
    """A `Fit` with the filter's diagnostics and forecasts, which carry no gradient."""

    estimator: KalmanOptions

    @property
    def bic_per_observation(self) -> Tensor:
        """[batch]: the criterion of section 4.2, which counts the diffuse states of all firms as parameters."""
        nobs, counted = self.estimates.nobs, self.solution.n_params + self.diffuse_states
        return ((nobs.log() * counted - 2 * self.loglik) / nobs).to(self.panel.dtype)

    def likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        """After differences the slopes do not maximise it, so it compares with no other."""
        return object() if self.estimator.method == "differences" else super().likelihood_of(member, terms)

    @property
    def diffuse_states(self) -> Tensor:
        return whitening.diffuse_states(dynamics_of(self.estimator), pattern_of(self.panel))

    @cached_property
    def noise(self) -> Tensor:
        """Less what a control function explains of it."""
        residual = self.from_data(lambda observations, estimates: self._filtered_by(observations, estimates)[0])
        return (-residual if self.estimator.cost else residual) - self.effect.detach()

    @cached_property
    def one_step_errors(self) -> OneStepErrors:
        """Each residual less its prediction from the firm's past, [batch, firm, time]. NaN while a state is diffuse."""

        def block(observations: Observations, estimates: Estimates) -> OneStepErrors:
            residual, space = self._filtered_by(observations, estimates)
            error, variance, counted = likelihood.errors(residual, observations.pattern.mask, space)
            error, sigma = -error if self.estimator.cost else error, variance.sqrt()
            parts = (error, sigma.expand_as(error), error / sigma)
            return OneStepErrors(*(torch.where(counted > 0, part, torch.nan).to(self.panel.dtype) for part in parts))

        return self.from_data(block)

    def forecast(self, periods: int = 1, *, level: float = 0.95) -> EffectForecast:
        """Each firm's effect 1, 2, … periods after the panel's last, [batch, firm, periods], given the parameters.

        Parameters
        ----------
        periods : int
            How many periods ahead.
        level : float
            The coverage of the intervals.

        Returns
        -------
        EffectForecast
        """
        periods = checked("periods", periods, Annotated[int, Between(1, 1000)])
        critical, dynamics = NormalDist().inv_cdf((1 + checked_level(level)) / 2), dynamics_of(self.estimator)

        def block(observations: Observations, estimates: Estimates) -> EffectForecast:
            (residual, space), pattern = self._filtered_by(observations, estimates), observations.pattern
            series, mask = (torch.nn.functional.pad(part, (0, periods)) for part in (residual, pattern.mask))
            ahead = pattern.last[:, None, None] + torch.arange(1, periods + 1, device=residual.device)
            mean, variance = map_tensors(
                lambda part: part.take_along_dim(ahead, -1), likelihood.filtered(series, mask, space)
            )
            effect, margin = -mean if self.estimator.cost else mean, critical * variance.sqrt()
            known = (pattern.counts >= max(dynamics.diffuse, 1))[..., None]
            parts = (effect, effect - margin, effect + margin)
            return EffectForecast(*(torch.where(known, part, torch.nan).to(self.panel.dtype) for part in parts))

        return self.from_data(block)

    @cached_property
    def identified(self) -> Tensor:
        """[batch]: whether the data pin ρ down, so that a likelihood ratio at 5% rejects values 0.5 or more away.

        Dynamics without ρ are identified wherever they converge.
        """
        model, second = self.estimator, second_step(self.estimator)

        def block(observations: Observations, estimates: Estimates) -> Tensor:
            slopes, rho = estimates.params[:, self.layout.slopes], estimates.params[:, -1:].nan_to_num(0.0)
            problem, _ = pose(second, two_step.second_data(model, observations, slopes, estimates.solution.state))
            data = (how := KalmanMaximisation(dynamics_of(model))).data(problem)
            rivals = torch.cat([rho - _FAR, rho + _FAR, search.rho_grid(data)], -1)
            allowed = rivals.abs() < (1 if dynamics_of(model).stationary else search.STEEPEST)
            wanted = problem.usable[:, None] & allowed & ((rivals - rho).abs() > _FAR - 1e-9)
            searcher = how.search(data, model.max_iterations)
            rival = search.profile(searcher, torch.where(wanted, rivals, 0.0), wanted).nan_to_num(-torch.inf).amax(-1)
            units = data.nobs * (problem.scaling.scale / estimates.scaling.scale).log()
            return estimates.solution.loglik + units - rival > _HALF_CRITICAL

        return self.converged & self.from_data(block) if dynamics_of(model).free_rho else self.converged

    def _filtered_by(self, observations: Observations, estimates: Estimates) -> tuple[Tensor, StateSpace]:
        at = residuals_at(self.estimator, observations, estimates)
        return at.values, dynamics_of(self.estimator).of(at.params)
