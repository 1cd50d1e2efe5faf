"""Interactive fixed effects (Bai 2009), with period effects."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.info import ModelInfo
from torchfrontier.core.numerics.batching import detach, put, take
from torchfrontier.core.numerics.linalg import cross_products, inverse_on, least_squares
from torchfrontier.core.records import Estimates, Problem, Solution
from torchfrontier.core.sample import Observations, Sample, Scaling
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.factor import criteria
from torchfrontier.models.factor.base import (
    FactorEstimator,
    centred,
    centred_statistics,
    criterion_of,
    factor_info,
    factor_solution,
    largest_dimension,
    remainder_products,
    statistics_of_whole,
)
from torchfrontier.models.factor.completion import GappedResiduals
from torchfrontier.models.factor.components import in_use, principal
from torchfrontier.models.factor.curvature import Loadings, curvature
from torchfrontier.models.factor.dimension import most_factors
from torchfrontier.models.factor.fit import FactorFit, FactorState
from torchfrontier.models.factor.minimum import (
    FactorData,
    Minimum,
    defactored,
    in_doubt,
    lowest,
    lowest_minimum,
    minima_around,
    objective,
)
from torchfrontier.models.factor.regression import Span, present_periods
from torchfrontier.models.linear.least_squares import orthonormal, regression_covariance


@dataclass(frozen=True, kw_only=True)
class InteractiveFixedEffects(FactorEstimator):
    """Least squares over the slopes, the factors and the loadings together. The factors need not be smooth.

    With factors=None, the dimension is chosen by "ic2".

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.InteractiveFixedEffects(factors=1).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    name = "ife"

    @property
    def info(self) -> ModelInfo:
        absorbed = "is the same for all firms in each period, or does not change over time within any firm"
        return factor_info(
            self, absorbed, title="Interactive fixed effects (Bai 2009)", criterion="ls", fit_type=FactorFit
        )

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        return statistics_of_whole(partial(centred_statistics, degree=0), observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[Any]:
        assert problem.statistics.series is not None
        data = FactorData(
            detach(Sample(problem.statistics.series, problem.pattern)), problem.resolution, problem.usable
        )
        with torch.no_grad():
            best, dimension = self._search(data, problem)
            if len(members := in_doubt(data, best, dimension).nonzero().squeeze(1)):
                own = take((data, best, problem.statistics.gram, dimension), members)
                best = put(best, members, lowest([own[1], *minima_around(*own, self.max_iterations)]))
        return self._solution_at(best, dimension, problem)

    def optima(self, problem: Problem) -> list[Solution[Any]]:
        assert problem.statistics.series is not None
        data = FactorData(Sample(problem.statistics.series, problem.pattern), problem.resolution, problem.usable)
        first, dimension = self._search(data, problem)
        others = minima_around(data, first, problem.statistics.gram, dimension, self.max_iterations)
        return [self._solution_at(minimum, dimension, problem) for minimum in (first, *others)]

    def _solution_at(self, best: Minimum, dimension: Tensor, problem: Problem) -> Solution[FactorState]:
        assert problem.statistics.series is not None
        sample, pattern = Sample(problem.statistics.series, problem.pattern), problem.pattern
        place, k = best.place, best.place.beta.shape[-1]
        model, beta = place.reparam.anchor, place.beta
        if sample.variables.requires_grad:
            model, beta, _ = place.read(place.reparam.attached(objective, k, (place, sample)))

        # Only the factors' span is estimated. Within it, they are turned into the effects' principal components.
        present = present_periods(pattern)
        frame = orthonormal(model.functions.mT[:, None].unbind(2), present[:, None])[:, 0].mT
        scores = Span.of(frame, pattern).split(sample.residual(beta))[1] @ frame
        factors = frame @ principal(scores.mT @ scores, in_use(dimension, frame.shape[-1])).leading(dimension)
        solution = factor_solution(
            problem, remainder_products(problem, factors), factors, dimension, best.result.converged
        )
        return solution._replace(iterations=best.result.iterations)

    def _search(self, data: FactorData, problem: Problem) -> tuple[Minimum, Tensor]:
        """The lowest of several minima, and the dimension.

        Too many factors leave the slopes consistent (Moon and Weidner 2015). So a fit with the most gives residuals
        from which to choose, and a start. The other starts are the slopes with constant effects, with none, and
        with the regressors' own factors removed.
        """
        sample, usable = data.sample, problem.usable
        pattern, k = sample.pattern, sample.variables.shape[1] - 1
        starts = [least_squares(gram)[0] for gram in (problem.statistics.gram, cross_products(sample.variables))]
        dimension = torch.where(usable, largest_dimension(self, pattern, k), 1)
        if criterion := criterion_of(self):
            largest = lowest_minimum(data, [defactored(sample, dimension)], dimension, criteria.ROUGH).place
            residual, resolution = sample.residual(largest.beta), problem.resolution
            if pattern.complete:
                covariance = residual.mT @ residual / residual.shape[1]
                dimension = criteria.in_complete(criterion, covariance, dimension, pattern, resolution)
            else:
                dimension = criteria.with_gaps(
                    criterion, GappedResiduals(residual, pattern, resolution), dimension, usable
                )
            starts.append(largest.beta)
        starts.append(defactored(sample, torch.minimum(2 * dimension + 1, most_factors(pattern, k)).clamp_min(1)))
        return lowest_minimum(data, starts, dimension, self.max_iterations), dimension

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """Bai's theorem 2, in which regressors count for what neither the factors nor the loadings explain of them.

        Estimated loadings and factors hold noise, which leaves more of the regressors unexplained than the true ones
        would. That widens the scores, but adds no curvature to the sum of squares. So with G the cross products of
        what is left and H the curvature, Bai's σ²G⁻¹ becomes σ²H⁻¹GH⁻¹. The two agree as n and T grow.
        """
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        assert solution.noise is not None and solution.residual_dof is not None
        sample, pattern = sample._replace(variables=centred(sample)), sample.pattern
        span = solution.state.span(pattern, every_firm=solution.first_release)
        loadings = Loadings.of(span, sample.residual(solution.params), solution.state.dimension)
        left = sample._replace(variables=span.net_of(span.outside(sample.variables), loadings.weights))
        regressors, residual = left.variables[:, :-1], left.residual(solution.params)
        cov = regression_covariance(self, regressors, residual, pattern, solution.noise, solution.residual_dof)
        bread = inverse_on(curvature(sample.variables[:, :-1], residual, span, loadings), solution.free)
        widening = bread @ cross_products(regressors)
        return widening @ cov @ widening.mT
