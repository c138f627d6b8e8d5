"""Kernels that fit clades into a growing tree, and that add up branch lengths."""

from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel


class Hierarchy(NamedTuple):
    """A tree that grows from a star. Taxa come first, then the root, then each new clade.

    Attributes:
        parent, degree: (2 * taxa,) each node's parent, and its number of children.
        smallest: (2 * taxa,) the first taxon under each node, which puts siblings in order.
    """

    parent: Array
    degree: Array
    smallest: Array


def star(taxa: int) -> Hierarchy:
    nodes = np.arange(2 * taxa)
    return Hierarchy(
        np.where(nodes < taxa, taxa, -1),
        np.where(nodes == taxa, taxa, 0),
        np.where(nodes < taxa, nodes, 0),
    )


@kernel
def fit(tree: Hierarchy, free: int, pool: Array, spans: Array, grow: bool) -> Array:
    """Which clades `pool[start:stop]` are new to the tree, and conflict with nothing in it.

    With `grow`, each that fits becomes node `free`, `free + 1`, ... before the next is tried.
    """
    fits = np.zeros(len(spans), np.bool_)
    filled, tops = np.zeros(len(tree.parent), np.int64), np.empty(len(tree.parent), np.int64)
    for clade in range(len(spans)):
        count = _largest_subtrees(tree, pool[spans[clade, 0] : spans[clade, 1]], filled, tops)
        above = tree.parent[tops[0]]
        siblings = 0
        for i in range(count):
            siblings += tree.parent[tops[i]] == above
        fits[clade] = siblings == count and count > 1
        if fits[clade] and grow:
            tree.parent[free], tree.degree[free] = above, count
            tree.degree[above] -= count - 1
            tree.smallest[free] = tree.smallest[tops[0]]
            for i in range(count):
                tree.parent[tops[i]] = free
                tree.smallest[free] = min(tree.smallest[free], tree.smallest[tops[i]])
            free += 1
    return fits


@kernel(allocates=False)
def _largest_subtrees(tree: Hierarchy, members: Array, filled: Array, tops: Array) -> int:
    """Write the largest subtrees that hold only members to `tops`, and return their number.

    `filled` counts a node's children that hold only members. It is all zeros between calls.
    """
    inside = 0
    for taxon in members:
        node = np.int64(taxon)
        while True:
            tops[inside] = node
            inside += 1
            node = tree.parent[node]
            filled[node] += 1
            if filled[node] < tree.degree[node]:
                break
    count = 0
    for i in range(inside):
        node, above = tops[i], tree.parent[tops[i]]
        filled[node] = 0  # its children came before it
        if filled[above] < tree.degree[above]:
            filled[above] = 0
            tops[count] = node
            count += 1
    return count


@kernel
def first_tips(codes: Array) -> Array:
    """For each node of a forest, how many tips come before its subtree."""
    first, stack = np.empty(len(codes), np.int64), np.empty(len(codes), np.int64)
    tips = top = 0
    for node in range(len(codes)):
        if codes[node] >= 0:
            stack[top] = tips
            tips += 1
        else:
            top += codes[node]
        first[node] = stack[top]
        top += 1
    return first


# A row of sums is (total, its rounding error, number of terms). Keeping the error (Knuth's
# two-sum) makes the total exact for lengths within some ten orders of magnitude of each other,
# so a mean does not depend on the order of the trees, nor on how tasks divide them.


@kernel(inline=True, allocates=False)
def _add(sums: Array, row: int, value: float) -> None:
    before = sums[row, 0]
    total = before + value
    part = total - before
    sums[row, 0] = total
    sums[row, 1] += (before - (total - part)) + (value - part)


@kernel(allocates=False)
def add_branches(sums: Array, rows: Array, splits: Array, lengths: Array) -> None:
    """Add each length to the row of its split, unless that row is -1 or the length is missing."""
    for branch in range(len(splits)):
        row = rows[splits[branch]]
        if row >= 0 and not np.isnan(lengths[branch]):
            _add(sums, row, lengths[branch])
            sums[row, 2] += 1


@kernel(allocates=False)
def add_tips(sums: Array, lengths: Array) -> None:
    """Add (trees, taxa) lengths to the first rows."""
    for tree in range(len(lengths)):
        for taxon in range(lengths.shape[1]):
            if not np.isnan(lengths[tree, taxon]):
                _add(sums, taxon, lengths[tree, taxon])
                sums[taxon, 2] += 1


@kernel(allocates=False)
def add_sums(sums: Array, more: Array) -> None:
    for row in range(len(sums)):
        _add(sums, row, more[row, 0])
        sums[row, 1] += more[row, 1]
        sums[row, 2] += more[row, 2]
