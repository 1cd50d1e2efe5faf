"""Determinants of persistent inefficiency (Badunenko and Kumbhakar 2017), as a part of a search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.records import Problem, Solution
from torchfrontier.models.composed.direct import DirectMaximisation, Part
from torchfrontier.models.composed.multipliers import means_differ
from torchfrontier.models.composed.row_errors import UNIT
from torchfrontier.models.composed.rows import RowData

_LEAST_SIGMA, _STEEPEST = 1e-3, 4.0


class PersistentPart(Part):
    """The coordinates are asinh of σ_w over a small unit, and the coefficients of log σ_h."""

    of_inefficiency = False

    def record(self, problem: Problem) -> tuple[Tensor, Tensor]:
        design = problem.designs["log_sigma_h"].detach()
        return design.new_zeros(design.shape[:2]), means_differ(design, problem.pattern)

    def identified(self, record: tuple[Tensor, Tensor]) -> Tensor:
        return record[1]

    def bounds(self, record: tuple[Tensor, Tensor]) -> Bounds:
        slopes = record[0][:, 1:] + _STEEPEST
        lower = pad(pad(-slopes, (1, 0), value=math.log(_LEAST_SIGMA)), (1, 0), value=math.asinh(_LEAST_SIGMA / UNIT))
        return Bounds(lower, pad(slopes, (2, 0), value=10.0))

    def decode(self, coordinates: Tensor, record: tuple[Tensor, Tensor]) -> tuple[Tensor, float]:
        return torch.cat([UNIT * coordinates[:, :1].sinh(), coordinates[:, 1:]], -1), 1.0

    def start(self, plain: Mapping[str, Tensor], record: tuple[Tensor, Tensor]) -> Tensor:
        """Neither at zero, which a search would not leave."""
        zero = record[0]
        sigma_w, sigma_h = (plain.get(name, zero[:, :1] + 0.5).clamp_min(0.1) for name in ("sigma_w", "sigma_h"))
        return torch.cat([(sigma_w / UNIT).asinh(), sigma_h.log(), zero[:, 1:]], -1)

    def at_zero(self, coordinates: Tensor, record: tuple[Tensor, Tensor]) -> Tensor:
        return pad((coordinates <= self.bounds(record).lower)[:, :1], (0, record[0].shape[1]))


@dataclass(frozen=True)
class PersistentMaximisation(DirectMaximisation):
    def rounding(self, point: Tensor, data: RowData) -> Tensor:
        """The nodes move with the point, and the integrals' error with them."""
        return super().rounding(point, data) + 1e-7 * data.nobs

    def smaller(self, null: OptimizeResult, plain: list[Solution[Any]]) -> dict[str, Tensor]:
        """The same as for the model without these determinants."""
        return {name: plain[0].loglik - gain for name, gain in plain[0].state._asdict().items()}
