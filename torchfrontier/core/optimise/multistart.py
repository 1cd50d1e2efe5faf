"""Searches from several starts, for likelihoods whose maximum often has a spread at zero."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import ROUND, TIE, Search, Start, highest

_SCREENING_ITERATIONS = 2 * ROUND
_RESTART_ITERATIONS = 12
"""What outlasts the heat is mostly on a narrow ridge with next to no noise, where curvature soon goes out of date."""
_WITHIN_REACH = 10.0
"""A search that is unfinished after the heat goes on if it trails the leader by less than this."""


class MultiStart(NamedTuple):
    search: Search
    bounds: Callable[[Tensor], Bounds]  # of a search from a point; they keep a spread that is exactly zero there
    straightened: Callable[[Tensor], Tensor]  # the same parameters, in the coordinates that suit them best
    admissible: Callable[[Tensor], Tensor] | None = None  # whether a point may be an answer, [batch]

    def best(self, starts: Sequence[tuple[Tensor, Tensor]]) -> OptimizeResult:
        """The highest maximum from these points, each with the members that want it."""
        return self.highest(self.ends(starts, _WITHIN_REACH))

    def ends(self, starts: Sequence[tuple[Tensor, Tensor]], within: float = math.inf) -> list[OptimizeResult]:
        """Where each search ends. One that trails the leader by more than `within` after the heat is given up."""
        limit = self.search.max_iterations
        screened = self._run(starts, min(limit, _SCREENING_ITERATIONS))
        reach = self.highest(screened).value - within
        going = [~found.converged & (found.value > reach) & self._allowed(found) for found in screened]
        for spent in range(_SCREENING_ITERATIONS, limit, _RESTART_ITERATIONS):
            if not torch.stack(going).any():
                break
            later = self._run(
                [(found.point, on) for found, on in zip(screened, going, strict=True)],
                min(_RESTART_ITERATIONS, limit - spent),
            )
            for index, (before, on, after) in enumerate(zip(screened, going, later, strict=True)):
                screened[index] = choose(on, after, before)._replace(iterations=before.iterations + after.iterations)
                going[index] = on & ~after.converged & (after.point != before.point).any(-1)
        return screened

    def try_boundary(self, found: OptimizeResult, spread: int, negligible: Tensor) -> OptimizeResult:
        """Toward zero the likelihood is too flat for a search to arrive, so a negligible spread is tried at zero."""
        wanted, point = negligible & (found.point[:, spread] > 0) & found.value.isfinite(), found.point.clone()
        if not wanted.any():
            return found
        point[:, spread] = 0.0
        without = self.best([(point, wanted)])
        tie = TIE + self.search.rounding(found.point, self.search.data)
        as_good = wanted & (without.value >= found.value - tie) & (self._allowed(without) | ~self._allowed(found))
        return choose(as_good, without, found)._replace(iterations=found.iterations + without.iterations)

    def polished(self, found: OptimizeResult) -> OptimizeResult:
        """One more search is a Newton step, after which the last digits do not depend on which start won."""
        (last,) = self._run([(found.point, found.converged)], _RESTART_ITERATIONS)
        return choose(last.converged, last, found)._replace(iterations=found.iterations + last.iterations)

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
