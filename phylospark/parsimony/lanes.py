"""Loads and stores of 512 sites' bits at a time, for the Fitch kernels."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from phylospark.core.lanes import Lanes

WORDS = 8
BITS = 64 * WORDS
_LANES = Lanes(WORDS)
_VECTOR = _LANES.vector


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
