"""Frontiers that tell lasting differences among firms from inefficiency."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.hypotheses import Hypothesis
from torchfrontier.core.lbfgs import Outcome
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Solution
from torchfrontier.core.search import Search
from torchfrontier.likelihoods.composed import TruncatedNormal
from torchfrontier.likelihoods.true_effects import Firms, Integral
from torchfrontier.models.composed import hypotheses
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.lasting import SIZE, Lasting
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.row_errors import Standing
from torchfrontier.models.composed.rows import RowDrawEstimator, Rows

SIGMA_W = Parameter("sigma_w", "spread", at_zero="firms show no lasting differences that are not inefficiency.")
SIGMA_H = Parameter(
    "sigma_h",
    "spread",
    at_zero="the lasting differences among firms are not skewed toward inefficiency, so all count as heterogeneity.",
)


class Components(NamedTuple):
    """[batch, firm, time] each, given the data."""

    heterogeneity: Tensor  # E[wᵢ], in the response's units
    persistent: Tensor  # E[exp(−hᵢ)]
    transient: Tensor  # E[exp(−uᵢₜ)]


class TrueEffectsFit(ComposedFit):
    @cached_property
    def components(self) -> Components:
        """Each firm's heterogeneity, and the persistent and the transient part of its efficiency."""

        def parts(residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Components:
            integral: Integral = self.estimator._posterior(residual, coverage, own)
            firms, xi = integral.firms, integral.xi
            heterogeneity = integral.expected(firms.size * xi + firms.persistent(xi).mean())
            scores = (
                integral.log_expected(part(xi).log_efficiency()).exp() for part in (firms.persistent, firms.transient)
            )
            values = (-heterogeneity if self.estimator.cost else heterogeneity, *scores)
            return Components(*(part.expand_as(residual) for part in values))

        return self._by_cell(parts)

    @property
    def _noise(self) -> Tensor:
        return super()._noise - self.components.heterogeneity

    @cached_property
    def integration_error(self) -> Tensor:
        """[batch]: how far the firms' log-likelihoods move with three times the nodes, in absolute value and summed."""

        def error(residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
            integral: Integral = self.estimator._posterior(residual, coverage, own)
            change = integral.firms.integrated(3 * integral.nodes).loglik - integral.loglik
            return (change[..., 0].abs() * (coverage.counts > 0)).sum(-1)

        return self._from_residuals(error).to(self.panel.dtype)


@dataclass(frozen=True, kw_only=True)
class TRE(RowDrawEstimator):
    """yᵢₜ = α + Xᵢₜβ + wᵢ + vᵢₜ − uᵢₜ, where wᵢ ~ N(0, σ_w²) is heterogeneity and not inefficiency.

    nodes: for each firm's integral. They are rounded down to a multiple of three.
    """

    distribution: Literal["half_normal", "truncated_normal", "exponential"] = "half_normal"
    starts: Annotated[int, Between(1, 1000)] = 4
    nodes: Annotated[int, Between(12, 600)] = 48

    name = "tre"
    _title = "True random effects (Greene 2005)"
    _fit_type = TrueEffectsFit
    _lasting_parameters: ClassVar[tuple[Parameter, ...]] = (SIGMA_W,)

    def _parameters(self) -> tuple[Parameter, ...]:
        noise, spread, *shape = self._row_errors.parameters
        meaning = (
            "the residuals within firms show no transient inefficiency. If they are skewed the wrong way, check that "
            "cost= matches the frontier."
        )
        return noise, spread if self.mu else spread._replace(at_zero=meaning), *shape, *self._lasting_parameters

    @property
    def _restrictions(self) -> int:
        return self._row_errors.size - self._row_errors.spread + len(self._lasting_parameters) - 1

    @property
    def _width(self) -> int:
        return self.nodes // 2

    @property
    def _lasting(self) -> Lasting:
        return Lasting(Pooled(self._row_errors, self.starts), self.nodes)

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        repeated = "Too few firms are seen more than once to tell their effects from noise. Use sfa."
        return [
            *super()._requirements(coverage, k),
            Requirement(coverage.firms >= 2, "There is one firm, and a spread of effects needs several. Use sfa."),
            Requirement(coverage.nobs - coverage.firms > k + 2, repeated),
        ]

    def _tests(self) -> dict[str, Hypothesis]:
        tests = super()._tests() | {"skewness": hypotheses.skewness("within")}
        if SIGMA_H in self._lasting_parameters:
            return tests | {"persistent": hypotheses.likelihood_ratio("no inefficiency persists", "transient", 1)}
        return tests | {"heterogeneity": hypotheses.likelihood_ratio("firms have no effects", "pooled", 1)}

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Integral:
        spreads = own["sigma_w"], _persistent(own).scale
        return Firms.of(residual, coverage.pattern, self._row_errors.error(own), *spreads).integrated(self.nodes)

    def _loglik_terms(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return self._posterior(residual, coverage, own).loglik * (coverage.counts > 0)[..., None]

    def _moments_before_data(self, coverage: Coverage, own: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        (mean, variance, efficiency), h = super()._moments_before_data(coverage, own), _persistent(own)
        return mean + h.mean(), variance + h.variance(), efficiency * h.log_efficiency().exp()

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        firms = (*residual.shape[:2], 1)
        lasting = own["sigma_w"] * random.normal(*firms) - _persistent(own).scale * random.normal(*firms).abs()
        return lasting + self._row_errors.error(own).draw(random, residual.shape)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        def block(
            residual: Tensor, coverage: Coverage, own: dict[str, Tensor], by_firm: Tensor, by_row: Tensor
        ) -> Tensor:
            transient, h = self._posterior(residual, coverage, own).given_draws(*by_firm.split(1, -1))
            return -(transient.quantile(by_row) + h)[..., 0]

        draws = random.uniform(*residual.shape[:2], 1, 2), random.uniform(*residual.shape, 1)
        return blockwise(block, residual, coverage, own, *draws, size=self._members(residual))

    def _objective(self, point: Tensor, summary: Rows) -> Tensor:
        return self._lasting.loglik(point, summary)

    def _rounding(self, point: Tensor, summary: Rows) -> Tensor:
        """The nodes move with the point, and the integrals' error with them."""
        return self._lasting.pooled.rounding(point[:, :SIZE], summary) + 1e-7 * summary.nobs

    def _nested(self, search: Search, usable: Tensor) -> dict[str, Outcome]:
        lasting = self._lasting
        nested = {"gain": lasting.random_effects(search, usable), "pooled": lasting.no_effects(search, usable)}
        return nested | {"transient": lasting.transient_only(search, usable, *nested.values())}

    def _maximise(self, search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
        rows, best = search.data, search.data.nested["transient"]
        if SIGMA_H in self._lasting_parameters:
            best = self._lasting.with_persistent(self._search(rows), usable, best)
        return best, self._lasting.bounds(best.point, rows).interior(best.point)

    def _survey(self, search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
        rows, lasting = search.data, self._lasting
        ends = lasting.survey(self._search(rows), wanted, persistent=SIGMA_H in self._lasting_parameters)
        return [(end, lasting.bounds(end.point, rows).interior(end.point)) for end in ends]

    def _solution(self, outcome: Outcome, summary: Rows) -> Solution:
        point, lasting = outcome.point.detach(), self._lasting
        at_zero, free, diverged = lasting.standing(point, summary)
        flat = self._is_flat(outcome, summary, lasting.bounds(point, summary).interior(point))
        kept = slice(None if SIGMA_H in self._lasting_parameters else -1)
        params = torch.cat(lasting.decode(outcome.point), -1)[:, kept]
        return self._packed(outcome, summary, params, Standing(at_zero[:, kept], free[:, kept], diverged | flat))


@dataclass(frozen=True, kw_only=True)
class GTRE(TRE):
    """`TRE` less a persistent inefficiency hᵢ, which is half-normal with the scale σ_h. Scores are of hᵢ + uᵢₜ."""

    name = "gtre"
    _title = "Persistent and transient inefficiency (Colombi, Kumbhakar, Martini and Vittadini 2014)"
    _lasting_parameters = (SIGMA_W, SIGMA_H)


def _persistent(own: dict[str, Tensor]) -> TruncatedNormal:
    zero = torch.zeros_like(own["sigma_w"])
    return TruncatedNormal(zero, own.get("sigma_h", zero))
