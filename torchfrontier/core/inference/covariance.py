"""Covariance matrices of estimates, from the curvature and the scores of what was optimised."""

from collections.abc import Callable
from typing import Literal, Protocol

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, inverse_on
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

    Parameters
    ----------
    options : Estimator
        The model, for its `cov_type` and `cov_lags`.
    information : callable
        Minus the Hessian of the log-likelihood, [batch, p, p].
    scores : callable
        The gradients of its uncorrelated terms, [batch, firm, term, p].
    free : Tensor
        [batch, p]: the parameters that have a standard error.
    pattern : ObservationPattern
        Which cells are observed.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import estimator, extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> information, scores = torch.full((1, 1, 1), 4.0), torch.ones(1, 2, 2, 1)
    >>> free, model = torch.tensor([[True]]), estimator("fe", cov_type="robust")
    >>> extend.sandwich(model, lambda: information, lambda: scores, free, pattern).tolist()
    [[[0.25]]]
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
    """terms: [batch, firm, term, p], each with a mean of zero.

    Where the model is taken to hold, a weight counts independent firms. Otherwise it is a survey's, and scales a score.
    """
    if pattern.weights is not None:
        terms = terms * pattern.weights.pow(0.5 if options.cov_type in ("hessian", "opg") else 1.0)[..., None, None]
    if options.cov_type == "newey_west":
        return _newey_west(terms, pattern.periods, options.cov_lags)
    independent = pattern.by_cluster(terms.sum(2)) if options.cov_type == "cluster" else terms.flatten(1, 2)
    outer = independent.mT @ independent
    if options.cov_type != "cluster":
        return outer
    sizes, clusters = pattern.by_cluster(terms.abs().flatten(2).sum(-1)), pattern.independent
    informative = (sizes > 1e-9 * sizes.amax(-1, keepdim=True)).sum(-1)  # a firm fitted exactly has no score
    return outer * torch.where(informative > 1, clusters / (clusters - 1), torch.nan)[:, None, None]


def _newey_west(terms: Tensor, periods: Tensor, lags: int | None) -> Tensor:
    """By default there are ⌊4(T/100)^(2/9)⌋ lags, for each member's own T."""
    counts = (4 * (periods / 100) ** (2 / 9)).long() if lags is None else torch.full_like(periods, lags).long()
    total = terms.new_zeros(len(terms), terms.shape[-1], terms.shape[-1])
    for count in counts.unique().tolist():
        total[counts == count] = cross_products(bartlett_terms(terms[counts == count].movedim(-1, 1), count))
    return total


def bartlett_terms(contributions: Tensor, lags: int) -> Tensor:
    """Terms whose outer products sum to the estimate of Newey and West (1987), from contributions [..., time].

    Bartlett's weight 1 − j/(lags + 1) is the share of the windows of lags + 1 periods around one period that also
    hold another j periods away. So the terms are the sums over those windows.
    """
    length = contributions.shape[-1]
    if length == 0:
        return contributions
    reach = min(lags, length - 1)
    sums = torch.nn.functional.pad(contributions, (0, reach)) if reach else contributions.clone()
    for lag in range(1, reach + 1):
        sums[..., lag : lag + length].add_(contributions)
    sums[..., length - 1].mul_((1 + lags - reach) ** 0.5)  # one stands for all the windows that hold every period
    return sums.mul_((lags + 1) ** -0.5)


def transformed(cov: Tensor, jacobian: Tensor) -> Tensor:
    """The covariance of a linear map of the estimates."""
    return jacobian @ cov @ jacobian.mT


def delta_method(function: Callable[[Tensor], Tensor], params: Tensor, cov: Tensor) -> Tensor:
    """The covariance [batch, q, q] of a smooth function [batch, q] of the estimates.

    Parameters
    ----------
    function : callable
        From [batch, p] to [batch, q].
    params : Tensor
        [batch, p].
    cov : Tensor
        [batch, p, p].

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> extend.delta_method(torch.square, torch.tensor([[3.0]]), torch.ones(1, 1, 1)).tolist()
    [[[36.0]]]
    """
    return transformed(cov, derivatives.scores(function, params))


def delta_variances(function: Callable[[Tensor], Tensor], params: Tensor, cov: Tensor) -> Tensor:
    """Its diagonal alone, [batch, q]."""
    jacobian = derivatives.scores(function, params)
    return (jacobian @ cov * jacobian).sum(-1)
