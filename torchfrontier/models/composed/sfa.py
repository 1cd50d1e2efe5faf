"""The stochastic frontier for cross-sections and pooled panels."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, all_maxima, maximise
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.parameters import Layout
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.base import PINNED, SIGMA_V, concepts, nesting
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency
from torchfrontier.models.composed.likelihood import Posterior
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.row_gradient import RowGradient
from torchfrontier.models.composed.rows import (
    RowData,
    RowDrawEstimator,
    RowMaximisation,
    explain_divergence,
    row_errors,
)

BY_ROW = ("cols", "mols", "sfa", "bc95")
"""The models whose rows are independent."""


@dataclass(frozen=True, kw_only=True)
class SFA(RowDrawEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − uᵢₜ, with every row independent (Aigner, Lovell and Schmidt 1977).

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.SFA(distribution="exponential").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u']
    """

    name = "sfa"
    _title = "Stochastic frontier (Aigner, Lovell and Schmidt 1977)"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title=self._title,
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=ComposedFit,
            state_type=Gains,
            nests=nesting(self.distribution, *BY_ROW),
            wording=Wording(
                diverged=lambda params: explain_divergence(row_errors(self), params),
                concepts=concepts(self.distribution),
            ),
        )

    def parameters(self, k: int) -> Layout:
        noise, *inefficiency = row_errors(self).parameters
        noise = noise._replace(at_zero=f"{SIGMA_V.at_zero} {PINNED}", suspect_at_zero=True)
        return Layout(True, k, (noise, *inefficiency))

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem, self)

    @property
    def _maximisation(self) -> "_PooledMaximisation":
        return _PooledMaximisation(row_errors(self), 1, self.max_iterations, self.starts)

    def tests(self) -> dict[str, Hypothesis]:
        errors = row_errors(self)
        return super().tests() | {"inefficiency": no_inefficiency(errors.size - errors.sigma_place)}

    def loglik_terms(self, at: Residuals[Gains]) -> Tensor:
        return at.pattern.observed(row_errors(self).error(at.params).log_density(at.values))

    def inefficiency(self, at: Residuals[Gains]) -> Posterior:
        return row_errors(self).error(at.params).posterior(at.values)

    def simulate(self, at: Residuals[Gains], random: Random) -> Tensor:
        return row_errors(self).error(at.params).draw(random, at.values.shape)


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
def _kernel(model: SFA, observations: Observations, estimates: Estimates) -> Kernel:
    cells = compiled.packed(standardised(model, observations, estimates.scaling))
    return compiled.pooled(row_errors(model), cells, observations.x.shape[-1], searched=False)
