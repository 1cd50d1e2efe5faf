"""Covariance matrices of estimates, from the curvature and the scores of what was optimised."""

from collections.abc import Callable
from typing import Literal, Protocol

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import inverse_on
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.pattern import ObservationPattern

CovType = Literal["hessian", "opg", "robust", "cluster", "newey_west"]


class CovarianceOptions(Protocol):
    @property
    def cov_type(self) -> CovType: ...

    @property
    def cov_lags(self) -> int | None:
        """For "newey_west", how many periods apart a firm's terms may be correlated."""


def sandwich(
    options: CovarianceOptions,
    information: Callable[[], Tensor],
    scores: Callable[[], Tensor],
    free: Tensor,
    pattern: ObservationPattern,
) -> Tensor:
    """The covariance [batch, p, p] of the free parameters, with the others held fixed. Only what it needs is computed.

    information: minus the Hessian of the log-likelihood, [batch, p, p].
    scores: the gradients of its uncorrelated terms, [batch, firm, term, p].
    """
    if options.cov_type == "hessian":
        return inverse_on(information(), free)
    outer = covariance_of_sum(options, torch.where(free[:, None, None], scores(), 0.0), pattern)
    if options.cov_type == "opg":
        # Scores sum to zero, so the outer product of only p of them is singular but for rounding.
        return inverse_on(outer, free, tolerance=1e-10)
    bread = inverse_on(information(), free)
    return bread @ outer @ bread


def covariance_of_sum(options: CovarianceOptions, terms: Tensor, pattern: ObservationPattern) -> Tensor:
    """terms: [batch, firm, term, p], each with a mean of zero."""
    cov_type, lags = options.cov_type, options.cov_lags
    independent = terms.sum(2) if cov_type == "cluster" else terms.flatten(1, 2)
    outer = independent.mT @ independent
    if cov_type == "cluster":
        sizes, firms = terms.abs().flatten(2).sum(-1), pattern.firms
        informative = (sizes > 1e-9 * sizes.amax(-1, keepdim=True)).sum(-1)  # a firm fitted exactly has no score
        return outer * torch.where(informative > 1, firms / (firms - 1), torch.nan)[:, None, None]
    return outer + _autocovariances(terms, pattern.periods, lags) if cov_type == "newey_west" else outer


def transformed(cov: Tensor, jacobian: Tensor) -> Tensor:
    """The covariance of a linear map of the estimates."""
    return jacobian @ cov @ jacobian.mT


def delta_method(function: Callable[[Tensor], Tensor], params: Tensor, cov: Tensor) -> Tensor:
    """The covariance [batch, q, q] of a smooth function [batch, q] of the estimates."""
    return transformed(cov, derivatives.scores(function, params))


def delta_variances(function: Callable[[Tensor], Tensor], params: Tensor, cov: Tensor) -> Tensor:
    """Its diagonal alone, [batch, q]."""
    jacobian = derivatives.scores(function, params)
    return (jacobian @ cov * jacobian).sum(-1)


def _autocovariances(terms: Tensor, periods: Tensor, lags: int | None) -> Tensor:
    """With Bartlett's weights (Newey and West 1987). By default there are ⌊4(T/100)^(2/9)⌋ lags."""
    length, size = terms.shape[2:]
    most = int(4 * (length / 100) ** (2 / 9)) if lags is None else lags
    own = (4 * (periods / 100) ** (2 / 9)).floor() if lags is None else torch.full_like(periods, lags)
    total = terms.new_zeros(len(terms), size, size)
    for lag in range(1, min(most + 1, length)):
        products = terms[:, :, lag:].flatten(1, 2).mT @ terms[:, :, :-lag].flatten(1, 2)
        total = total + (1 - lag / (own + 1)).clamp_min(0)[:, None, None] * (products + products.mT)
    return total
