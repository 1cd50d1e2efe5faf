"""The bootstrap of one fitted panel, with its draws on the batch axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.batching import Record, blockwise, map_tensors, take
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator, searching
from torchfrontier.core.panel import Panel
from torchfrontier.core.quantiles import Draws
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Observations
from torchfrontier.core.status import Status
from torchfrontier.simulation.budget import Batcher
from torchfrontier.simulation.drawing import in_runs

Method = Literal["firms", "parametric"]


class Refits(NamedTuple):
    """A row per draw."""

    status: Tensor
    params: Tensor  # as they are reported
    working: Tensor  # as the model's formulas take them
    noise: Tensor | None  # the noise's standard deviation, where it is not among the parameters
    state: dict[str, Tensor]

    @staticmethod
    def of(estimates: Estimates) -> "Refits":
        solution = estimates.solution
        return Refits(solution.status, estimates.reported, estimates.params, estimates.noise, solution.state)


@dataclass(frozen=True)
class Bootstrap:
    estimator: Estimator
    panel: Panel  # a batch of one, without padding
    fitted: Refits  # its own estimates
    seed: int
    memory: float

    def refit(self, method: Method, draws: int) -> Refits:
        if method == "parametric" and not self.estimator._simulates:
            raise SpecificationError(f"{self.estimator.name} cannot simulate data. Use method='firms'.")
        make = self._resampled if method == "firms" else self._simulated
        original = Coverage.of(self.panel.mask)

        def estimate(y: Tensor, x: Tensor, z: Tensor, mask: Tensor) -> Refits:
            # A draw keeps the original calendar, on which parameters may depend, even if it lacks the last period.
            coverage = Coverage.of(mask)._replace(
                first=original.first.expand(len(y)), last=original.last.expand(len(y))
            )
            return Refits.of(self.estimator._estimate(Observations(y, x, z, coverage)))

        def work(start: int, stop: int) -> Refits:
            y, x, z, mask = self._in_runs(make, method, start, stop)
            return blockwise(estimate, y, x, z, mask, size=self.estimator._members_in("chunk", x))

        with searching(), torch.no_grad():
            return map_tensors(lambda *parts: torch.cat(parts), *self._batcher().over(work, 0, draws))

    @torch.no_grad()
    def efficiency_limits(self, refits: Refits, level: float) -> tuple[Tensor, Tensor]:
        """Limits [firm, time] for the original firms' efficiency, from the draws that converged.

        Each draw takes the original data, its own parameters, and effects from their distribution given those.
        """
        members = (refits.status <= Status.BOUNDARY).nonzero().squeeze(1)

        def effects(random: Random, start: int, length: int) -> Tensor:
            chosen = members[torch.arange(start, start + length, device=members.device) % len(members)]
            return self.estimator._draw_effect(*self._residual(take(refits, chosen)), random)

        def draws() -> Iterator[Tensor]:
            runs = self._batcher().over(partial(self._in_runs, effects, "efficiency"), 0, len(members))
            return (run[None] for run in runs)

        residual, coverage, own = self._residual(self.fitted)
        effect = self.estimator._predict(residual, coverage, own).effect
        limits = self.estimator._limits_from(effect, Draws(draws, len(members)), coverage, level)
        lower, upper = (limit.expand_as(self.panel.y)[0].clamp_max(0).exp() for limit in limits)
        return lower, upper

    @property
    def _tensors(self) -> tuple[Tensor, ...]:
        return self.panel.y, self.panel.x, self.panel.z, self.panel.mask

    def _batcher(self) -> Batcher:
        return Batcher(self.memory, cells=self.panel.y.numel(), k=self.panel.x.shape[-1] + self.panel.z.shape[-1])

    def _in_runs(self, make: Callable[[Random, int, int], Record], purpose: str, start: int, stop: int) -> Record:
        """make(random, first draw, length) over seeded runs, so that the batch's length changes no draw."""

        def run(number: int, length: int) -> Record:
            return make(Random(self.seed, purpose, number, device=self.panel.device), number * length, length)

        return in_runs(run, self.panel.y.numel(), start, stop)

    def _residual(self, refits: Refits) -> tuple[Tensor, Coverage, dict[str, Tensor]]:
        """The original data's residual under each row of parameters."""
        y, x, z, mask = (values.expand(len(refits.status), *values.shape[1:]) for values in self._tensors)
        coverage = Coverage.of(mask)
        residual, own = self.estimator._residual(Observations(y, x, z, coverage), refits.working, refits.state)
        return residual, coverage, own if refits.noise is None else {**own, "sigma_v": refits.noise[:, None, None]}

    def _resampled(self, random: Random, _start: int, length: int) -> tuple[Tensor, ...]:
        firms = self.panel.y.shape[1]
        chosen = (random.uniform(length, firms) * firms).long()
        return tuple(values[0, chosen] for values in self._tensors)

    def _simulated(self, random: Random, _start: int, length: int) -> tuple[Tensor, ...]:
        residual, coverage, own = self._residual(
            map_tensors(lambda row: row.expand(length, *row.shape[1:]), self.fitted)
        )
        change = self.estimator._simulate(residual, coverage, own, random) - residual
        y = self.panel.y + (-change if self.estimator.cost else change)
        return y, *(values.expand(length, *values.shape[1:]) for values in self._tensors[1:])
