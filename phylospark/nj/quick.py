"""A BIONJ tree in the calling thread, for searches to start from."""

from dataclasses import replace
from functools import partial

import numpy as np

from phylospark.core.alignment import Alignment
from phylospark.core.tree import Tree
from phylospark.engine.links import Link
from phylospark.nj.distances import Model, Packed
from phylospark.nj.shard import compute_rows, join_shard


def bionj_tree(alignment: Alignment) -> Tree:
    """An unrooted tree of two or more sequences, with no negative length and no warnings."""
    model = Model.of(None, alignment.alphabet.kind)
    fill = partial(compute_rows, Packed.of(alignment.codes, alignment.alphabet, model).settled())
    tree = join_shard(fill, len(alignment.names), True, Link()).tree(alignment.names)
    return replace(tree, length=np.maximum(tree.length, 0))
