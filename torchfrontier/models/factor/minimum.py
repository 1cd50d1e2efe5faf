"""The search for the least sum of squares over the slopes, the factors and the loadings."""

import math
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import choose, split, take
from torchfrontier.core.numerics.linalg import cholesky, cross_products, inverse_factor, least_squares, matvec
from torchfrontier.core.numerics.special import safe_sqrt
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import ROUND, highest_with, restarted, side_by_side
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.sample import Sample
from torchfrontier.models.factor.completion import (
    GappedResiduals,
    em_step,
    first_guess,
    loosely_linked,
    regress,
    smooth_guess,
)
from torchfrontier.models.factor.components import principal
from torchfrontier.models.factor.regression import Span, firms_by_period, present_periods
from torchfrontier.models.factor.reparameterisation import FactorReparameterisation, Factors, maximise

_ALTERNATIONS = 5
"""Between factors and slopes, before the optimiser takes over."""
_LEG = 2 * ROUND
"""Steps of the optimiser from one anchor."""
_SAME = 0.1
"""Starts have met if the sum of squared differences between their fits is below this share of one row's noise."""
_SCATTERED, _PROMISING, _STEPS = 48, 8, (0.5, 1.0, 2.0, 4.0, 8.0)
"""A wider search has so many starts, of which so many go on, at about these distances."""


class FactorData(NamedTuple):
    sample: Sample  # less period means
    resolution: Tensor
    usable: Tensor


class _Place(NamedTuple):
    """Where a search is anchored."""

    reparam: FactorReparameterisation
    beta: Tensor  # [batch, k]
    unit: Tensor  # [batch, k, k]: moves of the slopes that the data determine equally well

    def read(self, point: Tensor) -> tuple[Factors, Tensor, Tensor]:
        model, within, move = self.reparam.read(point)
        return model, self.beta + matvec(self.unit, move), within

    def widened(self, width: int) -> "_Place":
        """With room for the factors of other members."""
        anchor, frame, firms, used = self.reparam
        functions, frame, used = (pad(part, (0, width - frame.shape[-1])) for part in (anchor.functions, frame, used))
        return self._replace(reparam=FactorReparameterisation(anchor._replace(functions=functions), frame, firms, used))


class Minimum(NamedTuple):
    result: OptimizeResult
    place: _Place


def lowest(minima: list[Minimum]) -> Minimum:
    return Minimum(*highest_with(minima))


def defactored(sample: Sample, dimension: Tensor) -> Tensor:
    """The slopes once the principal components of all variables are removed, which needs no slopes to begin with."""
    stacked, pattern = sample.variables.flatten(1, 2), sample.pattern
    factors = principal(stacked.mT @ stacked, present_periods(pattern)).leading(dimension)
    return least_squares(cross_products(Span.of(factors, pattern).remainder(sample.variables)))[0]


def lowest_minimum(data: FactorData, starts: list[Tensor], dimension: Tensor, iterations: int) -> Minimum:
    return lowest(_minima(data, starts, dimension, iterations, len(starts)))


def in_doubt(data: FactorData, found: Minimum, dimension: Tensor) -> Tensor:
    """[batch]: whether a lower minimum may lie elsewhere.

    Wrong slopes leave a part of the regressors in the residuals, and wrong factors a part of the effects. So a minimum
    stands if what it leaves looks like white noise, and its weakest factor is far above that.
    """
    (reparam, beta, _), pattern = found.place, data.sample.pattern
    residual = data.sample.residual(beta)
    common, effect = Span.of(reparam.frame, pattern).split(residual)
    errors, present = pattern.observed(residual - common - effect), present_periods(pattern)
    left = principal(errors.mT @ errors, present).values
    weakest = principal(effect.mT @ effect, present).values.gather(1, dimension[:, None] - 1)[:, 0]
    spare = (present.sum(-1) - dimension).clamp_min(1)
    edge = left.sum(-1) / spare * (1 + (spare / pattern.firms).sqrt()).square()  # Marchenko and Pastur's
    clean = (left[:, 0] < 1.25 * edge) & (weakest > 3 * left[:, 0]) & (spare > 2) & found.result.converged
    return data.usable & (~clean | loosely_linked(pattern))


def minima_around(
    data: FactorData, found: Minimum, within: Tensor, dimension: Tensor, iterations: int
) -> list[Minimum]:
    """From random slopes around a minimum's. Every member gets the same numbers, and the most promising starts go on.

    within: the cross products of what firm and period effects leave of the variables.
    """
    beta, random = found.place.beta, Random("slopes")
    k = beta.shape[-1]
    # A unit step along these moves what is left of y by the size of its residuals.
    steps = inverse_factor(cholesky(within[:, :-1, :-1])[0]).mT * safe_sqrt(least_squares(within)[1])[:, None, None]
    moves = random.normal(_SCATTERED, k).to(beta) / math.sqrt(max(k, 1))
    starts = [beta + matvec(steps, size * move) for size, move in zip(cycle(_STEPS), moves)]
    minima = _minima(data, starts, dimension, iterations, _PROMISING)
    return [minimum._replace(place=minimum.place.widened(found.place.reparam.frame.shape[-1])) for minimum in minima]


