"""Where the search starts, when it is believed, and how its rule is refined."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import OF_KERNEL, TwoForms, kernel_of, on_first
from torchfrontier.core.numerics.batching import choose, put, take
from torchfrontier.core.numerics.linalg import diagonal, identity_like, inverse_on
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, highest
from torchfrontier.core.optimise.warm import resumed
from torchfrontier.core.records import WarmStart
from torchfrontier.models.dynamic import accuracy, compiled, objective
from torchfrontier.models.dynamic.objective import AdaptiveScores, DynamicData, QuadratureData
from torchfrontier.models.dynamic.quadrature.rules import Rule
from torchfrontier.models.dynamic.reparameterisation import DynamicReparameterisation

_APPROACH = 3  # steps after which the curvature is estimated afresh
_IN_SIGHT = 1e-10  # a strictness that ends a search a thirtieth of a standard error from its maximum
_PERSISTENT, _TRANSIENT = (
    (0.75, 0.5, 0.65, 0.98),
    (0.4, 0.2, 0.9, 0.3),
)  # second starts: noise, skew, standard deviation and ρ
_SKEWED = (0.3, 1.0, 0.9, 0.95), (0.7, 1.0, 0.6, 0.6)
_SMALL = 5000
_ROUNDING = 1e-5
"""In each row. The gradient is a quadrature of the true one, and does not see the value's error move with the nodes."""
"""Up to this many cells the likelihood is so far from quadratic that the search's last step is a poor one. A step of
Newton's follows, which makes the estimates a smooth function of the data to the last digits."""


class VerifiedMaximum(NamedTuple):
    result: OptimizeResult
    quadrature_level: Tensor  # [batch]: the verified rule
    error: Tensor  # [batch]: of the log-likelihood that was maximised


def maximise(
    data: DynamicData,
    reparam: DynamicReparameterisation,
    usable: Tensor,
    rule: Rule | None,
    iterations: int,
    start: WarmStart | None,
) -> tuple[VerifiedMaximum, WarmStart]:
    """By the given rule, or else by the first that is accurate at its own maximum."""
    search = _search(data, reparam, accuracy.RULES[0](), iterations)
    if start is None:
        result = _explore(search, data, reparam, usable)
        return _verified(result, data, reparam, rule, iterations), WarmStart.at(result.point)
    result, restart = resumed(search, reparam.bounds, start, usable)
    if (unsettled := usable & ~(result.converged & reparam.interior(result.point).all(-1))).any():
        result = choose(unsettled, _explore(search, data, reparam, unsettled), result)
    return _verified(result, data, reparam, rule, iterations), restart


def survey(
    data: DynamicData, reparam: DynamicReparameterisation, wanted: Tensor, rule: Rule | None, iterations: int
) -> list[VerifiedMaximum]:
    """The same from each of several starts. The skewed ones look for a frontier close to the data."""
    search, one = _search(data, reparam, accuracy.RULES[0](), iterations), torch.ones_like(data.scale)
    points = [_by_moments(data, reparam)] + [
        reparam.encode(data.k, noise=noise * one, skew=skew * one, sigma=sigma * one, rho=rho * one)
        for noise, skew, sigma, rho in (_PERSISTENT, _TRANSIENT, *_SKEWED)
    ]
    return [
        _verified(_search_from(search, data, reparam, point, wanted), data, reparam, rule, iterations)
        for point in points
    ]


def _verified(
    result: OptimizeResult, data: DynamicData, reparam: DynamicReparameterisation, rule: Rule | None, iterations: int
) -> VerifiedMaximum:
    found = VerifiedMaximum(result, torch.zeros_like(result.iterations), torch.full_like(data.scale, torch.inf))
    members = found.result.value.isfinite().nonzero().squeeze(1)
    if len(members) == 0:
        return found
    return put(found, members, _refined(*take((found, data), members), reparam, rule, iterations))


def _explore(search: Search, data: DynamicData, reparam: DynamicReparameterisation, usable: Tensor) -> OptimizeResult:
    """Rival maxima are rare. They go with a first one on a boundary, and take the opposite view of persistence.

    With a stationary start, only a boundary that reads noise as inefficiency has them.
    """
    result = _search_from(search, data, reparam, _by_moments(data, reparam), usable)
    lasting = reparam.decode(result.point[..., None], data.scale).rho[:, 0, 0].abs() >= 0.7
    bounded = ~reparam.interior(result.point).all(-1)
    doubted = usable & (~result.converged | (bounded & ~(lasting & reparam.stationary)))
    if not doubted.any():
        return result
    noise, skew, sigma, rho = data.scale.new_tensor([_PERSISTENT, _TRANSIENT])[(lasting & result.converged).long()].mT
    opposite = reparam.encode(data.k, noise=noise, skew=skew, sigma=sigma, rho=rho)
    return highest([result, _search_from(search, data, reparam, opposite, doubted)])


