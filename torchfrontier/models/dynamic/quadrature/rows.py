"""A panel laid out for a recursion over each firm's own periods.

Rows run step by step: every firm's first observed period, then the period after that, and so on. Firms are ranked by
how long they stay, so those in one step are the first so many of the step before, and a rotating panel costs what its
rows cost. A gap is a row that is not `seen`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FEWEST_FIRMS = 64


@dataclass(frozen=True)
class Steps:
    """The order of rows, which all members of a batch share."""

    counts: tuple[int, ...]  # firms in each step
    rank: Tensor  # [row]: whose row it is
    step: Tensor  # [row]
    following: Tensor  # [row]: the same firm's next row. After its last comes row 0, which starts afresh.
    preceding: Tensor  # [row]: its row before, or else row 0
    first: Tensor  # [row]: whether it is its firm's first

    @staticmethod
    def of(counts: Sequence[int], device: torch.device) -> "Steps":
        """Made on the host, where its many small operations cost no launches."""
        sizes = np.array([0, *counts, 0])
        step = np.repeat(np.arange(len(counts)), counts)
        row, before, count, staying = np.arange(len(step)), sizes[step], sizes[step + 1], sizes[step + 2]
        rank = row - sizes.cumsum()[step]
        parts = np.stack([rank, step, (row + count) * (rank < staying), (row - before) * (before > 0)])
        moved = torch.from_numpy(parts).to(device)
        return Steps(tuple(counts), moved[0], moved[1], moved[2], moved[3], moved[1] == 0)

    def next(self, values: Tensor) -> Tensor:
        """[..., row] values, from the `following` row."""
        return values.gather(-1, self.following.expand_as(values))

    def previous(self, values: Tensor) -> Tensor:
        """From the row before, and zero in a firm's first."""
        return values.gather(-1, self.preceding.expand_as(values)).masked_fill(self.first, 0.0)

    def split(self, values: Tensor) -> Sequence[Tensor]:
        """[..., row] values, a step at a time."""
        return values.split_with_sizes(self.counts, -1)

    def by_row(self, values: Tensor) -> Tensor:
        """[..., rank] values, repeated in each of their firm's rows."""
        return values.index_select(-1, self.rank)

    def by_firm(self, values: Tensor) -> Tensor:
        """Sums of [..., row] values: [..., rank]."""
        return values.new_zeros(*values.shape[:-1], self.counts[0]).index_add(-1, self.rank, values)


class FilterRows(NamedTuple):
    """Some firms of a batch of panels."""

    firm: Tensor  # [batch, rank]: their places on the firm axis
    cell: Tensor  # [batch, row]: each row's place among the flattened [firm, time] cells
    seen: Tensor  # [batch, row], boolean
    within: Tensor  # [batch, row], boolean: the row lies on the time axis, and is not padding beyond its end
    steps: Steps

    @staticmethod
    def of(mask: Tensor, firm: Tensor, counts: Sequence[int]) -> "FilterRows":
        steps, periods = Steps.of(counts, mask.device), mask.shape[-1]
        time = steps.by_row(_first(mask).gather(1, firm)) + steps.step
        cell, within = steps.by_row(firm) * periods + time.clamp_max(periods - 1), time < periods
        return FilterRows(firm, cell, mask.flatten(1).gather(1, cell) & within, within, steps)

    def pack(self, values: Tensor) -> Tensor:
        """[batch, ..., firm, time] -> [batch, ..., row]."""
        cell = self.cell.unflatten(0, (-1, *[1] * (values.ndim - 3)))
        return values.flatten(-2).gather(-1, cell.expand(*values.shape[:-2], -1))


def resized(values: Tensor, like: Tensor) -> Tensor:
    """One step's [..., firm] values for the firms of another, with zero for those that it lacks."""
    extra = like.shape[-1] - values.shape[-1]
    if extra == 0:
        return values
    return values[..., :extra] if extra < 0 else torch.nn.functional.pad(values, (0, extra))


def even_tiles(mask: Tensor, rows: int) -> tuple[FilterRows, ...]:
    """Like `tiles`, with a row for every period, so that no shape depends on a value in the mask."""
    batch, firms, periods = mask.shape
    groups = torch.arange(firms, device=mask.device).split(max(rows // periods, _FEWEST_FIRMS))
    return tuple(FilterRows.of(mask, group.expand(batch, -1), [len(group)] * periods) for group in groups)


def tiles(mask: Tensor, rows: int, *, to_the_end: bool = False) -> tuple[FilterRows, ...]:
    """The firms of a [batch, firm, time] mask, about so many rows at a time.

    Each runs to its last observation, or else to the last period.
    """
    spans = mask.shape[-1] - _first(mask) - (0 if to_the_end else _first(mask.flip(-1)))
    spans, order = (spans * mask.any(-1)).sort(dim=-1, descending=True, stable=True)
    longest = spans.amax(0).clamp_min(1).cpu()
    made, start = [], 0
    while start < len(longest):
        fitting = int((longest[start : start + rows].cumsum(0) <= rows).sum())
        stop = start + max(fitting, _FEWEST_FIRMS)
        counts = longest[start:stop].bincount()[1:].flip(0).cumsum(0).flip(0)
        made.append(FilterRows.of(mask, order[:, start:stop], counts.tolist()))
        start = stop
    return tuple(made)


def unpack(layout: Sequence[FilterRows], values: Sequence[Tensor], like: Tensor) -> Tensor:
    """Each tile's [batch, row] values as [batch, firm, time], with zero in cells that have no row."""
    cell, within = torch.cat([rows.cell for rows in layout], 1), torch.cat([rows.within for rows in layout], 1)
    cells = torch.zeros_like(like).flatten(1).scatter_add(1, cell, torch.where(within, torch.cat(list(values), 1), 0.0))
    return cells.view(like.shape)


def unpack_firms(layout: Sequence[FilterRows], values: Sequence[Tensor]) -> Tensor:
    """Each tile's [batch, rank, ...] values as [batch, firm, ...]."""
    joined, ranks = torch.cat(list(values), 1), torch.cat([rows.firm for rows in layout], 1).argsort(1)
    return joined.gather(1, ranks.view(*ranks.shape, *[1] * (joined.ndim - 2)).expand_as(joined))


def _first(mask: Tensor) -> Tensor:
    return mask.byte().argmax(-1)
