"""The Fourier estimator of Duygun, Kutlu and Sickles (2016, §3)."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.options import Between
from torchfrontier.models.projection import ProjectionEstimator


@dataclass(frozen=True, kw_only=True)
class Fourier(ProjectionEstimator):
    """yᵢₜ = Xᵢₜβ + aᵢ₀ + Σᵣ {aᵢ₁ᵣ sin(2πrt/T) + aᵢ₂ᵣ cos(2πrt/T)} + vᵢₜ, with T the length of the panel's calendar.

    harmonics: the highest r.
    """

    harmonics: Annotated[int, Between(0, 24)] = 2

    name = "fourier"
    _title = "Fourier effects (Duygun, Kutlu and Sickles 2016)"

    @property
    def _functions(self) -> int:
        return 2 * self.harmonics + 1

    def _basis(self, coverage: Coverage) -> list[Tensor]:
        angle = 2 * math.pi * coverage.time / coverage.periods[:, None, None]
        return [wave(r * angle) for r in range(1, self.harmonics + 1) for wave in (torch.sin, torch.cos)]

    def _absorbed(self) -> str:
        if self.harmonics == 0:
            return super()._absorbed()
        return f"is constant, or a sum of the first {self.harmonics} harmonics of time, within every firm"
