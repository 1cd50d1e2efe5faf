"""Estimators whose effects are each firm's own combination of fixed functions of time.

    β = (X′M X)⁻¹X′M y,    M = I − W(W′W)⁻¹W′    (Duygun, Kutlu and Sickles 2016, eq. 7)

W is block diagonal: a firm is projected on its basis over the periods in which it is observed.
"""

import sys
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.linalg import cross_products, least_squares
from torchfrontier.core.model import Requirement
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.models.least_squares import LeastSquaresEstimator, orthonormal, project, regression_solution


@dataclass(frozen=True, kw_only=True)
class ProjectionEstimator(LeastSquaresEstimator):
    _derivatives = sys.maxsize  # the estimates have a closed form

    @property
    def _optimises(self) -> Literal["likelihood", "squares"] | None:
        return "squares"

    @property
    @abstractmethod
    def _functions(self) -> int:
        """The number of basis functions. They must be independent on any that many periods."""

    @abstractmethod
    def _basis(self, coverage: Coverage) -> list[Tensor]:
        """The basis functions besides the constant, each broadcasting against [batch, firm, time]."""

    def _rank(self, coverage: Coverage) -> Tensor:
        return coverage.counts.clamp_max(self._functions).sum(-1)

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        return [
            Requirement(
                coverage.nobs - self._rank(coverage) > k,
                f"There are too few rows: each firm's effect uses up to {self._functions} of its rows, and more than "
                f"{k} must remain for the slopes and the noise. Add periods, drop terms, or use a simpler model.",
            )
        ]

    def _project(self, series: Tensor, coverage: Coverage) -> Tensor:
        """W(W′W)⁻¹W′ applied to [batch, variable, firm, time]. A constant result has a time axis of length 1."""
        if self._functions == 1:
            return series.sum(-1, keepdim=True) / coverage.counts.clamp_min(1)[:, None, :, None]
        fitted = project(series, self._orthonormal_basis(coverage))
        if coverage.complete:
            return fitted
        return torch.where((coverage.counts > self._functions)[:, None, :, None], fitted, series)

    def _orthonormal_basis(self, coverage: Coverage) -> Tensor:
        return orthonormal([coverage.pattern.double(), *self._basis(coverage)], coverage.pattern)

    def _within(self, sample: Sample) -> Tensor:
        """M [X, y]."""
        return sample.coverage.observed(sample.variables - self._project(sample.variables, sample.coverage))

    def _scan(self, sample: Sample) -> Scan:
        return Scan(cross_products(self._within(sample)))

    def _quadratic(self, coverage: Coverage) -> bool:
        return True

    def _solve(self, problem: Problem) -> Solution:
        return regression_solution(*least_squares(problem.data.gram), self._rank(problem.coverage), problem)

    def _effects(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return self._project(residual[:, None], coverage)[:, 0]

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        assert solution.noise is not None and solution.residual_dof is not None
        within = sample._replace(variables=self._within(sample))
        regressors, residual = within.variables[:, :-1], within.residual(solution.params)
        return self._regression_covariance(regressors, residual, sample.coverage, solution.noise, solution.residual_dof)
