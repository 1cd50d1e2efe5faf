"""Frontiers in which every row has its own draw of inefficiency, which determinants may shift and scale."""

import sys
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.compiled.packing import Packed
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.batching import blockwise, detach, put, take
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.maximisation import Maximisation, search_status
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.options import Between
from torchfrontier.core.protocol import Step
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.core.sample import Sample
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.base import LEAST_NOISE, ComposedEstimator, is_flat, members_at_once
from torchfrontier.models.composed.distributions import DISTRIBUTIONS
from torchfrontier.models.composed.hypotheses import Gains
from torchfrontier.models.composed.likelihood import moments_of
from torchfrontier.models.composed.row_errors import BoundaryStatus, RowErrors


class RowData(NamedTuple):
    """What a search works on. No summary is shorter than the rows themselves."""

    sample: Sample
    nobs: Tensor
    least_noise: Tensor
    nested: dict[str, OptimizeResult]  # the maxima of smaller models, by the name of the gain over each
    basis: Tensor | None = None  # of the frontier's terms that differ among classes
    packed: Packed | None = None  # for kernels
    further: Any = None  # what a model's other coordinates need

    def residual(self, frontier: Tensor) -> Tensor:
        """[batch, firm, time], from the intercept and slopes [batch, 1 + k]. Unobserved cells are finite."""
        return self.sample.residual(frontier[:, 1:]) - frontier[:, :1, None]

    @property
    def k(self) -> int:
        return self.sample.variables.shape[1] - 1

    def total(self, terms: Tensor) -> Tensor:
        """The sum over observed cells, [batch]."""
        return self.sample.pattern.total(self.sample.pattern.observed(terms))

    def moment(self, order: int) -> Tensor:
        """Of the pooled least-squares residuals."""
        return self.sample.pattern.total(self.sample.variables[:, -1].pow(order)) / self.nobs


@dataclass(frozen=True, kw_only=True)
class WithDeterminants(ComposedEstimator):
    """The distributions of noise and of inefficiency may depend on other variables.

    Parameters
    ----------
    mu : str, optional
        A formula for the truncated normal's μ, such as "~ age + size".
    log_sigma_u : str, optional
        A formula for the log of the standard deviation of inefficiency.
    log_sigma_v : str, optional
        A formula for the log of the standard deviation of noise.
    """

    mu: Covariates | None = None
    log_sigma_u: Covariates | None = None
    log_sigma_v: Covariates | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu is not None and self.distribution != "truncated_normal":
            raise SpecificationError(
                f"mu belongs to the truncated normal, not to distribution={self.distribution!r}. Pass "
                "distribution='truncated_normal', or put the determinants in log_sigma_u."
            )


