"""Working along the batch axis of records.

A record is a tensor whose first axis is the batch, or a tuple, named tuple or dict of records. Any other value in
it is the same for all members and is passed through.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.numerics.memory import working_memory

Record = TypeVar("Record")

# How many numbers of data a CPU works on at once.
_CPU_NUMBERS = {
    "chunk": 10_000_000,  # a search: long, to spread the interpreter's cost over many members, but bounded in memory
    "copies": 2**23,  # of members' data, for searches from several starts
    "recursion": 2**21,  # a loop over periods, whose steps each see one of them
    "block": 2**19,  # whole panels, in the outer cache
    "tile": 2**18,  # some firms of some panels, in the inner cache
}
_GPU_FOOTPRINT = 32
"""A GPU wants to be as full as its memory allows, whatever the unit. Work holds up to so many numbers for each that its
caller counts, which the tests measure."""
_LAUNCH_BOUND = 2**24
"""Work on fewer numbers of data than this takes a GPU about as long as launching it does."""
Unit = Literal["chunk", "copies", "recursion", "block", "tile"]


def map_tensors(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Apply a function to the tensors at each position of records that share a structure."""
    first: Any = record
    rest: tuple[Any, ...] = others
    mapped: Any = first
    if isinstance(first, Tensor):
        mapped = function(first, *rest)
    elif isinstance(first, dict):
        mapped = {key: map_tensors(function, first[key], *(other[key] for other in rest)) for key in first}
    elif isinstance(first, tuple):
        items = [map_tensors(function, *fields) for fields in zip(first, *rest, strict=True)]
        mapped = type(first)(*items) if hasattr(first, "_fields") else tuple(items)
    result: Record = mapped
    return result


def take(record: Record, members: Tensor) -> Record:
    """The members with the given indices."""
    return map_tensors(lambda tensor: tensor.index_select(0, members), record)


def shared(record: Record, members: Tensor) -> Record:
    """`take` for reading only, which need not copy a batch of one."""
    return map_tensors(
        lambda tensor: (
            tensor.expand(len(members), *tensor.shape[1:]) if len(tensor) == 1 else tensor.index_select(0, members)
        ),
        record,
    )


def put(record: Record, members: Tensor, values: Record) -> Record:
    """A copy of the record with the members at the given indices replaced."""
    return map_tensors(lambda old, new: old.index_copy(0, members, new), record, values)


def join(records: Sequence[Record]) -> Record:
    """One after another on the batch axis."""
    return map_tensors(lambda *parts: torch.cat(parts), *records)


def split(record: Record, parts: int) -> list[Record]:
    """The inverse of `join`, for records of one length."""
    return [filled(record, own) for own in zip(*(tensor.chunk(parts) for tensor in flattened(record)), strict=True)]


def flattened(record: Any) -> tuple[Tensor, ...]:
    found: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(collect, record)
    return tuple(found)


def filled(template: Record, tensors: Iterable[Tensor]) -> Record:
    """The inverse of `flattened`: the record with these tensors in the places of its own."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), template)


def detach(record: Record) -> Record:
    return map_tensors(Tensor.detach, record)


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """[batch] values, shaped to broadcast against a tensor whose first axis is the batch."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def choose(condition: Tensor, if_true: Record, if_false: Record) -> Record:
    """For each member, its entries from one record or from the other."""
    return map_tensors(lambda a, b: torch.where(per_member(condition, a), a, b), if_true, if_false)


def blockwise(function: Callable[..., Record], *records: Any, size: int) -> Record:
    """Call a function on at most `size` members at a time, and join what it returns."""
    splits: list[tuple[Tensor, ...]] = []

    def cut(tensor: Tensor) -> Tensor:
        # One split has one backward step; a slice per block would each allocate a gradient for the whole batch.
        count = math.ceil(len(tensor) / size)
        splits.append(tensor.split(math.ceil(len(tensor) / count)) if count > 1 else (tensor,))
        return tensor

    def call(tensors: tuple[Tensor, ...]) -> Record:
        return function(*filled(records, tensors))

    map_tensors(cut, records)
    blocks = list(zip(*splits, strict=True))
    if len(blocks) == 1:
        return call(blocks[0])
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in blocks[0]):
        return join(list(map(call, blocks)))
    return joined(((call(tensors), len(tensors[0])) for tensors in blocks), sum(map(len, splits[0])))


def joined(parts: Iterable[tuple[Record, int]], members: int) -> Record:
    """Records without gradients, each with its length, as one.

    Each is copied out as it comes, so that the next can use the same memory.
    """
    start = 0
    for part, length in parts:
        if start == 0:
            whole = map_tensors(lambda tensor: _empty((members, *tensor.shape[1:]), tensor), part)
        map_tensors(Tensor.copy_, map_tensors(itemgetter(slice(start, start + length)), whole), part)
        start += length
    return whole


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    if parts[0].requires_grad:
        return torch.cat(list(parts), axis)
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return torch.cat(list(parts), axis, out=_empty(shape, parts[0]))


def _empty(shape: Sequence[int], like: Tensor) -> Tensor:
    if like.device.type == "cpu" and like.dtype == torch.float64 and 0 not in shape:
        # NumPy asks the system for huge pages. Touching fresh small ones takes a tenth of a Kalman fit.
        order = [0, *sorted(range(1, like.ndim), key=like.stride, reverse=True)]  # the parts' own, which copies fastest
        return torch.from_numpy(np.empty([shape[axis] for axis in order])).permute(np.argsort(order).tolist())
    return like.new_empty(shape)


def items_per_block(unit: Unit, numbers: int, device: torch.device) -> int:
    """How many items of so many numbers each make up a unit of work, and at least one."""
    if device.type != "cuda":
        return max(1, _CPU_NUMBERS[unit] // numbers)
    return max(1, int(working_memory(device)) // (8 * _GPU_FOOTPRINT * numbers))


def is_launch_bound(record: Any, copies: int = 1) -> bool:
    """Whether so many copies of these data are on a GPU, fit in its memory, and are too few to keep it busy."""
    tensors = flattened(record)
    if (device := tensors[0].device).type != "cuda":
        return False
    return copies * sum(map(Tensor.numel, tensors)) < min(_LAUNCH_BOUND, items_per_block("copies", 1, device))


def members_in(unit: Unit, x: Tensor) -> int:
    """How many members with regressors x [batch, firm, time, k] make up a unit of work."""
    return items_per_block(unit, x.shape[1] * x.shape[2] * (x.shape[3] + 1), x.device)


def inserted(values: Tensor, place: int, more: Tensor, axis: int = 1) -> Tensor:
    before, after = values.tensor_split([place], axis)
    return torch.cat([before, more, after], axis)
