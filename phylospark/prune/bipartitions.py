"""The paper's taxon bipartition table: each clade's taxa, its node's label and its size."""

from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array, offsets_of
from phylospark.core.errors import InputError, size_text
from phylospark.core.tree import Tree, subtree_starts

LARGEST = 1e9  # bytes of names; the table of a ladder is quadratic


class Bipartition(NamedTuple):
    """A clade of a pruned tree: its tips, and its number among the full tree's inner nodes."""

    taxa: tuple[str, ...]
    node: int


def bipartitions(tree: Tree, numbers: Array) -> list[Bipartition]:
    """The clades of a tree in post-order. `numbers` has the label of each of its nodes."""
    is_tip = tree.degree == 0
    inner = np.flatnonzero(~is_tip)
    tips_before = offsets_of(is_tip)
    starts, ends = tips_before[subtree_starts(tree.parent)[inner]], tips_before[inner]
    written = offsets_of(np.diff(tree.labels.offsets)[is_tip] + 1)
    if (size := int((written[ends] - written[starts]).sum())) > LARGEST:
        raise InputError(
            f"the bipartition table would take {size_text(size)}, as it lists each tip in every "
            f"clade above it, and the limit is {size_text(LARGEST)}. Leave out --table, or prune "
            "to fewer tips."
        )
    names = tuple(tree.tip_names)
    rows = zip(starts.tolist(), ends.tolist(), numbers[inner].tolist(), strict=True)
    return [Bipartition(names[start:end], node) for start, end, node in rows]


def table_rows(clades: list[Bipartition]) -> list[tuple[str, str]]:
    """The cells as the paper prints them: `A|C` and `3,2`. A name that holds a `|` is quoted."""

    def joined(taxa: tuple[str, ...]) -> str:
        text = "|".join(taxa)
        if text.count("|") < len(taxa):
            return text
        return "|".join("'" + t.replace("'", "''") + "'" if "|" in t else t for t in taxa)

    return [(joined(taxa), f"{node},{len(taxa)}") for taxa, node in clades]
