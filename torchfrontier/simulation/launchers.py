"""Telling Fabric who the processes are. Left to itself it guesses, and takes srun inside salloc for no launcher."""

import os
from datetime import timedelta

from lightning_fabric import Fabric
from lightning_fabric.plugins.environments.lightning import LightningEnvironment
from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
from lightning_fabric.strategies.ddp import DDPStrategy

_LONGEST_WAIT = timedelta(days=30)  # of a rank that has finished for one that has not
_FIRST_PORT, _PORTS = 15_000, 10_000


def fabric_for(size: int, rank: int | None) -> Fabric:
    """rank: this process's, if a launcher has started them all. Otherwise Fabric spawns them."""
    strategy = DDPStrategy(
        process_group_backend="gloo", timeout=_LONGEST_WAIT, start_method="spawn" if rank is None else "popen"
    )
    if rank is None:
        return Fabric(accelerator="cpu", devices=size, strategy=strategy, plugins=[LightningEnvironment()])
    return Fabric(accelerator="cpu", devices=1, num_nodes=size, strategy=strategy, plugins=[_Started(rank)])


class _Started(LightningEnvironment):
    """Each process counts as a node of its own, so that real nodes may have any numbers of them."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        """A step may run on only some of its job's nodes."""
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        """Steps that run side by side need a port each."""
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT", _FIRST_PORT + (job + 101 * step) % _PORTS))

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._rank
