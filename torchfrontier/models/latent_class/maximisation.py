"""The mixture's search, as the shared steps of maximum likelihood take it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample, Scaling
from torchfrontier.models.composed.row_errors import BoundaryStatus
from torchfrontier.models.composed.rows import RowData, RowMaximisation
from torchfrontier.models.latent_class.fit import ClassState
from torchfrontier.models.latent_class.layout import arranged, reported
from torchfrontier.models.latent_class.search import Classes


@dataclass(frozen=True)
class ClassMaximisation(RowMaximisation):
    classes: Classes
    basis: Callable[[Scaling], Tensor]
    starts: int
    seed: int

    def rows(self, problem: Problem) -> RowData:
        rows = super().rows(problem)
        return rows._replace(sample=with_one_design(rows.sample), basis=self.basis(problem.scaling))

    def loglik(self, point: Tensor, data: RowData) -> Tensor:
        return data.sample.pattern.total(self.classes.terms(point, data))

    def kernel(self, data: RowData) -> Kernel | None:
        return self.classes.kernel(data)

    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        return data.nobs * self.errors.rounding(self.classes.unpack(point).blocks).amax(-1)

    def bounds(self, point: Tensor, data: RowData) -> Bounds:
        return self.classes.bounds(point, data)

    def nested(self, search: Search, usable: Tensor) -> dict[str, OptimizeResult]:
        return {"gain": self.classes.no_inefficiency(search, usable, self.starts, self.seed)}

    def highest(self, search: Search, usable: Tensor) -> End:
        best = self.classes.maximise(search, usable, search.data.nested["gain"], self.starts, self.seed)
        return self.end(best, search.data)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return [self.end(end, search.data) for end in self.classes.survey(search, wanted, self.starts, self.seed)]

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[ClassState]:
        point, classes = result.point.detach(), self.classes
        parts, interior = classes.unpack(point), classes.bounds(point, data).interior(point)
        at_zero, free, diverged = classes.errors.boundary(parts.blocks, data.least_noise[:, None])
        diverged = diverged.any(-1) | ~classes.intact(point, data) | self.is_flat(result, data, interior)
        diverged |= ~interior[:, -classes.odds_terms * (classes.number - 1) :].all(-1)
        always = [torch.ones_like(part, dtype=torch.bool) for part in (parts.departures, parts.odds)]
        boundary = BoundaryStatus(
            arranged(classes, ~always[0], at_zero, ~always[1]), arranged(classes, always[0], free, always[1]), diverged
        )
        solution = self.packed(result, data, reported(classes, result.point, data), boundary)
        assert data.basis is not None
        state = ClassState(solution.state.gain, point, interior, data.basis, classes.shares(parts, data).detach())
        return solution._replace(n_params=solution.n_params - classes.varying.size, state=state)


def with_one_design(sample: Sample) -> Sample:
    """The classes' designs are equal, so one of each serves."""
    return sample._replace(designs={name.split(":")[-1]: design for name, design in sample.designs.items()})
