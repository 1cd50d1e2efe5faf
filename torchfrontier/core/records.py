"""The records that pass between a model and the shared steps of a fit. Every tensor starts with the batch axis."""

from typing import NamedTuple

from torch import Tensor

from torchfrontier.core.sample import Scaling


class Solution(NamedTuple):
    """A model's estimates, in standard units."""

    params: Tensor
    """[batch, p], in the order of the model's `Layout`."""
    at_zero: Tensor
    """[batch, p]: the spreads that are reported as zero. Where a formula cannot take a zero, `params` holds the
    sample's resolution instead."""
    free: Tensor
    """[batch, p]: the parameters that are estimated in the interior, and so have a standard error."""
    loglik: Tensor
    density_rows: Tensor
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


class Estimates(NamedTuple):
    """A solution together with what relates it to the data."""

    solution: Solution
    scaling: Scaling
    params: Tensor  # [batch, p], in the data's units
    nobs: Tensor

    @property
    def reported(self) -> Tensor:
        """The parameters with exact zeros on a boundary."""
        return self.params.masked_fill(self.solution.at_zero & ~self.params.isnan(), 0.0)

    @property
    def noise(self) -> Tensor | None:
        return None if self.solution.noise is None else self.solution.noise * self.scaling.scale


class Prediction(NamedTuple):
    """Each broadcasts against [batch, firm, time]. Unobserved cells may hold any finite number."""

    effect: Tensor
    log_efficiency: Tensor


class Interval(NamedTuple):
    lower: Prediction
    upper: Prediction
