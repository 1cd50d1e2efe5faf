"""Running a study, a block of replications at a time."""

import hashlib
import inspect
import math
from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from types import CodeType, FunctionType
from typing import Any

import torch

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.simulation.budget import Batcher
from torchfrontier.simulation.drawing import draw, run_length
from torchfrontier.simulation.metrics import Metrics, join_metrics, measure
from torchfrontier.simulation.plan import Function, Plan, numerical_options
from torchfrontier.simulation.store import FORMAT, Arrays, ReplicationBlock, Store
from torchfrontier.system.hardware import card
from torchfrontier.system.progress import progress_bar
from torchfrontier.version import __version__

_RUNS_IN_BLOCK = {"cpu": 10, "cuda": 200}
_NOT_THE_USERS = ("torchfrontier", "abc", "typing")


def manifest(plan: Plan, device: torch.device, ranks: int = 1) -> dict[str, Any]:
    """The study's description. Making it draws from each design once, so a faulty one is found before any work."""
    estimators = [{"label": label, **_described(model)} for label, model in plan.estimators.items()]
    study = {
        name: getattr(plan, name) for name in ("scenarios", "replications", "seed", "level", "protocol", "efficiency")
    }
    draws = device.type if plan.draws == "device" else "cpu"
    if any(plan.settings):
        study["settings"] = plan.settings
    if plan.metrics:
        study["metrics"] = {name: _fingerprint(metric) for name, metric in plan.metrics.items()}
    return {
        "format": FORMAT if any(plan.settings) or plan.metrics else 1,  # the earliest that can be read whole
        "torchfrontier": __version__,
        "study": {**study, "estimators": estimators, "draws": draws},
        "beyond_slopes": True,
        "grid": plan.grid,
        "block_sizes": _block_sizes(plan, device, ranks),
        "probes": [
            _probe(plan, index, device if draws == "cuda" else torch.device("cpu"))
            for index in range(len(plan.scenarios))
        ],
        **({"card": card(device)} if draws == "cuda" else {}),
    }


def _block_sizes(plan: Plan, device: torch.device, ranks: int) -> list[int]:
    """As long as suits the device, unless some rank would then have none. In that case all get equally many."""
    total = plan.replications
    sizes = [_RUNS_IN_BLOCK[device.type] * run_length(firms * periods) for _, firms, periods in plan.scenarios]
    if sum(math.ceil(total / size) for size in sizes) >= ranks:
        return sizes
    parts = ranks // math.gcd(ranks, len(sizes))
    share = math.ceil(total / parts)
    if share * (parts - 1) >= total:  # rounding up has left the last part nothing
        share = max(1, total // parts)
    return [min(size, share) for size in sizes]


def _described(model: Estimator | Function) -> dict[str, Any]:
    """A class of the user's own inherits its parent's name, so it is told by its own name and by its code."""
    if not isinstance(model, Estimator):
        return {"function": _fingerprint(model)}
    description: dict[str, Any] = {"model": model.name, "options": numerical_options(model)}
    if model.info.revision > 1:
        description["revision"] = model.info.revision
    if own := [kind for kind in type(model).__mro__[:-1] if kind.__module__.partition(".")[0] not in _NOT_THE_USERS]:
        description["class"] = f"{own[0].__qualname__} ({_fingerprint(tuple(map(vars, own)))})"
    return description


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(repr(_code(value, depth=8)).encode()).hexdigest()[:12]


def _code(value: Any, depth: int) -> Any:
    """What code does, without the file or the place in it. A notebook's functions have no source to read.

    That includes its defaults, what it closes over, and the numbers and functions of its module that it names.
    """
    if isinstance(value, str | bytes | int | float | None) or depth == 0:
        return value if depth else None
    parts: Any = ()
    if isinstance(value, Mapping):
        parts = sorted(
            ((str(k), v) for k, v in value.items() if not str(k).startswith(("__", "_abc"))), key=itemgetter(0)
        )
        return [(name, _code(member, depth - 1)) for name, member in parts]
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, CodeType):
        parts = value.co_code, " ".join(value.co_names), *value.co_consts
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, Estimator):
        parts = value.name, numerical_options(value)
    elif isinstance(value, FunctionType) and (value.__module__ or "").partition(".")[0] not in (
        "torch",
        "torchfrontier",
    ):
        named = inspect.getclosurevars(value)
        constants = {
            name: one for name, one in named.globals.items() if isinstance(one, int | float | str | FunctionType)
        }
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, named.nonlocals, constants
    elif inner := next(filter(None, (getattr(value, name, None) for name in ("__func__", "fget", "func"))), None):
        parts = (inner,)
    return [type(value).__name__, *(_code(part, depth - 1) for part in parts)]


def _probe(plan: Plan, index: int, device: torch.device) -> list[float]:
    """Sums over the first two runs of replications, by which a design that has changed is told from the stored one.

    After them come whether it is a cost frontier, and its number of regressors.
    """
    scenario = plan.scenarios[index]
    length = run_length(scenario.n_firms * scenario.n_periods)
    drawn = draw(plan, index, 0, 2 * length, device)
    if torch.equal(*drawn.y.nan_to_num().split(length)):
        raise SpecificationError(
            f"The design {scenario.design} draws the same numbers on every call. Draw from its first argument, and do "
            "not set a seed inside it."
        )
    seen = slice(None) if drawn.mask is None else drawn.mask
    parts = drawn.y[seen], drawn.x[seen], drawn.effect[seen], drawn.beta
    return [*(float(part.double().nan_to_num(0, 0, 0).abs().sum()) for part in parts), drawn.cost, drawn.x.shape[-1]]


def run(
    plan: Plan,
    store: Store,
    missing: Sequence[ReplicationBlock],
    device: torch.device,
    *,
    memory: float,
    progress: bool,
    rank: int = 0,
    ranks: int = 1,
) -> None:
    """Compute this rank's share of the missing blocks."""
    share = missing[rank::ranks]
    left, undone = (sum(block.stop - block.start for block in blocks) for blocks in (share, missing))
    total = left + (plan.replications * len(plan.scenarios) - undone) // ranks
    batchers: dict[int, Batcher] = {}
    label = f"Process 1 of {ranks}" if ranks > 1 else None
    with progress_bar(total, "replications", shown=progress and rank == 0, desc=label, initial=total - left) as bar:
        for block in share:
            scenario = plan.scenarios[block.scenario]
            if block.scenario not in batchers:
                k, cells = store.manifest["probes"][block.scenario][-1], scenario.n_firms * scenario.n_periods
                batchers[block.scenario] = Batcher(memory, device, cells=cells, k=k, estimators=len(plan.estimators))
            store.write(
                block, _compute(plan, block, batchers[block.scenario], device, "beyond_slopes" not in store.manifest)
            )
            bar.update(block.stop - block.start)


def _compute(plan: Plan, block: ReplicationBlock, batcher: Batcher, device: torch.device, slopes_alone: bool) -> Arrays:
    """slopes_alone: as in a folder that release 0.1.0 began, all of whose blocks must measure the same."""

    def work(start: int, stop: int) -> list[Metrics]:
        return measure(plan, draw(plan, block.scenario, start, stop, device), start, slopes_alone=slopes_alone)

    batches = batcher.over(work, block.start, block.stop)
    measured = next(batches)
    for batch in batches:
        measured = [join_metrics([earlier, later]) for earlier, later in zip(measured, batch, strict=True)]
    return {
        f"{number}/{name}": values.cpu().numpy().copy()
        for number, metrics in enumerate(measured)
        for name, values in metrics.items()
    }
