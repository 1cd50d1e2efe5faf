"""Working through a batch on a device that may run out of memory."""

from collections.abc import Callable
from typing import Any

import torch

from torchfrontier.core.errors import DataError
from torchfrontier.core.numerics.batching import Record, blockwise, flattened
from torchfrontier.core.numerics.memory import allowance, working_memory

_TRIES_ALONE = 4
"""A single member is tried again so many times, with ever smaller tiles of its firms and fewer starts at once."""


class DeviceMemoryError(DataError, torch.OutOfMemoryError):
    """A single panel does not fit in the device's memory."""


def within_memory(function: Callable[..., Record], *records: Any, size: int) -> Record:
    """`blockwise`. Whenever the device runs out of memory, all blocks from then on are half as large."""
    memory, tries = working_memory(flattened(records)[0].device), _TRIES_ALONE

    def attempt(*block: Any) -> Record:
        nonlocal size, memory, tries
        while (members := len(flattened(block)[0])) <= size:
            try:
                with allowance(memory):
                    return function(*block)
            except torch.OutOfMemoryError:  # left at once, since its traceback holds the failed attempt's tensors
                size, memory, tries = max(1, members // 2), memory / 2, tries - (members == 1)
            if tries < 0:
                raise DeviceMemoryError(
                    "The device ran out of memory on a single panel. Free some of it, use smaller panels, or pass "
                    "device='cpu'."
                )
        return blockwise(attempt, *block, size=size)

    return attempt(*records)
