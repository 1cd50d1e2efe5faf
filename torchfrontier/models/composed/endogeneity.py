"""Regressors that are correlated with the noise (Amsler, Prokhorov and Schmidt 2016; Karakaplan and Kutlu 2017).

    x = Π′w + η,    η ~ N(0, Σ),    v = γ′η + v*

w holds a constant, the exogenous regressors and the instruments. The likelihood is that of η times that of the
composed error v* − u, and is maximised over all of their parameters together. γ is reported as `control:…`, and
`sigma_v` is that of v*. Π and Σ are the fit's state.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.fit import Fit, joint_test
from torchfrontier.core.inference.hypotheses import WEAK, Hypothesis, TestResult
from torchfrontier.core.info import ModelInfo, Note
from torchfrontier.core.likelihood import likelihood_covariance, standard_residuals
from torchfrontier.core.numerics.linalg import cholesky, diagonal, inverse_factor, matvec
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution, State
from torchfrontier.core.sample import COLLINEAR, Observations
from torchfrontier.core.terms import Covariates, DesignScaling, Regressors, Terms
from torchfrontier.models.composed.base import ComposedEstimator
from torchfrontier.models.composed.direct import Part, between
from torchfrontier.models.composed.fit import ComposedFit, by_cell
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.kalman.first_stage import FirstStage

_DENSITY = "first stage"
"""Among the `Residuals.params`: the log density of each row's η."""
_SINGULAR = (
    "The first stage has no solution. Each instrument must vary apart from the exogenous terms and the other "
    "instruments, and must not explain an endogenous term exactly."
)


class Instrumentation(NamedTuple):
    gain: Tensor  # as in `Gains`
    first_stage: Tensor  # Π′, [batch, endogenous, w], in the data's units
    root: Tensor  # the lower factor of Σ
    strength: Tensor  # the lowest effective F statistic


@dataclass(frozen=True, kw_only=True)
class Instrumented(ComposedEstimator):
    """A composed-error model whose regressors may be endogenous.

    Parameters
    ----------
    endogenous : str, optional
        The terms that are correlated with the noise, such as "~ log(labour)".
    instruments : str, optional
        At least as many other variables, such as "~ log(wage)".
    """

    endogenous: Regressors | None = None
    instruments: Covariates | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.endogenous is None) != (self.instruments is None):
            raise SpecificationError(
                "endogenous and instruments go together, as in endogenous='~ log(labour)', instruments='~ log(wage)'."
            )

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[State]) -> Residuals[State]:
        at = super().residuals(observations, params, solution)
        if self.endogenous is None:
            return at
        state: Any = solution.state
        return _controlled(self, at, _errors(self, observations, state.first_stage), state.root)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """From the joint likelihood, with Σ concentrated out."""
        if self.endogenous is None:
            return super().covariance(observations, estimates)
        layout, solution, pattern = self.parameters(observations.x.shape[-1]), estimates.solution, observations.pattern
        sample, record = standardised(self, observations, estimates.scaling), _ReducedForm.of(self, observations)
        record = record._replace(errors=_errors(self, observations, solution.state.first_stage))
        moves = torch.zeros_like(record.coefficients).flatten(1)

        def terms(point: Tensor) -> Tensor:
            params, errors = point[:, : layout.size], record.moved(point[:, layout.size :])
            at = standard_residuals(layout, sample, params)
            return self.loglik_terms(_controlled(self, at, errors, _root(errors, pattern)))

        point, free = torch.cat([solution.params, moves], -1), torch.cat([solution.free, moves == 0], -1)
        return likelihood_covariance(self, terms, point, free, pattern)[:, : layout.size, : layout.size]

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        notes = super().diagnose(fit, member)
        if self.endogenous is None:
            return notes
        strength = float(fit.solution.state.strength[member])
        said = f"The first stage's lowest effective F statistic is {strength:.3g}."
        weak = " The instruments are weak, so the estimates and their errors are unreliable. Find stronger ones."
        return [*notes, Note(said + weak, "warning") if strength < WEAK else Note(said)]


