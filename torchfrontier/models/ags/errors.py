"""The covariance of the firms' long-run levels, and the Wald statistics for whether firms are alike."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.linalg import identity_like, inverse_on
from torchfrontier.core.optimise import derivatives
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.method import Linearised
from torchfrontier.models.ags.path import Path


class LevelCovariance(NamedTuple):
    """cov φ = diag(own) + loadings · middle · loadings′, which is never formed, since firms may be many."""

    firm_specific: Tensor  # [batch, firm]
    loadings: Tensor  # [batch, firm, r]
    middle: Tensor  # [batch, r, r], symmetric but indefinite
    measured: Tensor  # [batch, firm]: the firms whose own residuals say how precise their level is

    @staticmethod
    def of(equation: Equation, linearised: Linearised, theta: Tensor, cov: Tensor) -> "LevelCovariance":
        """By the delta method, given θ and its covariance."""
        rho, counts = theta[:, equation.speeds], equation.rows.counts
        by_theta = derivatives.scores(lambda point: equation.long_run(point, linearised.constants(point)), theta)
        firm_specific, measured = linearised.variance / rho.square(), counts > 1
        # Another firm is given the variance of a single row of a typical firm.
        typical = torch.where(measured, firm_specific * counts, 0.0).sum(-1, keepdim=True) / measured.sum(
            -1, keepdim=True
        )
        m, p = linearised.shared.shape[-1], theta.shape[-1]
        middle = torch.nn.functional.pad(cov, (0, m, 0, m))
        middle[:, p:, p:] -= identity_like(middle[:, p:, p:])
        loadings = torch.cat([by_theta, linearised.shared / rho[..., None]], -1)
        return LevelCovariance(torch.where(measured, firm_specific, typical), loadings, middle, measured)

    @staticmethod
    def of_means(equation: Equation, theta: Tensor, cov: Tensor) -> "LevelCovariance":
        """For levels that are the firms' mean residuals."""
        pattern, k = equation.pattern, equation.k
        weights = torch.cat([-theta[:, :k], *([] if equation.form.dummies else [-equation.trend(theta)])], 1)
        series = equation.levels[:, -1] + (weights[..., None, None] * equation.levels[:, :-1]).sum(1)
        variance = Path(pattern.observed(series), pattern).mean_variance(theta[:, -1, None, None])[..., 0]
        by_theta = derivatives.scores(lambda point: equation.level(point, pattern), theta)
        return LevelCovariance(variance, by_theta, cov, pattern.counts > 0)

    def distance_variances(self, base: Tensor) -> Tensor:
        """Of each firm's level less that of the firm with the index `base` [batch, 1]."""
        apart = self.loadings - self.loadings.take_along_dim(base[..., None], 1)
        variances = self.firm_specific + self.firm_specific.gather(1, base) + (apart @ self.middle * apart).sum(-1)
        return variances.scatter(1, base, 0.0)

    def equality(self, levels: Tensor) -> TestResult:
        """That the measured firms have one level. The covariance is inverted by Woodbury's identity."""
        included = self.measured & (self.firm_specific > 0)
        weights = torch.where(included, self.firm_specific.rsqrt(), 0.0)[..., None]
        columns = torch.cat([levels[..., None], self.loadings], -1) * weights
        # Taking columns about their weighted means removes the common level, and with it most of the error.
        columns = columns - weights * (weights.mT @ columns) / weights.square().sum(1, keepdim=True)
        gram = columns.mT @ columns
        system = identity_like(self.middle) + self.middle @ gram[:, 1:, 1:]
        solved, _ = torch.linalg.solve_ex(system, self.middle @ gram[:, 1:, :1])
        statistic = gram[:, 0, 0] - (gram[:, :1, 1:] @ solved)[:, 0, 0]
        return chi_square(statistic.masked_fill(statistic < 0, torch.nan), included.sum(-1) - 1)


def equal_speeds(rho: Tensor, cov: Tensor, free: Tensor) -> TestResult:
    """The distance, in their own metric, from the firms' speeds [batch, firm] to the nearest equal ones."""
    columns = torch.stack([rho, torch.ones_like(rho)], -1)
    gram = columns.mT @ inverse_on(cov, free, tolerance=1e-12) @ columns
    return chi_square(gram[:, 0, 0] - gram[:, 0, 1].square() / gram[:, 1, 1], free.sum(-1) - 1)
