"""Mixtures of normal regressions by the EM algorithm, from far more starts than the full search could afford.

A step needs only each firm's cross products. The best distinct mixtures are then where that search begins.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import WIDTH, abreast, array, in_turn
from torchfrontier.core.compiled.threads import in_threads
from torchfrontier.core.numerics.linalg import identity_like, least_squares
from torchfrontier.core.random import Random
from torchfrontier.core.sample import combination

_STEPS = 25
_SAME = 0.05
"""Mixtures whose log-likelihoods are this close are taken to be one."""


class Mixtures(NamedTuple):
    """[batch, mixture, class, ...] each."""

    coefficients: Tensor
    sigma: Tensor
    log_shares: Tensor


def best_mixtures(
    products: Tensor, rows: Tensor, classes: int, tried: int, kept: int, seed: int, compiled: bool
) -> Mixtures:
    """Every member gets the same random numbers.

    products: of the varying terms and then the response, [batch, unit, v + 1, v + 1]. A unit has one class.
    rows: in each unit, [batch, unit].
    """
    batch, size = len(rows), products.shape[-1] - 1
    random = Random(seed, "mixtures")
    reach = 0.2 * 10 ** random.uniform(tried, 1, 1) / math.sqrt(max(size, 1))
    coefficients = (reach * random.normal(tried, classes, size)).to(products).expand(batch, -1, -1, -1)
    sigma = (0.7 * (0.3 * random.normal(tried, classes)).exp()).to(products).expand(batch, -1, -1)
    (coefficients, sigma, log_shares), loglik = (_compiled if compiled else _improved)(
        Mixtures(coefficients, sigma, torch.zeros_like(sigma)), products, rows
    )
    loglik, order = loglik.nan_to_num(-torch.inf).sort(descending=True, stable=True)
    repeated = torch.nn.functional.pad(-loglik.diff() < _SAME, (1, 0))
    chosen = order.gather(1, repeated.byte().argsort(stable=True)[:, :kept])[..., None]
    return Mixtures(
        coefficients.take_along_dim(chosen[..., None], 1),
        sigma.take_along_dim(chosen, 1),
        log_shares.take_along_dim(chosen, 1),
    )


def _improved(mixtures: Mixtures, products: Tensor, rows: Tensor) -> tuple[Mixtures, Tensor]:
    """After the steps, and the log-likelihoods before the last."""
    coefficients, sigma, log_shares = mixtures
    size, flat, present = products.shape[-1] - 1, products.flatten(2), (rows > 0)[:, None, None]
    for _ in range(_STEPS):
        mix = combination(coefficients)
        outer = (mix[..., None] * mix[..., None, :]).flatten(3) / sigma[..., None].square()
        squares = (outer.flatten(1, 2) @ flat.mT).unflatten(1, sigma.shape[1:])
        joint = log_shares[..., None] - rows[:, None, None] * sigma.log()[..., None] - 0.5 * squares
        weights = (joint.softmax(2) * present).flatten(1, 2)
        gram = (weights @ flat).view(*sigma.shape, size + 1, size + 1)
        counts = (weights @ rows[..., None]).view_as(sigma)
        # One made-up row at the pooled fit keeps a class from collapsing.
        coefficients, left = least_squares(gram + 1e-2 * identity_like(gram))
        sigma = ((left + 1) / (counts + 1)).sqrt()
        log_shares = (weights.sum(-1).view_as(sigma) + 1e-3).log().log_softmax(-1)
    return Mixtures(coefficients, sigma, log_shares), (joint.logsumexp(2) * present[:, 0]).sum(-1)


def _compiled(mixtures: Mixtures, products: Tensor, rows: Tensor) -> tuple[Mixtures, Tensor]:
    from torchfrontier.models.latent_class import kernel

    entries = torch.cat([mixtures.coefficients, mixtures.sigma[..., None], mixtures.log_shares[..., None]], -1)
    tried, lanes = entries.shape[1], abreast(entries)
    loglik, work = np.empty((*lanes.shape[:2], WIDTH)), _STEPS * WIDTH * entries.shape[2] * products[0].numel()
    in_threads(kernel.improved, loglik.size // WIDTH, work, array(products), array(rows), _STEPS, lanes, loglik)
    entries = in_turn(lanes, tried)
    return Mixtures(entries[..., :-2], entries[..., -2], entries[..., -1]), in_turn(loglik, tried)
