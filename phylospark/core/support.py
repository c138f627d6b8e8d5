"""Bootstrap supports: how many replicates hold each split of a tree."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.fingerprints import branch_keys
from phylospark.core.names import Labels
from phylospark.core.tree import Tree, subtree_starts


def _split_keys(tree: Tree, numbers: dict[str, int]) -> list[bytes]:
    taxon = np.array([numbers[name] for name in tree.tip_names])
    return branch_keys(tree, taxon, len(numbers), rooted=False)[0].view("V16").ravel().tolist()


def split_counts(tree: Tree, replicates: Iterable[Tree]) -> Array:
    """(nodes,) how many of the replicates, on the same taxa, hold the split above each node."""
    numbers = {name: i for i, name in enumerate(tree.tip_names)}
    wanted = _split_keys(tree, numbers)
    counts = np.zeros(len(tree), np.int64)
    for replicate in replicates:
        held = set(_split_keys(replicate, numbers))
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
