"""A panel made ready for estimation: masked cells zeroed, the sign of a cost frontier reversed, units removed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import Record, map_tensors
from torchfrontier.core.numerics.linalg import cholesky, cross_products, diagonal, identity_like, inverse_factor, matvec
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.statistics import SufficientStatistics, over_tiles
from torchfrontier.core.terms import DesignScaling

COLLINEAR = 1e-12
"""A regressor is collinear if the others leave less than this share of its variance."""
FINEST = 1e-6
"""The smallest standard deviation that sums of squares in float64 resolve, relative to the response's."""


class Observations(NamedTuple):
    """Some members of a panel, in the data's units, sign and dtype. Unobserved cells may hold anything.

    Attributes
    ----------
    y : Tensor
        [batch, firm, time].
    x : Tensor
        [batch, firm, time, k].
    z : Tensor
        [batch, firm, time, m].
    pattern : ObservationPattern
        Which cells are observed.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> y, x = torch.zeros(1, 2, 2), torch.zeros(1, 2, 2, 1)
    >>> extend.Observations(y, x, x[..., :0], pattern).pattern.firms.tolist()
    [2.0]
    """

    y: Tensor
    x: Tensor
    z: Tensor
    pattern: ObservationPattern


class Sample(NamedTuple):
    """What a model estimates from. It is always float64, and always a production frontier.

    Attributes
    ----------
    variables : Tensor
        [batch, k + 1, firm, time]: the orthonormal regressors, then the response, and zero where unobserved.
    pattern : ObservationPattern
        Which cells are observed.
    designs : dict
        Those of parameters with terms.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> extend.Sample(torch.ones(1, 2, 2, 2), pattern).residual(torch.tensor([[0.5]])).tolist()
    [[[0.5, 0.5], [0.5, 0.5]]]
    """

    variables: Tensor
    pattern: ObservationPattern
    designs: dict[str, Tensor] = {}  # noqa: RUF012 - of parameters with terms: [batch, column, firm, time]

    @property
    def nobs(self) -> Tensor:
        return self.pattern.nobs

    def residual(self, slopes: Tensor) -> Tensor:
        """y − Xβ, [batch, firm, time]."""
        return (combination(slopes)[:, None] @ self.variables.flatten(2)).view_as(self.variables[:, -1])


def combination(slopes: Tensor) -> Tensor:
    """[−β, 1], which turns the variables into y − Xβ."""
    return torch.nn.functional.pad(-slopes, (0, 1), value=1.0)


