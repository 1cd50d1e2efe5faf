"""Running a kernel on as many threads as torch has."""

import ctypes
import math
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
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
_FIRST_PROCESS = getpid()
"""OpenMP hangs in a forked one."""
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_threads(kernel: Callable[..., Any], jobs: int, work: float, *arguments: Any) -> None:
    """kernel(start, stop, *arguments) over ranges of jobs. Each job writes its own results, so no sum depends on them.

    work: about how many numbers one job reads.
    """
    threads = int(min(torch.get_num_threads(), jobs, max(1, jobs * work / _WORTH_A_THREAD)))
    size = math.ceil(min(jobs if threads < 2 else jobs / (threads * _SHARES), _LONGEST / max(work, 1)))
    starts = iter(range(0, jobs, max(size, 1)))

    failures: list[BaseException] = []

    def take_turns(_: object = None) -> None:
        try:
            for start in starts:
                kernel(start, min(start + size, jobs), *arguments)
        except BaseException as failure:  # an interruption too, after which the others find nothing left
            failures.append(failure)
            deque(starts, 0)

    if threads < 2:
        take_turns()
    elif getpid() == _FIRST_PROCESS and (team := _openmp()) is not None:
        team(_TASK(take_turns), None, torch.get_num_threads(), 0)
    else:
        helpers = [_pool(getpid()).submit(take_turns) for _ in range(threads - 1)]
        take_turns()
        wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[0]


@cache
def _openmp() -> Callable[..., None] | None:
    """The call that runs a task on torch's own threads, where its OpenMP library has GCC's interface.

    Those threads spin for milliseconds after each tensor operation, and would take the cores from any others.
    """
    try:
        parallel = ctypes.CDLL(sys.modules["torch._C"].__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets its own. They start only when they are needed."""
    return ThreadPoolExecutor(1024, f"torchfrontier-{process}")
