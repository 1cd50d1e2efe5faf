"""Estimators that maximise a likelihood."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, singledispatch
from typing import Annotated, Any

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import OF_KERNEL, TwoForms, uses_kernels
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.covariance import sandwich
from torchfrontier.core.inference.profile import ProfiledLikelihood, SigmaLimits, SigmaRequest, profile_limits
from torchfrontier.core.numerics.linalg import diagonal, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.maxima import Maximum
from torchfrontier.core.optimise.search import hessian_on
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Model
from torchfrontier.core.records import Estimates, Residuals, Solution
from torchfrontier.core.sample import Observations, Sample


@dataclass(frozen=True, kw_only=True)
class SearchEstimator(Estimator):
    """The options of a model that `maximise` fits.

    Parameters
    ----------
    max_iterations : int
        The most steps that the optimiser tries from each start.
    maximum : {"highest", "interior"}
        Which is reported where the highest is on a boundary or at infinity: that one ("highest"), or the highest in the
        "interior", if the search finds any there.
    """

    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500
    maximum: Maximum = "highest"


@dataclass(frozen=True, kw_only=True)
class LikelihoodEstimator(SearchEstimator):
    """A model of independent firms, whose errors and profile limits come from its likelihood as the paper defines it.

    The search may state it a second time, and the contract tests hold the two equal.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("sfa"), tfr.extend.LikelihoodEstimator)
    True
    """

    @abstractmethod
    def loglik_terms(self, at: Residuals[Any]) -> Tensor:
        """Terms with uncorrelated scores that sum to the log-likelihood, [batch, firm, term]."""

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        layout, pattern, solution = self.parameters(observations.x.shape[-1]), observations.pattern, estimates.solution
        standard = cache(lambda: standardised(self, observations, estimates.scaling))

        def terms(params: Tensor) -> Tensor:
            return self.loglik_terms(standard_residuals(layout, standard(), params, solution.state))

        kernel = None if self.cov_type == "opg" else _kernel(self, observations, estimates)
        return likelihood_covariance(self, terms, solution.params, solution.free, pattern, kernel)

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        return profiled(self, observations, estimates, wanted, torch.ones_like(estimates.solution.free))


def standard_residuals(layout: Layout, sample: Sample, params: Tensor, state: Any = None) -> Residuals[Any]:
    """The model at parameters in standard units."""
    residual = sample.residual(params[:, layout.slopes])
    if layout.intercept:
        residual = sample.pattern.observed(residual - params[:, 0, None, None])
    return Residuals(residual, sample.pattern, layout.ancillary_values(params, sample.designs), state)


def likelihood_covariance(
    model: Model,
    terms: Callable[[Tensor], Tensor],
    point: Tensor,
    free: Tensor,
    pattern: ObservationPattern,
    kernel: Kernel | None = None,
) -> Tensor:
    """That of the maximiser of a sum of terms [batch, firm, term], which may also have a kernel."""
    objective = TwoForms(lambda point, _: pattern.total(terms(point)), lambda _: kernel)
    return sandwich(
        model,
        information=lambda: -hessian_on(objective, point, (), free),
        scores=lambda: derivatives.scores(terms, point),
        free=free,
        pattern=pattern,
    )


def profiled(
    model: LikelihoodEstimator, observations: Observations, estimates: Estimates, wanted: SigmaRequest, free: Tensor
) -> SigmaLimits:
    """Limits from the likelihood that is maximised over the `free` parameters, [batch, p]."""
    layout, params = model.parameters(observations.x.shape[-1]), estimates.params
    units = layout.jacobian(estimates.scaling, cost=model.cost)
    if (kernel := _kernel(model, observations, estimates)) is not None:
        standard = estimates.solution.params
        return profile_limits(ProfiledLikelihood(OF_KERNEL, kernel, standard, free), layout, params, units, wanted)
    optimum = torch.where(layout.sigmas(params.device), params / diagonal(units), 0.0)

    def loglik(point: Tensor, data: tuple[Observations, Tensor, Tensor, Solution[Any]]) -> Tensor:
        observations, origin, units, solution = data
        at = model.residuals(observations, origin + matvec(units, point), solution)
        return at.pattern.total(model.loglik_terms(at))

    data = observations, params - matvec(units, optimum), units, estimates.solution
    return profile_limits(ProfiledLikelihood(loglik, data, optimum, free), layout, params, units, wanted)


@singledispatch
def kernel_for(model: Model, observations: Observations, estimates: Estimates) -> Kernel | None:
    """The sum of a model's `loglik_terms` in compiled form, at parameters in standard units. Families register
    theirs.
    """
    return None


def _kernel(model: LikelihoodEstimator, observations: Observations, estimates: Estimates) -> Kernel | None:
    """A user's subclass may have changed the likelihood, and so has none."""
    if uses_kernels(model.backend, observations.y) and type(model).loglik_terms.__module__.startswith("torchfrontier."):
        return kernel_for(model, observations, estimates)
    return None
