"""What the fit of a frontier with true effects offers."""

from functools import cached_property
from typing import NamedTuple, cast

from torch import Tensor

from torchfrontier.core.records import Residuals
from torchfrontier.models.composed.fit import ComposedFit, by_cell
from torchfrontier.models.composed.hypotheses import Gains
from torchfrontier.models.true_effects.likelihood import Integral


class Components(NamedTuple):
    """[batch, firm, time] each, given the data."""

    heterogeneity: Tensor  # E[wᵢ], in the response's units
    persistent: Tensor  # E[exp(−hᵢ)]
    transient: Tensor  # E[exp(−uᵢₜ)]


class TrueEffectsFit(ComposedFit):
    @cached_property
    def components(self) -> Components:
        """Each firm's heterogeneity, and the persistent and the transient part of its efficiency."""

        def parts(at: Residuals[Gains]) -> Components:
            integral = cast(Integral, self.estimator.inefficiency(at))
            firms, xi = integral.firms, integral.xi
            heterogeneity = integral.expected(firms.size * xi + firms.persistent(xi).mean())
            scores = (
                integral.log_expected(part(xi).log_efficiency()).exp() for part in (firms.persistent, firms.transient)
            )
            values = (-heterogeneity if self.estimator.cost else heterogeneity, *scores)
            return Components(*(part.expand_as(at.values) for part in values))

        return by_cell(self, parts)

    @property
    def noise(self) -> Tensor:
        return super().noise - self.components.heterogeneity

    @cached_property
    def integration_error(self) -> Tensor:
        """[batch]: how far the firms' log-likelihoods move with three times the nodes, in absolute value and summed."""

        def error(at: Residuals[Gains]) -> Tensor:
            integral = cast(Integral, self.estimator.inefficiency(at))
            change = integral.refined().loglik - integral.loglik
            return (change[..., 0].abs() * (at.pattern.counts > 0)).sum(-1)

        return self.from_residuals(error).to(self.panel.dtype)