@dataclass(frozen=True, kw_only=True)
class RowDrawEstimator(WithDeterminants):
    """Inefficiency is drawn anew for every row.

    Parameters
    ----------
    starts : int
        The most searches that are made for a shape or for determinants. The first is from the model without them.
    """

    starts: Annotated[int, Between(1, 1000)] = 16

    def prior_moments(self, at: Residuals[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """E[u], Var[u] and E[exp(−u)] given the determinants alone."""
        prior = row_errors(self).error(at.params).prior
        return moments_of(prior)

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_at_once(x) if step == "predict" else super().block_size(step, x)


def row_errors(model: WithDeterminants, *, shared: bool = False) -> RowErrors:
    """shared: whether several errors have a standard deviation in common."""
    names = ("mu", "log_sigma_u", "log_sigma_v")
    terms = {name: Terms.of(text) for name in names if (text := getattr(model, name)) is not None}
    for name, chosen in terms.items():
        if not chosen.constant and (name != "mu" or not chosen.columns):
            why = "it would be empty" if name == "mu" else "the answer would depend on the response's units"
            raise SpecificationError(f"{name} needs its constant, or {why}. Remove '- 1' or '0 +' from it.")
    # A formula with only a constant is the plain parameter, which unlike its logarithm can be zero.
    mu, log_sigma_u, log_sigma_v = (t if t and t.columns else None for t in map(terms.get, names))
    return RowErrors(DISTRIBUTIONS[model.distribution], mu, log_sigma_u, log_sigma_v, shared)


def explain_divergence(errors: RowErrors, params: dict[str, float]) -> str:
    if errors.layout.linear:
        if params.get("sigma_u", 0.0) > 50 * params.get("sigma_v", torch.inf) > 0:
            return (
                "The likelihood keeps rising as mu falls and sigma_u grows, toward an exponential distribution of "
                "inefficiency. Use distribution='exponential' in sfa, with the determinants in log_sigma_u."
            )
        limit = " If mu is far below zero, inefficiency is exponential there: use distribution='exponential' in sfa."
        return (
            "The likelihood keeps rising, or is flat, as a coefficient of the determinants grows. Either some rows "
            "show no inefficiency or no noise at all, or the determinants act like regressors. Drop those with "
            "extreme coefficients or move them to the frontier, and check that cost= matches the frontier."
        ) + (limit if errors.truncated else "")
    return errors.distribution.explain_limit(params) or (
        "The data do not determine the shape of inefficiency's distribution, or a gamma with a shape below 1 fits "
        "some rows exactly. Use distribution='half_normal' or 'exponential'."
    )


@dataclass(frozen=True)
class RowMaximisation(Maximisation[RowData]):
    errors: RowErrors
    width: int  # as in `members_at_once`
    max_iterations: int

    @abstractmethod
    def nested(self, search: Search, usable: Tensor) -> dict[str, OptimizeResult]:
        """The maxima of smaller models, by their names in `Gains`."""

    def rows(self, problem: Problem) -> RowData:
        return RowData(problem.sample, problem.pattern.nobs, problem.resolution.clamp_min(LEAST_NOISE), {})

    def data(self, problem: Problem) -> RowData:
        rows = self.rows(problem)
        if problem.compiled:
            rows = rows._replace(packed=compiled.packed(rows.sample))
        with torch.no_grad():
            return rows._replace(nested=self.nested(self.search(detach(rows), self.max_iterations), problem.usable))

    def search(self, data: RowData, max_iterations: int) -> Search:
        return super().search(data, max_iterations)._replace(block=self._members(data))

    def _members(self, rows: RowData) -> int:
        return members_at_once(rows.sample.variables[:, -1], self.width) if rows.packed is None else sys.maxsize

    def is_flat(self, result: OptimizeResult, rows: RowData, free: Tensor) -> Tensor:
        """The plainest model has no limit that a search may stop short of."""
        flat = torch.zeros_like(result.converged)
        if self.errors.size == 2 and rows.basis is None and rows.further is None:
            return flat
        # Far from a maximum the curvature says nothing.
        members = (result.value.isfinite() & (result.converged | (result.iterations >= 100))).nonzero().squeeze(1)
        if len(members) == 0:
            return flat
        records, size = take(detach((result.point, rows, free)), members), self._members(rows)
        return put(
            flat,
            members,
            blockwise(
                partial(is_flat, TwoForms(self.loglik, self.kernel, self.closed_form), block=size), *records, size=size
            ),
        )

    def packed(self, result: OptimizeResult, rows: RowData, params: Tensor, boundary: BoundaryStatus) -> Solution[Any]:
        """The solution, given the standing of the parameters after the frontier's."""
        frontier = params.shape[1] - boundary.free.shape[1]
        at_zero = torch.nn.functional.pad(boundary.at_zero, (frontier, 0), value=False)
        exact = rows.moment(2).detach().sqrt() <= rows.least_noise
        gains = {name: result.value.detach() - nested.value for name, nested in rows.nested.items()}
        return Solution(
            params=params,
            at_zero=at_zero,
            free=torch.nn.functional.pad(boundary.free, (frontier, 0), value=True),
            loglik=result.value.masked_fill(exact, torch.inf),
            nobs_effective=rows.nobs,
            n_params=torch.full_like(rows.nobs, params.shape[1]),
            status=search_status(result.converged, at_zero, boundary.diverged),
            iterations=result.iterations,
            state=Gains(**{name: gain.masked_fill(gain < 1e-6, 0.0) for name, gain in gains.items()}),
        )
