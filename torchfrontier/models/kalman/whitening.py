"""What the search keeps of the data, and generalised least squares on it for given variances."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.compiled.backend import TwoForms, needs_graph
from torchfrontier.core.compiled.packing import Kernel, Packed
from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import cross_products, least_squares
from torchfrontier.core.optimise.derivatives import Objective
from torchfrontier.core.optimise.variances import VarianceReparameterisation
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Problem
from torchfrontier.core.sample import Sample
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.kalman import compiled, cosine, likelihood, sine
from torchfrontier.models.kalman.dynamics import Dynamics
from torchfrontier.models.linear.projection import polynomial_basis

_LONGEST_TRANSFORM = 512
"""Beyond this many periods the recursion, whose cost is linear in them, is cheaper than a change of basis."""


class KalmanData(NamedTuple):
    """The variables are the constant if the model has one, the regressors, and the response."""

    dynamics: Dynamics
    gram: Tensor  # of what constant effects, or lines, leave of the regressors and the response
    nobs: Tensor  # rows in the likelihood: all but each firm's first d
    periods: Tensor
    resolution: Tensor
    spectra: Tensor | None  # after a change of basis: [batch, frequency, variable, variable]
    series: Tensor | None  # [batch, time, variable, firm]; differenced beside spectra
    mask: Tensor | None  # [batch, time, 1, firm], for the recursion
    packed: Packed | None  # the cosines' spectra or else the rows. Without derivatives, rows need nothing else.
    weights: Tensor | None  # [batch, 1, 1, firm]
    reparam: VarianceReparameterisation | None = None
    full_rank: Tensor | None = None  # of the filtered regressors, where that depends on ρ

    @property
    def in_cosines(self) -> bool:
        return self.spectra is not None and local_level(self.dynamics)

    @property
    def least(self) -> Tensor:
        """The smallest variance that can be told from zero."""
        return self.resolution.square() / self.periods


def transformed(dynamics: Dynamics, pattern: ObservationPattern) -> bool:
    """Whether a change of basis replaces the recursion."""
    plain = dynamics.diffuse > 0 and not dynamics.square_root and dynamics.prior_variance is None
    return plain and pattern.complete and dynamics.diffuse < pattern.mask.shape[-1] <= _LONGEST_TRANSFORM


def in_cosines(dynamics: Dynamics, pattern: ObservationPattern) -> bool:
    return local_level(dynamics) and transformed(dynamics, pattern)


def local_level(dynamics: Dynamics) -> bool:
    return dynamics.diffuse == 1 and not dynamics.free_rho


def statistics(dynamics: Dynamics, sample: Sample) -> SufficientStatistics:
    variables, pattern, _ = sample
    if in_cosines(dynamics, pattern):
        spectra = cosine.spectral_cross_products(variables)
        return SufficientStatistics(spectra.sum(1), sums=spectra)
    if dynamics.intercept:
        gram = cross_products(pattern.weighted(variables, 0.5))
        variables = torch.cat([pattern.mask[:, None].expand_as(variables[:, :1]).double(), variables], 1)
    else:
        gram = polynomial_basis(int(dynamics.has_slope and not dynamics.free_rho)).statistics(sample).gram
    series = pattern.weighted(variables, 0.5).movedim(-1, 1).contiguous()
    if not transformed(dynamics, pattern):
        return SufficientStatistics(gram, series=series)
    series = series.diff(dim=1) if dynamics.has_slope else series
    spectra = sine.spectral_cross_products(series, free_rho=dynamics.free_rho)
    return SufficientStatistics(gram, spectra, series if dynamics.has_slope else None)


def summarise(dynamics: Dynamics, problem: Problem) -> KalmanData:
    (gram, spectra, series, packed), pattern = problem.statistics, problem.pattern
    mask = pattern.mask.mT[:, :, None].contiguous().double() if spectra is None and series is not None else None
    nobs = pattern.nobs - diffuse_states(dynamics, pattern)
    weights = None if pattern.weights is None else pattern.weights[:, None, None]
    return KalmanData(dynamics, gram, nobs, pattern.periods, problem.resolution, spectra, series, mask, packed, weights)


def diffuse_states(dynamics: Dynamics, pattern: ObservationPattern) -> Tensor:
    return pattern.total(pattern.counts.clamp_max(dynamics.diffuse))


def whiten(variances: Tensor, rho: Tensor | None, data: KalmanData) -> tuple[Tensor, Tensor]:
    """Σ ηη′/F over the variables' one-step errors, and Σ log F, for each of several candidates.

    variances: [batch, candidate, variance]. rho: [batch, candidate, 1].
    """
    dynamics, spectra = data.dynamics, data.spectra
    if data.packed is not None and not data.in_cosines and not needs_graph(variances, data.gram):
        return compiled.cross_products(dynamics, data.packed, variances, rho)
    if spectra is None:
        assert data.series is not None and data.mask is not None
        model = dynamics.state_space(variances[:, :, None, None], None if rho is None else rho[:, :, None, None])
        series, mask = data.series.movedim(1, -1)[:, None], data.mask.movedim(1, -1)[:, None]
        return likelihood.cross_products(series, mask, model, data.weights)
    if local_level(dynamics):
        eigenvalues = cosine.eigenvalues(spectra.shape[1] + 1, spectra)
        density = torch.addcmul(variances[..., 1:], variances[..., :1], eigenvalues)
        gram = ((eigenvalues / density) @ spectra.flatten(2)).unflatten(-1, spectra.shape[2:])
        log_determinant = density.log().sum(-1)
    else:
        gram, log_determinant = sine.cross_products(spectra, data.series, dynamics.state_space(variances, rho))
    return gram, log_determinant * (data.nobs / (data.periods - dynamics.diffuse))[:, None]


def whiten_one(variances: Tensor, rho: Tensor | None, data: KalmanData) -> tuple[Tensor, Tensor]:
    """The same without the candidates' axis."""
    gram, log_determinant = whiten(variances[:, None], None if rho is None else rho[:, None], data)
    return gram[:, 0], log_determinant[:, 0]


