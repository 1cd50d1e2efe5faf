"""What frontiers with a constant for each firm share: their standard units, their constants and their forecasts."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.fit import Frontier
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.numerics.linalg import cross_products, identity_like, least_squares
from torchfrontier.core.numerics.within import within
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.records import Residuals
from torchfrontier.core.sample import (
    FINEST,
    Observations,
    Sample,
    Scaling,
    all_rows,
    combination,
    standardised_statistics,
)
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.composed.base import ComposedEstimator
from torchfrontier.models.composed.fit import ComposedFit


@dataclass(frozen=True, kw_only=True)
class WithConstants(ComposedEstimator):
    """yᵢₜ = αᵢ + Xᵢₜβ + vᵢₜ − uᵢₜ, where αᵢ may be related to anything."""

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        repeated = "Too few firms are seen more than once to give each a constant. Add periods, or use sfa."
        return [Requirement(pattern.nobs - pattern.firms > self.parameters(k).size, repeated)]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        """Rows about their firms' means, with the residual of the within regression as the standard response.

        The constants, however far apart, then never set the unit in which the error is searched for.
        """

        def deviations(sample: Sample) -> SufficientStatistics:
            return all_rows(sample._replace(variables=within(sample.variables, sample.pattern)))

        (gram, _, series, _), scaling = standardised_statistics(deviations, observations, cost=self.cost)
        assert series is not None
        (slopes, squares), pattern = least_squares(gram.detach()), observations.pattern
        slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
        sigma = (
            (squares / (pattern.nobs - pattern.firms)).nan_to_num(1.0, 1.0, 1.0).clamp_min(FINEST**2).sqrt()[:, None]
        )
        change, factor = identity_like(gram).repeat(len(gram), 1, 1), scaling.factor.clone()
        change[:, -1] = combination(slopes) / sigma
        factor[:, -1, :-1] += scaling.scale[:, None] * slopes
        factor[:, -1, -1:] *= sigma
        series = (change @ series.flatten(2)).view(series.shape)
        gram = cross_products(pattern.weighted(series.mT, 0.5))
        return SufficientStatistics(gram, series=series), scaling._replace(factor=factor)

    @abstractmethod
    def expected_error(self, fitted: Residuals[Any], wider: Residuals[Any]) -> tuple[Tensor, Tensor]:
        """The mean and the variance of v − u in each of the wider cells, as far as the fitted rows foretell them."""

    def outlook(self, extension: Extension) -> Outlook:
        """A firm keeps its constant, and a new one is like the others. The error is taken as normal."""
        fitted, wider = (extension.residuals(self, rows) for rows in (extension.fitted, extension.wider))
        mean, variance = self.expected_error(fitted, wider)
        known, seen = fitted.pattern.mask, fitted.pattern.counts[..., None] > 0
        usual, constants = variance.expand_as(known)[known].mean(), constants_of(fitted, self.predict(fitted).effect)

        def precision(series: Tensor, mask: Tensor) -> Tensor:
            return (series - (series * mask).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True)) * mask / usual

        return Outlook(precision, mean, torch.where(seen, constants, constants[seen].mean()), variance - usual)


def constants_of(at: Residuals[Any], effect: Tensor) -> Tensor:
    """E[αᵢ | data], [batch, firm, 1]: what leaves a firm's noise a mean of zero, when weighted by its precision."""
    precision = torch.exp(-2 * at.params["log_sigma_v"]) if "log_sigma_v" in at.params else torch.ones_like(at.values)
    precision = at.pattern.observed(precision)
    return (precision * (at.values - effect)).sum(-1, keepdim=True) / precision.sum(-1, keepdim=True).clamp_min(1e-300)


class ConstantsFit(ComposedFit):
    @cached_property
    def constants(self) -> Tensor:
        """[batch, firm]: each firm's αᵢ. It is NaN for a firm without rows."""
        found = self.from_residuals(lambda at: constants_of(at, self.estimator.predict(at).effect))[..., 0]
        known = self.panel.mask.any(-1) & self.estimated[:, None]
        return torch.where(known, -found if self.estimator.cost else found, torch.nan).to(self.panel.dtype)

    @property
    def frontier(self) -> Frontier:
        return super().frontier._replace(time_effect=self.constants[..., None])
