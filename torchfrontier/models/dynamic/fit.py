"""What a dynamic frontier offers beyond other fits."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.driver import autograd_enabled, residuals_at
from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.covariance import transformed
from torchfrontier.core.numerics.batching import detach, map_tensors
from torchfrontier.core.numerics.linalg import matvec
from torchfrontier.core.options import Between, checked, checked_level
from torchfrontier.core.records import Estimates
from torchfrontier.core.sample import Observations
from torchfrontier.models.dynamic import accuracy, paths
from torchfrontier.models.dynamic.long_run import Estimate, Transition
from torchfrontier.models.dynamic.options import DynamicOptions, by_rule, paths_of
from torchfrontier.models.dynamic.paths import Paths
from torchfrontier.models.dynamic.quadrature.rules import Rule

Values = Tensor | Sequence[float]


class EfficiencyForecast(NamedTuple):
    """[batch, firm, horizon] each, NaN for a firm that is never observed. The limits are those of efficiency."""

    efficiency: Tensor
    effect: Tensor
    lower: Tensor
    upper: Tensor


class DynamicFit(Fit):
    """None of these outputs carries a gradient."""

    estimator: DynamicOptions

    @property
    def integration_error(self) -> Tensor:
        """[batch]: the sum over firms of the absolute difference of the log-likelihood from that by a finer rule."""
        return torch.where(self.estimated, self.solution.state.error, torch.nan).to(self.panel.dtype)

    @property
    def nodes(self) -> Tensor:
        """[batch]: how many the likelihood was integrated with."""
        return by_rule(
            self.estimator,
            lambda rule, quadrature_level: torch.full_like(quadrature_level, len(rule)),
            *[self.solution.state.level] * 2,
        )

    def forecast(self, periods: int = 1, *, level: float = 0.95) -> EfficiencyForecast:
        """Each firm's efficiency in the periods after the panel's last, given its data and the parameters.

        Parameters
        ----------
        periods : int
            How many periods ahead.
        level : float
            The coverage of the intervals.

        Returns
        -------
        EfficiencyForecast
        """
        periods = checked("periods", periods, Annotated[int, Between(1, 1000)])
        level, estimator = checked_level(level), self.estimator

        def statistics(*posterior: Any) -> tuple[Tensor, ...]:
            return *paths.expectations(*posterior), *paths.limits(level)(*posterior)

        def ahead(rule: Rule, series: Paths) -> tuple[Tensor, ...]:
            return series.extended(periods).smoothed(statistics, rule.dense(), to_the_end=True)

        def block(observations: Observations, estimates: Estimates) -> EfficiencyForecast:
            pattern, state = observations.pattern, estimates.solution.state
            residual = (at := residuals_at(estimator, observations, estimates)).values
            future = pattern.last[:, None, None] + torch.arange(1, periods + 1, device=residual.device)
            effect, *logs = (
                values.gather(-1, future.expand(-1, residual.shape[1], -1))
                for values in accuracy.by_level(ahead, state.level, paths_of(estimator, at))
            )
            known = ((pattern.counts > 0) & ~estimates.params[:, :1].isnan())[..., None]
            efficiency, lower, upper = (values.clamp_max(0).exp() for values in logs)
            parts = efficiency, -effect if estimator.cost else effect, lower, upper
            return EfficiencyForecast(*(torch.where(known, part, torch.nan).to(self.panel.dtype) for part in parts))

        return self.from_data(block)

    def long_run(self, *, at: Values | None = None, level: float = 0.95) -> Estimate:
        """The mean and the median of long-run efficiency: [batch, 2] each, NaN unless |ρ| < 1.

        Parameters
        ----------
        at : Tensor or list, optional
            The values at which the variables of `delta` stay; by default their means.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Estimate
        """
        with autograd_enabled():
            return self._like_panel(self._transition(at).averages(_critical(level)))

    def long_run_density(self, efficiency: Values, *, at: Values | None = None, level: float = 0.95) -> Estimate:
        """Its density at the given efficiencies: [batch, point] each.

        Parameters
        ----------
        efficiency : Tensor or list
            The values, in (0, 1).
        at : Tensor or list, optional
            The point, as in `long_run`.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Estimate
        """
        with autograd_enabled():
            points = finite_numbers("efficiency", efficiency, self.panel.device)
            if not ((points > 0) & (points < 1)).all():
                raise SpecificationError("Each efficiency must lie strictly between 0 and 1, where the density is.")
            return self._like_panel(self._transition(at).density(points, _critical(level)))

    def half_life(self, *, level: float = 0.95) -> Estimate:
        """The periods after which half of a shock to the state is left: [batch] each.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        Estimate
        """
        return self._like_panel(self._transition(None).half_life(_critical(level)))

    def _transition(self, at: Values | None) -> Transition:
        places, solution = self.layout.places, detach(self.solution)
        params, design = self.estimates.reported.detach(), self.estimates.scaling.designs.get("delta")
        covariates = params[:, :0] if design is None else design.mean
        if at is not None:
            given = finite_numbers("at", at, self.panel.device)
            if len(given) != covariates.shape[1]:
                raise SpecificationError(
                    f"at has {count(len(given), 'value')}, and delta {count(covariates.shape[1], 'variable')}. Give "
                    "one value for each, in their order."
                )
            covariates = given.expand_as(covariates)
        choice = params.new_zeros(len(params), 3, params.shape[1])
        choice[:, 0, places["delta"]] = torch.nn.functional.pad(covariates, (1, 0), value=1.0)
        choice[:, 1, places["rho"]] = choice[:, 2, places["sigma_w"]] = 1.0
        values = matvec(choice, params)
        values[:, 1] = torch.where(solution.free[:, places["rho"].start], values[:, 1], values[:, 1].round())
        cov = torch.where(solution.free[:, :, None] & solution.free[:, None], self.cov.double(), 0.0)
        return Transition(values, transformed(cov, choice), self.estimator.link)

    def _like_panel(self, estimate: Estimate) -> Estimate:
        return map_tensors(lambda part: part.to(self.panel.dtype), estimate)


def _critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + checked_level(level)) / 2)


def finite_numbers(name: str, values: Values, device: torch.device) -> Tensor:
    numbers: Tensor | None
    try:
        # NumPy reads a labelled column by position, and its copy has no negative stride for torch to refuse.
        plain = values if isinstance(values, Tensor) else np.array(values, dtype=float)
        numbers = torch.atleast_1d(torch.as_tensor(plain, dtype=torch.float64, device=device)).clone()
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.ndim > 1 or not numbers.isfinite().all():
        raise SpecificationError(f"{name} must be a list of finite numbers, not {values!r}.")
    return numbers.detach()
