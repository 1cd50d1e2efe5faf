"""Elasticities of the demands for inputs, from the shares S and the second derivatives Γ of log cost.

εⱼₖ = Γⱼₖ/Sⱼ + Sₖ − δⱼₖ,    Allen: εⱼₖ/Sₖ,    Morishima: εₖⱼ − εⱼⱼ    (Blackorby and Russell 1989)
"""

from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal, eigh, identity_like
from torchfrontier.models.cost_system.equations import behaviour, split

Substitution = Literal["allen", "morishima"]


def of_demands(point: Tensor, z: Tensor, prices: int, kind: Substitution | Literal["price"]) -> Tensor:
    """[batch, cell, input, input]. Demands follow the shadow prices, and so these use the shadow shares."""
    shares = behaviour(point, z, prices).shadow_shares.mT
    second = split(point, z.shape[1], prices)[0].hessian[:, :prices, :prices]
    for axis in (1, 2):  # homogeneity gives the numeraire's
        second = torch.cat([second, -second.sum(axis, keepdim=True)], axis)
    price = second[:, None] / shares[..., None] + shares[:, :, None] - identity_like(second)
    if kind == "price":
        return price
    return price / shares[:, :, None] if kind == "allen" else price.mT - diagonal(price)[..., None]


def of_cost(point: Tensor, z: Tensor, prices: int, outputs: int) -> Tensor:
    """[batch, cell, measure]: cost's elasticity in each output, returns to scale, and any rate of technical change."""
    slopes = behaviour(point, z, prices).by_outputs.mT
    by_outputs = slopes[..., :outputs]
    return torch.cat([by_outputs, 1 / by_outputs.sum(-1, keepdim=True), -slopes[..., outputs:]], -1)


def is_regular(point: Tensor, z: Tensor, prices: int) -> Tensor:
    """[batch, cell]: whether cost rises with every price, and is concave in them."""
    shares = behaviour(point, z, prices).shadow_shares.mT
    slutsky = (shares[..., None] * of_demands(point, z, prices, "price")).nan_to_num(0.0, 0.0, 0.0)
    concave = eigh(slutsky)[0][..., -1] < 1e-10
    return concave & (shares > 0).all(-1)
