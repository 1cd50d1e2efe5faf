"""The stochastic frontier for cross-sections and pooled panels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Solution
from torchfrontier.core.search import Search
from torchfrontier.likelihoods.composed import Posterior
from torchfrontier.models.composed.base import PINNED, SIGMA_V
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.rows import RowDrawEstimator, Rows


@dataclass(frozen=True, kw_only=True)
class SFA(RowDrawEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − uᵢₜ, with every row independent (Aigner, Lovell and Schmidt 1977)."""

    name = "sfa"
    _title = "Stochastic frontier (Aigner, Lovell and Schmidt 1977)"

    def _parameters(self) -> tuple[Parameter, ...]:
        noise, *inefficiency = self._row_errors.parameters
        return noise._replace(at_zero=f"{SIGMA_V.at_zero} {PINNED}", suspect_at_zero=True), *inefficiency

    @property
    def _restrictions(self) -> int:
        return self._row_errors.size - self._row_errors.spread

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return coverage.observed(self._row_errors.error(own).log_density(residual))

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Posterior:
        return self._row_errors.error(own).posterior(residual)

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._row_errors.error(own).draw(random, residual.shape)

    def _objective(self, point: Tensor, summary: Rows) -> Tensor:
        return Pooled(self._row_errors).loglik(point, summary)

    def _rounding(self, point: Tensor, summary: Rows) -> Tensor:
        return Pooled(self._row_errors).rounding(point, summary)

    def _nested(self, search: Search, usable: Tensor) -> dict[str, Outcome]:
        return {"gain": Pooled(self._row_errors).no_inefficiency(search, usable)}

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        rows, pooled = search.data, Pooled(self._row_errors, self.starts)
        best = pooled.maximise(self._search(rows), usable, rows.nested["gain"])
        return best, pooled.bounds(best.point, rows).interior(best.point)

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        rows, pooled = search.data, Pooled(self._row_errors, self.starts)
        ends = pooled.survey(self._search(rows), wanted)
        return [(end, pooled.bounds(end.point, rows).interior(end.point)) for end in ends]

    def _solution(self, outcome: Outcome, summary: Rows) -> Solution:
        point, pooled = outcome.point.detach(), Pooled(self._row_errors)
        standing = pooled.errors.standing(pooled.split(point)[1], summary.least_noise)
        flat = self._is_flat(outcome, summary, pooled.bounds(point, summary).interior(point))
        params = torch.cat(pooled.decode(outcome.point), -1)
        return self._packed(outcome, summary, params, standing._replace(diverged=standing.diverged | flat))
