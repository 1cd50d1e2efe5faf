"""Maximum likelihood: from a family's search to a solution with implicit derivatives."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import ClosedForm, TwoForms
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.batching import detach, put, take
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maxima import Maximum, most_interior
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.optimise.warm import restart_at, resumed
from torchfrontier.core.records import Problem, Solution, WarmStart
from torchfrontier.core.status import Status

Data = TypeVar("Data")
End = tuple[OptimizeResult, Tensor]
"""Where a search ended, and which of its coordinates are in the interior there."""


class Maximisation(ABC, Generic[Data]):
    """A likelihood as the optimiser sees it: on a record of the data, in whatever coordinates make the search short.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> sorted(extend.Maximisation.__abstractmethods__)
    ['bounds', 'data', 'highest', 'loglik', 'solution']
    """

    @abstractmethod
    def data(self, problem: Problem) -> Data:
        """The record that the search works on. Its `nobs` counts the rows in the likelihood."""

    @abstractmethod
    def loglik(self, point: Tensor, data: Data) -> Tensor:
        """The log-likelihood [batch] at a point [batch, coordinate]."""

    def kernel(self, data: Data) -> Kernel | None:
        """The same in compiled form, in those of the library's models that have one."""
        return None

    def closed_form(self, data: Data) -> ClosedForm | None:
        """A record whose `value_and_gradient(point)` spares a search on tensors the work of autograd."""
        return None

    def rounding(self, point: Tensor, data: Any) -> Tensor:
        """A generous bound on its rounding error near a point."""
        nobs: Tensor = data.nobs
        return 1e-11 * nobs

    @abstractmethod
    def bounds(self, point: Tensor, data: Data) -> Bounds:
        """Those of a search from a point."""

    @abstractmethod
    def highest(self, search: Search, usable: Tensor) -> End:
        """The best point from the family's starts."""

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        """The same from each of a wider set of starts, which look for lower maxima too."""
        return []

    @abstractmethod
    def solution(self, result: OptimizeResult, data: Data) -> Solution[Any]:
        """The parameters at a point, usually with a status from `search_status`."""

    def stands_alone(self, result: OptimizeResult, data: Data) -> Tensor:
        """Whether a maximum next to an earlier fit's shows no sign of a higher one that the earlier fit lacked."""
        return result.converged

    def search(self, data: Data, max_iterations: int) -> Search:
        return Search(TwoForms(self.loglik, self.kernel, self.closed_form), self.rounding, data, max_iterations)

    def end(self, result: OptimizeResult, data: Data) -> End:
        return result, self.bounds(result.point, data).interior(result.point)


class SearchOptions(Protocol):
    @property
    def max_iterations(self) -> int: ...

    @property
    def maximum(self) -> Maximum: ...


def maximise(how: Maximisation[Any], problem: Problem, options: SearchOptions) -> Solution[Any]:
    """The maximum that the options ask for, attached to the data's graph.

    Parameters
    ----------
    how : Maximisation
        The likelihood and its starts.
    problem : Problem
        What `estimate` was handed.
    options : LikelihoodEstimator
        The model, for its `max_iterations` and `maximum`.

    Returns
    -------
    Solution
        In standard units.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> def estimate(self, problem):  # of a LikelihoodEstimator whose `how` is its Maximisation
    ...     return extend.maximise(self.how, problem, self)
    """
    start, usable = problem.start, problem.usable
    data = how.data(problem._replace(usable=torch.zeros_like(usable)) if start and start.estimates_only else problem)
    with torch.no_grad():
        search = how.search(detach(data), options.max_iterations)
        if start is None:
            found = how.highest(search, usable)
            if options.maximum == "interior":
                found = most_interior(
                    found, lambda rest: how.survey(search, rest & usable), lambda end: how.solution(end[0], search.data)
                )
            restart = WarmStart.at(found[0].point)
        else:
            near, restart = resumed(search, lambda point: how.bounds(point, search.data), start, usable)
            found = how.end(near, search.data)
    result, interior = found
    if any(part.requires_grad for part in (problem.statistics.gram, *problem.designs.values())):
        point = derivatives.implicit(how.loglik, result.point, data, interior)
        result = result._replace(point=point, value=how.loglik(derivatives.envelope(result.point, point), data))
    solution = how.solution(result, data)
    if start is not None:  # anything but a maximum in the interior takes the usual search
        settled = (solution.status == Status.CONVERGED) & how.stands_alone(found[0], search.data)
        if len(members := (usable & ~settled).nonzero().squeeze(1)):
            cold = maximise(how, take(problem._replace(start=None), members), options)
            solution = put(solution, members, cold._replace(restart=None))
    return solution._replace(restart=restart)


def all_maxima(how: Maximisation[Any], problem: Problem, options: SearchOptions) -> list[Solution[Any]]:
    search = how.search(how.data(problem), options.max_iterations)
    ends, data = (how.highest(search, problem.usable), *how.survey(search, problem.usable)), search.data
    return [
        how.solution(end, data)._replace(restart=restart_at(search, end.point, how.bounds(end.point, data)))
        for end, _ in ends
    ]


def search_status(converged: Tensor, at_zero: Tensor, diverged: Tensor | None = None) -> Tensor:
    """The status of a search, given the standard deviations [batch, p] that ended at zero.

    Parameters
    ----------
    converged : Tensor
        [batch].
    at_zero : Tensor
        [batch, p].
    diverged : Tensor, optional
        [batch]: whether a parameter ran off to a limit.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> extend.search_status(torch.tensor([True, True]), torch.tensor([[False], [True]])).tolist()
    [0, 1]
    """
    status = torch.where(at_zero.any(-1), Status.BOUNDARY, Status.CONVERGED)
    status = torch.where(converged, status, Status.ITERATION_LIMIT)
    return status if diverged is None else status.masked_fill(diverged, Status.NO_FINITE_OPTIMUM)
