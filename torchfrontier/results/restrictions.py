"""Tests that the user frames: of restrictions on one fit, and of one fit against another that it nests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import special

from torchfrontier.analysis.restrictions import Restrictions
from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.core.hypotheses import among_clusters, chi_square
from torchfrontier.data.quantities import column_names
from torchfrontier.models.composed.hypotheses import lacks_noise_by_chance
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.member import Member
from torchfrontier.results.nesting import check_nested, same_rows, spreads_at_zero

if TYPE_CHECKING:
    from torchfrontier.results.results import Results

_LOGLIK_PRECISION = 1e-4


def wald_test(result: Results, restrictions: str | Sequence[str]) -> HypothesisTest:
    texts = column_names("restrictions", restrictions, required=False) or ("",)
    parsed = Restrictions.parse(texts, list(result.params.index), result.params.to_numpy())
    errors = result.std_errors.iloc[np.flatnonzero(parsed.jacobian.any(0))]
    for name in errors.index[errors.isna()]:
        raise DataError(
            f"{name} has no standard error, being on a boundary, fixed or undetermined, so it has no Wald test. "
            "Compare the fits with and without the restriction by lr_test."
        )
    return wald(result._member, parsed, result.cov.to_numpy(), ", ".join(texts))


def wald(member: Member, restrictions: Restrictions, cov: np.ndarray, null: str) -> HypothesisTest:
    restrictions = restrictions.independent()
    df = len(restrictions.gaps)
    too_few = member.estimator.cov_type == "cluster" and member.group.firms <= df  # which rounding can disguise
    statistic = restrictions.wald(0 * cov if too_few else cov)
    test = chi_square(torch.tensor([statistic], dtype=torch.float64), df)
    if member.estimator.cov_type == "cluster" and not member.fit._first_release:
        test = among_clusters(test, torch.full_like(test.df, member.group.firms))
    return HypothesisTest(statistic, df, float(test.pvalue), null)


def lr_test(larger: Results, restricted: Results) -> HypothesisTest:
    for result in (larger, restricted):
        result._require_converged("has no likelihood-ratio test")
        if not np.isfinite(result.loglik):
            raise SpecificationError(f"This fit of {result.estimator.name} has no finite likelihood. Use wald_test.")
        if result.estimator._optimises is None:
            raise SpecificationError(
                f"This fit of {result.estimator.name} does not maximise its likelihood. Use wald_test."
            )
    big, small = larger._member, restricted._member
    pairs = same_rows(big, small)
    df = round(float(big.of(big.fit._solution.n_params) - small.of(small.fit._solution.n_params)))
    if df < 1:
        raise SpecificationError(
            "The fit that is passed must be the restricted one, with fewer parameters: write larger.lr_test(smaller)."
        )
    if getattr(big.estimator, "classes", 1) != getattr(small.estimator, "classes", 1):
        raise SpecificationError("The likelihood ratio between two numbers of classes is no chi-square. Choose by bic.")
    check_nested(big, small, pairs)
    statistic = 2 * (larger.loglik - restricted.loglik)
    if statistic < -_LOGLIK_PRECISION:
        raise DataError(
            f"The restricted fit has the higher likelihood ({restricted.loglik:.4f} against {larger.loglik:.4f}), so "
            "either the models are not nested or the larger is at a local maximum. Check both."
        )
    statistic = max(statistic, 0.0)
    pvalue, null = float(special.chdtrc(df, statistic)), "the restricted model holds"
    if big.estimator._optimises == "squares":
        # The ratio is a function of the F statistic. Where firms have effects of their own, it stays larger than a
        # chi-square however many firms there are.
        dof = larger.nobs - (float(big.of(big.fit._solution.n_params)) - 1)
        pvalue = float(special.fdtrc(df, dof, np.expm1(statistic / larger.nobs) * dof / df))
    elif absent := spreads_at_zero(big, small):
        # A zero variance is on the boundary. The mixture is exact for one, and a bound for more (Kodde and Palm 1986).
        fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic <= _LOGLIK_PRECISION**2)
        pvalue, null = (pvalue + fewer) / 2, f"{null}, with {', '.join(absent)} at zero"
    if "inefficiency" in larger.tests and big.of(lacks_noise_by_chance(big.fit)):
        if math.isclose(statistic, larger.tests["inefficiency"].statistic, abs_tol=_LOGLIK_PRECISION):
            pvalue = larger.tests["inefficiency"].pvalue
        else:
            warn(
                "The larger fit has no noise and few rows, so this p-value is far too small. Fit both with "
                "maximum='interior'."
            )
    return HypothesisTest(statistic, df, pvalue, null)
