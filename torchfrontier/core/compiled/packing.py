"""A batch of panels as kernels read it: [member, block, row, column, lane].

A block is `WIDTH` firms of about one length, so that a rotating panel costs what its rows cost. Its columns are a 1 for
an observed row, the regressors, the response and any others, all zero where unobserved. After its rows comes a header
with each firm's number of rows, longest first, and its place in the panel, which is −1 in an empty lane.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

WIDTH = 8
SEEN = 0
"""The column that tells which rows are observed."""
HEADER, LENGTH, FIRM = -1, 0, 1


class RowsKept(IntEnum):
    """Which of a firm's periods have a row."""

    CALENDAR = 0  # all up to its last, so that a row is the same period for every firm
    SPAN = 1  # those from its first to its last
    OBSERVED = 2


class Packed(NamedTuple):
    """A record of which only `members` is on the batch axis, so that searches from many starts share the cells."""

    members: Tensor  # [batch]: places in the cells
    cells: np.ndarray

    @property
    def work(self) -> int:
        """Numbers in one member."""
        return int(self.cells[0].size)

    @property
    def no_numbers(self) -> Tensor:
        return self.members.new_empty(len(self.members), 0, dtype=torch.float64)


def empty_cells(shape: tuple[int, ...]) -> np.ndarray:
    """Aligned with the cache's lines. NumPy asks the system for huge pages, which are quicker to touch."""
    spare = np.empty(int(np.prod(shape)) + WIDTH)
    start = -spare.ctypes.data // 8 % WIDTH
    return spare[start : start + len(spare) - WIDTH].reshape(shape)


def array(values: Tensor) -> np.ndarray:
    """Contiguous, and float64 if it is not whole numbers or flags."""
    values = values.detach()
    return (values.double() if values.is_floating_point() else values).contiguous().numpy()


class Kernel(NamedTuple):
    """A log-likelihood in compiled form, with its data. It is a record.

    function(point, gradient, cells, numbers, options) gives the value, and fills the gradient unless that is empty.
    """

    function: Callable[..., float]
    packed: Packed
    numbers: Tensor  # [batch, m]: whatever else it needs of each member
    options: np.ndarray  # whole numbers, the same for all members
    shared: Callable[..., "Kernel"] | None = None
    """(kernel, points) -> one whose values add up over parts of the firms, if this one's do not."""
    source: Any = None
    """A record for `shared` to work from."""
    effort: float = 1.0
    """An evaluation's cost, in passes over the cells."""


def abreast(values: Tensor) -> np.ndarray:
    """[batch, case, ...] as [batch, block, ..., WIDTH], with the first cases again in the lanes that are left."""
    cases = values.shape[1]
    return array(values[:, np.arange(cases + -cases % WIDTH) % cases].unflatten(1, (-1, WIDTH)).movedim(2, -1))


def in_turn(values: np.ndarray, cases: int) -> Tensor:
    """The inverse of `abreast`."""
    return torch.from_numpy(values).movedim(-1, 2).flatten(1, 2)[:, :cases]
