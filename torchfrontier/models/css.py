"""The frontier of Cornwell, Schmidt and Sickles (1990), with a polynomial in time for each firm."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.options import Between
from torchfrontier.models.projection import ProjectionEstimator


@dataclass(frozen=True, kw_only=True)
class CSS(ProjectionEstimator):
    """yᵢₜ = Xᵢₜβ + aᵢ₀ + aᵢ₁t + aᵢ₂t² + vᵢₜ.

    degree: of the polynomial.
    method: how the slopes are estimated.
    """

    degree: Annotated[int, Between(0, 12)] = 2
    method: Literal["within"] = "within"

    name = "css"
    _title = "Polynomial effects (Cornwell, Schmidt and Sickles 1990)"

    @property
    def _functions(self) -> int:
        return self.degree + 1

    def _basis(self, coverage: Coverage) -> list[Tensor]:
        # Any origin spans the same polynomials. The middle of the firm's own periods keeps the powers well apart.
        pattern, time = coverage.pattern, coverage.time
        middle = torch.where(pattern, time, 0.0).sum(-1, keepdim=True) / pattern.sum(-1, keepdim=True).clamp_min(1)
        return [(time - middle) ** power for power in range(1, self.degree + 1)]

    def _absorbed(self) -> str:
        if self.degree == 0:
            return super()._absorbed()
        return f"is constant, or a polynomial in time of degree at most {self.degree}, within every firm"
