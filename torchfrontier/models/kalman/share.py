"""The search of the local level model. Given the level's share of the two variances, all else has a closed form."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import least_squares, residual_squares
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, highest, unit_interval_starts
from torchfrontier.core.optimise.variances import concentrated
from torchfrontier.models.kalman.search import KalmanOptimum
from torchfrontier.models.kalman.whitening import KalmanData, members_at_once, of_residual, whiten_one, with_kernel


def _objective(point: Tensor, data: KalmanData) -> Tensor:
    gram, log_determinant = whiten_one(_shares(point, data), None, data)
    return concentrated(residual_squares(gram), log_determinant, data.nobs, data.least)[0]


def maximise(search: Search, usable: Tensor) -> tuple[OptimizeResult, Tensor]:
    recursive = search.data.spectra is None and search.data.packed is None
    if recursive:
        search = search._replace(block=members_at_once(search.data))
    starts = unit_interval_starts(search, wanted=usable & ~_exact(search.data))
    if recursive:
        search = search._replace(objective=_envelope)
    result = highest([search.run(start) for start in starts])
    return result, starts[0].bounds.interior(result.point)


def survey(search: Search, wanted: Tensor) -> list[tuple[OptimizeResult, Tensor]]:
    zero = torch.zeros_like(search.data.nobs)[:, None]
    bounds, wanted = Bounds(zero, zero + 1), wanted & ~_exact(search.data)
    ends = search.run_all([Start(zero + position, bounds, wanted) for position in (0.1, 0.3, 0.5, 0.7, 0.9)])
    return [(end, bounds.interior(end.point)) for end in ends]


def optimum(point: Tensor, data: KalmanData) -> KalmanOptimum:
    exact = _exact(data)
    shares = _shares(point.masked_fill(exact[:, None], 0.0), data)
    beta, squares = least_squares(whiten_one(shares, None, data)[0])
    variances = shares * torch.maximum(squares / data.nobs, data.least)[:, None]
    at_zero = (variances == 0) | exact[:, None]
    return KalmanOptimum(beta, variances, None, at_zero, ~at_zero, exact, torch.zeros_like(exact))


def _exact(data: KalmanData) -> Tensor:
    """Whether slopes and constant effects fit the data exactly, so that both variances are zero."""
    return residual_squares(data.gram.detach()) <= data.nobs * data.resolution.square()


def _shares(point: Tensor, data: KalmanData) -> Tensor:
    """The noise's and the level's, from a coordinate in [0, 1], with both ends reached exactly.

    The coordinate is linear in the log of the condition number of the first differences' covariance, which runs from
    about T² down to 1. On that scale the likelihood is smooth throughout.
    """
    log_condition, position = 2 * data.periods.log(), point[:, 0]
    level = 4 * torch.expm1(log_condition * position) / data.periods.square()
    share = level / (level - torch.expm1(log_condition * (position - 1)))
    return torch.stack([1 - share, share], -1)


def _envelope(point: Tensor, data: KalmanData) -> Tensor:
    return _objective(point, of_residual(_shares(point, data), None, data))


objective = with_kernel(_objective, lambda point, data: (_shares(point, data), None))
