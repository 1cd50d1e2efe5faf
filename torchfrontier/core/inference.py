"""Covariance matrices of estimates, from the curvature and the scores of what was optimised."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.linalg import inverse_on

CovType = Literal["hessian", "opg", "robust", "cluster"]


def covariance(
    cov_type: CovType, information: Callable[[], Tensor], scores: Callable[[], Tensor], free: Tensor, firms: Tensor
) -> Tensor:
    """The covariance [batch, p, p] of the free parameters, with the others held fixed. Only what it needs is computed.

    information: minus the Hessian of the log-likelihood, [batch, p, p].
    scores: the gradients of its uncorrelated terms, [batch, firm, term, p].
    firms: [batch], the number of firms.
    """
    if cov_type == "hessian":
        return inverse_on(information(), free)
    terms = torch.where(free[:, None, None], scores(), 0.0)
    independent = terms.sum(2) if cov_type == "cluster" else terms.flatten(1, 2)
    outer = independent.mT @ independent
    if cov_type == "opg":
        # Scores sum to zero, so the outer product of only p of them is singular but for rounding.
        return inverse_on(outer, free, tolerance=1e-10)
    if cov_type == "cluster":
        informative = (terms.abs().flatten(2).sum(-1) > 1e-9).sum(-1)  # a firm that is fitted exactly has no score
        outer = outer * torch.where(informative > 1, firms / (firms - 1), torch.nan)[:, None, None]
    bread = inverse_on(information(), free)
    return bread @ outer @ bread
