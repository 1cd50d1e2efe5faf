"""Forecasts and scores for rows that a fit of one panel has not seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import presented
from torchfrontier.core.fit import Fit, rival_parameters
from torchfrontier.core.forecasting.density import by_density
from torchfrontier.core.forecasting.extension import Extension, GridRows, carried
from torchfrontier.core.forecasting.normal import HasOutlook, NormalForecast, kriged, outlook_of
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.batching import join
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.score_limits import score_limits


class RowForecast(NamedTuple):
    """[row] each, in the units and the sign of the response."""

    fitted: Tensor
    lower: Tensor
    upper: Tensor
    log_density: Tensor  # of the response, where that is given
    shift: Tensor  # what the frontier has beside α + (x − origin)β


@torch.no_grad()
def forecast(fit: Fit, cells: GridRows, level: float) -> RowForecast:
    """Each row by itself, from the fitted rows alone. None may be among those."""
    model, sign = fit.estimator, -1 if fit.estimator.cost else 1
    extension = Extension.of(fit.panel, fit.estimates, cells._replace(y=torch.zeros_like(cells.y)))
    firm, period, usable = cells.firm, cells.period + extension.before, carried(model, extension)
    residual = usable.residuals(model, usable.wider).values
    systematic = -sign * residual[0, firm, period]  # since the response there is zero
    observed = sign * (cells.y - systematic)
    cov, slopes = fit.cov[0].double().nan_to_num(0.0), fit.layout.slopes
    if isinstance(model, LikelihoodEstimator) and not isinstance(model, HasOutlook):
        mean, lower, upper, log_density, shift = by_density(model, extension, cov, firm, period, observed, level)
    else:
        outlook = outlook_of(model, extension)
        normal = kriged(outlook, extension, residual, cov[slopes, slopes], firm, period)
        mean, (lower, upper, log_density) = normal.mean, _student(normal, observed, level)
        shift = torch.zeros_like(residual).add(outlook.frontier)[0, firm, period]
    fitted, *ends = (systematic + sign * part for part in (mean, lower, upper))
    return RowForecast(fitted, torch.minimum(*ends), torch.maximum(*ends), log_density, sign * shift)


def _student(normal: NormalForecast, observed: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor]:
    """The limits and the log density, given that the variance is an estimate."""
    from scipy.special import stdtrit  # which torch lacks

    sigma = normal.variance.sqrt().clamp_min(1e-100)
    margin = sigma * torch.from_numpy(stdtrit(normal.dof.cpu().numpy(), (1 + level) / 2)).to(sigma)
    law = torch.distributions.StudentT(normal.dof, normal.mean, sigma, validate_args=False)
    return normal.mean - margin, normal.mean + margin, law.log_prob(observed)


@torch.no_grad()
def scores(fit: Fit, cells: GridRows, level: float | None) -> list[Tensor]:
    """Efficiency and the effect, and at a level the limits of efficiency, [row] each.

    The fitted rows stay: they are the firms' histories and, for a relative score, the rivals.
    """
    model, rows = fit.estimator, len(cells.y)
    if model.info.benchmark == "best_firm":
        cells = _with_absent_rivals(fit, cells)
    extension = carried(model, Extension.of(fit.panel, fit.estimates, cells))
    wider = extension.wider
    effect, efficiency = presented(
        model.predict(extension.residuals(model, wider)), wider.y, wider.pattern, cost=model.cost
    )
    found = [efficiency, effect]
    if level is not None and has_intervals(model):
        (_, lower), (_, upper) = score_limits(model, level, wider, extension.estimates, rival_parameters(fit))
        found += [lower, upper]
    return [part[0, cells.firm[:rows], cells.period[:rows] + extension.before] for part in found]


def _with_absent_rivals(fit: Fit, cells: GridRows) -> GridRows:
    """Alone in a new period, any firm would be the best. So if most are missing there, their forecasts stand in."""
    extension, parts = Extension.of(fit.panel, fit.estimates, cells), [cells]
    (y, x, z, known), seen = extension.fitted, extension.wider.pattern.mask[0]
    for when in (seen.any(0) & ~extension.present).nonzero()[:, 0].tolist():
        nearest = extension.nearest[when]
        if 2 * seen[:, when].sum() <= known.mask[0, :, nearest].sum():
            firm = (known.mask[0, :, nearest] & ~seen[:, when]).nonzero()[:, 0]
            period = torch.full_like(firm, when - extension.before)
            absent = GridRows(firm, period, *(part[0, firm, nearest] for part in (y, x, z)))
            parts.append(absent._replace(y=forecast(fit, absent, 0.5).fitted.to(y.dtype)))
    return join(parts)
