"""The steps of a fit that every estimator shares."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchfrontier.core.batching import Unit, blockwise, map_tensors, members_in, per_member
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.differentiable import differentiable
from torchfrontier.core.errors import DataError, SpecificationError, count
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference import covariance, covariance_of_sum
from torchfrontier.core.model import Model
from torchfrontier.core.options import formula_options
from torchfrontier.core.panel import Panel
from torchfrontier.core.parameters import Layout
from torchfrontier.core.records import Estimates, Observations, Prediction, Problem, Solution
from torchfrontier.core.sample import Scaling, standardised_scan
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.core.terms import DesignScaling, Terms

_LOG2_E = math.log2(math.e)  # exp2 is twice as fast as exp
_LOWEST_EXPONENT = {torch.float32: -126.0, torch.float64: -1022.0}  # a score never underflows to zero


@dataclass(frozen=True, kw_only=True)
class Estimator(Model):
    """A model with its options. `fit(panel)` estimates it on every member of a batch.

    cost: whether the frontier is a lower bound on cost, not an upper bound on output.
    cov_type: standard errors from the observed "hessian", from the outer product of scores ("opg"), from the
        sandwich of the two ("robust"), from the sandwich with scores summed by firm ("cluster"), or from one that
        allows for correlation among a firm's nearby periods ("newey_west").
    cov_lags: how many periods "newey_west" looks back; by default ⌊4(T/100)^(2/9)⌋.
    """

    # A model that the hooks of `Model` do not suit replaces `_estimate`, `_residual` or `_errors`.

    def fit(self, panel: Panel) -> Fit:
        """Estimate the model on each member. A member that cannot be fitted gets a status and disturbs no other."""
        if not isinstance(panel, Panel):
            raise DataError(f"fit takes a Panel, not {type(panel).__name__}. For a DataFrame, use torchfrontier.fit.")
        self._check_columns(panel)
        chunks = partial(blockwise, self._fit_chunk, size=self._members_in("chunk", panel.x))
        with searching():
            estimates, effect, efficiency = differentiable(
                chunks, panel.y, panel.x, panel.z, panel.mask, most=self._derivatives, name=self.name
            )
        return self._fit_type(self, panel, estimates, effect, efficiency)

    def _layout(self, k: int) -> Layout:
        return Layout(self._intercept, k, self._parameters())

    def _members_in(self, unit: Unit, x: Tensor) -> int:
        """How many members make up a unit of work. Fewer do in a model whose working memory dwarfs the data."""
        return members_in(unit, x)

    def _columns(self, among: str) -> Terms:
        """The columns of x, or of z, that the options name."""
        named = [Terms.of(text, tensor) for text, tensor in formula_options(self).values() if tensor == among]
        return Terms(tuple(sorted({column for terms in named for column in terms.columns})), False)

    def _check_columns(self, panel: Panel) -> None:
        for among, size in (("x", panel.x.shape[-1]), ("z", panel.z.shape[-1])):
            if (last := max(self._columns(among).columns, default=-1)) >= size:
                raise SpecificationError(
                    f"An option of {self.name} names {among}{last}, but the panel's {among} has "
                    f"{count(size, 'column')}, counted from 0. Pass Panel(y, x, z=...), or correct the option."
                )

    def _fit_chunk(self, y: Tensor, x: Tensor, z: Tensor, mask: Tensor) -> tuple[Estimates, Tensor, Tensor]:
        y, x, z = y.view_as(y), x.view_as(x), z.view_as(z)  # aliases, whose hooks leave the caller's tensors alone
        observations = Observations(y, x, z, Coverage.of(mask))
        estimates = self._estimate(observations)
        status, state = estimates.solution.status, estimates.solution.state
        for variable in (y, x, z):
            if variable.requires_grad and (status > Status.BOUNDARY).any():
                variable.register_hook(partial(_only_for, status <= Status.BOUNDARY))
        scores = blockwise(
            self._predict_block, observations, estimates.params, state, size=self._members_in("block", x)
        )
        refused = (status >= Status.SINGULAR)[:, None, None]
        if refused.any():
            scores = map_tensors(lambda part: part.masked_fill(refused, torch.nan), scores)
        return estimates, *scores

    def _estimate(self, observations: Observations) -> Estimates:
        problem, screening = self._pose(observations)
        return self._in_data_units(self._solve(problem), problem, screening)

    def _optima(self, observations: Observations) -> list[Estimates]:
        problem, screening = self._pose(observations)
        return [self._in_data_units(solution, problem, screening) for solution in self._solutions(problem)]

    def _in_data_units(self, solution: Solution, problem: Problem, screening: Tensor) -> Estimates:
        solution = solution._replace(status=torch.where(problem.usable, solution.status, screening))
        layout = self._layout(problem.observations.x.shape[-1])
        params = layout.in_data_units(solution.params, problem.scaling, cost=self.cost)
        params = torch.where((solution.status < Status.SINGULAR)[:, None], params, torch.nan)
        return Estimates(solution, problem.scaling, params, problem.coverage.nobs)

    def _pose(self, observations: Observations) -> tuple[Problem, Tensor]:
        """The data in standard units, and the status that they alone decide."""
        y, x, z, coverage = observations
        data, scaling = self._scan_all(y, x, coverage)
        linear = self._layout(x.shape[-1]).linear
        scaling = scaling._replace(
            designs={name: DesignScaling.of(terms, z, coverage) for name, terms in linear.items()}
        )
        screening = self._screen(data.gram.detach(), scaling, observations)
        designs = self._designs(observations, scaling)
        return Problem(data, designs, screening == Status.CONVERGED, observations, scaling), screening

    def _designs(self, observations: Observations, scaling: Scaling) -> dict[str, Tensor]:
        _, x, z, coverage = observations
        linear = self._layout(x.shape[-1]).linear
        return {name: design.design(linear[name], z, coverage) for name, design in scaling.designs.items()}

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        return standardised_scan(self._scan, y, x, coverage, cost=self.cost, quadratic=self._quadratic(coverage))

    def _screen(self, gram: Tensor, scaling: Scaling, observations: Observations) -> Tensor:
        """The status that the data alone decide, or CONVERGED where nothing is wrong with them."""
        valid, coverage, covariates = scaling.finite & scaling.varies, observations.coverage, self._columns("z")
        if covariates.columns:
            valid = valid & covariates.values(observations.z.detach(), coverage).square().sum((1, 2, 3)).isfinite()
        for requirement in self._requirements(coverage, gram.shape[-1] - 1):
            valid = valid & requirement.met
        full_rank = scaling.identifies(gram, coverage.nobs)
        for design in scaling.designs.values():
            full_rank = full_rank & design.full_rank
        for name, (rows, _, _) in self._scopes(coverage).items():
            terms = self._layout(gram.shape[-1] - 1).linear[name]
            full_rank = full_rank & DesignScaling.of(terms, observations.z, Coverage.of(rows)).full_rank
        return torch.where(valid, torch.where(full_rank, Status.CONVERGED, Status.SINGULAR), Status.INVALID_DATA)

    def _residual(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The residual of the production frontier, zero where unobserved, and the model's own parameters and state."""
        y, x, z, coverage = observations
        layout = self._layout(x.shape[-1])
        if not coverage.complete and params.requires_grad:  # what lies under the mask must not reach a gradient
            x = torch.where(coverage.pattern[..., None], x, 0.0)
        slopes, regressors = params[:, None, layout.slopes], x.flatten(1, 2).double().mT
        residual = torch.baddbmm(y.flatten(1)[:, None].double(), slopes, regressors, alpha=-1).view(y.shape)
        if layout.intercept:
            residual = residual - params[:, 0, None, None]
        designs = {name: terms.design(z, coverage) for name, terms in layout.linear.items()}
        return coverage.observed(-residual if self.cost else residual), layout.own_values(params, designs) | state

    def _errors(self, observations: Observations, estimates: Estimates) -> Tensor:
        """The covariance of the estimates in the data's units."""
        y, x, _, coverage = observations
        scaling = estimates.scaling
        sample = scaling.whitening(cost=self.cost).apply(y, x, coverage)
        sample = sample._replace(designs=self._designs(observations, scaling))
        jacobian = self._layout(x.shape[-1]).jacobian(scaling, cost=self.cost)
        return jacobian @ self._covariance(sample, estimates.solution) @ jacobian.mT

    def _sandwich(
        self, information: Callable[[], Tensor], scores: Callable[[], Tensor], free: Tensor, coverage: Coverage
    ) -> Tensor:
        """The covariance that the options ask for."""
        return covariance(self.cov_type, information, scores, free, coverage, self.cov_lags)

    def _covariance_of_sum(self, terms: Tensor, coverage: Coverage) -> Tensor:
        """That of a sum of terms [batch, firm, term, p], as the middle of the sandwich that the options ask for."""
        return covariance_of_sum(self.cov_type, terms, coverage, self.cov_lags)

    def _predict_block(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        (residual, own), coverage = self._residual(observations, params, state), observations.coverage
        return self._presented(self._predict(residual, coverage, own), observations.y, coverage)

    def _presented(self, prediction: Prediction, y: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
        """Effects in the sign of the data and efficiency in (0, 1], like y, with NaN where there is no score."""
        effect = -prediction.effect if self.cost else prediction.effect
        efficiency = (prediction.log_efficiency * _LOG2_E).clamp(_LOWEST_EXPONENT[y.dtype], 0.0).exp2_()
        effect, efficiency = (
            coverage.observed(part.to(y.dtype), torch.nan).expand_as(y) for part in (effect, efficiency)
        )
        return effect.contiguous(), efficiency.contiguous()


@contextmanager
def searching() -> Iterator[None]:
    """Lets a search differentiate its objective even where the caller is in inference mode."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


def _only_for(converged: Tensor, gradient: Tensor) -> Tensor:
    """A member that failed passes on no gradient, and so no NaN."""
    return torch.where(per_member(converged, gradient), gradient, 0.0)
