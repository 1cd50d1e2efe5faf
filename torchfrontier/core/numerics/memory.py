"""How much memory there is, how much the work at hand may take, and refusing work that cannot fit."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

from torchfrontier.core.errors import DataError

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SHARE = 0.8
"""Of a GPU's free memory. The rest is for fragments, and for the workspaces of its libraries."""
_USUAL_CARD = 16e9
_ALLOWANCE = ContextVar("allowance", default=math.inf)


@contextmanager
def allowance(size: float) -> Iterator[None]:
    """Meanwhile, work on a GPU is cut into blocks that take about so many bytes."""
    token = _ALLOWANCE.set(size)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def working_memory(device: torch.device) -> float:
    """The bytes that work may take: the allowance, or else most of what a GPU has free. A CPU's go by its caches."""
    allowed = _ALLOWANCE.get()
    return _SHARE * _card(device)[0] if device.type == "cuda" and allowed == math.inf else allowed


def check_memory(work: str, numbers: float, device: torch.device, remedy: str) -> None:
    """numbers: about how many the work will hold at once, in float64."""
    if (needed := 8 * numbers) > (there := capacity(device)):
        raise DataError(f"{work} would need about {needed / 1e9:,.1f} GB, and there is {there / 1e9:,.1f} GB. {remedy}")


def capacity(device: torch.device) -> float:
    """In bytes, or infinite where the system does not say. What other programs use is not subtracted."""
    if device.type == "cuda":
        return _card(device)[1]
    limits = [_machine()]
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS) if limit > 0]
    return min(limits)


def _card(device: torch.device) -> tuple[float, float]:
    """A GPU's free and total bytes. What PyTorch keeps for reuse counts as free."""
    try:
        index = torch.cuda.current_device() if device.index is None else device.index
        free, total = torch.cuda.mem_get_info(index)
        return free + torch.cuda.memory_reserved(index) - torch.cuda.memory_allocated(index), total
    except (AssertionError, RuntimeError):  # no driver answers, as for tensors that are only traced
        return _USUAL_CARD, _USUAL_CARD


@cache
def _machine() -> float:
    """Or the container."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
