"""The stochastic frontier for cross-sections and pooled panels."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit, joint_test
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, all_maxima, maximise
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.parameters import Layout
from torchfrontier.core.protocol import Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.core.terms import Covariates
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.base import PINNED, SIGMA_V, concepts, members_at_once, nesting
from torchfrontier.models.composed.direct import DirectMaximisation, Part
from torchfrontier.models.composed.distributions import DistributionName
from torchfrontier.models.composed.endogeneity import (
    Controls,
    Instrumented,
    controls,
    endogeneity_tests,
    instrumented_info,
    with_first_stage,
)
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency
from torchfrontier.models.composed.likelihood import Inefficiency, RowError, moments_of
from torchfrontier.models.composed.multipliers import SCALING_IS_SINGULAR, ByDeterminants, scaling_parameter
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.row_gradient import RowGradient
from torchfrontier.models.composed.rows import (
    RowData,
    RowDrawEstimator,
    RowMaximisation,
    explain_divergence,
    row_errors,
)
from torchfrontier.models.composed.selection import (
    MOST_CORRELATION,
    SELECTION_IS_SINGULAR,
    Equation,
    SelectedInefficiency,
    TwoStepSelection,
    selection_parameters,
    two_step_covariance,
)

BY_ROW = ("cols", "mols", "sfa", "bc95")
"""The models whose rows are independent."""


@dataclass(frozen=True, kw_only=True)
class SFA(Instrumented, RowDrawEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − uᵢₜ, with every row independent (Aigner, Lovell and Schmidt 1977).

    Parameters
    ----------
    distribution : {"half_normal", "truncated_normal", "exponential", "gamma", "rayleigh", "generalized_exponential"}
        Of inefficiency. For the two normals, `sigma_u` and `mu` belong to the normal before it is truncated at zero.
        For the others, `sigma_u` is the scale.
    scaling : str, optional
        Determinants z, such as "~ age + size", that multiply inefficiency by exp(z′δ) (Wang and Schmidt 2002).
    selection : str, optional
        A probit, such as "adopted ~ age + size", whose response is 1 in the rows that have this frontier and 0 in the
        others (Greene 2010). Those need only the probit's variables.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.SFA(distribution="exponential").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u']
    """

    distribution: Literal[DistributionName, "rayleigh", "generalized_exponential"] = "half_normal"  # type: ignore[assignment]
    scaling: Covariates | None = None
    selection: Equation | None = None

    name = "sfa"
    _title = "Stochastic frontier (Aigner, Lovell and Schmidt 1977)"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scaling is not None and (self.mu is not None or self.log_sigma_u is not None):
            raise SpecificationError(
                "scaling already moves the mean and the standard deviation of inefficiency together. Leave it out, or "
                "mu and log_sigma_u."
            )
        if self.selection is not None and self.endogenous is not None:
            raise SpecificationError("There is no likelihood for selection and endogenous together. Leave one out.")
        if self.selection is not None and self.distribution not in ("half_normal", "truncated_normal", "exponential"):
            raise SpecificationError("selection needs distribution='half_normal', 'truncated_normal' or 'exponential'.")

    @property
    def info(self) -> ModelInfo:
        causes = ((self.scaling, SCALING_IS_SINGULAR), (self.selection, SELECTION_IS_SINGULAR))
        info = ModelInfo(
            title=self._title,
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=ComposedFit,
            state_type=Gains,
            nests=nesting(self.distribution, *BY_ROW),
            wording=Wording(
                singular=" Otherwise: ".join(text for option, text in causes if option) or Wording().singular,
                diverged=self._explain_divergence,
                concepts=concepts(self.distribution),
            ),
        )
        if self.selection is None:
            return instrumented_info(self, info)
        return replace(info, criterion="other", simulates=False, cov_types=("hessian", "robust", "cluster"))

    def _explain_divergence(self, params: dict[str, float]) -> str:
        if abs(params.get("rho", 0.0)) > MOST_CORRELATION - 1e-6:
            return (
                "The likelihood keeps rising as |rho| goes to 1, as it often does with few rows or little noise. Give "
                "selection a term that is not in the frontier, or add data."
            )
        errors = row_errors(self)
        if self.scaling is not None and (limit := errors.distribution.explain_limit(params)):
            return limit
        if self.scaling is not None:
            return explain_divergence(replace(errors, log_sigma_u=scaling_parameter("~ z0").terms), params)
        return explain_divergence(errors, params)

    def parameters(self, k: int) -> Layout:
        noise, *inefficiency = row_errors(self).parameters
        noise = noise._replace(at_zero=f"{SIGMA_V.at_zero} {PINNED}", suspect_at_zero=True)
        scaling = () if self.scaling is None else (scaling_parameter(self.scaling),)
        selection = () if self.selection is None else selection_parameters(self.selection)
        return Layout(True, k, (noise, *inefficiency, *scaling, *selection, *controls(self)))

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem._replace(compiled=problem.compiled and self._has_kernel), self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem._replace(compiled=problem.compiled and self._has_kernel), self)

    @property
    def _parts(self) -> tuple[Part, ...]:
        parts: list[Part] = [] if self.scaling is None else [ByDeterminants()]
        parts += [] if self.selection is None else [TwoStepSelection(self.selection)]
        return (*parts, *([] if self.endogenous is None else [Controls(self)]))

    @property
    def _has_kernel(self) -> bool:
        return self.distribution in get_args(DistributionName) and not self._parts

    @property
    def _maximisation(self) -> RowMaximisation:
        if not self._parts:
            return _PooledMaximisation(row_errors(self), 1, self.max_iterations, self.starts)
        plain = replace(self, scaling=None, selection=None, endogenous=None, instruments=None)
        width = 1 if self.selection is None else 20
        return DirectMaximisation(row_errors(self), width, self.max_iterations, self, self._parts, (plain,))

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        if self.selection is None:
            return super().covariance(observations, estimates)
        return two_step_covariance(self, self.selection, observations, estimates)

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_at_once(x, 20) if step == "predict" and self.selection else super().block_size(step, x)

    def tests(self) -> dict[str, Hypothesis]:
        errors, scaling = row_errors(self), self.parameters(0).linear.get("scaling")
        restrictions = errors.size - errors.sigma_place + (0 if scaling is None else scaling.size)
        tests = {"inefficiency": no_inefficiency(restrictions)} | endogeneity_tests(self)
        if self.selection is None:
            return super().tests() | tests
        # Selection skews the residuals by itself.
        return tests | {"selection": Hypothesis("Selection test", "selection is unrelated to the noise", _test_rho)}

    def _error(self, at: Residuals[Any]) -> RowError:
        sigma_v, prior = row_errors(self).error(at.params)
        if self.scaling is not None:
            prior = prior._replace(scale=prior.scale * at.params["scaling"].exp())
        return RowError(sigma_v, prior)

    def loglik_terms(self, at: Residuals[Gains]) -> Tensor:
        error = self._error(at)
        terms = error.log_density(at.values)
        if self.selection is not None:
            terms = terms + SelectedInefficiency.of(error, at, cost=self.cost).log_chance()
        return with_first_stage(at.pattern.observed(terms), at)

    def inefficiency(self, at: Residuals[Gains]) -> Inefficiency:
        error = self._error(at)
        return (
            error.posterior(at.values) if self.selection is None else SelectedInefficiency.of(error, at, cost=self.cost)
        )

    def prior_moments(self, at: Residuals[Any]) -> tuple[Tensor, Tensor, Tensor]:
        prior = self._error(at).prior
        return moments_of(prior)

    def simulate(self, at: Residuals[Gains], random: Random) -> Tensor:
        return self._error(at).draw(random, at.values.shape)


