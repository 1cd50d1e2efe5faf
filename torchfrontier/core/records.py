"""The records that pass between a model and the shared steps of a fit. Every tensor starts with the batch axis."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations, Sample, Scaling
from torchfrontier.core.statistics import SufficientStatistics

State = TypeVar("State")
"""A model's estimates that are not parameters, such as factors: a named tuple of tensors, or None."""


class WarmStart(NamedTuple):
    """Where searches on similar data ended, in the search's own coordinates."""

    point: Tensor  # [batch, start, coordinate]
    wanted: Tensor  # [batch, start]
    inverse_hessian: Tensor | None = None  # [batch, start, coordinate, coordinate]
    surveyed: bool = False  # whether these are all the maxima that matter, and not just the highest
    estimates_only: bool = False  # whether the smaller models that tests need may be left out

    @staticmethod
    def at(point: Tensor) -> "WarmStart":
        return WarmStart(point.detach()[:, None], torch.ones_like(point[:, :1], dtype=torch.bool))

    def repeated(self, batch: int, device: torch.device) -> "WarmStart":
        """One member's for so many, or those of as many."""
        return map_tensors(lambda part: part.to(device).expand(batch, *part.shape[1:]), self)


class Problem(NamedTuple):
    """What a model is handed to estimate from.

    Attributes
    ----------
    statistics : SufficientStatistics
        Those that the model takes of the standardised variables. With the usual ones, `sample` has the rows.
    designs : dict
        Standardised, for each parameter with terms.
    usable : Tensor
        [batch]: the members that need solving.
    observations : Observations
        The data in their own units.
    scaling : Scaling
        The map between the two.
    start : WarmStart, optional
        An earlier fit's maxima.
    compiled : bool
        Whether a search may use kernels.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> class Watched(tfr.models.SFA):
    ...     def estimate(self, problem):
    ...         print(problem.sample.variables.shape)
    ...         return super().estimate(problem)
    >>> fit = Watched().fit(panel)
    torch.Size([3, 3, 40, 8])
    """

    statistics: SufficientStatistics
    designs: dict[str, Tensor]
    usable: Tensor
    observations: Observations
    scaling: Scaling
    start: WarmStart | None = None
    compiled: bool = False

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
    """A model's estimates, in standard units.

    Attributes
    ----------
    params : Tensor
        [batch, p], in the order of the model's `Layout`.
    at_zero : Tensor
        [batch, p]: the standard deviations that are reported as zero. Where a formula cannot take a zero, `params`
        holds the sample's resolution instead.
    free : Tensor
        [batch, p]: the parameters that have a standard error.
    loglik : Tensor
        [batch], or NaN.
    nobs_effective : Tensor
        How many rows the likelihood is a density of, which says how it changes with the response's unit.
    n_params : Tensor
        What the information criteria count.
    status : Tensor
        Values of `Status`.
    iterations : Tensor
        The optimiser's steps.
    residual_dof : Tensor, optional
        The degrees of freedom of t statistics, where they are not normal.
    noise : Tensor, optional
        The noise's standard deviation, where it is not among the parameters.
    dimension : Tensor, optional
        The number of factors, where the model chooses one.
    state : named tuple, optional
        Estimates that are not parameters. They stay in standard units, and come back in `Residuals`.
    restart : WarmStart, optional
        Where the search ended in its own coordinates, from which a later fit can start.
    first_release : bool
        Whether release 0.1.0 saved the fit, which then keeps the intervals and tests that it had.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> extend.Solution.of(torch.zeros(1, 2), nobs=torch.tensor([40.0])).n_params.tolist()
    [2.0]
    """

    params: Tensor
    at_zero: Tensor
    free: Tensor
    loglik: Tensor
    nobs_effective: Tensor
    n_params: Tensor
    status: Tensor
    iterations: Tensor
    residual_dof: Tensor | None = None
    noise: Tensor | None = None
    dimension: Tensor | None = None
    state: State = None  # type: ignore[assignment]
    restart: WarmStart | None = None
    first_release: bool = False

    @staticmethod
    def of(params: Tensor, nobs: Tensor, loglik: Tensor | None = None) -> "Solution[Any]":
        """Of estimates that have converged, and all have standard errors. `_replace` changes whatever else differs."""
        free, zero = torch.ones_like(params, dtype=torch.bool), torch.zeros_like(nobs, dtype=torch.long)
        loglik = torch.full_like(nobs, torch.nan) if loglik is None else loglik
        return Solution(params, ~free, free, loglik, nobs, torch.full_like(nobs, params.shape[-1]), zero, zero)


class Estimates(NamedTuple):
    """A solution together with what relates it to the data.

    Attributes
    ----------
    solution : Solution
        In standard units.
    scaling : Scaling
        The map to the data's.
    params : Tensor
        [batch, p], in the data's units.
    nobs : Tensor
        [batch].

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> tfr.estimator("fe").fit(panel).estimates.params.shape
    torch.Size([3, 2])
    """

    solution: Solution[Any]
    scaling: Scaling
    params: Tensor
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
    """A model at given parameters, as a production frontier in the data's units.

    Attributes
    ----------
    values : Tensor
        [batch, firm, time]: y − α − Xβ, reversed for a cost frontier, and zero where unobserved.
    pattern : ObservationPattern
        Which cells are observed.
    params : dict
        The model's own by name, [batch, 1, 1].
    state : named tuple or None
        That of the solution.
    first_release : bool
        Whether release 0.1.0 saved the fit, which then keeps the intervals and tests that it had.
    regressors : Tensor, optional
        In a model whose effects need them too.
    compiled : bool
        Whether kernels may be used, since no derivative is wanted.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> tfr.estimator("pitt_lee").fit(panel).from_residuals(lambda at: at.params["sigma_u"]).shape
    torch.Size([3, 1, 1])
    """

    values: Tensor
    pattern: ObservationPattern
    params: dict[str, Tensor]
    state: State
    first_release: bool = False
    regressors: Tensor | None = None
    compiled: bool = False


class Prediction(NamedTuple):
    """Effects and efficiency that broadcast against [batch, firm, time]. Unobserved cells may hold anything finite.

    Attributes
    ----------
    effect : Tensor
        The firm's term in y.
    log_efficiency : Tensor
        At most zero.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> u = torch.rand(1, 5, 1)
    >>> prediction = extend.Prediction(effect=-u, log_efficiency=-u)
    """

    effect: Tensor
    log_efficiency: Tensor


class Interval(NamedTuple):
    """Limits for a `Prediction`.

    Attributes
    ----------
    lower : Prediction
        The limits at the low end.
    upper : Prediction
        Those at the high end.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> low, high = -torch.ones(1, 5, 1), torch.zeros(1, 5, 1)
    >>> interval = extend.Interval(extend.Prediction(low, low), extend.Prediction(high, high))
    """

    lower: Prediction
    upper: Prediction
