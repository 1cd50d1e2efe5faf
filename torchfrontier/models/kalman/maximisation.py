"""The filter's likelihood as the optimiser sees it. The local level has a shorter search than other dynamics."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.special import safe_sqrt
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, Maximisation, search_status
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.status import Status
from torchfrontier.models.kalman import search as general
from torchfrontier.models.kalman import share, whitening
from torchfrontier.models.kalman.dynamics import Dynamics
from torchfrontier.models.kalman.whitening import KalmanData


@dataclass(frozen=True)
class KalmanMaximisation(Maximisation[KalmanData]):
    dynamics: Dynamics

    @property
    def _by_share(self) -> bool:
        return whitening.local_level(self.dynamics)

    def data(self, problem: Problem) -> KalmanData:
        data = whitening.summarise(self.dynamics, problem)
        return data if self._by_share else general.reparameterised(data)

    def loglik(self, point: Tensor, data: KalmanData) -> Tensor:
        return (share.objective if self._by_share else general.objective)(point, data)

    def kernel(self, data: KalmanData) -> Kernel | None:
        return (share.objective if self._by_share else general.objective).kernel(data)

    def bounds(self, point: Tensor, data: KalmanData) -> Bounds:
        return (
            Bounds(torch.zeros_like(point), torch.ones_like(point))
            if self._by_share
            else general.bounds_at(point, data)
        )

    def highest(self, search: Search, usable: Tensor) -> End:
        return (share.maximise if self._by_share else general.maximise)(search, usable)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return (share.survey if self._by_share else general.survey)(search, wanted)

    def solution(self, result: OptimizeResult, data: KalmanData) -> Solution[None]:
        at = (share.optimum if self._by_share else general.optimum)(result.point, data)
        params = torch.cat([at.beta, safe_sqrt(at.variances), *([] if at.rho is None else [at.rho])], -1)
        at_zero = torch.nn.functional.pad(at.at_zero, (at.beta.shape[-1], int(at.rho is not None)))
        status = search_status(result.converged | at.exact, at_zero, at.diverged)
        return Solution(
            params=params,
            at_zero=at_zero,
            free=torch.nn.functional.pad(at.free, (at.beta.shape[-1], 0), value=True),
            loglik=result.value.masked_fill(at.exact, torch.inf),
            nobs_effective=data.nobs,
            n_params=torch.full_like(data.nobs, params.shape[-1]),
            status=status if data.full_rank is None else status.masked_fill(~data.full_rank, Status.SINGULAR),
            iterations=result.iterations,
        )
