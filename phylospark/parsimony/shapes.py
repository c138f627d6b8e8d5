"""Trees over numbered taxa, and their conversion to and from rings and named trees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.names import Labels, match_tips
from phylospark.core.tree import Tree, postorder, subtree_starts


class Shape(NamedTuple):
    """A tree in post-order, polytomies allowed. `taxon` is -1 at inner nodes."""

    parent: Array
    taxon: Array

    @property
    def taxa(self) -> Array:
        """Sorted."""
        return np.sort(self.taxon[self.taxon >= 0])


def in_postorder(parent: Array, taxon: Array) -> Shape:
    """The shape of nodes in any order. Siblings keep the order of their numbers."""
    order = postorder(parent)
    rank = np.full(len(parent) + 1, -1)  # the spare slot maps the root's -1 to itself
    rank[order] = np.arange(len(order))
    return Shape(rank[parent[order]], taxon[order])


def shape_of(tree: Tree, names: Sequence[str], source: str) -> Shape:
    """Number a tree's tips by the alignment's names. Each name must be there once."""
    taxon = np.full(len(tree), -1)
    taxon[tree.tips] = match_tips(tree.tip_names, names, source)
    return Shape(tree.parent, taxon)


def named(shape: Shape, lengths: Array, names: Sequence[str]) -> Tree:
    """The unrooted tree of a shape."""
    labels = Labels.of([*names, ""]).take(np.where(shape.taxon < 0, len(names), shape.taxon))
    return Tree(shape.parent, np.append(lengths[:-1], np.nan), labels, rooted=False)


def from_rings(turn: Array, taxa: Array | None = None) -> Shape:
    """The one way to write this topology: from taxon 0's node, with the lowest taxa first.

    `taxa`, if given, renames the rings' tips 0, 1, 2, ...
    """
    tips, following = (len(turn) + 6) // 4, turn.tolist()
    parent, taxon = [-1], [-1]
    pending = [(end ^ 1, 0) for end in (1, following[1], following[following[1]])]
    for end, above in pending:  # grows as it goes
        parent.append(above)
        taxon.append(end // 2 if following[end] < 0 else -1)
        if following[end] >= 0:
            node = len(parent) - 1
            pending += [(following[end] ^ 1, node), (following[following[end]] ^ 1, node)]
    lowest = [tips if number < 0 else number for number in taxon]
    for node in range(len(parent) - 1, 0, -1):
        lowest[parent[node]] = min(lowest[parent[node]], lowest[node])
    order = np.argsort(lowest, kind="stable")
    rank = np.append(np.argsort(order), -1)
    shape = in_postorder(rank[np.array(parent)[order]], np.array(taxon)[order])
    return shape if taxa is None else Shape(shape.parent, np.append(taxa, -1)[shape.taxon])


def to_rings(shape: Shape, rng: np.random.Generator) -> Array:
    """Resolve polytomies at random. The shape's sorted taxa, three or more, become 0, 1, 2, ..."""
    taxa = shape.taxa
    turn = [-1] * (4 * len(taxa) - 2)
    below: list[list[int]] = [[] for _ in range(len(shape.parent) + 1)]
    draws = iter(rng.random(2 * len(taxa)).tolist())
    tips = (2 * np.searchsorted(taxa, shape.taxon) + 1).tolist()
    free = 2 * len(taxa)
    for node, above in enumerate(shape.parent.tolist()):
        ends = below[node] or [tips[node]]
        while len(ends) > 1:
            a, b = _take(ends, next(draws)), _take(ends, next(draws))
            turn[free], turn[a], turn[b] = a, b, free
            ends.append(free + 1)
            free += 2
        below[above].append(ends[0])
    # The root joined the last branch but one to some other end: make those two one branch.
    gone = free - 4
    other = a + b - (gone + 1)
    turn[other], turn[turn[turn[gone]]] = turn[gone], other
    return np.array(turn[:gone], np.int32)


def _take(items: list[int], draw: float) -> int:
    position = int(draw * len(items))
    items[position], items[-1] = items[-1], items[position]
    return items.pop()


def restrict(shape: Shape, taxa: Array) -> tuple[Shape, Array]:
    """The tree of three or more of the taxa, with a root of three or more children.

    Also returns which of the old nodes it keeps.
    """
    parent = shape.parent
    wanted = np.isin(shape.taxon, taxa)
    running = np.concatenate(([0], np.cumsum(wanted)))
    inside = running[1:] - running[subtree_starts(parent)]
    forks = np.bincount(parent[:-1], inside[:-1] > 0, len(parent))
    kept = np.flatnonzero(wanted | (forks > 1))
    # The nearest kept node at or above each node, by pointer jumping.
    nearest = np.append(parent, -1)
    nearest[kept] = kept
    while not np.array_equal(nearest, jumped := nearest[nearest]):
        nearest = jumped
    above = nearest[parent[kept]]
    children = kept[above == kept[-1]]
    if len(children) == 2:
        gone = children[shape.taxon[children] < 0][0]
        above[above == gone] = kept[-1]
        kept, above = kept[kept != gone], above[kept != gone]
    return Shape(np.where(above < 0, -1, np.searchsorted(kept, above)), shape.taxon[kept]), kept
