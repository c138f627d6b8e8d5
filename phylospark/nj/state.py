"""What a shard holds while it joins.

Each live node has a *slot*, and slots keep the order of the input. The row of slot k holds its
distances to the slots before it, so each pair is stored once. Rows are dealt to the shards in
turn, which balances their lengths. All that is of linear size is kept by every shard alike.
"""

from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array, offsets_of

#: Beyond any distance. Unlike infinity, it can be subtracted from itself.
FAR = 1e150

_STATUS = np.dtype(
    [
        ("rank", "i8"),  # this shard's number
        ("bionj", "i8"),
        ("width", "i8"),  # slots in use, dead ones included
        ("live", "i8"),
        ("a", "i8"),  # the pair being joined: a < b, and the new node takes slot b
        ("b", "i8"),
        ("grain", "f8"),  # criteria are compared in whole grains
        ("drift", "f8"),  # the most that a surviving node's mean rose in the last join
        ("ceiling", "f8"),  # a grade that the next join is known to reach
        ("task", "i8"),  # what the crew is working on
        ("scanned", "i8"),  # cells read in searches: the measure of how well the bound works
    ]
)


class Rows(NamedTuple):
    """A shard's part of the triangle: row r is `cells[start[r] : start[r] + slot[r]]`.

    The first cells belong to no row. Dead rows start there, so loops need not test for them.
    """

    cells: Array  # float32
    start: Array  # int64
    slot: Array  # uint32, ascending


class Bounds(NamedTuple):
    """What is known of each of a shard's rows without reading it.

    Invariant: every live column j of the row but `nearest` has distance - mean[j] >= `rest`.
    """

    nearest: Array  # uint32, one column that is followed exactly
    distance: Array  # to that column; FAR if it is gone
    rest: Array
    known: Array  # the grade of the pair with `nearest`
    hope: Array  # the best grade that any other pair could have
    suspects: Array  # rows that are about to be scanned


class Nodes(NamedTuple):
    """One entry a slot."""

    total: Array  # float64, the sum of distances to the live nodes
    mean: Array  # total / (live - 2), or -FAR if the slot is dead
    excess: Array  # BIONJ's variance of a pair is its distance plus the excess of both
    number: Array  # in the tree: the tips, then the joins in order
    pair: Array  # (3, slots) float32: distances to a, to b, and to the node that joins them
    moved: Array  # uint32 (2, slots): while slots are renumbered, new to old and old to new


class Post(NamedTuple):
    """One entry a shard. A shard writes its own, and receives the others'."""

    slots: Array  # (shards, rows) uint32, the slots of each shard's rows
    count: Array  # how many rows each has
    offers: Array  # (shards, 3) float64: the grade, row slot and column slot of its best pair
    mail: Array  # (shards, _) float32: its distances to a, then to b
    sizes: Array  # how much mail each has


class Shard(NamedTuple):
    rows: Rows
    bounds: Bounds
    nodes: Nodes
    post: Post
    status: Array  # one record of _STATUS
    signals: Array  # int64, for the crew of threads
    parent: Array  # the tree so far, by node number
    length: Array


def own_rows(taxa: int, rank: int, shards: int) -> Rows:
    """Room for a shard's rows."""
    slot = np.arange(rank, taxa, shards, dtype=np.uint32)
    offsets = offsets_of(slot) + taxa
    return Rows(np.zeros(offsets[-1], np.float32), offsets[:-1], slot)


def bytes_needed(taxa: int, shards: int = 1) -> int:
    """About how much memory one shard takes."""
    return 2 * taxa * taxa // shards + (1200 + 8 * shards) * taxa


def new_shard(rows: Rows, total: Array, rank: int, shards: int, bionj: bool) -> Shard:
    """The state before the first join, given each taxon's sum of distances."""
    taxa, own, most = len(total), len(rows.slot), -(-len(total) // shards)
    slots = np.arange(shards * most, dtype=np.uint32).reshape(most, shards).T.copy()
    post = Post(
        slots=slots,
        count=(slots < taxa).sum(axis=1, dtype=np.int64),
        offers=np.zeros((shards, 3)),
        mail=np.zeros((shards, 2 * (taxa + most)), np.float32),
        sizes=np.zeros(shards, np.int64),
    )
    bounds = Bounds(
        nearest=np.zeros(own, np.uint32),
        distance=np.full(own, FAR),
        rest=np.full(own, -FAR),
        known=np.full(own, np.inf),
        hope=np.full(own, -np.inf),
        suspects=np.zeros(own, np.int64),
    )
    nodes = Nodes(
        total=total,
        mean=total / max(1, taxa - 2),
        excess=np.zeros(taxa),
        number=np.arange(taxa, dtype=np.int64),
        pair=np.zeros((3, taxa), np.float32),
        moved=np.zeros((2, taxa), np.uint32),
    )
    status = np.zeros(1, _STATUS)
    status["rank"], status["bionj"], status["ceiling"] = rank, bionj, np.inf
    status["width"] = status["live"] = taxa
    status["grain"] = grain_of(total)
    size = 2 * taxa - 1
    rows = rows._replace(slot=slots[rank, :own])  # a view, so that renumbering reaches both
    signals = np.zeros(32, np.int64)
    return Shard(rows, bounds, nodes, post, status, signals, np.full(size, -1), np.zeros(size))


def grain_of(total: Array) -> float:
    """2**-30 of the mean distance, rounded up to a power of two: well under float32's own step."""
    mean = float(total.sum()) / (len(total) * (len(total) - 1))
    return float(np.ldexp(1.0, int(np.frexp(mean)[1]) - 30))
