"""The covariance over periods that a panel with gaps would have had if it were complete.

Principal components need Σᵢ rᵢrᵢ′ over all periods. With gaps it is replaced by its expectation given the observed
cells, under the factor model with normal loadings (Tipping and Bishop 1999) at its maximum likelihood. That is
consistent for any T when cells are missing at random, and changes nothing in a complete panel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import OF_KERNEL
from torchfrontier.core.compiled.packing import Packed
from torchfrontier.core.numerics.batching import choose, detach, put, take
from torchfrontier.core.numerics.linalg import cholesky, diagonal, identity_like, inverse_factor
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.maxima import SAME
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.models.factor import compiled, em
from torchfrontier.models.factor.components import in_use, leading_components
from torchfrontier.models.factor.regression import firms_by_period, period_means, present_periods
from torchfrontier.models.factor.reparameterisation import FactorReparameterisation, Factors, maximise

_WARM_UP = 10
"""Steps of the EM algorithm before the optimiser takes over. Where all periods are linked, one serves as well."""
_LINKED = 0.5
"""The share of all firms that every two periods must have in common for one start to do."""
_GUESSES, _RACE, _WAVES = 8, 25, 5


class GappedResiduals(NamedTuple):
    values: Tensor  # [batch, firm, time], zero where unobserved
    pattern: ObservationPattern
    resolution: Tensor  # [batch]
    packed: Packed | None = None  # from `cells_of`, for kernels
    copies: Tensor | None = None  # [batch, firm], in a condensed panel, which only kernels take


class Moments(NamedTuple):
    mean: Tensor  # [batch, time]
    covariance: Tensor  # [batch, time, time], dividing by n


def completed(
    residuals: GappedResiduals, dimension: Tensor, wanted: Tensor, max_iterations: int
) -> tuple[Moments, OptimizeResult]:
    """The expected moments under so many factors, and how the search for that model ended."""
    residuals = _without_lone_firms(residuals)
    pattern, fixed = residuals.pattern, detach(residuals)
    with torch.no_grad():
        model, loose = em_step(first_guess(fixed), fixed, dimension)[0], wanted & loosely_linked(pattern, fixed.copies)
        if len(members := loose.nonzero().squeeze(1)):
            model = choose(loose, _warmed(model, fixed, dimension, _WARM_UP - 1), model)
        model, result = _maximum(model, fixed, dimension, wanted, loose, max_iterations)
        if len(members):
            rival = _from_other_guesses(*take((fixed, dimension), members), model.functions.shape[-1], max_iterations)
            higher = rival[1].value > result.value[members] + SAME
            model, result = put((model, result), members, choose(higher, rival, take((model, result), members)))
    if residuals.values.requires_grad:
        reparam = FactorReparameterisation.at(model, dimension, firms_by_period(pattern))
        model = _moved(reparam.attached(_loglik, 1, (reparam, residuals)), reparam)[0]
    return expected(model, residuals), result


def cells_of(values: Tensor, pattern: ObservationPattern, copies: Tensor | None = None) -> Packed:
    """Without the firms that `completed` leaves out."""
    return compiled.packed(values, pattern.mask & (pattern.counts > 1)[..., None], copies)


def _without_lone_firms(residuals: GappedResiduals) -> GappedResiduals:
    """A firm that is seen once says nothing of how effects move, but its level would count as a factor's size then."""
    values, pattern, *_ = residuals
    if pattern.complete:
        return residuals
    counts = pattern.counts * (pattern.counts > 1)
    pattern = pattern._replace(mask=pattern.mask & (counts > 0)[..., None], counts=counts)
    return residuals._replace(values=pattern.observed(values), pattern=pattern)


def loosely_linked(pattern: ObservationPattern, copies: Tensor | None = None) -> Tensor:
    """[batch]: whether some two periods have few firms in common, as under entry and exit.

    A factor's sign in early periods is then only weakly tied to its sign in late ones, which makes several maxima.
    """
    seen, present = pattern.mask.double(), present_periods(pattern)
    copies = (pattern.counts > 0).double() * (1.0 if copies is None else copies)
    shared = (
        (seen.mT @ (seen * copies[:, : seen.shape[1], None]))
        .masked_fill(~(present[:, None] & present[..., None]), torch.inf)
        .amin((1, 2))
    )
    return shared < _LINKED * copies[:, : seen.shape[1]].sum(-1)


def _warmed(model: Factors, residuals: GappedResiduals, dimension: Tensor, steps: int = _WARM_UP) -> Factors:
    for _ in range(steps):
        model, _ = em_step(model, residuals, dimension)
    return model


