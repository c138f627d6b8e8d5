"""Distances from bit planes. Inner loops run across sequences, and so vectorise at any length."""

from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel, popcount

P, JC69, K80, TN93, POISSON, KIMURA = range(6)
SATURATED, DISJOINT = -1.0, -2.0  # what stands for a distance that does not exist
LANES = 128  # sequences in a block


class Planes(NamedTuple):
    """An alignment at one bit a site, in blocks of LANES sequences.

    Attributes:
        states: (blocks, words, 1 + bits, LANES) uint64, for the sites that vary: whether the
            state is known, then its bits. In DNA the first bit tells pyrimidines from purines.
        known: (blocks, words, LANES) uint64, for the sites that some sequence lacks.
        complete: the number of sites that no sequence lacks.
    """

    states: Array
    known: Array
    complete: int


class Formula(NamedTuple):
    """A model, with `logs[k]` = ln k, and for TN93 the frequencies of A, C, G and T."""

    model: int
    logs: Array
    frequencies: Array
    cap: float


@kernel(allocates=False)
def _count_shared(own: Array, lane: int, block: Array, shared: Array) -> None:
    for word in range(len(block)):
        known, others = own[word, lane], block[word]
        for j in range(len(shared)):
            shared[j] += popcount(known & others[j])


@kernel(allocates=False)
def _count_dna(own: Array, lane: int, block: Array, unlike: Array) -> None:
    for word in range(len(block)):
        known, ring, base = own[word, 0, lane], own[word, 1, lane], own[word, 2, lane]
        knowns, rings, bases = block[word, 0], block[word, 1], block[word, 2]
        for j in range(len(unlike)):
            unlike[j] += popcount(((ring ^ rings[j]) | (base ^ bases[j])) & known & knowns[j])


@kernel(allocates=False)
def _count_kinds(own: Array, lane: int, block: Array, counts: Array) -> None:
    """Count transversions, and the transitions among purines and among pyrimidines."""
    across, purine, pyrimidine = counts[1], counts[2], counts[3]
    for word in range(len(block)):
        known, ring, base = own[word, 0, lane], own[word, 1, lane], own[word, 2, lane]
        knowns, rings, bases = block[word, 0], block[word, 1], block[word, 2]
        for j in range(len(across)):
            both, crossed = known & knowns[j], ring ^ rings[j]
            within = both & ~crossed & (base ^ bases[j])
            across[j] += popcount(both & crossed)
            purine[j] += popcount(within & ~ring)
            pyrimidine[j] += popcount(within & ring)


@kernel(allocates=False)
def _count_wide(own: Array, lane: int, block: Array, unlike: Array) -> None:
    """For states of five bits."""
    for word in range(len(block)):
        mine, theirs = own[word], block[word]
        known, a, b = mine[0, lane], mine[1, lane], mine[2, lane]
        c, d, e = mine[3, lane], mine[4, lane], mine[5, lane]
        for j in range(len(unlike)):
            low = (a ^ theirs[1, j]) | (b ^ theirs[2, j]) | (c ^ theirs[3, j])
            high = (d ^ theirs[4, j]) | (e ^ theirs[5, j])
            unlike[j] += popcount((low | high) & known & theirs[0, j])


@kernel(allocates=False)
def _tn93(frequencies: Array, across: float, purine: float, pyrimidine: float) -> float:
    """Tamura and Nei's distance from shares of sites. Terms for absent bases vanish."""
    a, c, g, t = frequencies[0], frequencies[1], frequencies[2], frequencies[3]
    r, y = a + g, c + t
    distance, weight = 0.0, 2 * r * y
    for product, own, other, changed in ((a * g, r, y, purine), (c * t, y, r, pyrimidine)):
        if product > 0:
            k = 2 * product / own
            distance -= k * np.log(1 - changed / k - across / (2 * own))
            weight -= k * other
    if across > 0:
        distance -= weight * np.log(1 - across / (2 * r * y))
    return distance


@kernel(allocates=False)
def _convert(formula: Formula, counts: Array, out: Array) -> None:
    """Where a logarithm is of a ratio of counts, two look-ups replace it."""
    model, logs = formula.model, formula.logs
    for j in range(len(out)):
        n, unlike = np.int64(counts[0, j]), np.int64(counts[1, j])
        if model == P:
            distance = unlike / n
        elif model == JC69:
            distance = 0.75 * (logs[3 * n] - logs[max(0, 3 * n - 4 * unlike)])
        elif model == POISSON:
            distance = logs[n] - logs[n - unlike]
        elif model == KIMURA:
            distance = 0.0 - np.log(1 - unlike / n - 0.2 * (unlike / n) ** 2)
        elif model == K80:
            within = np.int64(counts[2, j] + counts[3, j])
            distance = 0.5 * (logs[n] - logs[max(0, n - 2 * within - unlike)])
            distance += 0.25 * (logs[n] - logs[max(0, n - 2 * unlike)])
        else:
            distance = _tn93(formula.frequencies, unlike / n, counts[2, j] / n, counts[3, j] / n)
        out[j] = DISJOINT if n == 0 else distance if distance <= formula.cap else SATURATED


@kernel(allocates=False)
def fill_tile(
    planes: Planes, formula: Formula, rows: Array, left: int, counts: Array, out: Array
) -> None:
    """Distances from the sequences `rows` to those from block `left` on.

    `counts` is (4, LANES) uint64 scratch, and `out` is (rows, columns) float32.
    """
    kinds = formula.model == K80 or formula.model == TN93
    for at in range(0, out.shape[1], LANES):
        block = left + at // LANES
        for i in range(len(rows)):
            home, lane = rows[i] // LANES, rows[i] % LANES
            for j in range(counts.shape[1]):
                counts[0, j], counts[1, j], counts[2, j], counts[3, j] = planes.complete, 0, 0, 0
            _count_shared(planes.known[home], lane, planes.known[block], counts[0])
            if kinds:
                _count_kinds(planes.states[home], lane, planes.states[block], counts)
            elif planes.states.shape[2] == 3:
                _count_dna(planes.states[home], lane, planes.states[block], counts[1])
            else:
                _count_wide(planes.states[home], lane, planes.states[block], counts[1])
            _convert(formula, counts, out[i][at : at + LANES])
