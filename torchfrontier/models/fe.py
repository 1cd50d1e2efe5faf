"""The fixed-effects frontier of Schmidt and Sickles (1984)."""

from dataclasses import dataclass

from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.models.projection import ProjectionEstimator


@dataclass(frozen=True, kw_only=True)
class FixedEffects(ProjectionEstimator):
    """yᵢₜ = Xᵢₜβ + aᵢ + vᵢₜ. A firm's efficiency is constant, and relative to the best firm in the whole panel."""

    name = "fe"
    _title = "Fixed effects (Schmidt and Sickles 1984)"

    @property
    def _functions(self) -> int:
        return 1

    def _basis(self, coverage: Coverage) -> list[Tensor]:
        return []
