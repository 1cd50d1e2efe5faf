"""A whole fit as one operation of autograd, whose every derivative is either right or refused.

A fit searches without a graph, and then attaches the optimum to the data's. That graph is right in reverse mode, and
only to the order that it was built for, so it is never handed to the caller. It stays behind an operation whose
derivatives are operations of the same kind. Each knows its order, and asks for a graph that is right that far:

    reverse mode   v ↦ J′v, by a backward pass through the graph
    forward mode   u ↦ Ju, as the derivative of the linear map v ↦ J′v

Inside, tensors are plain, so `torch.func` can transform a fit that uses `torch.autograd` itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.batching import Record, filled, flattened, map_tensors
from torchfrontier.core.optimise import derivatives

Tensors = tuple[Tensor, ...]
Recipe = Callable[[int, Tensors], Tensors]
"""(how many derivatives will still be taken, variables) -> outputs on the variables' graph."""


def differentiable(function: Callable[..., Record], *records: Any, most: int, name: str) -> Record:
    """function(*records), with derivatives of up to the order `most` by the records' tensors.

    name: of the model, for the error beyond that order.
    """
    inputs = flattened(records)
    tracked = any(
        (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in inputs
    )
    if not tracked and not torch.is_grad_enabled():
        return function(*records)
    whole = _Whole(lambda tensors: function(*filled(records, tensors)), len(inputs), most, name, tracked)
    outputs = _Operation.apply(whole, whole.outputs, *inputs)  # type: ignore[no-untyped-call]
    result: Record = filled(whole.template, outputs)
    return result


@dataclass(eq=False)
class _Whole:
    """The function itself, with the graphs that its derivatives share."""

    function: Callable[[Tensors], Any]
    size: int  # of its inputs
    most: int
    name: str
    tracked: bool  # whether a derivative is known to be wanted, so that the first run should keep a graph
    leaves: Tensors = ()
    template: Any = None
    graphs: dict[int, Tensors] = field(default_factory=dict)

    def outputs(self, order: int, variables: Tensors) -> Tensors:
        if order > self.most:
            raise SpecificationError(
                f"A fit of {self.name} has derivatives up to order {self.most}, and one of order {order} was asked "
                "for. Take finite differences of the highest that there is."
            )
        order = max(order, int(self.tracked))
        if order in self.graphs:
            return self.graphs[order]
        with torch.set_grad_enabled(order > 0), derivatives.up_to(order):
            result = self.function(variables if order else tuple(variable.detach() for variable in variables))
        self.template = map_tensors(lambda _: torch.empty(0), result)
        if order:
            self.graphs[order] = flattened(result)
        return flattened(result)


class _Operation(torch.autograd.Function):
    """A recipe's outputs. Its tensors are the whole's inputs, and then the vectors that each derivative has added."""

    @staticmethod
    def forward(whole: _Whole, recipe: Recipe, *tensors: Tensor) -> Tensors:
        with torch.inference_mode(False), torch.enable_grad():
            whole.leaves = whole.leaves or tuple(map(_leaf, tensors[: whole.size]))
            outputs = recipe(0, (*whole.leaves, *map(_leaf, tensors[whole.size :])))
        return tuple(output.detach().contiguous() for output in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.whole, ctx.recipe, *tensors = inputs
        ctx.moving = [tensor.is_floating_point() for tensor in output]
        if len(tensors) == ctx.whole.size and ctx.whole.tracked:
            ctx.moving = [tensor.requires_grad for tensor in ctx.whole.graphs[1]]
        ctx.mark_non_differentiable(*(tensor for tensor, moves in zip(output, ctx.moving, strict=True) if not moves))
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, recipe, needed = ctx.saved_tensors, ctx.recipe, ctx.needs_input_grad[2:]
        given, wanted = _places(cotangents), [place for place, flag in enumerate(needed) if flag]
        size = len(tensors)

        def pullback(order: int, variables: Tensors) -> Tensors:
            outputs = _chosen(recipe(order + 1, variables[:size]), given)
            return _product(outputs, _chosen(variables, wanted), variables[size:], graph=order > 0)

        gradients = iter(_Operation.apply(ctx.whole, pullback, *tensors, *_chosen(cotangents, given)))  # type: ignore[no-untyped-call]
        return None, None, *(next(gradients) if flag else None for flag in needed)

    @staticmethod
    def jvp(ctx: Any, _whole: None, _recipe: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, recipe, given = ctx.saved_tensors, ctx.recipe, _places(tangents)
        moving, size = [place for place, flag in enumerate(ctx.moving) if flag], len(tensors)

        def pushforward(order: int, variables: Tensors) -> Tensors:
            outputs = _chosen(recipe(order + 1, variables[:size]), moving)
            weights = tuple(torch.zeros_like(output, requires_grad=True) for output in outputs)
            pulled = _product(outputs, _chosen(variables, given), weights, graph=True)
            return _product(pulled, weights, variables[size:], graph=order > 0)

        found = iter(_Operation.apply(ctx.whole, pushforward, *tensors, *_chosen(tangents, given)))  # type: ignore[no-untyped-call]
        return tuple(next(found) if flag else None for flag in ctx.moving)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], whole: _Whole, recipe: Recipe, *tensors: Tensor
    ) -> tuple[Tensors, tuple[int, ...]]:
        """Over the vectors of a Jacobian, one at a time."""
        if any(axis is not None for axis in axes[2 : 2 + whole.size]):
            raise SpecificationError("torch.vmap cannot map a fit over data. Put the panels on the batch axis.")
        rows = []
        for index in range(info.batch_size):
            row = (t if axis is None else t.select(axis, index) for t, axis in zip(tensors, axes[2:], strict=True))
            rows.append(_Operation.apply(whole, recipe, *row))  # type: ignore[no-untyped-call]
        return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(rows[0])


def _product(outputs: Tensors, variables: Tensors, vectors: Tensors, *, graph: bool) -> Tensors:
    """Of the vectors with the outputs' Jacobian by each variable."""
    pairs = [(output, vector) for output, vector in zip(outputs, vectors, strict=True) if output.requires_grad]
    if not pairs or not variables:
        return tuple(map(torch.zeros_like, variables))
    outputs, vectors = zip(*pairs, strict=True)
    return torch.autograd.grad(
        outputs, variables, vectors, retain_graph=True, create_graph=graph, materialize_grads=True
    )


def _leaf(tensor: Tensor) -> Tensor:
    tensor = tensor.clone() if tensor.is_inference() and tensor.is_floating_point() else tensor
    return tensor.detach().requires_grad_() if tensor.is_floating_point() else tensor


def _places(vectors: Sequence[Tensor | None]) -> list[int]:
    return [place for place, vector in enumerate(vectors) if vector is not None]


def _chosen(values: Sequence[Any], places: list[int]) -> Tensors:
    return tuple(values[place] for place in places)
