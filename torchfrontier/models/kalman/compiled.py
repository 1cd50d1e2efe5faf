"""Handing tensors to the kernels, which are imported when they are first wanted."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import WIDTH, Kernel, Packed, RowsKept, abreast, array
from torchfrontier.core.compiled.threads import in_threads
from torchfrontier.core.numerics.linalg import inverse_factor
from torchfrontier.core.sample import Observations, Scaling, whitened
from torchfrontier.models.kalman import cosine
from torchfrontier.models.kalman.dynamics import DYNAMICS, Dynamics
from torchfrontier.models.kalman.gains import StateSpace


def exists(dynamics: Dynamics) -> bool:
    """The approximate start and the square-root form are about how tensors round."""
    return dynamics.prior_variance is None and not dynamics.square_root


def standardised(observations: Observations, scaling: Scaling | None, *, cost: bool) -> tuple[Packed, Scaling]:
    """By the given scaling, or else by their own."""
    from torchfrontier.core.compiled import cells

    y, x, _, pattern = observations
    if scaling is None:
        packed, mean, covariance = cells.pack_with_moments(y, x, pattern.mask, RowsKept.SPAN)
        scaling = Scaling.of(mean, covariance, y.dtype)
    else:
        packed = cells.pack(y, x, pattern.mask, RowsKept.SPAN)
    cells.standardise(packed, scaling.mean, inverse_factor(scaling.factor) * (-1 if cost else 1))
    return packed, scaling


def gram(dynamics: Dynamics, packed: Packed) -> Tensor:
    """Without shocks the filter is a regression on nothing, on a constant, or on a line for each firm."""
    lines = dynamics.has_slope and not dynamics.free_rho
    plain = DYNAMICS["stationary_ar1" if dynamics.intercept else "drift" if lines else "level"]._replace(free_rho=False)
    space = torch.from_numpy(np.tile([1.0, 0.0, 0.0, float(not dynamics.intercept)], (len(packed.members), 1, 1)))
    return _cross_products(plain, packed, space)[0][:, 0]


def cross_products(dynamics: Dynamics, packed: Packed, variances: Tensor, rho: Tensor | None) -> tuple[Tensor, Tensor]:
    return _cross_products(dynamics, packed, _spaces(variances, rho))


def loglik(dynamics: Dynamics, packed: Packed) -> Kernel:
    from torchfrontier.models.kalman import kernel

    return Kernel(kernel.loglik, packed, packed.no_numbers, _options(dynamics), effort=3)


def searched(dynamics: Dynamics, packed: Packed, numbers: Tensor, *, in_cosines: bool) -> Kernel:
    from torchfrontier.models.kalman import cosine_kernel, kernel

    return Kernel((cosine_kernel if in_cosines else kernel).searched, packed, numbers, _options(dynamics), effort=2)


def smoothed(residual: Tensor, mask: Tensor, model: StateSpace, *, variances: bool) -> Tensor:
    """[1 or 2, batch, firm, time]: the level's mean, and its variance if that is wanted."""
    out, nothing = np.zeros((1 + variances, *residual.shape)), residual.new_empty(*residual.shape, 0)
    _smooth((residual, nothing, mask), residual.new_zeros(len(residual), 1), model, out)
    return torch.from_numpy(out)


def scores(observations: Observations, frontiers: Tensor, model: StateSpace, *, cost: bool) -> tuple[Tensor, Tensor]:
    """Effects and efficiency as they are presented. frontiers: the intercept and the slopes."""
    from torchfrontier.models.kalman import score_kernel

    (y, x, _, pattern), sign = observations, -1.0 if cost else 1.0
    effect, efficiency = np.empty(y.shape), np.empty(y.shape)
    _smooth((y, x, pattern.mask), frontiers, model, effect[None])
    in_threads(score_kernel.against_best, len(y), 4 * y[0].numel(), array(pattern.mask), sign, effect, efficiency)
    return torch.from_numpy(effect).to(y.dtype), torch.from_numpy(efficiency).to(y.dtype)


