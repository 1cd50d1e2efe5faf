"""Two tests on the fixed-effects regression that Ahn, Good and Sickles (2000) make before they fit their model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.analysis.persistence import persistent_covariance
from torchfrontier.core.inference.covariance import CovType, covariance_of_sum
from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.linalg import cross_products, diagonal, matvec
from torchfrontier.core.numerics.within import within
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.panel import Panel
from torchfrontier.core.pattern import ObservationPattern

_FIRMS_TO_CLUSTER = 20
"""For each term that is compared, among the complete firms and among the others."""


class _CovarianceOptions(NamedTuple):
    cov_type: CovType
    cov_lags: int | None


class _Within(NamedTuple):
    """Least squares with firm effects, on regressors made orthonormal in their order. A redundant one is zero."""

    regressors: Tensor  # [batch, k, firm, time]
    kept: Tensor  # [batch, k]
    slopes: Tensor
    residuals: Tensor  # [batch, 1, firm, time]
    dof: Tensor
    pattern: ObservationPattern

    @staticmethod
    def of(y: Tensor, regressors: list[Tensor], mask: Tensor) -> "_Within":
        pattern = ObservationPattern.of(mask)
        raw = pattern.observed(torch.cat([*regressors, y[..., None]], -1).movedim(-1, 1).detach().double())
        moving = within(raw, pattern)
        gram = cross_products(moving[:, :-1])
        rounding = 1e-16 * raw[:, :-1].square().sum((2, 3))
        root = Root.of(gram, diagonal(gram) + rounding)
        x = (root.matrix @ moving[:, :-1].flatten(2)).view_as(moving[:, :-1])
        slopes = (x * moving[:, -1:]).sum((2, 3))
        residuals = moving[:, -1:] - (slopes[..., None, None] * x).sum(1, keepdim=True)
        dof = pattern.nobs - pattern.firms - root.kept.sum(-1)
        exact = residuals.square().sum((1, 2, 3)) <= 1e-20 * moving[:, -1].square().sum((1, 2))
        return _Within(x, root.kept, slopes, residuals, dof.masked_fill(exact | (dof <= 0), torch.nan), pattern)

    def covariance(self, weights: Tensor, cov_type: CovType, lags: int | None) -> Tensor:
        """Of the sums of weights [batch, q, firm, time] times the errors, with the corrections that `fe` makes."""
        if cov_type == "hessian":
            return cross_products(weights) * (self.residuals.square().sum((1, 2, 3)) / self.dof)[:, None, None]
        shortfall = (self.dof if cov_type == "cluster" else self.pattern.nobs) / self.dof
        terms = (weights * self.residuals).movedim(1, -1)
        return covariance_of_sum(_CovarianceOptions(cov_type, lags), terms, self.pattern) * shortfall[:, None, None]


def lagged_inputs(panel: Panel, inputs: Sequence[int], *, trend: bool, cov_lags: int) -> TestResult:
    """The Wald test that the lags of these columns of x add nothing to the fixed-effects regression (§2; Ahn 1997).

    If only the noise is autocorrelated, inputs are strictly exogenous and their lags have no part in output.
    """
    lagged = panel.x[:, :, :-1, list(inputs)]
    regressors = [part[:, :, 1:] for part in _regressors(panel, trend)]
    fit = _Within.of(panel.y[:, :, 1:], [*regressors, lagged], panel.mask[:, :, 1:] & panel.mask[:, :, :-1])
    added = slice(-len(inputs), None)
    return _quadratic_form(
        fit.slopes[:, added], fit.covariance(fit.regressors[:, added], "newey_west", cov_lags), fit.kept[:, added]
    )


def complete_firms(mask: Tensor) -> Tensor:
    """[batch, firm]: those that are observed in every period in which any firm is."""
    return (mask == mask.any(1, keepdim=True)).all(-1)


def attrition(panel: Panel, *, trend: bool, cov_type: CovType | None, cov_lags: int | None) -> TestResult:
    """The Hausman test of Verbeek and Nijman (1992): the slopes from complete firms alone against those from all.

    Without a `cov_type`, errors are clustered where there are enough firms, and otherwise follow the model's process.
    """
    fit = _Within.of(panel.y, _regressors(panel, trend), panel.mask)
    stayed = complete_firms(panel.mask)
    complete = fit.regressors * stayed[:, None, :, None]
    gram = cross_products(complete)
    root = Root.of(gram, torch.ones_like(fit.slopes))
    # Each estimate is the truth plus a weighted sum of the errors. The regressors are the weights of the one from all.
    weights = (root.matrix.mT @ root.matrix @ complete.flatten(2)).view_as(complete) - fit.regressors
    # The contrast has no variance along a regressor that varies in complete firms alone.
    varying = Root.of(cross_products(weights), torch.full_like(fit.slopes, 1e2))
    weights = (varying.matrix @ weights.flatten(2)).view_as(weights)
    contrast = (weights * fit.residuals).sum((2, 3))
    cov = fit.covariance(weights, cov_type or "cluster", cov_lags)
    if cov_type is None:
        fewer = torch.minimum(stayed.sum(-1), (~stayed & (fit.pattern.counts > 1)).sum(-1))
        few = fewer < _FIRMS_TO_CLUSTER * varying.kept.sum(-1)
        if few.any():
            shortfall = (fit.pattern.nobs - fit.pattern.firms) / fit.dof
            modelled = persistent_covariance(weights, fit.residuals[:, 0], panel.mask) * shortfall[:, None, None]
            cov = torch.where(few[:, None, None], modelled, cov)
    results = _quadratic_form(contrast, cov, varying.kept)
    possible = (root.kept == fit.kept).all(-1)
    if cov_type == "cluster":
        possible &= fit.pattern.firms > results.df + 1
    return results._replace(pvalue=results.pvalue.masked_fill(~possible, torch.nan))


def autocorrelation(panel: Panel, *, trend: bool) -> tuple[Tensor, Tensor]:
    """That of the fixed-effects residuals at lag one, and the number of pairs behind it."""
    residuals = _Within.of(panel.y, _regressors(panel, trend), panel.mask).residuals[:, 0]
    pairs = (panel.mask[..., 1:] & panel.mask[..., :-1]).sum((1, 2))
    return (residuals[..., 1:] * residuals[..., :-1]).sum((1, 2)) / residuals.square().sum((1, 2)), pairs


def _regressors(panel: Panel, trend: bool) -> list[Tensor]:
    time = torch.arange(panel.y.shape[-1], dtype=panel.dtype, device=panel.device)
    return [panel.x, *[time.expand_as(panel.y)[..., None]] * trend]


def _quadratic_form(values: Tensor, cov: Tensor, kept: Tensor) -> TestResult:
    root = Root.on(cov, kept)
    return chi_square(matvec(root.matrix, values).square().sum(-1), root.kept.sum(-1))
