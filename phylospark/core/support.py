"""Bootstrap supports: how many replicates hold each split of a tree."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.names import Labels
from phylospark.core.tree import Tree, subtree_starts


def _split_keys(tree: Tree, keys: dict[str, int], table: Array) -> list[bytes]:
    """For each node, 128 bits that name the split above it, wherever the root is."""
    own = np.zeros((len(tree) + 1, 2), np.uint64)
    own[tree.tips + 1] = table[[keys[name] for name in tree.tip_names]]
    running = np.bitwise_xor.accumulate(own)
    sides = running[1:] ^ running[subtree_starts(tree.parent)]
    sides[(sides[:, 0] & 1) == 1] ^= sides[-1].copy()  # only the first taxon's key is odd
    return sides.view("V16").ravel().tolist()


def split_counts(tree: Tree, replicates: Iterable[Tree]) -> Array:
    """(nodes,) how many of the replicates, on the same taxa, hold the split above each node."""
    keys = {name: i for i, name in enumerate(tree.tip_names)}
    table = np.random.default_rng(0).integers(0, 2**64, (len(keys), 2), np.uint64)
    table[:, 0] &= ~np.uint64(1)
    table[0, 0] |= np.uint64(1)
    wanted = _split_keys(tree, keys, table)
    counts = np.zeros(len(tree), np.int64)
    for replicate in replicates:
        held = set(_split_keys(replicate, keys, table))
        counts += [key in held for key in wanted]
    return counts


def with_counts(tree: Tree, counts: Array, total: int) -> Tree:
    """The tree with `counts`, as whole percentages of `total`, on its inner branches."""
    tips = np.concatenate(([0], np.cumsum(tree.degree == 0)))
    size = tips[1:] - tips[subtree_starts(tree.parent)]
    percent = (200 * counts + total) // (2 * total)
    labels = list(tree.labels)
    for node in np.flatnonzero((size > 1) & (size < tips[-1] - 1)).tolist():
        labels[node] = str(percent[node])
    return replace(tree, labels=Labels.of(labels))


def with_supports(tree: Tree, replicates: Iterable[Tree]) -> Tree:
    """The tree, with the percentage of replicates that hold each split as its inner labels."""
    trees = list(replicates)
    return with_counts(tree, split_counts(tree, trees), len(trees)) if trees else tree
