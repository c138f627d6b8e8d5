"""The steps of pruning, taken in every segment, and the sum of their results.

A *slot* names a partial to the tree kernels: slot v is node v's, and spare ones follow. In each
segment it stands for a `source` of the loops, at the far end of an `extra` length. A subtree whose
taxa a partition lacks is EMPTY there, and its parent only points at the other child. So a
partition spends time and memory on the tree of its own taxa alone. `holders` counts the slots that
point at each source, and `vacant` lists the sources that have none.

Steps wait in a queue until a total is wanted, and are then all taken in one segment after another.
So what a step writes is still in the processor's cache when the next one reads it.

Totals are summed in the order of the segments, wherever each was computed, so they do not depend
on how the segments are divided among shards.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.likelihood.pruning.pattern_kernels import SEGMENT, call

EMPTY = -1
_WHOLE = (
    *("table", "sums", "segments", "start", "stop", "exchange", "taxa", "work"),
    *("queue", "queued", "room", "backwards"),
)
_FIELDS = (*_WHOLE, "slope", "curvature", "shortest", "noise", "sites")
#: What the tree kernels know of the data. `table` is the address of a SEGMENT for each of the
#: `segments`, of which this shard has `start` to `stop`. `sums` is that of each one's value, slope
#: and curvature, and `exchange`, if not 0, that of a function which fetches the other shards'.
#: `queue` is that of `room` STEPs, of which `queued` are waiting.
FRAME = np.dtype([(name, "i8" if name in _WHOLE else "f8") for name in _FIELDS])
STEP = np.dtype(
    [*((name, "i8") for name in ("kind", "out", "a", "b")), ("to_a", "f8"), ("to_b", "f8")]
)
_COMBINE, _CARRY, _PROJECT = range(3)
#: The least chance that a site varies. Below it, rounding would decide the correction.
LEAST_VARIABLE = 1e-12


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def view(_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(address), generate

    return view


_ints = _pointer_to(types.CPointer(types.int64))
_doubles = _pointer_to(types.CPointer(types.float64))
_record = _pointer_to(from_dtype(SEGMENT))
_step = _pointer_to(from_dtype(STEP))
_RECORD_BYTES, _STEP_BYTES = SEGMENT.itemsize, STEP.itemsize


@intrinsic
def _invoke(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.call(
            builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), []
        )
        return context.get_dummy_value()

    return types.void(address), generate


@kernel(inline=True, allocates=False)
def _segment(frame: Any, number: int) -> Any:
    return _record(frame.table + number * _RECORD_BYTES)


@kernel(inline=True, allocates=False)
def _point(segment: Any, slot: int, source: int, extra: float) -> None:
    """Make a slot stand for a source, and let go of the one that it held."""
    holders, old = _ints(segment.holders), _ints(segment.source)[slot]
    if source != EMPTY:
        holders[source] += 1
    if old != EMPTY:
        holders[old] -= 1
        if holders[old] == 0:
            _ints(segment.vacant)[segment.vacancies] = old
            segment.vacancies += 1
    _ints(segment.source)[slot], _doubles(segment.extra)[slot] = source, extra


@kernel(inline=True, allocates=False)
def _renew(segment: Any, slot: int) -> int:
    """Give a slot a source of its own to write to: the last that was let go, which is warm."""
    _point(segment, slot, EMPTY, 0.0)
    segment.vacancies -= 1
    source = _ints(segment.vacant)[segment.vacancies]
    _point(segment, slot, source, 0.0)
    _doubles(segment.closed)[source] = math.nan
    return source


@kernel(inline=True, allocates=False)
def _seen(segment: Any, slot: int, length: float) -> tuple[int, float]:
    """A slot's source, and how far away that is from the near end of a branch."""
    return _ints(segment.source)[slot], length + _doubles(segment.extra)[slot]


@kernel(inline=True, allocates=False)
def _or_blank(segment: Any, source: int) -> int:
    """The last tip is all missing data."""
    return segment.tips - 1 if source == EMPTY else source


@kernel(allocates=False)
def _corrected(segment: Any, value: float) -> float:
    """A loop's value, or for the `unseen` constant patterns, Lewis's (2001) correction."""
    if not segment.unseen:
        return value
    kept, plane = _doubles(segment.by_pattern), segment.plane
    constant = slope = curvature = 0.0
    for i in range(segment.unseen):
        chance = math.exp(kept[i])
        constant += chance
        slope += chance * kept[plane + i]
        curvature += chance * kept[2 * plane + i]
    variable = max(1 - constant, LEAST_VARIABLE)
    segment.slope = segment.sites * slope / variable
    segment.curvature = segment.sites * (curvature / variable + (slope / variable) ** 2)
    return -segment.sites * math.log(variable)


@kernel(allocates=False)
def _across(segment: Any, a: int, b: int, length: float) -> float:
    """The value of a segment whose whole tree is a and b, at this distance."""
    call(segment.project, (segment, _or_blank(segment, a), _or_blank(segment, b)))
    return _corrected(segment, call(segment.derive, (segment, length)))


@kernel(inline=True, allocates=False)
def _total(frame: Any) -> float:
    if frame.exchange:
        _invoke(frame.exchange)
    sums, value, slope, curvature = _doubles(frame.sums), 0.0, 0.0, 0.0
    for number in range(frame.segments):
        value += sums[3 * number]
        slope += sums[3 * number + 1]
        curvature += sums[3 * number + 2]
    frame.slope, frame.curvature = slope, curvature
    return value


