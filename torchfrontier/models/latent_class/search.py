"""The search for a mixture of frontiers, whose likelihood has many maxima and is unbounded if a class may collapse."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.batching import blockwise, choose, items_per_block
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.multistart import MultiStart
from torchfrontier.core.optimise.search import TIE, Search
from torchfrontier.core.random import Random
from torchfrontier.core.terms import Terms
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.likelihood import normal_loglik
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.latent_class import likelihood
from torchfrontier.models.latent_class.clustering import best_mixtures

_NARROWEST = 0.01
"""A class whose error has less than this share of the widest one's standard deviation has collapsed."""
_ROUNDS, _PATIENCE = 10, 3
"""The most rounds of searches around the best maximum, and how many in a row may fail to better it."""
_THOROUGH, _MIXTURES_A_START = 8, 60
"""From so many starts on those rounds follow, and the EM algorithm is run so many times for each start."""


class Parts(NamedTuple):
    """A point of the search, taken apart."""

    frontier: Tensor  # [batch, 1 + k]: the first class's level and slopes
    departures: Tensor  # [batch, class, varying term]: from the first class, along the basis
    blocks: Tensor  # [batch, class, coordinate]: each of `RowErrors`
    odds: Tensor  # [batch, class, term]: the coefficients of the log odds against the last class