def _maximum(
    model: Factors, residuals: GappedResiduals, dimension: Tensor, wanted: Tensor, loose: Tensor, iterations: int
) -> tuple[Factors, OptimizeResult]:
    """On a GPU, EM finds clear factors in a fraction of the optimiser's launches. That takes the others."""
    if residuals.values.device.type != "cuda" or residuals.pattern.complete:
        return _search_from(model, residuals, dimension, wanted, iterations)
    found, result = em.fixed_point(model, residuals.values, residuals.pattern, wanted & ~loose, iterations)
    settled = result.converged & (found.noise > residuals.resolution)
    found = choose(settled, found, model)
    if len(members := (wanted & ~settled).nonzero().squeeze(1)) == 0:
        return found, result
    return put(
        (found, result), members, _search_from(*take((model, residuals, dimension, wanted), members), iterations)
    )


def _search_from(
    model: Factors, residuals: GappedResiduals, dimension: Tensor, wanted: Tensor, iterations: int
) -> tuple[Factors, OptimizeResult]:
    """The nearest maximum. The result's point is not kept, and its value is the log-likelihood."""
    reparam = FactorReparameterisation.at(model, dimension, firms_by_period(residuals.pattern, residuals.copies))
    start = reparam.start(1, wanted)
    start.bounds.lower[:, -1] = (residuals.resolution / model.noise).log().clamp_max(0)
    kernel = None if residuals.packed is None else compiled.likelihood(residuals.packed, reparam)
    objective: derivatives.Objective = OF_KERNEL if kernel else _loglik
    data = kernel or (reparam, residuals)
    result = maximise(objective, data, start, reparam.nobs, iterations)
    value = objective(result.point, data)
    return _moved(result.point, reparam)[0], result._replace(point=result.point[:, :0], value=value)


