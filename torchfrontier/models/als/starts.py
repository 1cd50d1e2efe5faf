"""The lowest sum of squares from several starts."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import split
from torchfrontier.core.numerics.linalg import cross_products, identity_like, least_squares
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import highest_with, side_by_side
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Sample
from torchfrontier.models.als.projection import Projection, orthonormal_columns
from torchfrontier.models.als.reparameterisation import FactorForm, SubspaceReparameterisation
from torchfrontier.models.factor.base import centred
from torchfrontier.models.factor.components import principal
from torchfrontier.models.factor.regression import period_means, present_periods

_ROUGH = 30
"""The steps from each start, after which only the best goes on."""


def lowest(
    form: FactorForm, sample: Sample, resolution: Tensor, usable: Tensor, iterations: int
) -> tuple[SubspaceReparameterisation, OptimizeResult]:
    """The best minimum from several starts, which run side by side on the batch axis."""
    few = _condensed(sample)
    starts = _starts(form, few)
    if not form.moving:
        reparam = SubspaceReparameterisation.at(form, sample, resolution, *starts[0])
        return reparam, OptimizeResult(
            reparam.origin, reparam.variance, usable, torch.zeros_like(usable, dtype=torch.long)
        )

    def roughly(
        start: tuple[Tensor, Tensor], data: tuple[Sample, Tensor, Tensor]
    ) -> tuple[OptimizeResult, SubspaceReparameterisation]:
        return SubspaceReparameterisation.at(form, *data[:2], *start).maximise(data[2], min(_ROUGH, iterations))[::-1]

    best, reparam = highest_with(split(side_by_side(roughly, starts, (few, resolution, usable), "copies"), len(starts)))
    reparam, result = SubspaceReparameterisation.at(form, sample, resolution, reparam.space, reparam.rotation).maximise(
        usable, iterations
    )
    return reparam, result._replace(iterations=best.iterations + result.iterations)


def _condensed(sample: Sample) -> Sample:
    """A complete panel's minima depend only on the mean and covariance of its firms, which a few made-up ones share."""
    _, variables, firms, periods = sample.variables.shape
    size = variables * periods
    if not sample.pattern.complete or firms < 4 * size:
        return sample
    series = sample.variables.transpose(1, 2).flatten(2)
    mean = series.mean(1, keepdim=True)
    components = principal(cross_products((series - mean).mT) / firms, torch.ones_like(mean[:, 0], dtype=torch.bool))
    spokes = (size * components.values[..., None]).sqrt() * components.vectors.mT
    made = torch.cat([mean + spokes, mean - spokes], 1).unflatten(2, (variables, periods)).transpose(1, 2).contiguous()
    return Sample(made, ObservationPattern.of(torch.ones_like(made[:, 0], dtype=torch.bool)))


def _starts(form: FactorForm, sample: Sample) -> list[tuple[Tensor, Tensor]]:
    """Principal components of the residuals of three regressions: with firm and period effects, firm effects, none.

    With an intercept, the factors may follow how firms differ or how their mean moves, and each gives a start.
    """
    pattern, present = sample.pattern, present_periods(sample.pattern)
    constant = orthonormal_columns(present[..., None].double(), present)
    within, fixed = Projection.of(constant, pattern), constant[..., : form.fixed]

    def start(variables: Tensor, *, of_differences: bool) -> tuple[Tensor, Tensor]:
        residual = sample.residual(least_squares(cross_products(variables))[0])[:, None]
        mean = period_means(residual, pattern)
        differences = pattern.observed(residual - mean)
        # A gap is filled with the firm's usual difference from the mean.
        usual = firm_means(differences, pattern)
        differences = torch.where(pattern.mask[:, None], differences, usual * present[:, None, None])[:, 0]
        series = differences if of_differences else differences + mean[:, 0] * (pattern.counts > 0)[..., None]
        series = series - series @ fixed @ fixed.mT
        space = torch.cat([fixed, principal(series.mT @ series, present).vectors], -1)
        space = torch.nn.functional.pad(space, (0, form.factors))[..., : form.fixed + form.moving]
        space = orthonormal_columns(space, present)
        scores = cross_products((differences @ space).mT)
        if not form.levels:
            return space, identity_like(scores).expand_as(scores)
        return space, principal(scores, torch.ones_like(scores[..., 0], dtype=torch.bool)).vectors

    two_way = within.outside(centred(sample))
    return [
        start(within.outside(sample.variables), of_differences=False),
        start(two_way, of_differences=True),
        start(sample.variables, of_differences=False),
    ]
