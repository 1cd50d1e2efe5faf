"""The search on a model's `loglik_terms` as they stand, for a likelihood that adds parts to a composed error.

A point is that of `Pooled`, and then the coordinates of each `Part`. The block describes inefficiency in a typical
row, so that it stays in place while a part tilts it. Searches start at the maxima of the plainer models that this one
nests, and so it cannot end below them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core import driver
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.batching import choose, detach
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End
from torchfrontier.core.optimise.multistart import MultiStart
from torchfrontier.core.optimise.search import TIE, Search, Start
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.core.status import Status
from torchfrontier.models.composed.pooled import Pooled, scattered
from torchfrontier.models.composed.row_errors import FLOOR, UNIT, BoundaryStatus
from torchfrontier.models.composed.rows import RowData, RowMaximisation

Wanted = tuple[Tensor, Tensor]
"""A point, and the members that start from it."""
_SCATTERED = 3


class Part(ABC):
    """Some more parameters. Its `record` is whatever it needs of the data, and `coordinates` are [batch, size]."""

    of_inefficiency: ClassVar[bool] = True
    """Whether it means nothing without inefficiency."""

    @abstractmethod
    def record(self, problem: Problem) -> Any: ...

    @abstractmethod
    def bounds(self, record: Any) -> Bounds:
        """A coordinate that ends on one has no finite optimum, unless `at_zero` says otherwise."""

    @abstractmethod
    def decode(self, coordinates: Tensor, record: Any) -> tuple[Tensor, Tensor | float]:
        """Its parameters, and by what factor [batch, 1] it multiplies inefficiency in a typical row."""

    def identified(self, record: Any) -> Tensor | bool:
        return True

    def start(self, plain: Mapping[str, Tensor], record: Any) -> Tensor:
        """The coordinates that give a plainer model with these parameters."""
        return torch.zeros_like(self.bounds(record).lower)

    def guesses(self, rows: RowData, record: Any) -> list[Tensor]:
        """Other coordinates to start from."""
        return []

    def at_zero(self, coordinates: Tensor, record: Any) -> Tensor | None:
        """Which are on an ordinary boundary, in a part that has a parameter for each."""
        return None

    def applied(self, at: Residuals[Any], coordinates: Tensor, record: Any) -> Residuals[Any]:
        """What the model's `residuals` would add."""
        return at

    def completed(self, found: Solution[Any], coordinates: Tensor, record: Any, rows: RowData) -> Solution[Any]:
        """With whatever it estimates beside its parameters."""
        return found


def between(limit: Tensor, size: int) -> Bounds:
    """So many coordinates within ± a limit [batch]."""
    upper = limit[:, None].expand(-1, size)
    return Bounds(-upper, upper)


class Further(NamedTuple):
    """A search's `RowData.further`."""

    records: tuple[Any, ...]
    identified: Tensor
    starts: tuple[Wanted, ...] = ()
    null: OptimizeResult | None = None  # the maximum without inefficiency


