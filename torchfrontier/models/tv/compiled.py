"""Handing rotated groups to the kernel, which is imported when it is first wanted."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import WIDTH, Kernel, Packed, empty_cells
from torchfrontier.models.tv.blocks import StateBlocks
from torchfrontier.models.tv.likelihood import Rotated


def likelihood(groups: Sequence[Rotated], blocks: StateBlocks, periods: int) -> Kernel:
    """Still without its numbers."""
    from torchfrontier.models.tv import kernel

    matrices = [_rows(group.spectra, group) for group in groups if group.spectra is not None]
    rows = matrices + [_rows(group.rows[:, :, None], group) for group in groups if group.rows is not None]
    batch, _, size = rows[0][0].shape
    cells = empty_cells((batch, 1, sum(values.shape[1] for values, _ in rows), -(-(size + 2) // WIDTH), WIDTH))
    flat, start = torch.from_numpy(cells).view(batch, cells.shape[2], -1).zero_(), 0
    for values, ends in rows:
        own, start = flat[:, start : start + values.shape[1]], start + values.shape[1]
        own[..., :size], own[..., -2:] = values.detach(), ends
    sources = blocks.split(torch.from_numpy(np.arange(len(blocks.parameters)))[None], periods)[1][0].tolist()
    options = np.array(
        [size, 1 + blocks.firm.orders, sum(values.shape[1] for values, _ in matrices), *sources], np.int64
    )
    packed = Packed(torch.from_numpy(np.arange(batch)), cells)
    return Kernel(kernel.searched, packed, packed.no_numbers, options, effort=4)


def _rows(values: Tensor, group: Rotated) -> tuple[Tensor, Tensor]:
    """values: [batch, eigenvector, row, column]. Only an eigenvector's first row counts its copies."""
    ends = torch.stack([group.eigenvalues, group.copies], -1)[:, :, None].repeat(1, 1, values.shape[2], 1)
    ends[:, :, 1:, 1] = 0.0
    return values.flatten(1, 2), ends.flatten(1, 2)
