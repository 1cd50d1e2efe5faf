"""A number for each of eight firms, which the processor holds in vector registers.

A recursion over time cannot be vectorised, but eight firms' recursions can run abreast. With `Lanes` in place of
floats a kernel reads like the scalar formulas, and every operation is a vector instruction. Ordinary numbers mix in
freely. Comparisons give `Flags` for `where`, so no lane ever branches.

This file tells Numba the types and the operators. What it defines works inside kernels only.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchfrontier.core.compiled.packing import WIDTH

Lanes = Any
Flags = Any
Array = Any

_DOUBLES, _WORDS, _BITS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(1)))
_FUSED = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _FlagsType(types.Type):  # type: ignore[misc]
    pass


_LANES, _FLAGS = _LanesType("Lanes"), _FlagsType("Flags")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_FlagsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind is _LANES:
        return value
    first = builder.insert_element(_DOUBLES(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _binary(operation: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        mixed = all(kind is _LANES or isinstance(kind, types.Float | types.Integer) for kind in (a, b))
        return result if mixed and _LANES in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    type_callable(operation)(lambda _: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(lower)


def _unary(operation: Any, kind: Any, emit: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a: kind if a is kind else None)
    lower_builtin(operation, type(kind))(lambda _, builder, __, values: emit(builder, *values))


def _arithmetic(name: str, instruction: str) -> None:
    for operation in (getattr(operator, name), getattr(operator, f"i{name}")):
        _binary(operation, _LANES, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))


def _comparison(operation: Any, symbol: str) -> None:
    _binary(operation, _FLAGS, lambda builder, a, b: builder.fcmp_ordered(symbol, a, b))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(_name, _instruction)
for _operation, _symbol in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _comparison(_operation, _symbol)
_unary(operator.neg, _LANES, lambda builder, a: builder.fneg(a, flags=_FUSED))
_unary(abs, _LANES, lambda builder, a: _llvm(builder, "fabs", a))
type_callable(operator.and_)(lambda _: lambda a, b: _FLAGS if a is b is _FLAGS else None)
lower_builtin(operator.and_, _FlagsType, _FlagsType)(lambda _, builder, __, values: builder.and_(*values))


def _function(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns, for a function of lanes or numbers."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        return emit(builder, *(one if kind is _FLAGS else _spread(context, builder, one, kind) for one, kind in pairs))

    return result(*kinds), lower


@intrinsic
def lanes(_: Any, value: Any) -> Any:
    """The same number in each."""
    return _function(_LANES, (value,), lambda _, a: a)


@intrinsic
def where(_: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    return _function(_LANES, (flags, chosen, otherwise), lambda builder, *values: builder.select(*values))


@intrinsic
def at_least(_: Any, value: Any, least: Any) -> Any:
    """A NaN value stays NaN."""
    return _function(_LANES, (value, least), lambda b, x, limit: b.select(b.fcmp_ordered("<", x, limit), limit, x))


@intrinsic
def at_most(_: Any, value: Any, most: Any) -> Any:
    return _function(_LANES, (value, most), lambda b, x, limit: b.select(b.fcmp_ordered(">", x, limit), limit, x))


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _function(_LANES, (value,), lambda builder, a: _llvm(builder, "sqrt", a))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, always in one order."""

    def emit(builder: Any, vector: Any) -> Any:
        parts = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(*pair) for pair in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return _function(types.float64, (value,), emit)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float64(value, index), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Of a tuple of coefficients from the constant upward, as four short chains of Horner's steps."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def horner(terms: list[Any], power: Any) -> Any:
            return terms[0] if len(terms) == 1 else _llvm(builder, "fmuladd", horner(terms[1:], power), power, terms[0])

        terms = [_spread(context, builder, term, types.float64) for term in cgutils.unpack_tuple(builder, values[1])]
        square = builder.fmul(values[0], values[0])
        chains = [horner(terms[start::4], builder.fmul(square, square)) for start in range(4)]
        return horner([horner(chains[:2], values[0]), horner(chains[2:], values[0])], square)

    return _LANES(x, coefficients), lower


@intrinsic
def shifted_bits(_: Any, value: Any, places: Any) -> Any:
    """The floats whose bits are these, moved to the left by a constant number of places, or to the right."""
    if not isinstance(places, types.IntegerLiteral):
        return None

    def emit(builder: Any, vector: Any, _: Any) -> Any:
        shift = builder.shl if places.literal_value > 0 else builder.lshr
        moved = shift(builder.bitcast(vector, _WORDS), _WORDS([abs(places.literal_value)] * WIDTH))
        return builder.bitcast(moved, _DOUBLES)

    return _function(_LANES, (value, places), emit)


@intrinsic
def joined_bits(_: Any, one: Any, other: Any) -> Any:
    """The floats that have the bits of both."""

    def emit(builder: Any, *vectors: Any) -> Any:
        return builder.bitcast(builder.or_(*(builder.bitcast(vector, _WORDS) for vector in vectors)), _DOUBLES)

    return _function(_LANES, (one, other), emit)


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """A contiguous float array [..., WIDTH] as an array [...] of lanes, in the same memory."""
    if array.layout != "C":
        return None
    kind = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        given, made = context.make_array(array)(context, builder, values[0]), context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, part)[:-1] for part in (given.shape, given.strides))
        data, size = builder.bitcast(given.data, made.data.type), context.get_constant(types.intp, 8 * WIDTH)
        context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=size, meminfo=given.meminfo)
        context.nrt.incref(builder, kind, made._getvalue())
        return made._getvalue()

    return kind(array), lower


@intrinsic
def in_registers(_: Any, rows: Any, columns: Any) -> Any:
    """Lanes of zeros on the stack, of a constant shape. Loops over them are unrolled, and they end up in registers."""
    if not all(isinstance(size, types.IntegerLiteral) for size in (rows, columns)):
        return None
    kind, shape = types.Array(_LANES, 2, "C", aligned=False), (rows.literal_value, columns.literal_value)

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        made, whole = context.make_array(kind)(context, builder), partial(context.get_constant, types.intp)
        data = builder.bitcast(
            cgutils.alloca_once(builder, ir.ArrayType(_DOUBLES, shape[0] * shape[1]), zfill=True), made.data.type
        )
        strides = [whole(8 * WIDTH * shape[1]), whole(8 * WIDTH)]
        context.populate_array(
            made, data=data, shape=[*map(whole, shape)], strides=strides, itemsize=strides[1], meminfo=None
        )
        return made._getvalue()

    return kind(rows, columns), lower


@intrinsic
def gather(_: Any, values: Any, places: Any, row: Any, stride: Any, offset: Any) -> Any:
    """values[places[row] * stride + offset], from contiguous floats and contiguous places [row, WIDTH]."""

    def lower(context: Any, builder: Any, _: Any, given: Any) -> Any:
        source, indices = (
            context.make_array(kind)(context, builder, one).data
            for kind, one in zip((values, places), given, strict=False)
        )
        first, vector = builder.mul(given[2], given[2].type(WIDTH)), _DOUBLES(None)
        for lane in range(WIDTH):
            place = builder.load(builder.gep(indices, [builder.add(first, first.type(lane))]))
            value = builder.load(builder.gep(source, [builder.add(builder.mul(place, given[3]), given[4])]))
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return _LANES(values, places, types.int64, types.int64, types.int64), lower
