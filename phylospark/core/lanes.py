"""Several 64-bit words as one value for kernels, with &, |, ^, ~ and + word by word.

Numba's own vectoriser keeps running sums in memory, which is several times slower. This type
stays in registers, and LLVM splits it into whatever vectors the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WORD = ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, words: int) -> None:
        self.words = words
        super().__init__(f"Lanes{words}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(WORD, self.words)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _define(instruction: str, *operators: Any) -> None:
    def typer(_context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    for operation in operators:
        type_callable(operation)(typer)
        lower_builtin(operation, Lanes, Lanes)(build)


_define("and_", operator.and_)
_define("or_", operator.or_, operator.ior)
_define("xor", operator.xor)
_define("add", operator.add, operator.iadd)
type_callable(operator.invert)(lambda _context: lambda a: a if isinstance(a, Lanes) else None)
lower_builtin(operator.invert, Lanes)(lambda _c, builder, _s, args: builder.not_(args[0]))


def _call(builder: Any, name: str, returns: Any, value: Any) -> Any:
    kind, name = ir.FunctionType(returns, [value.type]), f"llvm.{name}.v{value.type.count}i64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


@intrinsic
def ones(_context: Any, value: Any) -> Any:
    """The number of set bits in each word."""
    return value(value), lambda _c, builder, _s, args: _call(builder, "ctpop", value.vector, *args)


@intrinsic
def total(_context: Any, value: Any) -> Any:
    """The sum of the words."""
    return types.int64(value), lambda _c, b, _s, args: _call(b, "vector.reduce.add", WORD, *args)


@intrinsic
def any_set(_context: Any, value: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", _call(builder, "vector.reduce.or", WORD, *args), WORD(0))

    return types.boolean(value), build