def _search(data: DynamicData, reparam: DynamicReparameterisation, rule: Rule, iterations: int) -> Search:
    if kernel := data.kernel(reparam, rule):
        return Search(on_first(OF_KERNEL), lambda _, pair: _ROUNDING * pair[1], (kernel, data.nobs), iterations)
    rows = QuadratureData.of(data, reparam, rule)
    return Search(
        TwoForms(objective.first_order, lambda _: None, AdaptiveScores.of),
        lambda _, rows: _ROUNDING * rows.nobs,
        rows,
        iterations,
        rows.block,
        differences=rows.nobs.device.type == "cuda",
        curvature=objective.hessian,
    )


def _by_moments(data: DynamicData, reparam: DynamicReparameterisation) -> Tensor:
    """A start from the pooled residual, which has a mean of 0 and a variance of 1."""
    residual, mask = data.variables[:, -1], data.mask

    def autocovariance(lag: int) -> Tensor:
        pairs = (mask[..., lag:] & mask[..., :-lag]).sum((1, 2))
        return (residual[..., lag:] * residual[..., :-lag]).sum((1, 2)) / pairs

    first, second = autocovariance(1), autocovariance(2)
    rho = (second / first.abs()).nan_to_num(0.8).clamp(0.5, 0.97) * torch.where(first < -0.1, -1, 1)
    share = (first / rho).nan_to_num(0.5).clamp(0.2, 0.99)
    third = -residual.pow(3).sum((1, 2)) / data.nobs
    skew = (third / (3 * share.square())).nan_to_num(0.1).clamp(0.1, 1.0)
    return reparam.encode(data.k, noise=(1 - share).sqrt(), skew=skew, sigma=share.sqrt(), rho=rho)


def _search_from(
    search: Search, data: DynamicData, reparam: DynamicReparameterisation, point: Tensor, wanted: Tensor
) -> OptimizeResult:
    """From a distant point, with the curvature of Berndt, Hall, Hall and Hausman (1974), which costs one pass."""
    bounds, left, kernel = reparam.bounds(point), search.max_iterations, kernel_of(search.objective, search.data)
    spent = torch.zeros_like(wanted, dtype=torch.long)
    # To a GPU the Hessian is one evaluation's launches, so it takes over as soon as the maximum is in sight.
    strictness = _IN_SIGHT if search.differences else 1.0
    for steps in (_APPROACH, left):
        information = (
            compiled.outer_product(kernel, point) if kernel else AdaptiveScores(search.data).outer_product(point)
        )
        information = information.nan_to_num(0.0, 0.0, 0.0)
        information += identity_like(information) * (1 + 1e-3 * data.nobs)[:, None, None]  # firms may be few
        interior = bounds.interior(point)
        inverse = inverse_on(information, interior) + torch.diag_embed(~interior / diagonal(information))
        result = search._replace(max_iterations=min(steps, left), strictness=strictness).run(
            Start(point, bounds, wanted, inverse)
        )
        point, spent, left = result.point, spent + result.iterations, left - steps
        if left <= 0:
            break
    result = result._replace(iterations=spent)
    if not search.differences:
        return result
    return choose(result.converged, search.resume(result, bounds, result.converged), result)


def _refined(
    found: VerifiedMaximum, data: DynamicData, reparam: DynamicReparameterisation, rule: Rule | None, iterations: int
) -> VerifiedMaximum:
    def loglik(rule: Rule, record: tuple[Tensor, DynamicData]) -> Tensor:
        if kernel := record[1].kernel(reparam, rule):
            return compiled.firm_loglik(kernel, record[0], record[1].mask.shape[1])
        data = QuadratureData.of(record[1], reparam, rule)
        return objective.in_panel_order(objective.firm_loglik(record[0], data), data)

    def resume(rule: Rule, record: tuple[OptimizeResult, DynamicData]) -> OptimizeResult:
        return _search(record[1], reparam, rule, iterations).resume(record[0], reparam.bounds(record[0].point))

    result, quadrature_level, _ = found
    if rule is not None:
        # Where the accurate likelihood has no maximum, any that this rule finds is false.
        if len(members := (~reparam.diverged(result.point)).nonzero().squeeze(1)):
            result = put(result, members, resume(rule, take((result, data), members)))
        terms, (_, best) = (
            loglik(rule, (result.point, data)),
            accuracy.verify(loglik, (result.point, data), data.nobs, quadrature_level),
        )
        return VerifiedMaximum(
            result._replace(value=terms.sum(-1)), best.quadrature_level, (terms - best.finer).abs().sum(-1)
        )

    if data.mask[0].numel() <= _SMALL:
        result = _search(data, reparam, accuracy.RULES[0](), 2).polish(result, reparam.bounds(result.point))
    members = torch.arange(len(quadrature_level), device=quadrature_level.device)
    while True:  # a level only rises
        own, best = accuracy.verify(loglik, (result.point, data), data.nobs, quadrature_level)
        # A finer rule may lead the search to where it is the less accurate one, and its maximum is then not kept.
        checked, before = (
            VerifiedMaximum(result._replace(value=own.value), quadrature_level, own.error),
            take(found, members),
        )
        found = put(found, members, choose((own.error <= before.error) | before.error.isinf(), checked, before))
        if len(rising := (best.quadrature_level > quadrature_level).nonzero().squeeze(1)) == 0:
            return found
        members, quadrature_level, result, data = take((members, best.quadrature_level, result, data), rising)
        result = accuracy.by_level(resume, quadrature_level, (result, data))
