"""A firm's likelihood integrated over its constant (Chen, Schmidt and Wang 2014).

That is the integral of true random effects, in the limit of a flat distribution of effects. So its nodes, and its
kernel, are those of `tre` at a σ_w that is `WIDE` times the error's standard deviation. The likelihood itself divides
that normal density out again. A search leaves it in, which moves the estimates by under a millionth of that unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.numerics.within import within
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.direct import DirectMaximisation, Part, Wanted
from torchfrontier.models.composed.hypotheses import within_cubes
from torchfrontier.models.composed.pooled import Pooled, ratio_from, scattered
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.true_effects.compiled import CompiledIntegral
from torchfrontier.models.true_effects.gradient import TrueEffectsGradient
from torchfrontier.models.true_effects.likelihood import FirmErrors, Integral
from torchfrontier.models.true_effects.search import TrueEffectsSearch, error_per_row, size_coordinate

WIDE = 300.0
"""With more, the window of the integral would be lost in rounding where there is next to no noise."""


def integral(errors: RowErrors, at: Residuals[Any], nodes: int) -> tuple[Integral, Tensor]:
    """The distribution of inefficiency given the data, and each firm's log-likelihood [batch, firm, 1]."""
    error, pattern = errors.error(at.params), at.pattern
    mean, variance = (
        pattern.observed(moment.expand_as(at.values))
        for moment in (error.prior.mean(), error.sigma_v.square() + error.prior.variance())
    )
    sigma_w = WIDE * (pattern.total(variance.detach()) / pattern.nobs).sqrt()[:, None, None]
    at = at._replace(values=within(at.values + mean, pattern) - mean, params=at.params | {"sigma_w": sigma_w})
    firms = FirmErrors.of(at.values, pattern.mask, error, sigma_w, 0 * sigma_w)
    found = CompiledIntegral.of(firms, nodes, at, errors) if at.compiled else firms.integrated(nodes)
    flat = found.loglik + found.log_expected(found.xi.square() / 2) + sigma_w.log() + LOG_2PI / 2
    return found, flat * (pattern.counts > 0)[..., None]


@dataclass(frozen=True)
class SkewStarts(DirectMaximisation):
    """Searches start at the slopes within firms, with the inefficiency that the skew of their residuals shows."""

    searches: int = 1

    def starts(self, rows: RowData, plain: list[Solution[Any]]) -> Iterator[Wanted]:
        (variables, pattern, _), sigma = rows.sample, self.sigma(rows)
        cubes = within_cubes(residual := variables[:, -1], pattern)
        blocks = [self.errors.encode(sigma, ratio_from(-cubes / sigma**3 / self.errors.distribution.skewness))]
        blocks += [
            self.errors.encode(sigma, 4.0),
            *islice(scattered(self.errors, rows, sigma, residual), self.searches - 1),
        ]
        return ((self.point(rows, block), torch.ones_like(rows.further.identified)) for block in blocks)


class FlatEffects(Part):
    """The two coordinates that `TrueEffectsSearch` has for the effects, held."""

    of_inefficiency = False

    def record(self, problem: Problem) -> Tensor:
        return torch.nn.functional.pad(size_coordinate(torch.full_like(problem.pattern.nobs, WIDE**2))[:, None], (0, 1))

    def bounds(self, record: Tensor) -> Bounds:
        return Bounds(record, record)

    def start(self, plain: Any, record: Tensor) -> Tensor:
        return record

    def decode(self, coordinates: Tensor, record: Tensor) -> tuple[Tensor, float]:
        return coordinates[:, :0], 1.0


@dataclass(frozen=True)
class WithinMaximisation(SkewStarts):
    nodes: int = 48

    @property
    def _steps(self) -> TrueEffectsSearch:
        return TrueEffectsSearch(Pooled(self.errors), self.nodes)

    def rows(self, problem: Problem) -> RowData:
        rows = super().rows(problem)
        return rows._replace(packed=compiled.packed(rows.sample)) if problem.compiled else rows

    def effective_rows(self, pattern: ObservationPattern) -> Tensor:
        return pattern.nobs - pattern.firms

    def loglik(self, point: Tensor, data: RowData) -> Tensor:
        return self._steps.loglik(point, data)

    def kernel(self, data: RowData) -> Kernel | None:
        return self._steps.kernel(data)

    def closed_form(self, data: RowData) -> TrueEffectsGradient | None:
        return self._steps.closed_form(data)

    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        return super().rounding(point, data) + error_per_row(self.nodes) * data.nobs

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[Any]:
        solution, at = super().solution(result, data), self.residuals(result.point, data)
        at = at._replace(compiled=data.packed is not None and not at.values.requires_grad)
        loglik = at.pattern.total(self.model.loglik_terms(at))
        return solution._replace(loglik=torch.where(solution.loglik == torch.inf, torch.inf, loglik))