@kernel(inline=True, allocates=False)
def _combine(segment: Any, step: Any) -> None:
    x, to_x = _seen(segment, step.a, step.to_a)
    y, to_y = _seen(segment, step.b, step.to_b)
    if x == EMPTY or y == EMPTY:
        _point(segment, step.out, max(x, y), to_x if y == EMPTY else to_y)
    else:
        call(segment.combine, (segment, _renew(segment, step.out), x, to_x, y, to_y))


@kernel(inline=True, allocates=False)
def _carry(segment: Any, step: Any) -> None:
    x, to_x = _seen(segment, step.a, step.to_a)
    if x == EMPTY:
        _point(segment, step.out, EMPTY, 0.0)
        segment.without = math.nan
    else:
        call(segment.carry, (segment, _renew(segment, step.out), x, to_x))


@kernel(inline=True, allocates=False)
def _project(segment: Any, step: Any) -> None:
    x, to_x = _seen(segment, step.a, 0.0)
    y, segment.offset = _seen(segment, step.b, to_x)
    segment.idle = x == EMPTY or y == EMPTY  # the branch is not in this partition's tree
    if segment.idle:
        whole, closed = _or_blank(segment, max(x, y)), _doubles(segment.closed)
        if math.isnan(closed[whole]) or whole < segment.tips or segment.keeping:
            closed[whole] = _across(segment, whole, EMPTY, 0.0)
        segment.constant = closed[whole]
    else:
        call(segment.project, (segment, x, y))


@kernel(allocates=False)
def _catch_up(frame: Any, number: int) -> None:
    """Take the queued steps in one segment."""
    segment = _segment(frame, number)
    for i in range(frame.queued):
        step = _step(frame.queue + i * _STEP_BYTES)
        if step.kind == _COMBINE:
            _combine(segment, step)
        elif step.kind == _CARRY:
            _carry(segment, step)
        else:
            _project(segment, step)


@kernel(inline=True, allocates=False)
def _own(frame: Any) -> range:
    """This shard's segments, from the end at which the last pass left the cache warm."""
    frame.backwards ^= 1
    if frame.backwards:
        return range(frame.stop - 1, frame.start - 1, -1)
    return range(frame.start, frame.stop, 1)


@kernel(allocates=False)
def finish(frame: Any) -> None:
    """Take the queued steps, for a reader of the partials themselves."""
    for number in _own(frame):
        _catch_up(frame, number)
    frame.queued = 0


@kernel(inline=True, allocates=False)
def _queue(frame: Any, kind: int, out: int, a: int, to_a: float, b: int, to_b: float) -> None:
    if frame.queued == frame.room:
        finish(frame)
    step = _step(frame.queue + frame.queued * _STEP_BYTES)
    step.kind, step.out, step.a, step.to_a, step.b, step.to_b = kind, out, a, to_a, b, to_b
    frame.queued += 1


@kernel(allocates=False)
def combine(frame: Any, out: int, a: int, to_a: float, b: int, to_b: float) -> None:
    """The partial of a node with children a and b. `out` may be either."""
    frame.work += 2
    _queue(frame, _COMBINE, out, a, to_a, b, to_b)


@kernel(allocates=False)
def carry(frame: Any, out: int, a: int, to_a: float) -> None:
    """Prepare a pruned subtree for `meet`."""
    frame.work += 1
    _queue(frame, _CARRY, out, a, to_a, a, to_a)


@kernel(allocates=False)
def project(frame: Any, a: int, b: int) -> None:
    """Prepare `derive` for the branch between a and b."""
    frame.work += 2
    _queue(frame, _PROJECT, a, a, 0.0, b, 0.0)


@kernel(allocates=False)
def meet(frame: Any, carried: int, a: int, to_a: float, b: int, to_b: float) -> float:
    """The log-likelihood with the carried subtree between a and b."""
    frame.work += 2
    sums = _doubles(frame.sums)
    for number in _own(frame):
        _catch_up(frame, number)
        segment = _segment(frame, number)
        x, to_x = _seen(segment, a, to_a)
        y, to_y = _seen(segment, b, to_b)
        moved = _ints(segment.source)[carried]
        if moved != EMPTY:
            x, y = _or_blank(segment, x), _or_blank(segment, y)
            value = _corrected(segment, call(segment.meet, (segment, moved, x, to_x, y, to_y)))
        else:
            if math.isnan(segment.without):  # the same wherever the subtree goes
                segment.without = _across(segment, x, y, to_x + to_y)
            value = segment.without
        sums[3 * number] = value
    frame.queued = 0
    return _total(frame)


@kernel(allocates=False)
def derive(frame: Any, length: float) -> float:
    """The log-likelihood at a length of the projected branch. The frame gets its derivatives."""
    frame.work += 1
    sums = _doubles(frame.sums)
    for number in _own(frame):
        _catch_up(frame, number)
        segment, at = _segment(frame, number), 3 * number
        if segment.idle:
            sums[at], sums[at + 1], sums[at + 2] = segment.constant, 0.0, 0.0
        else:
            value = _corrected(segment, call(segment.derive, (segment, length + segment.offset)))
            sums[at], sums[at + 1], sums[at + 2] = value, segment.slope, segment.curvature
    frame.queued = 0
    return _total(frame)


@kernel(allocates=False)
def classes(frame: Any, wanted: Array, a: int, b: int, length: float) -> None:
    """Have some segments keep their log-likelihoods by pattern and category.

    The others skip the queued steps, so their partials are then stale.
    """
    for number in wanted:
        _catch_up(frame, number)
        segment = _segment(frame, number)
        x, to_x = _seen(segment, a, length)
        y, whole = _seen(segment, b, to_x)
        call(segment.classes, (segment, _or_blank(segment, x), _or_blank(segment, y), whole))
    frame.queued = 0