class InstrumentedFit(ComposedFit):
    @cached_property
    def noise(self) -> Tensor:
        """v*: what the first stage's errors leave of it."""
        return by_cell(self, lambda at: -at.values if self.estimator.cost else at.values) - self.effect.detach()

    def likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        assert isinstance(self.estimator, Instrumented)
        endogenous, instruments = _roles(self.estimator)
        named = frozenset(terms[column] for column in endogenous.columns if column < len(terms))
        return super().likelihood_of(member, terms), named, len(instruments.columns)


def instrumented_info(model: Instrumented, info: ModelInfo) -> ModelInfo:
    if model.endogenous is None:
        return info
    wording = info.wording._replace(singular=f"{_SINGULAR} Otherwise: {info.wording.singular}")
    return replace(info, fit_type=InstrumentedFit, state_type=Instrumentation, simulates=False, wording=wording)


def controls(model: Instrumented) -> tuple[Parameter, ...]:
    columns = () if model.endogenous is None else _roles(model)[0].columns
    return tuple(Parameter(f"control:x{column}", "location", regressor=column) for column in columns)


def endogeneity_tests(model: Instrumented) -> dict[str, Hypothesis]:
    def compute(fit: Fit) -> TestResult:
        return joint_test(fit, slice(-len(_roles(model)[0].columns), None))

    test = Hypothesis("Endogeneity test", "all terms are exogenous", compute)
    return {} if model.endogenous is None else {"endogeneity": test}


def with_first_stage(terms: Tensor, at: Residuals[Any]) -> Tensor:
    """The terms of the joint likelihood, by row or by firm, from those of the composed error."""
    if _DENSITY not in at.params:
        return terms
    return terms + (at.params[_DENSITY].sum(-1, keepdim=True) if terms.shape[-1] == 1 else at.params[_DENSITY])


def _roles(model: Instrumented) -> tuple[Terms, Terms]:
    endogenous, instruments = Terms.of(model.endogenous or "~ 1", "x"), Terms.of(model.instruments or "~ 1")
    if not 0 < len(endogenous.columns) <= len(instruments.columns):
        raise SpecificationError(
            f"There are {count(len(endogenous.columns), 'endogenous term')} and "
            f"{count(len(instruments.columns), 'instrument')}. Name at least one term, and as many instruments."
        )
    return endogenous, instruments


def _w(model: Instrumented, observations: Observations) -> tuple[Terms, Tensor]:
    """Its terms, among the columns of x and z side by side."""
    (endogenous, instruments), k = _roles(model), observations.x.shape[-1]
    exogenous = (column for column in range(k) if column not in endogenous.columns)
    terms = Terms((*exogenous, *(k + column for column in instruments.columns)), True)
    return terms, torch.cat([observations.x, observations.z], -1)


def _times(matrix: Tensor, series: Tensor) -> Tensor:
    return (matrix @ series.flatten(2)).view(*matrix.shape[:2], *series.shape[2:])


def _mean_products(left: Tensor, right: Tensor, pattern: ObservationPattern) -> Tensor:
    return pattern.weighted(left).flatten(2) @ right.flatten(2).mT / pattern.nobs[:, None, None]


def _root(errors: Tensor, pattern: ObservationPattern) -> Tensor:
    return cholesky(_mean_products(errors, errors, pattern))[0]


def _errors(model: Instrumented, observations: Observations, first_stage: Tensor) -> Tensor:
    """η, [batch, endogenous, firm, time]."""
    (terms, variables), pattern = _w(model, observations), observations.pattern
    return _roles(model)[0].values(observations.x, pattern) - _times(first_stage, terms.design(variables, pattern))