@dataclass(frozen=True)
class DirectMaximisation(RowMaximisation):
    model: LikelihoodEstimator
    parts: tuple[Part, ...] = ()
    plain: tuple[LikelihoodEstimator, ...] = ()

    def data(self, problem: Problem) -> RowData:
        records, identified = tuple(part.record(problem) for part in self.parts), self.identified(problem)
        for part, record in zip(self.parts, records, strict=True):
            identified = identified & part.identified(record)
        rows = self.rows(problem)._replace(further=Further(records, identified))
        with torch.no_grad():
            fixed = detach(rows)
            plain = [driver.estimate(model, detach(problem.observations)).solution for model in self.plain]
            null = self.nested(self.search(fixed, self.max_iterations), problem.usable & identified)["gain"]
            further = Further(records, identified, tuple(self.starts(fixed, plain)), null)
            nested = {name: null._replace(value=value) for name, value in self.smaller(null, plain).items()}
        return rows._replace(further=further, nested=nested)

    def identified(self, problem: Problem) -> Tensor:
        return torch.ones_like(problem.usable)

    def smaller(self, null: OptimizeResult, plain: list[Solution[Any]]) -> dict[str, Tensor]:
        """The log-likelihoods that tests compare with, by their names in `Gains`."""
        return {"gain": null.value}

    def effective_rows(self, pattern: ObservationPattern) -> Tensor:
        """How many the likelihood is a density of."""
        return pattern.nobs

    # From a point to the likelihood.

    def split(self, point: Tensor, rows: RowData) -> tuple[Tensor, list[tuple[Part, Tensor, Any]]]:
        """The point of `Pooled`, and each part with its coordinates and its record."""
        records = rows.further.records
        sizes = [part.bounds(record).lower.shape[1] for part, record in zip(self.parts, records, strict=True)]
        pooled, *others = point.split([point.shape[1] - sum(sizes), *sizes], -1)
        return pooled, list(zip(self.parts, others, records, strict=True))

    def params(self, point: Tensor, rows: RowData) -> Tensor:
        """All of the model's, after an intercept that is zero if it has none."""
        pooled, parts = self.split(point, rows)
        (frontier, error), errors = Pooled(self.errors).decode(pooled), self.errors
        decoded = [part.decode(coordinates, record) for part, coordinates, record in parts]
        if isinstance(typical := math.prod(factor for _, factor in decoded), Tensor):
            noise, sigma, slopes, shape = error.tensor_split(
                [errors.sigma_place, errors.sigma_place + 1, errors.shape], 1
            )
            sigma = sigma / typical if errors.log_sigma_u is None else sigma - typical.log()
            error = torch.cat([noise, sigma, slopes, shape / typical if errors.truncated else shape], -1)
        return torch.cat([frontier, error, *(values for values, _ in decoded)], -1)

    def residuals(self, point: Tensor, rows: RowData) -> Residuals[Any]:
        layout, params, (_, pattern, designs) = self.model.parameters(rows.k), self.params(point, rows), rows.sample
        values = layout.ancillary_values(params[:, 1 - layout.intercept :], designs)
        for name in {"log_sigma_v", *["log_sigma_u"] * self.errors.truncated} & set(values):
            values[name] = values[name].clamp_min(math.log(FLOOR))
        residual = (
            rows.residual(params[:, : 1 + rows.k])
            if layout.intercept
            else rows.sample.residual(params[:, 1 : 1 + rows.k])
        )
        at = Residuals(pattern.observed(residual), pattern, values, None)
        for part, coordinates, record in self.split(point, rows)[1]:
            at = part.applied(at, coordinates, record)
        return at

    def loglik(self, point: Tensor, data: RowData) -> Tensor:
        return data.sample.pattern.total(self.model.loglik_terms(self.residuals(point, data)))

    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        return Pooled(self.errors).rounding(self.split(point, data)[0], data) + 1e-10 * data.nobs

    def bounds(self, point: Tensor, data: RowData) -> Bounds:
        pooled, parts = self.split(point, data)
        limits, some = [Pooled(self.errors).bounds(pooled, data)], ~self._without_inefficiency(pooled)
        if not self.model.parameters(0).intercept:
            limits[0] = limits[0].hold(0, 0.0)
        for part, _, record in parts:
            lower, upper = part.bounds(record)
            limits.append(Bounds(lower * some, upper * some) if part.of_inefficiency else Bounds(lower, upper))
        return Bounds(*(torch.cat(side, -1) for side in zip(*limits, strict=True)))

    def _without_inefficiency(self, pooled: Tensor) -> Tensor:
        return Pooled(self.errors).split(pooled)[1][:, self.errors.sigma_place, None] == 0

    # Where searches start.

    def point(
        self, rows: RowData, block: Tensor, frontier: Tensor | None = None, further: Tensor | None = None
    ) -> Tensor:
        """By default with the frontier of least squares, and parts that do nothing."""
        frontier = block.new_zeros(len(block), 1 + rows.k) if frontier is None else frontier
        return torch.cat([frontier, block, self._further(rows, {}) if further is None else further], -1)

    def sigma(self, rows: RowData) -> Tensor:
        """Of the least-squares residuals."""
        variance = rows.moment(2) * rows.nobs / self.effective_rows(rows.sample.pattern)
        return torch.maximum(variance.sqrt(), rows.least_noise)

    def starts(self, rows: RowData, plain: list[Solution[Any]]) -> Iterator[Wanted]:
        everyone = torch.ones_like(rows.further.identified)
        for number, (model, solution) in enumerate(zip(self.plain, plain, strict=True)):
            layout, params = model.parameters(rows.k), solution.params.nan_to_num(1.0)
            named = {name: params[:, place] for name, place in layout.places.items()}
            further = self._further(rows, named)
            block = self._block(rows, named, further)
            frontier = torch.cat([params[:, :1] - self.errors.decode(block)[1], params[:, layout.slopes]], -1)
            yield (
                self.point(rows, block, frontier, further),
                (block[:, self.errors.sigma_place] > 0) & ~self.unbounded(block),
            )
            if number:
                continue
            # A plainer model that is on a boundary says little of this one.
            total = self.errors.total(block)
            moderate = self.errors.encode(total, self.errors.ratio(block).clamp(0.7, 3.0))
            yield (
                self.point(rows, moderate, frontier),
                (solution.status != Status.CONVERGED) | self.errors.distribution.shaped,
            )
            yield from ((self.point(rows, moderate, frontier, guess), everyone) for guess in self.guesses(rows))
            if set(self.errors.layout.linear) - set(layout.linear):
                blocks = scattered(self.errors, rows, total, rows.sample.residual(frontier[:, 1:]))
                yield from ((self.point(rows, one, frontier, further), everyone) for one in islice(blocks, _SCATTERED))

    def guesses(self, rows: RowData) -> Iterator[Tensor]:
        """The parts' coordinates, with one part at a time at each of its own guesses."""
        pairs = list(zip(self.parts, rows.further.records, strict=True))
        usual = [part.start({}, record) for part, record in pairs]
        for place, (part, record) in enumerate(pairs):
            for guess in part.guesses(rows, record):
                yield torch.cat([*usual[:place], guess, *usual[place + 1 :]], -1)

    def _further(self, rows: RowData, plain: Mapping[str, Tensor]) -> Tensor:
        own = (part.start(plain, record) for part, record in zip(self.parts, rows.further.records, strict=True))
        return torch.cat([rows.nobs[:, None][:, :0], *own], -1)

    def _block(self, rows: RowData, plain: Mapping[str, Tensor], further: Tensor) -> Tensor:
        """That of a plainer model's error."""
        errors, parts = self.errors, self.split(further, rows)[1]
        typical = math.prod(part.decode(coordinates, record)[1] for part, coordinates, record in parts)
        sigma_v, sigma_u = (
            plain[name] if name in plain else plain[f"log_{name}"][:, :1].exp() for name in ("sigma_v", "sigma_u")
        )
        sigma_u, mu = sigma_u * typical, plain.get("mu", 0 * sigma_v) * typical
        centre = mu[:, :1] * (errors.mu is None or errors.mu.constant)
        spread = errors.distribution.prior(sigma_u, {**plain, "mu": centre}).variance().sqrt()
        block = errors.encode(torch.hypot(sigma_v, spread)[:, 0], (spread / sigma_v)[:, 0])
        if errors.truncated:
            block[:, errors.sigma_place] = (sigma_u[:, 0] / UNIT).asinh()
            block[:, errors.shape : errors.shape + mu.shape[1]] = mu / (1 + sigma_u.square())
        elif errors.distribution.shaped:
            block[:, errors.shape] = -2 * plain["shape"][:, 0].log()
        for name in {"log_sigma_v", "log_sigma_u"} & set(plain):
            place = errors.layout.places[name]
            block[:, place.start + 1 : place.stop] = plain[name][:, 1:]
        return block

    # The searches.

    def nested(self, search: Search, usable: Tensor) -> dict[str, OptimizeResult]:
        """Least squares is at or near this maximum, and so needs no Hessian."""
        rows: RowData = search.data
        point = self.point(rows, self.errors.encode(self.sigma(rows), 0.0))
        bounds = self.bounds(point, rows)
        null = search.run(Start(point, bounds, usable, torch.diag_embed(~bounds.held / rows.nobs[:, None])))
        again = search.resume(null, bounds, moved := usable & (null.iterations > 0))
        return {"gain": choose(moved & again.converged, again, null)}

    def highest(self, search: Search, usable: Tensor) -> End:
        multistart, (_, identified, starts, null) = self._multistart(search), search.data.further
        best = multistart.best([(point, wanted & usable & identified) for point, wanted in starts])
        best = multistart.polished(best)
        best = choose(best.value > null.value + 10 * TIE, best, null._replace(iterations=best.iterations))
        return self.end(best, search.data)

    def unbounded(self, block: Tensor) -> Tensor:
        """Whether it is on its way to a spike of the likelihood, which is an answer only for want of another."""
        return self.errors.unbounded(block)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        rows: RowData = search.data
        (_, identified, starts, null), sigma = rows.further, self.sigma(rows)
        others = [(self.point(rows, self.errors.encode(sigma, ratio)), wanted) for ratio in (0.7, 1.5, 5.0)]
        ends = self._multistart(search).ends([(point, own & wanted & identified) for point, own in (*starts, *others)])
        return [self.end(choose((end.value - null.value).abs() < 1e-3, null, end), rows) for end in ends]

    def _multistart(self, search: Search) -> MultiStart:
        pooled, size = Pooled(self.errors), 2 + search.data.k + self.errors.size

        def straightened(point: Tensor) -> Tensor:
            if not self.model.parameters(0).intercept:
                return point
            return torch.cat([pooled.straightened(point[:, :size]), point[:, size:]], -1)

        def admissible(point: Tensor, _: RowData) -> Tensor:
            return ~self.unbounded(pooled.split(point[:, :size])[1])

        return MultiStart(search, self.bounds, straightened, admissible)

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[Any]:
        point = result.point.detach()
        pooled, parts = self.split(point, data)
        none, error = (
            self._without_inefficiency(pooled),
            self.errors.boundary(Pooled(self.errors).split(pooled)[1], data.least_noise),
        )
        at_zero, free = [error.at_zero], [error.free]
        diverged = error.diverged | self.is_flat(result, data, self.bounds(point, data).interior(point))
        for part, coordinates, record in parts:
            counts, bounds = ~(none & part.of_inefficiency), part.bounds(record)
            limiting, zero = ~bounds.interior(coordinates) & ~bounds.held, part.at_zero(coordinates, record)
            if zero is None:
                zero = torch.zeros_like(part.decode(coordinates, record)[0], dtype=torch.bool)
            else:
                limiting &= ~zero
            diverged = diverged | (limiting & counts).any(-1)
            at_zero.append(zero & counts)
            free.append(~zero & counts)
        params = self.params(result.point, data)[:, 1 - self.model.parameters(0).intercept :]
        solution = self.packed(
            result, data, params, BoundaryStatus(torch.cat(at_zero, -1), torch.cat(free, -1), diverged)
        )
        for part, coordinates, record in self.split(result.point, data)[1]:
            solution = part.completed(solution, coordinates, record, data)
        return solution._replace(
            nobs_effective=self.effective_rows(data.sample.pattern),
            status=solution.status.masked_fill(~data.further.identified, Status.SINGULAR),
        )
