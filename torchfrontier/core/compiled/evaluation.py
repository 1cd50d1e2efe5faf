"""What the shared search asks of a kernel, for a batch: values, gradients, Hessians and maxima.

Threads share the members. A large panel is instead cut into parts of a fixed size, whose sums are added in order.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from numba import types
from torch import Tensor

from torchfrontier.core.compiled.jit import typed
from torchfrontier.core.compiled.lanes import Array
from torchfrontier.core.compiled.lbfgs import climb, inverse_curvature
from torchfrontier.core.compiled.packing import WIDTH, Kernel, array
from torchfrontier.core.compiled.threads import in_threads
from torchfrontier.core.optimise.derivatives import central_differences
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult

_PART, _LARGE = 2**14, 8
"""The cells in a part, and the parts in a panel that counts as large."""
_HEAVY = 32
"""With such effort, as in quadrature, parts a quarter the size are worth a thread."""
_TRIALS = 20
"""Evaluations in a typical search."""


def _floats(axes: int) -> Any:
    return types.Array(types.float64, axes, "C")


_WHOLE = types.int64[::1]
_FUNCTION = types.FunctionType(types.float64(_floats(1), _floats(1), _floats(4), _floats(1), _WHOLE))
_JOBS = types.int64, types.int64, _FUNCTION, _WHOLE, _floats(5), _floats(2), _WHOLE


@cache
class _Address(types.WrapperAddressProtocol):  # type: ignore[misc]
    """Of a kernel's machine code. Numba would look it up in every call, for longer than a small search takes."""

    _numba_type_ = _FUNCTION

    def __init__(self, function: Any) -> None:
        compiled = function.get_compile_result(_FUNCTION.signature)
        self._address: int = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)

    def __wrapper_address__(self) -> int:
        return self._address

    def signature(self) -> Any:
        return _FUNCTION.signature


def is_large(kernel: Kernel) -> bool:
    return _blocks_in_part(kernel) < kernel.packed.cells.shape[1]


def values(kernel: Kernel, points: Tensor) -> Tensor:
    """At points [batch, candidate, p]: [batch, candidate]."""
    return sums(kernel, points, 0)[0]


def value_and_gradient(kernel: Kernel, point: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = sums(kernel, point[:, None], point.shape[1])
    return value[:, 0], gradient[:, 0]


def sums(kernel: Kernel, points: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The function's value [batch, candidate], and the so many numbers that it writes, [batch, candidate, size]."""
    if kernel.shared is not None and is_large(kernel):
        found = [sums(kernel.shared(kernel, point), point[:, None], size) for point in points.unbind(1)]
        return torch.cat([value for value, _ in found], 1), torch.cat([written for _, written in found], 1)
    blocks = _blocks_in_part(kernel)
    parts = -(-kernel.packed.cells.shape[1] // blocks)
    value, written = (
        np.empty((len(points), parts, points.shape[1])),
        np.empty((len(points), parts, points.shape[1], size)),
    )
    work = kernel.effort * kernel.packed.work * points.shape[1] / parts
    in_threads(_evaluate, len(points) * parts, work, *_data(kernel), blocks, array(points), value, written)
    return torch.from_numpy(value.sum(1)), torch.from_numpy(written.sum(1))


def hessian(kernel: Kernel, point: Tensor, free: Tensor) -> Tensor:
    """[batch, p, p], among the free coordinates."""
    return central_differences(lambda moves: sums(kernel, point[:, None] + moves, point.shape[1])[1], point, free)


def maximise(
    kernel: Kernel,
    point: Tensor,
    bounds: Bounds,
    inverse_hessian: Tensor | None,
    noise: Tensor,
    iterations: int,
    strictness: float,
) -> OptimizeResult:
    batch, size = point.shape
    inverse = np.empty((0, size, size)) if inverse_hessian is None else array(inverse_hessian)
    found = array(point).copy(), np.empty(batch), np.empty(batch, np.bool_), np.empty(batch, np.int64)
    given = array(bounds.lower), array(bounds.upper), inverse, array(noise), iterations, strictness
    in_threads(_maximise, batch, kernel.effort * kernel.packed.work * _TRIALS, *_data(kernel), *given, *found)
    return OptimizeResult(*map(torch.from_numpy, found))


def _data(kernel: Kernel) -> tuple[Any, ...]:
    packed = kernel.packed
    return _Address(kernel.function), array(packed.members), packed.cells, array(kernel.numbers), kernel.options


def _blocks_in_part(kernel: Kernel) -> int:
    _, blocks, rows, *_ = kernel.packed.cells.shape
    part = max(1, _PART // (rows * WIDTH * (4 if kernel.effort >= _HEAVY else 1)))
    return int(part if blocks >= _LARGE * part else blocks)


@typed(types.void(*_JOBS, types.int64, _floats(3), _floats(3), _floats(4)))
def _evaluate(
    start: int,
    stop: int,
    function: Any,
    members: Array,
    cells: Array,
    numbers: Array,
    options: Array,
    blocks: int,
    points: Array,
    values: Array,
    written: Array,
) -> None:
    for job in range(start, stop):
        part, member = divmod(job, len(values))  # searches from several starts meet a part while it is in the cache
        own = cells[members[member]][part * blocks : (part + 1) * blocks]
        for candidate in range(points.shape[1]):
            point, out = points[member, candidate], written[member, part, candidate]
            values[member, part, candidate] = function(point, out, own, numbers[member], options)


_SEARCH = _floats(2), _floats(2), _floats(3), _floats(1), types.int64, types.float64


@typed(types.void(*_JOBS, *_SEARCH, _floats(2), _floats(1), types.boolean[::1], _WHOLE))
def _maximise(
    start: int,
    stop: int,
    function: Any,
    members: Array,
    cells: Array,
    numbers: Array,
    options: Array,
    lower: Array,
    upper: Array,
    inverses: Array,
    noise: Array,
    limit: int,
    strictness: float,
    points: Array,
    values: Array,
    converged: Array,
    tried: Array,
) -> None:
    fresh = np.zeros((0 if len(inverses) else points.shape[1], points.shape[1]))
    for job in range(start, stop):
        member, point = (cells[members[job]], numbers[job], options), points[job]
        if len(inverses) == 0:
            inverse_curvature(function, member, point, lower[job], upper[job], fresh)
        inverse = inverses[job] if len(inverses) else fresh
        found = climb(function, member, point, lower[job], upper[job], inverse, noise[job], limit, strictness)
        values[job], converged[job], tried[job] = found
