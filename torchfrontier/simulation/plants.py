"""Plants that satisfy the cost, share and Euler equations of Emvalomatis (2009), at the estimates of its Table 5.6.

Each year a plant plans next year's marginal cost of investment so that the Euler equation holds, and a surprise with a
mean of zero is added. The noise in cost comes after the year's investment. The derivatives here are written by hand,
so that the estimator's have something to be checked against.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.random import Random
from torchfrontier.models.structural.cost import Plants, terms
from torchfrontier.simulation.designs import Draw

INTEREST, DEPRECIATION = 0.05, 0.08
_W, _Y, _K = 0.1435, 0.9841, -0.0180
_WW, _WY, _WK, _YY, _YK, _KK = 0.0147, -0.0204, 0.0190, -0.0715, 0.0065, -0.0011
_GAMMA, _GAMMA_Y, _GAMMA_K = 0.1016, -0.0510, 0.0055
_BETWEEN_PRICES = -0.01  # with more than two inputs, which the dissertation does not have
_COST_FACTOR = (1.0291, 1.1427, 1.2381, 1.3517, 1.1927, 0.9877, 1.0)
_SHARE_FACTOR = (0.9072, 0.9067, 0.8990, 0.8603, 0.9291, 0.9845, 1.0)
_EULER_FACTOR = (0.9234, 1.0786, 1.0128, 0.9661, 0.9615, 1.0)
_MOST_PERIODS = len(_COST_FACTOR)

_CAPITAL = 3.0  # of a middling plant at the start
_USUAL = 0.05  # its investment then, as a share of that
_SPIKE = 0.1  # a surprise in investment is at most this share of a plant's own
_DISCOUNT = (1 - DEPRECIATION) / (1 + INTEREST)
_PASSES, _NEWTON_STEPS = 3, 4


class Simulated(NamedTuple):
    plants: Plants
    logs: Tensor  # [batch, variable, firm, time]: of relative prices, output and capital, about their means
    beta: Tensor  # [term]
    factors: tuple[Tensor, Tensor, Tensor]  # of cost, of every share, and of the Euler equation
    effect: Tensor  # μ₁, [batch, firm, time]
    share_effect: Tensor  # μ₂, [batch, firm, time, input − 1]
    dynamic_inefficiency: Tensor  # μ₃, [batch, firm, time − 1]


class _Conditions(NamedTuple):
    """What a plant takes as given, [time, batch, firm] each."""

    w: Tensor  # the sum of the log relative prices
    y: Tensor
    rest: Tensor  # the part of log C that has neither capital nor investment, with the effect

    def margins(self, t: int, capital: Tensor, investment: Tensor, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """C before its noise, ∂C/∂I over I, and ∂C/∂K."""
        w, y, k, squared = self.w[t], self.y[t], capital.log() - centre, investment.square()
        linear, curvature = _K + _WK * w + _YK * y, _GAMMA + _GAMMA_Y * y + _GAMMA_K * k
        cost = (self.rest[t] + (linear + _KK * k) * k + curvature * squared).exp()
        return cost, 2 * curvature * cost, (linear + 2 * _KK * k + _GAMMA_K * squared) * cost / capital


@dataclass(frozen=True, kw_only=True)
class PlantDesign:
    """As a design for `simulate` it gives the cost equation alone. With fewer than 7 periods it has the last ones.

    inputs: the variable inputs. Each but the numeraire has the coefficients of labour.
    noise, share_noise: the standard deviations of v and η.
    measurement_error: that of an error in the log of recorded cost. Unlike v, it moves no plant's plans.
    technical_change: the fall in log cost each year.
    """

    inputs: int = 2
    noise: float = 0.015
    share_noise: float = 0.005
    measurement_error: float = 0.0
    technical_change: float = 0.0

    def __call__(self, random: Random, batch: int, n_firms: int, n_periods: int, /) -> Draw:
        plants, logs, beta, _, effect, *_ = self.draw(random, batch, n_firms, n_periods)
        y, x = (plants.cost / plants.prices[..., -1]).log(), terms(logs, plants.investment).movedim(1, -1)
        return Draw(y, x, beta=beta, effect=effect, cost=True)

    def draw(self, random: Random, batch: int, n_firms: int, n_periods: int) -> Simulated:
        def within(limit: float, *leading: int) -> Tensor:
            return limit * (2 * random.uniform(*leading, batch, n_firms) - 1)

        def centred(values: Tensor) -> Tensor:
            return values - values.mean((-3, -1), keepdim=True)

        _check_periods(n_periods)
        size, intensity, wages = within(0.7), within(0.3), within(0.5, self.inputs - 1, 1)
        prices = centred(wages + 0.2 * size + within(0.25, self.inputs - 1, n_periods))
        w, y = prices.sum(0), centred(size + within(0.25, n_periods))
        cost_factor, share_factor = (w.new_tensor(path[-n_periods:]) for path in (_COST_FACTOR, _SHARE_FACTOR))
        euler_factor = w.new_tensor(_EULER_FACTOR[1 - n_periods :])

        # Plants with much capital for their size are wasteful, and those with high wages use too little labour.
        effect = cost_factor[:, None, None] * (0.41 + 0.4 * intensity - 0.1 * size + within(0.25))
        time = torch.arange(n_periods, dtype=w.dtype, device=w.device)[:, None, None]
        effect = effect - self.technical_change * time
        share_effect = share_factor[:, None, None] * (0.116 - 0.02 * wages + within(0.03, self.inputs - 1, 1))
        squares = prices.square().sum(0)
        quadratic = _WW * squares + _BETWEEN_PRICES * (w.square() - squares) / 2 + _WY * w * y + _YY * y.square()
        conditions = _Conditions(w, y, _W * w + _Y * y + quadratic + effect)

        noise = (self.noise * random.normal(n_periods, batch, n_firms)).exp()
        surprises = 4 / 3 * random.uniform(n_periods, batch, n_firms) ** 3 - 1 / 3  # rare and large, or small
        start, delay = _CAPITAL * (0.4 * size + intensity).exp(), 0.018 + within(0.011)
        # The model is about the sample's own geometric mean of capital, which depends a little on the model.
        centre = start.log().mean(-1, keepdim=True)
        for _ in range(_PASSES):
            cost, capital, investment, dynamic = self._invest(
                conditions, start, centre, delay, euler_factor, noise, surprises
            )
            centre = capital.log().mean((0, 2))[:, None]

        k = capital.log() - centre
        shares = share_effect + 2 * _WW * prices + _BETWEEN_PRICES * (w - prices) + _WY * y + _WK * k
        shares = shares + self.share_noise * random.normal(*shares.shape)
        numeraire = (0.05 * time + within(0.1)).exp()
        cost = cost * (self.measurement_error * (random.normal(*cost.shape) - self.measurement_error / 2)).exp()
        levels = torch.cat([prices.exp() * numeraire, numeraire[None]])
        rates = (w.new_full((batch,), rate) for rate in (INTEREST, DEPRECIATION))
        columns = map(_laid_out, (cost * numeraire, levels, shares, y.exp(), capital, investment))
        plants = Plants._make([*columns, *rates, {}])
        logs = _laid_out(torch.cat([prices, y[None], k[None]])).movedim(-1, 1)
        truth = map(_laid_out, (effect, share_effect, dynamic))
        return Simulated(plants, logs, w.new_tensor(self._beta), (cost_factor, share_factor, euler_factor), *truth)

    @property
    def _beta(self) -> list[float]:
        count = self.inputs - 1
        with_prices = [value for later in range(count)[::-1] for value in (_WW, *[_BETWEEN_PRICES] * later, _WY, _WK)]
        return [*[_W] * count, _Y, _K, *with_prices, _YY, _YK, _KK, _GAMMA, _GAMMA_Y, _GAMMA_K]

    def _invest(
        self,
        conditions: _Conditions,
        start: Tensor,
        centre: Tensor,
        delay: Tensor,
        factor: Tensor,
        noise: Tensor,
        surprises: Tensor,
    ) -> tuple[Tensor, ...]:
        """The paths of cost, capital, investment and μ₃."""
        rental, usual = INTEREST + DEPRECIATION, _USUAL * start
        steady = [conditions.margins(t, start, usual, centre)[1:] for t in range(len(noise))]
        slopes, savings = (torch.stack(parts) for parts in zip(*steady, strict=True))
        slope, planned = slopes.mean(0), slopes[0] * usual
        # The Euler equation's root is explosive. μ₃ is the level at which, in present value, it leaves investment
        # where it is, less an amount by which the plant puts investment off.
        weights = _DISCOUNT ** torch.arange(len(factor), dtype=factor.dtype, device=factor.device)
        level = torch.tensordot(weights, rental + savings[:-1] + (1 - _DISCOUNT) * planned - delay, 1)
        dynamic = factor[:, None, None] * level / (weights @ factor)

        capital, paths = start, []
        for t, (shock, surprise) in enumerate(zip(noise, surprises, strict=True)):
            # A plant that plans little is seldom surprised, so few disinvest.
            target = (
                planned
                + torch.minimum(2 * planned.clamp_min(0) + 0.02 * slope * start, _SPIKE * slope * start) * surprise
            )
            kept, investment = (1 - DEPRECIATION) * capital, target / slope
            for _ in range(_NEWTON_STEPS):
                cost, ratio, _ = conditions.margins(t, kept + investment, investment, centre)
                investment = investment - (investment - target / ratio) / (1 + ratio / cost * investment.square())
            investment = investment.clamp_min(-kept / 2)  # so that capital stays positive, however rare the draw
            capital = kept + investment
            cost, ratio, saving = conditions.margins(t, capital, investment, centre)
            paths.append((cost * shock, capital, investment))
            if t < len(dynamic):
                expected = (shock * (ratio * investment + saving) + rental - dynamic[t]) / _DISCOUNT
                planned = expected / shock.new_tensor(self.noise**2 / 2).exp()
        return *(torch.stack(path) for path in zip(*paths, strict=True)), dynamic


def _check_periods(n_periods: int) -> None:
    if not 3 <= n_periods <= _MOST_PERIODS:
        raise SpecificationError(
            f"The structural design has the dissertation's factors, which last {_MOST_PERIODS} years. Ask for 3 to "
            f"{_MOST_PERIODS} periods, not {n_periods}."
        )


def _laid_out(values: Tensor) -> Tensor:
    """[time, batch, firm] -> [batch, firm, time], and any axis before those goes last."""
    values = values.movedim(-3, -1)
    return (values.movedim(0, -1) if values.ndim == 4 else values).contiguous()
