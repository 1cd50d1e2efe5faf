"""Two-step GMM on one or more equations that share their slopes, each with its own factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.batching import choose, detach
from torchfrontier.core.numerics.linalg import cross_products, least_squares
from torchfrontier.core.optimise.gmm import Conditions, Starts, corrected_influence, linearised
from torchfrontier.core.optimise.weighting import Root, Weighting
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.status import Status
from torchfrontier.models.als.equation import FactorEquation
from torchfrontier.models.als.moments import (
    MomentData,
    Products,
    is_relative,
    scaled_jacobian,
    scaled_moments,
    split,
    transformed,
    units,
)
from torchfrontier.models.als.race import alternated, raced

_SCATTERED = 10
"""Starts with random factors."""


class SystemOptimum(NamedTuple):
    params: Tensor  # [batch, k + Σ time × width]
    first: Tensor  # the same, after the first step
    criterion: Tensor  # J; NaN where the equations hold exactly
    df: Tensor
    moments: Tensor  # those that are not redundant
    weighed: Tensor  # the rank of their estimated covariance
    firms: Tensor  # those that take part
    strength: Tensor  # [batch, equation]: of the instruments
    status: Tensor
    iterations: Tensor

    @staticmethod
    def refused(point: Tensor, *, equations: int) -> "SystemOptimum":
        unknown = point.new_full((len(point), equations), torch.nan)
        zero = torch.zeros_like(unknown[:, 0], dtype=torch.long)
        return SystemOptimum(point, point, unknown[:, 0], zero, zero, zero, zero, unknown, zero + Status.SINGULAR, zero)

    @property
    def sargan(self) -> TestResult:
        return chi_square(self.criterion.detach(), self.df)


@dataclass(frozen=True)
class System:
    """resolution: [batch], the smallest standard deviation of residuals that can be told from zero.
    white_noise: whether the second step takes the errors of a single equation to be so. Otherwise they may have any
        covariance within a firm, which takes more firms than moments.
    relative: the equation, if any, whose moments are divided by the standard deviation of its own residuals.
        That is for one which some parameters fit exactly in any data, and which would draw the estimates to those.
    collapse: whether the moments are those of `FactorEquation.collapsing`.
    """

    equations: Sequence[FactorEquation]
    resolution: Tensor
    white_noise: bool = False
    relative: int | None = None
    collapse: bool = False

    def solve(self, usable: Tensor, max_iterations: int) -> SystemOptimum:
        count = torch.stack([equation.moments(collapsed=self.collapse) for equation in self.equations]).sum(0)
        firms = torch.stack([equation.rows.firms for equation in self.equations]).amax(0)
        for equation in self.equations:
            usable = usable & equation.rows.transformed.any(-1)
        wanted = usable & (count >= self._free.sum(-1)) & ((count < firms) | self.white_noise)
        if not wanted.any():  # far too many moments would not fit in memory
            refused = SystemOptimum.refused(
                torch.zeros_like(self._free, dtype=torch.float64), equations=len(self.equations)
            )
            return refused._replace(df=count - self._free.sum(-1), moments=count, weighed=count, firms=firms)

        def starts(weighting: Weighting, earlier: Tensor | None) -> Starts:
            best, other = self._race(weighting, [] if earlier is None else [earlier])
            return [(best, wanted), (other, wanted & (other != best).any(-1))]

        conditions = Conditions(scaled_moments, scaled_jacobian, max_iterations)
        first, second = conditions.two_step(self._data, self._initial, self._efficient, starts, self._free)
        exact = self._exact(first.params.detach()).all(-1)
        status = second.status.masked_fill(exact & (second.status != Status.SINGULAR), Status.BOUNDARY)
        status = status.masked_fill(~wanted, Status.SINGULAR)
        with torch.no_grad():
            strength = torch.stack([equation.strength(self.split(second.params)[0]) for equation in self.equations], 1)
        return SystemOptimum(
            params=second.params,
            first=first.params.detach(),
            criterion=second.criterion.detach().masked_fill(exact, torch.nan),
            df=second.df,
            moments=count,
            weighed=second.weighting.rank,
            firms=firms,
            strength=strength,
            status=status,
            iterations=second.iterations,
        )

    def covariance(
        self, params: Tensor, first: Tensor, *, clustered: bool, pattern: ObservationPattern | None = None
    ) -> Tensor:
        """(G′Λ⁻¹G)⁻¹, or the sum over firms of their squared influence on the estimates.

        A Λ that is estimated firm by firm moves the second step with the first. Counting that influence too is the
        correction of Windmeijer (2005). pattern: with any clusters of firms.
        """
        weighting = self._efficient(first)
        cov, influence = self._linearised(params, weighting)
        if clustered and not self.white_noise:
            weights = weighting.solve(scaled_moments(params, self._data)[..., None])
            earlier = self._linearised(first, self._initial)[1]
            influence = corrected_influence(earlier, influence, self._contributions, first, weights)
        if clustered:
            by_firm = influence @ self._contributions(params if self.white_noise else first)
            cov = cross_products(by_firm if pattern is None else pattern.by_cluster(by_firm.mT).mT)
        return cov.masked_fill(self._exact(first).all(-1)[:, None, None], 0.0)

    def split(self, params: Tensor) -> tuple[Tensor, list[Tensor]]:
        """β, and each equation's Θ₁."""
        return split(params, self._products)

    @cached_property
    def _products(self) -> Products:
        return tuple(equation.products() for equation in self.equations)

    @cached_property
    def _data(self) -> MomentData:
        if self.relative is None:
            return MomentData(self._products, None, None, self.resolution)
        return MomentData(self._products, self.relative, self.equations[self.relative].squares(), self.resolution)

    @cached_property
    def _free(self) -> Tensor:
        slopes = torch.ones_like(self.equations[0].variables[:, :-1, 0, 0], dtype=torch.bool)
        return torch.cat([slopes, *(equation.rows.free.flatten(1) for equation in self.equations)], 1)

    @cached_property
    def _differenced(self) -> Tensor:
        """The point with constant effects, and the slopes that the first equation then gives by 2SLS."""
        thetas = [equation.rows.differences for equation in self.equations]
        columns = transformed(self._products[0], thetas[0])
        return torch.cat([least_squares(columns.mT @ columns)[0], *(theta.flatten(1) for theta in thetas)], 1)

    @cached_property
    def _initial(self) -> Weighting:
        """That of 2SLS, with each equation in units of its own residuals."""
        weights = self._inverse_sigmas / units(self._differenced, self._data)
        if self.collapse:
            return Weighting(Root(self._collapsing * weights[:, None], self._collapsing.any(-1)))
        kept = torch.cat([equation.kept.flatten(1) for equation in self.equations], 1)
        return Weighting(Root(torch.diag_embed(weights * kept), kept))

    @cached_property
    def _collapsing(self) -> Tensor:
        """[batch, collapsed moment, moment]. The weighting applies it, so that all else sees the moments by period."""
        blocks = [equation.collapsing() for equation in self.equations]
        sizes = [block.shape[-1] for block in blocks]
        sides = [(sum(sizes[:place]), sum(sizes[place + 1 :])) for place in range(len(sizes))]
        return torch.cat(list(map(torch.nn.functional.pad, blocks, sides)), 1)

    @cached_property
    def _inverse_sigmas(self) -> Tensor:
        """[batch, moment]: of each equation's residuals under constant effects."""
        sigmas = torch.maximum(self._variances(self._differenced), self.resolution[:, None].square()).sqrt()
        pairs = zip(self.equations, sigmas.unbind(-1), strict=True)
        return torch.cat([equation.kept.flatten(1) / sigma[:, None] for equation, sigma in pairs], 1)

    def _efficient(self, params: Tensor) -> Weighting:
        if self.white_noise:
            beta, (theta,) = self.split(params)
            root = Root.of(self.equations[0].white_noise_covariance(beta, theta))
        elif self.collapse:
            root = Root.of(cross_products(self._collapsing @ self._contributions(params)))
            root = root._replace(matrix=root.matrix @ self._collapsing)
        else:
            root = Root.of(cross_products(self._contributions(params)))
        # Where all equations hold exactly, every weighting has the same minimum. Where only some do, Λ is singular.
        exact = self._exact(params.detach())
        root = root._replace(kept=root.kept & ~exact.any(-1, keepdim=True))
        return choose(exact.all(-1), self._initial, Weighting(root))

    def _contributions(self, params: Tensor) -> Tensor:
        beta, thetas = self.split(params)
        parts = [one.contributions(beta, theta) for one, theta in zip(self.equations, thetas, strict=True)]
        return torch.cat(parts, 1) * units(params, self._data)[..., None]

    def _variances(self, params: Tensor) -> Tensor:
        """Of H′u, [batch, equation]."""
        beta, thetas = self.split(params)
        variances = [
            equation.transformed(beta, theta).square().sum((1, 2)) / equation.rows.used.sum((1, 2)).clamp_min(1)
            for equation, theta in zip(self.equations, thetas, strict=True)
        ]
        return torch.stack(variances, -1)

    @torch.no_grad()
    def _exact(self, params: Tensor) -> Tensor:
        return self._variances(params) <= self.resolution[:, None].square()

    def _linearised(self, params: Tensor, weighting: Weighting) -> tuple[Tensor, Tensor]:
        return linearised(scaled_jacobian(params, self._data), weighting, self._free)

    @torch.no_grad()
    def _race(self, weighting: Weighting, earlier: list[Tensor]) -> list[Tensor]:
        """The two steps can rank the minima differently, so each has a race."""
        if self.relative is None and not any(equation.rows.free.any() for equation in self.equations):
            return [self._differenced.detach()] * 2  # the moments are linear
        first, data = [*earlier, *self._entrants[len(earlier) * 2 :]], detach(self._data)
        return raced(first, lambda: self._random_entrants, data, weighting.shared.matrix, self._free)

    @cached_property
    def _entrants(self) -> list[Tensor]:
        """No effects, constant ones, and the principal components of pooled and of differenced residuals."""
        first, constant = self.equations[0], self._differenced.detach()
        used = first.rows.used[:, None]
        means = (first.variables * used).sum(2, keepdim=True) / used.sum(2, keepdim=True).clamp_min(1)
        points = [torch.zeros_like(constant), constant]
        for beta in (least_squares(cross_products((first.variables - means) * used))[0], self.split(constant)[0]):
            points.append(torch.cat([beta, *(one.principal_theta(beta).flatten(1) for one in self.equations)], 1))
        return list(map(self._alternated, points))

    @cached_property
    def _random_entrants(self) -> list[Tensor]:
        """The criterion has minima in which the factors stand in for some regressors."""
        moves = (self._random_factors(number) * (0.2, 0.5)[number % 2] for number in range(_SCATTERED))
        return [self._alternated(self._differenced.detach() + move) for move in moves]

    def _alternated(self, point: Tensor) -> Tensor:
        """A relative equation has no say in a start, since unscaled it would mislead."""
        weights = self._inverse_sigmas.detach() * (1 - is_relative(self._data))
        return alternated(point, detach(self._products), weights, self._free)

    def _random_factors(self, number: int) -> Tensor:
        """A move of each Θ₁. A period's numbers depend on how many follow it, and so not on padding."""
        moves = [torch.zeros_like(self.split(self._free)[0], dtype=torch.float64)]
        for index, equation in enumerate(self.equations):
            free = equation.rows.free
            later = free.any(-1).flip(-1).cumsum(-1).flip(-1)
            streams = (Random("theta", number, index, factor) for factor in range(free.shape[2]))
            draws = torch.stack([stream.normal(free.shape[1] + 1) for stream in streams], -1).to(moves[0])
            moves.append((draws[later] * free).flatten(1))
        return torch.cat(moves, 1)
