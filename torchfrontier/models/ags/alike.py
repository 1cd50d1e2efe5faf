"""Tests that firms are alike. At the paper's size, plain Wald tests reject a true null one time in four."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, f_tail
from torchfrontier.core.numerics.linalg import inverse_on, matvec
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.errors import equal_speeds
from torchfrontier.models.ags.method import AdjustmentState, Linearised, Method

_ITERATIONS = 200
_LEAST_SHARE, _FEWEST_DEGREES = 1 / 3, 4
"""Limits on the corrections to the test of levels, without which a noisy estimate of the bias would leave no power."""


def levels_test(wald: TestResult, rho: Tensor, bias: Tensor, error: Tensor, rows: Tensor) -> TestResult:
    """Wald's statistic for equal φᵢ, with a p-value that allows for the bias and the error of the speed.

    A level's variance is σᵢ²/(Tρ²), so the statistic is proportional to the estimated ρ². It is rescaled to ρ less its
    bias, and then taken as F, whose second degrees of freedom match the variance of that square (Satterthwaite 1946).

    rows: of the typical firm. Its σᵢ² comes from those, which inflates 1/σᵢ² as it does a t statistic's variance.
    """
    corrected = torch.maximum(rho - bias.clamp_min(0), _LEAST_SHARE * rho).clamp_min(0)
    ratio = wald.statistic / wald.df * (corrected / rho).square() * (1 - 3 / rows).clamp_min(0)
    dof = (corrected.square() / (2 * error.square())).clamp(_FEWEST_DEGREES, 1e6)
    return wald._replace(pvalue=f_tail(ratio, wald.df, dof))


def speeds_test(
    method: Method,
    covariance: Callable[[Equation, Linearised, AdjustmentState], Tensor],
    equation: Equation,
    state: AdjustmentState,
) -> TestResult:
    """The score test of equal ρᵢ: one Gauss–Newton step from the fit with one speed, under that fit's weights.

    covariance: of θ, by the estimator's `cov_type`.
    """
    theta, speeds = _with_one_speed(method, equation, state), equation.speeds
    linearised = method.linearise(equation, state._replace(theta=theta), equation.residuals(theta))
    step = -matvec(inverse_on(linearised.information, state.free), linearised.scores().sum((1, 2)))
    cov = covariance(equation, linearised, state)
    return equal_speeds((theta + step)[:, speeds], cov[:, speeds, speeds], state.free[:, speeds])


def _with_one_speed(method: Method, equation: Equation, state: AdjustmentState) -> Tensor:
    """The θ with equal speeds at which the first step's criterion is least."""
    theta, first = state.theta, equation.speeds.start
    has_speed = state.free[:, first:]

    def tied(point: Tensor) -> Tensor:
        return torch.cat([point[:, :-1], point[:, -1:].expand(-1, has_speed.shape[1])], -1)

    mean = (theta[:, first:] * has_speed).sum(-1, keepdim=True) / has_speed.sum(-1, keepdim=True)
    start, nobs = torch.cat([theta[:, :first], mean], -1), equation.rows.nobs
    free = torch.nn.functional.pad(state.free[:, :first], (0, 1), value=True)
    search = Search(
        lambda point, given: -0.5 * method.squares(tied(point), given[0]) / given[1],
        lambda _, given: 1e-10 * given[2],
        (method.summarise(equation), equation.residuals(theta).square().sum((1, 2, 3)) / nobs, nobs),
        _ITERATIONS,
    )
    bounds = Bounds(start.masked_fill(free, -torch.inf), start.masked_fill(free, torch.inf))
    return tied(search.run(Start(start, bounds, start.isfinite().all(-1) & ~state.exact)).point)
