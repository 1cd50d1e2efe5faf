"""The instruments, and the two passes over the data that GMM makes with them.

Firm dummies are among the instruments, but are never formed. Minimising over the constants cᵢ is exactly GMM on the
other instruments taken about their firms' means, with Λ estimated for those. A constant is then the firm's mean
residual, less the part of that mean which the other moments predict. The cost is linear in firms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.covariance import bartlett_terms
from torchfrontier.core.numerics.batching import items_per_block, map_tensors
from torchfrontier.core.numerics.linalg import cross_products, matvec
from torchfrontier.core.optimise.weighting import MomentCovariance, Weighting, products_by_firm
from torchfrontier.core.sample import COLLINEAR, combination
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.firm_starts import Bilinear
from torchfrontier.models.ags.innovations import Innovations


class Products(NamedTuple):
    """Sums of instruments times the K variables, and times their lags. The moments are linear in these."""

    now: Tensor  # [batch, moment, K]
    shared_before: Tensor  # [batch, speed, shared instrument, K], over the firms that have each speed
    own_before: Tensor | None  # [batch, firm, own instrument, K]

    def before(self, weights: Tensor) -> Tensor:
        """The products with lags, [batch, moment, K], each firm's times the weight [batch, speed] of its speed."""
        shared = (weights[..., None, None] * self.shared_before).sum(1)
        if self.own_before is None:
            return shared
        return torch.cat([shared, (weights[..., None, None] * self.own_before).flatten(1, 2)], 1)

    def combined(self, theta: Tensor) -> tuple["Products", Tensor]:
        """With aᵢₜ and aᵢ,ₜ₋₁ as the only variable, and 1 − ρ beside them."""
        size = self.now.shape[-1] - 1
        b = combination(theta[:, :size])
        combined = map_tensors(lambda part: matvec(part.flatten(1, -2), b).view(*part.shape[:-1], 1), self)
        return combined, 1 - theta[:, size:]

    def criterion(self, weighting: Weighting) -> Bilinear:
        """J, where each firm has its own speed."""
        root, own_root, overlap = weighting
        assert self.own_before is not None and own_root is not None and overlap is not None
        now, before, m = weighting.whiten(self.now), own_root.matrix @ self.own_before, overlap.shape[1]
        firm_specific = torch.cat([now[:, m:].view_as(before), before], -1)
        left = self.shared_before - overlap.unflatten(2, before.shape[1:3]).transpose(1, 2) @ before
        return Bilinear(firm_specific.mT @ firm_specific, now[:, :m], root.matrix[:, None] @ left)


def moments(theta: Tensor, products: Products) -> Tensor:
    """m(θ), [batch, moment]."""
    combined, inertia = products.combined(theta)
    return (combined.now - combined.before(inertia))[..., 0]


def jacobian(theta: Tensor, products: Products) -> Tensor:
    """∂m/∂θ′, [batch, moment, p]."""
    (_, shared, firm_specific), inertia = products.combined(theta)
    by_speed = shared[..., 0].mT
    if firm_specific is not None:
        membership = torch.eye(inertia.shape[1], dtype=theta.dtype, device=theta.device)[:, None]
        by_speed = torch.cat([by_speed, (firm_specific * membership).flatten(1, 2)], 1)
    return torch.cat([(products.before(inertia) - products.now)[..., :-1], by_speed], -1)


class Covariance(NamedTuple):
    """Λ in three parts: among the moments, between them and each firm's mean residual, and of that mean."""

    weighting: Weighting
    shared: Tensor  # [batch, firm, shared instrument]
    firm_specific: Tensor | None  # [batch, firm, own instrument, 1]
    variance: Tensor  # [batch, firm]

    def predicted(self, moments: Tensor) -> Tensor:
        """The best linear prediction of the firms' mean residuals from the moments, [batch, firm]."""
        multipliers, m = self.weighting.solve(moments[..., None]), self.shared.shape[-1]
        predicted = (self.shared @ multipliers[:, :m])[..., 0]
        if self.firm_specific is None:
            return predicted
        return predicted + (self.firm_specific * multipliers[:, m:].view_as(self.firm_specific)).sum((2, 3))

    def unpredicted(self) -> tuple[Tensor, Tensor]:
        """The covariance of what that prediction leaves, in the two parts of `Linearised`."""
        variance, shared, (root, own_root, overlap) = self.variance, self.shared, self.weighting
        if self.firm_specific is not None and own_root is not None and overlap is not None:
            firm_specific = own_root.matrix @ self.firm_specific
            variance = variance - firm_specific.square().sum((2, 3))
            shared = shared - (overlap.mT.unflatten(1, firm_specific.shape[1:3]) * firm_specific).sum(2)
        return variance, shared @ root.matrix.mT