def _test_rho(fit: Fit) -> TestResult:
    return joint_test(fit, fit.layout.places["rho"])


@dataclass(frozen=True, kw_only=True)
class BC95(SFA):
    """`SFA` with uᵢₜ ~ N(zᵢₜδ, σ_u²) truncated to uᵢₜ ≥ 0.

    Parameters
    ----------
    mu : str, optional
        The determinants z as a formula, such as "~ age + size". Without it μ is one constant.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.BC95(starts=1).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'mu']
    """

    distribution: Literal["truncated_normal"] = "truncated_normal"

    name = "bc95"
    _title = "Inefficiency with determinants (Battese and Coelli 1995)"


@dataclass(frozen=True)
class _PooledMaximisation(RowMaximisation):
    starts: int

    @property
    def _pooled(self) -> Pooled:
        return Pooled(self.errors, self.starts)

    def loglik(self, point: Tensor, data: RowData) -> Tensor:
        return self._pooled.loglik(point, data)

    def kernel(self, data: RowData) -> Kernel | None:
        return self._pooled.kernel(data)

    def closed_form(self, data: RowData) -> RowGradient | None:
        return self._pooled.closed_form(data)

    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        return self._pooled.rounding(point, data)

    def bounds(self, point: Tensor, data: RowData) -> Bounds:
        return self._pooled.bounds(point, data)

    def nested(self, search: Search, usable: Tensor) -> dict[str, OptimizeResult]:
        return {"gain": self._pooled.no_inefficiency(search, usable)}

    def highest(self, search: Search, usable: Tensor) -> End:
        return self.end(self._pooled.maximise(search, usable, search.data.nested["gain"]), search.data)

    def stands_alone(self, result: OptimizeResult, data: RowData) -> Tensor:
        return ~self._pooled.may_be_sharp(result.point, data)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return [self.end(result, search.data) for result in self._pooled.survey(search, wanted)]

    def solution(self, result: OptimizeResult, data: RowData) -> Solution[Gains]:
        point, pooled = result.point.detach(), self._pooled
        boundary = self.errors.boundary(pooled.split(point)[1], data.least_noise)
        flat = self.is_flat(result, data, self.bounds(point, data).interior(point))
        params = torch.cat(pooled.decode(result.point), -1)
        return self.packed(result, data, params, boundary._replace(diverged=boundary.diverged | flat))


@kernel_for.register
def _kernel(model: SFA, observations: Observations, estimates: Estimates) -> Kernel | None:
    if not model._has_kernel:
        return None
    cells = compiled.packed(standardised(model, observations, estimates.scaling))
    return compiled.pooled(row_errors(model), cells, observations.x.shape[-1], searched=False)
