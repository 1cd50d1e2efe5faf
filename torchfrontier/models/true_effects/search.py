"""The search for a frontier with true effects. A point is that of `Pooled` and two coordinates for wᵢ − hᵢ:

size     log(1 + s²/unit²)/2 for its standard deviation s, which is linear in the variance near zero
split    the share of hᵢ in its variance, to the power 3/2, which is linear in its skewness
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.compiled.packing import Kernel, Packed
from torchfrontier.core.numerics.batching import choose
from torchfrontier.core.numerics.special import safe_sqrt
from torchfrontier.core.numerics.within import within
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End
from torchfrontier.core.optimise.multistart import MultiStart
from torchfrontier.core.optimise.search import TIE, Search, highest
from torchfrontier.core.records import Solution
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.hypotheses import Gains, within_cubes, within_firms
from torchfrontier.models.composed.integration import gauss_legendre
from torchfrontier.models.composed.likelihood import normal_loglik
from torchfrontier.models.composed.pooled import Pooled, ratio_from, scattered
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SD, BoundaryStatus
from torchfrontier.models.composed.rows import RowData, RowMaximisation
from torchfrontier.models.true_effects.compiled import rule
from torchfrontier.models.true_effects.gradient import TrueEffectsGradient
from torchfrontier.models.true_effects.likelihood import FirmErrors

SIZE, SPLIT = -2, -1
_UNIT, _LEAST_SIZE, _LEAST_SPLIT = 0.05, 2e-4, 1e-6


class TrueEffectsSearch(NamedTuple):
    pooled: Pooled
    nodes: int

    def decode(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The intercept and slopes, the parameters of vᵢₜ − uᵢₜ, σ_w and σ_h."""
        frontier, params = self.pooled.decode(point[:, :SIZE])
        sigma, split = _UNIT * safe_sqrt(torch.expm1(2 * point[:, SIZE, None])), point[:, SPLIT, None]
        root = split.masked_fill(split == 0, 1.0).pow(1 / 3) * (split > 0)
        sigma_h = sigma * root / HALF_NORMAL_SD
        frontier = torch.cat([frontier[:, :1] + math.sqrt(2 / math.pi) * sigma_h, frontier[:, 1:]], -1)
        return frontier, params, sigma * (1 - root.square()).sqrt(), sigma_h

    def loglik(self, point: Tensor, rows: RowData) -> Tensor:
        (frontier, params, sigma_w, sigma_h), (_, pattern, designs) = self.decode(point), rows.sample
        transient = self.pooled.errors.in_search(params, designs)
        firms = FirmErrors.of(rows.residual(frontier), pattern.mask, transient, sigma_w[..., None], sigma_h[..., None])
        return pattern.total(firms.integrated(self.nodes).loglik[..., 0] * (pattern.counts > 0))

    def kernel(self, rows: RowData) -> Kernel | None:
        return None if rows.packed is None else self.kernel_on(rows.packed, rows.k, searched=True)

    def closed_form(self, rows: RowData) -> TrueEffectsGradient | None:
        if (transient := self.pooled.closed_form(rows)) is None:
            return None
        pattern, (nodes, weights) = rows.sample.pattern, gauss_legendre(self.nodes // 3, rows.nobs)
        by_member = nodes.expand(len(rows.nobs), -1), weights.expand(len(rows.nobs), -1)
        return TrueEffectsGradient(transient, pattern.mask, transient.counted.amax(-1), by_member, _UNIT)

    def kernel_on(self, cells: Packed, k: int, *, searched: bool) -> Kernel:
        from torchfrontier.models.true_effects import kernel

        numbers = torch.from_numpy(np.r_[_UNIT, rule(self.nodes)]).expand(len(cells.members), -1)
        return compiled.of_rows(
            kernel.loglik, self.pooled.errors, cells, k, searched=searched, numbers=numbers, effort=4 * self.nodes
        )

    def normal_loglik(self, point: Tensor, rows: RowData) -> Tensor:
        """That of random effects without inefficiency, which needs no nodes."""
        (frontier, params, sigma_w, _), (_, pattern, designs) = self.decode(point), rows.sample
        sigma_v, residual = self.pooled.errors.in_search(params, designs).sigma_v, rows.residual(frontier)
        precision = pattern.mask / sigma_v.square()
        total, pull = sigma_w.square() * precision.sum(-1), sigma_w * (precision * residual).sum(-1)
        effects = 0.5 * pattern.total(pull.square() / (1 + total) - total.log1p())
        return rows.total(normal_loglik(residual.square(), 1.0, sigma_v)) + effects

    def bounds(self, point: Tensor, rows: RowData, *, plain: bool = False) -> Bounds:
        """A size or a split that is exactly zero stays so."""
        lower, upper = self.pooled.bounds(point[:, :SIZE], rows, plain=plain)
        size = (point[:, SIZE, None] > 0).double()
        split = size * (point[:, SPLIT, None] > 0)
        return Bounds(
            torch.cat([lower, size * _LEAST_SIZE, split * _LEAST_SPLIT], -1),
            torch.cat([upper, size * 30, split * (1 - _LEAST_SPLIT)], -1),
        )

    def boundary(self, point: Tensor, rows: RowData) -> BoundaryStatus:
        """Of the parameters of vᵢₜ − uᵢₜ, σ_w and σ_h."""
        transient = self.pooled.errors.boundary(self.pooled.split(point[:, :SIZE])[1], rows.least_noise)
        none, split = point[:, SIZE] <= _LEAST_SIZE, point[:, SPLIT]
        at_zero = torch.stack([none | (split >= 1 - _LEAST_SPLIT), none | (split <= _LEAST_SPLIT)], -1)
        return BoundaryStatus(
            torch.cat([transient.at_zero, at_zero], -1), torch.cat([transient.free, ~at_zero], -1), transient.diverged
        )

    def random_effects(self, search: Search, usable: Tensor) -> OptimizeResult:
        rows: RowData = search.data
        multistart = self._multistart(search._replace(objective=TwoForms(self.normal_loglik, self.kernel)))
        slopes = within_firms(rows.sample)[0]
        best = multistart.best([(self._at(rows, start, 0.0), usable) for start in (slopes, 0 * slopes)])
        return multistart.try_boundary(best, SIZE, best.point[:, SIZE] < 0.05)

    def no_effects(self, search: Search, usable: Tensor) -> OptimizeResult:
        search = self.pooled.alone(search)
        best = self.pooled.maximise(search, usable, self.pooled.no_inefficiency(search, usable))
        return best._replace(point=torch.nn.functional.pad(best.point, (0, 2)))

    def transient_only(
        self, search: Search, usable: Tensor, normal: OptimizeResult, pooled: OptimizeResult
    ) -> OptimizeResult:
        """The maximum with hᵢ = 0, given those without inefficiency and without effects."""
        rows, errors, multistart = search.data, self.pooled.errors, self._multistart(search)
        slopes, residual = within_firms(rows.sample)
        cubes = within_cubes(residual, rows.sample.pattern)
        ratio = ratio_from(-cubes / _within_sigma(rows, residual) ** 3 / errors.distribution.skewness)
        slopes = normal.point[:, 1 : 1 + slopes.shape[1]]
        starts = [(self._at(rows, slopes, ratio), usable), (self._at(rows, slopes, 5.0), usable)]
        best = self._multistart(search, plain=True).best(starts)
        if errors.size > 2:
            blocks = scattered(errors, rows, _within_sigma(rows, residual), residual)
            frontier = starts[0][0][:, : 1 + slopes.shape[1]]
            others = [
                torch.cat([frontier, block, starts[0][0][:, SIZE:]], -1)
                for block in islice(blocks, self.pooled.starts - 1)
            ]
            best = highest([best, multistart.best([(start, usable) for start in (best.point, *others)])])
        freed = torch.cat([pooled.point[:, :SIZE], starts[0][0][:, SIZE:].clamp_max(0.1)], -1)
        best = highest([best, multistart.best([(freed, usable & (pooled.value > best.value - 5))])])
        return _at_least(self._settled(multistart, best), pooled, normal)

    def with_persistent(self, search: Search, usable: Tensor, transient: OptimizeResult) -> OptimizeResult:
        """The maximum of the whole model, given that with hᵢ = 0."""
        rows, multistart = search.data, self._multistart(search)
        fresh = self._at(rows, transient.point[:, 1 : rows.sample.variables.shape[1]], 1.0)
        both = (transient.point[:, SIZE] > 0) & (transient.point[:, self._sigma_place(fresh)] > 0)
        starts = [choose(both, transient.point, fresh).clone(), fresh]
        for start, split in zip(starts, (0.3, 0.95), strict=True):
            start[:, SPLIT] = split
        return _at_least(self._settled(multistart, multistart.best([(start, usable) for start in starts])), transient)

    def survey(self, search: Search, usable: Tensor, *, persistent: bool) -> list[OptimizeResult]:
        rows, multistart = search.data, self._multistart(search)
        slopes_within = within_firms(rows.sample)[0]
        points = [
            self._at(rows, slopes, ratio) for slopes in (slopes_within, 0 * slopes_within) for ratio in (0.7, 1.5, 5.0)
        ]
        for point, split in zip(points, cycle((0.3, 0.95))):
            point[:, SPLIT] = split * persistent
        return [self._settled(multistart, end) for end in multistart.ends([(point, usable) for point in points])]

    def _settled(self, multistart: MultiStart, best: OptimizeResult) -> OptimizeResult:
        block = self.pooled.split(best.point[:, :SIZE])[1]
        best = multistart.try_boundary(best, self._sigma_place(best.point), self.pooled.errors.negligible(block))
        best = multistart.try_boundary(best, SIZE, best.point[:, SIZE] < 0.05)
        return multistart.polished(multistart.try_boundary(best, SPLIT, best.point[:, SPLIT] < 1e-3))

    def _sigma_place(self, point: Tensor) -> int:
        """The place of σ_u."""
        return point.shape[1] + SIZE - self.pooled.errors.size - 1 + self.pooled.errors.sigma_place

    def _multistart(self, search: Search, *, plain: bool = False) -> MultiStart:
        # The effects absorb a change of level, so little noise does not pin the frontier down.
        return MultiStart(search, partial(self.bounds, plain=plain), lambda point: point)

    def _at(self, rows: RowData, slopes: Tensor, ratio: Tensor | float) -> Tensor:
        """The point with these slopes, the standard deviations that their residuals show, this sd(u)/σ_v, and no hᵢ."""
        residual, pattern = rows.sample.residual(slopes), rows.sample.pattern
        sigma = _within_sigma(rows, within(residual, pattern))
        between = (pattern.total(residual.square()) / rows.nobs - sigma.square()).clamp_min(0.01)
        size, zero = size_coordinate(between[:, None]), torch.zeros_like(between[:, None])
        return torch.cat([zero, slopes, self.pooled.errors.encode(sigma, ratio), size, zero], -1)


def error_per_row(nodes: int) -> float:
    """Of the integrals. The nodes move with a search's point, so it counts as rounding."""
    return 1e-7 * math.pow(max(1, 48 / nodes), 6)


def size_coordinate(variance: Tensor) -> Tensor:
    return 0.5 * (variance / _UNIT**2).log1p()


def _within_sigma(rows: RowData, deviations: Tensor) -> Tensor:
    variance = rows.sample.pattern.total(deviations.square()) / (rows.nobs - rows.sample.pattern.firms)
    return torch.maximum(variance.sqrt(), rows.least_noise)


def _at_least(best: OptimizeResult, *nested: OptimizeResult) -> OptimizeResult:
    """A smaller model's maximum stands unless it is beaten by more than the integrals' error."""
    for smaller in nested:
        iterations = best.iterations + smaller.iterations
        best = choose(best.value > smaller.value + 10 * TIE, best, smaller)._replace(iterations=iterations)
    return best


@dataclass(frozen=True)
class TrueEffectsMaximisation(RowMaximisation):
    steps: TrueEffectsSearch
    persistent: bool  # whether there is an hᵢ

    def loglik(self, point: Tensor, data: RowData) -> Tensor:
        return self.steps.loglik(point, data)

    def kernel(self, data: RowData) -> Kernel | None:
        return self.steps.kernel(data)

    def closed_form(self, data: RowData) -> TrueEffectsGradient | None:
        return self.steps.closed_form(data)

    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        return self.steps.pooled.rounding(point[:, :SIZE], data) + error_per_row(self.steps.nodes) * data.nobs

    def bounds(self, point: Tensor, data: RowData) -> Bounds:
        return self.steps.bounds(point, data)

    def nested(self, search: Search, usable: Tensor) -> dict[str, OptimizeResult]:
        nested = {"gain": self.steps.random_effects(search, usable), "pooled": self.steps.no_effects(search, usable)}
        return nested | {"transient": self.steps.transient_only(search, usable, *nested.values())}

    def highest(self, search: Search, usable: Tensor) -> End:
        best = search.data.nested["transient"]
        return self.end(self.steps.with_persistent(search, usable, best) if self.persistent else best, search.data)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return [self.end(end, search.data) for end in self.steps.survey(search, wanted, persistent=self.persistent)]

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[Gains]:
        point, kept = result.point.detach(), slice(None if self.persistent else -1)
        at_zero, free, diverged = self.steps.boundary(point, data)
        flat = self.is_flat(result, data, self.bounds(point, data).interior(point))
        params = torch.cat(self.steps.decode(result.point), -1)[:, kept]
        return self.packed(result, data, params, BoundaryStatus(at_zero[:, kept], free[:, kept], diverged | flat))