def _minima(data: FactorData, starts: list[Tensor], dimension: Tensor, iterations: int, kept: int) -> list[Minimum]:
    """The starts run side by side on the batch axis. Of those that Bai's iteration brings together, one goes on.

    kept: how many go on at most. Where that is fewer than all, they are those with the least sums of squares so far.
    """
    batch, count = len(dimension), len(starts)
    members = torch.arange(batch, device=dimension.device)

    def approach(start: tuple[Tensor, Tensor], theirs: tuple[FactorData, Tensor]) -> tuple[_Place, Tensor]:
        place, errors = _approach(*theirs, *start)
        return place.widened(int(dimension.max())), errors

    guessed = [(beta, torch.full_like(dimension, number * (kept < count))) for number, beta in enumerate(starts)]
    place, errors = side_by_side(approach, guessed, (data, dimension), "recursion")
    fits = errors.flatten(1).view(count, batch, -1).transpose(0, 1)
    squares = (fits.square().sum(-1) * place.reparam.anchor.noise.view(count, batch).T.square()).nan_to_num(torch.inf)
    order = (
        squares.argsort(stable=True) if kept < count else torch.arange(count, device=members.device).expand(batch, -1)
    )
    fits = fits.take_along_dim(order[..., None], 1)
    met = (torch.cdist(fits, fits).square() < _SAME).tril(-1).any(-1)
    going = met.byte().argsort(stable=True)[:, :kept]
    chosen = (order.gather(1, going) * batch + members[:, None]).T.flatten()
    data, dimensions = take((data, dimension), chosen % batch)
    data = data._replace(usable=data.usable & ~met.gather(1, going).T.flatten())
    return split(_minimum(data, take(place, chosen), dimensions, iterations), kept)


def _approach(data: FactorData, dimension: Tensor, beta: Tensor, guess: Tensor) -> tuple[_Place, Tensor]:
    """Where a few rounds of Bai's iteration lead, and the errors there in units of the noise.

    guess: [batch], a number. Under an even one gaps are first filled by constant effects, and otherwise by random ones.
    """
    (sample, resolution, _), pattern = data, data.sample.pattern
    residuals = GappedResiduals(sample.residual(beta), pattern, resolution)
    model = first_guess(residuals)
    if not pattern.complete and (odd := guess % 2 == 1).any():
        model = model._replace(functions=pad(model.functions, (0, int(dimension.max()) - 1)))
        model = choose(odd, smooth_guess(residuals, dimension, guess), model)
    for _ in range(_ALTERNATIONS):
        model, factors = em_step(model, GappedResiduals(sample.residual(beta), pattern, resolution), dimension)
        left = sample._replace(variables=Span.of(factors, pattern).remainder(sample.variables))
        gram = cross_products(left.variables)
        beta, _ = least_squares(gram)
    # Least-squares loadings hold noise, so even a factor that is all noise has a standard deviation.
    sigmas = torch.hypot(model.functions.norm(dim=1), model.noise[:, None])
    reparam = FactorReparameterisation.at(
        model._replace(functions=factors * sigmas[:, None]), dimension, firms_by_period(pattern)
    )
    unit = inverse_factor(cholesky(gram[:, :-1, :-1] / pattern.nobs[:, None, None])[0]).mT
    noise = model.noise[:, None, None]
    return _Place(reparam, beta, unit * noise), left.residual(beta) / noise


def _minimum(data: FactorData, place: _Place, dimension: Tensor, iterations: int) -> Minimum:
    """The nearest minimum of the sum of squares.

    A reparameterisation puts a right angle from its anchor infinitely far away, so a long search is anchored afresh now
    and then.
    """

    def again(members: Tensor, _: OptimizeResult, place: _Place, steps: int) -> Minimum:
        return _leg(take(data, members), place, dimension[members], steps)

    first = _leg(data, place, dimension, min(_LEG, iterations))
    return Minimum(*restarted(again, *first, data.usable, range(_LEG, iterations, _LEG)))


def _leg(data: FactorData, place: _Place, dimension: Tensor, iterations: int) -> Minimum:
    (sample, resolution, usable), pattern, (reparam, beta, _) = data, data.sample.pattern, place
    result = maximise(objective, (place, sample), reparam.start(beta.shape[-1], usable), reparam.nobs, iterations)
    model, beta, _ = place.read(result.point)
    squares = _squares(model, sample.residual(beta), pattern, reparam.used) * model.noise.square()
    value = -0.5 * pattern.nobs * torch.maximum(squares, pattern.nobs * resolution.square()).log()
    frame, sigmas = (
        FactorReparameterisation.at(model, dimension, firms_by_period(pattern)).frame,
        reparam.anchor.functions.norm(dim=1, keepdim=True),
    )
    reparam = reparam._replace(anchor=model._replace(functions=frame * sigmas), frame=frame)
    return Minimum(result._replace(point=result.point[:, :0], value=value), _Place(reparam, beta, place.unit))


def objective(point: Tensor, data: tuple[_Place, Sample]) -> Tensor:
    place, sample = data
    model, beta, within = place.read(point)
    squares = _squares(model, sample.residual(beta), sample.pattern, place.reparam.used)
    return -0.5 * squares - place.reparam.penalty(within)


def _squares(model: Factors, residual: Tensor, pattern: ObservationPattern, used: Tensor) -> Tensor:
    """What each firm's own loadings leave, in units of the noise. A firm with no more periods than factors leaves 0."""
    counts = pattern.counts[:, : pattern.mask.shape[1], None]
    informative = counts > used.sum(-1)[:, None, None]
    _, errors, _ = regress(model, residual, pattern, prior=~(informative & used[:, None])[:, :, None])
    return (errors.square().sum(-1, keepdim=True) * informative).sum((1, 2))
