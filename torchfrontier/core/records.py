"""The records that pass between a model and the shared steps of a fit. Every tensor starts with the batch axis."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations, Sample, Scaling
from torchfrontier.core.statistics import SufficientStatistics

State = TypeVar("State")
"""A model's estimates that are not parameters, such as factors: a named tuple of tensors, or None."""


class WarmStart(NamedTuple):
    """Where an earlier fit's search ended."""

    point: Tensor  # [batch, coordinate]
    wanted: Tensor  # [batch]: it ended in the interior


class Problem(NamedTuple):
    """What a model is handed to estimate from."""

    statistics: SufficientStatistics  # those that it takes of the standardised variables
    designs: dict[str, Tensor]  # standardised, for each parameter with terms: [batch, column, firm, time]
    usable: Tensor  # [batch]: the members that need solving
    observations: Observations
    scaling: Scaling
    start: WarmStart | None = None

    @property
    def pattern(self) -> ObservationPattern:
        return self.observations.pattern

    @property
    def resolution(self) -> Tensor:
        """[batch]: the smallest standard deviation that can be told from zero."""
        return self.scaling.resolution

    @property
    def sample(self) -> Sample:
        """The standardised rows, for a model whose statistics keep them, as the usual ones do."""
        assert self.statistics.series is not None
        return Sample(self.statistics.series.mT.contiguous(), self.pattern, self.designs)


class Solution(NamedTuple, Generic[State]):
    """A model's estimates, in standard units."""

    params: Tensor
    """[batch, p], in the order of the model's `Layout`."""
    at_zero: Tensor
    """[batch, p]: the standard deviations that are reported as zero. Where a formula cannot take a zero, `params` holds
    the sample's resolution instead."""
    free: Tensor
    """[batch, p]: the parameters that are estimated in the interior, and so have a standard error."""
    loglik: Tensor
    nobs_effective: Tensor
    """How many rows the likelihood is a density of, which says how it changes with the response's unit."""
    n_params: Tensor
    """What the information criteria count."""
    status: Tensor
    iterations: Tensor
    residual_dof: Tensor | None = None
    """The degrees of freedom of t statistics, where they are not normal."""
    noise: Tensor | None = None
    """The noise's standard deviation, where it is not among the parameters."""
    dimension: Tensor | None = None
    """The number of factors, where the model chooses one."""
    state: State = None  # type: ignore[assignment]
    """It is not converted to the data's units, and comes back to the model in `Residuals`."""
    point: Tensor | None = None
    """Where the search ended in its own coordinates, from which a later fit can start."""
    first_release: bool = False
    """Whether release 0.1.0 saved the fit, which then keeps the intervals and tests that it had."""

    @staticmethod
    def of(params: Tensor, nobs: Tensor, loglik: Tensor | None = None) -> "Solution[Any]":
        """Of estimates that have converged, and all have standard errors. `_replace` changes whatever else differs."""
        free, zero = torch.ones_like(params, dtype=torch.bool), torch.zeros_like(nobs, dtype=torch.long)
        loglik = torch.full_like(nobs, torch.nan) if loglik is None else loglik
        return Solution(params, ~free, free, loglik, nobs, torch.full_like(nobs, params.shape[-1]), zero, zero)


class Estimates(NamedTuple):
    """A solution together with what relates it to the data."""

    solution: Solution[Any]
    scaling: Scaling
    params: Tensor  # [batch, p], in the data's units
    nobs: Tensor

    @property
    def reported(self) -> Tensor:
        """The parameters with exact zeros on a boundary."""
        return self.params.masked_fill(self.solution.at_zero & ~self.params.isnan(), 0.0)

    @property
    def loglik(self) -> Tensor:
        return self.solution.loglik - self.solution.nobs_effective * self.scaling.scale.log()

    @property
    def noise(self) -> Tensor | None:
        return None if self.solution.noise is None else self.solution.noise * self.scaling.scale


class Residuals(NamedTuple, Generic[State]):
    """A model at given parameters, as a production frontier in the data's units."""

    values: Tensor
    """[batch, firm, time]: y − α − Xβ, reversed for a cost frontier, and zero where unobserved."""
    pattern: ObservationPattern
    params: dict[str, Tensor]
    """The model's own, by name: [batch, 1, 1], or [batch, firm, time] for one with terms."""
    state: State
    first_release: bool = False
    regressors: Tensor | None = None
    """[batch, k, firm, time], in a model whose effects need them too."""


class Prediction(NamedTuple):
    """Each broadcasts against [batch, firm, time]. Unobserved cells may hold any finite number."""

    effect: Tensor
    log_efficiency: Tensor


class Interval(NamedTuple):
    lower: Prediction
    upper: Prediction
