"""The search of the local level model. Given the level's share of the two variances, all else has a closed form."""

import torch
from torch import Tensor

from torchfrontier.core.lbfgs import Bounds, Outcome
from torchfrontier.core.linalg import least_squares, residual_squares
from torchfrontier.core.search import Search, Start, highest, unit_interval_starts
from torchfrontier.models.kalman.search import Optimum
from torchfrontier.models.kalman.whitening import Summary, members_at_once, of_residual, whiten_one
from torchfrontier.models.variances import concentrated


def objective(point: Tensor, summary: Summary) -> Tensor:
    gram, log_determinant = whiten_one(_shares(point, summary), None, summary)
    return concentrated(residual_squares(gram), log_determinant, summary.nobs, summary.least)[0]


def maximise(search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
    recursive = search.data.spectra is None
    if recursive:
        search = search._replace(block=members_at_once(search.data))
    starts = unit_interval_starts(search, wanted=usable & ~_exact(search.data))
    if recursive:
        search = search._replace(objective=_envelope)
    outcome = highest([search.run(start) for start in starts])
    return outcome, starts[0].bounds.interior(outcome.point)


def survey(search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
    zero = torch.zeros_like(search.data.nobs)[:, None]
    bounds, wanted = Bounds(zero, zero + 1), wanted & ~_exact(search.data)
    ends = search.run_all([Start(zero + position, bounds, wanted) for position in (0.1, 0.3, 0.5, 0.7, 0.9)])
    return [(end, bounds.interior(end.point)) for end in ends]


def optimum(point: Tensor, summary: Summary) -> Optimum:
    exact = _exact(summary)
    shares = _shares(point.masked_fill(exact[:, None], 0.0), summary)
    beta, squares = least_squares(whiten_one(shares, None, summary)[0])
    variances = shares * torch.maximum(squares / summary.nobs, summary.least)[:, None]
    at_zero = (variances == 0) | exact[:, None]
    return Optimum(beta, variances, None, at_zero, ~at_zero, exact, torch.zeros_like(exact))


def _exact(summary: Summary) -> Tensor:
    """Whether slopes and constant effects fit the data exactly, so that both variances are zero."""
    return residual_squares(summary.gram.detach()) <= summary.nobs * summary.resolution.square()


def _shares(point: Tensor, summary: Summary) -> Tensor:
    """The noise's and the level's, from a coordinate in [0, 1], with both ends reached exactly.

    The coordinate is linear in the log of the condition number of the first differences' covariance, which runs from
    about T² down to 1. On that scale the likelihood is smooth throughout.
    """
    log_condition, position = 2 * summary.periods.log(), point[:, 0]
    level = 4 * torch.expm1(log_condition * position) / summary.periods.square()
    share = level / (level - torch.expm1(log_condition * (position - 1)))
    return torch.stack([1 - share, share], -1)


def _envelope(point: Tensor, summary: Summary) -> Tensor:
    return objective(point, of_residual(_shares(point, summary), None, summary))
