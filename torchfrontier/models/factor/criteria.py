"""Choosing the number of factors by how much of the residuals they explain, without any smoothing."""

from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.factor.completion import GappedResiduals, completed
from torchfrontier.models.factor.components import in_use, principal
from torchfrontier.models.factor.regression import Span, present_periods

Criterion = Literal["ic1", "ic2", "ic3", "pc1", "pc2", "pc3", "bic3", "eigenvalue_ratio"]

ROUGH = 15
"""Steps of the optimiser for a fit that only serves to choose. More would only refine factors that are noise."""


def usual_limit(pattern: ObservationPattern) -> Tensor:
    """√min(n, T). The criteria need a limit well below both, since what the factors leave falls to zero there."""
    return torch.minimum(*_sizes(pattern)).sqrt().long()


def in_complete(
    criterion: Criterion, covariance: Tensor, most: Tensor, pattern: ObservationPattern, resolution: Tensor
) -> Tensor:
    """The best dimension from 1 to `most`, given the residuals' covariance [batch, time, time]."""
    values = principal(covariance.detach(), present_periods(pattern)).values
    left = torch.nn.functional.pad(values, (0, 2)).flip(-1).cumsum(-1).flip(-1) / values.shape[-1]
    return _best(criterion, left, most, pattern, resolution)


def with_gaps(criterion: Criterion, residuals: GappedResiduals, most: Tensor, wanted: Tensor) -> Tensor:
    """The same from the residuals less period means. Each dimension has its own fit, judged on the observed cells."""
    (values, pattern, resolution, *_), present = residuals, present_periods(residuals.pattern)
    highest = most + (criterion == "eigenvalue_ratio")
    remainders = [values.square().sum((1, 2))]
    for count in range(1, int(highest.max()) + 1):
        dimension = highest.clamp(max=count)
        moments, _ = completed(residuals, dimension, wanted & (highest >= count), ROUGH)
        span = Span.of(principal(moments.covariance, present).leading(dimension), pattern)
        remainders.append(span.remainder(values[:, None]).square().sum((1, 2, 3)))
    left = torch.stack([*remainders, remainders[-1]], -1) / pattern.nobs[:, None]
    return _best(criterion, left, most, pattern, resolution)


def _best(criterion: Criterion, left: Tensor, most: Tensor, pattern: ObservationPattern, resolution: Tensor) -> Tensor:
    """left: V(l) for l = 0, 1, …, the mean square that l factors leave.

    "eigenvalue_ratio" is that of Ahn and Horenstein (2013), and the rest are those of Bai and Ng (2002).
    """
    least = resolution.square()[:, None]  # rounding error is not a factor
    if criterion == "eigenvalue_ratio":
        eigenvalues = torch.maximum(-left.diff(), least)
        loss = eigenvalues[:, 1:] / eigenvalues[:, :-1]
    else:
        n, periods = (size[:, None] for size in _sizes(pattern))
        left, dimension = torch.maximum(left[:, 1:], least), torch.arange(1, left.shape[-1], device=left.device)
        rate, smaller = (n + periods) / (n * periods), torch.minimum(n, periods)
        if criterion == "bic3":
            penalty = (n + periods - dimension) * (n * periods).log() / (n * periods)
        else:
            penalty = {"1": -rate * rate.log(), "2": rate * smaller.log(), "3": smaller.log() / smaller}[criterion[-1]]
        if criterion.startswith("ic"):
            loss = left.log() + dimension * penalty
        else:
            loss = left + dimension * penalty * left.gather(1, most[:, None] - 1)
    return loss.masked_fill(~in_use(most, loss.shape[-1]), torch.inf).argmin(-1) + 1


def _sizes(pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """n and T. With gaps they are the mean number of firms in a period, and of periods in a firm."""
    return pattern.nobs / present_periods(pattern).sum(-1).clamp_min(1), pattern.nobs / pattern.firms.clamp_min(1)