def _from_other_guesses(
    residuals: GappedResiduals, dimension: Tensor, width: int, iterations: int
) -> tuple[Factors, OptimizeResult]:
    """Several guesses race side by side on the batch axis, and the leader goes on. Its factors have this width."""
    batch = len(dimension)
    jobs = torch.arange(_GUESSES * batch, device=dimension.device)
    copies, dimensions = take((residuals, dimension), jobs % batch)
    models = _warmed(smooth_guess(copies, dimensions, jobs // batch), copies, dimensions)
    models, raced = _search_from(models, copies, dimensions, jobs >= 0, min(_RACE, iterations))
    leaders = raced.value.nan_to_num(-torch.inf).view(-1, batch).argmax(0) * batch + jobs[:batch]
    model, result = _search_from(take(models, leaders), residuals, dimension, leaders >= 0, iterations)
    functions = torch.nn.functional.pad(model.functions, (0, width - model.functions.shape[-1]))
    return model._replace(functions=functions), result


def smooth_guess(residuals: GappedResiduals, dimension: Tensor, number: Tensor) -> Factors:
    """Random sums of slow cosines as factors. Which they are depends on the guess's number [batch] alone."""
    model, pattern, width = first_guess(residuals), residuals.pattern, int(dimension.max())
    draws = [Random("factors", each).normal(width, _WAVES) for each in range(int(number.max()) + 1)]
    frequencies = torch.arange(_WAVES, device=number.device)
    waves = torch.cos(torch.pi * frequencies * ((pattern.time.mT - 0.5) / pattern.periods[:, None, None]))
    functions = waves @ (torch.stack(draws).to(waves)[number] * (1 + frequencies) ** -0.5).mT
    size = model.functions.amax(1, keepdim=True) * dimension[:, None, None] ** -0.5
    used = present_periods(pattern)[..., None] & in_use(dimension, width)[:, None]
    return model._replace(functions=functions * size * used)


def first_guess(residuals: GappedResiduals) -> Factors:
    """Period means, and effects that are constant over time."""
    values, pattern, resolution, *_ = residuals
    common = period_means(values[:, None], pattern)[:, 0]
    centred = pattern.observed(values - common)
    levels = firm_means(centred, pattern)
    total, within = (
        torch.maximum((part.square().sum((1, 2)) / pattern.nobs.clamp_min(1)).sqrt(), resolution)
        for part in (centred, pattern.observed(centred - levels))
    )
    return Factors(common[:, 0], present_periods(pattern)[..., None] * total[:, None, None], within)


def em_step(model: Factors, residuals: GappedResiduals, dimension: Tensor) -> tuple[Factors, Tensor]:
    """The next model, and its factors as orthonormal columns. In a complete panel one step reaches the maximum."""
    mean, covariance = expected(model, residuals)
    present = present_periods(residuals.pattern)
    components = leading_components(covariance, present, dimension)
    factors, values = components.leading(dimension), components.values
    explained = (values * in_use(dimension, values.shape[-1])).sum(-1)
    left = ((diagonal(covariance) * present).sum(-1) - explained) / (present.sum(-1) - dimension).clamp_min(1)
    variance = torch.maximum(left, residuals.resolution.square())[:, None]
    sigmas = torch.maximum(values - variance, 1e-4 * variance)[:, None, : factors.shape[-1]].sqrt()
    return Factors(mean, factors * sigmas, variance[:, 0].sqrt()), factors


def expected(model: Factors, residuals: GappedResiduals) -> Moments:
    values, pattern, *_ = residuals
    if pattern.complete:
        mean = values.mean(1, keepdim=True)
        return Moments(mean[:, 0], (values - mean).mT @ (values - mean) / values.shape[1])
    copies = ((pattern.counts > 0).double() * (1.0 if residuals.copies is None else residuals.copies))[..., None]
    present, firms = present_periods(pattern), copies.sum(1, keepdim=True).clamp_min(1)
    if residuals.packed is None:
        filled, doubt = _filled(model, values, pattern)
    else:
        filled, doubt = compiled.filled(residuals.packed, values, model)
    mean = copies.mT @ filled * present[:, None] / firms
    centred = (filled - mean) * copies.sqrt()
    return Moments(mean[:, 0], (centred.mT @ centred + doubt) * (present[:, None] & present[..., None]) / firms)


def _filled(model: Factors, values: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """The values with expectations in their gaps, and the sum of those expectations' error covariances."""
    loadings, _, factor = regress(model, values, pattern, prior=1.0)
    missing = (pattern.counts > 0)[..., None] & ~pattern.mask
    doubt = (inverse_factor(factor).flatten(1, 2) @ model.functions.mT).unflatten(1, loadings.shape[1:])
    doubt = (doubt * missing[:, :, None]).flatten(1, 2)
    noise = torch.diag_embed(missing.sum(1) * model.noise.square()[:, None])
    return values + missing * (model.common[:, None] + loadings @ model.functions.mT), doubt.mT @ doubt + noise


def regress(
    model: Factors, values: Tensor, pattern: ObservationPattern, prior: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Each firm's loadings, its errors in units of the noise, and the Cholesky factor of the loadings' precision.

    prior: the precision of each loading before the data, broadcasting against [batch, firm, 1, r].
    """
    noise = model.noise[:, None, None]
    functions, centred = model.functions / noise, pattern.observed((values - model.common[:, None]) / noise)
    products = functions[..., None] * functions[..., None, :]
    precision = (pattern.mask.double() @ products.flatten(2)).unflatten(2, products.shape[2:])
    factor, _ = cholesky(precision + prior * identity_like(precision))
    if pattern.complete:
        loadings = torch.cholesky_solve((centred @ functions).mT, factor[:, 0]).mT
    else:
        loadings = torch.cholesky_solve((centred @ functions)[..., None], factor)[..., 0]
    return loadings, pattern.observed(torch.baddbmm(centred, loadings, functions.mT, alpha=-1)), factor


def _moved(point: Tensor, reparam: FactorReparameterisation) -> tuple[Factors, Tensor]:
    """The model at a point, and the part of the move that only rotates the loadings.

    A move within the span shifts and stretches the loadings in proportion to their standard deviation, which is how
    well the data determine it.
    """
    (common, functions, noise), within, log_noise = reparam.read(point)
    shift, stretch = within[..., :1], (within[..., 1:] + within[..., 1:].mT) / 2
    unit = functions + noise[:, None, None] * reparam.frame
    model = Factors(common + (unit @ shift)[..., 0], functions + unit @ stretch, noise * log_noise[:, 0].exp())
    return model, within[..., 1:] - stretch


def _loglik(point: Tensor, data: tuple[FactorReparameterisation, GappedResiduals]) -> Tensor:
    reparam, (values, pattern, *_) = data
    model, rotation = _moved(point, reparam)
    loadings, errors, factor = regress(model, values, pattern, prior=1.0)
    squares = errors.square().sum((1, 2)) + loadings.square().sum((1, 2))
    return (
        -0.5 * squares
        - diagonal(factor).log().sum((1, 2))
        - reparam.nobs * model.noise.log()
        - reparam.penalty(rotation)
    )
