"""The bootstrap of one fitted panel, with its draws on the batch axis."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from torchfrontier.core import driver
from torchfrontier.core.driver import autograd_enabled
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.quantiles import Draws, outer_quantiles, predictive_level
from torchfrontier.core.info import ModelInfo
from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.core.numerics.batching import Record, blockwise, join, map_tensors, take
from torchfrontier.core.optimise.maxima import SAME
from torchfrontier.core.optimise.warm import distinct
from torchfrontier.core.panel import Panel, observations_of, tensors_of
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import DrawsEffects, Model, Simulates, simulates
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Residuals, Solution, WarmStart
from torchfrontier.core.relative import plausible_log_efficiency, relative_log_efficiency, relative_log_limits
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.simulation.budget import Batcher
from torchfrontier.simulation.drawing import in_runs

Method = Literal["firms", "parametric"]

_TRIAL_DRAWS, _TRIAL_SEED = 16, 0
_WORTH_A_SURVEY = 40
"""Fewer draws take less time from the usual starts than it takes to find and to try the fit's own maxima."""


class Refits(NamedTuple):
    """A row per draw."""

    solution: Solution[Any]
    params: Tensor  # as they are reported
    working: Tensor  # as the model's formulas take them
    noise: Tensor | None  # the noise's standard deviation, where it is not among the parameters

    @staticmethod
    def of(estimates: Estimates) -> "Refits":
        return Refits(estimates.solution._replace(restart=None), estimates.reported, estimates.params, estimates.noise)

    @property
    def status(self) -> Tensor:
        return self.solution.status