@dataclass(frozen=True)
class Instruments:
    """X or the user's variables at lags 0 to `lags`, the time terms, and lagged output: the paper's IV 1 and IV 2."""

    lags: int
    output_lag: int | None
    own_trend: bool  # whether t is crossed with the firm dummies
    own_output: bool  # and whether lagged output is

    def series(self, equation: Equation) -> tuple[Tensor, Tensor | None]:
        """The shared instruments and the crossed ones, centred: [batch, instrument, firm, time]."""
        among = [equation.lag(equation.levels[:, part], lag) for lag, part in self._among_variables(equation)]
        return equation.centred(*among, *self._others(equation)), self._own(equation)

    def products(self, equation: Equation) -> tuple[Products, Weighting]:
        """The first pass, which also gives the weighting of two-stage least squares."""
        size, firm_speeds = equation.levels.shape[1], equation.form.firm_speeds
        runs = [slice(lag * size + part.start, lag * size + part.stop) for lag, part in self._among_variables(equation)]

        def shared(values: Tensor, axis: int) -> Tensor:
            return torch.cat([values.movedim(axis, 0)[run] for run in (*runs, slice(2 * size, None))]).movedim(0, axis)

        def tile(equation: Equation) -> tuple[Any, Any]:
            # Most instruments are variables of the equation too, so one matrix of cross products holds everything.
            variables = (equation.lag(equation.levels, lag) for lag in (0, 1))
            columns, firm_specific = equation.centred(*variables, *self._others(equation)), self._own(equation)
            return cross_products(columns), (
                shared(products_by_firm(columns, columns[:, size : 2 * size]), 2) if firm_speeds else None,
                *(
                    (None, None)
                    if firm_specific is None
                    else (products_by_firm(firm_specific, firm_specific), products_by_firm(firm_specific, columns))
                ),
            )

        gram, (by_firm, among_own, firm_specific) = _over_firms(tile, equation)
        rows, carried = shared(gram, 1), equation.carried
        now, before = rows[..., :size], (by_firm if firm_speeds else rows[:, None, :, size : 2 * size]) * carried
        if firm_specific is None:
            products, blocks = Products(now.contiguous(), before, None), MomentCovariance(shared(rows, 2))
        else:
            now = torch.cat([now, firm_specific[..., :size].flatten(1, 2)], 1)
            products = Products(now, before, firm_specific[..., size : 2 * size] * carried)
            blocks = MomentCovariance(shared(rows, 2), among_own, shared(firm_specific, 3))
        return products, blocks.weighting(negligible=COLLINEAR * equation.rows.nobs[:, None])

    def covariance(self, equation: Equation, residuals: Tensor, bandwidth: int, earlier: Weighting) -> Covariance:
        """The second pass: Newey–West within firms, uncentred, for the moments that the first pass kept."""

        def tile(equation: Equation, residuals: Tensor) -> tuple[Any, Any]:
            shared, firm_specific = map_tensors(
                lambda series: bartlett_terms(series * residuals, bandwidth), self.series(equation)
            )
            mean = bartlett_terms(residuals / equation.rows.counts.clamp_min(1)[:, None, :, None], bandwidth)
            with_mean = (
                (shared * mean).sum(-1).mT,
                None if firm_specific is None else products_by_firm(firm_specific, mean),
            )
            blocks = MomentCovariance.of(shared, firm_specific)
            return blocks.shared, (blocks[1:], with_mean, mean.square().sum((1, 3)))

        shared, (firm_specific, with_mean, variance) = _over_firms(tile, equation, residuals)
        return Covariance(
            MomentCovariance(shared, *firm_specific).weighting_like(earlier), with_mean[0], with_mean[1], variance
        )

    def whitened_weighting(
        self, equation: Equation, innovations: Innovations, bandwidth: int, earlier: Weighting
    ) -> Weighting:
        """Newey–West on the terms that are left once the residuals' moving average is taken out."""

        def tile(equation: Equation, *innovations: Tensor) -> tuple[Any, Any]:
            terms = map_tensors(Innovations(*innovations).terms, self.series(equation))
            blocks = MomentCovariance.of(*map_tensors(lambda part: bartlett_terms(part, bandwidth), terms))
            return blocks.shared, blocks[1:]

        shared, firm_specific = _over_firms(tile, equation, *innovations)
        return MomentCovariance(shared, *firm_specific).weighting_like(earlier)

    def _among_variables(self, equation: Equation) -> list[tuple[int, slice]]:
        """The shared instruments that the equation itself contains: the lag, and the place among the K variables."""
        k, with_time = equation.k, equation.speeds.start
        if equation.covariates is not None:
            return [(0, slice(k, with_time))]
        return [(0, slice(0, with_time)), *[(1, slice(0, k))] * (self.lags > 0)]

    def _others(self, equation: Equation) -> list[Tensor]:
        given = equation.covariates
        exogenous, first = (equation.levels[:, : equation.k], 2) if given is None else (given, 0)
        lagged = [equation.lag(exogenous, lag) for lag in range(first, self.lags + 1)]
        return lagged if self.own_output else lagged + self._output(equation)

    def _own(self, equation: Equation) -> Tensor | None:
        like = equation.lag(equation.output, 0)
        trend = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)
        firm_specific = [trend] * self.own_trend + self._output(equation) * self.own_output
        return equation.centred(*firm_specific) if firm_specific else None

    def _output(self, equation: Equation) -> list[Tensor]:
        return [] if self.output_lag is None else [equation.lag(equation.output, self.output_lag)]


def _over_firms(function: Callable[..., tuple[Any, Any]], equation: Equation, *series: Tensor) -> tuple[Tensor, Any]:
    """Call a function on as many firms as fit the cache. It gives a sum over firms, and a record by firm."""
    firms = items_per_block("tile", 3 * equation.levels[0, :, 0].numel(), equation.levels.device)
    if equation.levels.shape[2] <= firms:
        return function(equation, *series)
    tiles = zip(equation.split(firms), *(part.split(firms, 2) for part in series), strict=True)
    sums, by_firm = zip(*(function(*tile) for tile in tiles), strict=True)
    return sum(sums[1:], sums[0]), map_tensors(lambda *parts: torch.cat(parts, 1), *by_firm)
