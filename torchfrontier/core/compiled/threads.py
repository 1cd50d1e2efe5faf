"""Running a kernel on as many threads as torch has."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from os import getpid
from typing import Any

import torch

_WORTH_A_THREAD = 100_000
"""Numbers read, which take about as long as waking a thread does."""
_SHARES = 4
"""For each thread, since jobs differ in length."""
_LONGEST = 2**29
"""The most work between two chances to interrupt."""


def in_threads(kernel: Callable[..., Any], jobs: int, work: float, *arguments: Any) -> None:
    """kernel(start, stop, *arguments) over ranges of jobs. Each job writes its own results, so no sum depends on them.

    work: about how many numbers one job reads.
    """
    threads = int(min(torch.get_num_threads(), jobs, max(1, jobs * work / _WORTH_A_THREAD)))
    size = math.ceil(min(jobs if threads < 2 else jobs / (threads * _SHARES), _LONGEST / max(work, 1)))
    starts = iter(range(0, jobs, max(size, 1)))

    def take_turns() -> None:
        for start in starts:
            kernel(start, min(start + size, jobs), *arguments)

    helpers = [_pool(getpid()).submit(take_turns) for _ in range(threads - 1)]
    try:
        take_turns()
    finally:
        for _ in starts:  # after an interruption, the others find nothing left
            pass
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets its own. They start only when they are needed."""
    return ThreadPoolExecutor(1024, f"torchfrontier-{process}")
