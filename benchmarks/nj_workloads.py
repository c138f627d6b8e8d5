"""Simulated DNA alignments for the neighbor-joining benchmark and tests."""

from pathlib import Path

import numpy as np


def diverged(taxa: int, sites: int = 1500, branch: float = 0.01, seed: int = 1) -> np.ndarray:
    """Jukes-Cantor evolution on a Yule tree, with exponential branch lengths and site rates."""
    rng = np.random.default_rng(seed)
    rates = rng.exponential(size=sites)
    codes = np.empty((taxa, sites), np.uint8)
    codes[0] = rng.integers(4, size=sites)
    for new in range(1, taxa):
        split = rng.integers(new)
        codes[new] = codes[split]
        for row in (codes[split], codes[new]):
            hit = rng.random(sites) < -np.expm1(-4 / 3 * rng.exponential(branch) * rates)
            row[hit] = rng.integers(4, size=np.count_nonzero(hit))
    return rng.permutation(codes)


def outbreak(
    taxa: int, sites: int = 1500, mutations: float = 0.05, dropout: float = 0.0, seed: int = 1
) -> np.ndarray:
    """Each case copies an earlier one, with `mutations` changes on average, so most are identical.

    The share `dropout` of the sequences lose a stretch of sites, as failed amplicons do.
    """
    rng = np.random.default_rng(seed)
    codes = np.empty((taxa, sites), np.uint8)
    codes[0] = rng.integers(4, size=sites)
    for new in range(1, taxa):
        codes[new] = codes[rng.integers(new)]
        hit = rng.integers(sites, size=rng.poisson(mutations))
        codes[new, hit] = (codes[new, hit] + rng.integers(1, 4, len(hit))) % 4
    for row in np.flatnonzero(rng.random(taxa) < dropout):
        start = rng.integers(20) * sites // 20
        codes[row, start : start + sites // 20] = 14
    return rng.permutation(codes)


def star(taxa: int, sites: int = 1500, seed: int = 1) -> np.ndarray:
    """Half are one sequence, and the rest differ from it at one site: nearly every pair ties."""
    rng = np.random.default_rng(seed)
    codes = np.zeros((taxa, sites), np.uint8)
    codes[np.arange(taxa // 2), np.arange(taxa // 2) % sites] = 1
    return rng.permutation(codes)


def write_fasta(path: Path, codes: np.ndarray) -> None:
    letters = np.frombuffer(b"ACGTRYSWKMBDHVN", np.uint8)
    with open(path, "wb") as out:
        for number, row in enumerate(codes):
            out.write(b">s%d\n%b\n" % (number, letters[row].tobytes()))
