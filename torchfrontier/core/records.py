"""The records that pass between a model and the shared steps of a fit. Every tensor starts with the batch axis."""

from typing import NamedTuple

from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.sample import Scaling
from torchfrontier.core.scanning import Scan

FIRST_RELEASE = "first_release"
"""A key in the state of a fit that release 0.1.0 saved. Such a fit keeps the intervals and tests that it had."""


class Observations(NamedTuple):
    """Some members of a panel, in the data's units, sign and dtype. Unobserved cells may hold anything."""

    y: Tensor
    x: Tensor
    z: Tensor
    coverage: Coverage


class Problem(NamedTuple):
    """What a model is handed to estimate from."""

    data: Scan  # its own scan of the standardised variables
    designs: dict[str, Tensor]  # standardised, for each parameter with terms: [batch, column, firm, time]
    usable: Tensor  # [batch]: the members that need solving
    observations: Observations
    scaling: Scaling

    @property
    def coverage(self) -> Coverage:
        return self.observations.coverage

    @property
    def resolution(self) -> Tensor:
        """[batch]: the smallest spread that can be told from zero."""
        return self.scaling.resolution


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
    state: dict[str, Tensor] = {}  # noqa: RUF012 - never changed
    """Estimates that are not parameters, such as factors. They are not converted to the data's units, and come back
    to the model beside its own parameters."""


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
    def loglik(self) -> Tensor:
        return self.solution.loglik - self.solution.density_rows * self.scaling.scale.log()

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
