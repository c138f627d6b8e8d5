"""Kernels on a shard's own rows. Each works on a span of them, so threads can share the work.

Neighbor joining takes the pair with the least d(i, j) - mean[i] - mean[j]. A join changes no
distance between the other nodes, only their means. So if no mean rose by more than `drift`, no
row's least d(i, j) - mean[j] fell by more. That is arithmetic, and holds for any matrix.
"""

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.nj.intrinsics import least
from phylospark.nj.state import FAR, Bounds, Rows

_BLOCK = 256
_ROUNDING = 2.0**-51  # more than the relative error of the float64 steps between two bounds
_OFFSET = 0.381966  # keeps round numbers away from the edges of grains


@kernel(inline=True, allocates=False)
def grade(criterion: float, per_grain: float) -> float:
    """A criterion in whole grains. Equal grades are ties, which rounding errors cannot split."""
    return np.floor(criterion * per_grain + _OFFSET)


@kernel(inline=True, allocates=False)
def least_gap(distances: Array, mean: Array) -> float:
    """The least distance - mean."""
    low = FAR
    for j in range(len(distances)):
        low = least(low, distances[j] - mean[j])
    return low


@kernel(allocates=False)
def scan(rows: Rows, bounds: Bounds, mean: Array, per_grain: float, r: int) -> None:
    """Read a row, and make its bounds tight."""
    size = np.int64(rows.slot[r])
    row = rows.cells[rows.start[r] : rows.start[r] + size]
    low, second, first = FAR, FAR, 0
    for at in range(0, size, _BLOCK):
        value = least_gap(row[at : at + _BLOCK], mean[at:])
        second = least(second, max(value, low))
        if value < low:
            low, first = value, at
    nearest, distance = 0, FAR
    for j in range(first, min(first + _BLOCK, size)):
        value = row[j] - mean[j]
        if value == low and distance == FAR:
            nearest, distance = j, np.float64(row[j])
        else:
            second = least(second, value)
    bounds.nearest[r], bounds.distance[r], bounds.rest[r] = nearest, distance, second
    bounds.known[r] = grade(low - mean[size], per_grain)
    bounds.hope[r] = grade(second - mean[size], per_grain)


@kernel(allocates=False)
def loosen(
    bounds: Bounds, slot: Array, mean: Array, fresh: Array, b: int, drift: float, per_grain: float
) -> None:
    """Bring bounds up to date with a join whose node, at distances `fresh`, took slot b."""
    nearest, distance, rest, known, hope, _ = bounds
    new_mean = mean[b]
    for r in range(len(slot)):
        k, j, near = slot[r], nearest[r], distance[r]
        bound = rest[r] - drift - _ROUNDING * (abs(rest[r]) + abs(drift))
        value = near - mean[j]
        value = FAR if j == b else value
        across = np.float64(fresh[k])
        offered = across - new_mean if k > b else FAR
        taken = (offered < value) | (j == b)
        nearest[r] = b if taken else j
        distance[r] = across if taken else near
        rest[r] = bound = least(bound, max(value, offered))
        known[r] = grade(least(value, offered) - mean[k], per_grain)
        hope[r] = grade(bound - mean[k], per_grain)


@kernel(inline=True, allocates=False)
def read_column(cells: Array, start: Array, column: int, out: Array) -> None:
    for r in range(len(start)):
        out[r] = cells[np.uint64(start[r] + column)]


@kernel(inline=True, allocates=False)
def write_column(cells: Array, start: Array, slot: Array, column: int, values: Array) -> None:
    for r in range(len(start)):
        cells[np.uint64(start[r] + column)] = values[slot[r]]


@kernel(allocates=False)
def squeeze(rows: Rows, old: Array, first: int, last: int) -> None:
    """Close the gaps that dead columns left in rows that already have their new slots."""
    for r in range(first, last):
        row = rows.cells[rows.start[r] :]
        for j in range(np.int64(rows.slot[r])):
            row[j] = row[old[j]]


@kernel(allocates=False)
def add_totals(rows: Rows, first: int, step: int, scale: float, totals: Array) -> None:
    """Add each distance of every `step`th row to the sums of both its taxa, in whole units.

    Sums of integers do not depend on their order, and so not on the number of shards.
    """
    for r in range(first, len(rows.slot), step):
        size = np.int64(rows.slot[r])
        row, total = rows.cells[rows.start[r] : rows.start[r] + size], 0
        for j in range(size):
            units = np.int64(row[j] * scale)
            totals[j] += units
            total += units
        totals[size] += total
