"""Iterated non-linear GLS, for a deterministic frontier (eq. 12), and its two tests (eq. 14 and 15).

Each round of the iteration raises the normal likelihood with a variance for each firm, and its limit is a maximum of
that likelihood. The search goes there directly, with the variances concentrated out, from the first round's estimates.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.batching import blockwise, choose, detach, items_per_block
from torchfrontier.core.numerics.linalg import cross_products, diagonal, inverse_on
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.gmm import Starts, best_from
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.status import Status
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.firm_starts import Bilinear, firm_speed_starts
from torchfrontier.models.ags.method import AdjustmentOptimum, AdjustmentState, Linearised
from torchfrontier.models.ags.starts import speed_starts

_COLLAPSED = 1e-6
"""A firm's variance has collapsed when it is this share of the pooled one."""


class Weighted(NamedTuple):
    """The equation, with a rule for the firms' variances."""

    equation: Equation
    common: Tensor  # [batch, 1]: the pooled variance
    pooled: Tensor  # [batch, firm]: the firms that are given it in place of their own

    def squares(self, theta: Tensor) -> Tensor:
        return self.equation.residuals(theta).square().sum((1, 3))

    def variances(self, squares: Tensor) -> Tensor:
        firm_specific = (squares / self.equation.rows.counts.clamp_min(1)).clamp_min(_COLLAPSED * self.common)
        return torch.where(self.pooled, self.common, firm_specific)

    def collapsed(self, theta: Tensor) -> Tensor:
        return self.variances(self.squares(theta)) <= _COLLAPSED * self.common


def _loglik(theta: Tensor, data: Weighted) -> Tensor:
    squares = data.squares(theta)
    variances = data.variances(squares)
    return -0.5 * (data.equation.rows.counts * (LOG_2PI + variances.log()) + squares / variances).sum(-1)


def _rounding(theta: Tensor, data: Weighted) -> Tensor:
    return 1e-11 * data.equation.rows.nobs


@dataclass(frozen=True)
class IteratedGLS:
    max_iterations: int

    def solve(self, equation: Equation, free: Tensor, usable: Tensor, resolution: Tensor) -> AdjustmentOptimum:
        counts, nobs = equation.rows.counts, equation.rows.nobs[:, None]
        with torch.no_grad():
            starts = speed_starts(blockwise(Equation.gram, equation, size=_tile(equation)), free, usable)
            first = Weighted(equation, torch.ones_like(nobs), counts >= 0)
            scale = first.squares(starts[0][0]).sum(-1, keepdim=True) / nobs
            first = first._replace(common=scale.clamp_min(resolution[:, None].square()))
            least_squares = self._maximise(first, [*starts, *_unequal(first, starts[0][0], free, usable)], free)
        common = first.squares(least_squares.point).sum(-1, keepdim=True) / nobs
        exact = common[:, 0] <= resolution.square()
        # A firm's only residual is zero, and says nothing of its variance.
        data = Weighted(equation, common.masked_fill(exact[:, None], 1.0), (counts <= 1) | exact[:, None])

        with torch.no_grad():
            result = self._iterate(data, least_squares.point, free, usable)
            collapsed = data.collapsed(result.point)
            again = usable & collapsed.any(-1)
            if again.any():
                # The coefficients can fit a firm with few rows exactly, which then takes all of the weight.
                short = counts <= equation.speeds.start + 2
                data = data._replace(pooled=data.pooled | (again[:, None] & (short | collapsed)))
                result = choose(again, self._iterate(data, least_squares.point, free, again), result)
                collapsed = data.collapsed(result.point)
            variances = data.variances(data.squares(result.point))
            inverse = inverse_on(
                blockwise(_information, equation, result.point, variances, size=_tile(equation)), free, tolerance=1e-13
            )

        theta = result.point
        if torch.is_grad_enabled() and equation.levels.requires_grad:
            theta = derivatives.implicit(_loglik, theta, data, free)
        status = torch.where(result.converged, Status.CONVERGED, Status.ITERATION_LIMIT)
        status = status.masked_fill(~diagonal(inverse).isfinite().all(-1), Status.SINGULAR)
        status = status.masked_fill(collapsed.any(-1), Status.NO_FINITE_OPTIMUM)
        loglik = _loglik(result.point, data).masked_fill(exact, torch.inf)
        state = {"variances": variances, "pooled": (data.pooled & (counts > 1) & ~exact[:, None]).sum(-1)}
        estimated = (~data.pooled).sum(-1) + (data.pooled & (counts > 0)).any(-1)
        iterations = least_squares.iterations + result.iterations
        return AdjustmentOptimum(theta, equation.constants(theta), exact, loglik, estimated, status, iterations, state)

    def linearise(self, equation: Equation, state: AdjustmentState, residuals: Tensor | None = None) -> Linearised:
        theta, variances = state.theta, state.variances
        if residuals is not None:  # the pooled variance counts for one more row, so that none is zero
            squares, rows = residuals.square().sum((1, 3)), equation.rows
            variances = (squares + (squares.sum(-1) / rows.nobs)[:, None]) / (rows.counts + 1)

        def scores() -> Tensor:
            weights = equation.residuals(theta) / variances[:, None, :, None]
            by_coefficients, by_speed = ((part * weights).movedim(1, -1) for part in equation.derivatives(theta))
            return torch.cat([by_coefficients, by_speed * _membership(equation)[:, None]], -1)

        of_means = variances / equation.rows.counts.clamp_min(1)
        information = _information(equation, theta, variances)
        return Linearised(information, scores, equation.constants, of_means, of_means[..., None][..., :0])

    def summarise(self, equation: Equation) -> Equation:
        return equation

    def squares(self, theta: Tensor, data: Equation) -> Tensor:
        return data.residuals(theta).square().sum((1, 2, 3))

    def hansen(self, equation: Equation, state: AdjustmentState) -> TestResult:
        """Eq. 14: that the residuals are uncorrelated with every regressor of the unrestricted equation."""
        now, before = equation.lag(equation.levels[:, :-1], 0), equation.lag(equation.levels, 1)
        if equation.form.dummies:
            before = torch.cat([before[:, : equation.k], before[:, -1:]], 1)
        shared, firm_specific = ([now], [before]) if equation.form.firm_speeds else ([now, before], [])
        explained, rank = _regression(equation, state, shared, firm_specific)
        return chi_square(explained, rank - state.free.sum(-1))

    def conditional_moment(self, equation: Equation, state: AdjustmentState) -> TestResult:
        """Eq. 15: that the residuals are uncorrelated with each firm's lagged output."""
        by_coefficients, by_speed = equation.derivatives(state.theta)
        shared, firm_specific = [by_coefficients], [equation.lag(equation.output, 1)]
        (firm_specific if equation.form.firm_speeds else shared).append(by_speed)
        explained, rank = _regression(equation, state, shared, firm_specific)
        squares, counts = equation.residuals(state.theta).square().sum((1, 3)), equation.rows.counts
        r_squared = explained / (squares / state.variances).sum(-1)
        return chi_square((counts * (counts > 1)).sum(-1) * r_squared, rank - state.free.sum(-1))

    def _iterate(self, data: Weighted, theta: Tensor, free: Tensor, wanted: Tensor) -> OptimizeResult:
        """The limit of the rounds that follow θ. With a speed for each firm, the next may lie in another valley."""
        return self._maximise(data, [(theta, wanted), *_unequal(data, theta, free, wanted)], free)

    def _maximise(self, data: Weighted, starts: Starts, free: Tensor) -> OptimizeResult:
        def information(theta: Tensor, data: Weighted) -> Tensor:
            return _information(data.equation, theta, data.variances(data.squares(theta)))

        size = _tile(data.equation)
        search = Search(_loglik, _rounding, detach(data), self.max_iterations, 8 * size)
        return best_from(starts, search, free, partial(blockwise, information, size=size))


