"""The number of factors in each equation, by Sargan tests or by a criterion (Emvalomatis 2009, §4.3.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.batching import blockwise
from torchfrontier.core.options import Between
from torchfrontier.core.status import Status
from torchfrontier.models.als.system import SystemOptimum

Rule = Literal["sargan", "bic"]
Count = Annotated[int, Between(0, 20)]
Significance = Annotated[float, Between(1e-12, 0.5)]
Penalty = Annotated[float, Between(0, 1000)]
MOST_CANDIDATES = 1024


class Grid(NamedTuple):
    """[batch, candidate] each. The numbers are NaN for a candidate that could not be fitted."""

    statistic: Tensor
    df: Tensor
    pvalue: Tensor
    bic: Tensor
    status: Tensor


@dataclass(frozen=True)
class Selection:
    """Among all combinations of 0 to `most` factors in each equation. penalty: α in eq. 4.20."""

    equations: int
    most: int
    significance: float
    penalty: float

    def __post_init__(self) -> None:
        if (size := (self.most + 1) ** self.equations) > MOST_CANDIDATES:
            raise SpecificationError(
                f"Up to {self.most} factors in each of {self.equations} equations make {size:,} models, and the limit "
                f"is {MOST_CANDIDATES:,}. Lower max_factors, or give the counts with factors=."
            )

    def candidates(self, device: torch.device) -> Tensor:
        """[candidate, equation]."""
        return torch.tensor(list(product(range(self.most + 1), repeat=self.equations)), device=device)

    @torch.no_grad()
    def grid(self, solve: Callable[[Tensor, Tensor], SystemOptimum], members: Tensor, size: int) -> Grid:
        """Every candidate for these members, `size` fits at a time. solve: (members, their factors) -> their fits."""

        def block(members: Tensor, factors: Tensor) -> Grid:
            optimum = solve(members, factors)
            statistic, df, pvalue = optimum.sargan
            values = statistic, df, pvalue, statistic - self.penalty * optimum.firms.double().log() * df
            statistic, df, pvalue, bic = (
                value.masked_fill(optimum.status > Status.BOUNDARY, torch.nan) for value in values
            )
            return Grid(statistic, df, pvalue, bic, optimum.status)

        candidates = self.candidates(members.device)
        jobs = members.repeat_interleave(len(candidates)), candidates.repeat(len(members), 1)
        return Grid(*(values.view(len(members), -1) for values in blockwise(block, *jobs, size=size)))

    def chosen(self, grid: Grid, rule: Rule) -> Tensor:
        """[batch, equation]. An exact fit wins under either rule.

        The tests go from fewer factors in all to more, and stop at the first number at which a model is not rejected.
        Of several such models the one with the highest p-value is taken. If all are rejected, the last is.
        """
        candidates = self.candidates(grid.status.device)
        total, far = candidates.sum(-1).double(), 1e12
        score = grid.bic
        if rule == "sargan":
            score = torch.where(grid.pvalue < self.significance, far - total, total - grid.pvalue.nan_to_num(0.0) / 2)
        score = torch.where(grid.status == Status.BOUNDARY, total - far, score)
        return candidates[score.masked_fill(grid.status > Status.BOUNDARY, torch.inf).argmin(-1)]
