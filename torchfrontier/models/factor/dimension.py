"""How many factors there can be, and the test of Kneip, Sickles and Song for how many there are."""

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.factor.components import PrincipalComponents
from torchfrontier.models.factor.regression import coefficient_count
from torchfrontier.models.linear.least_squares import orthonormal, project

CRITICAL = 2.326
"""The upper 1% point of the normal distribution."""


def most_factors(pattern: ObservationPattern, k: int) -> Tensor:
    """[batch]: the largest dimension that leaves degrees of freedom for k slopes and the noise."""
    candidates = torch.arange(1, pattern.mask.shape[-1] + 1, device=pattern.mask.device)
    left = pattern.nobs[:, None] - coefficient_count(pattern, candidates.expand(len(pattern.mask), -1)) - k
    fewer = (candidates < pattern.counts.amax(-1, keepdim=True)) & (candidates < pattern.firms[:, None] - 1)
    return ((left > 0) & fewer).cumprod(-1).sum(-1)


def complete_statistics(components: PrincipalComponents, smoother: Tensor, variance: Tensor, firms: Tensor) -> Tensor:
    """C(l) for l = 1…T, [batch, l], where Pₗ projects off the first l components of the smoothed residuals:

    C(l) = (n Σ_{r>l} λᵣ − (n − 1) s² tr(ZPₗZ)) / (s² √(2n tr((ZPₗZ)²)))
    """
    smoothed = smoother @ components.vectors
    products = smoothed.mT @ smoothed  # γᵣ′Z²γₛ, whose block beyond l has the eigenvalues of ZPₗZ
    squares = 2 * products.square().triu_().sum(-1) - diagonal(products).square()
    terms = torch.stack([components.values, diagonal(products), squares])
    left, trace, trace_of_square = torch.nn.functional.pad(terms[..., 1:], (0, 1)).flip(-1).cumsum(-1).flip(-1)
    n = firms[:, None]
    statistics: Tensor = (n * left / variance[:, None] - (n - 1) * trace) / (2 * n * trace_of_square).sqrt()
    return statistics


def dimension_sums(centred: Tensor, functions: Tensor, smoothers: Tensor, pattern: ObservationPattern) -> Tensor:
    """[batch, 3]: Σᵢ‖PᵢZᵢrᵢ‖², and the traces of ZᵢPᵢZᵢ and of its square, with each firm's own Z and P.

    centred: r, [batch, firm, time]. functions: the factors before smoothing, [batch, time, r].
    smoothers: Zᵢ, [batch, firm, time, time].
    """
    basis = orthonormal((smoothers @ functions[:, None]).unbind(-1), pattern.mask)
    smoothed = (centred[:, :, None] @ smoothers).transpose(1, 2)
    left = smoothers - basis.mT @ (basis @ smoothers)
    parts = smoothed - project(smoothed, basis), left, left.mT @ left
    return torch.stack([part.square().sum((1, 2, 3)) for part in parts], -1)


def gapped_statistic(sums: Tensor, variance: Tensor, dof_correction: Tensor) -> Tensor:
    """C(l) for one l: the standardised excess of those squares over their mean under noise."""
    squares, trace, trace_of_square = sums.unbind(-1)
    return (squares / variance - dof_correction * trace) / (2 * trace_of_square).sqrt()


def first_accepted(statistics: Tensor, most: Tensor) -> Tensor:
    """The first l that the test accepts, or `most` if there is none before it."""
    return torch.minimum((statistics >= CRITICAL).cumprod(-1).sum(-1) + 1, most)
