"""Limits of effects and scores, which also allow for standard deviations that may not be zero after all."""

from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.driver import presented
from torchfrontier.core.numerics.batching import put, take
from torchfrontier.core.records import Estimates, Solution
from torchfrontier.core.sample import Observations

ScoreLimits = tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]


def score_limits(
    model: Any, level: float, observations: Observations, estimates: Estimates, rivals: Tensor
) -> ScoreLimits:
    """The effect and the score at the lower end, then at the upper. rivals: other parameters [batch, any, p], or
    NaN.
    """

    def given(observations: Observations, params: Tensor, solution: Solution[Any]) -> ScoreLimits:
        limits = model.interval(model.residuals(observations, params, solution), level)
        lower, upper = (presented(one, observations.y, observations.pattern, cost=model.cost) for one in limits)
        return lower, upper

    limits = given(observations, estimates.params, estimates.solution)
    for params in rivals.unbind(1):
        if len(members := params.isfinite().all(-1).nonzero().squeeze(1)):
            others = given(*take((observations, params, estimates.solution), members))
            limits = put(limits, members, _spanning(take(limits, members), others, cost=model.cost))
    return limits


def _spanning(one: ScoreLimits, other: ScoreLimits, *, cost: bool) -> ScoreLimits:
    """The smallest limits that hold both."""
    worse, better = (torch.fmax, torch.fmin) if cost else (torch.fmin, torch.fmax)
    lower = worse(one[0][0], other[0][0]), torch.fmin(one[0][1], other[0][1])
    return lower, (better(one[1][0], other[1][0]), torch.fmax(one[1][1], other[1][1]))
