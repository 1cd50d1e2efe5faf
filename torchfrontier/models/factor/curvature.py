"""The exact curvature of Σ(yᵢₜ − Xᵢₜβ − β₀(t) − θᵢ′g(t))² / 2 in β, with β₀, g and θ at their best for each β.

It is the Schur complement of the whole Hessian. That differs from a linear regression's in one place: the derivative
in θᵢᵣ and gᵣ(t) holds −εᵢₜ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, identity_like
from torchfrontier.models.factor.regression import Span, invertible, pseudo_inverse
from torchfrontier.models.linear.least_squares import orthonormal


class Loadings(NamedTuple):
    """[1, θ] made orthonormal over the firms, leaving out those that are fitted exactly."""

    weights: Tensor  # [batch, firm, 1 + r]
    moves: Tensor  # [batch, r, 1 + r]: how far each factor moves with the function of time that a weight multiplies

    @staticmethod
    def of(span: Span, residual: Tensor, dimension: Tensor) -> "Loadings":
        loadings = torch.nn.functional.pad(span.loadings(span.split(residual)[1]).nan_to_num(), (1, 0), value=1.0)
        informative = span.pattern.counts > dimension[:, None]
        weights = orthonormal(loadings.mT[:, None].unbind(2), informative[:, None])[:, 0].mT
        used = torch.diag_embed(weights.any(1).double())
        return Loadings(
            weights, torch.linalg.solve_triangular(invertible(weights.mT @ loadings), used, upper=True)[:, 1:]
        )


def curvature(regressors: Tensor, errors: Tensor, span: Span, loadings: Loadings) -> Tensor:
    """[batch, k, k], from regressors [batch, k, firm, time] and the errors [batch, firm, time] at the minimum."""
    weights, outside = loadings.weights, span.outside(regressors)
    reach = torch.linalg.solve_triangular(span.triangle.mT, loadings.moves[:, None], upper=False)
    pull = reach[..., None] * errors[:, :, None, None]  # [batch, firm, r, 1 + r, time]
    inside = regressors.transpose(1, 2) @ span.basis.mT
    mixed = (weights.mT[:, None] @ outside).flatten(2) + inside.transpose(1, 2).flatten(2) @ pull.flatten(3).flatten(
        1, 2
    )
    information = span.information(weights, span.absorbed(weights) - pull)

    # A move within the factors' span changes no fit, but is only as flat as the minimum is exact.
    within = span.factors @ span.factors.mT
    across = torch.kron(identity_like(weights.mT @ weights)[None], identity_like(within) - within)
    regained: Tensor = mixed @ pseudo_inverse(across @ information @ across) @ mixed.mT
    return cross_products(outside) - regained