class Scaling(NamedTuple):
    """The map [x, y] = mean + factor · standardised, with a lower triangular factor.

    Standardised regressors are orthonormal, and the standardised response is the scaled residual of pooled least
    squares. Units, origins and correlations among regressors therefore never reach a model. The map is a constant
    as far as gradients go, which is exact, since no estimate depends on it.
    """

    mean: Tensor  # [batch, k + 1]
    factor: Tensor  # [batch, k + 1, k + 1]
    rounding: Tensor  # [batch, k + 1]: the rounding error of each variable, in its own units
    finite: Tensor  # [batch]
    varies: Tensor  # [batch]: the response is not constant
    full_rank: Tensor  # [batch]
    designs: dict[str, DesignScaling]  # of the parameters that have terms

    @staticmethod
    def of(mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> "Scaling":
        variance = diagonal(covariance)
        rounding = 4 * torch.finfo(dtype).eps * (mean.square() + variance).sqrt()
        # The response's own pivot is only a unit. Lifting it keeps the factor usable when the regressors fit exactly.
        lifted = covariance.clone()
        lifted[:, -1, -1] *= 1 + 1e-8
        factor, definite = cholesky(lifted)
        independent = diagonal(factor).square() > torch.maximum(COLLINEAR * variance, rounding.square())
        full_rank = definite & independent[:, :-1].all(-1)
        factor = torch.where(full_rank[:, None, None], factor, identity_like(factor))
        varies = variance[:, -1].sqrt() > rounding[:, -1]
        return Scaling(mean, factor, rounding, variance.isfinite().all(-1), varies, full_rank, {})

    @property
    def scale(self) -> Tensor:
        """The unit of the standardised response."""
        return self.factor[:, -1, -1]

    @property
    def resolution(self) -> Tensor:
        """The smallest standardised standard deviation that can be told from zero."""
        return (self.rounding[:, -1] / self.scale).clamp_min(FINEST)

    def whitening(self, *, cost: bool) -> "Whitening":
        """A cost frontier becomes the production frontier of (−y, −x)."""
        matrix = inverse_factor(self.factor) * (-1 if cost else 1)
        return Whitening(matrix[..., :-1].contiguous(), matrix[:, -1, -1:], -matrix @ self.mean[..., None])

    def slopes(self) -> tuple[Tensor, Tensor]:
        """(A, b) such that the slopes in the data's units are A · standardised slopes + b."""
        inverse = inverse_factor(self.factor[:, :-1, :-1]).mT
        return inverse * self.scale[:, None, None], matvec(inverse, self.factor[:, -1, :-1])

    def identifies(self, gram: Tensor, nobs: Tensor) -> Tensor:
        """Whether the standardised regressors keep full rank in what a model leaves of their cross products."""
        factor, definite = cholesky(gram[:, :-1, :-1])
        rounding = (self.rounding / diagonal(self.factor))[:, :-1]
        left = diagonal(factor).square() / nobs[:, None]
        return self.full_rank & definite & (left > rounding.square().clamp_min(COLLINEAR)).all(-1)


class Whitening(NamedTuple):
    """The inverse of a `Scaling`. Being triangular, it uses y for the last variable only."""

    of_x: Tensor  # [batch, k + 1, k]
    of_y: Tensor  # [batch, 1]
    offset: Tensor  # [batch, k + 1, 1]

    def apply(self, y: Tensor, x: Tensor, pattern: ObservationPattern) -> Sample:
        variables = torch.baddbmm(self.offset, self.of_x, x.flatten(1, 2).double().mT)
        variables[:, -1].addcmul_(self.of_y, y.flatten(1).double())
        variables = variables.unflatten(-1, y.shape[1:])
        return Sample(variables if pattern.complete else variables.masked_fill_(~pattern.mask[:, None], 0.0), pattern)


def all_rows(sample: Sample) -> SufficientStatistics:
    """For a model that no summary serves: the cross products, and the rows as they are."""
    return SufficientStatistics(
        cross_products(sample.pattern.weighted(sample.variables, 0.5)), series=sample.variables.mT
    )


def standardised_statistics(
    function: Callable[[Sample], SufficientStatistics],
    observations: Observations,
    *,
    cost: bool,
    quadratic: bool = False,
) -> tuple[SufficientStatistics, Scaling]:
    """A function's statistics of the standardised data. One pass finds the scaling, and a second applies it.

    quadratic: they are only cross products, which adding constants to the variables leaves alone. They can
        then be taken in the first pass and standardised afterwards, unless that would cancel too many digits.
    """
    y, x, _, pattern = observations
    mean, covariance, early = moments(y, x, pattern, function if quadratic else None)
    scaling = Scaling.of(mean, covariance, y.dtype)
    if early is not None and (statistics := whitened(early, scaling, covariance)) is not None:
        return statistics, scaling

    def tile(y: Tensor, x: Tensor, pattern: ObservationPattern, whitening: Whitening) -> tuple[SufficientStatistics]:
        return (function(whitening.apply(y, x, pattern)),)

    return over_tiles(tile, y, x, pattern, scaling.whitening(cost=cost))[0], scaling


def whitened(products: Record, scaling: Scaling, covariance: Tensor) -> Record | None:
    """Cross products of the variables as those of the standardised ones, unless that would lose digits."""
    matrix = inverse_factor(scaling.factor)
    cancellation = matvec(matrix.abs(), diagonal(covariance).sqrt()).square().amax(-1)
    return (
        None if (scaling.full_rank & (cancellation > 100)).any() else map_tensors(partial(_congruent, matrix), products)
    )


def _congruent(matrix: Tensor, products: Tensor) -> Tensor:
    """M S M′ for each symmetric S in [batch, ..., k + 1, k + 1]."""
    batch, size = matrix.shape[:2]
    half = matrix @ products.flatten(1, -2).mT
    whole = matrix @ half.view(batch, half.shape[-1], size).mT
    return whole.view(batch, size, size, *products.shape[1:-2]).movedim((1, 2), (-2, -1))


def moments(
    y: Tensor, x: Tensor, pattern: ObservationPattern, also: Callable[[Sample], SufficientStatistics] | None = None
) -> tuple[Tensor, Tensor, SufficientStatistics | None]:
    """The mean [batch, k + 1] and the covariance of [x, y] over the observed cells, and other statistics on the way."""
    # Sums are taken about an observed cell, which keeps their digits however far from zero the data lie.
    firm = pattern.counts.argmax(-1)
    members = torch.arange(len(y), device=y.device)
    period = pattern.mask[members, 0 if pattern.complete else firm].byte().argmax(-1)
    origin = torch.cat([x[members, firm, period], y[members, firm, period, None]], -1).detach().double()

    def tile(y: Tensor, x: Tensor, pattern: ObservationPattern, origin: Tensor) -> tuple[SufficientStatistics, ...]:
        shifted = pattern.observed(torch.cat([x.movedim(-1, 1), y[:, None]], 1).double().sub_(origin))
        pooled = SufficientStatistics(
            cross_products(pattern.weighted(shifted.detach(), 0.5)), pattern.weighted(shifted.detach()).sum((-2, -1))
        )
        return (pooled,) if also is None else (pooled, also(Sample(shifted, pattern)))

    (gram, sums, *_), *others = over_tiles(tile, y, x, pattern, origin[..., None, None])
    assert sums is not None
    shift = sums / pattern.nobs[:, None]
    covariance = gram / pattern.nobs[:, None, None] - shift[:, :, None] * shift[:, None, :]
    return origin + shift, covariance, others[0] if others else None


def residual_of(observations: Observations, intercept: Tensor | None, slopes: Tensor, *, cost: bool) -> Tensor:
    """y − α − Xβ in float64, reversed for a cost frontier, and zero where unobserved."""
    y, x, _, pattern = observations
    if not pattern.complete and slopes.requires_grad:  # what lies under the mask must not reach a gradient
        x = torch.where(pattern.mask[..., None], x, 0.0)
    residual = torch.baddbmm(y.flatten(1)[:, None].double(), slopes[:, None], x.flatten(1, 2).double().mT, alpha=-1)
    residual = residual.view(y.shape) if intercept is None else residual.view(y.shape) - intercept[:, None, None]
    return pattern.observed(-residual if cost else residual)
