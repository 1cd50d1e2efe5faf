"""Working through a range of replications in batches that fit the memory."""

from collections.abc import Callable, Iterator
from typing import Annotated, TypeVar

import torch

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.memory import allowance, working_memory
from torchfrontier.core.options import Between

Result = TypeVar("Result")
Gigabytes = Annotated[float, Between(1e-6, 1e6)]


_FOR_THE_DRAWS = 0.3
"""Of a GPU's budget. The rest is for the fits, which size their own blocks by it."""


class Batcher:
    """Chooses the batch's length from a budget, and halves it for good whenever the device runs out of memory."""

    def __init__(self, memory: float, device: torch.device, *, cells: int, k: int, estimators: int = 1) -> None:
        budget = min(memory * 1e9, working_memory(device))
        held = budget if device.type == "cpu" else _FOR_THE_DRAWS * budget
        # In float64 numbers a cell: about four copies of the data, and each estimator's effects and scores.
        self.length = max(1, int(held) // (8 * cells * (4 * (k + 2) + 2 * estimators)))
        self._for_the_fits = (1 - _FOR_THE_DRAWS) * budget

    def over(self, work: Callable[[int, int], Result], start: int, stop: int) -> Iterator[Result]:
        """work(first, last + 1) for consecutive parts of the range."""
        while start < stop:
            end = min(stop, start + self.length)
            try:
                with allowance(self._for_the_fits):
                    result = work(start, end)
            except torch.OutOfMemoryError:
                self.length, self._for_the_fits = (end - start) // 2, self._for_the_fits / 2
                if self.length == 0:
                    raise SpecificationError(
                        "The device ran out of memory on a single panel. Use smaller panels, or device='cpu'."
                    ) from None
            else:
                yield result
                start = end
