"""Forecasts of residuals that are jointly normal within a firm, by kriging.

With P the precision matrix of a firm's residuals, one of them has, given the others, the mean −Σₛ Pₜₛrₛ / Pₜₜ and the
variance 1/Pₜₜ. That also holds where a level or a trend is diffuse. If Pₜₜ is zero, the firm's own rows say too little.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.numerics.linalg import identity_like
from torchfrontier.core.protocol import Model
from torchfrontier.core.records import Estimates

Precision = Callable[[Tensor, Tensor], Tensor]
"""(series, mask) -> P times the series, for firms with these rows: [1, firm, time] each."""
_VAGUE = 1e6
"""A forecast whose variance is so many times the residuals' is none."""
_FEW_FIRMS = 8


class Outlook(NamedTuple):
    """What a model expects of the residuals in every cell of an `Extension`, from the fitted rows alone."""

    precision: Precision  # of a firm's residuals less what is `common`
    common: Tensor | float = 0.0  # what the firms share; it broadcasts against [1, firm, time], like the next two
    frontier: Tensor | float = 0.0  # the part of that which belongs to the frontier
    variance: Tensor | float = 0.0  # of the error in what is common
    errors: Callable[[], Iterator[Tensor]] | None = None
    """Its loadings [1, error, firm, time] on standard normals, if those also stand for the slopes' error."""


@runtime_checkable
class HasOutlook(Protocol):
    def outlook(self, extension: Extension) -> Outlook:
        """The other rows' responses must not be used."""


class NormalForecast(NamedTuple):
    """[row] each."""

    mean: Tensor
    variance: Tensor
    dof: Tensor


def outlook_of(model: Model, extension: Extension) -> Outlook:
    """Of a model that says nothing of how effects move, a firm keeps its latest."""
    return model.outlook(extension) if isinstance(model, HasOutlook) else Outlook(lambda series, _: 0 * series)


def kriged(
    outlook: Outlook, extension: Extension, residual: Tensor, cov: Tensor, firm: Tensor, period: Tensor
) -> NormalForecast:
    """residual: [1, firm, time], of the fitted rows. cov: [k, k], of the slopes."""
    known, x = extension.fitted.pattern.mask[0], extension.wider.x[0].double()
    common = torch.zeros_like(residual).add(outlook.common)[0]
    own, x = (residual[0] - common) * known, x - x[known].mean(0)
    extra, total = torch.zeros_like(residual).add(outlook.variance)[0], own[known].var().nan_to_num(0.0)

    def from_own_rows(firm: Tensor, period: Tensor) -> tuple[Tensor, Tensor]:
        unit = one_hot(period, known.shape[1]).double()
        row = outlook.precision(unit[None], (known[firm] | (unit > 0))[None])[0]
        variance = 1 / (row * unit).sum(-1)
        error = row * variance[:, None] * (known[firm] | (unit > 0))  # the weights that make the forecast's error
        if outlook.errors is None:
            moved = (error[:, None] @ x[firm])[:, 0]
            shared = (moved @ cov * moved).sum(-1)
        else:
            shared = sum(
                ((part[0][:, firm] * error).sum(-1).square().sum(0) for part in outlook.errors()), 0 * variance
            )
        informative = (variance > 0) & (variance < _VAGUE * total) & known[firm].any(-1)
        return -(error * own[firm]).sum(-1), torch.where(informative, variance + shared, torch.nan)

    def forecast(firm: Tensor, period: Tensor) -> tuple[Tensor, Tensor]:
        size = items_per_block("recursion", known.shape[1] * (known.shape[1] + x.shape[-1]), known.device)
        mean, variance = blockwise(from_own_rows, firm, period, size=size)
        if (short := variance.isnan() & known[firm].any(-1)).any():
            mean[short], variance[short] = _from_latest(own, known, firm[short], period[short])
        return mean, variance

    mean, variance = forecast(firm, period)
    dof, new = torch.full_like(mean, max(float(known.sum() - known.any(-1).sum()), 3.0)), ~known[firm].any(-1)
    variance = variance + extra[firm, period]
    for when in period[new].unique().tolist():
        # A new firm is one more like those that were there.
        rows, peers = new & (period == when), known[:, extension.nearest[when]].nonzero()[:, 0]
        levels, spread = own[peers, when], torch.zeros_like(total)
        if not extension.present[when]:
            levels, spreads = forecast(peers, torch.full_like(peers, when))
            usual = spreads <= 3 * spreads.median()  # a short stay leaves a trend wild
            levels, spread = levels[usual], (spreads + extra[peers, when])[usual].mean()
        count = len(levels) if len(levels) >= _FEW_FIRMS else int(known.any(-1).sum())
        centre, among = (levels.mean(), levels.var()) if len(levels) >= _FEW_FIRMS else (own[known].mean(), total)
        mean[rows], variance[rows], dof[rows] = centre, among * (1 + 1 / count) + spread, max(count - 1, 3)
    return NormalForecast(mean + common[firm, period], variance, dof)


def _from_latest(own: Tensor, known: Tensor, firm: Tensor, period: Tensor) -> tuple[Tensor, Tensor]:
    """The firm's nearest residual, moved as other firms' move over such a distance."""
    time = torch.arange(known.shape[1], device=known.device)
    nearest = (time - period[:, None]).abs().masked_fill(~known[firm], len(time)).argmin(-1)
    drift, variance = (part[(period - nearest).abs()] for part in changes(own, known))
    return own[firm, nearest] + drift * (period - nearest).sign(), variance


def changes(series: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of changes in [firm, time] series over 0, 1, 2, … periods.

    Beyond the longest distance that enough pairs span, they grow as along a trend.
    """
    moments, longest = series.new_zeros(series.shape[1], 2), 0
    for lag in range(1, series.shape[1]):
        steps = (series[:, lag:] - series[:, :-lag])[known[:, lag:] & known[:, :-lag]]
        if len(steps) >= 3:
            moments[lag], longest = torch.stack([steps.mean(), steps.var()]), lag
        elif longest:
            moments[lag] = moments[longest] * series.new_tensor([lag / longest, (lag / longest) ** 2])
        else:
            moments[lag, 1] = 2 * series[known].var().nan_to_num(0.0)
    return moments[:, 0], moments[:, 1]


def wandering(paths: Tensor, extension: Extension) -> Tensor:
    """[1, 1, time]: the mean squared error of holding [firm, time] paths as in the nearest fitted period."""
    drift, variance = changes(paths, extension.present.expand_as(paths))
    distance = (torch.arange(paths.shape[1], device=paths.device) - extension.nearest).abs()
    return (drift.square() + variance)[distance][None, None]


def around_a_level(covariance: Tensor) -> Precision:
    """For series that have this covariance [time, time] about an unknown constant."""

    def precision(series: Tensor, mask: Tensor) -> Tensor:
        pairs, seen = mask[..., None] & mask[..., None, :], mask.double()
        matrix = torch.where(pairs, covariance, identity_like(covariance))
        solved, ones = torch.linalg.solve(matrix, torch.stack([series * seen, seen], -1)).unbind(-1)
        result: Tensor = solved - ones * solved.sum(-1, keepdim=True) / ones.sum(-1, keepdim=True)
        return result

    return precision


def noise_variance(estimates: Estimates) -> Tensor:
    """Of a model that is fitted by least squares, and never quite zero."""
    assert estimates.solution.noise is not None
    return (torch.maximum(estimates.solution.noise, estimates.scaling.resolution) * estimates.scaling.scale).square()
