"""Common correlated effects (Pesaran 2006; Kneip and Sickles 2010, §4.7.3).

bᵢ = (Xᵢ′MXᵢ)⁻¹Xᵢ′Myᵢ,    M = I − H(H′H)⁻¹H′,    Hₜ = [1, ȳₜ, x̄ₜ′]
"""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.numerics.batching import members_in
from torchfrontier.core.numerics.linalg import inverse_on, least_squares, matvec
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample, Scaling, combination
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.cce.averages import AveragesState, FirmRegressions, mean_slopes
from torchfrontier.models.factor.base import statistics_of_whole
from torchfrontier.models.factor.forecasting import factor_outlook
from torchfrontier.models.linear.least_squares import LeastSquaresEstimator, project, regression_solution

_FEWEST_FIRMS = 3
_WORDING = Wording(
    "firm effects and cross-section averages",
    "is the same for all firms in each period, or does not change over time within any firm",
    f"Fewer than {_FEWEST_FIRMS} firms have slopes of their own: every term must vary within a firm. Drop the terms "
    "that do not, or use method='pooled'.",
)


class CCEFit(Fit):
    @cached_property
    def firm_slopes(self) -> Tensor:
        """[batch, firm, k]: bᵢ, or NaN for a firm with too few rows or too little variation. They carry no gradient."""

        def block(observations: Observations, estimates: Estimates) -> Tensor:
            sample = standardised(self.estimator, observations, estimates.scaling)
            slopes, known = FirmRegressions.of(sample, estimates.solution.state).own_slopes()
            unit, pooled = estimates.scaling.slopes()
            return torch.where(known[..., None], slopes @ unit.mT + pooled[:, None], torch.nan)

        return self.from_data(block).masked_fill(~self.estimated[:, None, None], torch.nan).to(self.panel.dtype)


@dataclass(frozen=True, kw_only=True)
class CCE(LeastSquaresEstimator):
    """yᵢₜ = Xᵢₜβ + aᵢ + λᵢ′fₜ + vᵢₜ, where the periods' averages of y and X stand in for the common factors f.

    The number of factors is never chosen. A firm's effect is the projection of its residuals on those averages.

    Parameters
    ----------
    method : {"pooled", "mean_group"}
        One "pooled" regression, or the mean of the firms' own slopes.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 12)
    >>> tfr.models.CCE(method="mean_group").fit(tfr.Panel(drawn.y, drawn.x)).firm_slopes.shape
    torch.Size([1, 60, 2])
    """

    method: Literal["pooled", "mean_group"] = "pooled"

    name = "cce"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Common correlated effects (Pesaran 2006)",
            benchmark="best_firm",
            trim=self.trim,
            cov_types=("hessian", "cluster"),
            derivatives=sys.maxsize,  # the estimates have a closed form
            fit_type=CCEFit,
            state_type=AveragesState,
            wording=_WORDING,
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        pooled = self.method == "pooled"
        fewest, remedy = (k + 3, "use ife or fe") if pooled else (2 * k + 4, "use method='pooled'")
        spare = (pattern.counts - (k + 2)).clamp_min(0)
        return [
            Requirement(
                ((pattern.counts >= fewest).sum(-1) >= _FEWEST_FIRMS) & (spare.sum(-1) - spare.amax(-1) > k),
                f"There are too few rows: each firm's effect uses {k + 2} of its rows, and at least {_FEWEST_FIRMS} "
                f"firms must have {fewest} or more, with some to spare for the slopes. Add periods, drop terms, or "
                f"{remedy}.",
            )
        ]

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_in("block", x) if step == "estimate" else super().block_size(step, x)

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        def of_whole(sample: Sample) -> SufficientStatistics:
            state = AveragesState.of(sample)
            products, spare = FirmRegressions.of(sample, state)
            series = torch.cat([products.flatten(2), spare[..., None]], -1).mT
            return SufficientStatistics(products.sum(1), state.functions, series)

        return statistics_of_whole(of_whole, observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[Any]:
        gram, functions, series, _ = problem.statistics
        assert functions is not None and series is not None
        firms = FirmRegressions(series[:, :-1].mT.unflatten(2, gram.shape[1:]), series[:, -1].detach())
        if self.method == "pooled":
            beta, known = least_squares(gram)[0], firms.spare > 0
        else:
            slopes, known = firms.own_slopes()
            beta = mean_slopes(slopes, known)
        counted = known.sum(-1).double()
        squares = (combination(beta) * matvec(gram, combination(beta))).sum(-1)
        # H holds the mean residual, so what it leaves sums to zero over the firms, which costs one firm's rows.
        nuisance = problem.pattern.nobs - firms.spare.sum(-1) + firms.spare.amax(-1)
        solution = regression_solution(beta, squares, nuisance, problem)
        status = solution.status.masked_fill(counted < _FEWEST_FIRMS, Status.SINGULAR)
        return solution._replace(status=status, residual_dof=counted - 1, state=AveragesState(functions))

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """Pesaran's, from the scatter of the firms' own slopes. It holds for any noise, and if the slopes differ."""
        solution, pattern = estimates.solution, observations.pattern
        firms = FirmRegressions.of(standardised(self, observations, estimates.scaling), solution.state)
        slopes, known = firms.own_slopes()
        mean = mean_slopes(slopes, known)
        if self.method == "mean_group":
            counted, influence = known, (slopes - mean[:, None]) * known[..., None] / known.sum(-1)[:, None, None]
        else:
            # Aᵢ(bᵢ − b̄) needs no bᵢ, and the pooled slopes replace a b̄ that would leave firms out.
            counted = firms.spare > 0
            centre = torch.where((known == counted).all(-1, keepdim=True), mean, solution.params)
            scores = matvec(firms.products[:, :, :-1], combination(centre)[:, None])
            influence = scores @ inverse_on(firms.products.sum(1)[:, :-1, :-1], solution.free)
        if self.cov_type == "cluster":
            influence, counted = pattern.by_cluster(influence), pattern.by_cluster(counted.double()) > 0
        number = counted.sum(-1).double()[:, None, None]
        cov = influence.mT @ influence * torch.where(number > 1, number / (number - 1), torch.nan)
        assert solution.noise is not None
        return cov.masked_fill((solution.noise == 0)[:, None, None], 0.0)

    def predict(self, at: Residuals[AveragesState]) -> Prediction:
        return against_best(project(at.values[:, None], at.state.basis(at.pattern))[:, 0], at.pattern, self.trim)

    def outlook(self, extension: Extension) -> Outlook:
        at = extension.residuals(self, extension.fitted)
        functions = extension.on_calendar(at.state.functions)
        return factor_outlook(extension, at.values, torch.zeros_like(at.values[:, :1]), functions, in_frontier=False)

    def carried(self, extension: Extension) -> Extension:
        """The other rows count in the averages."""
        return extension.with_state(AveragesState.of(standardised(self, extension.wider, extension.estimates.scaling)))
