"""The least-squares form of `als`, which with one factor is the frontier of Lee and Schmidt (1993)."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import count
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.info import ModelInfo, Nesting, Wording
from torchfrontier.core.numerics.batching import blockwise, detach, items_per_block
from torchfrontier.core.numerics.linalg import cross_products, inverse_on
from torchfrontier.core.numerics.within import firm_means, within
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.als.equation import MomentRows
from torchfrontier.models.als.fit import ShortPanelFit
from torchfrontier.models.als.projection import Projection, effects, orthonormal_columns
from torchfrontier.models.als.reparameterisation import FactorForm, SubspaceReparameterisation, regression
from torchfrontier.models.als.starts import lowest
from torchfrontier.models.factor.base import NOTHING_LEFT
from torchfrontier.models.factor.forecasting import factor_outlook, with_new_periods
from torchfrontier.models.factor.regression import present_periods
from torchfrontier.models.linear.least_squares import LeastSquaresEstimator, regression_covariance, regression_solution


class FrameState(NamedTuple):
    factors: Tensor  # Θ, [batch, time, p]
    frame: Tensor  # an orthonormal basis for them and the intercept
    space: Tensor  # with the rotation, where the search ended
    rotation: Tensor
    origin: Tensor  # of the standardised variables
    resolution: Tensor


@dataclass(frozen=True, kw_only=True)
class LeeSchmidt(LeastSquaresEstimator):
    """yᵢₜ = β₀ + Xᵢₜβ + θₜ′αᵢ + εᵢₜ. With few periods it is consistent if ε is white noise.

    Parameters
    ----------
    factors : int
        How many there are.
    intercept : bool
        Whether there is a β₀. Without it, the estimates depend on the units of variables that are in logs.
    constant_factor : bool
        Whether one of the factors is held at a constant. If it is the only one, the model is `fe`.
    max_iterations : int
        The most steps that the optimiser tries in each search.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.LeeSchmidt().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    factors: Annotated[int, Between(1, 20)] = 1
    intercept: bool = True
    constant_factor: bool = False
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    name = "lee_schmidt"

    @property
    def info(self) -> ModelInfo:
        # Noisy loadings inflate the likelihood ratio for a restriction on the factors.
        traits = {"factors": self.factors, "constant_factor": self.constant_factor, "intercept": self.intercept}
        return ModelInfo(
            title="Time-varying effects by least squares (Lee and Schmidt 1993)",
            criterion="ls",
            benchmark="best_firm",
            trim=self.trim,
            derivatives=2,
            fit_type=ShortPanelFit,
            state_type=FrameState,
            nests=Nesting(traits=lambda _: traits),
            wording=Wording(singular=NOTHING_LEFT),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k)

    @property
    def _form(self) -> FactorForm:
        levels = self.intercept and not self.constant_factor
        return FactorForm(self.factors, int(levels), int(levels or self.constant_factor))

    def _nuisance(self, pattern: ObservationPattern) -> Tensor:
        """How many numbers β₀, Θ and the loadings amount to."""
        form, periods = self._form, present_periods(pattern).sum(-1)
        shared = form.levels * (1 + form.factors) + form.moving * (periods - form.factors - form.levels)
        return pattern.counts.clamp_max(form.factors).sum(-1) + shared

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        informative = (pattern.counts > self.factors).sum(-1)
        return [
            Requirement(
                (informative > self.factors) & (pattern.nobs - self._nuisance(pattern) > k),
                f"There are too few rows for {count(self.factors, 'factor')}: that takes {self.factors + 1} firms "
                f"with {self.factors + 1} periods each, and more rows than there are loadings, values of factors and "
                f"slopes. Add data, drop terms, or {'ask for fewer factors' if self.factors > 1 else 'use fe'}.",
            )
        ]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        def of_tile(sample: Sample) -> SufficientStatistics:
            gram = cross_products(within(sample.variables.detach(), sample.pattern))
            return SufficientStatistics(gram, series=sample.variables.mT)

        return standardised_statistics(of_tile, observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[Any]:
        _, firms, periods, k = problem.observations.x.shape
        numbers = periods * (firms * (k + 2) + periods * self.factors**2)
        return blockwise(self._solve_some, problem, size=items_per_block("block", numbers, problem.usable.device))

    def _solve_some(self, problem: Problem) -> Solution[FrameState]:
        form, pattern, p = self._form, problem.pattern, self.factors
        origin = problem.scaling.whitening(cost=self.cost).offset * (1 - form.fixed)
        sample = _from_origin(problem.sample, origin)
        with torch.no_grad():
            reparam, result = lowest(form, detach(sample), problem.resolution, problem.usable, self.max_iterations)
        frame = reparam.frame(sample)
        left, coefficients, squares = regression(form, sample, frame)

        k = sample.variables.shape[1] - 1
        solution = regression_solution(coefficients[:, :k], squares, self._nuisance(pattern), problem)
        stopped = ~result.converged & (solution.status != Status.BOUNDARY)
        identified = problem.scaling.identifies(cross_products(left.detach()[:, : k + 1]), pattern.nobs)
        status = solution.status.masked_fill(stopped, Status.ITERATION_LIMIT).masked_fill(~identified, Status.SINGULAR)

        dimension = torch.full_like(pattern.first, p)
        anchored = MomentRows.of(pattern, dimension, p).anchors @ frame[..., :p]
        factors = frame[..., :p] @ torch.linalg.inv_ex(anchored).inverse
        state = FrameState(factors, frame, reparam.space, reparam.rotation, origin, problem.resolution)
        return solution._replace(status=status, iterations=result.iterations, state=state)

    def _level(self, residual: Tensor, pattern: ObservationPattern, frame: Tensor) -> Tensor:
        """The coefficient [batch, 0 or 1, 1] on the direction that the intercept adds to the factors."""
        return regression(self._form, Sample(residual[:, None], pattern), frame)[1][..., None]

    def common_path(self, at: Residuals[FrameState]) -> Tensor:
        """β₀, [batch, 1, time]."""
        frame = at.state.frame
        intercept = self._level(at.values, at.pattern, frame) / frame[..., self.factors :].sum(1)[..., None]
        return intercept.sum(1, keepdim=True).expand(-1, -1, frame.shape[1])

    def predict(self, at: Residuals[FrameState]) -> Prediction:
        (residual, pattern), frame, p = at[:2], at.state.frame, self.factors
        if not self._form.moving:
            return against_best(firm_means(residual, pattern), pattern, self.trim)
        level = (frame[..., p:] @ self._level(residual, pattern, frame)).mT
        return against_best(effects(residual, level, frame[..., :p], pattern), pattern, self.trim)

    def _fitted_parts(self, extension: Extension) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals, β₀ and the factors."""
        at = extension.residuals(self, extension.fitted)
        state = at.state._replace(frame=extension.on_calendar(at.state.frame))
        return at.values, self.common_path(at._replace(state=state)), state.frame[..., : self.factors]

    def outlook(self, extension: Extension) -> Outlook:
        return factor_outlook(extension, *self._fitted_parts(extension), in_frontier=False)

    def carried(self, extension: Extension) -> Extension:
        (residual, common, factors), at = self._fitted_parts(extension), extension.residuals(self, extension.wider)
        present, constant = present_periods(at.pattern), torch.ones_like(factors[..., :1])
        found = with_new_periods(extension, residual, at.values, common, factors, dummies=False)
        if self.constant_factor:  # which new periods must keep among the factors
            mix = constant.mT @ factors
            found = found + (1 - found @ mix.mT) * mix / mix.square().sum()
        frame = orthonormal_columns(torch.cat([found, constant[..., : self._form.levels]], -1), present)
        return extension.with_state(at.state._replace(frame=frame))

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        assert solution.noise is not None and solution.residual_dof is not None
        state, pattern = solution.state, sample.pattern
        if not solution.params.shape[-1]:
            return torch.diag_embed(solution.params)
        sample = _from_origin(sample, state.origin)
        reparam = SubspaceReparameterisation.at(self._form, sample, state.resolution, state.space, state.rotation)
        projection = Projection.of(state.frame[..., : self.factors], pattern)
        residual = projection.outside(reparam.residual(reparam.coefficients, state.frame))[:, 0]
        # Least squares on these regressors has the same weights on ε.
        weights = reparam.influence()
        regressors = (inverse_on(cross_products(weights), solution.free) @ weights.flatten(2)).view(weights.shape)
        return regression_covariance(self, regressors, residual, pattern, solution.noise, solution.residual_dof)


def _from_origin(sample: Sample, origin: Tensor) -> Sample:
    """Standardised variables are centred, which only a model that holds a constant can ignore."""
    return sample._replace(variables=sample.pattern.observed(sample.variables - origin[..., None]))
