"""What the two ways of estimating the equation each supply."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchfrontier.models.ags.equation import Equation


class AdjustmentState(NamedTuple):
    theta: Tensor  # [batch, p]
    free: Tensor
    exact: Tensor  # [batch]: the residuals are zero
    levels: Tensor  # φᵢ
    present: Tensor  # [batch, firm]
    above_mean: Tensor  # φᵢ less the firm's mean residual, in the data's units
    first: Any = None  # of GMM: the first step's θ, Hansen's statistic, its degrees of freedom, and the instruments
    criterion: Any = None
    df: Any = None
    instruments: Any = None
    variances: Any = None  # of GLS: each firm's, and how many firms took the pooled one
    pooled: Any = None


class AdjustmentOptimum(NamedTuple):
    theta: Tensor  # [batch, p]
    constants: Tensor | None  # [batch, firm]: cᵢ, unless differences have removed them
    exact: Tensor  # [batch]: the residuals are zero
    loglik: Tensor
    variances: Tensor | int  # how many that likelihood estimates
    status: Tensor
    iterations: Tensor
    state: dict[str, Tensor]  # the method's own fields of `AdjustmentState`


class Linearised(NamedTuple):
    """The estimates' errors to first order. Given θ, the constants' covariance is diag(variance) − shared · shared′."""

    information: Tensor  # [batch, p, p], the inverse covariance of θ
    scores: Callable[[], Tensor]  # each row's part of the first-order condition, [batch, firm, time, p]
    constants: Callable[[Tensor], Tensor]  # θ -> their estimates given θ, [batch, firm]
    variance: Tensor  # [batch, firm]
    shared: Tensor  # [batch, firm, any]


class Method(Protocol):
    def solve(self, equation: Equation, free: Tensor, usable: Tensor, resolution: Tensor) -> AdjustmentOptimum:
        """The estimates, attached to the data's graph."""

    def linearise(self, equation: Equation, state: AdjustmentState, residuals: Tensor | None = None) -> Linearised:
        """Around them.

        residuals: those that give the weights, in place of the fit's own.
        """

    def summarise(self, equation: Equation) -> Any:
        """What `squares` needs of the data."""

    def squares(self, theta: Tensor, data: Any) -> Tensor:
        """The criterion of the first step, which is a sum of squares of residuals or of their projection."""
