"""Least squares over the slopes, an intercept and the factors, with the loadings concentrated out.

Where the factors nearly hold a constant, as they do if efficiency changes slowly, the intercept is large and of either
sign, and a search over it runs off to infinity. But the constant and the factors together span a space that the data
determine well. So the search moves that space, the factors within it, and the level in the one direction that they
leave. An infinite intercept is then an ordinary point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, diagonal, inverse_on, least_squares
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Start
from torchfrontier.core.sample import Sample
from torchfrontier.models.als.projection import Projection, orthonormal_columns
from torchfrontier.models.factor.regression import present_periods
from torchfrontier.models.factor.reparameterisation import maximise


class FactorForm(NamedTuple):
    factors: int
    levels: int  # 1 with an intercept, otherwise 0
    fixed: int  # 1 if the space holds the constant, as an intercept or as a factor

    @property
    def moving(self) -> int:
        return self.factors + self.levels - self.fixed


class SubspaceReparameterisation(NamedTuple):
    """A point is a move from here: of the coefficients, of the factors towards the level, and of the space."""

    form: FactorForm
    sample: Sample
    resolution: Tensor
    space: Tensor  # [batch, time, r], orthonormal, with any constant first
    rotation: Tensor  # [batch, r, r]: turns the space into the factors and then the level's direction
    coefficients: Tensor  # [batch, k + levels]
    variance: Tensor  # [batch]: of the residuals
    stiffness: Tensor  # [batch, time, moving]: about the curvature in each move of the space

    @staticmethod
    def at(
        form: FactorForm, sample: Sample, resolution: Tensor, space: Tensor, rotation: Tensor
    ) -> "SubspaceReparameterisation":
        frame, pattern = space @ rotation, sample.pattern
        coefficients, squares = regression(form, sample, frame)[1:]
        variance = torch.maximum(squares / pattern.nobs, resolution.square())
        reparam = SubspaceReparameterisation(form, sample, resolution, space, rotation, coefficients, variance, space)
        levels = coefficients[:, None, sample.variables.shape[1] - 1 :].expand(-1, pattern.counts.shape[1], -1)
        weights = (torch.cat([reparam.loadings(), levels], -1) @ rotation.mT)[..., form.fixed :].square()
        stiffness = pattern.mask.double().expand_as(sample.variables[:, 0]).mT @ weights
        return reparam._replace(stiffness=stiffness / variance[:, None, None] + 1)

    @property
    def free(self) -> Tensor:
        present = present_periods(self.sample.pattern).repeat_interleave(self.form.moving, 1)
        dense = self.coefficients.shape[-1] + self.form.levels * self.form.factors
        return torch.nn.functional.pad(present, (dense, 0), value=True)

    @property
    def origin(self) -> Tensor:
        return torch.zeros_like(self.free, dtype=torch.float64)

    def read(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The coefficients, the space, its rotation, and the part of the move that changes nothing."""
        (p, levels, fixed), periods = self.form, self.space.shape[1]
        change, tilt, move = point.split([self.coefficients.shape[-1], levels * p, periods * self.form.moving], 1)
        move = move.reshape(len(point), periods, self.form.moving)
        idle = self.space.mT @ move
        space = self.space + torch.nn.functional.pad(move - self.space @ idle, (fixed, 0))
        turn = self.rotation[..., p:] @ tilt.reshape(len(point), levels, p)
        return self.coefficients + change, space, self.rotation + torch.nn.functional.pad(turn, (0, levels)), idle

    def residual(self, coefficients: Tensor, frame: Tensor) -> Tensor:
        """y less the regressors' part and the level, [batch, 1, firm, time]."""
        k = self.sample.variables.shape[1] - 1
        level = (frame[..., self.form.factors :] @ coefficients[:, k:, None]).mT
        return self.sample.pattern.observed(self.sample.residual(coefficients[:, :k]) - level)[:, None]

    def loadings(self) -> Tensor:
        """[batch, firm, p], or zero for a firm that says nothing of the factors."""
        frame = self.space @ self.rotation
        projection = Projection.of(frame[..., : self.form.factors], self.sample.pattern)
        return projection.loadings(self.residual(self.coefficients, frame))[:, 0] * (projection.spare > 0)

    def maximise(self, wanted: Tensor, iterations: int) -> tuple["SubspaceReparameterisation", OptimizeResult]:
        """Anchored at the nearest minimum. The result's value is the log-likelihood but for a constant."""
        left = regression(self.form, self.sample, self.space @ self.rotation)[0][:, :-1]
        tilted = left[:, left.shape[1] - self.form.levels :, None] * self.loadings().mT[:, None, ..., None]
        dense = cross_products(torch.cat([left, tilted.flatten(1, 2)], 1)) / self.variance[:, None, None]
        size, free, origin = dense.shape[-1], self.free, self.origin
        inverse = torch.diag_embed(torch.nn.functional.pad(1 / self.stiffness.flatten(1), (size, 0)) * free)
        inverse[:, :size, :size] = inverse_on(dense + torch.diag_embed(1e-10 * diagonal(dense) + 1), free[:, :size])
        reach, nobs = origin.masked_fill(free, torch.inf), self.sample.pattern.nobs
        result = maximise(objective, self, Start(origin, Bounds(-reach, reach), wanted, inverse), nobs, iterations)

        _, moved, rotation, _ = self.read(result.point)
        space = orthonormal_columns(moved, present_periods(self.sample.pattern))
        rotation = orthonormal_columns(space.mT @ moved @ rotation, torch.ones_like(rotation[..., 0], dtype=torch.bool))
        reparam = SubspaceReparameterisation.at(self.form, self.sample, self.resolution, space, rotation)
        return reparam, result._replace(value=-0.5 * nobs * reparam.variance.log())

    def frame(self, sample: Sample) -> Tensor:
        """The factors and the level's direction, with the gradients of a minimum in this copy of the sample."""
        point = self.origin
        if sample.variables.requires_grad and self.form.moving:
            point = derivatives.implicit(_definite, point, self._replace(sample=sample), self.free)
        _, space, rotation, _ = self.read(point)
        return space @ rotation

    def influence(self) -> Tensor:
        """The weights [batch, k, firm, time] with which the slopes' errors sum ε.

        With few periods the loadings' noise never averages out, and the Hessian H is less than the cross products of
        the Jacobian J. The weights are JH⁻¹, not J(J′J)⁻¹ (Ahn, Lee and Schmidt 2001).
        """
        (p, _, _), k, loadings = self.form, self.sample.variables.shape[1] - 1, self.loadings()
        inverse = inverse_on(-derivatives.hessian(_definite, self.origin, self), self.free)[:, :k]

        def errors(step: Tensor) -> Tensor:
            coefficients, space, rotation, _ = self.read((step[:, None] @ inverse)[:, 0])
            frame = space @ rotation
            return self.residual(coefficients, frame)[:, 0] - loadings @ frame[..., :p].mT

        slopes = derivatives.scores(errors, self.origin[:, :k]).movedim(-1, 1) / -self.variance[:, None, None, None]
        pattern = self.sample.pattern
        return Projection.of((self.space @ self.rotation)[..., :p], pattern).outside(pattern.observed(slopes))


