"""Derivatives of batched functions. Members are independent, so one backward pass of a sum serves them all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.linalg import inverse_on, matvec

Objective = Callable[[Tensor, Any], Tensor]
"""(points [batch, p], data) -> values [batch]."""
Curvature = Callable[[Objective, Tensor, Any], Tensor]
"""`hessian`, or a shorter way to it that a model knows."""

_ORDER = ContextVar("order", default=1)


@contextmanager
def up_to(highest: int) -> Iterator[None]:
    """Asks that graphs which are built meanwhile have the right derivatives up to this order."""
    token = _ORDER.set(max(highest, 1))
    try:
        yield
    finally:
        _ORDER.reset(token)


def order() -> int:
    """What `up_to` asks for. A short cut that is exact only to some order consults it."""
    return _ORDER.get()


def value_and_gradient(objective: Objective, point: Tensor, data: Any) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = objective(point, data)
        (gradient,) = torch.autograd.grad(value.sum(), point)
    return value.detach(), gradient


def hessian(objective: Objective, point: Tensor, data: Any) -> Tensor:
    """[batch, p, p]."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        return _jacobian_of_gradient(objective(point, detach(data)).sum(), point, point).mT


def central_differences(gradients: Callable[[Tensor], Tensor], point: Tensor, free: Tensor) -> Tensor:
    """The Hessian among the free coordinates, from the gradients at moves [batch, any, p] away from the point.

    A first pass finds each coordinate's standard error. A step of a thousandth of that leaves about eight digits.
    """
    scale = point.abs() + 1e-3
    rough = gradients(torch.nn.functional.pad(torch.diag_embed(1e-7 * scale * free), (0, 0, 0, 1)))
    bend = (rough[:, :-1] - rough[:, -1:]).diagonal(dim1=1, dim2=2).abs() / (1e-7 * scale)
    steps = (2e-4 * bend.rsqrt()).nan_to_num(1e-6).clamp_max(1e-4 * (1 + scale))
    for _ in range(3):
        moves = torch.diag_embed(steps * free)
        ahead, behind = gradients(torch.cat([moves, -moves], 1)).chunk(2, 1)
        matrix = torch.where(free[:, None] & free[..., None], (ahead - behind) / (2 * steps[..., None]), 0.0)
        outside = ~matrix.isfinite().all(-1) & rough[:, -1:].isfinite().all(-1)  # of the function's domain
        if not outside.any():
            break
        steps = torch.where(outside, steps / 100, steps)
    return (matrix + matrix.mT) / 2


def scores(terms: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """The gradient of each term [batch, ...] of a sum: [batch, ..., p].

    The gradient of Σ wᵢ termᵢ is linear in w, and its derivative in w holds the scores, so p passes find them all.
    """
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        values = terms(point)
        weights = torch.ones_like(values, requires_grad=True)
        return _jacobian_of_gradient((weights * values).sum(), point, weights)


def _jacobian_of_gradient(total: Tensor, point: Tensor, variable: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(total, point, create_graph=True)
    columns = [
        torch.autograd.grad(part, variable, retain_graph=True, materialize_grads=True)[0] for part in gradient.sum(0)
    ]
    return torch.stack(columns, -1)


def with_gradient(function: Callable[[Tensor], tuple[Tensor, Tensor]], point: Tensor) -> Tensor:
    """The value of a function that gives its own gradient. Second derivatives are differences of that.

    The coordinates must not be negative, since the steps are shares of them.
    """
    value: Tensor = _WithGradient.apply(point, function, None)  # type: ignore[no-untyped-call]
    return value


class _WithGradient(torch.autograd.Function):
    """Given the gradient, it stands for that in place of the value."""

    @staticmethod
    def forward(context: Any, point: Tensor, function: Any, gradient: Tensor | None) -> Tensor:
        context.save_for_backward(point)
        context.function, context.gradient, context.hessian = function, None, None
        if gradient is not None:
            return gradient.clone()
        value, context.gradient = function(point)
        return cast(Tensor, value)

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None, None]:
        (point,), function = context.saved_tensors, context.function
        if context.gradient is not None:
            return weight[:, None] * _WithGradient.apply(point, function, context.gradient), None, None  # type: ignore[no-untyped-call]
        if context.hessian is None:
            steps = 1e-4 * point.detach()
            rises = [
                function(point + move)[1] - function(point - move)[1] for move in torch.diag_embed(steps).unbind(1)
            ]
            context.hessian = (torch.stack(rises, 1) / (2 * steps[..., None])).nan_to_num(0.0, 0.0, 0.0)
        return matvec(context.hessian, weight), None, None


def implicit(objective: Objective, optimum: Tensor, data: Any, free: Tensor, curvature: Curvature = hessian) -> Tensor:
    """A maximiser, attached to the graph of the data by the implicit function theorem.

    The first-order condition g(θ, data) = 0 gives dθ = −H⁻¹ dg, which is the derivative of one Newton step with a
    detached Hessian. Each further such step makes one more order of derivatives right. Only the derivatives are kept,
    so the value is the same with gradients as without. Coordinates that are not `free` are held fixed.
    """
    inverse = inverse_on(-curvature(objective, optimum, data), free).nan_to_num(0.0)
    move = torch.zeros_like(optimum)
    for _ in range(order()):
        point = optimum.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(objective(point + move, data).sum(), point, create_graph=True)
        gradient = torch.where(free & gradient.isfinite(), gradient, 0.0)
        move = move + matvec(inverse, gradient - gradient.detach())
    return optimum + move


def envelope(optimum: Tensor, moving: Tensor) -> Tensor:
    """Where to evaluate a maximum. To first order, the maximiser's own movement leaves it unchanged."""
    return optimum if order() == 1 else moving
