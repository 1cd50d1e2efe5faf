"""The search for a frontier with true effects. A point is that of `Pooled` and two coordinates for wᵢ − hᵢ:

size     log(1 + s²/unit²)/2 for its standard deviation s, which is linear in the variance near zero
split    the share of hᵢ in its variance, to the power 3/2, which is linear in its skewness
"""

import math
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.batching import choose
from torchfrontier.core.lbfgs import Bounds, Outcome
from torchfrontier.core.search import TIE, Search, highest
from torchfrontier.core.special import safe_sqrt
from torchfrontier.likelihoods.composed import normal_loglik
from torchfrontier.likelihoods.true_effects import Firms
from torchfrontier.models.composed.climbing import Climber
from torchfrontier.models.composed.hypotheses import within_firms
from torchfrontier.models.composed.pooled import Pooled, ratio_from, scattered
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SPREAD, Standing
from torchfrontier.models.composed.rows import Rows

SIZE, SPLIT = -2, -1
_UNIT, _LEAST_SIZE, _LEAST_SPLIT = 0.05, 2e-4, 1e-6


class Lasting(NamedTuple):
    pooled: Pooled
    nodes: int

    def decode(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The intercept and slopes, the parameters of vᵢₜ − uᵢₜ, σ_w and σ_h."""
        frontier, params = self.pooled.decode(point[:, :SIZE])
        spread, split = _UNIT * safe_sqrt(torch.expm1(2 * point[:, SIZE, None])), point[:, SPLIT, None]
        root = split.masked_fill(split == 0, 1.0).pow(1 / 3) * (split > 0)
        sigma_h = spread * root / HALF_NORMAL_SPREAD
        frontier = torch.cat([frontier[:, :1] + math.sqrt(2 / math.pi) * sigma_h, frontier[:, 1:]], -1)
        return frontier, params, spread * (1 - root.square()).sqrt(), sigma_h

    def loglik(self, point: Tensor, rows: Rows) -> Tensor:
        (frontier, params, sigma_w, sigma_h), (_, coverage, designs) = self.decode(point), rows.sample
        passing = self.pooled.errors.in_search(params, designs)
        firms = Firms.of(rows.residual(frontier), coverage.pattern, passing, sigma_w[..., None], sigma_h[..., None])
        return (firms.integrated(self.nodes).loglik[..., 0] * (coverage.counts > 0)).sum(-1)

    def normal_loglik(self, point: Tensor, rows: Rows) -> Tensor:
        """That of random effects without inefficiency, which needs no nodes."""
        (frontier, params, sigma_w, _), (_, coverage, designs) = self.decode(point), rows.sample
        sigma_v, residual = self.pooled.errors.in_search(params, designs).sigma_v, rows.residual(frontier)
        precision = coverage.pattern / sigma_v.square()
        total, pull = sigma_w.square() * precision.sum(-1), sigma_w * (precision * residual).sum(-1)
        effects = 0.5 * (pull.square() / (1 + total) - total.log1p()).sum(-1)
        return rows.total(normal_loglik(residual.square(), 1.0, sigma_v)) + effects

    def bounds(self, point: Tensor, rows: Rows, *, plain: bool = False) -> Bounds:
        """A size or a split that is exactly zero stays so."""
        lower, upper = self.pooled.bounds(point[:, :SIZE], rows, plain=plain)
        size = (point[:, SIZE, None] > 0).double()
        split = size * (point[:, SPLIT, None] > 0)
        return Bounds(
            torch.cat([lower, size * _LEAST_SIZE, split * _LEAST_SPLIT], -1),
            torch.cat([upper, size * 30, split * (1 - _LEAST_SPLIT)], -1),
        )

    def standing(self, point: Tensor, rows: Rows) -> Standing:
        """Of the parameters of vᵢₜ − uᵢₜ, σ_w and σ_h."""
        passing = self.pooled.errors.standing(self.pooled.split(point[:, :SIZE])[1], rows.least_noise)
        none, split = point[:, SIZE] <= _LEAST_SIZE, point[:, SPLIT]
        at_zero = torch.stack([none | (split >= 1 - _LEAST_SPLIT), none | (split <= _LEAST_SPLIT)], -1)
        return Standing(
            torch.cat([passing.at_zero, at_zero], -1), torch.cat([passing.free, ~at_zero], -1), passing.diverged
        )

    def random_effects(self, search: Search, usable: Tensor) -> Outcome:
        rows: Rows = search.data
        climber = self._climber(search._replace(objective=self.normal_loglik))
        slopes = within_firms(rows.sample)[0]
        best = climber.best([(self._at(rows, start, 0.0), usable) for start in (slopes, 0 * slopes)])
        return climber.or_without(best, SIZE, best.point[:, SIZE] < 0.05)

    def no_effects(self, search: Search, usable: Tensor) -> Outcome:
        search = search._replace(objective=self.pooled.loglik, rounding=self.pooled.rounding)
        best = self.pooled.maximise(search, usable, self.pooled.no_inefficiency(search, usable))
        return best._replace(point=torch.nn.functional.pad(best.point, (0, 2)))

    def transient_only(self, search: Search, usable: Tensor, normal: Outcome, pooled: Outcome) -> Outcome:
        """The maximum with hᵢ = 0, given those without inefficiency and without effects."""
        rows, errors, climber = search.data, self.pooled.errors, self._climber(search)
        slopes, residual = within_firms(rows.sample)
        counts = rows.sample.coverage.counts
        cubes = residual.pow(3).sum((1, 2)) / ((counts - 1).relu() * (counts - 2) / counts.clamp_min(1)).sum(-1)
        ratio = ratio_from(-cubes / _within_spread(rows, residual) ** 3 / errors.distribution.skewness)
        slopes = normal.point[:, 1 : 1 + slopes.shape[1]]
        starts = [(self._at(rows, slopes, ratio), usable), (self._at(rows, slopes, 5.0), usable)]
        best = self._climber(search, plain=True).best(starts)
        if errors.size > 2:
            blocks = scattered(errors, rows, _within_spread(rows, residual), residual)
            frontier = starts[0][0][:, : 1 + slopes.shape[1]]
            others = [
                torch.cat([frontier, block, starts[0][0][:, SIZE:]], -1)
                for block in islice(blocks, self.pooled.starts - 1)
            ]
            best = highest([best, climber.best([(start, usable) for start in (best.point, *others)])])
        freed = torch.cat([pooled.point[:, :SIZE], starts[0][0][:, SIZE:].clamp_max(0.1)], -1)
        best = highest([best, climber.best([(freed, usable & (pooled.value > best.value - 5))])])
        return _at_least(self._settled(climber, best), pooled, normal)

    def with_persistent(self, search: Search, usable: Tensor, transient: Outcome) -> Outcome:
        """The maximum of the whole model, given that with hᵢ = 0."""
        rows, climber = search.data, self._climber(search)
        fresh = self._at(rows, transient.point[:, 1 : rows.sample.variables.shape[1]], 1.0)
        both = (transient.point[:, SIZE] > 0) & (transient.point[:, self._spread(fresh)] > 0)
        starts = [choose(both, transient.point, fresh).clone(), fresh]
        for start, split in zip(starts, (0.3, 0.95), strict=True):
            start[:, SPLIT] = split
        return _at_least(self._settled(climber, climber.best([(start, usable) for start in starts])), transient)

    def survey(self, search: Search, usable: Tensor, *, persistent: bool) -> list[Outcome]:
        rows, climber = search.data, self._climber(search)
        within = within_firms(rows.sample)[0]
        points = [self._at(rows, slopes, ratio) for slopes in (within, 0 * within) for ratio in (0.7, 1.5, 5.0)]
        for point, split in zip(points, cycle((0.3, 0.95))):
            point[:, SPLIT] = split * persistent
        return [self._settled(climber, end) for end in climber.ends([(point, usable) for point in points])]

    def _settled(self, climber: Climber, best: Outcome) -> Outcome:
        block = self.pooled.split(best.point[:, :SIZE])[1]
        best = climber.or_without(best, self._spread(best.point), self.pooled.errors.negligible(block))
        best = climber.or_without(best, SIZE, best.point[:, SIZE] < 0.05)
        return climber.polished(climber.or_without(best, SPLIT, best.point[:, SPLIT] < 1e-3))

    def _spread(self, point: Tensor) -> int:
        """The place of σ_u."""
        return point.shape[1] + SIZE - self.pooled.errors.size - 1 + self.pooled.errors.spread

    def _climber(self, search: Search, *, plain: bool = False) -> Climber:
        # The effects absorb a change of level, so little noise does not pin the frontier down.
        return Climber(search, lambda point: self.bounds(point, search.data, plain=plain), lambda point: point)

    def _at(self, rows: Rows, slopes: Tensor, ratio: Tensor | float) -> Tensor:
        """The point with these slopes, the spreads that their residuals show, this sd(u)/σ_v, and no hᵢ."""
        residual, coverage = rows.sample.residual(slopes), rows.sample.coverage
        means = residual.sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[..., None]
        within = _within_spread(rows, coverage.observed(residual - means))
        between = (residual.square().sum((1, 2)) / rows.nobs - within.square()).clamp_min(0.01)
        size, zero = 0.5 * (between[:, None] / _UNIT**2).log1p(), torch.zeros_like(between[:, None])
        return torch.cat([zero, slopes, self.pooled.errors.encode(within, ratio), size, zero], -1)


def _within_spread(rows: Rows, deviations: Tensor) -> Tensor:
    variance = deviations.square().sum((1, 2)) / (rows.nobs - rows.sample.coverage.firms)
    return torch.maximum(variance.sqrt(), rows.least_noise)


def _at_least(best: Outcome, *nested: Outcome) -> Outcome:
    """A smaller model's maximum stands unless it is beaten by more than the integrals' error."""
    for smaller in nested:
        iterations = best.iterations + smaller.iterations
        best = choose(best.value > smaller.value + 10 * TIE, best, smaller)._replace(iterations=iterations)
    return best
