"""The variable cost function, and the equations that follow from it (Emvalomatis 2009, eq. 5.2–5.4).

log C is linear in its parameters, and so is each of its derivatives. So an equation is a set of regressors and a
response, and autograd finds those of the shares and of the Euler equation from the cost function's own terms.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import concatenate, items_per_block


class Plants(NamedTuple):
    """A batch of balanced panels, in float64. The last variable input is the numeraire."""

    cost: Tensor  # [batch, firm, time]
    prices: Tensor  # [batch, firm, time, input]
    shares: Tensor  # [batch, firm, time, input − 1]
    output: Tensor
    capital: Tensor
    investment: Tensor  # gross, and like capital in the unit of cost over the numeraire's price
    interest: Tensor  # [batch]
    depreciation: Tensor  # [batch]
    instruments: dict[str, Tensor] = {}  # noqa: RUF012 - [batch, firm, time, q], for "cost", "shares" or "euler"


def terms(logs: Tensor, investment: Tensor) -> Tensor:
    """The regressors of eq. 5.2, [batch, term, firm, time], from the logs of relative prices, output and capital."""
    first = logs.unbind(1)
    second = [one * other for one, other in combinations_with_replacement(first, 2)]
    squared = investment.square()
    return torch.stack([*first, *second, squared, squared * first[-2], squared * first[-1]], 1)


def translog_names(logs: Sequence[str]) -> list[str]:
    """The logs, and then each pair of them once."""
    pairs = combinations_with_replacement(logs, 2)
    return [*logs, *(f"I({one} ** 2)" if one == other else f"{one}:{other}" for one, other in pairs)]


def term_names(logs: Sequence[str], investment: str) -> list[str]:
    squared = f"I({investment} ** 2)"
    return [*translog_names(logs), squared, f"{squared}:{logs[-2]}", f"{squared}:{logs[-1]}"]


def _derivative(point: Tensor, variable: int) -> Tensor:
    """Of the terms in one of their variables, which are the logs and then investment."""
    direction = torch.zeros_like(point)
    direction[:, variable] = 1.0
    _, slope = torch.autograd.functional.jvp(
        lambda at: terms(at[:, :-1], at[:, -1]), point, direction, create_graph=point.requires_grad
    )
    assert isinstance(slope, Tensor)
    return slope


class CostFunction(NamedTuple):
    """Its terms and their derivatives, [batch, term, firm, time] each. Times the parameters, they are log C's."""

    plants: Plants
    cost: Tensor  # C: observed cost over the numeraire's price
    logs: Tensor  # [batch, variable, firm, time], about their means
    terms: Tensor
    by_prices: tuple[Tensor, ...]  # in each log price
    by_capital: Tensor  # in log K
    by_investment: Tensor  # in I

    @staticmethod
    def of(plants: Plants) -> "CostFunction":
        numeraire = plants.prices[..., -1]
        relative = plants.prices[..., :-1].movedim(-1, 1) / numeraire[:, None]
        logs = torch.cat([relative, plants.output[:, None], plants.capital[:, None]], 1).log()
        logs = logs - logs.mean((2, 3), keepdim=True)
        point = torch.cat([logs, plants.investment[:, None]], 1)
        values = terms(logs, plants.investment)
        tiles = point.split(items_per_block("tile", values[:, :, 0].numel(), point.device), 2)

        def derivative(variable: int) -> Tensor:
            return concatenate([_derivative(tile, variable) for tile in tiles], 2)

        by_prices = tuple(map(derivative, range(relative.shape[1])))
        return CostFunction(plants, plants.cost / numeraire, logs, values, by_prices, derivative(-2), derivative(-1))

    @property
    def rental(self) -> Tensor:
        """r, [batch, 1, 1]."""
        return (self.plants.interest + self.plants.depreciation)[:, None, None]

    def margins(self) -> tuple[Tensor, Tensor]:
        """The regressors of ∂Cₜ/∂Iₜ + ∂Cₜ/∂Kₜ, and of β(1 − δ) ∂Cₜ₊₁/∂Iₜ₊₁, in all periods but the last."""
        plants, cost = self.plants, self.cost[:, None]
        investing, owning = cost * self.by_investment, cost / plants.capital[:, None] * self.by_capital
        discount = ((1 - plants.depreciation) / (1 + plants.interest))[:, None, None, None]
        return (investing + owning)[..., :-1], discount * investing[..., 1:]

    # Each equation is its regressors and then its response, so that y − Xβ is the effect plus the error.

    def cost_equation(self) -> Tensor:
        """Eq. 5.3a."""
        return torch.cat([self.terms, self.cost.log()[:, None]], 1)

    def share_equation(self, price: int, factors: Tensor) -> Tensor:
        """Eq. 5.3b. Where there are factors [batch], they take the place of the price's own coefficient."""
        own = torch.arange(self.terms.shape[1], device=factors.device) == price
        regressors = self.by_prices[price] * ~(own & (factors > 0)[:, None])[..., None, None]
        return torch.cat([regressors, self.plants.shares[:, None, ..., price]], 1)

    def euler_equation(self) -> Tensor:
        """Eq. 5.3c, whose residual is the u of eq. 4.11."""
        now, later = self.margins()
        return torch.cat([later - now, self.rental[:, None].expand_as(now[:, :1])], 1)

    def instruments(self, equation: str) -> Tensor:
        """Unless others were given, in all periods and without the constant.

        They are those of §5.4.1, but for the Euler equation. Observed cost multiplies its residual, so with any error
        of measurement the log of cost is no instrument, and the relative prices take its place.
        """
        if equation in self.plants.instruments:
            return self.plants.instruments[equation].movedim(-1, 1)
        return self.terms if equation == "cost" else self.logs
