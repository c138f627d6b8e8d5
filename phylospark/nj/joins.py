"""One join, as a shard's leading thread takes it: propose, gather, join.

Shards swap `post.offers` after proposing and `post.mail` after gathering. Each then does the same
arithmetic on the same numbers, so all agree on the tree without further talk.
"""

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.nj.crew import (
    CHUNK,
    GATHER,
    SCAN,
    SQUEEZE,
    UPDATE,
    owns,
    pitch_in,
    post_task,
    rows_through,
)
from phylospark.nj.intrinsics import least
from phylospark.nj.rows import grade, least_gap
from phylospark.nj.state import FAR, Bounds, Nodes, Post, Rows, Shard

_SQUEEZE_AT = 0.8  # the share of live slots at which the dead ones are dropped
_STRIDE = 64  # rows whose bounds are tested at once


@kernel(inline=True, allocates=False)
def _smallest(values: Array) -> float:
    low = np.inf
    for i in range(len(values)):
        low = least(low, values[i])
    return low


@kernel(inline=True, allocates=False)
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel(allocates=False)
def _next_within(values: Array, start: int, limit: float) -> int:
    """The first position from `start` whose value is at most `limit`, or the length."""
    for at in range(start, len(values), _STRIDE):
        part = values[at : at + _STRIDE]
        if _smallest(part) <= limit:
            for i in range(len(part)):
                if part[i] <= limit:
                    return at + i
    return len(values)


@kernel(allocates=False)
def _list_suspects(
    hope: Array, start: int, best: float, row: int, suspects: Array
) -> tuple[int, int]:
    """List rows that may beat `best` in `row`, or tie before it. Returns how many, and the next."""
    found = 0
    while found < len(suspects) and start < len(hope):
        end = row if start < row else len(hope)
        start = _next_within(hope[:end], start, best if start < row else best - 1)
        if start < end:
            suspects[found] = start
            found, start = found + 1, start + 1
    return found, start


@kernel(allocates=False)
def _first_column(rows: Rows, bounds: Bounds, mean: Array, r: int, per_grain: float) -> int:
    """The first column that gives a row its best grade."""
    if bounds.hope[r] <= bounds.known[r]:
        row, own = rows.cells[rows.start[r] :], mean[rows.slot[r]]
        for j in range(np.int64(bounds.nearest[r])):
            if grade(row[j] - mean[j] - own, per_grain) <= bounds.known[r]:
                return j
    return np.int64(bounds.nearest[r])  # type: ignore[return-value]


@kernel(allocates=False)
def _open_mail(post: Post, a: int, b: int, pair: Array) -> None:
    """Put together the distances from a and from b to every slot."""
    for shard in range(len(post.count)):
        slots, count, at = post.slots[shard], post.count[shard], 0
        for side in range(2):
            node, out = b if side else a, pair[side]
            through = rows_through(slots, count, node)
            if owns(slots, through, node):
                _copy(post.mail[shard][at : at + node], out)
                at += node
            later, values = slots[through:count], post.mail[shard][at:]
            for i in range(len(later)):
                out[later[i]] = values[i]
            at += len(later)


@kernel(allocates=False)
def _choose(post: Post, rows: Rows, status: Array) -> None:
    """Take the best offer, size every shard's mail, and put rows a and b in ours if we own them."""
    now, offers, best = status[0], post.offers, 0
    for shard in range(1, len(offers)):
        if (offers[shard, 0], offers[shard, 1]) < (offers[best, 0], offers[best, 1]):
            best = shard
    now.a, now.b = np.int64(offers[best, 2]), np.int64(offers[best, 1])
    for shard in range(len(offers)):
        slots, count, size = post.slots[shard], post.count[shard], 0
        for node in (now.a, now.b):
            through = rows_through(slots, count, node)
            if owns(slots, through, node):
                if shard == now.rank:
                    start = rows.start[through - 1]
                    _copy(rows.cells[start : start + node], post.mail[shard][size:])
                size += node
            size += count - through
        post.sizes[shard] = size


