"""Estimators that maximise a likelihood."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import detach
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.linalg import diagonal, matvec
from torchfrontier.core.maxima import Maximum, most_interior
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.profile import Likelihood, SigmaLimits, SigmaRequest, profile_limits
from torchfrontier.core.records import Estimates, Observations, Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.search import Search
from torchfrontier.core.status import Status


@dataclass(frozen=True, kw_only=True)
class SearchEstimator(Estimator):
    """A model that the optimiser fits. `_objective` is its likelihood on a summary of the data, in whatever
    coordinates make the search short. A model that replaces `_solve` needs neither that nor `_maximise`.

    max_iterations: the most steps that the optimiser tries from each start.
    maximum: which is reported where the highest is on a boundary or at infinity: that one ("highest"), or the highest
        in the "interior", if the search finds any there.
    """

    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500
    maximum: Maximum = "highest"

    _derivatives = 2
    _optimises = "likelihood"

    @abstractmethod
    def _summarise(self, problem: Problem) -> Any:
        """The record that the search works on. Its `nobs` counts the rows in the likelihood."""

    def _objective(self, point: Tensor, summary: Any) -> Tensor:
        """The log-likelihood [batch] at a point [batch, coordinate] of the search."""
        raise NotImplementedError

    def _rounding(self, point: Tensor, summary: Any) -> Tensor:
        """A generous bound on the objective's rounding error near a point."""
        nobs: Tensor = summary.nobs
        return 1e-11 * nobs

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        """The best point from the model's starts, and which of its coordinates are in the interior."""
        raise NotImplementedError

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        """The same from each of a wider set of starts, which look for lower maxima too."""
        return []

    @abstractmethod
    def _solution(self, outcome: Outcome, summary: Any) -> Solution:
        """The parameters at the best point, usually with a status from `search_status`."""

    def _solve(self, problem: Problem) -> Solution:
        summary = self._summarise(problem)
        with torch.no_grad():
            search = Search(self._objective, self._rounding, detach(summary), self.max_iterations)
            found = self._maximise(search, problem.usable)
            if self.maximum == "interior":
                found = most_interior(
                    found,
                    lambda wanted: self._survey(search, wanted & problem.usable),
                    lambda end: self._solution(end[0], search.data),
                )
        outcome, interior = found
        if any(part.requires_grad for part in (problem.data.gram, *problem.designs.values())):
            point = derivatives.implicit(self._objective, outcome.point, summary, interior)
            value = self._objective(derivatives.envelope(outcome.point, point), summary)
            outcome = outcome._replace(point=point, value=value)
        return self._solution(outcome, summary)

    def _solutions(self, problem: Problem) -> list[Solution]:
        summary = self._summarise(problem)
        search = Search(self._objective, self._rounding, summary, self.max_iterations)
        ends = self._maximise(search, problem.usable), *self._survey(search, problem.usable)
        return [self._solution(outcome, summary) for outcome, _ in ends]


@dataclass(frozen=True, kw_only=True)
class LikelihoodEstimator(SearchEstimator):
    """A model of independent firms. It states its likelihood twice, and the contract tests hold the two equal.

    `_loglik_terms` is the definition, in the paper's parameters. Standard errors come from it.
    """

    @abstractmethod
    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        """Terms with uncorrelated scores that sum to the log-likelihood, [batch, firm, term]."""

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        layout = self._layout(sample.variables.shape[1] - 1)

        def terms(params: Tensor) -> Tensor:
            residual = sample.residual(params[:, layout.slopes])
            if layout.intercept:
                residual = sample.coverage.observed(residual - params[:, 0, None, None])
            return self._loglik_terms(residual, sample.coverage, layout.own_values(params, sample.designs))

        return self._sandwich(
            information=lambda: -derivatives.hessian(lambda params, _: terms(params).sum((1, 2)), solution.params, ()),
            scores=lambda: derivatives.scores(terms, solution.params),
            free=solution.free,
            coverage=sample.coverage,
        )

    def _sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        layout, params = self._layout(observations.x.shape[-1]), estimates.params
        units = layout.jacobian(estimates.scaling, cost=self.cost)
        optimum = torch.where(layout.sigmas(params.device), params / diagonal(units), 0.0)

        def loglik(point: Tensor, data: tuple[Observations, Tensor, Tensor, dict[str, Tensor]]) -> Tensor:
            observations, origin, units, state = data
            residual, own = self._residual(observations, origin + matvec(units, point), state)
            return self._loglik_terms(residual, observations.coverage, own).sum((1, 2))

        data = observations, params - matvec(units, optimum), units, estimates.solution.state
        likelihood = Likelihood(loglik, data, optimum, self._profiled(layout, params))
        return profile_limits(likelihood, layout, params, units, wanted)

    def _profiled(self, layout: Layout, params: Tensor) -> Tensor:
        """[batch, p]: the parameters that maximise the likelihood."""
        return torch.ones_like(params, dtype=torch.bool)


def search_status(converged: Tensor, at_zero: Tensor, diverged: Tensor | None = None) -> Tensor:
    """The status of a search, given the spreads [batch, p] that ended at zero."""
    status = torch.where(at_zero.any(-1), Status.BOUNDARY, Status.CONVERGED)
    status = torch.where(converged, status, Status.ITERATION_LIMIT)
    return status if diverged is None else status.masked_fill(diverged, Status.NO_FINITE_OPTIMUM)
