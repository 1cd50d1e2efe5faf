"""Frontiers in which each firm has one draw of inefficiency, scaled over time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfrontier.core.batching import detach
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.likelihood import search_status
from torchfrontier.core.model import Requirement
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Prediction, Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.search import Search
from torchfrontier.likelihoods.composed import FirmError, Posterior
from torchfrontier.models.composed import coordinates, maximum
from torchfrontier.models.composed.base import SIGMA_U, SIGMA_V, ComposedEstimator, is_flat
from torchfrontier.models.composed.coordinates import NOISE, SHAPE, SPREAD, Summary
from torchfrontier.models.composed.distributions import NORMAL
from torchfrontier.models.composed.patterns import Pattern


@dataclass(frozen=True, kw_only=True)
class FirmDrawEstimator(ComposedEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − gₜuᵢ, for any distribution of uᵢ and any pattern gₜ."""

    _pattern: ClassVar[Pattern]

    def _parameters(self) -> tuple[Parameter, ...]:
        return (SIGMA_V, SIGMA_U, *self._distribution.parameters, *self._pattern.parameters)

    @property
    def _restrictions(self) -> int:
        return len(self._parameters()) - 1

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        several = "There is one firm, and a spread of inefficiency needs several. Add firms."
        return [Requirement(coverage.firms >= 2, several), *super()._requirements(coverage, k)]

    def _error(self, coverage: Coverage, own: dict[str, Tensor]) -> tuple[FirmError, Tensor]:
        """The error, and gₜ in as few cells as it varies over."""
        weights = self._pattern.weights(own, coverage)
        in_cells = coverage.observed(weights.expand(-1, -1, coverage.pattern.shape[-1]))
        return FirmError(own["sigma_v"], self._distribution.prior(own["sigma_u"], own), in_cells), weights

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return self._error(coverage, own)[0].log_density(residual, coverage.pattern)

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Posterior:
        error, weights = self._error(coverage, own)
        posterior = error.posterior(residual)
        return posterior._replace(scale=posterior.scale * weights)

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        """The mean is taken for each firm before it is spread over the periods, which saves a pass."""
        error, weights = self._error(coverage, own)
        posterior = error.posterior(residual)
        in_cells = posterior._replace(scale=posterior.scale * weights)
        return Prediction(-posterior.mean() * weights, in_cells.log_efficiency())

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        sigma_v, prior, weights = self._error(coverage, own)[0]
        inefficiency = prior.quantile(random.uniform(*residual.shape[:2], 1))
        return sigma_v * random.normal(*residual.shape) - weights * inefficiency

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return -self._posterior(residual, coverage, own).quantile(random.uniform(*residual.shape[:2], 1))

    def _explain_divergence(self, own: dict[str, float]) -> str:
        return self._distribution.explain_limit(own) or self._pattern.limit

    def _caution(self, params: Mapping[Hashable, float], errors: Mapping[Hashable, float]) -> str:
        truncated = self.distribution == "truncated_normal"
        if truncated and params["mu"] > 2 * params["sigma_u"] and errors["mu"] > 0.5 * params["mu"]:
            return (
                "mu is barely separated from the intercept, so the level of the scores is uncertain, far more so than "
                "their intervals show. Comparisons among firms are much less affected."
            )
        return ""

    def _scan(self, sample: Sample) -> Scan:
        return coordinates.scan(sample)

    def _summarise(self, problem: Problem) -> Summary:
        return coordinates.summarise(problem, self._distribution, self._pattern)

    def _objective(self, point: Tensor, summary: Summary) -> Tensor:
        return coordinates.loglik(point, summary)

    def _rounding(self, point: Tensor, summary: Summary) -> Tensor:
        return coordinates.rounding(point, summary)

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        return maximum.maximise(search, usable, maximum.Family.of(search.data))

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        return maximum.survey(search, wanted, maximum.Family.of(search.data))

    def _solution(self, outcome: Outcome, summary: Summary) -> Solution:
        point, at, span = outcome.point, coordinates.decode(outcome.point, summary), summary.span[:, None]
        # The search scales the weights to a mean square of 1, and the paper does not.
        log_path = self._pattern.log_path(at.bends, summary.clock, span)
        unit = (summary.shares * (2 * log_path).exp()).sum(-1, keepdim=True).rsqrt()
        inefficiency = self._distribution.values(at.prior._replace(scale=at.prior.scale * unit))
        own = [at.sigma_v, *inefficiency, *self._pattern.values(at.bends, span)]
        params = torch.cat([at.intercept, at.slopes, *own], -1)

        first = summary.bends.start
        no_noise, no_inefficiency = point[:, NOISE] <= summary.least_noise.log() + 1e-9, point[:, SPREAD] <= 1e-12
        at_zero = torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, first], at_zero[:, first + 1] = no_noise, no_inefficiency
        free = ~at_zero
        free[:, first + 2 :] = ~no_inefficiency[:, None]

        diverged = at.bends.abs().amax(-1) >= coordinates.steepest(summary) * (1 - 1e-9)
        diverged |= (point[:, SHAPE] <= NORMAL) | (point[:, SHAPE] >= self._distribution.most_skewed)
        if not self._pattern.exponential:  # a path can level off toward a step long before its bends reach a limit
            bends = torch.zeros_like(point, dtype=torch.bool)
            bends[:, summary.bends] = ~no_inefficiency[:, None]
            diverged |= is_flat(self._objective, point, summary, bends)
        unbounded = no_noise & ((summary.nobs > summary.firms) | no_inefficiency)
        loglik = outcome.value.masked_fill(unbounded, torch.inf)
        gain = loglik.detach() - maximum.no_inefficiency(detach(summary)).value
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=loglik,
            density_rows=summary.nobs,
            n_params=torch.full_like(summary.nobs, params.shape[-1]),
            status=search_status(outcome.converged, at_zero, diverged),
            iterations=outcome.iterations,
            state={"gain": gain.masked_fill(no_inefficiency, 0.0)},
        )
