"""`compile=True`: an evaluation and a step of the optimiser as one graph of fixed shapes.

A step is first traced to plain operations, which takes in autograd's backward pass and whatever Python the model has.
`torch.compile` then fuses those, and on a GPU records them as a CUDA graph, which is launched as a whole.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError, shorten
from torchfrontier.core.numerics.batching import filled, flattened, map_tensors, take
from torchfrontier.core.optimise.signatures import signature

_WANTED = ContextVar("compile", default=False)
_SMALL, _MOST_PADDED = 2**20, 256
"""Batches of fewer numbers of data and fewer members than these are padded to one size, and so share a graph."""
_MOST_KEPT = 256

Graph = Callable[..., tuple[Tensor, ...]]
_GRAPHS: dict[Any, Graph] = {}
"""By the signature of a step, which spares its tracing, and by its trace, which spares its compiling."""


class _Running(Protocol):
    @property
    def running(self) -> Tensor: ...


State = TypeVar("State", bound=_Running)


@contextmanager
def compiling(wanted: bool) -> Iterator[None]:
    """If wanted, searches are meanwhile made on tensors, by compiled steps."""
    token = _WANTED.set(wanted or _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)


def wanted() -> bool:
    return _WANTED.get()


def repeated(step: Callable[[State, Any], State], state: State, given: Any, *, times: int) -> State:
    """The state after so many steps, or as soon as no member is running. Finished members stay in the batch."""
    members, device = len(state.running), state.running.device
    if not state.running.any():
        return state
    state, given = take((state, given), torch.arange(_padded(members, given), device=device) % members)
    graph, constant = _graph(step, state, given), flattened(given)
    for _ in range(times):
        # A CUDA graph writes each replay's results over the last one's.
        torch.compiler.cudagraph_mark_step_begin()
        state = filled(state, [part.clone() for part in graph(*flattened(state), *constant)])
        if not state.running.any():
            break
    return map_tensors(lambda part: part[:members], state)


def _padded(members: int, given: Any) -> int:
    """A power of two, so that searches among varying subsets of a batch need few graphs."""
    small = min(_SMALL // sum(part[0].numel() for part in flattened(given)), _MOST_PADDED)
    return int(2 ** max((members - 1).bit_length(), small.bit_length() - 1))


def _graph(step: Callable[[State, Any], State], state: State, given: Any) -> Graph:
    from torch.fx.experimental.proxy_tensor import make_fx

    inputs = flattened((state, given))
    shapes = tuple((part.shape, part.dtype, part.device) for part in inputs)
    known = signature((step, map_tensors(lambda _: None, (state, given)), shapes))  # type: ignore[arg-type, return-value]
    if known in _GRAPHS:
        return _GRAPHS[known]

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.contiguous() for part in flattened(step(*filled((state, given), tensors))))

    try:
        traced = make_fx(flat)(*inputs)
        constants = [getattr(traced, str(node.target)) for node in traced.graph.nodes if node.op == "get_attr"]
        trace = hashlib.sha256(traced.code.encode()).digest(), signature(constants), shapes
        if (graph := _GRAPHS.get(trace)) is None:
            mode = "reduce-overhead" if inputs[0].is_cuda else "default"
            graph = torch.compile(traced, fullgraph=True, dynamic=False, mode=mode)
            graph(*inputs)  # which is when it is compiled
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        cause = shorten(str(error).strip().partition("\n")[0])
        raise SpecificationError(
            f"The search cannot be compiled ({cause}). That takes a C++ compiler, on a GPU also Triton, and a "
            "likelihood that does not branch on the values of tensors. Leave compile out."
        ) from error
    while len(_GRAPHS) >= _MOST_KEPT:
        del _GRAPHS[next(iter(_GRAPHS))]
    _GRAPHS[trace] = _GRAPHS[known or trace] = graph
    return graph
