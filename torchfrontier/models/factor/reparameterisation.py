"""Coordinates in which the shared optimiser can move β₀ and the factors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import on_first
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.models.factor.components import in_use
from torchfrontier.models.linear.least_squares import orthonormal

_STRICTNESS = 1e4
"""Tightens the optimiser's test. A weak factor leaves the objective far flatter than its first estimate of the
curvature, and the scores of a firm with a short stay move a long way with the factors."""


class Factors(NamedTuple):
    """rᵢ = common + functions · θᵢ + εᵢ, where the loadings θᵢ have about unit variance."""

    common: Tensor  # [batch, time]
    functions: Tensor  # [batch, time, r], with zeros for the factors that a member lacks
    noise: Tensor  # [batch]: the standard deviation of ε


class FactorReparameterisation(NamedTuple):
    """A point is a move of [common, functions] from an anchor, in units of the noise, and then a model's own numbers.

    The data pin down a move that leaves the factors' span to about 1/√n in those units, however strong the factors
    are. A move within the span is another matter, and so is given separately.
    """

    anchor: Factors
    frame: Tensor  # [batch, time, r]: an orthonormal basis of the anchor's functions
    firms: Tensor  # [batch, time]
    used: Tensor  # [batch, r]

    @staticmethod
    def at(anchor: Factors, dimension: Tensor, firms: Tensor) -> "FactorReparameterisation":
        functions = anchor.functions
        frame = orthonormal(functions.mT[:, None].unbind(2), firms[:, None] > 0)[:, 0].mT
        return FactorReparameterisation(anchor, frame, firms, in_use(dimension, functions.shape[-1]))

    @property
    def nobs(self) -> Tensor:
        return self.firms.sum(-1)

    def read(self, point: Tensor) -> tuple[Factors, Tensor, Tensor]:
        """The anchor moved out of its span, the move within the span [batch, r, 1 + r], and the model's own numbers."""
        periods, width = self.frame.shape[1:]
        size = periods * (1 + width)
        move = point[:, :size].reshape(-1, periods, 1 + width)
        within = self.frame.mT @ move
        common, functions, noise = self.anchor
        across = noise[:, None, None] * (move - self.frame @ within)
        return Factors(common + across[..., 0], functions + across[..., 1:], noise), within, point[:, size:]

    def penalty(self, idle: Tensor) -> Tensor:
        """Holds at zero the moves [batch, r, ...] that change nothing, so that the optimum is a single point."""
        return 0.5 * self.firms.amax(-1) * idle.square().sum((1, 2))

    def start(self, own: int, wanted: Tensor) -> Start:
        """At the anchor. own: how many numbers the model adds, each known to about 1/√rows."""
        columns = torch.nn.functional.pad(self.used, (1, 0), value=True)
        information = torch.cat(
            [(self.firms[..., None] * columns[:, None]).flatten(1), self.nobs[:, None].expand(-1, own)], 1
        )
        zero, reach = torch.zeros_like(information), information.masked_fill(information > 0, torch.inf)
        return Start(zero, Bounds(-reach, reach), wanted, 1 / information.clamp_min(1)[:, None])

    def attached(self, objective: derivatives.Objective, own: int, data: Any) -> Tensor:
        """The anchor as a point with the gradients of a maximiser, which it must be."""
        start = self.start(own, self.used[:, 0])

        def definite(point: Tensor, data: Any) -> Tensor:
            # A period with no more firms than functions leaves the objective flat in a direction that nothing uses.
            return objective(point, data) - 1e-10 * self.nobs * point.square().sum(-1)

        return derivatives.implicit(definite, start.point, data, ~start.bounds.held)


def maximise(
    objective: derivatives.Objective, data: Any, start: Start, nobs: Tensor, iterations: int
) -> OptimizeResult:
    """Where a log-likelihood of so many rows peaks."""
    search = Search(on_first(objective), lambda _, given: 1e-11 * given[1], (data, nobs), iterations)
    return search._replace(strictness=_STRICTNESS).run(start)