def _smooth(data: tuple[Tensor, Tensor, Tensor], frontiers: Tensor, model: StateSpace, out: np.ndarray) -> None:
    from torchfrontier.core.compiled import cells
    from torchfrontier.models.kalman import score_kernel

    shocks = torch.cat([part for part in (*model[:3], model.start) if part is not None], -1)
    spaces, diffuse = (
        _spaces(shocks, model.rho)[:, 0],
        0 if model.stationary or model.start is not None else 1 + (model.slope is not None),
    )
    arrays = tuple(map(array, data)), array(frontiers), array(spaces), diffuse, out
    cells.over_runs(score_kernel.smoothed, data[0].shape, *arrays, effort=12)


def spectra(y: Tensor, x: Tensor) -> tuple[Tensor, Scaling]:
    """Those of a complete panel in standard units. A second pass is needed where whitening sums would lose digits."""
    origin = torch.cat([x[:, 0, 0], y[:, 0, :1]], -1).double()
    products, shift = _spectra(y, x, origin, np.empty((0, 0, 0)))
    covariance = products.sum(1) / y[0].numel() - shift[:, :, None] * shift[:, None]
    scaling = Scaling.of(origin + shift, covariance, y.dtype)
    if (found := whitened(products[:, 1:], scaling, covariance)) is None:
        found = _spectra(y, x, scaling.mean, array(inverse_factor(scaling.factor)))[0][:, 1:]
    return found, scaling


def _spectra(y: Tensor, x: Tensor, origin: Tensor, whitening: np.ndarray) -> tuple[Tensor, Tensor]:
    """For j = 0…T − 1, and the variables' means."""
    from torchfrontier.core.compiled import cells
    from torchfrontier.models.kalman import cosine_kernel

    (batch, firms, periods), size, basis = y.shape, origin.shape[1], _folded_cosines(y.shape[2])
    out = np.zeros((batch * cells.runs_in(firms), size + 1, size, 2 * basis.shape[1], WIDTH))
    arrays = array(y), array(x), array(origin), whitening, basis, out
    cells.over_runs(cosine_kernel.spectra, y.shape, *arrays, effort=size * periods / WIDTH)
    sums = torch.from_numpy(out).view(batch, -1, size + 1, size, 2, basis.shape[1] * WIDTH).sum(1)
    sums = sums.permute(0, 4, 3, 1, 2).flatten(1, 2)[:, :periods]
    return sums[:, :, :-1], sums[:, 0, -1] / (firms * periods**0.5)


@lru_cache(maxsize=8)
def _folded_cosines(periods: int) -> np.ndarray:
    half = -(-periods // 2)
    frequency = np.arange(2 * (half + -half % WIDTH))[:, None]
    basis = np.cos(np.pi * frequency * (np.arange(half) + 0.5) / periods) * np.sqrt((1 + (frequency > 0)) / periods)
    basis[:, -1] /= 1 + periods % 2  # a middle period is added to itself
    return np.ascontiguousarray((basis * (frequency < periods)).reshape(-1, WIDTH, 2, half).transpose(2, 0, 3, 1))


def packed_spectra(spectra: Tensor) -> Packed:
    batch, frequencies = spectra.shape[:2]
    eigenvalues = cosine.eigenvalues(frequencies + 1, spectra).expand(batch, -1)[..., None]
    rows = torch.nn.functional.pad(torch.cat([spectra.flatten(2), eigenvalues], -1), (0, 0, 0, -frequencies % WIDTH))
    return Packed(torch.from_numpy(np.arange(batch)), abreast(rows)[:, None])


def _cross_products(dynamics: Dynamics, packed: Packed, spaces: Tensor) -> tuple[Tensor, Tensor]:
    from torchfrontier.core.compiled import evaluation
    from torchfrontier.models.kalman import kernel

    size = packed.cells.shape[3] - 1 + dynamics.intercept
    job = Kernel(kernel.cross_products, packed, packed.no_numbers, _options(dynamics))
    log_determinant, products = evaluation.sums(job, spaces, size**2)
    return products.unflatten(-1, (size, size)), log_determinant


def _spaces(variances: Tensor, rho: Tensor | None) -> Tensor:
    three = torch.nn.functional.pad(variances, (0, 3 - variances.shape[-1]))
    return torch.cat([three, torch.ones_like(three[..., :1]) if rho is None else rho], -1)


def _options(dynamics: Dynamics) -> np.ndarray:
    return np.array([dynamics.diffuse, dynamics.free_rho, dynamics.sigmas], np.int64)
