"""Cost and shares of firms that minimise cost at the shadow prices θⱼwⱼ (Emvalomatis 2009, eq. 2.8 and 2.9).

    log C = log c(y, θw) + log Σⱼ S*ⱼ/θⱼ + u + v,    Sⱼ = (S*ⱼ/θⱼ) / Σₖ S*ₖ/θₖ + ηⱼ,    S*ⱼ = ∂log c(y, θw)/∂log wⱼ

The last input is the numeraire, with θ = 1. A translog in log θw is also one in log w, with other coefficients. A point
of the search holds those, for centred logs, and then log θ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import matvec
from torchfrontier.core.numerics.within import within
from torchfrontier.core.pattern import ObservationPattern


class Costs(NamedTuple):
    """A batch of panels, in float64. Unobserved cells may hold anything."""

    cost: Tensor  # [batch, firm, time]
    prices: Tensor  # [batch, firm, time, input]
    shares: Tensor  # [batch, firm, time, input − 1]
    outputs: Tensor  # [batch, firm, time, output]
    mask: Tensor


class Quadratic(NamedTuple):
    """log c = a + g′z + ½z′Γz. Its coefficients are a, and then those of the terms in `translog_names`."""

    constant: Tensor  # [batch]
    gradient: Tensor  # [batch, variable]
    hessian: Tensor

    @staticmethod
    def of(coefficients: Tensor, variables: int) -> "Quadratic":
        row, column = torch.triu_indices(variables, variables, device=coefficients.device)
        upper = coefficients.new_zeros(len(coefficients), variables, variables)
        upper[:, row, column] = coefficients[:, 1 + variables :]
        return Quadratic(coefficients[:, 0], coefficients[:, 1 : 1 + variables], upper + upper.mT)

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The value [batch, cell] and the derivatives at z [batch, variable, cell]."""
        bend, gradient = self.hessian @ z, self.gradient[..., None]
        return self.constant[:, None] + ((gradient + bend / 2) * z).sum(1), gradient + bend

    def about(self, origin: Tensor) -> "Quadratic":
        """The same function, of z − origin [batch, variable]."""
        return Quadratic(
            self.at(origin[..., None])[0][:, 0], self.gradient + matvec(self.hessian, origin), self.hessian
        )


class Behaviour(NamedTuple):
    """What a point implies in each cell, [batch, ..., cell]."""

    log_cost: Tensor
    shares: Tensor  # of all the inputs
    shadow_shares: Tensor
    by_outputs: Tensor  # the elasticities of cost at the shadow prices, and then its derivative in time


def with_numeraire(shares: Tensor) -> Tensor:
    return torch.cat([shares, 1 - shares.sum(1, keepdim=True)], 1)


def split(point: Tensor, variables: int, prices: int) -> tuple[Quadratic, Tensor]:
    """The cost function, and log θ [batch, price] of the prices besides the numeraire's."""
    return Quadratic.of(point[:, :-prices], variables), point[:, -prices:]


def behaviour(point: Tensor, z: Tensor, prices: int) -> Behaviour:
    function, log_theta = split(point, z.shape[1], prices)
    value, slopes = function.at(z)
    shadow_shares = with_numeraire(slopes[:, :prices])
    spending = shadow_shares * torch.nn.functional.pad(-log_theta, (0, 1)).exp()[..., None]
    total = spending.sum(1)
    return Behaviour(value + total.log(), spending / total[:, None], shadow_shares, slopes[:, prices:])


class CostEquations(NamedTuple):
    z: Tensor  # [batch, variable, cell]: the logs of relative prices and outputs, and any time, about their means
    centre: Tensor  # [batch, variable]: those means
    observed: Tensor  # [batch, equation, cell]: log cost over the numeraire's price, and the shares but its own
    pattern: ObservationPattern
    firm_effects: bool

    @staticmethod
    def of(costs: Costs, *, trend: bool, firm_effects: bool) -> "CostEquations":
        pattern = ObservationPattern.of(costs.mask)

        def cells(values: Tensor, elsewhere: float) -> Tensor:
            return pattern.observed(values.movedim(-1, 1), elsewhere)

        cost, prices, outputs = (
            cells(part, 1.0).log() for part in (costs.cost[..., None], costs.prices, costs.outputs)
        )
        time = [pattern.observed(pattern.time[:, None].expand_as(cost))] if trend else []
        z = torch.cat([prices[:, :-1] - prices[:, -1:], outputs, *time], 1)
        centre = z.sum((2, 3)) / pattern.nobs[:, None]
        observed = torch.cat([cost - prices[:, -1:], cells(costs.shares, 0.0)], 1).flatten(2)
        z = pattern.observed(z - centre[..., None, None]).flatten(2)
        return CostEquations(z, centre, observed, pattern, firm_effects)

    @property
    def prices(self) -> int:
        """How many there are besides the numeraire's."""
        return self.observed.shape[1] - 1

    def on_grid(self, values: Tensor) -> Tensor:
        return self.pattern.observed(values.unflatten(-1, (self.pattern.counts.shape[1], -1)))

    def departures(self, point: Tensor) -> Tensor:
        """u + v and the η, [batch, equation, firm, time]."""
        fitted = behaviour(point, self.z, self.prices)
        return self.on_grid(self.observed - torch.cat([fitted.log_cost[:, None], fitted.shares[:, :-1]], 1))

    def residuals(self, point: Tensor) -> Tensor:
        """The same, less any firm effects in cost."""
        errors = self.departures(point)
        return torch.cat([within(errors[:, :1], self.pattern), errors[:, 1:]], 1) if self.firm_effects else errors
