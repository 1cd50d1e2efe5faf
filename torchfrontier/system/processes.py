"""What training and simulating on several processes share."""

import atexit
from functools import cache

from torch import distributed


@cache
def leave_group_at_exit() -> None:
    """End this process's group, if it has one, while Python is still whole.

    Lightning does so only for NCCL. Gloo's threads may still hold the last message's tensors when the work is done,
    and one that frees them while the interpreter shuts down aborts the process.
    """
    atexit.register(_leave_group)


def _leave_group() -> None:
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
