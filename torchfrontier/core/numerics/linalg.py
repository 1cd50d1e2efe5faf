"""Batched linear algebra in which one bad matrix never stops the others."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import Record, blockwise, map_tensors

_MOST_EIGENPROBLEMS = 16_384
"""In one call. cuSOLVER's batched solver is reported to fail above about twice as many."""


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and whether the matrix is positive definite. Where it is not, the factor is the identity."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    definite = (failure == 0) & (diagonal(factor).sum(-1) < math.inf)
    return torch.where(definite[..., None, None], factor, identity_like(matrix)), definite


def independent(gram: Tensor, tolerance: float) -> Tensor:
    """Whether the columns before each leave more than this share of its sum of squares."""
    factor, definite = cholesky(gram.detach())
    return definite & (diagonal(factor).square() > tolerance * diagonal(gram)).all(-1)


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    inverse: Tensor = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    return inverse


def inverse_on(matrix: Tensor, free: Tensor, tolerance: float = 0.0) -> Tensor:
    """The inverse of the positive definite block that `free` picks out, with zeros around it. NaN if it is not so.

    matrix: [..., p, p]. free: [..., p], boolean. tolerance: the least pivot, as a share of its diagonal entry.
    """
    block = free[..., :, None] & free[..., None, :]
    factor, definite = cholesky(torch.where(block, matrix, identity_like(matrix)))
    definite = definite & ((diagonal(factor).square() > tolerance * diagonal(matrix)) | ~free).all(-1)
    root = inverse_factor(factor)
    return torch.where(block, torch.where(definite[..., None, None], root.mT @ root, torch.nan), 0.0)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of symmetric matrices, and their eigenvectors as columns."""
    values, vectors = _in_calls(lambda part: tuple(torch.linalg.eigh(part)), matrix)
    return values, vectors


def eigvalsh(matrix: Tensor) -> Tensor:
    values: Tensor = _in_calls(torch.linalg.eigvalsh, matrix)
    return values


def symmetric_pinv(matrix: Tensor, *, atol: float, rtol: float | None = None) -> Tensor:
    """The pseudo-inverse, in which eigenvalues within the tolerances count as zero."""
    inverse: Tensor = _in_calls(partial(torch.linalg.pinv, atol=atol, rtol=rtol, hermitian=True), matrix)
    return inverse


def _in_calls(solver: Callable[[Tensor], Record], matrix: Tensor) -> Record:
    if math.prod(matrix.shape[:-2]) <= _MOST_EIGENPROBLEMS:
        return solver(matrix)
    solved = blockwise(solver, matrix.flatten(0, -3), size=_MOST_EIGENPROBLEMS)
    return map_tensors(lambda part: part.unflatten(0, matrix.shape[:-2]), solved)


def least_squares(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients [..., k] and residual sum of squares [...] from the cross products of [X, y], [..., k+1, k+1]."""
    factor, _ = cholesky(gram[..., :-1, :-1])
    projected = torch.linalg.solve_triangular(factor, gram[..., :-1, -1:], upper=False)
    coefficients = torch.linalg.solve_triangular(factor.mT, projected, upper=True)
    return coefficients.squeeze(-1), gram[..., -1, -1] - projected.square().sum((-2, -1))


def residual_squares(gram: Tensor) -> Tensor:
    """The second value of `least_squares` alone, by elimination, which for many small matrices is much faster."""
    if gram.shape[-1] > 6:
        return least_squares(gram)[1]
    gram = gram.movedim((-2, -1), (0, 1)).contiguous()
    while len(gram) > 1:
        gram = torch.addcmul(gram[1:, 1:], gram[1:, :1] / gram[:1, :1], gram[:1, 1:], value=-1)
    return gram[0, 0]


def cross_products(variables: Tensor) -> Tensor:
    """Sums of products over all axes after the second: [batch, variable, ...] -> [batch, variable, variable]."""
    flat = variables.flatten(2)
    return flat @ flat.mT
