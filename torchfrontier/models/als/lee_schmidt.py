"""The least-squares form of `als`, which with one factor is the frontier of Lee and Schmidt (1993)."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, detach, fitting
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import count
from torchfrontier.core.linalg import cross_products, inverse_on
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.models.als.chart import Chart, Form, regression
from torchfrontier.models.als.equation import Rows
from torchfrontier.models.als.fit import ShortPanelFit
from torchfrontier.models.als.projection import Projection, effects
from torchfrontier.models.als.starts import lowest
from torchfrontier.models.factor.regression import present_periods
from torchfrontier.models.least_squares import LeastSquaresEstimator, regression_solution


@dataclass(frozen=True, kw_only=True)
class LeeSchmidt(LeastSquaresEstimator):
    """yᵢₜ = β₀ + Xᵢₜβ + θₜ′αᵢ + εᵢₜ. With few periods it is consistent if ε is white noise.

    factors: how many there are.
    intercept: whether there is a β₀. Without it, the estimates depend on the units of variables that are in logs.
    constant_factor: whether one of the factors is held at a constant. If it is the only one, the model is `fe`.
    max_iterations: the most steps that the optimiser tries in each search.
    """

    factors: Annotated[int, Between(1, 20)] = 1
    intercept: bool = True
    constant_factor: bool = False
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    name = "lee_schmidt"
    _title = "Time-varying effects by least squares (Lee and Schmidt 1993)"
    _fit_type = ShortPanelFit
    _optimises = "squares"

    @property
    def _form(self) -> Form:
        levels = self.intercept and not self.constant_factor
        return Form(self.factors, int(levels), int(levels or self.constant_factor))

    def _nuisance(self, coverage: Coverage) -> Tensor:
        """How many numbers β₀, Θ and the loadings amount to."""
        form, periods = self._form, present_periods(coverage).sum(-1)
        shared = form.levels * (1 + form.factors) + form.moving * (periods - form.factors - form.levels)
        return coverage.counts.clamp_max(form.factors).sum(-1) + shared

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        informative = (coverage.counts > self.factors).sum(-1)
        return [
            Requirement(
                (informative > self.factors) & (coverage.nobs - self._nuisance(coverage) > k),
                f"There are too few rows for {count(self.factors, 'factor')}: that takes {self.factors + 1} firms "
                f"with {self.factors + 1} periods each, and more rows than there are loadings, values of factors and "
                f"slopes. Add data, drop terms, or {'ask for fewer factors' if self.factors > 1 else 'use fe'}.",
            )
        ]

    def _scan(self, sample: Sample) -> Scan:
        variables, coverage = sample.variables, sample.coverage
        means = variables.detach().sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[:, None, :, None]
        return Scan(cross_products(coverage.observed(variables.detach() - means)), series=variables.mT)

    def _solve(self, problem: Problem) -> Solution:
        _, firms, periods, k = problem.observations.x.shape
        numbers = periods * (firms * (k + 2) + periods * self.factors**2)
        return blockwise(self._solve_some, problem, size=fitting("block", numbers, problem.usable.device))

    def _solve_some(self, problem: Problem) -> Solution:
        assert problem.data.series is not None
        form, coverage, p = self._form, problem.coverage, self.factors
        origin = problem.scaling.whitening(cost=self.cost).offset * (1 - form.fixed)
        sample = _from_origin(Sample(problem.data.series.mT.contiguous(), coverage), origin)
        with torch.no_grad():
            chart, outcome = lowest(form, detach(sample), problem.resolution, problem.usable, self.max_iterations)
        frame = chart.frame(sample)
        left, coefficients, squares = regression(form, sample, frame)

        k = sample.variables.shape[1] - 1
        solution = regression_solution(coefficients[:, :k], squares, self._nuisance(coverage), problem)
        stopped = ~outcome.converged & (solution.status != Status.BOUNDARY)
        identified = problem.scaling.identifies(cross_products(left.detach()[:, : k + 1]), coverage.nobs)
        status = solution.status.masked_fill(stopped, Status.ITERATION_LIMIT).masked_fill(~identified, Status.SINGULAR)

        dimension = torch.full_like(coverage.first, p)
        anchored = Rows.of(coverage, dimension, p).anchors @ frame[..., :p]
        state = {
            "frame": frame,
            "factors": frame[..., :p] @ torch.linalg.inv_ex(anchored).inverse,
            "space": chart.space,
            "rotation": chart.rotation,
            "origin": origin,
            "resolution": problem.resolution,
        }
        return solution._replace(status=status, iterations=outcome.iterations, state=state)

    def _level(self, residual: Tensor, coverage: Coverage, frame: Tensor) -> Tensor:
        """The coefficient [batch, 0 or 1, 1] on the direction that the intercept adds to the factors."""
        return regression(self._form, Sample(residual[:, None], coverage), frame)[1][..., None]

    def _common(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        frame = own["frame"]
        intercept = self._level(residual, coverage, frame) / frame[..., self.factors :].sum(1)[..., None]
        return intercept.sum(1, keepdim=True).expand(-1, -1, frame.shape[1])

    def _effects(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        frame, p = own["frame"], self.factors
        if not self._form.moving:
            return residual.sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[..., None]
        return effects(residual, (frame[..., p:] @ self._level(residual, coverage, frame)).mT, frame[..., :p], coverage)

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        assert solution.noise is not None and solution.residual_dof is not None
        state, coverage = solution.state, sample.coverage
        if not solution.params.shape[-1]:
            return torch.diag_embed(solution.params)
        sample = _from_origin(sample, state["origin"])
        chart = Chart.at(self._form, sample, state["resolution"], state["space"], state["rotation"])
        projection = Projection.of(state["frame"][..., : self.factors], coverage)
        residual = projection.outside(chart.residual(chart.coefficients, state["frame"]))[:, 0]
        # Least squares on these regressors has the same weights on ε.
        weights = chart.influence()
        regressors = (inverse_on(cross_products(weights), solution.free) @ weights.flatten(2)).view(weights.shape)
        return self._regression_covariance(regressors, residual, coverage, solution.noise, solution.residual_dof)

    def _explain_singularity(self) -> str:
        return "The factors leave nothing of some combination of the terms. Drop a term, or ask for fewer factors."


def _from_origin(sample: Sample, origin: Tensor) -> Sample:
    """Standardised variables are centred, which only a model that holds a constant can ignore."""
    return sample._replace(variables=sample.coverage.observed(sample.variables - origin[..., None]))
