"""Why a member has the status INVALID_DATA or SINGULAR, in words."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal, least_squares
from torchfrontier.core.panel import Panel, pattern_of
from torchfrontier.core.parameters import Scope
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Model
from torchfrontier.core.sample import COLLINEAR, Observations, moments
from torchfrontier.core.terms import DesignScaling

_CROSS_SECTION = (
    "No firm is observed more than once, and this model needs a panel. For a cross-section use model='sfa' "
    "(--model sfa on the command line)."
)
_SMALLEST_PART = 1e-4
"""A term takes part in a collinearity if it accounts for more than this share of the other's standard deviation."""


def explain_refusal(estimator: Model, member: Panel, response: str, terms: list[str], covariates: list[str]) -> str:
    """The cause and the remedy, for a batch of one that the estimator's screening refused."""
    pattern = pattern_of(member)
    if pattern.nobs == 0:
        return "Every row has a missing value. Fill them in, or drop the terms that lack data."
    for requirement in estimator.requirements(pattern, len(terms)):
        if not requirement.met:
            return _CROSS_SECTION if _needs_a_panel(estimator, pattern, len(terms)) else requirement.otherwise
    y, x = member.y.detach(), member.x.detach()
    (data, scaling), covariance = (
        estimator.statistics(Observations(y, x, member.z, pattern)),
        moments(y, x, pattern)[1][0],
    )
    if not scaling.finite:
        name = [*terms, response][int(diagonal(covariance).isfinite().byte().argmin())]
        return f"{name} has values too large to compute with. Correct them, or rescale it."
    if not scaling.varies:
        return f"The response {response} is constant, so there is nothing to explain. Check the data."

    z = member.z.detach()
    for name, values in zip(covariates, z.unbind(-1), strict=True):
        if not pattern.observed(values).double().square().sum().isfinite():
            return f"{name} has values too large to compute with. Correct them, or rescale it."
    layout, wording = estimator.parameters(len(terms)), estimator.info.wording
    linear = layout.linear
    everywhere = dict.fromkeys(linear, Scope(member.mask, "", ""))
    for parameter, (rows, where, remedy) in (*everywhere.items(), *layout.scopes(pattern).items()):
        design = DesignScaling.of(chosen := linear[parameter], z, ObservationPattern.of(rows))
        if not design.full_rank:
            names, gram = [covariates[column] for column in chosen.columns], design.covariance[0]
            rounding = (16 * torch.finfo(z.dtype).eps * design.mean[0]).square()
            faults = _describe(gram, diagonal(gram), rounding, names, f"is constant{where}", where)
            return f"In {parameter}, {faults}{remedy}"

    noise = scaling.rounding[0, :-1].square()
    if not scaling.full_rank:
        return _describe(covariance[:-1, :-1], diagonal(covariance), noise, terms, "is constant", "")
    if scaling.identifies(data.gram, pattern.nobs):
        return wording.singular
    factor = scaling.factor[0, :-1, :-1]
    within = factor @ data.gram[0, :-1, :-1] @ factor.mT / pattern.nobs
    absorbed = f"{wording.absorbed}, so the {wording.effects} of {estimator.name} absorb it"
    return _describe(within, diagonal(covariance), noise, terms, absorbed, f" once the {wording.effects} are removed")


def _needs_a_panel(estimator: Model, pattern: ObservationPattern, k: int) -> bool:
    """Whether these data are a cross-section, and no number of firms would do."""
    many = ObservationPattern.of(pattern.mask.new_ones(1, 100 * (k + 100), 1))
    return bool(pattern.counts.max() == 1) and not all(needed.met for needed in estimator.requirements(many, k))


def _describe(gram: Tensor, variances: Tensor, noise: Tensor, terms: list[str], vanishes: str, context: str) -> str:
    """Name each term that the ones before it leave nothing of."""
    kept: list[int] = []
    faults = []
    for index, term in enumerate(terms):
        negligible = torch.maximum(2 * COLLINEAR * variances[index], 2 * noise[index])
        chosen = [*kept, index]
        coefficients, left = least_squares(gram[chosen][:, chosen])
        if gram[index, index] <= negligible:
            faults.append(f"{term} {vanishes}")
        elif left <= negligible:
            parts = coefficients.abs() * (diagonal(gram)[kept] / gram[index, index]).sqrt()
            others = [terms[other] for other, part in zip(kept, parts, strict=True) if part > _SMALLEST_PART]
            faults.append(f"{term} is collinear with {_listed(others, ', ')}{context}")
        else:
            kept.append(index)
    if not faults:
        return f"The terms {_listed(terms, ', ')} are too nearly collinear{context}. Drop one, or centre them."
    return f"{_listed(faults, '; ')}. Drop {'this term' if len(faults) == 1 else 'these terms'} from the formula."


def _listed(items: list[str], separator: str, most: int = 6) -> str:
    return separator.join(items[:most]) + (f"{separator}and {len(items) - most} more" if len(items) > most else "")
