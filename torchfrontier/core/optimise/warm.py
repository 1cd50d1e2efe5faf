"""Searches that begin at the maxima of a fit to similar data."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import kernel_of
from torchfrontier.core.numerics.batching import choose, map_tensors
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maxima import SAME
from torchfrontier.core.optimise.search import Search, Start, definite_inverse, hessian_on, highest
from torchfrontier.core.records import Estimates, WarmStart
from torchfrontier.core.status import Status

_MOST = 6
"""A member with more maxima than this is searched as usual."""
_REACH = 100.0
"""A maximum that trails by more log-likelihood points does not come first in similar data."""


def restart_at(search: Search, point: Tensor, bounds: Bounds) -> WarmStart:
    """With the curvature there, if a kernel makes that cheap."""
    if kernel_of(search.objective, search.data) is None:
        return WarmStart.at(point)
    curvature = -hessian_on(search.objective, point, search.data, ~bounds.held)
    return WarmStart.at(point)._replace(inverse_hessian=definite_inverse(curvature, bounds.interior(point))[:, None])


def distinct(found: Sequence[Estimates]) -> WarmStart | None:
    """Each member's different maxima, the highest first."""
    solutions = [each.solution for each in found]
    restarts = [solution.restart for solution in solutions if solution.restart is not None]
    if not restarts:
        return None
    values = torch.stack(
        [each.loglik.masked_fill(each.status >= Status.ITERATION_LIMIT, torch.nan) for each in solutions], 1
    )
    values, order = values.nan_to_num(-torch.inf, torch.inf, -torch.inf).sort(descending=True, stable=True)
    new = (values > values[:, :1] - _REACH) & torch.nn.functional.pad(-values.diff() > SAME, (1, 0), value=True)
    kept = (~new).byte().argsort(stable=True)[:, :_MOST]
    members, places = torch.arange(len(kept), device=kept.device)[:, None], order.gather(1, kept)
    chosen = map_tensors(lambda *parts: torch.cat(parts, 1)[members, places], *restarts)
    return chosen._replace(wanted=new.gather(1, kept) & (new.sum(1, keepdim=True) <= _MOST), surveyed=True)


def resumed(
    search: Search, bounds: Callable[[Tensor], Bounds], start: WarmStart, usable: Tensor
) -> tuple[OptimizeResult, WarmStart]:
    """The highest end, and all of them for the next fit."""
    used, inverses = max(int(start.wanted.sum(1).max()), 1), start.inverse_hessian
    points = start.point[:, :used].unbind(1)
    ends = search.run_all(
        [
            Start(
                point, bounds(point), usable & start.wanted[:, place], None if inverses is None else inverses[:, place]
            )
            for place, point in enumerate(points)
        ]
    )
    moved = [choose(end.converged, end.point, point) for end, point in zip(ends, points, strict=True)]
    return highest(ends), start._replace(point=torch.cat([torch.stack(moved, 1), start.point[:, used:]], 1))
