"""A finite mixture of composed errors (Kneip and Sickles 2010, §4.4). Tensors are [batch, class, firm, time]."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.composed.integration import crossing
from torchfrontier.models.composed.likelihood import Posterior


def log_probabilities(log_odds: Tensor, pattern: ObservationPattern, *, by_firm: bool) -> Tensor:
    """log π from the log odds of each class but the last against the last (eq. 19). A firm has its rows' mean odds."""
    if by_firm and log_odds.shape[-1] > 1:
        log_odds = firm_means(pattern.observed(log_odds), pattern)
    last = log_odds.new_zeros(len(log_odds), 1, *log_odds.shape[2:])
    return torch.cat([log_odds, last], 1).log_softmax(1)


def log_joint(log_densities: Tensor, log_prior: Tensor, pattern: ObservationPattern, *, by_firm: bool) -> Tensor:
    """Of the class and the data: of each row, or of all of a firm's rows, which are independent given its class."""
    log_densities = pattern.observed(log_densities)
    return log_prior + (log_densities.sum(-1, keepdim=True) if by_firm else log_densities)


class Mixture(NamedTuple):
    """The distribution of u given the data, over the classes."""

    classes: Posterior
    log_weights: Tensor  # eq. 18

    def mean(self) -> Tensor:
        return (self.log_weights.exp() * self.classes.mean()).sum(1)

    def log_efficiency(self) -> Tensor:
        return (self.log_weights + self.classes.log_efficiency()).logsumexp(1) - self.log_weights.logsumexp(1)

    def mode(self) -> Tensor:
        """That within the likeliest class."""
        return self.classes.mode().take_along_dim(self.log_weights.argmax(1, keepdim=True), 1)[:, 0]

    def quantile(self, probability: Tensor | float) -> Tensor:
        each, weights = self.classes.quantile(probability), self.log_weights.exp()

        def excess(u: Tensor) -> Tensor:
            return (weights * self.classes.probability_below(u)).sum(1, keepdim=True) - probability

        return crossing(excess, each.amin(1, keepdim=True), each.amax(1, keepdim=True), halvings=20)[:, 0]


def drawn(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """The index of a class for each uniform number, [batch, 1, firm, time or 1]."""
    return (log_weights.exp().cumsum(1)[:, :-1] < uniform).sum(1, keepdim=True)
