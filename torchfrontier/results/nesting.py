"""Whether one fit is a special case of another, as a likelihood-ratio test needs."""

from typing import NoReturn

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.parameters import Parameter
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.results.member import Member

_SPANNED = 1e-7
"""The share of a variable's standard deviation that the larger fit's variables may leave."""


def sigmas_at_zero(big: Member, small: Member) -> list[str]:
    """The larger model's standard deviations that are zero in the smaller."""
    ours, theirs = (
        {parameter.role for parameter in member.layout.declared if parameter.kind in ("scale", "log_scale", "share")}
        for member in (big, small)
    )
    if small.estimator.info.nests.pooled:
        theirs = {"sigma_v"}
    return sorted(ours - theirs - set(small.estimator.info.nests.implied))


def same_rows(big: Member, small: Member) -> np.ndarray:
    """The position among the larger fit's rows of each of the smaller's."""
    ours, theirs = (
        pd.MultiIndex.from_frame(member.table({}).drop(columns=[member.keys.by], errors="ignore"))
        for member in (big, small)
    )
    if len(ours) != len(theirs) or ours.nlevels != theirs.nlevels or (pairs := ours.get_indexer(theirs)).min() < 0:
        raise DataError(
            f"The fits are of different rows ({len(ours):,} and {len(theirs):,} of them), so their likelihoods cannot "
            "be compared. Drop the rows with a missing value in either model, and fit both again."
        )
    return pairs


def check_nested(big: Member, small: Member, pairs: np.ndarray) -> None:
    """pairs: from `same_rows`."""
    if (big.estimator.cost, big.layout.intercept) != (small.estimator.cost, small.layout.intercept):
        raise SpecificationError(
            "The fits are not nested: they differ in the side of the frontier, or in having an intercept. Compare two "
            "cases of one model."
        )
    if big.likelihood_of != small.likelihood_of:
        raise SpecificationError(
            "The likelihoods condition on different rows or diffuse states, or one is not maximised over its slopes, "
            "so their ratio is no test. Use wald_test, or compare models with the same diffuse states."
        )
    _check_models(big, small)

    # The responses may differ by regressors, as when constant returns divide by an input.
    ours, theirs = big.group.design, small.group.design
    needed = np.column_stack([theirs.y - ours.y[pairs], theirs.x])
    left = _left(needed - needed.mean(0), ours.x[pairs] - ours.x.mean(0))
    names = np.array([f"response {small.formula.response.text}", *(f"term {name}" for name in theirs.names)])
    for name in names[left > _SPANNED * np.append(theirs.y.std(), theirs.x.std(0))]:
        if ours.points and ours.points.zero.any() and _imposes_constant_returns(small) > _imposes_constant_returns(big):
            _refuse_term(name, "With zero quantities, constant returns are tested by tests['constant_returns'].")
        _refuse_term(name)

    offered = {parameter.role: _determinants(big, parameter)[pairs] for parameter in big.layout.declared}
    for parameter in small.layout.declared:
        needed, role = _determinants(small, parameter), parameter.role
        if role in offered and (_left(needed, offered[role]) > _SPANNED * np.abs(needed).max(0)).any():
            _refuse_term(parameter.name)
        if role not in offered and parameter.kind == "scale" and not small.estimator.info.nests.pooled:
            raise SpecificationError(f"The fits are not nested: only the restricted one has {role}. Choose by bic.")


def _check_models(big: Member, small: Member) -> None:
    ours, theirs, nests = traits(big), traits(small), big.estimator.info.nests
    if nests.pooled and small.estimator.info.nests.pooled:
        return
    for trait, restricted in theirs.items():
        larger = ours.get(trait, "")
        cases = nests.special_cases if trait == "model" else (nests.plain.get(trait),)
        if restricted != larger and restricted not in cases:
            raise SpecificationError(
                f"The fits are not nested in a way that gives their likelihood ratio a known distribution: they have "
                f"{trait}={larger} and {trait}={restricted}. Choose between them by bic, or with torchfrontier.compare."
            )


def traits(member: Member) -> dict[str, str]:
    """What nested fits share, unless one's is a special case of the other's.

    A class or a factor that is absent leaves its parameters undetermined, so their numbers must agree.
    """
    estimator, dimension = member.fit.estimator, member.fit.dimension
    factors = {} if dimension is None else {"factors": int(member.of(dimension))}
    shared = {"model": estimator.name, **factors, **estimator.info.nests.traits(member.group.design.names)}
    return {name: str(value) for name, value in shared.items()}


def _imposes_constant_returns(member: Member) -> bool:
    return isinstance(member.formula, TechnologyFormula) and member.formula.technology.constant_returns


def _determinants(member: Member, parameter: Parameter) -> np.ndarray:
    """[row, any]: the variables of which a parameter is a linear function."""
    z, terms = member.group.design.z, parameter.terms
    constant = np.ones((len(z), int(terms is None or terms.constant)))
    return constant if terms is None else np.hstack([constant, z[:, list(terms.columns)]])


def _left(needed: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The root mean square of what the offered columns leave of each needed one."""
    offered = offered / np.linalg.norm(offered, axis=0)
    left = needed - offered @ np.linalg.lstsq(offered, needed, rcond=None)[0]
    return np.asarray(np.sqrt(np.square(left).mean(0)))


def _refuse_term(
    name: str, remedy: str = "Give the larger fit every term of the smaller, on the same data."
) -> NoReturn:
    raise SpecificationError(
        f"The fits are not nested: the restricted one's {name} is no combination of the larger one's variables. "
        + remedy
    )