def objective(point: Tensor, reparam: SubspaceReparameterisation) -> Tensor:
    coefficients, space, rotation, idle = reparam.read(point)
    frame = space @ rotation
    projection = Projection.of(frame[..., : reparam.form.factors], reparam.sample.pattern)
    squares = projection.outside(reparam.residual(coefficients, frame)).square().sum((1, 2, 3))
    return -0.5 * (squares / reparam.variance + (reparam.stiffness.amax(1, keepdim=True) * idle.square()).sum((1, 2)))


def _definite(point: Tensor, reparam: SubspaceReparameterisation) -> Tensor:
    """A period with no more firms than factors leaves the objective flat in a direction that nothing uses."""
    return objective(point, reparam) - 1e-10 * point.square().sum(-1)


def regression(form: FactorForm, sample: Sample, frame: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What the factors leave of [X, level, y], the coefficients, and the sum of squares."""
    variables, pattern = sample.variables, sample.pattern
    level = pattern.observed(frame[..., form.factors :].mT[:, :, None].expand(-1, -1, *variables.shape[2:]))
    columns = torch.cat([variables[:, :-1], level, variables[:, -1:]], 1)
    left = Projection.of(frame[..., : form.factors], pattern).outside(columns)
    return left, *least_squares(cross_products(left))
