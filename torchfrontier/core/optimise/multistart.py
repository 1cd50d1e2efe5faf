"""Searches from several starts, for likelihoods whose maximum often has a standard deviation at zero."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose, join, put, split, take
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import ROUND, TIE, Search, Start, highest, restarted

_SCREENING_ITERATIONS = 2 * ROUND
_RESTART_ITERATIONS = 12
"""What outlasts screening is mostly on a narrow ridge with little noise, where curvature soon goes out of date."""
_WITHIN_REACH = 10.0
"""A search that is unfinished after screening goes on if it trails the leader by less than this."""


class MultiStart(NamedTuple):
    search: Search
    bounds: Callable[
        [Tensor], Bounds
    ]  # of a search from a point; they keep a standard deviation that is exactly zero there
    straightened: Callable[[Tensor], Tensor]  # the same parameters, in the coordinates that suit them best
    admissible: Callable[[Tensor], Tensor] | None = None  # whether a point may be an answer, [batch]

    def best(self, starts: Sequence[tuple[Tensor, Tensor]]) -> OptimizeResult:
        """The highest maximum from these points, each with the members that want it."""
        return self.highest(self.ends(starts, _WITHIN_REACH))

    def ends(self, starts: Sequence[tuple[Tensor, Tensor]], within: float = math.inf) -> list[OptimizeResult]:
        """Where each search ends. One that trails the leader by more than `within` after screening is given up."""
        limit = self.search.max_iterations
        screened = self._run(starts, min(limit, _SCREENING_ITERATIONS))
        reach = self.highest(screened).value - within
        going = torch.cat([(found.value > reach) & self._allowed(found) for found in screened])
        count, joined = len(starts), join(screened)

        def again(jobs: Tensor, before: OptimizeResult, _: None, steps: int) -> tuple[OptimizeResult, None]:
            chosen = put((joined.point, torch.zeros_like(going)), jobs, (before.point, going[jobs]))
            return take(join(self._run(split(chosen, count), steps)), jobs), None

        spent = range(_SCREENING_ITERATIONS, limit, _RESTART_ITERATIONS)
        return split(restarted(again, joined, None, going, spent)[0], count)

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
        last = search.polish(found._replace(point=point), self.bounds(point))
        return last._replace(point=choose(last.converged, last.point, found.point))

    def highest(self, results: Sequence[OptimizeResult]) -> OptimizeResult:
        """Among those that are admissible, if any is."""
        overall = highest(results)
        if self.admissible is None:
            return overall
        best = highest([found._replace(value=found.value.where(self._allowed(found), -torch.inf)) for found in results])
        return choose(best.value.isfinite(), best, overall)

    def _allowed(self, found: OptimizeResult) -> Tensor:
        return found.value.isfinite() if self.admissible is None else self.admissible(found.point)

    def _run(self, starts: Sequence[tuple[Tensor, Tensor]], iterations: int) -> list[OptimizeResult]:
        points = [self.straightened(point) for point, _ in starts]
        ready = [Start(point, self.bounds(point), wanted) for point, (_, wanted) in zip(points, starts, strict=True)]
        return self.search._replace(max_iterations=iterations).run_all(ready)