@dataclass(frozen=True)
class Bootstrap:
    estimator: Model
    panel: Panel  # a batch of one, without padding
    fitted: Refits  # its own estimates
    seed: int
    memory: float

    def refit(self, method: Method, draws: int, starts: dict[Method, WarmStart | None]) -> Refits:
        """starts: those that earlier calls have found for this fit, to which this one adds."""
        if method == "parametric" and not simulates(self.estimator):
            raise SpecificationError(f"{self.estimator.name} cannot simulate data. Use method='firms'.")
        with autograd_enabled(), torch.no_grad():
            if draws >= _WORTH_A_SURVEY and method not in starts:
                starts[method] = self._warm_start(method)
            return self._refit(method, draws, starts[method] if draws >= _WORTH_A_SURVEY else None)

    def _warm_start(self, method: Method) -> WarmStart | None:
        """The fit's own maxima, unless they miss one that the usual search finds in some trial draws."""
        if not isinstance(self.estimator, SearchEstimator) or self.fitted.status != Status.CONVERGED:
            return None
        observations = observations_of(tensors_of(self.panel))
        if (start := distinct(driver.optima(self.estimator, observations))) is None or not start.wanted.any():
            return None
        start, trial = start._replace(estimates_only=True), replace(self, seed=_TRIAL_SEED)
        usual, warm = (trial._refit(method, _TRIAL_DRAWS, each).solution for each in (None, start))
        in_vain = (warm.params == usual.params).all(-1).sum() > _TRIAL_DRAWS / 2  # most took the usual starts too
        return None if in_vain or (usual.loglik > warm.loglik + SAME).any() else start

    def _refit(self, method: Method, draws: int, warm: WarmStart | None) -> Refits:
        make = self._resampled if method == "firms" else self._simulated
        original = ObservationPattern.of(self.panel.mask)

        def estimate(panel: dict[str, Any]) -> Refits:
            # A draw keeps the original calendar, on which parameters may depend, even if it lacks the last period.
            y, x, z, pattern = observations_of(panel)
            pattern = pattern._replace(first=original.first.expand(len(y)), last=original.last.expand(len(y)))
            start = None if warm is None else warm.repeated(len(y), y.device)
            return Refits.of(driver.estimate(self.estimator, Observations(y, x, z, pattern), start))

        def work(start: int, stop: int) -> Refits:
            panel = self._in_runs(make, method, start, stop)
            return blockwise(estimate, panel, size=self.estimator.block_size("fit", panel["x"]))

        return join(list(self._batcher().over(work, 0, draws)))

    @torch.no_grad()
    def efficiency_limits(self, refits: Refits, level: float) -> tuple[Tensor, Tensor]:
        """Limits [firm, time] for the original firms' efficiency."""
        at = self._residuals(self.fitted)
        limits = _limits(
            self.estimator.info, self.estimator.predict(at).effect, self._effects(refits), at.pattern, level
        )
        lower, upper = (limit.expand_as(self.panel.y)[0].clamp_max(0).exp() for limit in limits)
        return lower, upper

    @torch.no_grad()
    def scores_of_draws(self, refits: Refits) -> Iterator[Tensor]:
        """Runs [draw, firm, time] of the efficiency that each draw's own effects give, from which ranks are taken."""
        info, pattern = self.estimator.info, ObservationPattern.of(self.panel.mask)
        for run in self._effects(refits).runs():
            if info.benchmark == "best_firm":
                run = relative_log_efficiency(run, pattern, info.trim)
            yield run[0].exp().expand(-1, *self.panel.y.shape[1:])

    @torch.no_grad()
    def plausible_scores(self, refits: Refits, level: float) -> Iterator[list[Tensor]]:
        """Runs [draw, firm, time] of what the true efficiency may be: under each of several cases."""
        info, at, draws = self.estimator.info, self._residuals(self.fitted), self._effects(refits)
        (effect, logs), pattern = self.estimator.predict(at), at.pattern

        def also_mirrored(run: Tensor) -> tuple[Tensor, Tensor]:
            """No resample has a firm better than the best, so the frontier errs downward more than it can upward."""
            shift = pattern.observed(run - logs[:, None]).mean((2, 3), keepdim=True) / pattern.mask.double().mean()
            return run.clamp_max(0), (run - 2 * shift).clamp_max(0)

        runs: Iterable[tuple[Tensor, ...]] = map(also_mirrored, draws.runs())
        if info.benchmark != "frontier":
            if info.benchmark == "best_row":
                effect, draws, pattern = _rows_as_firms(effect, draws, pattern)
            runs = plausible_log_efficiency(effect, draws, pattern, info.trim, level)
        shape = self.panel.y.shape[1:]
        for cases in runs:
            yield [run[0].exp().reshape(run.shape[1], shape[0], -1).expand(-1, *shape) for run in cases]

    def _effects(self, refits: Refits) -> Draws:
        """Each draw that converged takes the original data, its own parameters, and effects drawn given those."""
        members = (refits.status <= Status.BOUNDARY).nonzero().squeeze(1)

        def effects(random: Random, start: int, length: int) -> Tensor:
            chosen = members[torch.arange(start, start + length, device=members.device) % len(members)]
            return _draw_effect(self.estimator, self._residuals(take(refits, chosen)), random)

        def draws() -> Iterator[Tensor]:
            runs = self._batcher().over(partial(self._in_runs, effects, "efficiency"), 0, len(members))
            return (run[None] for run in runs)

        return Draws(draws, len(members))

    def _repeated(self, length: int) -> dict[str, Any]:
        """The original panel so many times. No estimate depends on its clusters."""
        return map_tensors(
            lambda values: values.expand(length, *values.shape[1:]), tensors_of(self.panel) | {"clusters": None}
        )

    def _batcher(self) -> Batcher:
        return Batcher(
            self.memory,
            self.panel.device,
            cells=self.panel.y.numel(),
            k=self.panel.x.shape[-1] + self.panel.z.shape[-1],
        )

    def _in_runs(self, make: Callable[[Random, int, int], Record], purpose: str, start: int, stop: int) -> Record:
        """make(random, first draw, length) over seeded runs, so that the batch's length changes no draw."""

        def run(number: int, length: int) -> Record:
            return make(
                Random(self.seed, purpose, number, device=self.panel.device, portable=True), number * length, length
            )

        return in_runs(run, self.panel.y.numel(), start, stop)

    def _residuals(self, refits: Refits) -> Residuals[Any]:
        """The original data's residual under each row of parameters."""
        at = self.estimator.residuals(
            observations_of(self._repeated(len(refits.status))), refits.working, refits.solution
        )
        return at if refits.noise is None else at._replace(params=at.params | {"sigma_v": refits.noise[:, None, None]})

    def _resampled(self, random: Random, _start: int, length: int) -> dict[str, Any]:
        firms, present = self.panel.y.shape[1], None
        if self.panel.clusters is None:
            chosen = (random.uniform(length, firms) * firms).long()
        else:
            chosen, present = _whole_clusters(self.panel.clusters[0], random, length)
        panel: dict[str, Any] = map_tensors(lambda values: values[0, chosen], self._repeated(1))
        if present is None:
            return panel
        # A model of selection would take the spare places' z for unselected rows.
        return panel | {
            "mask": panel["mask"] & present[..., None],
            "z": panel["z"].where(present[..., None, None], 1.0),
        }

    def _simulated(self, random: Random, _start: int, length: int) -> dict[str, Any]:
        at = self._residuals(map_tensors(lambda row: row.expand(length, *row.shape[1:]), self.fitted))
        change = cast(Simulates, self.estimator).simulate(at, random) - at.values
        return self._repeated(length) | {"y": self.panel.y + (-change if self.estimator.cost else change)}