@kernel(allocates=False, fastmath={"reassoc"})
def _sum(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel(allocates=False)
def _reduce(nodes: Nodes, width: int, share: float, offset: float, others: int) -> float:
    """Find the new node's distances, and the others' new means. Returns the greatest rise."""
    to_a, to_b, fresh = nodes.pair[0], nodes.pair[1], nodes.pair[2]
    total, mean, per_other, fall = nodes.total, nodes.mean, 1 / max(1, others), FAR
    for k in range(width):
        alive, a, b = mean[k] > -FAR, np.float64(to_a[k]), np.float64(to_b[k])
        distance = np.float32(share * a + (1 - share) * b - offset if alive else 0.0)
        fresh[k] = distance
        total[k] = now = total[k] + (distance - a - b)
        fall = least(fall, mean[k] - now * per_other if alive else FAR)
        mean[k] = now * per_other if alive else -FAR
    return -fall


@kernel(allocates=False)
def _join(nodes: Nodes, status: Array, parent: Array, length: Array) -> None:
    """Join a and b in the tree, and put the new node in slot b."""
    now = status[0]
    a, b, others = now.a, now.b, now.live - 2
    apart, lean = np.float64(nodes.pair[1, a]), (nodes.total[a] - nodes.total[b]) / others
    to_a = (apart + lean) / 2
    to_b = apart - to_a
    share, offset = 0.5, apart / 2
    if now.bionj:
        variance = apart + nodes.excess[a] + nodes.excess[b]
        if abs(variance) > now.grain:
            spread = nodes.excess[b] - nodes.excess[a] - lean
            share = min(1.0, max(0.0, 0.5 + spread / (2 * variance)))
        offset = share * to_a + (1 - share) * to_b
        inherited = share * nodes.excess[a] + (1 - share) * nodes.excess[b]
        nodes.excess[b] = inherited + offset - share * (1 - share) * variance

    new = 2 * len(nodes.number) - now.live
    parent[nodes.number[a]] = parent[nodes.number[b]] = new
    length[nodes.number[a]], length[nodes.number[b]] = to_a, to_b
    nodes.number[b] = new
    now.live -= 1

    nodes.mean[a] = nodes.mean[b] = -FAR
    now.drift = _reduce(nodes, now.width, share, offset, others - 1)
    fresh = nodes.pair[2][: now.width]
    nodes.total[b] = _sum(fresh)
    mean = nodes.total[b] / max(1, others - 1)
    # Every shard knows the new node's best pair, so none need look for worse.
    now.ceiling = grade(least_gap(fresh, nodes.mean) - mean, 1 / now.grain) + 1
    nodes.mean[b] = mean


@kernel(allocates=False)
def _replace_rows(rows: Rows, bounds: Bounds, count: int, a: int, b: int, fresh: Array) -> None:
    """Retire row a and fill row b, if they are ours."""
    for node in (a, b):
        r = rows_through(rows.slot, count, node) - 1
        if owns(rows.slot, r + 1, node):
            bounds.nearest[r], bounds.distance[r] = 0, FAR
            if node == a:
                rows.start[r], bounds.rest[r] = 0, FAR
            else:
                _copy(fresh[:b], rows.cells[rows.start[r] :])
                bounds.rest[r] = -FAR


@kernel(allocates=False)
def _renumber(rows: Rows, bounds: Bounds, nodes: Nodes, post: Post, status: Array) -> None:
    """Drop the dead slots from all but the cells. Order is kept, and rows keep their shards."""
    now, old, new, kept = status[0], nodes.moved[0], nodes.moved[1], 0
    for k in range(now.width):
        new[k] = kept if nodes.mean[k] > -FAR else now.width
        if nodes.mean[k] > -FAR:
            old[kept], nodes.number[kept] = k, nodes.number[k]
            nodes.total[kept], nodes.mean[kept] = nodes.total[k], nodes.mean[k]
            nodes.excess[kept] = nodes.excess[k]
            kept += 1
    for shard in range(len(post.count)):
        slots, kept = post.slots[shard], 0
        for r in range(post.count[shard]):
            if new[slots[r]] == now.width:
                continue
            slots[kept] = new[slots[r]]
            if shard == now.rank:
                gone = new[bounds.nearest[r]] == now.width
                bounds.nearest[kept] = 0 if gone else new[bounds.nearest[r]]
                bounds.distance[kept] = FAR if gone else bounds.distance[r]
                bounds.known[kept], bounds.hope[kept] = bounds.known[r], bounds.hope[r]
                bounds.rest[kept], rows.start[kept] = bounds.rest[r], rows.start[r]
            kept += 1
        post.count[shard] = kept
    now.width = now.live


@kernel(inline=True, allocates=False)
def _on_all_rows(shard: Shard, task: int) -> None:
    count = shard.post.count[shard.status[0].rank]
    post_task(shard.status, shard.signals, task, -(-count // CHUNK))


@kernel(allocates=False)
def advance(shard: Shard, first: int, last: int) -> None:
    """Take these turns. An odd turn gathers; an even one joins, and proposes the next pair."""
    rows, bounds, nodes, post, status = shard[:5]
    now, leader = status[0], first >= 0
    for turn in range(first, last):
        if turn % 2:
            _choose(post, rows, status)
            _on_all_rows(shard, np.int64(GATHER))
            pitch_in(shard, leader)
            continue
        if turn:
            _open_mail(post, now.a, now.b, nodes.pair)
            _join(nodes, status, shard.parent, shard.length)
            _replace_rows(rows, bounds, post.count[now.rank], now.a, now.b, nodes.pair[2])
            _on_all_rows(shard, np.int64(UPDATE))
            pitch_in(shard, leader)
        if now.live < _SQUEEZE_AT * now.width:
            _renumber(rows, bounds, nodes, post, status)
            _on_all_rows(shard, np.int64(SQUEEZE))
            pitch_in(shard, leader)

        # Rows are scanned in order and in growing batches, so the first tie rules out the others.
        count = post.count[now.rank]
        best = least(_smallest(bounds.known[:count]), now.ceiling)
        start, batch = np.int64(0), 2
        row = _next_within(bounds.known[:count], start, best)
        while start < count:
            listed = bounds.suspects[:batch]
            found, start = _list_suspects(bounds.hope[:count], start, best, row, listed)
            post_task(status, shard.signals, SCAN, found)
            pitch_in(shard, leader)
            for r in listed[:found]:
                now.scanned += rows.slot[r]
                if (bounds.known[r], r) < (best, row):
                    best, row = bounds.known[r], r
            batch = min(2 * batch, count)
        offer = post.offers[now.rank]
        offer[0] = np.inf
        if row < count:
            offer[0], offer[1] = best, rows.slot[row]
            offer[2] = _first_column(rows, bounds, nodes.mean, row, 1 / now.grain)
