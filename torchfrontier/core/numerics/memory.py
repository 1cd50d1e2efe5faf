"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchfrontier.core.errors import DataError

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(work: str, numbers: float, device: torch.device, remedy: str) -> None:
    """numbers: about how many the work will hold at once, in float64."""
    if (needed := 8 * numbers) > (there := capacity(device)):
        raise DataError(f"{work} would need about {needed / 1e9:,.1f} GB, and there is {there / 1e9:,.1f} GB. {remedy}")


def capacity(device: torch.device) -> float:
    """In bytes, or infinite where the system does not say. What other programs use is not subtracted."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [_machine()]
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS) if limit > 0]
    return min(limits)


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
