"""The first stage of instrumental variables, on series from which the firms' effects have been removed.

Firms' sizes must stay out of a control function. Where the effects absorb a firm's level, the first stage is within
firms. Elsewhere it has random effects, and the control is what those are not predicted to explain of its residual.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.numerics.linalg import cholesky, cross_products, diagonal, identity_like, inverse_factor
from torchfrontier.core.numerics.within import firm_means, within
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import COLLINEAR, Observations
from torchfrontier.core.terms import Terms
from torchfrontier.models.kalman.options import KalmanOptions, dynamics_of

_CLUSTERS = 5


class FirstStep(NamedTuple):
    """What a fit keeps of it. Each part is there only where it applies."""

    size_ratio: Tensor | None = None  # of a first stage with random effects
    strength: Tensor | None = None  # the lowest effective F statistic
    first_stage: Tensor | None = None  # its coefficients, which give the controls


class FirstStage(NamedTuple):
    """Series are [batch, column, cell], with the firm effects removed."""

    basis: Tensor  # orthonormal, for the exogenous regressors and then the instruments
    inverse: Tensor  # which makes the basis from those
    regressors: Tensor
    endogenous: Tensor
    dof: Tensor  # [batch]
    full_rank: Tensor  # [batch]

    def fitted(self, series: Tensor) -> Tensor:
        return series @ self.basis.mT @ self.basis

    @property
    def errors(self) -> Tensor:
        return self.endogenous - self.fitted(self.endogenous)

    def cov(self, errors: Tensor, pattern: ObservationPattern) -> Tensor:
        """Of the coefficients on the basis, for each series of errors: [batch, series, column, column].

        Inputs are persistent, and so are their first-stage errors. So this is clustered, if there are firms enough.
        """
        firms, count = pattern.firms[:, None, None, None], pattern.counts.shape[1]
        sums = torch.einsum("neit,nqit->neqi", errors.unflatten(-1, (count, -1)), self.basis.unflatten(-1, (count, -1)))
        classical = (errors.square().sum(-1) / self.dof[:, None])[..., None, None] * identity_like(self.inverse)
        return torch.where(firms >= _CLUSTERS, sums @ sums.mT * firms / (firms - 1), classical)

    def strength(self, instruments: int, pattern: ObservationPattern) -> Tensor:
        """The lowest effective F statistic (Montiel Olea and Pflueger 2013) among the endogenous regressors."""
        explained = (self.endogenous @ self.basis[:, -instruments:].mT).square().sum(-1)
        return (explained / diagonal(self.cov(self.errors, pattern))[..., -instruments:].sum(-1)).amin(-1).detach()


def roles(model: KalmanOptions) -> tuple[Terms, Terms]:
    endogenous, instruments = Terms.of(model.endogenous or "~ 1", "x"), Terms.of(model.instruments or "~ 1")
    if model.endogenous and not 0 < len(endogenous.columns) <= len(instruments.columns):
        raise SpecificationError(
            f"There are {count(len(endogenous.columns), 'endogenous term')} and "
            f"{count(len(instruments.columns), 'instrument')}. Name at least one term, and as many instruments."
        )
    return endogenous, instruments


def without_effects(
    model: KalmanOptions, observations: Observations, series: Tensor, state: FirstStep
) -> tuple[Tensor, Tensor]:
    """[batch, column, firm, time] -> [batch, column, cell], and how many independent cells are left."""
    pattern = observations.pattern
    series, valid = pattern.observed(series), pattern.mask.expand_as(observations.y)[:, None]
    if model.method == "differences":
        for _ in range(dynamics_of(model).diffuse):
            series, valid = pad(series.diff(), (1, 0)), pad(valid[..., 1:] & valid[..., :-1], (1, 0))
        return (series * valid).flatten(2), valid.sum((1, 2, 3))
    if not dynamics_of(model).intercept:
        return within(series, pattern).flatten(2), pattern.nobs - pattern.firms
    weights = _kept_of_means(pattern, state).square() * valid
    mean = (weights * series).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)
    return quasi_demeaned(pattern.observed(series - mean).flatten(2), pattern, state), pattern.nobs - 1


def quasi_demeaned(series: Tensor, pattern: ObservationPattern, state: FirstStep) -> Tensor:
    """The transformation of random effects, on [batch, column, cell]. Made twice, it removes their prediction."""
    if state.size_ratio is None:
        return series
    series = series.unflatten(-1, (pattern.counts.shape[1], -1))
    return pattern.observed(series - (1 - _kept_of_means(pattern, state)) * firm_means(series, pattern)).flatten(2)


def size_ratio(model: KalmanOptions, observations: Observations) -> Tensor:
    """[batch]: the variance between firms over that within, in the pooled first stage's most uneven residual."""
    pattern = observations.pattern
    errors = first_stage(model, observations, FirstStep()).errors.unflatten(-1, observations.y.shape[1:])
    nobs, firms = pattern.nobs[:, None], pattern.firms[:, None]
    moving = within(errors, pattern).square().sum((2, 3)) / (nobs - firms)
    total = errors.square().sum((2, 3)) / nobs
    ratio: Tensor = total / torch.maximum(moving, COLLINEAR * total) - 1
    return ratio.nan_to_num(0.0).amax(-1).clamp_min(0)