def _controlled(model: Instrumented, at: Residuals[Any], errors: Tensor, root: Tensor) -> Residuals[Any]:
    gamma = torch.stack([at.params[parameter.name] for parameter in controls(model)], 1)
    squares = (_times(inverse_factor(root), errors).square() + LOG_2PI).sum(1)
    density = at.pattern.observed(-0.5 * squares - diagonal(root).log().sum(-1)[:, None, None])
    values = at.values - (gamma * errors).sum(1) * (-1 if model.cost else 1)
    return at._replace(values=values, params=at.params | {_DENSITY: density})


class _ReducedForm(NamedTuple):
    """The first stage by least squares. A search moves it by so many standard deviations of η along each of w's."""

    basis: Tensor  # [batch, w, firm, time], orthonormal
    to_data: Tensor  # from coefficients on that to those on w
    coefficients: Tensor  # [batch, endogenous, w], on the basis
    errors: Tensor
    root: Tensor
    full_rank: Tensor
    strength: Tensor

    @staticmethod
    def of(model: Instrumented, observations: Observations) -> "_ReducedForm":
        (terms, variables), pattern = _w(model, observations), observations.pattern
        scaling, endogenous = (
            DesignScaling.of(terms, variables, pattern),
            _roles(model)[0].values(observations.x, pattern),
        )
        basis = scaling.design(terms, variables, pattern)
        coefficients = _mean_products(endogenous, basis, pattern).detach()
        errors = endogenous - _times(coefficients, basis)
        root, definite = cholesky(_mean_products(errors, errors, pattern).detach())
        inexact = (diagonal(root).square() > COLLINEAR * coefficients[..., 1:].square().sum(-1)).all(-1)

        unit, series = (pattern.weighted(part.detach(), 0.5).flatten(2) for part in (basis, endogenous))
        unit, dof = unit / pattern.nobs.sqrt()[:, None, None], pattern.nobs - terms.size
        first = FirstStage(unit, scaling.coefficients(), series, series, dof, scaling.full_rank)
        strength = first.strength(len(_roles(model)[1].columns), pattern)
        return _ReducedForm(
            basis, first.inverse, coefficients, errors, root, scaling.full_rank & definite & inexact, strength
        )

    def change(self, moves: Tensor) -> Tensor:
        return self.root @ moves.view_as(self.coefficients)

    def moved(self, moves: Tensor) -> Tensor:
        """η."""
        return self.errors - _times(self.change(moves), self.basis)


@dataclass(frozen=True)
class Controls(Part):
    """The coordinates are γ for errors of unit variance, and then the moves of the first stage."""

    model: Instrumented
    of_inefficiency = False

    def record(self, problem: Problem) -> _ReducedForm:
        return _ReducedForm.of(self.model, problem.observations)

    def identified(self, record: _ReducedForm) -> Tensor:
        return record.full_rank

    def bounds(self, record: _ReducedForm) -> Bounds:
        _, endogenous, columns = record.coefficients.shape
        return between(torch.full_like(record.strength, 100.0), endogenous * (1 + columns))

    def decode(self, coordinates: Tensor, record: _ReducedForm) -> tuple[Tensor, float]:
        return matvec(inverse_factor(record.root).mT, coordinates[:, : record.root.shape[1]]), 1.0

    def applied(self, at: Residuals[Any], coordinates: Tensor, record: _ReducedForm) -> Residuals[Any]:
        errors = record.moved(coordinates[:, record.root.shape[1] :])
        return _controlled(self.model, at, errors, _root(errors, at.pattern))

    def completed(
        self, found: Solution[Any], coordinates: Tensor, record: _ReducedForm, rows: RowData
    ) -> Solution[Any]:
        endogenous = record.root.shape[1]
        moves = coordinates[:, endogenous:]
        first_stage = (record.coefficients + record.change(moves)) @ record.to_data.mT
        root = _root(record.moved(moves), rows.sample.pattern)
        return found._replace(
            state=Instrumentation(found.state.gain, first_stage, root, record.strength),
            n_params=found.n_params + moves.shape[1] + endogenous * (endogenous + 1) // 2,
        )
