"""Searches from several starts, for likelihoods whose maximum often has a standard deviation at zero."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose, flattened, join, put, split
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import (
    ROUND,
    TIE,
    Search,
    Start,
    highest_of,
    on_members,
    restarted,
    untried,
)

_SCREENING_ITERATIONS = 2 * ROUND
_RESTART_ITERATIONS = 12
"""What outlasts screening is mostly on a narrow ridge with little noise, where curvature soon goes out of date."""
_WITHIN_REACH = 10.0
"""A search that is unfinished after screening goes on if it trails the leader by less than this."""


class MultiStart(NamedTuple):
    search: Search
    bounds: Callable[[Tensor, Any], Bounds]  # from a point and data; they keep a standard deviation of zero there
    straightened: Callable[[Tensor], Tensor]  # the same parameters, in the coordinates that suit them best
    admissible: Callable[[Tensor, Any], Tensor] | None = None  # whether a point may be an answer, [batch]

    def best(self, starts: Sequence[tuple[Tensor, Tensor]]) -> OptimizeResult:
        """The highest maximum from these points, each with the members that want it."""
        return self._highest(self._ends(starts, _WITHIN_REACH), len(starts))

    def ends(self, starts: Sequence[tuple[Tensor, Tensor]]) -> list[OptimizeResult]:
        """Where each search ends."""
        return split(self._ends(starts, math.inf), len(starts))

    def _ends(self, starts: Sequence[tuple[Tensor, Tensor]], within: float) -> OptimizeResult:
        """One after another. A search that trails the leader by more than `within` after screening is given up."""
        (points, wanted), count, limit = join(starts), len(starts), self.search.max_iterations
        members = torch.arange(len(points), device=points.device) % len(starts[0][0])

        def run(jobs: Tensor, points: Tensor, steps: int) -> OptimizeResult:
            def search(start: Tensor, data: Any) -> OptimizeResult:
                ready = Start(start, self.bounds(start, data), torch.ones_like(start[:, 0], dtype=torch.bool))
                return self.search._replace(data=data, max_iterations=steps).run(ready)

            return on_members(search, self.straightened(points), self.search.data, members[jobs], "copies")

        found, jobs = untried(points), wanted.nonzero().squeeze(1)
        if len(jobs):
            found = put(found, jobs, run(jobs, points[jobs], min(limit, _SCREENING_ITERATIONS)))
        if (found.converged | ~wanted).all():
            return found
        going = (found.value > (self._highest(found, count).value - within).repeat(count)) & self._allowed(found)
        spent = range(_SCREENING_ITERATIONS, limit, _RESTART_ITERATIONS)
        return restarted(lambda jobs, last, _, steps: (run(jobs, last.point, steps), None), found, None, going, spent)[
            0
        ]

    def try_boundary(self, found: OptimizeResult, sigma: int, negligible: Tensor) -> OptimizeResult:
        """Toward zero the likelihood is too flat for a search to arrive, so a negligible sigma is tried at zero."""
        wanted, point = negligible & (found.point[:, sigma] > 0) & found.value.isfinite(), found.point.clone()
        if not wanted.any():
            return found
        point[:, sigma] = 0.0
        without = self.best([(point, wanted)])
        tie = TIE + self.search.rounding(found.point, self.search.data)
        as_good = wanted & (without.value >= found.value - tie) & (self._allowed(without) | ~self._allowed(found))
        return choose(as_good, without, found)._replace(iterations=found.iterations + without.iterations)

    def polished(self, found: OptimizeResult) -> OptimizeResult:
        point, search = self.straightened(found.point), self.search._replace(max_iterations=_RESTART_ITERATIONS)
        last = search.polish(found._replace(point=point), self.bounds(point, search.data))
        return last._replace(point=choose(last.converged, last.point, found.point))

    def highest(self, results: Sequence[OptimizeResult]) -> OptimizeResult:
        """Among those that are admissible, if any is."""
        return self._highest(join(results), len(results))

    def _highest(self, joined: OptimizeResult, count: int) -> OptimizeResult:
        overall = highest_of(joined, count)
        if self.admissible is None or count == 1:
            return overall
        best = highest_of(joined._replace(value=joined.value.where(self._allowed(joined), -torch.inf)), count)
        return choose(best.value.isfinite(), best, overall)

    def _allowed(self, found: OptimizeResult) -> Tensor:
        """Of the ends of one search for each member, or of several in turn."""
        if self.admissible is None:
            return found.value.isfinite()
        data = self.search.data
        members = torch.arange(len(found.point), device=found.point.device) % len(flattened(data)[0])
        return on_members(self.admissible, found.point, data, members, "copies")
