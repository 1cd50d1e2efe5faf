"""What the factor models share: yᵢₜ = β₀(t) + Xᵢₜβ + Σᵣ θᵢᵣgᵣ(t) + εᵢₜ (Kneip and Sickles 2010, eqs. 28 and 30)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import least_squares, matvec
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.records import Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample, Scaling, combination, moments
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.als.projection import orthonormal_columns
from torchfrontier.models.factor.condensing import Condensed
from torchfrontier.models.factor.criteria import Criterion, usual_limit
from torchfrontier.models.factor.dimension import most_factors
from torchfrontier.models.factor.fit import FactorState
from torchfrontier.models.factor.forecasting import factor_outlook, with_new_periods
from torchfrontier.models.factor.regression import Span, coefficient_count, period_means, polynomials, present_periods
from torchfrontier.models.linear.least_squares import LeastSquaresEstimator, regression_solution

NOTHING_LEFT = "The factors leave nothing of some combination of the terms. Drop a term, or ask for fewer factors."
_Dimension = Annotated[int, Between(1, 100)]


@dataclass(frozen=True, kw_only=True)
class FactorEstimator(LeastSquaresEstimator):
    """A model whose effects are loadings times common factors.

    Parameters
    ----------
    factors : int or {"ic1", "ic2", "ic3", "pc1", "pc2", "pc3", "bic3", "eigenvalue_ratio"}, optional
        How many there are, or the criterion that chooses, or None for the model's own way of choosing.
    max_factors : int, optional
        The most that may be chosen.
    max_iterations : int
        The most steps that the optimiser tries in each search.
    """

    factors: _Dimension | Criterion | None = None
    max_factors: _Dimension | None = None
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.factors, int) and self.max_factors is not None:
            raise SpecificationError(
                f"max_factors limits a choice, but factors={self.factors} leaves none. Pass only one of them."
            )

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        factors = self.factors if isinstance(self.factors, int) else 1
        remedy = "Add data, drop terms, or " + ("ask for fewer factors." if factors > 1 else "use fe.")
        return [
            Requirement(
                most_factors(pattern, k) >= factors,
                f"There are too few rows for {count(factors, 'factor')}: that takes {factors + 2} firms, "
                f"{factors + 1} periods, and more rows than there are loadings, values of factors, period effects "
                f"and slopes. {remedy}",
            )
        ]

    def parameters(self, k: int) -> Layout:
        return Layout(False, k)

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        """A few whole panels go through every step of estimation while they are in the cache."""
        if step != "estimate":
            return super().block_size(step, x)
        _, firms, periods, k = x.shape
        return items_per_block(
            "block", periods * (firms * (k + 1) + periods * (1 if complete else firms) // 4), x.device
        )

    def predict(self, at: Residuals[FactorState]) -> Prediction:
        if at.pattern.complete or (few := Condensed.of(at.pattern, 1)) is None:
            effect = at.state.span(at.pattern, every_firm=at.first_release).split(at.values)[1]
        else:
            span = at.state.span(few.pattern, every_firm=at.first_release)._replace(copies=few.copies)
            common, effects = span.split(few.means(at.values))
            effect = few.with_others((at.values - common) @ span.factors @ span.factors.mT, effects)
        return against_best(effect, at.pattern, self.trim)

    def outlook(self, extension: Extension) -> Outlook:
        return factor_outlook(extension, *fitted_parts(self, extension), in_frontier=True, dynamic=True)

    def carried(self, extension: Extension) -> Extension:
        (residual, *parts), at = fitted_parts(self, extension), extension.residuals(self, extension.wider)
        factors = with_new_periods(extension, residual, at.values, *parts, dummies=True)
        return extension.with_state(
            at.state._replace(factors=orthonormal_columns(factors, present_periods(at.pattern)))
        )


def fitted_parts(model: FactorEstimator, extension: Extension) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals, β₀ and the factors."""
    at = extension.residuals(model, extension.fitted)
    factors = extension.on_calendar(at.state.factors[..., : int(at.state.dimension)])
    return at.values, Span.of(factors, at.pattern, every_firm=at.first_release).split(at.values)[0], factors


