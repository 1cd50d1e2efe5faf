"""Working through a range of replications in batches that fit the memory."""

from collections.abc import Callable, Iterator
from typing import Annotated, TypeVar

import torch

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.options import Between

Result = TypeVar("Result")
Gigabytes = Annotated[float, Between(1e-6, 1e6)]


class Batcher:
    """Chooses the batch's length from a budget, and halves it for good whenever the device runs out of memory."""

    def __init__(self, memory: float, *, cells: int, k: int, estimators: int = 1) -> None:
        # In float64 numbers a cell: about four copies of the data, and each estimator's effects and scores.
        self.length = max(1, int(memory * 1e9) // (8 * cells * (4 * (k + 2) + 2 * estimators)))

    def over(self, work: Callable[[int, int], Result], start: int, stop: int) -> Iterator[Result]:
        """work(first, last + 1) for consecutive parts of the range."""
        while start < stop:
            end = min(stop, start + self.length)
            try:
                result = work(start, end)
            except torch.OutOfMemoryError:
                self.length = (end - start) // 2
                if self.length == 0:
                    raise SpecificationError(
                        "The device ran out of memory on a single panel. Use smaller panels, or device='cpu'."
                    ) from None
            else:
                yield result
                start = end
