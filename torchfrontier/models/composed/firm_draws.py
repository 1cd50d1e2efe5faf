"""The maximisation of the likelihood of one draw per firm."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, Maximisation, search_status
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.records import Problem, Solution
from torchfrontier.models.composed import maximum, reparameterisation
from torchfrontier.models.composed.base import is_flat
from torchfrontier.models.composed.distributions import NORMAL, Distribution
from torchfrontier.models.composed.firm_gradient import FirmDrawGradient
from torchfrontier.models.composed.hypotheses import Gains
from torchfrontier.models.composed.reparameterisation import NOISE, SHAPE, SIGMA, FirmDrawData
from torchfrontier.models.composed.time_paths import TimePath


@dataclass(frozen=True)
class FirmDrawMaximisation(Maximisation[FirmDrawData]):
    distribution: Distribution
    path: TimePath

    def data(self, problem: Problem) -> FirmDrawData:
        return reparameterisation.summarise(problem, self.distribution, self.path)

    def loglik(self, point: Tensor, data: FirmDrawData) -> Tensor:
        return reparameterisation.loglik(point, data)

    def kernel(self, data: FirmDrawData) -> Kernel | None:
        return reparameterisation.kernel(data)

    def closed_form(self, data: FirmDrawData) -> FirmDrawGradient | None:
        return FirmDrawGradient.of(data)

    def rounding(self, point: Tensor, data: FirmDrawData) -> Tensor:
        return reparameterisation.rounding(point, data)

    def bounds(self, point: Tensor, data: FirmDrawData) -> Bounds:
        return maximum.Family.of(data).bounds(data)

    def highest(self, search: Search, usable: Tensor) -> End:
        return maximum.maximise(search, usable, maximum.Family.of(search.data))

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return maximum.survey(search, wanted, maximum.Family.of(search.data))

    def solution(self, result: OptimizeResult, data: FirmDrawData) -> Solution[Gains]:
        point, at, span = result.point, reparameterisation.decode(result.point, data), data.span[:, None]
        # The search scales the weights to a mean square of 1, and the paper does not.
        log_path = self.path.log_path(at.path_coefs, data.scaled_time, span)
        unit = (data.shares * (2 * log_path).exp()).sum(-1, keepdim=True).rsqrt()
        inefficiency = self.distribution.values(at.prior._replace(scale=at.prior.scale * unit))
        ancillary = [at.sigma_v, *inefficiency, *self.path.values(at.path_coefs, span)]
        params = torch.cat([at.intercept, at.slopes, *ancillary], -1)

        first = data.path_coefs.start
        no_noise, no_inefficiency = point[:, NOISE] <= data.least_noise.log() + 1e-9, point[:, SIGMA] <= 1e-12
        at_zero = torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, first], at_zero[:, first + 1] = no_noise, no_inefficiency
        free = ~at_zero
        free[:, first + 2 :] = ~no_inefficiency[:, None]

        diverged = at.path_coefs.abs().amax(-1) >= reparameterisation.steepest(data.span) * (1 - 1e-9)
        diverged |= (point[:, SHAPE] <= NORMAL) | (point[:, SHAPE] >= self.distribution.most_skewed)
        if (
            not self.path.exponential
        ):  # a path can level off toward a step long before its path coefficients reach a limit
            path_coefs = torch.zeros_like(point, dtype=torch.bool)
            path_coefs[:, data.path_coefs] = ~no_inefficiency[:, None]
            diverged |= is_flat(TwoForms(self.loglik, self.kernel, self.closed_form), point, data, path_coefs)
        unbounded = no_noise & ((data.nobs > data.firms) | no_inefficiency)
        loglik = result.value.masked_fill(unbounded, torch.inf)
        gain = loglik.detach() - maximum.no_inefficiency(detach(data)).value
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=loglik,
            nobs_effective=data.nobs,
            n_params=torch.full_like(data.nobs, params.shape[-1]),
            status=search_status(result.converged, at_zero, diverged),
            iterations=result.iterations,
            state=Gains(gain.masked_fill(no_inefficiency, 0.0)),
        )
