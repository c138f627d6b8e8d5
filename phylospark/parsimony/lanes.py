"""512 bits as one value for kernels. LLVM maps it to whatever vector unit the processor has."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WORDS = 8
BITS = 64 * WORDS
_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, WORDS)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ParsimonyLanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _define(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _context: lambda a, b: a if a == b == _LANES else None)
    lower_builtin(function, _Lanes, _Lanes)(
        lambda _c, builder, _s, args: getattr(builder, instruction)(*args)
    )


for _function, _instruction in (
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.ior, "or_"),
    (operator.xor, "xor"),
    (operator.add, "add"),  # word by word
    (operator.iadd, "add"),
):
    _define(_function, _instruction)

type_callable(operator.invert)(lambda _context: lambda a: a if a == _LANES else None)
lower_builtin(operator.invert, _Lanes)(lambda _c, builder, _s, args: builder.not_(args[0]))


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    """Of `array[row, block, state]`, in a C-contiguous (rows, blocks, states, WORDS) array."""
    view = context.make_array(kind)(context, builder, array)
    _, blocks, states, _ = cgutils.unpack_tuple(builder, view.shape)
    row, block, state = place
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(view.shape, 0))
    index = builder.add(builder.mul(builder.add(builder.mul(row, blocks), block), states), state)
    return builder.gep(builder.bitcast(view.data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(_context: Any, sets: Any, _row: Any, _block: Any, _state: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, sets, args[0], args[1:]), align=8)

    return _LANES(sets, types.int64, types.int64, types.int64), generate


@intrinsic
def store(_context: Any, sets: Any, _row: Any, _block: Any, _state: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store(args[4], _address(context, builder, sets, args[0], args[1:4]), align=8)

    return types.void(sets, types.int64, types.int64, types.int64, _LANES), generate


@intrinsic
def zeros(_context: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


def _call(builder: Any, name: str, returns: Any, value: Any) -> Any:
    kind = ir.FunctionType(returns, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WORDS}i64")
    return builder.call(function, [value])


@intrinsic
def ones(_context: Any, _value: Any) -> Any:
    """The number of set bits in each word."""
    return _LANES(_LANES), lambda _c, builder, _s, args: _call(builder, "ctpop", _VECTOR, args[0])


@intrinsic
def total(_context: Any, _value: Any) -> Any:
    """The sum of the words."""
    return types.int64(_LANES), lambda _c, b, _s, args: _call(b, "vector.reduce.add", _WORD, *args)


@intrinsic
def any_set(_context: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned(
            "!=", _call(builder, "vector.reduce.or", _WORD, *args), _WORD(0)
        )

    return types.boolean(_LANES), generate
