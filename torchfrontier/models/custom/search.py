"""The search for a density of which only the kinds of its parameters are known.

A point is the intercept and the slopes in standard units, and then a coordinate for each parameter:

    scale       asinh of it over a small unit, which is linear near zero and logarithmic above
    positive    its logarithm
    unit        its log odds
    the rest    itself

The density is always evaluated in the data's own units, so it may hold constants in those.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.optimise.derivatives import hessian
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, Maximisation, search_status
from torchfrontier.core.optimise.multistart import MultiStart
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.random import Random
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.status import Status
from torchfrontier.models.composed.base import lacks_curvature, members_at_once
from torchfrontier.models.custom.likelihood import Definition

_UNIT = 0.05
_LEAST = math.asinh(0.005 / _UNIT)
"""What stands for a scale of zero. Closer to it, the derivatives of a plainly written density are mostly rounding."""
_NEGLIGIBLE = math.asinh(0.3 / _UNIT)
_LIMITS = {"scale": (_LEAST, 15.0), "positive": (-15.0, 15.0), "unit": (-15.0, 15.0)}
_FAR = 1e6
_FROM_COORDINATE: dict[str, Callable[[Tensor], Tensor]] = {
    "scale": lambda coordinate: _UNIT * coordinate.sinh(),
    "positive": torch.exp,
    "unit": torch.sigmoid,
}
_TO_COORDINATE: dict[str, Callable[[Tensor], Tensor]] = {
    "scale": lambda value: (value / _UNIT).asinh(),
    "positive": torch.log,
    "unit": torch.logit,
}
_USUAL = {"scale": 0.7, "positive": 3.0, "unit": 0.5}


class CustomData(NamedTuple):
    sample: Sample
    scale: Tensor  # [batch]: of the response
    nobs: Tensor


@dataclass(frozen=True)
class CustomMaximisation(Maximisation[CustomData]):
    definition: Definition
    starts: int
    seed: int

    def data(self, problem: Problem) -> CustomData:
        return CustomData(problem.sample, problem.scaling.scale, problem.pattern.nobs)

    def terms(self, params: Tensor, data: CustomData) -> Tensor:
        """Those of the log-likelihood in the data's units, at parameters in standard ones."""
        (sample, scale, _), first = data, data.sample.variables.shape[1]
        unit, values = scale[:, None, None], params[:, first:, None, None].unbind(1)
        residual = sample.pattern.observed(sample.residual(params[:, 1:first]) - params[:, :1, None])
        named = {
            name: value * unit if kind in ("scale", "location") else value
            for (name, kind), value in zip(self.definition.kinds, values, strict=True)
        }
        return self.definition.terms(residual * unit, sample.pattern, named)

    def loglik(self, point: Tensor, data: CustomData) -> Tensor:
        return data.sample.pattern.total(self.terms(self._params(point, data), data)) + data.nobs * data.scale.log()

    def rounding(self, point: Tensor, data: CustomData) -> Tensor:
        """Densities often cancel terms in the square of a ratio of scales."""
        least = torch.where(self._flags(point, "scale"), self._decode(point), 1.0).amin(-1)
        return data.nobs * (1e-11 + 1e-15 / least.square())

    def bounds(self, point: Tensor, data: CustomData) -> Bounds:
        """A scale that is at zero stays there."""
        limits = point.new_tensor([_LIMITS.get(kind, (-_FAR, _FAR)) for kind in self._kinds(point)])
        lower, upper = limits.T[:, None].expand(-1, len(point), -1)
        return Bounds(lower.clone(), torch.where(self._flags(point, "scale") & (point == 0), lower, upper))

    def search(self, data: CustomData, max_iterations: int) -> Search:
        return super().search(data, max_iterations)._replace(block=members_at_once(data.sample.variables[:, -1]))

    def highest(self, search: Search, usable: Tensor) -> End:
        multistart = self._multistart(search)
        best = multistart.best([(point, usable) for point in self._starts(search.data)])
        return self.end(multistart.polished(self._settled(multistart, best)), search.data)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        multistart = self._multistart(search)
        ends = multistart.ends([(point, wanted) for point in self._starts(search.data)])
        return [self.end(self._settled(multistart, end), search.data) for end in ends]

    def solution(self, result: OptimizeResult, data: CustomData) -> Solution[None]:
        point, interior = result.point.detach(), self.end(result, data)[1]
        at_zero = self._flags(point, "scale") & (point <= _LEAST)
        # Without a part of the error, the parameters that shape it are undetermined.
        curvature = -hessian(self.loglik, point, data)
        free = interior & ~(at_zero.any(-1, keepdim=True) & (diagonal(curvature).abs() < 1e-2))
        diverged = (~interior & ~at_zero).any(-1) | (result.converged & lacks_curvature(curvature, free))
        status = search_status(result.converged, at_zero, diverged).masked_fill(
            ~result.value.isfinite(), Status.SINGULAR
        )
        solution = Solution.of(self._params(result.point, data), data.nobs, result.value)
        return solution._replace(at_zero=at_zero, free=free, status=status, iterations=result.iterations)

    def _multistart(self, search: Search) -> MultiStart:
        def zeroed(point: Tensor) -> Tensor:
            return point.masked_fill(self._flags(point, "scale") & (point <= _LEAST), 0.0)

        return MultiStart(search, self.bounds, zeroed)

    def _settled(self, multistart: MultiStart, found: OptimizeResult) -> OptimizeResult:
        for place, kind in enumerate(self._kinds(found.point)):
            if kind == "scale":
                found = multistart.try_boundary(found, place, found.point[:, place] < _NEGLIGIBLE)
        return found

    def _starts(self, data: CustomData) -> Iterator[Tensor]:
        """The slopes of pooled least squares, under several frontiers. Every member gets the same random numbers."""
        (_, scale, _), initial, columns = data, dict(self.definition.initial), []
        for name, kind in self.definition.kinds:
            unit = scale if kind in ("scale", "location") else torch.ones_like(scale)
            value = initial[name] / unit if name in initial else torch.full_like(scale, _USUAL.get(kind, 0.0))
            columns.append(_TO_COORDINATE.get(kind, torch.clone)(value))
        usual, random = torch.stack(columns, -1), Random(self.seed, "custom")
        for number in range(self.starts):
            shaken = usual + random.normal(len(columns)).to(usual) * (0.0, 0.5, 0.5, 1.0)[min(number, 1 + number % 3)]
            point = pad(shaken, (data.sample.variables.shape[1], 0))
            point[:, 0] = (0.6, 1.2, 0.0)[number % 3]
            yield point

    def _kinds(self, point: Tensor) -> list[str]:
        kinds = [kind for _, kind in self.definition.kinds]
        return ["location"] * (point.shape[1] - len(kinds)) + list(kinds)

    def _flags(self, point: Tensor, kind: str) -> Tensor:
        return torch.tensor([other == kind for other in self._kinds(point)], device=point.device)

    def _params(self, point: Tensor, data: CustomData) -> Tensor:
        """A scale on its floor is a share of the standard unit, and so its derivatives must follow that unit's."""
        params, response = self._decode(point), data.sample.variables[:, -1]
        if not response.requires_grad:
            return params
        unit = (data.sample.pattern.total(response.square()) + 1e-30).sqrt()[:, None]
        return torch.where(self._flags(point, "scale"), params * (unit / unit.detach()), params)

    def _decode(self, point: Tensor) -> Tensor:
        columns = zip(self._kinds(point), point.unbind(-1), strict=True)
        return torch.stack([_FROM_COORDINATE.get(kind, torch.clone)(column) for kind, column in columns], -1)
