"""Loads and stores of LANES 64-bit words at a time, for the distance kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from phylospark.core.lanes import Lanes

LANES = 32
_LANES = Lanes(LANES)
_VECTOR = _LANES.vector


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
