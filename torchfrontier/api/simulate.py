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
    compile: bool = False,
    progress: bool = True,
) -> Study:
    """Fit estimators to many simulated panels and compare them with the truth.

    `out`, `device`, `devices`, `memory`, `compile` and `progress` say how the study is run. They change no number,
    except that a GPU makes draws of its own unless `draws` is "cpu".

    Parameters
    ----------
    design : str, callable, or a list or dict of them
        The name of a built-in one, such as "dks1"…"dks5", "kss1"…"kss4", "ags" or "german_dairy", or a function
        `(random, batch, n_firms, n_periods) -> Draw`.
    estimators : str, Estimator, callable, or a list or dict of them
        Models' names, estimator objects, or functions of a `Panel`. A function returns a `Fit`, the slopes, or a dict
        with any of "beta", "std_errors", "effect", "efficiency" and "converged". All see the same draws.
    n_firms, n_periods : int or list
        The panel's size. Lists of designs and of sizes are crossed, and mappings give labels.
    replications : int
        How many panels are drawn for each cell.
    seed : int
        Fixes the random draws.
    grid : dict, optional
        Lists of values for the design's own parameters, such as {"snr": [0.5, 1, 2]}. They are crossed, and the cells
        share their random numbers.
    metrics : dict, optional
        Functions `(fit, draw)` by name, each giving a number for every replication. The table has their means.
    coverage : bool
        Whether to measure the coverage of intervals: of the slopes, of the design's other true values, and of
        efficiency.
    level : float
        That of the intervals.
    protocol : {"redraw", "paper"}
        "paper" draws the effects once, and correlates them with the scores' averages over replications.
    efficiency : {"relative", "absolute"}
        The truth is "relative" to each period's best firm, or the "absolute" exp(−u) of a one-sided design.
    draws : {"device", "cpu"}
        Made on the "device", where a GPU's depend on the model of card, or on the "cpu", which gives every device the
        same ones.
    out : str or path, optional
        A folder that keeps each finished block, and from which an interrupted run resumes.
    device : torch.device or str, optional
        Where to compute; the CPU by default.
    devices : int or {"auto"}, optional
        How many processes share the work. "auto" joins those of torchrun or srun, or else uses every GPU.
    memory : float
        Roughly how many gigabytes each process's work may take. On a GPU, raise it to most of the card's.
    compile : bool
        Whether every model is given `compile=True`, which takes minutes at first and is for long studies on a GPU.
    progress : bool
        Whether to show a bar when there is a terminal.

    Returns
    -------
    Study
        Its tables, summary and figure.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> rejects = {"rejects": lambda fit, draw: fit.tests["slopes"].pvalue < 0.05}
    >>> sizes = {"n_firms": 20, "n_periods": 8, "replications": 100}
    >>> study = tfr.simulate("dks1", estimators="fe", grid={"sigma_v": [1, 5]}, metrics=rejects, **sizes)
    >>> study.table()["rejects"].round(2).tolist()
    [1.0, 0.34]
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
        compile=compile,
    )
    memory, progress = checked("memory", memory, Gigabytes), checked("progress", progress, bool)
    device = usable_device("cpu" if device is None else device)
    world = distributed.World.of(devices, device)
    if world.rank is not None and out is None:
        raise SpecificationError("Processes started by torchrun or srun need out, a folder that they can all reach.")
    device = world.own(device)
    manifest = runner.manifest(plan, device, world.size)
    store = Store(manifest) if out is None else Folder.claim(Path(out), manifest)

    if world.size == 1:
        runner.run(plan, store, store.missing(), device, memory=memory, progress=progress)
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
