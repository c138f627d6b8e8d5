"""A value of LANES 64-bit words, for kernels. It has &, |, ^ and +, and stays in registers.

Numba's own vectoriser keeps such running sums in memory, which is several times slower. LLVM
splits this type into whatever vectors the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32
_VECTOR = ir.VectorType(ir.IntType(64), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _start(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, _VECTOR.as_pointer())


@intrinsic
def lanes_of(_context: Any, words: Any) -> Any:
    """The first LANES words of a contiguous array, which must have that many."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_start(context, builder, words, args[0]), align=8)

    return _LANES(words), build


@intrinsic
def put_lanes(_context: Any, words: Any, _value: Any) -> Any:
    """Write over the first LANES words of a contiguous array, which must have that many."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        builder.store(args[1], _start(context, builder, words, args[0]), align=8)
        return context.get_dummy_value()

    return types.void(words, _LANES), build


@intrinsic
def spread(_context: Any, _word: Any) -> Any:
    """One word in every lane."""

    def build(_c: Any, builder: Any, _signature: Any, args: Any) -> Any:
        index = ir.IntType(32)
        one = builder.insert_element(_VECTOR(None), args[0], index(0))
        return builder.shuffle_vector(one, one, ir.VectorType(index, LANES)(None))

    return _LANES(types.uint64), build


@intrinsic
def ones(_context: Any, _value: Any) -> Any:
    """The number of set bits in each lane."""

    def build(_c: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.ctpop.v{LANES}i64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _LANES(_LANES), build


def _define(instruction: str, *operators: Any) -> None:
    def typer(_context: Any) -> Any:
        return lambda a, b: _LANES if a == b == _LANES else None

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    for operation in operators:
        type_callable(operation)(typer)
        lower_builtin(operation, _Lanes, _Lanes)(build)


_define("and_", operator.and_)
_define("or_", operator.or_)
_define("xor", operator.xor)
_define("add", operator.add, operator.iadd)
