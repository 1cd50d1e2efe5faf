"""The parts of a search that multiply inefficiency: a path over time, and a function of determinants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.linalg import cholesky, cross_products, identity_like, matvec
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem
from torchfrontier.core.sample import COLLINEAR
from torchfrontier.core.terms import DesignScaling, Terms
from torchfrontier.models.composed.direct import Part, between
from torchfrontier.models.composed.reparameterisation import steepest
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.composed.time_paths import QuadraticPath, TimePath

_STEEPEST = 4.0
"""The slope on a standardised determinant that stands for infinity."""
_FURTHEST = 80.0
"""Standard deviations from zero, beyond which exp(z′δ) could overflow."""
SCALING_IS_SINGULAR = (
    "A term in scaling is constant, or so far from zero that its exponential would overflow. Drop it, or centre it, as "
    "in center(year)."
)
MEANS_ARE_SINGULAR = (
    "A firm has one draw of lasting inefficiency, whose distribution uses its means of the determinants, and those are "
    "the same in all firms, or collinear. Drop such a term."
)


def means_differ(design: Tensor, pattern: ObservationPattern) -> Tensor:
    """Whether the firms' means of a standardised design have full rank."""
    gram = cross_products(firm_means(design, pattern)) / (pattern.counts > 0).sum(-1)[:, None, None]
    return cholesky(gram - COLLINEAR * identity_like(gram))[1]


@dataclass(frozen=True)
class OverTime(Part):
    """The coordinates are the path's `path_coefs`, and the record is the pattern."""

    path: TimePath
    tried: tuple[tuple[float, ...], ...] = ()

    def record(self, problem: Problem) -> ObservationPattern:
        return problem.pattern

    def bounds(self, record: ObservationPattern) -> Bounds:
        limit = (
            torch.full_like(record.periods, 200.0) if isinstance(self.path, QuadraticPath) else steepest(_span(record))
        )
        return between(limit, self.path.size)

    def decode(self, coordinates: Tensor, record: ObservationPattern) -> tuple[Tensor, Tensor]:
        values = self.path.values(coordinates, _span(record)[:, None])
        named = {one.name: value[..., None] for one, value in zip(self.path.parameters, values, strict=True)}
        squares = record.observed(self.path.weights(named, record).square()).expand(-1, record.counts.shape[1], -1)
        return torch.cat(values, -1), (record.total(squares) / record.nobs).sqrt()[:, None]

    def start(self, plain: Mapping[str, Tensor], record: ObservationPattern) -> Tensor:
        span = _span(record)[:, None]
        if isinstance(self.path, QuadraticPath) and "eta" in plain:  # the start of the exponential's series
            bend = (plain["eta"] * span).clamp(-1.0, 3.0)
            return torch.cat([-bend, bend.square() / 2], -1)
        if not all(one.name in plain for one in self.path.parameters):
            return super().start(plain, record)
        # The parameters are linear in the path coefficients.
        units = identity_like(span.expand(-1, self.path.size)).expand(len(span), -1, -1)
        matrix = torch.cat(self.path.values(units, span[..., None]), -1).mT
        coordinates: Tensor = torch.linalg.solve_ex(
            matrix, torch.cat([plain[p.name] for p in self.path.parameters], -1)
        )[0]
        return coordinates

    def guesses(self, rows: RowData, record: ObservationPattern) -> list[Tensor]:
        return [torch.stack([torch.full_like(rows.nobs, value) for value in guess], -1) for guess in self.tried]


def _span(pattern: ObservationPattern) -> Tensor:
    return (pattern.periods - 1).clamp_min(1)


def scaling_parameter(formula: str) -> Parameter:
    """δ of u = exp(z′δ)u*. A constant would do the work of σ_u."""
    terms = Terms.of(formula)._replace(constant=False)
    if not terms.columns:
        raise SpecificationError("scaling names no term. Pass some, such as '~ age + size', or leave it out.")
    return Parameter("scaling", "ratio", terms=terms)


class Centring(NamedTuple):
    scaling: DesignScaling  # of the standardised design, which has no constant and so is not yet centred
    direction: Tensor  # [batch, column], of unit length: where the residuals fall


class ByDeterminants(Part):
    """The coordinates are δ for the determinants about their means, where the block describes inefficiency."""

    def record(self, problem: Problem) -> Centring:
        design, pattern = problem.designs["scaling"].detach(), problem.pattern
        scaling = DesignScaling.of(Terms(tuple(range(design.shape[1])), True), design.movedim(1, -1), pattern)
        products = pattern.weighted(design * problem.sample.variables[:, -1:].detach()).sum((2, 3))
        return Centring(scaling, torch.nn.functional.normalize(1e-9 - matvec(scaling.inverse, products)))

    def identified(self, record: Centring) -> Tensor:
        scaling = record.scaling
        return scaling.full_rank & (matvec(scaling.inverse, scaling.mean).abs().sum(-1) < _FURTHEST)

    def bounds(self, record: Centring) -> Bounds:
        return between(torch.full_like(record.direction[:, 0], _STEEPEST), record.direction.shape[1])

    def decode(self, coordinates: Tensor, record: Centring) -> tuple[Tensor, Tensor]:
        delta = matvec(record.scaling.inverse.mT, coordinates)
        return delta, (delta * record.scaling.mean).sum(-1, keepdim=True).exp()

    def guesses(self, rows: RowData, record: Centring) -> list[Tensor]:
        return [size * record.direction for size in (0.3, 1.0, -0.5)]
