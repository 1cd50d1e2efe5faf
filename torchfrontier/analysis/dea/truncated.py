"""Regression with normal errors, truncated so that the response is positive, for a batch of responses.

The likelihood is concave in slopes / σ² and 1 / σ². As 1 / σ² falls to zero the response becomes exponential, and if
its tail is as long as that, the slopes have no finite estimate. Their signs and effects on the mean still do.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import log_far_mills, truncated_mean, truncated_quantile, truncated_variance
from torchfrontier.core.optimise.lbfgs import Bounds, minimise

_LEAST_PRECISION = 1e-4
"""Of the errors, as a share of that of least squares."""


class TruncatedFit(NamedTuple):
    coefficients: Tensor  # [batch, term]
    sigma: Tensor  # [batch]
    exponential: Tensor  # [batch]: whether σ is as large as the search allows
    converged: Tensor  # [batch]

    def marginal_effects(self, z: Tensor) -> Tensor:
        """[batch, term]: the derivative of the expected response, averaged over the rows."""
        return self.coefficients * truncated_variance(self._standardised(z)).mean(1, keepdim=True)

    def draw(self, z: Tensor, uniform: Tensor) -> Tensor:
        """Responses of a single fit, [draw, row]."""
        return self.sigma * truncated_quantile(self._standardised(z), uniform)

    def _standardised(self, z: Tensor) -> Tensor:
        return self.coefficients @ z.T / self.sigma[:, None]


def truncated_regression(y: Tensor, z: Tensor) -> TruncatedFit:
    """y: [batch, row], none negative. z: [row, term], of full rank."""
    rows = len(z)
    basis, triangle = torch.linalg.qr(z / math.sqrt(rows))
    basis = basis * math.sqrt(rows)
    least_squares = y @ basis / rows
    unit = (y - least_squares @ basis.T).square().mean(1, keepdim=True).sqrt()
    y = y / unit

    def evaluate(point: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log-likelihood. The gradient is the gap between the moments of the model and of the data."""
        index, precision = point[:, :-1] @ basis.T, point[:, -1:]
        sigma = precision.rsqrt()
        w = index * sigma
        value = precision * response.square() / 2 - index * response + sigma.log() + log_far_mills(w)
        mean = sigma * truncated_mean(w)
        square = sigma.square() * truncated_variance(w) + mean.square()
        return value.sum(1), torch.cat([(mean - response) @ basis, (response.square() - square).sum(1, True) / 2], 1)

    start = torch.cat([least_squares / unit, torch.ones_like(unit)], 1)
    lower = torch.cat([torch.full_like(least_squares, -torch.inf), torch.full_like(unit, _LEAST_PRECISION)], 1)
    found = minimise(
        evaluate,
        y,
        start,
        Bounds(lower, torch.full_like(lower, torch.inf)),
        _normal_covariance(start) / rows,
        noise=1e-14 * y.square().sum(1),
        iterations=300,
    )
    precision = found.point[:, -1:]
    coefficients = torch.linalg.solve_triangular(triangle, (unit * found.point[:, :-1] / precision).T, upper=True).T
    sigma = (unit * precision.rsqrt())[:, 0]
    return TruncatedFit(coefficients, sigma, precision[:, 0] <= _LEAST_PRECISION, found.converged)


def _normal_covariance(point: Tensor) -> Tensor:
    """A row's inverse information without truncation, where 1 / σ² is 1."""
    slopes = torch.diag(torch.cat([torch.ones_like(point[0, :-1]), point.new_zeros(1)]))
    return slopes + 2 * point[:, :, None] * point[:, None]
