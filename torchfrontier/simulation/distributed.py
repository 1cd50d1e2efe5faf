"""Spreading a study over processes with Lightning Fabric.

Each rank computes every n-th missing block and writes it to the shared folder. No results pass between ranks, which
only agree on what is missing, and wait for each other at the end. So to Fabric they are CPU processes, and each picks
its own GPU, whichever of them the launcher lets it see.
"""

import logging
import math
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import torch
from torch.multiprocessing.spawn import ProcessException

from torchfrontier.core.errors import FrontierError, SpecificationError, count, warn
from torchfrontier.core.options import Between, checked
from torchfrontier.simulation import runner
from torchfrontier.simulation.plan import Plan
from torchfrontier.simulation.store import Folder, ReplicationBlock
from torchfrontier.system.processes import leave_group_at_exit

if TYPE_CHECKING:
    from lightning_fabric import Fabric


class World(NamedTuple):
    """The processes that share a study."""

    size: int = 1
    per_node: int = 1  # the most on any node
    rank: int | None = None
    """This process's, if a launcher such as torchrun or srun has already started them all."""
    local_rank: int = 0

    @staticmethod
    def of(devices: int | str | None, device: torch.device) -> "World":
        if devices is None:
            return World()
        started = launched()
        if devices == "auto":
            cards = torch.cuda.device_count() if device == torch.device("cuda") else 1
            return started or World(cards, cards)
        wanted = checked("devices", devices, Annotated[int, Between(1, 256)])
        if started and started.per_node != wanted:
            raise SpecificationError(
                f"devices is {wanted}, but the launcher started {started.per_node} processes a node. Use 'auto'."
            )
        if started:
            return started
        if device.type == "cuda" and wanted > 1 and (device.index is not None or wanted > torch.cuda.device_count()):
            raise SpecificationError(f"devices={wanted} needs device='cuda' and as many GPUs. Lower it, or use 'auto'.")
        return World(wanted, wanted)

    def own(self, device: torch.device) -> torch.device:
        """This rank's. A launcher shows each task either all the GPUs of its node, or only that task's own."""
        if self.rank is None or device != torch.device("cuda"):
            return device
        return torch.device("cuda", self.local_rank % torch.cuda.device_count())


def launched() -> World | None:
    """The processes that torchrun or srun started, if this is one of several."""
    variables = os.environ
    if "TORCHELASTIC_RUN_ID" in variables:
        world = World(*(int(variables[name]) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "RANK", "LOCAL_RANK")))
    elif "SLURM_STEP_NUM_TASKS" in variables:  # set by srun, but not for the batch script that calls it
        size, rank = int(variables["SLURM_STEP_NUM_TASKS"]), int(variables["SLURM_PROCID"])
        per_node = math.ceil(size / int(variables["SLURM_STEP_NUM_NODES"]))
        world = World(size, per_node, rank, int(variables.get("SLURM_LOCALID", rank % per_node)))
    else:
        return None
    return world if world.size > 1 else None


def run(plan: Plan, folder: Folder, device: torch.device, world: World, *, memory: float, progress: bool) -> None:
    """Return when every rank has written its blocks."""
    from torchfrontier.simulation.launchers import fabric_for

    if world.rank is None:
        _check_portable(plan)
    missing = [] if world.rank else folder.missing()
    if 0 < len(missing) < world.size:
        warn(_why_some_are_idle(missing, folder, world))
    # Bound beforehand, since Fabric tries to rewrite any dataclass that it is given as an argument.
    work = partial(
        _work, plan=plan, folder=folder, missing=missing, device=device, world=world, memory=memory, progress=progress
    )
    with _quiet_fabric():
        try:
            fabric_for(world.size, world.rank).launch(work)
        except ProcessException as error:
            cause = str(error).strip().splitlines()[-1]
            raise FrontierError(f"A process failed: {cause} A study with a folder resumes when run again.") from error


def _work(
    fabric: "Fabric",
    plan: Plan,
    folder: Folder,
    missing: list[ReplicationBlock],
    device: torch.device,
    world: World,
    memory: float,
    progress: bool,
) -> None:
    leave_group_at_exit()
    rank = fabric.global_rank
    if world.rank is None:
        device = world._replace(rank=rank, local_rank=rank).own(device)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        if world.rank is None and "card" in folder.manifest:  # one machine's cards need not be alike
            Folder.claim(folder.path, runner.manifest(plan, device))
        missing = fabric.broadcast(missing)
        runner.run(plan, folder, missing, device, memory=memory, progress=progress, rank=rank, ranks=world.size)
        fabric.barrier()


def _why_some_are_idle(missing: list[ReplicationBlock], folder: Folder, world: World) -> str:
    idle = f"Only {len(missing)} of the {world.size} processes can be given work"
    if all(block.stop - block.start == 1 for block in missing):
        return f"{idle}: that is how many replications there are to do. Use fewer processes."
    return (
        f"{idle}: {folder.path} lacks only {count(len(missing), 'block')}, whose size was fixed when it was begun. "
        "Use fewer processes, or a new folder, whose blocks are cut for all of them."
    )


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
