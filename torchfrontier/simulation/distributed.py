"""Spreading a study over processes with Lightning Fabric.

Each rank computes every n-th block and writes it to the shared folder. No results pass between ranks, which only
wait for each other at the end.
"""

import logging
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import torch
from torch.multiprocessing.spawn import ProcessException

from torchfrontier.core.errors import FrontierError, SpecificationError
from torchfrontier.core.options import Between, checked
from torchfrontier.simulation import runner
from torchfrontier.simulation.plan import Plan
from torchfrontier.simulation.store import Folder
from torchfrontier.system.processes import leave_group_at_exit

if TYPE_CHECKING:
    from lightning_fabric import Fabric

_LONGEST_WAIT = timedelta(days=30)  # of a rank that has finished for one that has not


class World(NamedTuple):
    """The processes that share a study."""

    per_node: int = 1
    nodes: int = 1
    rank: int | None = None
    """This process's, if a launcher such as torchrun or srun has already started them all."""

    @staticmethod
    def of(devices: int | str | None, device: torch.device) -> "World":
        if devices is None:
            return World()
        started = launched()
        if devices == "auto":
            return started or World(torch.cuda.device_count() if device == torch.device("cuda") else 1)
        wanted = checked("devices", devices, Annotated[int, Between(1, 256)])
        if started and started.per_node != wanted:
            raise SpecificationError(
                f"devices is {wanted}, but the launcher started {started.per_node} processes a node. Use 'auto'."
            )
        if device.type == "cuda" and wanted > 1 and (device.index is not None or wanted > torch.cuda.device_count()):
            raise SpecificationError(f"devices={wanted} needs device='cuda' and as many GPUs. Lower it, or use 'auto'.")
        return started or World(wanted)

    @property
    def size(self) -> int:
        return self.per_node * self.nodes


def launched() -> World | None:
    """The processes that torchrun or srun started, if this is one of several."""
    variables = os.environ
    if "TORCHELASTIC_RUN_ID" in variables:
        size, per_node, rank = (int(variables[name]) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "RANK"))
    elif "SLURM_STEP_NUM_TASKS" in variables:  # set by srun, but not for the batch script that calls it
        size, rank = int(variables["SLURM_STEP_NUM_TASKS"]), int(variables["SLURM_PROCID"])
        if size > 1 and "SLURM_NTASKS_PER_NODE" not in variables:
            raise SpecificationError("Every node must run the same number of tasks. Give SLURM --ntasks-per-node.")
        per_node = size // int(variables["SLURM_STEP_NUM_NODES"])
    else:
        return None
    return World(per_node, size // per_node, rank) if size > 1 else None


def run(plan: Plan, folder: Folder, device: torch.device, world: World, *, memory: float, progress: bool) -> None:
    """Return when every rank has written its blocks."""
    from lightning_fabric import Fabric
    from lightning_fabric.plugins.environments.lightning import LightningEnvironment
    from lightning_fabric.strategies.ddp import DDPStrategy

    spawning = world.rank is None
    if spawning:
        _check_portable(plan)
    strategy = DDPStrategy(
        process_group_backend="gloo", timeout=_LONGEST_WAIT, start_method="spawn" if spawning else "popen"
    )
    with _quiet_fabric():
        fabric = Fabric(
            accelerator=device.type,
            devices=world.per_node,
            num_nodes=world.nodes,
            strategy=strategy,
            plugins=[LightningEnvironment()] if spawning else None,
        )
        # Bound beforehand, since Fabric tries to rewrite any dataclass that it is given as an argument.
        work = partial(_work, plan=plan, folder=folder, memory=memory, progress=progress)
        try:
            fabric.launch(work)
        except ProcessException as error:
            cause = str(error).strip().splitlines()[-1]
            raise FrontierError(f"A process failed: {cause} A study with a folder resumes when run again.") from error


def _work(fabric: "Fabric", plan: Plan, folder: Folder, memory: float, progress: bool) -> None:
    leave_group_at_exit()
    runner.run(
        plan, folder, fabric.device, memory=memory, progress=progress, rank=fabric.global_rank, ranks=fabric.world_size
    )
    fabric.barrier()


def _check_portable(plan: Plan) -> None:
    try:
        pickle.dumps(plan)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise SpecificationError(
            f"A design or estimator cannot be sent to other processes ({error}). Define it at a module's top level."
        ) from None


@contextmanager
def _quiet_fabric() -> Iterator[None]:
    logger = logging.getLogger("lightning_fabric")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
