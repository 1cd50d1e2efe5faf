"""Interactive fixed effects (Bai 2009), with period effects."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.batching import detach, put, take
from torchfrontier.core.linalg import cross_products, inverse_on, least_squares
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.models.factor import criteria
from torchfrontier.models.factor.completion import Residuals
from torchfrontier.models.factor.components import in_use, principal
from torchfrontier.models.factor.criteria import Criterion
from torchfrontier.models.factor.curvature import Loadings, curvature
from torchfrontier.models.factor.dimension import most_factors
from torchfrontier.models.factor.estimator import FactorEstimator, centred, span_of
from torchfrontier.models.factor.minimum import (
    Data,
    Minimum,
    defactored,
    in_doubt,
    lowest,
    lowest_minimum,
    minima_around,
    objective,
)
from torchfrontier.models.factor.regression import Span, present_periods
from torchfrontier.models.least_squares import orthonormal


@dataclass(frozen=True, kw_only=True)
class InteractiveFixedEffects(FactorEstimator):
    """Least squares over the slopes, the factors and the loadings together. The factors need not be smooth.

    With factors=None, the dimension is chosen by "ic2".
    """

    name = "ife"
    _title = "Interactive fixed effects (Bai 2009)"
    _unpenalised = 0
    _optimises = "squares"

    @property
    def _criterion(self) -> Criterion | None:
        return None if isinstance(self.factors, int) else self.factors or "ic2"

    def _absorbed(self) -> str:
        return "is the same for all firms in each period, or does not change over time within any firm"

    def _solve(self, problem: Problem) -> Solution:
        assert problem.data.series is not None
        data = Data(detach(Sample(problem.data.series, problem.coverage)), problem.resolution, problem.usable)
        with torch.no_grad():
            best, dimension = self._search(data, problem)
            if len(members := in_doubt(data, best, dimension).nonzero().squeeze(1)):
                own = take((data, best, problem.data.gram, dimension), members)
                best = put(best, members, lowest([own[1], *minima_around(*own, self.max_iterations)]))
        return self._solution_at(best, dimension, problem)

    def _solutions(self, problem: Problem) -> list[Solution]:
        assert problem.data.series is not None
        data = Data(Sample(problem.data.series, problem.coverage), problem.resolution, problem.usable)
        first, dimension = self._search(data, problem)
        others = minima_around(data, first, problem.data.gram, dimension, self.max_iterations)
        return [self._solution_at(minimum, dimension, problem) for minimum in (first, *others)]

    def _solution_at(self, best: Minimum, dimension: Tensor, problem: Problem) -> Solution:
        assert problem.data.series is not None
        sample, coverage = Sample(problem.data.series, problem.coverage), problem.coverage
        place, k = best.place, best.place.beta.shape[-1]
        model, beta = place.chart.anchor, place.beta
        if sample.variables.requires_grad:
            model, beta, _ = place.read(place.chart.attached(objective, k, (place, sample)))

        # Only the factors' span is estimated. Within it, they are turned into the effects' principal components.
        present = present_periods(coverage)
        frame = orthonormal(model.functions.mT[:, None].unbind(2), present[:, None])[:, 0].mT
        scores = Span.of(frame, coverage).split(sample.residual(beta))[1] @ frame
        factors = frame @ principal(scores.mT @ scores, in_use(dimension, frame.shape[-1])).leading(dimension)
        solution = self._solution(problem, factors, dimension, best.outcome.converged)
        return solution._replace(iterations=best.outcome.iterations)

    def _search(self, data: Data, problem: Problem) -> tuple[Minimum, Tensor]:
        """The lowest of several minima, and the dimension.

        Too many factors leave the slopes consistent (Moon and Weidner 2015). So a fit with the most gives residuals
        from which to choose, and a start. The other starts are the slopes with constant effects, with none, and
        with the regressors' own factors removed.
        """
        sample, usable = data.sample, problem.usable
        coverage, k = sample.coverage, sample.variables.shape[1] - 1
        starts = [least_squares(gram)[0] for gram in (problem.data.gram, cross_products(sample.variables))]
        dimension = torch.where(usable, self._most(coverage, k), 1)
        if self._criterion:
            largest = lowest_minimum(data, [defactored(sample, dimension)], dimension, criteria.ROUGH).place
            residual, resolution = sample.residual(largest.beta), problem.resolution
            if coverage.complete:
                covariance = residual.mT @ residual / residual.shape[1]
                dimension = criteria.in_complete(self._criterion, covariance, dimension, coverage, resolution)
            else:
                dimension = criteria.with_gaps(
                    self._criterion, Residuals(residual, coverage, resolution), dimension, usable
                )
            starts.append(largest.beta)
        starts.append(defactored(sample, torch.minimum(2 * dimension + 1, most_factors(coverage, k)).clamp_min(1)))
        return lowest_minimum(data, starts, dimension, self.max_iterations), dimension

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """Bai's theorem 2, in which regressors count for what neither the factors nor the loadings explain of them.

        Estimated loadings and factors hold noise, which leaves more of the regressors unexplained than the true ones
        would. That widens the scores, but adds no curvature to the sum of squares. So with G the cross products of
        what is left and H the curvature, Bai's σ²G⁻¹ becomes σ²H⁻¹GH⁻¹. The two agree as n and T grow.
        """
        assert solution.noise is not None and solution.residual_dof is not None
        sample, coverage = sample._replace(variables=centred(sample)), sample.coverage
        span = span_of(solution.state, coverage)
        loadings = Loadings.of(span, sample.residual(solution.params), solution.state["dimension"])
        left = sample._replace(variables=span.net_of(span.outside(sample.variables), loadings.weights))
        regressors, residual = left.variables[:, :-1], left.residual(solution.params)
        cov = self._regression_covariance(regressors, residual, coverage, solution.noise, solution.residual_dof)
        bread = inverse_on(curvature(sample.variables[:, :-1], residual, span, loadings), solution.free)
        widening = bread @ cross_products(regressors)
        return widening @ cov @ widening.mT
