"""A likelihood's several maxima, and the choice among them."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import Record, choose
from torchfrontier.core.records import Estimates, Solution, WarmStart
from torchfrontier.core.status import Status

Maximum = Literal["highest", "interior"]

SAME = 1e-3
"""Searches that end within this many log-likelihood points of each other have found one maximum."""


class Maxima(NamedTuple):
    """Where several searches ended, in the data's units. Many end in one place, and some nowhere."""

    loglik: Tensor  # [batch, search]
    status: Tensor
    params: Tensor  # [batch, search, p]
    restart: WarmStart | None  # at those that differ

    @staticmethod
    def of(found: Sequence[Estimates], restart: WarmStart | None) -> "Maxima":
        ends = ((each.loglik, each.solution.status, each.reported) for each in found)
        loglik, status, params = (torch.stack(parts, 1) for parts in zip(*ends, strict=True))
        return Maxima(loglik, status, params, restart)


def most_interior(
    highest: Record, others: Callable[[Tensor], Sequence[Record]], solution_of: Callable[[Record], Solution[Any]]
) -> Record:
    """The highest maximum in the interior. Failing that a finite one on a boundary, and failing that the highest.

    others: where further searches end, given the members that want them.
    """
    best, first = highest, solution_of(highest)
    wanted = first.status != Status.CONVERGED
    if not wanted.any():
        return best
    rank, value = _rank(first), first.loglik
    for other in others(wanted):
        solution = solution_of(other)
        # A search that stops just short of a boundary or of infinity has found nothing new.
        distinct = wanted & solution.loglik.isfinite() & ((solution.loglik - first.loglik).abs() > SAME)
        higher = (_rank(solution) == rank) & (rank < _rank(first)) & (solution.loglik > value + SAME)
        better = distinct & ((_rank(solution) < rank) | higher)
        best, rank, value = choose(better, (other, _rank(solution), solution.loglik), (best, rank, value))
    return best


def _rank(solution: Solution[Any]) -> Tensor:
    """0 in the interior, 1 on a boundary, and 2 without a maximum."""
    return (solution.status != Status.CONVERGED).long() + (solution.status > Status.BOUNDARY)
