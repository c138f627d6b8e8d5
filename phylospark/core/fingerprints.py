"""128-bit names for splits.

A taxon has a random key, and a set of taxa has the XOR of their keys (Zobrist 1970). Bit 0 is set
in taxon 0's key alone, so it tells which side of a split a fingerprint stands for.
"""

import hashlib

import numpy as np

from phylospark.core.arrays import Array, offsets_of
from phylospark.core.tree import Tree, subtree_starts


def taxon_keys(taxa: int) -> Array:
    """(taxa, 2) uint64. Saved split tables depend on these values."""
    stream = hashlib.shake_128(b"phylospark splits").digest(16 * taxa)
    keys = np.frombuffer(stream, "<u8").reshape(taxa, 2).copy()
    keys[:, 1] &= ~np.uint64(1)
    keys[0, 1] |= np.uint64(1)
    return keys


def branch_keys(tree: Tree, taxon: Array, taxa: int, rooted: bool) -> tuple[Array, Array]:
    """For each node, the fingerprint of its branch, and the number of taxa below it.

    `taxon` numbers the tips, with -1 for those that do not count. Unrooted, a fingerprint stands
    for the side without taxon 0.
    """
    tips, starts = tree.tips[taxon >= 0], subtree_starts(tree.parent)
    own = np.zeros((len(tree) + 1, 2), np.uint64)
    own[tips + 1] = taxon_keys(taxa)[taxon[taxon >= 0]]
    before = np.bitwise_xor.accumulate(own)
    keys = before[1:] ^ before[starts]
    if not rooted:
        keys ^= before[-1] * (keys[:, 1:] & np.uint64(1))
    counts = offsets_of(np.bincount(tips, minlength=len(tree)))
    return keys, counts[1:] - counts[starts]
