"""A SIMD vector type for kernels, in hand-written LLVM, with one lane for each of some subjects.

The compiler vectorises only innermost loops, so a sum over them would pass through memory at each
term. These vectors stay in registers, and LLVM maps them onto whatever the processor has. An array
of them is a float array whose last axis has `WIDTH` entries.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Lanes = Any
"""A vector. It must be an operator's left operand. A number on the right applies to all lanes."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_WHOLE = ir.VectorType(ir.IntType(64), WIDTH)
_LANE = ir.IntType(32)
_FLAGS = ("contract",)


class _Type(types.Type):  # type: ignore[misc]
    pass


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _VECTOR)


_LANES = _Type("Lanes")
register_model(_Type)(_model)


def _widened(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A vector as it is, or a number copied to every lane."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """The address of the vector at `array[index]`. The index is a tuple, with no negative entry."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, entry, kind, types.intp)
        for entry, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    start = index + [context.get_constant(types.intp, 0)] * (kinds[0].ndim - len(index))
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, start)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _operation(result: Any, arity: int, build: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function of one or two arguments, each widened to lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        vectors = [_widened(context, builder, kind, value) for kind, value in operands]
        return build(builder, *vectors)

    def unary(_: Any, a: Any) -> Any:
        return result(a), generate

    def binary(_: Any, a: Any, b: Any) -> Any:
        return result(a, b), generate

    return cast(Callable[..., Any], intrinsic(binary if arity == 2 else unary))


def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=8)

    return _LANES(array, index), generate


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _widened(context, builder, value, values[2])
        builder.store(vector, _address(context, builder, signature.args, values), align=8)

    return types.void(array, index, value), generate


def _gather(_: Any, array: Any, cells: Any, shift: Any) -> Any:
    """`array.flat[cells + shift]`. Plain loads beat the processor's gather instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        start = builder.gep(data, [context.cast(builder, values[2], shift, types.intp)])
        whole, found = builder.fptosi(values[1], _WHOLE), _VECTOR(ir.Undefined)
        for lane in map(_LANE, range(WIDTH)):
            entry = builder.load(builder.gep(start, [builder.extract_element(whole, lane)]))
            found = builder.insert_element(found, entry, lane)
        return found

    if array.dtype != types.float64 or array.layout != "C":
        return None
    return _LANES(array, cells, shift), generate


def _inverse_root(builder: Any, a: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
    root = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])
    return builder.fdiv(_VECTOR([1.0] * WIDTH), root)


def _total(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
    add = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.vector.reduce.fadd.v{WIDTH}f64"
    )
    return builder.call(add, [ir.DoubleType()(0.0), a], fastmath=("reassoc",))


def _arithmetic(instruction: str, *operators: Any) -> None:
    """Make Python's `operators` compile to an LLVM instruction when a vector is on their left."""
    apply = _operation(_LANES, 2, lambda code, a, b: getattr(code, instruction)(a, b, flags=_FLAGS))
    for operation in operators:
        overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == _LANES else None)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)

load = intrinsic(_load)
store = intrinsic(_store)
gather = intrinsic(_gather)
truncate = _operation(_LANES, 1, lambda code, a: code.sitofp(code.fptosi(a, _WHOLE), _VECTOR))
broadcast = _operation(_LANES, 1, lambda _, a: a)
inverse_root = _operation(_LANES, 1, _inverse_root)
at_least = _operation(_LANES, 2, lambda code, a, b: code.select(code.fcmp_ordered("<", a, b), b, a))
total = _operation(types.float64, 1, _total)
