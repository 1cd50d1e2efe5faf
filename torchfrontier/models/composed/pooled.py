"""The search for a frontier whose rows are independent. A point is the level, the slopes and a `RowErrors` block.

The first search starts from the residuals' third moment, with no determinants and the plainest shape. Its answer
stands for the half-normal and the exponential in a sample that is large and clearly skewed. Every other case gets more
starts, and since one of them is that answer, a larger model cannot end lower.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.batching import choose, is_launch_bound, put, take
from torchfrontier.core.numerics.linalg import diagonal, inverse_on
from torchfrontier.core.optimise.derivatives import hessian
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.multistart import MultiStart
from torchfrontier.core.optimise.search import TIE, Search, Start, highest
from torchfrontier.core.random import Random
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.likelihood import normal_loglik
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.row_gradient import RowGradient
from torchfrontier.models.composed.rows import RowData

_SMALL = 200
"""With fewer rows the likelihood can have a second maximum at σ_v = 0."""
_CUT_OFF = 100
"""With a larger ratio of sd(u) to σ_v, the frontier rests on the highest residuals."""
_RATIOS = (0.4, 0.7, 1.0, 1.5, 2.2, 3.2, 5.0, 8.0)
"""Of sd(u) to σ_v, where a survey starts."""


class Pooled(NamedTuple):
    errors: RowErrors
    starts: int = 1

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return point[:, : -self.errors.size - 1], point[:, -self.errors.size - 1 :]

    def decode(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The intercept and slopes, and the error's parameters."""
        frontier, block = self.split(point)
        params, lift = self.errors.decode(block)
        return torch.cat([frontier[:, :1] + lift, frontier[:, 1:]], -1), params

    def loglik(self, point: Tensor, rows: RowData) -> Tensor:
        frontier, params = self.decode(point)
        error, residual = self.errors.in_search(params, rows.sample.designs), rows.residual(frontier)
        if self.errors.log_sigma_v is not None:
            return rows.total(error.log_density(residual))
        noise_only = normal_loglik(rows.total(residual.square()), rows.nobs, params[:, 0])
        return noise_only + rows.total(error.prior.log_ratio(residual, 1.0, error.sigma_v))

    def kernel(self, rows: RowData) -> Kernel | None:
        return None if rows.packed is None else compiled.pooled(self.errors, rows.packed, rows.k, searched=True)

    def closed_form(self, rows: RowData) -> RowGradient | None:
        return RowGradient.of(self.errors, rows)

    def alone(self, search: Search) -> Search:
        """A larger model's search, for this one."""
        return search._replace(objective=TwoForms(self.loglik, self.kernel, self.closed_form), rounding=self.rounding)

    def rounding(self, point: Tensor, rows: RowData) -> Tensor:
        return rows.nobs * self.errors.rounding(self.split(point)[1])

    def bounds(self, point: Tensor, rows: RowData, *, plain: bool = False) -> Bounds:
        frontier, block = self.split(point)
        (lower, upper), far = self.errors.bounds(block, rows.least_noise, plain=plain), torch.full_like(frontier, 1e6)
        return Bounds(torch.cat([-far, lower], -1), torch.cat([far, upper], -1))

    def straightened(self, point: Tensor) -> Tensor:
        frontier, block = self.split(point)
        block, lift = self.errors.straightened(block)
        return torch.cat([frontier[:, :1] + lift[:, None], frontier[:, 1:], block], -1)

    def at(self, rows: RowData, ratio: Tensor | float, shape: float = 0.0) -> Tensor:
        """The point with the fit of pooled least squares, and this division of its residuals."""
        block = self.errors.encode(torch.maximum(rows.moment(2).sqrt(), rows.least_noise), ratio, shape)
        return torch.nn.functional.pad(block, (rows.sample.variables.shape[1], 0))

    def no_inefficiency(self, search: Search, usable: Tensor) -> OptimizeResult:
        rows: RowData = search.data
        point = self.at(rows, 0.0)
        if self.errors.log_sigma_v is not None:
            return search.run(Start(point, self.bounds(point, rows), usable))
        value = normal_loglik(rows.moment(2) * rows.nobs, rows.nobs, self.split(point)[1][:, 0].exp())
        return OptimizeResult(point, value, torch.ones_like(usable), torch.zeros_like(usable, dtype=torch.long))

    def maximise(self, search: Search, usable: Tensor, null: OptimizeResult) -> OptimizeResult:
        rows: RowData = search.data
        skewness, usable = -rows.moment(3) / rows.moment(2) ** 1.5, usable & (rows.moment(2) > rows.least_noise**2)
        point = self.at(rows, ratio_from(skewness / self.errors.distribution.skewness))
        bounds = self.bounds(point, rows, plain=True)
        by_differences = self.errors.layout.linear or rows.packed is not None or is_launch_bound(rows.sample)
        curvature = None if by_differences else self._inverse_information(point, rows, bounds)
        first = search._replace(max_iterations=min(search.max_iterations, 40))
        best = first.run(Start(point, bounds, usable, curvature))

        clear = (rows.nobs >= _SMALL) & (skewness > (6 / rows.nobs).sqrt()) & best.converged
        clear &= self.errors.ratio(self.split(best.point)[1]) < 4
        doubtful = (usable & ~clear).nonzero().squeeze(1)
        if len(doubtful):
            best = put(best, doubtful, self._plain(search.on(doubtful), take(best, doubtful)))
        if self.errors.size > 2:
            points = [best.point, *self._scattered(rows, self.split(null.point)[0], self.starts - 1)]
            starts, multistart = [(start, usable) for start in points], self._multistart(search)
            if self.errors.truncated and self.starts > 1:
                starts.append((self._edge(rows), usable & (rows.nobs < _SMALL)))
            more = multistart.polished(multistart.best(starts))
            # Any sample gains a little from a nearly normal inefficiency that is cut off at its highest residual.
            cut_off = (self.errors.ratio(self.split(more.point)[1]) > _CUT_OFF) | (more.value < null.value + 0.01)
            spurious = cut_off & (skewness < 0) & (not self.errors.layout.linear)
            best = choose(spurious, best, more)._replace(iterations=best.iterations + more.iterations)
        return choose(~(best.value > null.value + TIE), null._replace(iterations=best.iterations), best)

    def may_be_sharp(self, point: Tensor, rows: RowData) -> Tensor:
        """Whether a maximum here may have a rival with next to no noise."""
        return (rows.nobs < _SMALL) | (self.errors.ratio(self.split(point)[1]) >= 4)

    def survey(self, search: Search, usable: Tensor) -> list[OptimizeResult]:
        """A maximum in the interior can be too shallow to stop a search, so each starts with its ratio held."""
        rows, multistart = search.data, self._multistart(search)
        points = [self.at(rows, ratio) for ratio in _RATIOS]
        sigma = points[0].shape[1] - self.errors.size - 1 + self.errors.sigma_place
        held = [Start(at, self.bounds(at, rows, plain=True).hold(sigma, at[:, sigma]), usable) for at in points]
        points = [result.point for result in search.run_all(held)] + [self._edge(rows)]
        if self.errors.size > 2:
            points += self._scattered(rows, self.split(points[0])[0] * 0, max(self.starts, 8))
        ends = multistart.ends([(point, usable) for point in points])
        return [self._settled(multistart, end, sigma) for end in ends]

    def _settled(self, multistart: MultiStart, end: OptimizeResult, sigma: int) -> OptimizeResult:
        """An end that is all but on a boundary is either moved there, or is no maximum."""
        block, rows = self.split(end.point)[1], multistart.search.data
        ratio, at_zero = self.errors.ratio(block), self.errors.boundary(block, rows.least_noise).at_zero.any(-1)
        end = end._replace(converged=end.converged & (at_zero | (ratio < _CUT_OFF)))
        return multistart.try_boundary(end, sigma, ratio < 0.3)

    def _scattered(self, rows: RowData, frontier: Tensor, count: int) -> list[Tensor]:
        blocks = scattered(self.errors, rows, rows.moment(2).sqrt(), rows.sample.variables[:, -1])
        return [torch.cat([frontier, block], -1) for block in islice(blocks, count)]

    def _edge(self, rows: RowData) -> Tensor:
        """Next to no noise, and a frontier through the highest residual."""
        edge = self.straightened(self.at(rows, 30.0))
        edge[:, 0] = rows.sample.pattern.observed(rows.sample.variables[:, -1], -torch.inf).amax((1, 2))
        return edge

    def _multistart(self, search: Search, *, plain: bool = False) -> MultiStart:
        bounds = partial(self.bounds, plain=plain)
        return MultiStart(
            search, bounds, self.straightened, lambda point, _: ~self.errors.unbounded(self.split(point)[1])
        )

    def _plain(self, search: Search, first: OptimizeResult) -> OptimizeResult:
        """The highest maximum without a shape or determinants."""
        rows: RowData = search.data
        edge = self._edge(rows)
        sharp = self.may_be_sharp(first.point, rows)
        starts = [(first.point, ~first.converged), (self.at(rows, 1.5), torch.ones_like(sharp)), (edge, sharp)]
        multistart = self._multistart(search, plain=True)
        return multistart.polished(highest([first, multistart.best(starts)]))

    def _inverse_information(self, point: Tensor, rows: RowData, bounds: Bounds) -> Tensor:
        """From the Hessian's expectation over a few values of the error, at a small part of the cost of its sum."""
        grid = torch.linspace(-5, 3, 21, dtype=point.dtype, device=point.device)
        first = rows.sample.variables.shape[1]

        def log_density(short: Tensor) -> Tensor:
            level, params = self.decode(short)
            return self.errors.in_search(params, {}).log_density(grid - level[..., None])[:, 0]

        short = torch.cat([point[:, :1], point[:, first:]], -1)
        weights = log_density(short).softmax(-1) * rows.nobs[:, None]
        part = -hessian(lambda short, _: (weights * log_density(short)).sum(-1), short, ())
        information = torch.diag_embed(part[:, :1, 0].expand_as(point))  # the regressors are orthonormal
        information[:, first:, first:] = part[:, 1:, 1:]
        information[:, 0, first:] = information[:, first:, 0] = part[:, 0, 1:]
        inverse = inverse_on(information, ~bounds.held)
        return choose(
            diagonal(inverse).isfinite().all(-1), inverse, torch.diag_embed(~bounds.held / rows.nobs[:, None])
        )


