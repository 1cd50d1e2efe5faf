"""Where the nodes lie, and how a function on one period's nodes is carried to the next period's (eq. 3.12).

A rule's nodes x are values of the state in the standard units of a Gaussian Markov chain. A function f is held as
√weight · f(x), [batch, node, firm], in which form the transition is a symmetric matrix and serves in both directions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.optimise.search import for_each
from torchfrontier.core.random import Random
from torchfrontier.models.dynamic.quadrature import gaussian
from torchfrontier.models.dynamic.quadrature.process import Process
from torchfrontier.models.dynamic.quadrature.rows import Steps

Transition = Callable[[Tensor], Tensor]
_DENSE_SPACING = 0.125
_REACH = 11.0
"""Adaptive nodes further out than this would only magnify rounding. A larger rule gains range by widening instead."""
_QUICK = 24
"""Up to this many nodes, the mode is sought from one side only. Any larger rule that checks them finds a second."""
_NEGLIGIBLE = -300.0
"""A floor for exponents. Products of two such terms are still normal numbers, on which a CPU keeps its speed."""


@dataclass(frozen=True)
class Rule(ABC):
    nodes: Tensor  # [node, 1]
    roots: Tensor  # [node, 1]: square roots of the weights of E f(x), for a standard normal x

    def __len__(self) -> int:
        return len(self.nodes)

    def to(self, like: Tensor) -> Self:
        return replace(self, **{name: value.to(like) for name, value in vars(self).items() if torch.is_tensor(value)})

    @abstractmethod
    def reference(self, process: Process) -> gaussian.Reference: ...

    @abstractmethod
    def transitions(self, correlation: Tensor, steps: Steps) -> Sequence[Transition]:
        """From each step but the last to the next, for the firms that stay."""

    def dense(self) -> "Rule":
        """A rule as accurate, with evenly spaced nodes that are close enough to trace a distribution function."""
        return self


@dataclass(frozen=True)
class Adaptive(Rule):
    """Gauss–Hermite nodes about each firm's own most likely path.

    A Gaussian chain with correlation c takes the nth Hermite polynomial to cⁿ times itself (Mehler's formula). So a
    transition is two products with one matrix that all firms share. It never evaluates the transition density, and
    loses no accuracy when that is far narrower than the nodes' spacing, as it is when σ_w is small.
    """

    basis: Tensor  # [degree, node]: √weight times the orthonormal polynomials
    widening: float

    @staticmethod
    def of(count: int) -> "Adaptive":
        near = abs(_gauss_hermite(count)[0]) < _REACH
        nodes, basis = (torch.from_numpy(part[..., near].copy()) for part in _gauss_hermite(count))
        return Adaptive(nodes[:, None], basis[0, :, None], basis, widening=min(count / 32, 0.25 + count / 48))

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def degrees(self) -> Tensor:
        """[degree, 1]."""
        return torch.arange(len(self), dtype=self.basis.dtype, device=self.basis.device)[:, None]

    @property
    def both_sides(self) -> bool:
        return len(self) > _QUICK

    def reference(self, process: Process) -> gaussian.Reference:
        return gaussian.near_mode(process, self.widening, both_sides=self.both_sides)

    def transitions(self, correlation: Tensor, steps: Steps) -> Sequence[Transition]:
        pairs = zip(steps.split(correlation[:, None]), steps.counts[1:], strict=False)
        factors = torch.cat([correlation[:, None, :0], *(values[..., :staying] for values, staying in pairs)], -1)
        powers = _powers(factors, len(self)).split([0, *steps.counts[1:]], -1)[1:]
        basis = self.basis.expand(len(correlation), -1, -1)
        return [partial(_spectral, basis, part) for part in powers]

    def dense(self) -> "Adaptive":
        reach = min(2 * math.sqrt(len(self)), _REACH)
        even = Fixed.even(round(2 * reach / _DENSE_SPACING), reach)
        basis = _hermite(even.nodes[:, 0].numpy(), even.roots[:, 0].numpy(), len(self))
        return Adaptive(even.nodes, even.roots, torch.from_numpy(basis), self.widening).to(self.basis)


@dataclass(frozen=True)
class Fixed(Rule):
    """Nodes that do not depend on the data, in the standard units of the state's prior (§3.4)."""

    @staticmethod
    def gauss_hermite(count: int) -> "Fixed":
        """Heiss's (2008) sequential Gaussian quadrature."""
        nodes, basis = map(torch.from_numpy, _gauss_hermite(count))
        return Fixed(nodes[:, None], basis[0, :, None])

    @staticmethod
    def sampled(count: int, seed: int) -> "Fixed":
        """Sequential importance sampling, with one draw from each of `count` equally likely slices of the proposal.

        The proposal is the prior with twice its standard deviation, since it needs the heavier tails (footnote 3).
        Firms share the draws, so the errors of independent ones would add up over firms and not average out.
        """
        shares = Random(seed, "importance").uniform(count, 1)
        draws = torch.special.ndtri((torch.arange(count, device=shares.device)[:, None] + shares) / count)
        return Fixed(2 * draws, (2 / count * torch.exp(-1.5 * draws.square())).sqrt())

    @staticmethod
    def even(count: int, reach: float) -> "Fixed":
        """The trapezoid rule, whose error falls faster than any power once the spacing resolves the integrand."""
        nodes = torch.linspace(-reach, reach, count, dtype=torch.float64, device="cpu")[:, None]
        return Fixed(nodes, math.sqrt(2 * reach / (count - 1)) * torch.exp(-0.25 * (nodes.square() + LOG_2PI)))

    def reference(self, process: Process) -> gaussian.Reference:
        return gaussian.prior(process)

    def transitions(self, correlation: Tensor, steps: Steps) -> Sequence[Transition]:
        # The prior's correlation depends on the step alone.
        by_step = [values[:, :1, None] for values in steps.split(correlation)[:-1]]
        return [partial(torch.bmm, kernel) for kernel in for_each(lambda c, _: self._kernel(c), by_step, correlation)]

    def _kernel(self, c: Tensor) -> Tensor:
        """f(sₜ₊₁ | sₜ) / f_p(sₜ₊₁) of eq. 3.19, between the roots of the weights: [batch, node, node]."""
        x, left = self.nodes, (1 - c) * (1 + c)
        own = self.roots.log() - 0.5 * (c * x).square() / left - 0.25 * left.log()
        return torch.baddbmm(own + own.mT, c / left * x, x.mT.expand(len(c), -1, -1)).clamp_min(_NEGLIGIBLE).exp()


def _spectral(basis: Tensor, powers: Tensor, values: Tensor) -> Tensor:
    return basis.mT.bmm(basis.bmm(values) * powers)


def _powers(base: Tensor, count: int) -> Tensor:
    """[batch, 1, row] -> [batch, count, row], by products, which unlike a logarithm allow any sign."""
    powers = torch.ones_like(base)
    while powers.shape[1] < count:
        powers, base = torch.cat([powers, powers[:, : count - powers.shape[1]] * base], 1), base.square()
    return powers


@cache
def _gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_hermitenorm  # which torch lacks

    nodes = roots_hermitenorm(count)[0]
    basis = _hermite(nodes, np.exp(-(nodes**2) / 4), count)
    return nodes, basis / np.linalg.norm(basis, axis=0)  # which keeps the digits of weights that would underflow


def _hermite(nodes: np.ndarray, factor: np.ndarray, count: int) -> np.ndarray:
    """A factor times each of the first orthonormal polynomials of the standard normal, [degree, node]."""
    rows = [np.zeros_like(nodes), factor]
    for degree in range(count - 1):
        rows.append((nodes * rows[-1] - math.sqrt(degree) * rows[-2]) / math.sqrt(degree + 1))
    return np.stack(rows[1:])
