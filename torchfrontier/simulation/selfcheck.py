"""Fitting every family on a device and on the CPU, to compare their answers and their times."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.estimator import Estimator
from torchfrontier.core.numerics.batching import map_tensors, take
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.panel import Panel
from torchfrontier.core.random import Random
from torchfrontier.core.status import Status
from torchfrontier.models.registry import MODELS
from torchfrontier.models.structural.model import Structural
from torchfrontier.simulation.plants import PlantDesign

NAMES = (*MODELS, "structural")
FIRMS, PERIODS = 50, 8
TOLERANCE = 1e-4
"""On slopes, their standard errors, and scores. Two searches end far closer than this, unless at different optima."""
PATIENCE = 5.0
"""A larger batch is not tried if the last one's time suggests more than so many seconds for it."""
_DISTINCT = 4
"""Panels. A larger batch repeats them, so that its size alone can make a difference."""
_CPU = torch.device("cpu")


class Answers(NamedTuple):
    status: Tensor
    numbers: Tensor  # [batch, any]


class Timing(NamedTuple):
    """Seconds for one batch."""

    cpu: float
    device: float


class Verdict(NamedTuple):
    difference: float  # the largest; infinite if a status differs
    timings: dict[int, Timing]  # by the batch's size
    error: str = ""

    @property
    def holds(self) -> bool:
        return self.difference <= TOLERANCE


Run = Callable[[Tensor, bool], Answers]
"""Fits the members with these numbers on their device, and if asked, thoroughly."""


def verdict(name: str, device: torch.device, batches: Sequence[int]) -> Verdict:
    """The device runs the tensor form, and the CPU its default. So the CPU itself can be the device."""
    try:
        return _verdict(*_runs(name), device, batches)
    except Exception as error:  # whatever a new device does wrong belongs in the report
        return Verdict(math.inf, {}, f"{type(error).__name__}: {error}")


def _verdict(usual: Run, on_tensors: Run, device: torch.device, batches: Sequence[int]) -> Verdict:
    def both(size: int, *, thorough: bool) -> tuple[float, Timing]:
        members = torch.arange(size, device=_CPU) % _DISTINCT
        (here, cpu), (there, other) = _timed(usual, members, thorough), _timed(on_tensors, members.to(device), thorough)
        return _difference(here, there), Timing(cpu, other)

    # The first fits are not timed, since they load or compile their kernels.
    difference, timings = both(_DISTINCT, thorough=True)[0], dict[int, Timing]()
    for size in sorted(batches):
        if any(max(times.cpu * size / earlier, times.device) > PATIENCE for earlier, times in [*timings.items()][-1:]):
            break
        found, timings[size] = both(size, thorough=False)
        difference = max(difference, found)
    return Verdict(difference, timings)


def _timed(run: Run, members: Tensor, thorough: bool) -> tuple[Answers, float]:
    start = time.perf_counter()
    answers = map_tensors(Tensor.cpu, run(members, thorough))  # which waits for the device
    return answers, time.perf_counter() - start


def _difference(one: Answers, other: Answers) -> float:
    """Where neither search has found an optimum, they need not have stopped at the same place."""
    found = one.status <= Status.BOUNDARY
    if not torch.equal(one.status.clamp_max(Status.BOUNDARY + 1), other.status.clamp_max(Status.BOUNDARY + 1)):
        return math.inf
    alike = (one.numbers == other.numbers) | (one.numbers.isnan() & other.numbers.isnan()) | ~found[:, None]
    return float((one.numbers - other.numbers).abs().nan_to_num(math.inf, math.inf).masked_fill(alike, 0.0).max())


def _runs(name: str) -> tuple[Run, Run]:
    if name not in MODELS:
        return _structural, _structural
    model = MODELS[name]()
    return partial(_frontier, model), partial(_frontier, replace(model, backend="torch"))


def _frontier(model: Estimator, members: Tensor, thorough: bool) -> Answers:
    """With gaps. To be thorough is to add the standard errors, and the same panels without gaps."""

    def answers() -> Iterator[Answers]:
        y, x, mask = take(map_tensors(lambda part: part.to(members.device), _panels()), members)
        for seen in (mask, None) if thorough else (mask,):
            fit = model.fit(Panel(y, x, seen))
            errors = [fit.std_errors[:, fit.layout.slopes]] if thorough else []
            yield Answers(fit.status, torch.cat([fit.beta, *errors, fit.efficiency.flatten(1)], 1))

    return Answers(*map(torch.cat, zip(*answers(), strict=True)))


def _panels() -> tuple[Tensor, Tensor, Tensor]:
    """With some of everything that the models look for, so that each has an optimum to find."""
    random, shape = Random("check"), (_DISTINCT, FIRMS, PERIODS)
    x, (shock, step, noise) = random.normal(*shape, 2), random.normal(3, *shape)
    level, persistent = random.normal(2, *shape[:2], 1)
    fading = torch.linspace(1.0, 0.6, PERIODS, dtype=torch.float64, device=_CPU)
    effect = 0.1 * level - 0.6 * persistent.abs() * fading - 0.3 * shock.abs() + 0.04 * step.cumsum(-1)
    return 1 + 0.5 * x.sum(-1) + effect + 0.1 * noise, x, random.uniform(*shape) > 0.1


def _structural(members: Tensor, thorough: bool) -> Answers:
    plants = PlantDesign().draw(Random("check"), _DISTINCT, 4 * FIRMS, 7).plants
    fit = Structural().fit(take(map_tensors(lambda part: part.to(members.device), plants), members), (1, 1, 1))
    errors = [diagonal(fit.errors[0]).sqrt()] if thorough else []
    return Answers(
        fit.estimates.optimum.status, torch.cat([fit.estimates.beta, *errors, fit.scores.efficiency.flatten(1)], 1)
    )
