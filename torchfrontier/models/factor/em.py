"""The EM algorithm for the factor model with gaps, with the loadings as the missing data.

The loadings' mean and covariance are estimated too, and folded back into the model (Liu, Rubin and Wu 1998). Where the
factors stand clear of the noise, each step then gains more than a digit.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.linalg import identity_like
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.factor.reparameterisation import Factors

_FEWEST, _MOST = 8, 20
"""Steps. What has not settled by then is better left to the optimiser."""
_SETTLED = 1e-9
"""The largest move of a step, in units of the noise."""


def fixed_point(
    model: Factors, values: Tensor, pattern: ObservationPattern, wanted: Tensor, iterations: int
) -> tuple[Factors, OptimizeResult]:
    """Where the steps lead, and whether they settled there. The result has no point and no value."""
    seen, nobs, squares = pattern.mask.double(), pattern.nobs[:, None, None], values.square().sum((1, 2), keepdim=True)
    present = seen.amax(-1)[:, None]
    shares = present / present.sum(-1, keepdim=True)
    paths, variance = torch.cat([model.common[..., None], model.functions], -1), model.noise.square()[:, None, None]
    width = paths.shape[-1]
    identity = identity_like(paths)
    prior, unseen = identity[1:, 1:].flatten(), (1 - seen.amax(1))[..., None] * identity.flatten()

    def step(paths: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """paths: β₀ and the functions, [batch, time, 1 + r], which are the coefficients on 1 and the loadings."""
        common, functions = paths[..., :1], paths[..., 1:]
        weighted = functions / variance
        precision = torch.baddbmm(prior, seen, (weighted[..., None] * functions[..., None, :]).flatten(2))
        doubt = torch.linalg.inv_ex(precision.unflatten(-1, (width - 1, width - 1))).inverse
        loadings = doubt @ (torch.addcmul(values, seen, common.mT, value=-1) @ weighted)[..., None]
        means = pad(loadings, (0, 0, 1, 0), value=1.0)
        moments = torch.addcmul(pad(doubt, (1, 0, 1, 0)), means, means.mT).flatten(2)

        gram, sums = torch.baddbmm(unseen, seen.mT, moments).unflatten(-1, (width, width)), values.mT @ means[..., 0]
        paths = torch.linalg.solve_ex(gram, sums[..., None]).result[..., 0]
        left = torch.baddbmm(squares, paths.flatten(1)[:, None], sums.flatten(1)[..., None], alpha=-1)
        return paths @ torch.linalg.cholesky_ex((shares @ moments).view(-1, width, width)).L, left / nobs

    going, steps = wanted, torch.zeros_like(wanted, dtype=torch.long)
    for taken in range(1, min(_MOST, iterations) + 1 if wanted.any() else 0):
        before, (paths, variance) = paths, step(paths, variance)
        if taken >= _FEWEST and taken % 2 == 0:
            steps = steps.masked_fill(going, taken)
            going = going & ~((paths - before).square().amax((1, 2)) < _SETTLED**2 * variance[:, 0, 0])
            if not going.any():
                break
    found = Factors(paths[..., 0], paths[..., 1:], variance[:, 0, 0].sqrt())
    return found, OptimizeResult(paths[:, 0, :0], torch.full_like(found.noise, torch.nan), wanted ^ going, steps)
