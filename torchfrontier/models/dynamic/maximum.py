"""Where the search starts, when it is believed, and how its rule is refined."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.batching import choose, put, take
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.linalg import diagonal, identity_like, inverse_on
from torchfrontier.core.search import Search, Start, highest
from torchfrontier.likelihoods.quadrature.rules import Rule
from torchfrontier.models.dynamic import accuracy, objective
from torchfrontier.models.dynamic.coordinates import Coordinates
from torchfrontier.models.dynamic.objective import Data, Summary

_APPROACH = 3  # steps after which the curvature is estimated afresh
_LASTING, _FLEETING = (0.75, 0.5, 0.65, 0.98), (0.4, 0.2, 0.9, 0.3)  # second starts: noise, skew, spread and ρ
_SKEWED = (0.3, 1.0, 0.9, 0.95), (0.7, 1.0, 0.6, 0.6)
_SMALL = 5000
"""Up to this many cells the likelihood is so far from quadratic that the search's last step is a poor one. A step of
Newton's follows, which makes the estimates a smooth function of the data to the last digits."""


class Maximum(NamedTuple):
    outcome: Outcome
    rung: Tensor  # [batch]: the verified rule
    error: Tensor  # [batch]: of the log-likelihood that was maximised


def maximise(data: Data, coordinates: Coordinates, usable: Tensor, rule: Rule | None, iterations: int) -> Maximum:
    """By the given rule, or else by the first that is accurate at its own maximum."""
    outcome = _explore(_search(data, coordinates, accuracy.LADDER[0](), iterations), data, usable)
    return _verified(outcome, data, coordinates, rule, iterations)


def survey(data: Data, coordinates: Coordinates, wanted: Tensor, rule: Rule | None, iterations: int) -> list[Maximum]:
    """The same from each of several starts. The skewed ones look for a frontier close to the data."""
    search, one = _search(data, coordinates, accuracy.LADDER[0](), iterations), torch.ones_like(data.scale)
    points = [_by_moments(data, coordinates)] + [
        coordinates.encode(data.k, noise=noise * one, skew=skew * one, spread=spread * one, rho=rho * one)
        for noise, skew, spread, rho in (_LASTING, _FLEETING, *_SKEWED)
    ]
    return [_verified(_climb(search, point, wanted), data, coordinates, rule, iterations) for point in points]


def _verified(outcome: Outcome, data: Data, coordinates: Coordinates, rule: Rule | None, iterations: int) -> Maximum:
    found = Maximum(outcome, torch.zeros_like(outcome.iterations), torch.full_like(data.scale, torch.inf))
    members = found.outcome.value.isfinite().nonzero().squeeze(1)
    if len(members) == 0:
        return found
    return put(found, members, _refined(*take((found, data), members), coordinates, rule, iterations))


def _explore(search: Search, data: Data, usable: Tensor) -> Outcome:
    """Rival maxima are rare. They go with a first one on a boundary, and take the opposite view of persistence.

    With a stationary start, only a boundary that reads noise as inefficiency has them.
    """
    coordinates = search.data.coordinates
    outcome = _climb(search, _by_moments(data, coordinates), usable)
    lasting = coordinates.decode(outcome.point[..., None], data.scale).rho[:, 0, 0].abs() >= 0.7
    bounded = ~coordinates.interior(outcome.point).all(-1)
    doubted = usable & (~outcome.converged | (bounded & ~(lasting & coordinates.stationary)))
    if not doubted.any():
        return outcome
    noise, skew, spread, rho = data.scale.new_tensor([_LASTING, _FLEETING])[(lasting & outcome.converged).long()].mT
    opposite = coordinates.encode(data.k, noise=noise, skew=skew, spread=spread, rho=rho)
    return highest([outcome, _climb(search, opposite, doubted)])


def _search(data: Data, coordinates: Coordinates, rule: Rule, iterations: int) -> Search:
    summary = Summary.of(data, coordinates, rule)
    return Search(objective.first_order, _rounding, summary, iterations, summary.block, curvature=objective.hessian)


def _rounding(point: Tensor, summary: Summary) -> Tensor:
    """The gradient is a quadrature of the true one, and does not see how the value's error moves with the nodes."""
    return 1e-5 * summary.nobs


def _by_moments(data: Data, coordinates: Coordinates) -> Tensor:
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
    return coordinates.encode(data.k, noise=(1 - share).sqrt(), skew=skew, spread=share.sqrt(), rho=rho)


def _climb(search: Search, point: Tensor, wanted: Tensor) -> Outcome:
    """From a distant point, with the curvature of Berndt, Hall, Hall and Hausman (1974), which costs one pass."""
    bounds, left = search.data.coordinates.bounds(point), search.max_iterations
    spent = torch.zeros_like(wanted, dtype=torch.long)
    for steps in (_APPROACH, left):
        information = objective.outer_product(point, search.data).nan_to_num(0.0, 0.0, 0.0)
        information += identity_like(information) * (1 + 1e-3 * search.data.nobs)[:, None, None]  # firms may be few
        interior = bounds.interior(point)
        inverse = inverse_on(information, interior) + torch.diag_embed(~interior / diagonal(information))
        outcome = search._replace(max_iterations=min(steps, left)).run(Start(point, bounds, wanted, inverse))
        point, spent, left = outcome.point, spent + outcome.iterations, left - steps
        if left <= 0:
            break
    return outcome._replace(iterations=spent)


def _refined(found: Maximum, data: Data, coordinates: Coordinates, rule: Rule | None, iterations: int) -> Maximum:
    def loglik(rule: Rule, record: tuple[Tensor, Data]) -> Tensor:
        summary = Summary.of(record[1], coordinates, rule)
        return objective.in_panel_order(objective.firm_loglik(record[0], summary), summary)

    def resume(rule: Rule, record: tuple[Outcome, Data], steps: int = iterations) -> Outcome:
        before, search = record[0], _search(record[1], coordinates, rule, steps)
        after = search.run(Start(before.point, coordinates.bounds(before.point), torch.ones_like(before.converged)))
        return after._replace(iterations=before.iterations + after.iterations)

    outcome, rung, _ = found
    if rule is not None:
        # Where the accurate likelihood has no maximum, any that this rule finds is false.
        if len(members := (~coordinates.diverged(outcome.point)).nonzero().squeeze(1)):
            outcome = put(outcome, members, resume(rule, take((outcome, data), members)))
        terms, (_, best) = (
            loglik(rule, (outcome.point, data)),
            accuracy.verify(loglik, (outcome.point, data), data.nobs, rung),
        )
        return Maximum(outcome._replace(value=terms.sum(-1)), best.rung, (terms - best.finer).abs().sum(-1))

    if data.mask[0].numel() <= _SMALL:
        polished = resume(accuracy.LADDER[0](), (outcome, data), 2)
        outcome = choose(outcome.converged & polished.converged, polished, outcome)
    members = torch.arange(len(rung), device=rung.device)
    while True:  # a rung only rises
        own, best = accuracy.verify(loglik, (outcome.point, data), data.nobs, rung)
        # A finer rule may lead the search to where it is the less accurate one, and its maximum is then not kept.
        checked, before = Maximum(outcome._replace(value=own.value), rung, own.error), take(found, members)
        found = put(found, members, choose((own.error <= before.error) | before.error.isinf(), checked, before))
        if len(rising := (best.rung > rung).nonzero().squeeze(1)) == 0:
            return found
        members, rung, outcome, data = take((members, best.rung, outcome, data), rising)
        outcome = accuracy.by_rung(resume, rung, (outcome, data))