def scattered(errors: RowErrors, rows: RowData, total: Tensor, residual: Tensor) -> Iterator[Tensor]:
    """Blocks to start from, for an error with this spread and these residuals. With determinants they never run out."""
    shapes = (-3.0, 1.5) if errors.truncated else (1.5, -1.5) if errors.distribution.shaped else ()
    if not errors.layout.linear:
        yield from (errors.encode(total, ratio, shape) for ratio in (1.0, 3.0) for shape in shapes)
        return
    random = Random("determinants")  # the same for every member, so that none depends on its neighbours
    for number in count():
        block = errors.encode(total, (1.0, 2.5, 0.4, 0.1)[number % 4], (0.0, *shapes)[number % (1 + len(shapes))])
        for name, terms in errors.layout.linear.items():
            place, size = errors.layout.places[name], len(terms.columns)
            slopes = random.normal(size).to(block.device) * (number >= 2) / math.sqrt(size)
            if name != "log_sigma_v" and number < 8:  # where residuals are low, inefficiency is high
                design = rows.sample.pattern.weighted(rows.sample.designs[name][:, terms.constant :])
                slopes = (
                    slopes * (number >= 4) - (design * residual[:, None]).sum((2, 3)) / (rows.nobs * total)[:, None]
                )
            unit = total[:, None] if name == "mu" else 0.4 if name == "log_sigma_v" else 1.0
            block[:, place.stop - size : place.stop] = slopes * unit
        yield block


def ratio_from(skewness: Tensor) -> Tensor:
    """The sd(u)/σ_v that gives the error this share of inefficiency's skewness, kept away from both limits."""
    share = skewness.nan_to_num(0.0).clamp(0.01, 0.9) ** (2 / 3)
    return (share / (1 - share)).sqrt()