def _kept_of_means(pattern: ObservationPattern, state: FirstStep) -> Tensor:
    ratio = torch.zeros_like(pattern.nobs) if state.size_ratio is None else state.size_ratio
    return (1 + pattern.counts * ratio[:, None]).rsqrt()[:, None, :, None]


def columns(
    model: KalmanOptions, observations: Observations, state: FirstStep
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """All instruments, the regressors and the endogenous ones, without the effects; and their degrees of freedom."""
    _, x, z, pattern = observations
    endogenous, instruments = roles(model)
    every = Terms(tuple(range(x.shape[-1])), False)
    exogenous = Terms(tuple(column for column in every.columns if column not in endogenous.columns), False)
    own = exogenous.values(x, pattern)
    parts = [
        torch.cat([own, instruments.values(z, pattern)], 1),
        every.values(x, pattern),
        endogenous.values(x, pattern),
    ]
    series, rows = without_effects(model, observations, torch.cat(parts, 1), state)
    first, second, third = series.split([part.shape[1] for part in parts], 1)
    # An instrument that the effects absorb leaves rounding errors, which must not pass for variation.
    rounding = (16 * torch.finfo(x.dtype).eps) ** 2 * parts[0].detach().square().sum((2, 3))
    varies = first.square().sum(-1) > rounding
    if model.method == "differences" and dynamics_of(model).has_slope:
        first = first - pad(_latest_changes(own, pattern), (0, 0, 0, len(instruments.columns)))
    return first * varies[..., None], second, third, rows - first.shape[1]


def _latest_changes(series: Tensor, pattern: ObservationPattern) -> Tensor:
    """The part of a second difference that is no instrument: the firm's latest change, less the other firms' mean.

    The twice-differenced error holds the last period's shock to the effect, which a firm may answer in this period.
    """
    seen = pattern.mask.expand(-1, series.shape[2], -1)[:, None]
    valid = pad(seen[..., 2:] & seen[..., 1:-1] & seen[..., :-2], (2, 0))[..., : series.shape[-1]]
    change = pad(series.diff(), (1, 0)) * valid
    others = valid.sum(2, keepdim=True) - 1
    mean = (change.sum(2, keepdim=True) - change) / others.clamp_min(1)
    return ((change - mean) * (valid & (others > 0))).flatten(2)


def first_stage(model: KalmanOptions, observations: Observations, state: FirstStep) -> FirstStage:
    instruments, regressors, endogenous, dof = columns(model, observations, state)
    gram = cross_products(instruments)
    factor, definite = cholesky(gram)
    full_rank = definite & (diagonal(factor).square() > COLLINEAR * diagonal(gram)).all(-1) & (dof > 0)
    inverse = inverse_factor(factor)
    return FirstStage(inverse @ instruments, inverse, regressors, endogenous, dof, full_rank)


def slope_weights(first: FirstStage) -> tuple[Tensor, Tensor]:
    """(X̂′X̂)⁻¹X̂′ of two-stage least squares, and whether the instruments identify the slopes."""
    fitted = first.fitted(first.regressors)
    factor, definite = cholesky(cross_products(fitted))
    relevant = (diagonal(factor).square() > COLLINEAR * first.regressors.square().sum(-1)).all(-1)
    return torch.cholesky_solve(fitted, factor), first.full_rank & definite & relevant