def factor_info(model: FactorEstimator, absorbed: str, **others: Any) -> ModelInfo:
    return ModelInfo(
        benchmark="best_firm",
        trim=model.trim,
        derivatives=2,
        revision=2,
        state_type=FactorState,
        wording=Wording("firm and period effects", absorbed, NOTHING_LEFT),
        **others,
    )


def criterion_of(model: FactorEstimator) -> Criterion | None:
    """The one that chooses the dimension, if any does. Least squares has no test of its own to choose by."""
    if isinstance(model.factors, int):
        return None
    return model.factors or ("ic2" if model.info.criterion == "ls" else None)


def largest_dimension(model: FactorEstimator, pattern: ObservationPattern, k: int) -> Tensor:
    """[batch]: the largest dimension that may be chosen, or the one that was asked for."""
    most = most_factors(pattern, k)
    if limit := model.factors if isinstance(model.factors, int) else model.max_factors:
        most = most.clamp_max(limit)
    elif criterion_of(model):
        most = torch.minimum(most, usual_limit(pattern))
    return most.clamp_min(1)


def statistics_of_whole(
    function: Callable[[Sample], SufficientStatistics], observations: Observations, *, cost: bool
) -> tuple[SufficientStatistics, Scaling]:
    """Period effects tie firms together, so a panel cannot be read a few firms at a time."""
    y, x, _, pattern = observations
    scaling = Scaling.of(*moments(y.detach(), x.detach(), pattern)[:2], y.dtype)
    sample = scaling.whitening(cost=cost).apply(y, x, pattern)
    if not scaling.finite.all():  # one member's NaN would stop an eigendecomposition for all
        sample = sample._replace(variables=torch.where(scaling.finite[:, None, None, None], sample.variables, 0.0))
    return function(sample), scaling


def centred_statistics(sample: Sample, *, degree: int) -> SufficientStatistics:
    """degree: of the polynomials in time that the effects can follow at no cost."""
    variables, span = centred(sample), Span.of(polynomials(sample.pattern, degree), sample.pattern)
    return SufficientStatistics(span.remainder_products(variables.detach()), series=variables)


def remainder_products(problem: Problem, factors: Tensor) -> Tensor:
    assert problem.statistics.series is not None
    return Span.of(factors, problem.pattern).remainder_products(problem.statistics.series)


def factor_solution(
    problem: Problem, gram: Tensor, factors: Tensor, dimension: Tensor, converged: Tensor, beta: Tensor | None = None
) -> Solution[FactorState]:
    """The regression given orthonormal factors [batch, time, r], and given the slopes if those are passed.

    gram: the cross products of what the factors leave of the variables.
    """
    pattern = problem.pattern
    if beta is None:
        beta, squares = least_squares(gram)
    else:
        squares = (combination(beta) * matvec(gram, combination(beta))).sum(-1)
    solution = regression_solution(beta, squares, coefficient_count(pattern, dimension[:, None])[:, 0], problem)
    status = solution.status.masked_fill(~converged & (solution.status != Status.BOUNDARY), Status.ITERATION_LIMIT)
    status = status.masked_fill(~problem.scaling.identifies(gram.detach(), pattern.nobs), Status.SINGULAR)

    # Blocks of members are joined, so all have room for as many factors as there are periods.
    factors = torch.nn.functional.pad(_ending_positive(factors, pattern), (0, factors.shape[1] - factors.shape[2]))
    dimension = torch.where(problem.usable, dimension, 0)
    state = FactorState(factors, dimension.clamp_min(1))
    return solution._replace(status=status, dimension=dimension, state=state)


def centred(sample: Sample) -> Tensor:
    """The variables less their period means (eq. 29)."""
    return sample.pattern.observed(sample.variables - period_means(sample.variables, sample.pattern))


def _ending_positive(factors: Tensor, pattern: ObservationPattern) -> Tensor:
    """A positive loading then means a higher effect in the last period."""
    last = factors.shape[1] - 1 - present_periods(pattern).flip(-1).byte().argmax(-1)
    return torch.where(factors.take_along_dim(last[:, None, None], 1) < 0, -factors, factors)
