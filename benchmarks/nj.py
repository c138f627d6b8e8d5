"""Neighbor joining, FASTA to tree: python -m benchmarks.nj [peer] [shards] [outbreak] [large]"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import nj_workloads
from benchmarks.harness import PHYLOSPARK, machine, median, print_table, timed, work_folder

SIZES = (4000, 8000, 16000)  # those of Rucci and others (2013)
FASTER_THAN_PEER = {"local[2]": 1, "none": 2}  # at the largest size
SHARDS_SLOWER_AT_MOST = 2  # two shards on --grid 2x1, against local[2]
KINDS = {
    "diverged": nj_workloads.diverged,
    "outbreak": nj_workloads.outbreak,
    "dropouts": partial(nj_workloads.outbreak, dropout=0.3),
    "star": nj_workloads.star,
}


def workload(kind, taxa):
    path = work_folder() / f"nj-{kind}-{taxa}.fasta"
    if not path.exists():
        nj_workloads.write_fasta(path.with_suffix(".partial"), KINDS[kind](taxa))
        path.with_suffix(".partial").rename(path)
    return path


def ours(fasta, output, repeats, *options):
    command = [*PHYLOSPARK, "nj", fasta, "-o", output, *options]
    return median([timed(command) for _ in range(repeats)])


def verdict(met):
    return "met" if met else "MISSED"


def splits_shared(newick, joins, taxa):
    """The share of our inner branches that the peer found. It adds in float32, so a few differ."""
    from phylospark import read_tree
    from phylospark.core.support import split_counts
    from phylospark.core.tree import tree_from_parents

    parent = np.full(2 * taxa - 1, -1)
    parent[joins[:, :2].astype(int)] = np.arange(taxa, 2 * taxa - 1)[:, None]
    names = [f"s{i}" for i in range(taxa)] + [""] * (taxa - 1)
    tree = read_tree(newick)
    counts = split_counts(tree, [tree_from_parents(parent, np.zeros(len(parent)), names)])
    return counts[tree.degree > 0][:-1].mean()


def peer(scratch, repeats):
    rows, tree, result = [], scratch / "tree.nwk", scratch / "peer.npz"
    for taxa in SIZES:
        fasta = workload("diverged", taxa)
        peak = timed([sys.executable, "-m", "benchmarks.nj_peer", fasta, result]).peak_mb
        with np.load(result) as saved:
            seconds, joins = float(saved["seconds"]), saved["joins"]
        rows.append([f"{taxa:,}", "BLAS + anjl", f"{seconds:.1f}", f"{peak:,.0f}", "", ""])
        for master, target in FASTER_THAN_PEER.items():
            run = ours(fasta, tree, repeats, "--master", master)
            ratio = seconds / run.seconds
            goal = f"{target}x: {verdict(ratio >= target)}" if taxa == SIZES[-1] else ""
            figures = [f"{run.seconds:.1f}", f"{run.peak_mb:,.0f}", f"{ratio:.1f}x"]
            rows.append(["", f"`{master}`", *figures, goal])
        print(f"{taxa:,}: the peer found {splits_shared(tree, joins, taxa):.2%} of our splits")
    print_table(["Sequences", "Program", "Seconds", "Peak MB", "Speed-up", "Target"], rows)


def shards(scratch, repeats):
    fasta, rows, trees = workload("diverged", SIZES[-1]), [], set()
    for options in ("--master local[2]", "--master local[2] --shards 2", "--grid 2x1 --shards 2"):
        run = ours(fasta, scratch / "tree.nwk", repeats, *options.split())
        trees.add((scratch / "tree.nwk").read_bytes())
        rows.append([f"`{options}`", run.seconds, f"{run.peak_mb:,.0f}"])
    if len(trees) > 1:
        sys.exit("the trees differ")
    ratios = [seconds / rows[0][1] for _, seconds, _ in rows]
    table = [[o, f"{s:.1f}", p, f"{r:.2f}x"] for (o, s, p), r in zip(rows, ratios, strict=True)]
    print_table(["Options", "Seconds", "Peak MB", "Time"], table)
    print(f"At most {SHARDS_SLOWER_AT_MOST}x: {verdict(ratios[-1] <= SHARDS_SLOWER_AT_MOST)}")


def outbreak(scratch, repeats):
    """Twice the sequences take four times as long if time is quadratic, and eight if cubic."""
    rows = []
    for kind in KINDS:
        files = [workload(kind, taxa) for taxa in SIZES[-2:]]
        runs = [ours(fasta, scratch / "tree.nwk", repeats, "--master", "none") for fasta in files]
        distinct = len(set(files[-1].read_bytes().split(b"\n")[1::2]))
        rows.append([kind, f"{distinct:,}", *(f"{run.seconds:.1f}" for run in runs)])
    print_table(["Data", "Distinct", *(f"Seconds at {taxa:,}" for taxa in SIZES[-2:])], rows)


def large(scratch, repeats):
    rows = []
    for options in ("--master none", "--master local[2]", "--grid 2x1 --shards 2"):
        run = ours(workload("diverged", 50000), scratch / "tree.nwk", 1, *options.split())
        rows.append([f"`{options}`", f"{run.seconds:.1f}", f"{run.peak_mb:,.0f}"])
    print_table(["50,000 sequences", "Seconds", "Peak MB"], rows)


def main():
    parts = {part.__name__: part for part in (peer, shards, outbreak, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs; the median is shown")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        ours(workload("diverged", 100), Path(folder, "tree.nwk"), 1, "--master", "none")  # compile
        for name in arguments.parts or parts:
            parts[name](Path(folder), arguments.repeats)


if __name__ == "__main__":
    main()