def _draw_effect(model: Model, at: Residuals[Any], random: Random) -> Tensor:
    """A model that cannot draw its effects leaves a bootstrap only the parameters' error."""
    if isinstance(model, DrawsEffects):
        return model.draw_effect(at, random)
    effect, log_efficiency = model.predict(at)
    return effect if model.info.benchmark == "best_firm" else log_efficiency


def _limits(
    info: ModelInfo, effect: Tensor, draws: Draws, pattern: ObservationPattern, level: float
) -> tuple[Tensor, Tensor]:
    """For log efficiency, from the estimated effects and from runs of `_draw_effect`."""
    if info.benchmark == "frontier":
        return outer_quantiles(((run, run) for run in draws.runs()), draws.size, predictive_level(level, draws.size))
    if info.benchmark == "best_firm":
        return relative_log_limits(effect, draws, pattern, info.trim, level)
    lower, upper = relative_log_limits(*_rows_as_firms(effect, draws, pattern), 0.0, level)
    return lower.view_as(effect), upper.view_as(effect)


def _rows_as_firms(
    effect: Tensor, draws: Draws, pattern: ObservationPattern
) -> tuple[Tensor, Draws, ObservationPattern]:
    rows = ObservationPattern.of(pattern.mask.expand_as(effect).flatten(1)[..., None])
    return (
        effect.flatten(1)[..., None],
        draws._replace(runs=lambda: (run.flatten(2)[..., None] for run in draws.runs())),
        rows,
    )


def _whole_clusters(clusters: Tensor, random: Random, length: int) -> tuple[Tensor, Tensor]:
    """The firms [draw, place] of as many clusters as there are, drawn with replacement, and which places they fill.

    There is room for six standard deviations more firms than the panel has.
    """
    order, sizes = clusters.argsort(stable=True), clusters.bincount()
    number, first = len(sizes), sizes.cumsum(0) - sizes
    room = min(number * int(sizes.max()), len(clusters) + int(6 * (number * sizes.double().var(correction=0)).sqrt()))
    drawn = (random.uniform(length, number) * number).long()
    ends, places = sizes[drawn].cumsum(1), torch.arange(room, device=clusters.device).repeat(length, 1)
    turn = torch.searchsorted(ends, places, right=True).clamp_max(number - 1)
    cluster = drawn.gather(1, turn)
    within = places - ends.gather(1, turn) + sizes[cluster]
    return order[(first[cluster] + within).clamp_max(len(order) - 1)], places < ends[:, -1:]
