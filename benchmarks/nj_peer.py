"""JC69 distances by BLAS, then anjl's dynamic NJ: python -m benchmarks.nj_peer FASTA OUT.npz

anjl compiles on every import. The time that is saved in OUT starts after that.
"""

import sys
import time

import anjl
import numpy as np


def main(fasta, output):
    start = time.perf_counter()
    with open(fasta, "rb") as lines:
        rows = lines.read().split(b"\n")[1::2]
    letters = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)
    taxa, sites = letters.shape
    hot = np.concatenate([letters == base for base in b"ACGT"], axis=1).astype(np.float32)
    same = hot @ hot.T  # NumPy knows this for symmetric, and computes half
    condensed = np.concatenate([same[i, i + 1 :] for i in range(taxa)])
    del same
    condensed *= np.float32(4 / (3 * sites))
    condensed -= np.float32(1 / 3)
    np.log(condensed, out=condensed)
    condensed *= np.float32(-0.75)
    joins = anjl.dynamic_nj(condensed, copy=False, disallow_negative_distances=False)
    np.savez(output, joins=joins, seconds=time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
