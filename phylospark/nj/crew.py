"""The threads inside a shard.

A join takes microseconds, far too few to wake a thread through Python. So helpers wait in a
kernel, and claim chunks of whatever the leader has posted. The leader claims chunks too, and waits
only for those that were claimed: on a crowded machine it does the work itself, and is not held up.
"""

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.nj.intrinsics import fetch_add, give_way, load, store
from phylospark.nj.rows import loosen, read_column, scan, squeeze, write_column
from phylospark.nj.state import Bounds, Shard

SCAN, GATHER, UPDATE, SQUEEZE = range(4)
_UNCLAIMED, _UNFINISHED, DISMISSED = 0, 8, 16  # in `signals`, a cache line apart
CHUNK = 512  # rows
_SPINS = 2000


@kernel(allocates=False)
def rows_through(slots: Array, count: int, slot: int) -> int:
    """How many of the first `count` slots are at most `slot`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if slots[middle] <= slot:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(inline=True, allocates=False)
def owns(slots: Array, through: int, slot: int) -> bool:
    return through > 0 and slots[through - 1] == slot


@kernel(allocates=False)
def _work(shard: Shard, chunk: int) -> None:
    rows, bounds, nodes, now = shard.rows, shard.bounds, shard.nodes, shard.status[0]
    count = shard.post.count[now.rank]
    last = count - chunk * CHUNK
    first = max(0, last - CHUNK)
    if now.task == SCAN:
        scan(rows, bounds, nodes.mean, 1 / now.grain, bounds.suspects[chunk])
    elif now.task == SQUEEZE:
        squeeze(rows, nodes.moved[0], first, last)
    elif now.task == GATHER:
        # For each of the two nodes, mail holds its row if that is here, then its column.
        at = 0
        for node in (now.a, now.b):
            through = rows_through(rows.slot, count, node)
            at += node if owns(rows.slot, through, node) else 0
            top = max(first, through)
            out = shard.post.mail[now.rank][at + top - through :]
            read_column(rows.cells, rows.start[top:last], node, out)
            at += count - through
    else:
        fresh, top = nodes.pair[2], max(first, rows_through(rows.slot, count, now.b))
        write_column(rows.cells, rows.start[top:last], rows.slot[top:last], now.b, fresh)
        span = Bounds(
            bounds.nearest[first:],
            bounds.distance[first:],
            bounds.rest[first:],
            bounds.known[first:],
            bounds.hope[first:],
            bounds.suspects,
        )
        loosen(span, rows.slot[first:last], nodes.mean, fresh, now.b, now.drift, 1 / now.grain)


@kernel(allocates=False)
def pitch_in(shard: Shard, leader: bool) -> None:
    """Work on posted chunks: the leader until all are finished, a helper until it is dismissed."""
    signals, idle = shard.signals, 0
    while load(signals, _UNFINISHED) if leader else not load(signals, DISMISSED):
        left = fetch_add(signals, _UNCLAIMED, -1) if load(signals, _UNCLAIMED) > 0 else 0
        if left > 0:
            _work(shard, left - 1)
            fetch_add(signals, _UNFINISHED, -1)
            idle = 0
        else:
            idle += 1
            if idle > _SPINS * (20 if leader else 1):
                give_way()


@kernel(inline=True, allocates=False)
def post_task(status: Array, signals: Array, task: int, chunks: int) -> None:
    """Offer chunks to the crew. The leader then calls `pitch_in`."""
    status[0].task = task
    store(signals, _UNFINISHED, chunks)
    store(signals, _UNCLAIMED, np.int64(chunks))
