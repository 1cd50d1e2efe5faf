"""Handing tensors to the kernels, which are imported when they are first wanted."""

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel, Packed, RowsKept, array
from torchfrontier.core.numerics.linalg import inverse_factor
from torchfrontier.core.sample import Observations, Scaling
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


def searched(dynamics: Dynamics, packed: Packed, numbers: Tensor) -> Kernel:
    from torchfrontier.models.kalman import kernel

    return Kernel(kernel.searched, packed, numbers, _options(dynamics), effort=2)


def smoothed(residual: Tensor, mask: Tensor, model: StateSpace, *, variances: bool) -> Tensor:
    """[1 or 2, batch, firm, time]: the level's mean, and its variance if that is wanted."""
    from torchfrontier.core.compiled import cells
    from torchfrontier.models.kalman import kernel

    shocks = torch.cat([part for part in model[:3] if part is not None], -1)
    out, diffuse = np.zeros((1 + variances, *residual.shape)), 0 if model.stationary else 1 + (model.slope is not None)
    spaces = array(_spaces(shocks, model.rho)[:, 0])
    cells.over_runs(kernel.smoothed, residual.shape, array(residual), array(mask), spaces, diffuse, out, effort=12)
    return torch.from_numpy(out)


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
