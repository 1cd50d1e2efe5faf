"""Correlations of the rows of [batch, cell] tensors, over the cells that a mask keeps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Centred(NamedTuple):
    """Rows less their means, with zeros where masked."""

    values: Tensor
    length: Tensor  # NaN for a constant row, which has no correlation

    @staticmethod
    def of(values: Tensor, mask: Tensor | None) -> "Centred":
        if mask is None:
            mean = values.mean(-1, keepdim=True)
            centred = values - mean
        else:
            mean = torch.where(mask, values, 0.0).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True)
            centred = torch.where(mask, values - mean, 0.0)
        length = norm(centred)
        rounding = 1e-13 * mean[:, 0].abs() * values.shape[-1] ** 0.5
        return Centred(centred, torch.where(length > rounding, length, torch.nan))

    def correlation(self, other: "Centred") -> Tensor:
        return (self.values * other.values).sum(-1) / (self.length * other.length)


def norm(values: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(values, dim=-1)
    return length


def ranks(values: Tensor, mask: Tensor | None) -> Tensor:
    """Ranks from 0 of positive float64 values, with ties sharing their mean rank. Masked cells rank last.

    Positive floats sort as their bits do. Each value's position replaces its lowest bits, so one sort of integers
    gives the order, and values that differ by rounding alone, 1 in 10¹² among 3,000, count as tied.
    """
    batch, cells = values.shape
    bits = max(cells - 1, 2**8).bit_length()
    position = torch.arange(cells, device=values.device)
    keys = (values if mask is None else torch.where(mask, values, torch.inf)).contiguous().view(torch.int64)
    keys = (keys + (1 << bits - 1)).bitwise_and_(-1 << bits).bitwise_or_(position)  # rounded, so 1 − ε ties with 1
    keys = _sorted(keys)
    order = keys & ((1 << bits) - 1)
    keys -= order

    in_order = position.double().repeat(batch, 1)
    flat = _equal_to_next(keys)
    if len(flat):
        _, run, lengths = (flat - torch.arange(len(flat), device=flat.device)).unique_consecutive(True, True)
        mean = (flat[lengths.cumsum(0) - lengths] % cells + 0.5 * lengths.double())[run]
        in_order.view(-1)[flat] = in_order.view(-1)[flat + 1] = mean
    return torch.empty_like(in_order).scatter_(-1, order, in_order)


def _sorted(keys: Tensor) -> Tensor:
    if keys.device.type != "cpu":
        return keys.sort().values
    # A radix sort on 16 leading bits leaves little for a merge sort to mend. Together they are several times as fast
    # as torch's sort, and twice as fast as NumPy's default is on some processors.
    leading = (keys >> 42).to(torch.uint16).numpy()
    keys = keys.gather(-1, torch.from_numpy(leading.argsort(kind="stable")))
    keys.numpy().sort(kind="stable")
    return keys


def _equal_to_next(keys: Tensor) -> Tensor:
    """Positions in the flattened rows."""
    flat, cells = keys.view(-1), keys.shape[-1]
    if keys.device.type == "cpu":
        found = torch.from_numpy(np.flatnonzero(flat.numpy()[1:] == flat.numpy()[:-1]))
    else:
        found = (flat[1:] == flat[:-1]).nonzero().squeeze(1)
    return found[found % cells != cells - 1]


def correlations(left: Tensor, right: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Pearson's and Spearman's."""
    spearman = Centred.of(ranks(left, mask), mask).correlation(Centred.of(ranks(right, mask), mask))
    return Centred.of(left, mask).correlation(Centred.of(right, mask)), spearman
