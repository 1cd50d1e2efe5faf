"""Forecasts from a likelihood of independent firms.

As a function of one more row's residual, a firm's likelihood is that row's density given the others, up to a constant.
So any model with `loglik_terms` has forecasts: that function is evaluated on a grid, which closes in on its peak.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.numerics.linalg import diagonal, eigh
from torchfrontier.core.records import Residuals
from torchfrontier.core.sample import Observations

_ZOOMS, _ROUGH, _FINE = 3, 25, 96
_REACH = 12.0
"""Of the first grid, in standard deviations of the fit's residuals."""
_NUDGE = 0.05
"""The step of a derivative, in standard deviations."""
_STUDENT = 2.4
"""A variance from n draws widens a 95% interval by about √(1 + 2.4/n), as Student's t does."""
_DEPTH = 14.0
"""How far below its highest the log density is followed."""


@runtime_checkable
class MixesFrontiers(Protocol):
    def departure(self, at: Residuals[Any]) -> Tensor:
        """How far each row's frontier is expected to lie above the average one."""


class DensityForecast(NamedTuple):
    """[row] each, for the residual of a production frontier."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    log_density: Tensor  # at the values that were observed
    frontier: Tensor


def by_density(
    model: LikelihoodEstimator,
    extension: Extension,
    cov: Tensor,
    firm: Tensor,
    period: Tensor,
    observed: Tensor,
    level: float,
) -> DensityForecast:
    """cov: [p, p], of the parameters. observed: [row], the residuals, or NaN."""
    (_, x, z, pattern), known = extension.wider, extension.fitted.pattern.mask[0]
    residual = extension.residuals(model, extension.fitted).values[0]
    centre, sigma, centred = residual[known].mean(), residual[known].std(), x[0].double() - x[0][known].double().mean(0)

    # What is known of a new firm rests on the firms as far as residuals persist, and on the rows for the rest.
    means = (residual.sum(-1) / known.sum(-1).clamp_min(1))[known.any(-1)]
    persisting = (means.var() / sigma.square()).nan_to_num(1.0).clamp(0, 1)
    firms_worth = 1 / (persisting / len(means) + (1 - persisting) / known.sum())

    layout, (_, _, params, _), sign = model.parameters(x.shape[-1]), extension.estimates, -1 if model.cost else 1
    of_slopes, others = cov[layout.slopes, layout.slopes], _other_errors(cov, layout.slopes)

    def block(firm: Tensor, period: Tensor, observed: Tensor) -> DensityForecast:
        target, history = one_hot(period, known.shape[1]).bool(), known[firm]

        def at(grid: Tensor, shift: Tensor | float = 0.0, change: Tensor | float = 0.0) -> Residuals[Any]:
            """A firm for each row and point of its grid."""
            firms, cells = (part.repeat_interleave(grid.shape[1], 0) for part in (firm, target))
            mask = (known[firms] | cells)[None]
            own = pattern._replace(mask=mask, counts=mask.sum(-1, dtype=torch.float64))
            data = Observations(extension.wider.y[:, firms], x[:, firms], z[:, firms], own)
            moved = ((residual[firm] + shift) * history).repeat_interleave(grid.shape[1], 0)
            return model.residuals(data, params + change, extension.estimates.solution)._replace(
                values=torch.where(cells, grid.reshape(-1, 1), moved)[None]
            )

        def log_density(grid: Tensor, shift: Tensor | float = 0.0, change: Tensor | float = 0.0) -> Tensor:
            return (
                model.loglik_terms(at(grid, shift, change))
                .sum(-1)
                .view(grid.shape)
                .nan_to_num(-torch.inf, neginf=-torch.inf)
            )

        low, high = (centre + side * _REACH * sigma.expand(len(firm), 1) for side in (-1, 1))
        for _ in range(_ZOOMS):
            grid = _spread(low, high, _ROUGH)
            logs, step = log_density(grid), (high - low) / (_ROUGH - 1)
            near = logs >= logs.amax(-1, keepdim=True) - _DEPTH
            low = grid.masked_fill(~near, torch.inf).amin(-1, keepdim=True) - step
            high = grid.masked_fill(~near, -torch.inf).amax(-1, keepdim=True) + step
        grid, step = _spread(low, high, _FINE), (high - low) / (_FINE - 1)
        shares = (logs := log_density(grid)).softmax(-1)
        mean = (shares * grid).sum(-1, keepdim=True)
        variance = (shares * (grid - mean).square()).sum(-1, keepdim=True)

        # An error in the slopes moves the row's residual, and the firm's others, which the forecast partly follows.
        nudge = _NUDGE * variance.sqrt()
        follows = ((log_density(grid, nudge).softmax(-1) * grid).sum(-1, keepdim=True) - mean) / nudge
        usual = (centred[firm] * history[..., None]).sum(1) / history.sum(-1, keepdim=True).clamp_min(1)
        moved = centred[firm, period] - follows * usual
        unsure, coarse = (moved @ of_slopes * moved).sum(-1, keepdim=True), grid[:, ::3]
        base = (logs[:, ::3].softmax(-1) * coarse).sum(-1, keepdim=True)
        for change in _NUDGE * others:
            lift = sign * change[0] * layout.intercept
            shifted = (log_density(coarse - lift, -lift, change).softmax(-1) * coarse).sum(-1, keepdim=True)
            unsure += ((shifted - base) / _NUDGE).square().nan_to_num(0.0)
        sample = torch.where(history.any(-1, keepdim=True), known.sum(), firms_worth)
        stretch = (1 + _STUDENT / sample + unsure / variance).sqrt()

        lower, upper = (
            mean + stretch * (_quantile(grid, shares, step, 0.5 + side * level / 2) - mean) for side in (-1, 1)
        )
        height = log_density(mean + (observed[:, None] - mean).nan_to_num(0.0) / stretch)
        height = height - logs.logsumexp(-1, keepdim=True) - (step * stretch).log()
        frontier = torch.zeros_like(mean)
        if isinstance(model, MixesFrontiers):
            above = model.departure(at(grid))[0].view(*grid.shape, -1)
            frontier = (shares[:, None] @ above)[:, 0][target][:, None]
        parts = mean, lower, upper, height.masked_fill(observed[:, None].isnan(), torch.nan), frontier
        return DensityForecast(*(part[:, 0] for part in parts))

    size = items_per_block("block", _FINE * known.shape[1] * 2, known.device)
    return blockwise(block, firm, period, observed, size=size)


def _other_errors(cov: Tensor, slopes: slice) -> Tensor:
    """[error, p]: independent errors that make up what the slopes' leave of the parameters' covariance."""
    sigmas = diagonal(cov).sqrt()
    correlation = (cov / sigmas / sigmas[:, None]).nan_to_num(0.0, 0.0, 0.0)
    explained = correlation[:, slopes] @ torch.linalg.pinv(correlation[slopes, slopes]) @ correlation[slopes]
    values, vectors = eigh(correlation - explained)
    errors: Tensor = (sigmas[:, None] * vectors * values.clamp_min(0).sqrt()).T[values > 1e-9]
    return errors


def _spread(low: Tensor, high: Tensor, points: int) -> Tensor:
    return low + (high - low) * torch.linspace(0, 1, points, dtype=low.dtype, device=low.device)


def _quantile(grid: Tensor, shares: Tensor, step: Tensor, probability: float) -> Tensor:
    """Each point's share is spread evenly over the step around it."""
    below = shares.cumsum(-1)
    place = (below < probability).sum(-1, keepdim=True).clamp_max(grid.shape[1] - 1)
    excess = (below.gather(1, place) - probability) / shares.gather(1, place)
    return grid.gather(1, place) + step * (0.5 - excess)
