"""Polynomial interpolation at Chebyshev points, a few of which fix a smooth function to many digits."""

import math

import torch
from torch import Tensor


def chebyshev_nodes(count: int, like: Tensor) -> Tensor:
    """Points from 0 to 1, both included, that crowd toward the ends."""
    index = torch.arange(count, dtype=like.dtype, device=like.device)
    return (1 - torch.cos(index * (math.pi / (count - 1)))) / 2


def interpolation_weights(points: Tensor, count: int) -> Tensor:
    """W [..., count] such that f(points) ≈ W · f(nodes), for points [...] in [0, 1]: the barycentric formula."""
    distances = points[..., None] - chebyshev_nodes(count, points)
    terms = _barycentric_factors(count, points) / distances.masked_fill(distances == 0, 1e-100)
    return terms / terms.sum(-1, keepdim=True)


def differentiation_matrix(count: int, like: Tensor) -> Tensor:
    """D such that f′(nodes) ≈ D · f(nodes) (Berrut and Trefethen 2004)."""
    nodes, factors = chebyshev_nodes(count, like), _barycentric_factors(count, like)
    matrix = (factors / factors[:, None] / (nodes[:, None] - nodes)).fill_diagonal_(0.0)
    return matrix - torch.diag(matrix.sum(-1))


def _barycentric_factors(count: int, like: Tensor) -> Tensor:
    index = torch.arange(count, dtype=like.dtype, device=like.device)
    return (1 - 2 * (index % 2)) / (1 + (index % (count - 1) == 0))
