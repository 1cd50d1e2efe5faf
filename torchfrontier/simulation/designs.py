"""Data-generating processes: what a design is, and those of the papers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchfrontier.core.random import Random


@dataclass(frozen=True, eq=False)
class Draw:
    """A batch of simulated panels and the truth behind them.

    Parameters
    ----------
    y, x, mask, z : Tensor
        As in `Panel`.
    beta : Tensor or list or tuple
        The true slopes, [k] or [batch, k].
    effect : Tensor
        The firm's term in y = Xβ + effect + noise, broadcasting against y.
    cost : bool
        Whether a lower effect is better. Estimators then fit a cost frontier.
    one_sided : bool
        Whether the effect is −u (for cost, u) with u ≥ 0, so that exp(−u) is an absolute efficiency.
    params : dict, optional
        The true values of other parameters, by the names that models give them, each a number or [batch].

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> def design(random, batch, n_firms, n_periods):
    ...     x, effect = random.normal(batch, n_firms, n_periods), random.normal(batch, n_firms, 1)
    ...     y = 0.5 * x + effect + random.normal(*x.shape)
    ...     return tfr.Draw(y, x[..., None], beta=[0.5], effect=effect)
    >>> design(tfr.Random(0), 2, 10, 5).y.shape
    torch.Size([2, 10, 5])
    """

    y: Tensor
    x: Tensor
    _: KW_ONLY
    beta: Tensor | list[float] | tuple[float, ...]
    effect: Tensor
    mask: Tensor | None = None
    z: Tensor | None = None
    cost: bool = False
    one_sided: bool = False
    params: Mapping[str, Tensor | float] | None = None


class Design(Protocol):
    """A function, or an object that can be called, that draws so many replications from `random`."""

    def __call__(self, random: Random, batch: int, n_firms: int, n_periods: int, /) -> Draw: ...


Effects = Callable[[Random, tuple[int, int, int], Tensor], Tensor]
"""(random, the shape [batch, firm, 1], t = 1…T) -> effects."""


@dataclass(frozen=True)
class PaperDesign:
    """y = 0.5x₁ + 0.5x₂ + effect + N(0, σ_v²), which both papers share (Duygun, Kutlu and Sickles 2016, eq. 5)."""

    effects: Effects
    one_sided: bool = False
    sigma_v: float = 1.0

    def __call__(self, random: Random, batch: int, n_firms: int, n_periods: int, /) -> Draw:
        time = torch.arange(1, n_periods + 1, dtype=torch.float64, device=random.device)
        # R = [[0.4, 0.05], [0.05, 0.4]] makes the regressors' half sum and half difference independent AR(1) series.
        half_sum, half_difference = (_autoregression(random, batch, n_firms, time, root) for root in (0.45, 0.35))
        half_sum += 5 + 2.5 * (torch.arange(n_firms, device=random.device)[:, None] % 3)
        x = half_sum.new_empty(*half_sum.shape, 2)
        torch.add(half_sum, half_difference, out=x[..., 0])
        torch.sub(half_sum, half_difference, out=x[..., 1])
        effect = self.effects(random, (batch, n_firms, 1), time)
        noise = random.normal(batch, n_firms, n_periods)
        y = torch.add(half_sum, noise, alpha=self.sigma_v, out=noise).add_(effect)
        return Draw(y, x, beta=(0.5, 0.5), effect=effect, one_sided=self.one_sided)


def _autoregression(random: Random, batch: int, firms: int, time: Tensor, root: float) -> Tensor:
    """A stationary AR(1) with innovations of variance 1/2, as its moving average. 64 lags are exact in float64."""
    lags = time - time[:, None]
    weights = torch.exp(lags.clamp(0, 64) * math.log(root)) * ((lags >= 0) & (lags < 64)) * math.sqrt(0.5)
    weights[0] /= math.sqrt(1 - root**2)
    return random.normal(batch, firms, len(time)) @ weights


def _combination(random: Random, firms: tuple[int, int, int], functions: list[Tensor]) -> Tensor:
    """Each firm's own standard normal combination of functions of time."""
    return random.normal(*firms[:2], len(functions)) @ torch.stack(functions)


# Duygun, Kutlu and Sickles (2016), eq. 6. The effect is −μ.


def _dks1(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return -random.normal(*firms)


def _dks2(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return -_combination(random, firms, [(t / len(t)) ** power for power in range(3)])


def _dks3(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    waves = [wave(2 * r * math.pi * t / len(t)) for r in (1, 2) for wave in (torch.sin, torch.cos)]
    return -_combination(random, firms, [t**0, *waves])


def _dks4(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return -torch.exp(-0.5 / len(t) * (t - len(t))) * random.normal(*firms).abs()


def _dks5(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return random.normal(*firms[:2], len(t)).cumsum_(-1).neg_()


# Kneip and Sickles (2010), the simulations of the Kneip–Sickles–Song estimator.


def _kss1(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return _combination(random, firms, [t**power for power in range(3)]) / 100


def _kss2(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return -torch.exp(-0.15 * (t - len(t))) * random.normal(*firms).abs()


def _kss3(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return _combination(random, firms, [torch.sin(math.pi * t / 4), torch.cos(math.pi * t / 4)])


def _kss4(random: Random, firms: tuple[int, int, int], t: Tensor) -> Tensor:
    return -random.normal(*firms).abs()


DESIGNS: dict[str, Design] = {
    "dks1": PaperDesign(_dks1),
    "dks2": PaperDesign(_dks2),
    "dks3": PaperDesign(_dks3),
    "dks4": PaperDesign(_dks4, one_sided=True),
    "dks5": PaperDesign(_dks5),
    "kss1": PaperDesign(_kss1),
    "kss2": PaperDesign(_kss2, one_sided=True),
    "kss3": PaperDesign(_kss3),
    "kss4": PaperDesign(_kss4, one_sided=True),
}
