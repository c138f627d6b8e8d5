"""Before the first join: each taxon's sum of distances, and which taxa are interchangeable.

Two taxa are twins if they are equally far from every other, as identical sequences are. Twins
stay twins until one is joined, and each of their pairs ties. A tie goes to the later row, so only
the last live twin's row need ever be searched; and among its columns, only the first twin.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.engine.links import Link
from phylospark.nj.state import Rows


@kernel(inline=True, allocates=False)
def _stirred(bits: int) -> np.int64:
    """A float32's bits, with no long run of zeros at the low end to weaken a product."""
    word = np.int64(bits)
    word ^= word >> 16
    return word ^ (word >> 8)


@kernel(allocates=False)
def _add_rows(
    rows: Rows, bits: Array, chosen: Array, scale: float, keys: Array, sums: Array
) -> None:
    """Add each distance to the sum and to the fingerprint of both its taxa.

    Both are in integers, so they do not depend on the order, nor on the number of shards.
    """
    totals, prints = sums[0], sums[1]
    for r in chosen:
        i, start = np.int64(rows.slot[r]), rows.start[r]
        row, words, key = rows.cells[start : start + i], bits[start : start + i], keys[i]
        total = print_ = np.int64(0)
        for j in range(i):
            units, word = np.int64(row[j] * scale), _stirred(words[j])
            totals[j] += units
            prints[j] += word * key
            total += units
            print_ += word * keys[j]
        totals[i] += total
        prints[i] += print_


@kernel(allocates=False)
def _find_twins(
    rows: Rows, bits: Array, keys: Array, prints: Array, previous: Array, before: Array
) -> None:
    """Twins have the same row if each takes its distance to the other for that to itself."""
    for r in range(len(rows.slot)):
        i = np.int64(rows.slot[r])
        j = previous[i]
        while j >= 0:
            word = _stirred(bits[rows.start[r] + j])
            if prints[i] + word * keys[i] == prints[j] + word * keys[j]:
                break
            j = previous[j]
        before[i] = j


def totals_and_twins(rows: Rows, taxa: int, greatest: float, link: Link) -> tuple[Array, Array]:
    """Each taxon's sum, and its nearest earlier twin or -1. `greatest` bounds our distances."""
    bound = link.all_gather(np.array([greatest])).max() * taxa
    scale = float(np.ldexp(1.0, 62 - int(np.frexp(bound)[1])))  # the finest that int64 can hold
    keys = np.random.default_rng(0).integers(-(2**63), 2**63, taxa)
    bits, parts = rows.cells.view(np.uint32), np.zeros((link.threads, 2, taxa), np.int64)

    def add(part: int) -> None:
        _add_rows(rows, bits, np.arange(part, len(rows.slot), len(parts)), scale, keys, parts[part])

    with ThreadPoolExecutor(len(parts)) as pool:
        list(pool.map(add, range(len(parts))))
    totals, prints = link.all_gather(parts.sum(axis=0)).sum(axis=0)

    order = np.argsort(totals, kind="stable")
    previous, before = np.full((2, taxa), -1)  # only taxa with equal sums can be twins
    previous[order[1:]] = np.where(np.diff(totals[order]) == 0, order[:-1], -1)
    _find_twins(rows, bits, keys, prints, previous, before)
    return totals / scale, link.all_gather(before).max(axis=0)
