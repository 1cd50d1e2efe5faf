"""What the factor models share: yᵢₜ = β₀(t) + Xᵢₜβ + Σᵣ θᵢᵣgᵣ(t) + εᵢₜ (Kneip and Sickles 2010, eqs. 28 and 30)."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, fitting
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.linalg import cross_products, least_squares, matvec
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Observations, Problem, Solution
from torchfrontier.core.sample import Sample, Scaling, combination, moments
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.models.factor.criteria import Criterion, usual_limit
from torchfrontier.models.factor.dimension import most_factors
from torchfrontier.models.factor.fit import FactorFit
from torchfrontier.models.factor.regression import Span, coefficient_count, period_means, polynomials, present_periods
from torchfrontier.models.least_squares import LeastSquaresEstimator, regression_solution

_Dimension = Annotated[int, Between(1, 100)]


@dataclass(frozen=True, kw_only=True)
class FactorEstimator(LeastSquaresEstimator):
    """factors: how many there are, or the criterion that chooses, or None for the model's own way of choosing.
    max_factors: the most that may be chosen.
    max_iterations: the most steps that the optimiser tries in each search.
    """

    factors: _Dimension | Criterion | None = None
    max_factors: _Dimension | None = None
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    _fit_type = FactorFit
    _effects_name = "firm and period effects"
    _revision = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.factors, int) and self.max_factors is not None:
            raise SpecificationError(
                f"max_factors limits a choice, but factors={self.factors} leaves none. Pass only one of them."
            )

    @property
    @abstractmethod
    def _unpenalised(self) -> int:
        """The degree of the polynomials in time that the effects can follow at no cost."""

    @property
    @abstractmethod
    def _criterion(self) -> Criterion | None:
        """The one that chooses the dimension, if any does."""

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        factors = self.factors if isinstance(self.factors, int) else 1
        remedy = "Add data, drop terms, or " + ("ask for fewer factors." if factors > 1 else "use fe.")
        return [
            Requirement(
                most_factors(coverage, k) >= factors,
                f"There are too few rows for {count(factors, 'factor')}: that takes {factors + 2} firms, "
                f"{factors + 1} periods, and more rows than there are loadings, values of factors, period effects "
                f"and slopes. {remedy}",
            )
        ]

    def _most(self, coverage: Coverage, k: int) -> Tensor:
        """[batch]: the largest dimension that may be chosen, or the one that was asked for."""
        most = most_factors(coverage, k)
        if limit := self.factors if isinstance(self.factors, int) else self.max_factors:
            most = most.clamp_max(limit)
        elif self._criterion:
            most = torch.minimum(most, usual_limit(coverage))
        return most.clamp_min(1)

    # Period effects tie firms together, so a panel cannot be scanned a few firms at a time. Instead, a few whole
    # panels go through every step while they are in the cache.

    def _estimate(self, observations: Observations) -> Estimates:
        size = fitting("block", self._footprint(observations), observations.x.device)
        return blockwise(super()._estimate, observations, size=size)

    def _footprint(self, observations: Observations) -> int:
        """About how many numbers a member's estimation works on at once."""
        _, firms, periods, k = observations.x.shape
        return periods * (firms * (k + 1) + periods * observations.coverage.pattern.shape[1] // 4)

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        return self._scan_whole(self._scan, y, x, coverage)

    def _scan_whole(
        self, function: Callable[[Sample], Scan], y: Tensor, x: Tensor, coverage: Coverage
    ) -> tuple[Scan, Scaling]:
        scaling = Scaling.of(*moments(y.detach(), x.detach(), coverage)[:2], y.dtype)
        sample = scaling.whitening(cost=self.cost).apply(y, x, coverage)
        if not scaling.finite.all():  # one member's NaN would stop an eigendecomposition for all
            sample = sample._replace(variables=torch.where(scaling.finite[:, None, None, None], sample.variables, 0.0))
        return function(sample), scaling

    def _scan(self, sample: Sample) -> Scan:
        variables, coverage = centred(sample), sample.coverage
        span = Span.of(polynomials(coverage, self._unpenalised), coverage)
        return Scan(cross_products(span.remainder(variables.detach())), series=variables)

    def _remainder_products(self, problem: Problem, factors: Tensor) -> Tensor:
        assert problem.data.series is not None
        return cross_products(Span.of(factors, problem.coverage).remainder(problem.data.series))

    def _solution(
        self, problem: Problem, factors: Tensor, dimension: Tensor, converged: Tensor, beta: Tensor | None = None
    ) -> Solution:
        """The regression given orthonormal factors [batch, time, r], and given the slopes if those are passed."""
        gram, coverage = self._remainder_products(problem, factors), problem.coverage
        if beta is None:
            beta, squares = least_squares(gram)
        else:
            squares = (combination(beta) * matvec(gram, combination(beta))).sum(-1)
        solution = regression_solution(beta, squares, coefficient_count(coverage, dimension[:, None])[:, 0], problem)
        status = solution.status.masked_fill(~converged & (solution.status != Status.BOUNDARY), Status.ITERATION_LIMIT)
        status = status.masked_fill(~problem.scaling.identifies(gram.detach(), coverage.nobs), Status.SINGULAR)

        # Blocks of members are joined, so all have room for as many factors as there are periods.
        factors = torch.nn.functional.pad(_ending_positive(factors, coverage), (0, factors.shape[1] - factors.shape[2]))
        dimension = torch.where(problem.usable, dimension, 0)
        state = {"factors": factors, "dimension": dimension.clamp_min(1)}
        return solution._replace(status=status, dimension=dimension, state=state)

    def _effects(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Tensor:
        return span_of(own, coverage).split(residual)[1]

    def _explain_singularity(self) -> str:
        return "The factors leave nothing of some combination of the terms. Drop a term, or ask for fewer factors."


def span_of(state: dict[str, Tensor], coverage: Coverage) -> Span:
    return Span.of(state["factors"][..., : int(state["dimension"].max())], coverage, every_firm=FIRST_RELEASE in state)


def centred(sample: Sample) -> Tensor:
    """The variables less their period means (eq. 29)."""
    return sample.coverage.observed(sample.variables - period_means(sample.variables, sample.coverage))


def _ending_positive(factors: Tensor, coverage: Coverage) -> Tensor:
    """A positive loading then means a higher effect in the last period."""
    last = factors.shape[1] - 1 - present_periods(coverage).flip(-1).byte().argmax(-1)
    return torch.where(factors.take_along_dim(last[:, None, None], 1) < 0, -factors, factors)
