"""The likelihood of the variances as the optimiser sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.special import safe_sqrt
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import End, Maximisation, search_status
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.optimise.variances import LARGEST
from torchfrontier.core.records import Problem, Solution
from torchfrontier.core.status import Status
from torchfrontier.models.tv import search as steps
from torchfrontier.models.tv.fit import SlopePaths
from torchfrontier.models.tv.options import TimeVaryingOptions, blocks_of, shifted_regressors
from torchfrontier.models.tv.search import TimeVaryingData
from torchfrontier.models.tv.smoother import by_regressor


@dataclass(frozen=True)
class TimeVaryingMaximisation(Maximisation[TimeVaryingData]):
    model: TimeVaryingOptions

    def data(self, problem: Problem) -> TimeVaryingData:
        assert problem.statistics.series is not None
        blocks, pattern = blocks_of(self.model, problem.observations.x.shape[-1]), problem.pattern
        varying = shifted_regressors(self.model, problem.observations, blocks.varying)[0]
        moving, fixed = blocks.variables(varying, problem.statistics.series.mT, pattern)
        return steps.summarise(blocks, moving, fixed, pattern, problem.resolution, problem.compiled)

    def kernel(self, data: TimeVaryingData) -> Kernel | None:
        return data.kernel

    def loglik(self, point: Tensor, data: TimeVaryingData) -> Tensor:
        return steps.loglik(steps.variances_at(point, data), data)

    def bounds(self, point: Tensor, data: TimeVaryingData) -> Bounds:
        return Bounds(torch.zeros_like(point), torch.full_like(point, LARGEST))

    def highest(self, search: Search, usable: Tensor) -> End:
        return steps.maximise(search, usable)

    def survey(self, search: Search, wanted: Tensor) -> list[End]:
        return steps.survey(search, wanted)

    def rounding(self, point: Tensor, data: TimeVaryingData) -> Tensor:
        firm_specific = steps.variances_at(point, data)[:, : 1 + data.blocks.firm.orders].sum(-1)
        return data.nobs * (
            1e-11 + 1e-13 / firm_specific
        )  # the shared trends cancel a sum of squares of about nobs / own

    def solution(self, result: OptimizeResult, data: TimeVaryingData) -> Solution[SlopePaths]:
        blocks, variances = data.blocks, steps.variances_at(result.point, data)
        last, paths = blocks.paths(steps.system(variances, data).posterior(errors=False), data.to_go)
        k, firm_specific = last.shape[1], 1 + blocks.firm.orders
        least = 2 * data.least
        none_own, exact = variances[:, :firm_specific].sum(-1) <= least, variances.sum(-1) <= least
        zero = (variances == 0) | exact[:, None]
        zero[:, :firm_specific] |= none_own[:, None]
        at_zero = torch.nn.functional.pad(zero, (k, 0))
        status = search_status(result.converged | exact, at_zero).masked_fill(~data.full_rank, Status.SINGULAR)
        return Solution(
            params=torch.cat([last[..., 0], safe_sqrt(variances)], -1),
            at_zero=at_zero,
            free=~at_zero,
            loglik=result.value.masked_fill(exact, torch.inf),
            nobs_effective=data.nobs,
            n_params=torch.full_like(data.nobs, variances.shape[-1] + k + len(blocks.powers)),
            status=status,
            iterations=result.iterations,
            residual_dof=data.nobs if variances.shape[-1] == 1 else None,
            state=SlopePaths(by_regressor(blocks, paths[..., 0], k).mT),
        )
