"""Quadrature rules and root finding, element by element and without reading a value on the host."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Rising nodes in (0, 1), and weights that sum to 1."""
    index = torch.arange(count, dtype=torch.float64, device=like.device)
    root = -torch.cos(math.pi * (index + 0.75) / (count + 0.5))
    for _ in range(4):  # Newton's method on the Legendre polynomial
        value, previous = (torch.special.legendre_polynomial_p(root, degree) for degree in (count, count - 1))
        slope = count * (previous - root * value) / (1 - root.square())
        root = root - value / slope
    return ((root + 1) / 2).to(like.dtype), (1 / ((1 - root.square()) * slope.square())).to(like.dtype)


def crossing(rising: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, *, halvings: int) -> Tensor:
    """Where a rising function passes zero between two limits: bisection, then a secant, which doubles the digits."""
    below, above = rising(low), rising(high)
    for _ in range(halvings):
        middle = (low + high) / 2
        value = rising(middle)
        short = value < 0
        low, below = torch.where(short, middle, low), torch.where(short, value, below)
        high, above = torch.where(short, high, middle), torch.where(short, above, value)
    return low + (high - low) * (below / (below - above)).nan_to_num(0.0).clamp(0, 1)
