"""Running a study, a block of replications at a time."""

import hashlib
import warnings
from collections.abc import Mapping
from itertools import islice
from types import CodeType
from typing import Any

import torch
from tqdm import TqdmWarning

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.options import changed_options
from torchfrontier.simulation.budget import Batcher
from torchfrontier.simulation.drawing import draw, run_length
from torchfrontier.simulation.metrics import Metrics, join, measure
from torchfrontier.simulation.plan import Plan, Scenario
from torchfrontier.simulation.store import FORMAT, Arrays, ReplicationBlock, Store
from torchfrontier.version import __version__

with warnings.catch_warnings(action="ignore", category=TqdmWarning):  # that a notebook has no widgets
    from tqdm.auto import tqdm

_RUNS_IN_BLOCK = {"cpu": 10, "cuda": 200}
_NOT_THE_USERS = ("torchfrontier", "abc", "typing")


def manifest(plan: Plan, device: torch.device) -> dict[str, Any]:
    """The study's description. Making it draws from each design once, so a faulty one is found before any work."""
    estimators = [{"label": label, **_described(model)} for label, model in plan.estimators.items()]
    study = {
        name: getattr(plan, name) for name in ("scenarios", "replications", "seed", "level", "protocol", "efficiency")
    }
    return {
        "format": FORMAT,
        "torchfrontier": __version__,
        "study": {**study, "estimators": estimators, "draws": device.type if plan.draws == "device" else "cpu"},
        "grid": plan.grid,
        "block_sizes": [
            _RUNS_IN_BLOCK[device.type] * run_length(firms * periods) for _, firms, periods in plan.scenarios
        ],
        "probes": [_probe(plan, scenario, device) for scenario in plan.scenarios],
    }


def _described(model: Estimator) -> dict[str, Any]:
    """A class of the user's own inherits its parent's name, so it is told by its own name and by its code."""
    description: dict[str, Any] = {"model": model.name, "options": changed_options(model)}
    if model.info.revision > 1:
        description["revision"] = model.info.revision
    if own := [kind for kind in type(model).__mro__[:-1] if kind.__module__.partition(".")[0] not in _NOT_THE_USERS]:
        code = hashlib.sha256(repr([_code(vars(kind)) for kind in own]).encode()).hexdigest()
        description["class"] = f"{own[0].__qualname__} ({code[:12]})"
    return description


def _code(value: Any) -> Any:
    """What a class's members do, without the file or the place in it. A notebook's classes have no source to read."""
    if isinstance(value, Mapping):
        return {name: _code(member) for name, member in sorted(value.items()) if not name.startswith(("__", "_abc"))}
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _code(value.co_consts)
    if isinstance(value, tuple):
        return [_code(part) for part in value]
    for wrapped in ("__code__", "__func__", "fget", "func"):
        if hasattr(value, wrapped):
            return _code(getattr(value, wrapped))
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def _probe(plan: Plan, scenario: Scenario, device: torch.device) -> list[float]:
    """Sums over the first two runs of replications, by which a design that has changed is told from the stored one.

    After them come whether it is a cost frontier, and its number of regressors.
    """
    length = run_length(scenario.n_firms * scenario.n_periods)
    drawn = draw(plan, scenario, 0, 2 * length, device)
    if torch.equal(*drawn.y.nan_to_num().split(length)):
        raise SpecificationError(
            f"The design {scenario.design} draws the same numbers on every call. Draw from its first argument, and do "
            "not set a seed inside it."
        )
    seen = slice(None) if drawn.mask is None else drawn.mask
    parts = drawn.y[seen], drawn.x[seen], drawn.effect[seen], drawn.beta
    return [*(float(part.double().nan_to_num(0, 0, 0).abs().sum()) for part in parts), drawn.cost, drawn.x.shape[-1]]


def run(
    plan: Plan, store: Store, device: torch.device, *, memory: float, progress: bool, rank: int = 0, ranks: int = 1
) -> None:
    """Compute this rank's share of the blocks that the store lacks."""
    share = list(islice(store.blocks(), rank, None, ranks))
    missing = [block for block in share if store.read(block) is None]
    total, left = (sum(block.stop - block.start for block in blocks) for blocks in (share, missing))
    batchers: dict[int, Batcher] = {}
    quiet = None if progress and rank == 0 else True  # None leaves it to whether there is a terminal
    label = f"Process 1 of {ranks}" if ranks > 1 else None
    with tqdm(
        desc=label, total=total, initial=total - left, unit=" replications", smoothing=0.05, disable=quiet
    ) as bar:
        for block in missing:
            scenario = plan.scenarios[block.scenario]
            if block.scenario not in batchers:
                k, cells = store.manifest["probes"][block.scenario][-1], scenario.n_firms * scenario.n_periods
                batchers[block.scenario] = Batcher(memory, cells=cells, k=k, estimators=len(plan.estimators))
            store.write(block, _compute(plan, block, batchers[block.scenario], device))
            bar.update(block.stop - block.start)


def _compute(plan: Plan, block: ReplicationBlock, batcher: Batcher, device: torch.device) -> Arrays:
    def work(start: int, stop: int) -> list[Metrics]:
        return measure(plan, draw(plan, plan.scenarios[block.scenario], start, stop, device), start)

    batches = batcher.over(work, block.start, block.stop)
    measured = next(batches)
    for batch in batches:
        measured = [join([earlier, later]) for earlier, later in zip(measured, batch, strict=True)]
    return {
        f"{number}/{name}": values.cpu().numpy().copy()
        for number, metrics in enumerate(measured)
        for name, values in metrics.items()
    }
