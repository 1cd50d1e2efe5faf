"""Factors in periods that a fit has not seen. Every batch here has one member."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook, noise_variance, wandering
from torchfrontier.models.als.projection import Projection
from torchfrontier.models.factor.dynamics import FactorVAR


def factor_outlook(
    extension: Extension, residual: Tensor, common: Tensor, factors: Tensor, *, in_frontier: bool, dynamic: bool = False
) -> Outlook:
    """Factors [1, time, r] and period effects [1, 1, time] stay as they were in the nearest fitted period.

    dynamic: whether after the last one the factors follow an autoregression instead, if one predicts them better.
    """
    pattern = extension.fitted.pattern
    common, factors = common[..., extension.nearest], factors[:, extension.nearest]
    projection, own = Projection.of(factors, pattern), pattern.observed(residual - common)[:, None]
    spare = projection.spare.clamp_min(0)
    noise = (projection.outside(own).square().sum() / spare.sum().clamp_min(1)).clamp_min(1e-100)
    if extension.estimates.solution.noise is not None:
        noise = noise_variance(extension.estimates)
    settled = (spare >= spare[spare > 0].median().nan_to_num(0) if spare.any() else spare >= 0)[0, :, 0]
    loadings = projection.loadings(own)[0, 0]
    variance = wandering(common[0] + loadings[settled] @ factors[0].T, extension)
    ahead = len(extension.present) - 1 - int(extension.present.nonzero().max())
    if dynamic and ahead and (var := FactorVAR.chosen(factors[0], extension.present, loadings[settled])).lags:
        factors[0, -ahead:], errors = var.forecast(ahead)
        moved = (loadings @ errors * loadings).sum(-1).T * var.dof / (var.dof - 2)  # the variance of Student's t
        moved = torch.where(settled[:, None], moved, moved[settled].mean(0))
        variance = variance.repeat(1, len(loadings), 1)
        variance[..., -ahead:] = wandering(common[0], extension)[..., -ahead:] + moved

    def precision(series: Tensor, mask: Tensor) -> Tensor:
        return Projection.of(factors, pattern._replace(mask=mask)).outside(series[:, None])[:, 0] / noise

    return Outlook(precision, common, common if in_frontier else 0.0, variance)


def with_new_periods(
    extension: Extension, fitted: Tensor, wider: Tensor, common: Tensor, factors: Tensor, *, dummies: bool
) -> Tensor:
    """The factors, with those of each new period from a regression of its residuals on the firms' fitted loadings.

    fitted, wider: the residuals of each set of rows. dummies: whether a period has an effect of its own too.
    """
    pattern, seen = extension.fitted.pattern, extension.wider.pattern.mask[0]
    projection, factors = Projection.of(factors, pattern), factors.clone()
    loadings = projection.loadings(pattern.observed(fitted - common)[:, None])[0, 0]
    for when in (seen.any(0) & ~extension.present).nonzero()[:, 0].tolist():
        nearest = extension.nearest[when]
        last, known = factors[0, nearest], seen[:, when] & (projection.spare[0, :, 0] >= 0)
        trust = (1 + projection.inverse[0, known] @ last @ last).rsqrt()[:, None]  # less for a short stay
        design = pad(loadings[known], (0, int(dummies)), value=1.0) * trust
        change = (wider[0, known, when] - common[0, 0, nearest] - loadings[known] @ last) * trust[:, 0]
        factors[0, when] = last + (torch.linalg.pinv(design) @ change)[: len(last)]
    return factors
