"""The entry point for Monte Carlo studies: `simulate`."""

import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import torch

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.options import checked
from torchfrontier.core.panel import usable_device
from torchfrontier.results.study import Study
from torchfrontier.simulation import distributed, runner
from torchfrontier.simulation.budget import Gigabytes
from torchfrontier.simulation.designs import Design
from torchfrontier.simulation.plan import Draws, Efficiency, Function, Metric, Plan, Protocol, Setting
from torchfrontier.simulation.store import Folder, Store

_Model = str | Estimator | Function


def simulate(
    design: str | Design | Sequence[str | Design] | Mapping[str, str | Design],
    *,
    estimators: _Model | Sequence[_Model] | Mapping[str, _Model],
    n_firms: int | Sequence[int],
    n_periods: int | Sequence[int],
    replications: int = 1000,
    seed: int = 0,
    grid: Mapping[str, Sequence[Setting]] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    coverage: bool = False,
    level: float = 0.95,
    protocol: Protocol = "redraw",
    efficiency: Efficiency = "relative",
    draws: Draws = "device",
    out: str | PathLike[str] | None = None,
    device: torch.device | str | None = None,
    devices: int | Literal["auto"] | None = None,
    memory: float = 1.0,
    progress: bool = True,
) -> Study:
    """Fit estimators to many simulated panels and compare them with the truth.

    What is computed:

    design: "dks1"…"dks5", "kss1"…"kss4", "ags", "ags_deterministic", or a function
        (random, batch, n_firms, n_periods) -> Draw.
    estimators: models' names or estimator objects. All see the same draws.
    n_firms, n_periods: the panel's size. Lists of designs and of sizes are crossed, and mappings give labels.
    coverage, level: whether to measure the coverage of the slopes' intervals, and at which level.
    protocol: "paper" draws the effects once, and correlates them with the scores' averages over replications.
    efficiency: the truth is "relative" to each period's best firm, or the "absolute" exp(−u) of a one-sided design.
    draws: made on the "device", or on the "cpu", which gives every device the same ones.

    How it is run, which changes no number:

    out: a folder that keeps each finished block, and from which an interrupted run resumes.
    device: where to compute; the CPU by default.
    devices: how many processes share the work. "auto" joins those of torchrun or srun, or else uses every GPU.
    memory: roughly how many gigabytes each process's working batch may take.
    progress: whether to show a bar when there is a terminal.
    """
    plan = Plan.of(
        design=design,
        estimators=estimators,
        n_firms=n_firms,
        n_periods=n_periods,
        replications=replications,
        seed=seed,
        grid=grid,
        metrics=metrics,
        coverage=coverage,
        level=level,
        protocol=protocol,
        efficiency=efficiency,
        draws=draws,
    )
    memory, progress = checked("memory", memory, Gigabytes), checked("progress", progress, bool)
    device = usable_device("cpu" if device is None else device)
    world = distributed.World.of(devices, device)
    if world.rank is not None and out is None:
        raise SpecificationError("Processes started by torchrun or srun need out, a folder that they can all reach.")
    manifest = runner.manifest(plan, device)
    store = Store(manifest) if out is None else Folder.claim(Path(out), manifest)

    if world.size == 1:
        runner.run(plan, store, device, memory=memory, progress=progress)
    elif isinstance(store, Folder):
        distributed.run(plan, store, device, world, memory=memory, progress=progress)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            shared = Folder.claim(Path(scratch), manifest)
            distributed.run(plan, shared, device, world, memory=memory, progress=progress)
            for block in shared.blocks():
                if (arrays := shared.read(block)) is not None:
                    store.write(block, arrays)
    return Study(store)
