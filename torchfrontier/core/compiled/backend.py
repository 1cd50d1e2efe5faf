"""Whether kernels are used, and an objective that has one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, Protocol

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.optimise import graphs

Backend = Literal["auto", "torch"]


def uses_kernels(backend: Backend, values: Tensor) -> bool:
    """For work on tensors like these. A kernel reads their numbers, and so carries no derivative."""
    plain = values.device.type == "cpu" and type(values) is Tensor
    return backend == "auto" and plain and not graphs.wanted() and _numba_imports()


def needs_graph(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@cache
def _numba_imports() -> bool:
    try:
        import numba
    except (ImportError, OSError):
        return False
    return not numba.config.DISABLE_JIT


class ClosedForm(Protocol):
    """A record of the data that gives an objective's gradient by formula, in a fraction of autograd's launches."""

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Neither carries a derivative. That by a coordinate which the model's bounds always hold may be anything."""


@dataclass(frozen=True)
class TwoForms:
    """An objective (points, data) -> values. The tensor form defines it, and serves wherever there is no kernel.

    A search without a kernel takes its gradients from the closed form, if there is one.
    """

    tensors: Callable[[Tensor, Any], Tensor]
    kernel: Callable[[Any], Kernel | None]
    closed_form: Callable[[Any], ClosedForm | None] | None = None

    def __call__(self, point: Tensor, data: Any) -> Tensor:
        if torch.is_grad_enabled() or (kernel := self.kernel(data)) is None:
            return self.tensors(point, data)
        return _values(point, kernel)


def kernel_of(objective: Callable[[Tensor, Any], Tensor], data: Any) -> Kernel | None:
    return objective.kernel(data) if isinstance(objective, TwoForms) else None


def closed_form_of(objective: Callable[[Tensor, Any], Tensor], data: Any) -> ClosedForm | None:
    return objective.closed_form(data) if isinstance(objective, TwoForms) and objective.closed_form else None


def on_first(objective: Callable[[Tensor, Any], Tensor]) -> TwoForms:
    """The same objective, for data that are a pair of its own and something else."""
    return TwoForms(lambda point, pair: objective(point, pair[0]), lambda pair: kernel_of(objective, pair[0]))


def _values(point: Tensor, kernel: Kernel) -> Tensor:
    from torchfrontier.core.compiled import evaluation

    return evaluation.values(kernel, point[:, None])[:, 0]


OF_KERNEL = TwoForms(_values, lambda kernel: kernel)
"""The objective whose data are a kernel."""
