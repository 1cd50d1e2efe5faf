"""The likelihood-ratio test of one fit against another that it nests."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.models.composed.hypotheses import lacks_noise_by_chance
from torchfrontier.results.base import FrontierTables
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.nesting import check_nested, same_rows, sigmas_at_zero, traits
from torchfrontier.results.tables import require_converged

_LOGLIK_PRECISION = 1e-4


def lr_test(larger: FrontierTables, restricted: FrontierTables) -> HypothesisTest:
    for result in (larger, restricted):
        require_converged(result, "has no likelihood-ratio test")
        if result.member.sampling.weights is not None:
            raise SpecificationError("A likelihood ratio is not chi-square under weights. Use wald_test.")
        if not np.isfinite(result.loglik):
            raise SpecificationError(f"This fit of {result.estimator.name} has no finite likelihood. Use wald_test.")
        if result.estimator.info.criterion not in ("ml", "ls"):
            raise SpecificationError(
                f"This fit of {result.estimator.name} does not maximise its likelihood. Use wald_test."
            )
    big, small = larger.member, restricted.member
    pairs = same_rows(big, small)
    df = round(float(big.of(big.fit.solution.n_params) - small.of(small.fit.solution.n_params)))
    if df < 1:
        raise SpecificationError(
            "The fit that is passed must be the restricted one, with fewer parameters: write larger.lr_test(smaller)."
        )
    if traits(big).get("classes") != traits(small).get("classes"):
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
    if big.estimator.info.criterion == "ls":
        # The ratio is a function of the F statistic. Where firms have effects of their own, it stays larger than a
        # chi-square however many firms there are.
        dof = larger.nobs - (float(big.of(big.fit.solution.n_params)) - 1)
        pvalue = float(special.fdtrc(df, dof, np.expm1(statistic / larger.nobs) * dof / df))
    elif absent := sigmas_at_zero(big, small):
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