def _unequal(data: Weighted, theta: Tensor, free: Tensor, wanted: Tensor) -> Starts:
    """If each firm has its own speed, a start for eq. 12 with the variances that θ gives."""
    equation = data.equation
    if not equation.form.firm_speeds:
        return []
    firm_specific = blockwise(Equation.gram_by_firm, equation, size=_tile(equation))
    firm_specific /= data.variances(data.squares(theta))[..., None, None]
    return firm_speed_starts(Bilinear.of_firms(firm_specific), equation.form, free, wanted)


def _tile(equation: Equation) -> int:
    return items_per_block("tile", 2 * equation.levels[0].numel(), equation.levels.device)


def _membership(equation: Equation) -> Tensor:
    """[firm, speed]: 1 where the speed is the firm's."""
    like = equation.levels
    if equation.form.firm_speeds:
        return torch.eye(like.shape[2], dtype=like.dtype, device=like.device)
    return like.new_ones(like.shape[2], 1)


def _information(equation: Equation, theta: Tensor, variances: Tensor) -> Tensor:
    """J′Σ⁻¹J."""
    columns = torch.cat(equation.derivatives(theta), 1) * variances.rsqrt()[:, None, :, None]
    if not equation.form.firm_speeds:
        return cross_products(columns)
    with_speeds = (columns * columns[:, -1:]).sum(-1)
    mixed, among_speeds = with_speeds[:, :-1], torch.diag_embed(with_speeds[:, -1])
    return torch.cat(
        [torch.cat([cross_products(columns[:, :-1]), mixed], 2), torch.cat([mixed.mT, among_speeds], 2)], 1
    )


def _regression(
    equation: Equation, state: AdjustmentState, shared: list[Tensor], firm_specific: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The sum of squares of e/σᵢ that firm dummies and these series explain, and the rank that these add."""
    weights = state.variances.rsqrt()[:, None, :, None]
    residuals = equation.residuals(state.theta) * weights
    weights = weights / weights.amin(2, keepdim=True)  # the series keep the scale on which rank is judged
    common, crossed = (
        equation.centred(*shared) * weights,
        equation.centred(*firm_specific) * weights if firm_specific else None,
    )
    moments = (common * residuals).sum((2, 3))
    if crossed is not None:
        moments = torch.cat([moments, (crossed * residuals).sum(-1).mT.flatten(1)], 1)
    weighting = equation.weighting(common, crossed)
    return weighting.whiten(moments[..., None]).square().sum((1, 2)), weighting.rank
