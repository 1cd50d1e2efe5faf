"""The Fisher test of Maddala and Wu (1999), with the bootstrap p-values of Ahn, Good and Sickles (2000, §5).

    Δzₜ = Σⱼ ζⱼΔzₜ₋ⱼ + a polynomial in t + δzₜ₋₁ + εₜ,    for each firm

The t statistic of δ is the augmented Dickey–Fuller statistic. With πᵢ its p-value, −2Σ log πᵢ is χ² with 2N degrees of
freedom if every firm has a unit root and firms are independent.

Series here are [firm, time, draw]. With the draws last, each step of a small regression is one long vector operation.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.numerics.linalg import least_squares
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.random import Random

Trend = Literal["constant", "linear", "quadratic"]
_TERMS = {"constant": 1, "linear": 2, "quadratic": 3}
_DRAWS_AT_ONCE = 1000


class DickeyFuller(NamedTuple):
    """[firm] each. A firm whose series is too short, or is fitted exactly, has NaN."""

    statistic: Tensor
    pvalue: Tensor
    rows: Tensor


class _Regression(NamedTuple):
    """What a firm's regression has in common with those on its draws."""

    rows: Tensor  # [firm, row, 1]: 1 where a period and the lags + 1 before it are observed
    polynomials: Tensor  # [firm, term, row], orthonormal over those
    lags: int

    @staticmethod
    def of(mask: Tensor, lags: int, trend: Trend) -> "_Regression":
        rows = mask.unfold(-1, lags + 2, 1).all(-1).double()
        time = torch.arange(rows.shape[-1], dtype=rows.dtype, device=rows.device)
        time = time - (time * rows).sum(-1, keepdim=True) / rows.sum(-1, keepdim=True).clamp_min(1)
        powers = torch.stack([rows * time**power for power in range(_TERMS[trend])], 1)
        return _Regression(rows[..., None], Root.of(powers @ powers.mT).matrix @ powers, lags)

    def columns(self, series: Tensor) -> Tensor:
        """Δzₜ₋₁ … Δzₜ₋ₚ, zₜ₋₁ and Δzₜ, as [firm, column, row, draw]."""
        change, rows = series.diff(dim=1), self.rows.shape[1]
        lagged = [change.narrow(1, self.lags - lag, rows) for lag in range(1, self.lags + 1)]
        return torch.stack([*lagged, series[:, self.lags : -1], change[:, self.lags :]], 1).mul_(self.rows[:, None])

    def statistics(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """The t statistic [firm, draw], and the least sum of squares that earlier columns leave of any column."""
        columns, polynomials = self.columns(series), self.polynomials[:, None]
        detrended = (columns - polynomials.mT @ (polynomials @ columns)).unbind(1)
        # The lower triangle of the cross products, from which one column at a time is eliminated.
        gram = [[(a * b).sum(1) for b in detrended[: index + 1]] for index, a in enumerate(detrended)]
        least = gram[0][0]
        while len(gram) > 1:
            pivot, first = gram[0][0], [row[0] for row in gram[1:]]
            gram = [[g - row[0] * f / pivot for g, f in zip(row[1:], first, strict=False)] for row in gram[1:]]
            least = torch.minimum(least, gram[0][0])
        dof = self.rows.sum(1) - self.polynomials.shape[1] - self.lags - 1
        return first[0] / (pivot * gram[0][0] / dof).sqrt(), torch.where(dof > 0, least, 0.0)


class _Null(NamedTuple):
    """Δzₜ = Σⱼ ζⱼΔzₜ₋ⱼ + drift + εₜ, fitted to each firm's series."""

    series: Tensor  # [firm, time, 1]
    regression: _Regression
    zeta: Tensor  # [firm, lag]
    drift: Tensor  # [firm, 1, 1]
    sigma: Tensor  # [firm, 1, 1]

    @staticmethod
    def of(series: Tensor, regression: _Regression, *, drifts: bool) -> "_Null":
        columns, rows = regression.columns(series)[..., 0], regression.rows.mT
        design = torch.cat([columns[:, :-2], *[rows] * drifts, columns[:, -1:]], 1)
        coefficients, squares = least_squares(design @ design.mT)
        sigma = (squares / (rows.sum((1, 2)) - coefficients.shape[1])).sqrt()
        drift = coefficients[:, regression.lags :].sum(-1)
        return _Null(series, regression, coefficients[:, : regression.lags], drift[:, None, None], sigma[:, None, None])

    def simulate(self, random: Random, draws: int) -> Tensor:
        """Periods that only serve as lags, at the start and after a gap, keep their real values."""
        rows, lags = self.regression.rows, self.regression.lags
        # zₜ = zₜ₋₁ + Σⱼ ζⱼΔzₜ₋ⱼ, as weights on the lags + 1 levels before it, the oldest first.
        weights = torch.nn.functional.pad(self.zeta.flip(-1), (1, 1)).diff().neg()
        weights[:, -1] += 1
        weights = rows * weights[:, None]
        series = self.series.repeat(1, 1, draws)
        shocks = torch.addcmul(self.drift, self.sigma, random.normal(*rows.shape[:2], draws))
        series[:, lags + 1 :].lerp_(shocks, rows)
        for row in range(rows.shape[1]):
            series[:, row + lags + 1, None] += weights[:, row, None] @ series[:, row : row + lags + 1]
        return series


def fewest_periods(lags: int, trend: Trend) -> int:
    """In a series without gaps that leaves the regression a degree of freedom."""
    return 2 * lags + _TERMS[trend] + 3


@torch.no_grad()
def dickey_fuller(series: Tensor, mask: Tensor, *, lags: int, trend: Trend, draws: int, random: Random) -> DickeyFuller:
    """Each firm's test, from its series and mask [firm, time]. There must be more than lags + 1 periods."""
    series = torch.where(mask, series.double(), 0.0)
    size = series.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    mean = series.sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)
    series = ((series - mean) * mask / size)[..., None]
    regression = _Regression.of(mask, lags, trend)
    statistic, least = regression.statistics(series)
    # Nothing is left if it is rounding error, in the data or in the elimination.
    changes = regression.columns(series)[:, -1].square().sum(1)
    statistic = statistic.masked_fill(~(least > 1e-13 * changes + 1e-28 * regression.rows.sum(1)), torch.nan)

    def lower(null: _Null, statistic: Tensor) -> Tensor:
        lengths = [min(_DRAWS_AT_ONCE, draws - done) for done in range(0, draws, _DRAWS_AT_ONCE)]
        drawn = (null.regression.statistics(null.simulate(random, length))[0] for length in lengths)
        return torch.stack([(statistics <= statistic).sum(-1) for statistics in drawn]).sum(0)

    firms = items_per_block("block", series.shape[1] * (lags + 2) * min(draws, _DRAWS_AT_ONCE), series.device)
    below = blockwise(lower, _Null.of(series, regression, drifts=trend != "constant"), statistic, size=firms)
    # The data count as one more draw, so that a p-value is never zero.
    pvalue = ((below.double() + 1) / (draws + 1)).masked_fill(statistic[:, 0].isnan(), torch.nan)
    return DickeyFuller(statistic[:, 0], pvalue, regression.rows.sum((1, 2)).long())


def fisher(pvalues: Tensor) -> TestResult:
    """From independent p-values [batch, firm], of which NaN are left out."""
    return chi_square(-2 * pvalues.log().nansum(-1), 2 * (~pvalues.isnan()).sum(-1))
