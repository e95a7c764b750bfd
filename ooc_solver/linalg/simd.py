"""Four doubles as one value inside kernels. LLVM's own vectoriser does poorly on loops of a few dozen steps.

`load` and `store` take an array and an index. Given a count too, they touch only that many of the four.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from ooc_solver.jit import call_llvm, intrinsic

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_QUAD = _QuadType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(count.type, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, _spread(builder, count))


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _QUAD(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _QUAD), generate


@intrinsic
def load_first(typing_context: Any, array: Any, index: Any, count: Any) -> Any:
    """Zeros after the first `count`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, mask = _address(context, builder, signature, arguments), _mask(builder, arguments[2])
        return call_llvm(
            builder, "llvm.masked.load.v4f64.p0", _VECTOR, address, _INDEX(8), mask, _VECTOR(None)
        )

    return _QUAD(array, types.int64, types.int64), generate


@intrinsic
def store_first(typing_context: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, mask = _address(context, builder, signature, arguments), _mask(builder, arguments[2])
        call_llvm(
            builder, "llvm.masked.store.v4f64.p0", ir.VoidType(), arguments[3], address, _INDEX(8), mask
        )

    return types.void(array, types.int64, types.int64, _QUAD), generate


def _operation(result: Any, *operands: Any) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic of fixed types from a function of the builder and the operands."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *arguments)

        typed = result(*operands), generate
        return intrinsic(
            (lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)[len(operands) - 1]
        )

    return wrap


splat = _operation(_QUAD, types.float64)(_spread)


@_operation(_QUAD, _QUAD, _QUAD)
def times(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right)


@_operation(_QUAD, _QUAD, _QUAD, _QUAD)
def plus_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return call_llvm(builder, "llvm.fmuladd.v4f64", _VECTOR, left, right, total)


@_operation(_QUAD, _QUAD, _QUAD, _QUAD)
def minus_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return call_llvm(builder, "llvm.fmuladd.v4f64", _VECTOR, builder.fneg(left), right, total)


@_operation(types.float64, _QUAD, _QUAD)
def sum_of_both(builder: Any, left: Any, right: Any) -> Any:
    both = builder.fadd(left, right)
    a, b, c, d = (builder.extract_element(both, _INDEX(lane)) for lane in range(WIDTH))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))