def of_residual(variances: Tensor, rho: Tensor | None, data: KalmanData) -> KalmanData:
    """The summary of the best residual alone, which gives the same likelihood and gradient from a far smaller graph.

    The slopes are optimal at each point, so their own movement does not matter to first order.
    """
    assert data.series is not None
    with torch.no_grad():
        beta, _ = least_squares(whiten_one(variances, rho, data)[0])
    *regressors, residual = data.series.split(1, 2)
    for slope, regressor in zip(beta.unbind(-1), regressors, strict=True):
        residual = torch.addcmul(residual, slope[:, None, None, None], regressor, value=-1)
    return data._replace(series=residual)


def with_kernel(tensors: Objective, decoded: Callable[[Tensor, KalmanData], tuple[Tensor, Tensor | None]]) -> TwoForms:
    """A search's objective. decoded: the variances and ρ at a point."""

    def kernel(data: KalmanData) -> Kernel | None:
        if data.packed is None:
            return None
        units = torch.zeros_like(data.nobs[:, None]) if data.reparam is None else data.reparam.unit
        numbers = torch.cat(
            [torch.stack([data.nobs, data.periods, data.least], 1), pad(units, (0, 3 - units.shape[1]))], 1
        )
        return compiled.searched(data.dynamics, data.packed, numbers, in_cosines=data.in_cosines)._replace(
            shared=shared, source=data
        )

    def shared(kernel: Kernel, point: Tensor) -> Kernel:
        data = kernel.source
        beta, squares = least_squares(whiten_one(*decoded(point, data), data)[0])
        scale = torch.maximum(squares / data.nobs, data.least) if point.shape[1] == 1 else torch.ones_like(squares)
        return kernel._replace(numbers=torch.cat([kernel.numbers, scale[:, None], beta], 1), shared=None)

    return TwoForms(tensors, kernel)


def members_at_once(data: KalmanData, candidates: int = 1) -> int:
    if data.packed is not None:
        return items_per_block("copies", candidates * data.gram[0].numel(), data.gram.device)
    if data.spectra is not None:
        return items_per_block("recursion", data.spectra.shape[1] * 4 * candidates, data.spectra.device)
    assert data.series is not None
    return items_per_block("recursion", data.series[0].numel() * -(-candidates // 8), data.series.device)
