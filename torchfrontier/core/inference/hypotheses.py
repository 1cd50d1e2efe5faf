"""Hypothesis tests on a batch of fits. A member for which a test cannot be made has NaN."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import UnknownKeyError, unknown
from torchfrontier.core.numerics.linalg import cholesky, diagonal, eigh, inverse_factor, inverse_on, matvec

WEAK = 10
"""The first-stage F statistic below which instruments count as weak (Staiger and Stock 1997)."""


class TestResult(NamedTuple):
    """One test's outcome for each member, [batch] each.

    Attributes
    ----------
    statistic : Tensor
        [batch].
    df : Tensor
        [batch].
    pvalue : Tensor
        [batch], NaN where there is no test.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> tfr.estimator("fe").fit(panel).tests["slopes"].df.tolist()
    [2.0, 2.0, 2.0]
    """

    statistic: Tensor
    df: Tensor
    pvalue: Tensor


class Hypothesis(NamedTuple):
    """How a model declares a test.

    Attributes
    ----------
    title : str
        Such as "Hausman test".
    null : str
        Completes "that …".
    compute : callable
        From a `Fit` to a `TestResult`.
    distribution : str
        How a summary names it.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> def first_slope(fit):
    ...     return extend.chi_square((fit.beta[:, 0] / fit.cov[:, 0, 0].sqrt()) ** 2, 1)
    >>> test = extend.Hypothesis("Wald test", "the first slope is zero", first_slope)
    """

    title: str
    null: str
    compute: Callable[[Any], TestResult]
    distribution: str = "chi2({df:g})"


class Tests(Mapping[str, TestResult]):
    """A fit's tests by name, each computed on first use."""

    def __init__(self, fit: Any, hypotheses: dict[str, Hypothesis], computed: dict[str, TestResult]) -> None:
        self._fit, self._hypotheses, self._computed = fit, hypotheses, computed

    def __getitem__(self, name: str) -> TestResult:
        if name not in self._hypotheses:
            raise UnknownKeyError(unknown("test", name, self._hypotheses))
        if name not in self._computed:
            with torch.inference_mode(False), torch.no_grad():
                results, fit = self._hypotheses[name].compute(self._fit), self._fit
                known = fit.converged & ~results.pvalue.isnan()
                parts = (torch.where(known, part.detach().to(fit.panel.dtype), torch.nan) for part in results)
                self._computed[name] = TestResult(*parts)
        return self._computed[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._hypotheses)

    def __len__(self) -> int:
        return len(self._hypotheses)


def chi_square(statistic: Tensor, df: Tensor | float) -> TestResult:
    """The test whose statistic is chi-square under the null.

    Parameters
    ----------
    statistic : Tensor
        [batch].
    df : Tensor or float
        Its degrees of freedom.

    Returns
    -------
    TestResult

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> extend.chi_square(torch.tensor([3.8415]), 1).pvalue
    tensor([0.0500])
    """
    df = torch.zeros_like(statistic) + df
    pvalue = torch.special.gammaincc(df / 2, statistic.clamp_min(0) / 2)
    return TestResult(statistic, df, torch.where(df > 0, pvalue, torch.nan))


def f_tail(ratio: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The probability that F with these degrees of freedom exceeds the ratio."""
    from scipy.special import fdtrc  # which torch lacks

    parts = (part.double().cpu().numpy() for part in (first, second, ratio.clamp_min(0)))
    return torch.from_numpy(fdtrc(*parts)).to(ratio)


def among_clusters(wald: TestResult, clusters: Tensor) -> TestResult:
    """A joint Wald test with a clustered covariance, whose p-value is Hotelling's: W(G − q)/(q(G − 1)) ~ F(q, G − q).

    A covariance from G clusters is far too small in some direction unless G is many times q, and chi-square would
    reject nearly always. With no cluster to spare there is no p-value.
    """
    spare = clusters - wald.df
    pvalue = f_tail(wald.statistic * spare / (wald.df * (clusters - 1)), wald.df, spare)
    pvalue = torch.where(wald.df > 1, pvalue, wald.pvalue)
    return wald._replace(pvalue=torch.where(clusters > wald.df, pvalue, torch.nan))


def if_rejectable(results: TestResult, clusters: Tensor) -> TestResult:
    """Without a p-value where a statistic that cannot exceed the number of clusters could never be significant."""
    least = chi_square(clusters.to(results.statistic), results.df).pvalue
    return results._replace(pvalue=torch.where(least < 0.05, results.pvalue, torch.nan))


def mixed_chi_square(statistic: Tensor, weights: Sequence[Tensor | float]) -> TestResult:
    """For a null on the boundary (Self and Liang 1987). weights: those of χ² with 0, 1, … degrees of freedom."""
    statistic = statistic.clamp_min(0)
    tails = [weight * chi_square(statistic, df).pvalue for df, weight in enumerate(weights) if df]
    pvalue = torch.where(statistic == 0, 1.0, sum(tails[1:], tails[0]))
    return TestResult(statistic, torch.full_like(statistic, len(tails)), pvalue)


def wald(values: Tensor, cov: Tensor) -> TestResult:
    """That estimates [batch, q] with this covariance are all zero."""
    values, cov = values.double(), cov.double()
    precision = inverse_on(cov, torch.ones_like(values, dtype=torch.bool), tolerance=1e-14)
    return chi_square((values * matvec(precision, values)).sum(-1), values.shape[-1])


def hausman(consistent: Tensor, consistent_cov: Tensor, efficient: Tensor, efficient_cov: Tensor) -> TestResult:
    """Hausman (1978). Directions in which the efficient estimates are no more precise count for nothing."""
    factor, definite = cholesky(consistent_cov.double())
    root = inverse_factor(factor)
    gain = root @ (consistent_cov - efficient_cov).double() @ root.mT
    known = definite & diagonal(gain).isfinite().all(-1)
    shares, directions = eigh(torch.where(known[:, None, None], gain, 0.0))
    counted = shares > 1e-6
    contrasts = matvec(directions.mT @ root, (consistent - efficient).double())
    return chi_square(torch.where(counted, contrasts.square() / shares, 0.0).sum(-1), counted.sum(-1))