class Classes(NamedTuple):
    number: int
    errors: RowErrors
    varying: Terms
    odds_terms: int
    common_noise: bool
    common_inefficiency: bool
    by_firm: bool
    least_share: float

    def unpack(self, point: Tensor) -> Parts:
        shapes = (
            (self.number - 1, self.varying.size),
            (self.number, self.errors.size + 1),
            (self.number - 1, self.odds_terms),
        )
        sizes = [rows * columns for rows, columns in shapes]
        frontier, *rest = point.split([point.shape[1] - sum(sizes), *sizes], -1)
        departures, blocks, odds = (part.view(len(point), *shape) for part, shape in zip(rest, shapes, strict=True))
        blocks = torch.where(self._copied(blocks), blocks[:, :1], blocks)
        pad = torch.nn.functional.pad
        return Parts(frontier, pad(departures, (0, 0, 1, 0)), blocks, pad(odds, (0, 0, 0, 1)))

    def pack(self, parts: Parts) -> Tensor:
        frontier, departures, blocks, odds = parts
        blocks = blocks.masked_fill(self._copied(blocks), 0.0)
        return torch.cat([frontier, *(part.flatten(1) for part in (departures[:, 1:], blocks, odds[:, :-1]))], -1)

    def _copied(self, blocks: Tensor) -> Tensor:
        """The coordinates [class, coordinate] that a class takes from the first. Its own are held at zero."""
        copied = torch.zeros_like(blocks[0], dtype=torch.bool)
        copied[1:, : self.errors.sigma_place].fill_(self.common_noise)
        copied[1:, self.errors.sigma_place : -1].fill_(self.common_inefficiency)
        return copied

    def decode(self, parts: Parts, rows: RowData) -> tuple[Tensor, Tensor]:
        """Each class's intercept and slopes, and the parameters of its error."""
        params, lift = self.errors.decode(parts.blocks)
        frontiers = parts.frontier[:, None] + parts.departures @ _basis(rows)
        return torch.cat([frontiers[..., :1] + lift, frontiers[..., 1:]], -1), params

    def log_prior(self, parts: Parts, rows: RowData) -> Tensor:
        log_odds = parts.odds[:, :-1, :, None]
        if (design := rows.sample.designs.get("log_odds")) is not None:
            log_odds = (parts.odds[:, :-1] @ design.flatten(2)).unflatten(-1, design.shape[2:])
        return likelihood.log_probabilities(log_odds, rows.sample.pattern, by_firm=self.by_firm)

    def shares(self, parts: Parts, rows: RowData) -> Tensor:
        """Of the rows, by their prior probabilities: [batch, class]."""
        variables, pattern, _ = rows.sample
        prior = self.log_prior(parts, rows).exp()
        if prior.shape[2:] == (1, 1):
            return prior[..., 0, 0]
        return (
            pattern.weighted(pattern.observed(prior.expand(-1, -1, *variables.shape[2:]))).sum((2, 3))
            / rows.nobs[:, None]
        )

    def terms(self, point: Tensor, rows: RowData, *, normal: bool = False) -> Tensor:
        """normal: leave out inefficiency, which saves most of the work at a point that has none."""
        parts, (variables, pattern, designs) = self.unpack(point), rows.sample
        frontiers, params = self.decode(parts, rows)
        mix = torch.nn.functional.pad(-frontiers[..., 1:], (0, 1), value=1.0)
        residual = (mix @ variables.flatten(2) - frontiers[..., :1]).unflatten(-1, variables.shape[2:])
        error = self.errors.in_search(params, designs)
        density = normal_loglik(residual.square(), 1.0, error.sigma_v) if normal else error.log_density(residual)
        return likelihood.log_joint(density, self.log_prior(parts, rows), pattern, by_firm=self.by_firm).logsumexp(1)

    def kernel(self, rows: RowData, sources: list[list[int]] | None = None) -> Kernel | None:
        """Of the sum of the terms. sources: each class's places among the parameters, if those are the point."""
        if rows.packed is None:
            return None
        from torchfrontier.models.latent_class import kernel

        places = chain(*(sources or _sources(self, rows.k)))
        return compiled.of_rows(
            kernel.loglik,
            self.errors,
            rows.packed,
            rows.k,
            searched=sources is None,
            numbers=_basis(rows).flatten(1),
            own=(self.number, self.varying.size, self.odds_terms, self.by_firm, *places),
            effort=4 * self.number,
        )

    def bounds(self, point: Tensor, rows: RowData) -> Bounds:
        parts = self.unpack(point)
        lower, upper = self.errors.bounds(parts.blocks, rows.least_noise[:, None])
        far = Parts(*(torch.full_like(part, limit) for part, limit in zip(parts, (1e6, 1e6, 0, 30), strict=True)))
        return Bounds(
            self.pack(Parts(-far.frontier, -far.departures, lower, -far.odds)), self.pack(far._replace(blocks=upper))
        )

    def straightened(self, point: Tensor) -> Tensor:
        if not self.varying.constant:  # the level is the frontier already
            return point
        frontier, departures, blocks, odds = self.unpack(point.clone())
        blocks, lift = self.errors.straightened(blocks)
        frontier[:, 0] += lift[:, 0]
        departures[..., 0] += lift - lift[:, :1]
        return self.pack(Parts(frontier, departures, blocks, odds))

    def intact(self, point: Tensor, rows: RowData) -> Tensor:
        """Whether no class has shrunk onto a few rows, which it can then fit as closely as it likes."""
        parts = self.unpack(point)
        size = self.shares(parts, rows).amin(-1) * rows.nobs
        sigmas = self.errors.total(parts.blocks)
        enough = (size >= self.least_share * rows.nobs) & (size >= 2 * (self.varying.size + self.errors.size))
        wide = sigmas.amin(-1) >= _NARROWEST * sigmas.amax(-1)
        return enough & wide & ~self.errors.unbounded(parts.blocks).any(-1)

    def ordered(self, point: Tensor, rows: RowData) -> Tensor:
        """The same mixture with the classes from the largest to the smallest."""
        parts = self.unpack(point)
        order = self.shares(parts, rows).argsort(dim=-1, descending=True, stable=True)[..., None]
        departures, blocks, odds = (part.take_along_dim(order, 1) for part in parts[1:])
        return self.pack(_rebased(Parts(parts.frontier, departures, blocks, odds), rows))

    def no_inefficiency(self, search: Search, usable: Tensor, starts: int, seed: int) -> OptimizeResult:
        """The mixture of normal regressions."""
        normal = search._replace(
            objective=TwoForms(
                lambda point, rows: rows.sample.pattern.total(self.terms(point, rows, normal=True)), self.kernel
            )
        )
        points = [*self._scattered(search.data, starts, seed, 0.0), *self._clustered(search.data, starts, seed, 0.0)]
        best = self._multistart(normal).best([(point, usable) for point in points])
        return self._bettered(normal, best, starts, seed, 0.0)

    def maximise(self, search: Search, usable: Tensor, null: OptimizeResult, starts: int, seed: int) -> OptimizeResult:
        rows, multistart = search.data, self._multistart(search)
        normal = self.unpack(null.point)
        freed = self._start(normal._replace(blocks=self.errors.encode(self.errors.total(normal.blocks), 1.0)))
        points = [freed, self._one_class(search, usable), *self._scattered(rows, starts - 1, seed, 1.0)]
        points += self._clustered(rows, starts, seed, 1.0)
        best = self._bettered(search, multistart.best([(point, usable) for point in points]), starts, seed, 1.0)
        first = rows.sample.variables.shape[1] + (self.number - 1) * self.varying.size + self.errors.sigma_place
        for index in range(1 if self.common_inefficiency else self.number):
            negligible = self.errors.negligible(self.unpack(best.point).blocks[:, index])
            best = multistart.try_boundary(best, first + index * (self.errors.size + 1), negligible)
        no_better = ~(best.value > null.value + TIE) & self.intact(null.point, rows)
        best = multistart.polished(choose(no_better, null, best)._replace(iterations=best.iterations + null.iterations))
        return best._replace(point=self.ordered(best.point, rows))

    def survey(self, search: Search, usable: Tensor, starts: int, seed: int) -> list[OptimizeResult]:
        rows = search.data
        ends = self._multistart(search).ends([(point, usable) for point in self._scattered(rows, starts, seed, 1.0)])
        return [end._replace(point=self.ordered(end.point, rows)) for end in ends]

    def _multistart(self, search: Search) -> MultiStart:
        return MultiStart(search, self.bounds, self.straightened, self.intact)

    def _one_class(self, search: Search, usable: Tensor) -> Tensor:
        """Equal copies of the best single frontier, below which no answer can then fall."""
        pooled = Pooled(self.errors, starts=4)
        single = pooled.alone(search)
        frontier, block = pooled.split(pooled.maximise(single, usable, pooled.no_inefficiency(single, usable)).point)
        zeros = (block.new_zeros(len(block), self.number, size) for size in (self.varying.size, self.odds_terms))
        return self._start(Parts(frontier, next(zeros), block[:, None].repeat(1, self.number, 1), next(zeros)))

    def _scattered(self, rows: RowData, starts: int, seed: int, ratio: float) -> Iterator[Tensor]:
        """Random frontiers, variances and odds around pooled least squares. Every member gets the same numbers."""
        random, variables = Random(seed, "classes"), rows.sample.variables

        def normal(size: int) -> Tensor:
            return random.normal(self.number, size).to(variables.device).expand(len(variables), -1, -1)

        for start in range(starts):
            departures = normal(self.varying.size) * (0.3, 0.8, 1.5)[start % 3] / math.sqrt(max(self.varying.size, 1))
            if start == 0 and self.varying.constant:  # parallel frontiers, the commonest kind
                departures[..., 0] = torch.linspace(-0.7, 0.7, self.number, device=variables.device)
            total, ratios = (0.7 * (0.4 * normal(1)[..., 0]).exp(), 1.3 * ratio * (0.7 * normal(1)[..., 0]).exp())
            centre = variables.new_zeros(variables.shape[:2])
            parts = Parts(centre, departures, self.errors.encode(total, ratios), 0.7 * normal(self.odds_terms))
            yield self._start(_rebased(parts, rows))

    def _clustered(self, rows: RowData, starts: int, seed: int, ratio: float) -> list[Tensor]:
        """From the best mixtures of normal regressions. Which firms go together is what random starts miss."""
        if starts < _THOROUGH:
            return []
        variables, pattern, _ = rows.sample
        seen = pattern.mask.expand_as(variables[:, 0]).double()
        design = _basis(rows) @ torch.cat([seen[:, None], variables[:, :-1]], 1).flatten(2)
        columns = torch.cat([design, variables[:, -1:].flatten(2)], 1).mT
        length = seen.shape[-1] if self.by_firm else 1
        columns, counts = columns.unflatten(1, (-1, length)), seen.reshape(len(seen), -1, length).sum(-1)
        tried, options = _MIXTURES_A_START * starts, (2 * starts if ratio else starts // 2, seed)
        size = items_per_block("recursion", tried * self.number * counts.shape[1], seen.device)
        found = blockwise(
            best_mixtures,
            columns.mT @ columns,
            counts,
            self.number,
            tried,
            *options,
            rows.packed is not None,
            size=size,
        )
        centre, points = variables.new_zeros(variables.shape[:2]), []
        for departures, sigma, log_shares in zip(*(part.unbind(1) for part in found), strict=True):
            odds = torch.nn.functional.pad(log_shares[..., None], (0, self.odds_terms - 1))
            parts = Parts(centre, departures, self.errors.encode(sigma, ratio), odds)
            points.append(self._start(_rebased(parts, rows)))
        return points

    def _bettered(self, search: Search, best: OptimizeResult, starts: int, seed: int, ratio: float) -> OptimizeResult:
        """Maxima that differ in a few firms' classes lie close together, and a start from afar seldom finds the top."""
        rows, multistart, random = search.data, self._multistart(search), Random(seed, "neighbours")
        patience = best.value.isfinite() * _PATIENCE * (starts >= _THOROUGH)
        for _ in range(_ROUNDS):
            wanted = patience > 0
            if not wanted.any():
                break
            near = self._around(self.ordered(best.point, rows), rows, starts // 2, random, ratio)
            found = multistart.highest([best, multistart.best([(point, wanted) for point in near])])
            patience = torch.where((found.value - best.value).abs() > 1e-3, _PATIENCE, patience - 1)
            best = found
        return best

    def _around(self, point: Tensor, rows: RowData, starts: int, random: Random, ratio: float) -> Iterator[Tensor]:
        """Shaken frontiers, with little noise in each class in turn, and half of them with the variances passed on."""
        frontier, departures, blocks, odds = self.unpack(point.clone())
        lift, total = self.errors.decode(blocks)[1][..., 0], self.errors.total(blocks)
        blocks[..., -1] = 1.0
        to_mean = lift - self.errors.decode(blocks)[1][..., 0]
        if self.varying.constant:
            departures[..., 0] += to_mean
        else:
            frontier[:, 0] += to_mean.mean(-1)
        unit = total[..., None] / math.sqrt(max(self.varying.size, 1))
        for start in range(starts):
            steps = random.normal(self.number, self.varying.size).to(point.device) * (0.2, 0.4, 0.7)[start % 3]
            ratios = torch.full_like(total, ratio)
            ratios[:, start % self.number] *= 4
            blocks = self.errors.encode(total.roll(2 * start // starts, -1), ratios)
            yield self._start(_rebased(Parts(frontier, departures + unit * steps, blocks, odds.clamp(-3, 3)), rows))

    def _start(self, parts: Parts) -> Tensor:
        if not self.varying.constant:  # one intercept cannot be each class's mean, so the level is the frontier itself
            parts = Parts(*(part.clone() for part in parts))
            parts.frontier[:, 0] += self.errors.decode(parts.blocks)[1][..., 0].mean(-1)
            parts.blocks[..., -1] = 0.0
        return self.pack(parts)


@lru_cache
def _sources(classes: Classes, k: int) -> list[list[int]]:
    size = 1 + k + (classes.number - 1) * (classes.varying.size + classes.odds_terms)
    parts = classes.unpack(torch.arange(1, 1 + size + classes.number * (classes.errors.size + 1), device="cpu")[None])
    return (torch.cat([parts.departures, parts.blocks], -1)[0] - 1).tolist()


def _rebased(parts: Parts, rows: RowData) -> Parts:
    """With no departure for the first class, and no odds for the last."""
    frontier, departures, blocks, odds = parts
    frontier = frontier + (departures[:, :1] @ _basis(rows))[:, 0]
    return Parts(frontier, departures - departures[:, :1], blocks, odds - odds[:, -1:])


def _basis(rows: RowData) -> Tensor:
    assert rows.basis is not None
    return rows.basis
