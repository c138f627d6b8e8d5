"""Summaries beside the RF job, consensus beside DendroPy: python -m benchmarks.summarize [PART...]

The part "heatmap", which is not a default, draws docs/images/heatmap.png again.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import PHYLOSPARK, machine, median, print_table, timed, work_folder
from benchmarks.posterior import workload, write_runs

TIMES_RF = 2  # a summary may take this many times as long as the matrix
GROWTH = 10  # and with ten times the trees, this many times as long as before
TIMES_DENDROPY = 50


def row(name, timing, ratio="", target="", met=None):
    verdict = f"{target}: {'met' if met else 'MISSED'}" if target else ""
    return [name, f"{timing.seconds:.1f}", f"{timing.peak_mb:,.0f}", ratio, verdict]


def tenfold(folder, scratch):
    """Each run under ten names. Every link is read and parsed as a run of its own."""
    links = scratch / "tenfold"
    links.mkdir()
    for path in folder.glob("*.t"):
        for copy in range(10):
            (links / f"{path.stem}-{copy}.t").symlink_to(path.resolve())
    return links


def summary(scratch, repeats):
    folder, matrix = workload("33306x567"), scratch / "rf.npy"

    def run(command, trees, output):
        return timed([*PHYLOSPARK, command, trees, "--master", "local[2]", "-o", output])

    pairs = []
    for _ in range(repeats):
        pairs.append((run("rf", folder, matrix), run("summarize", folder, scratch / "summary")))
        matrix.unlink()
    rf, ours = map(median, zip(*pairs, strict=True))
    large = run("summarize", tenfold(folder, scratch), scratch / "large")
    ratio, growth = ours.seconds / rf.seconds, large.seconds / ours.seconds
    print_table(
        ["567 taxa, `local[2]`", "Seconds", "Peak MB", "Times the row above", "Target"],
        [
            row("`rf`, 33,306 trees", rf),
            row("`summarize`, 33,306 trees", ours, f"{ratio:.2f}", TIMES_RF, ratio <= TIMES_RF),
            row("`summarize`, 333,060 trees", large, f"{growth:.1f}", GROWTH, growth <= GROWTH),
        ],
    )


def same_consensus(ours, theirs):
    import dendropy

    taxa, found = dendropy.TaxonNamespace(), []
    for path in (ours, theirs):
        tree = dendropy.Tree.get(path=path, schema="newick", taxon_namespace=taxa)
        tree.encode_bipartitions()
        nodes = tree.internal_nodes(exclude_seed_node=True)
        found.append({n.split_bitmask: (float(n.label), n.edge.length) for n in nodes})
    a, b = found
    return a.keys() == b.keys() and all(
        abs(x - y) < 1e-7 for split in a for x, y in zip(a[split], b[split], strict=True)
    )


def consensus(scratch, repeats):
    """DendroPy takes minutes, so it runs once."""
    files = sorted(workload("20000x150").glob("*.t"))
    mine, theirs = scratch / "ours.nwk", scratch / "peer.nwk"
    peer = timed([sys.executable, "-m", "benchmarks.summarize_peer", theirs, *files])
    rows = [row("DendroPy, one core", peer)]
    for options, target in (
        ("--master none", TIMES_DENDROPY),
        ("--master none --grid 1x1", None),
        ("--master local[2]", None),
    ):
        command = [*PHYLOSPARK, "consensus", *files, *options.split(), "-o", mine]
        ours = median([timed(command) for _ in range(repeats)])
        ratio = peer.seconds / ours.seconds
        rows.append(row(f"`{options}`", ours, f"{ratio:.0f}x", target, ratio >= (target or 0)))
    print_table(["Consensus, 20,000 x 150", "Seconds", "Peak MB", "Speed-up", "Target"], rows)
    if not same_consensus(mine, theirs):
        sys.exit("the consensus trees differ")


def heatmap(scratch, repeats):
    """Eight runs, which are stretches of independent samples from three distributions."""
    islands = write_runs(scratch / "islands", trees=6000, taxa=150, runs=3, drift=0.2)
    runs = scratch / "runs"
    runs.mkdir()
    samples = [path.read_text().removesuffix("end;\n").split("   tree ") for path in islands]
    for run, island in enumerate([0, 1, 0, 0, 2, 1, 0, 1], 1):
        header, *trees = samples[island]
        samples[island] = [header, *trees[500:]]
        (runs / f"run{run}.t").write_text("   tree ".join([header, *trees[:500]]) + "end;\n")
    timed([*PHYLOSPARK, "summarize", runs, "--master", "none", "-o", scratch / "picture"])
    shutil.copy(scratch / "picture/heatmap.png", Path(__file__).parents[1] / "docs/images")


def warm_up(scratch):
    """Compile the kernels and prepare Spark's start, which only a first run pays for."""
    runs = sorted((Path(__file__).parents[1] / "examples").glob("*.t"))
    for command, name, master in (("rf", "a.npy", "local[2]"), ("summarize", "a", "none")):
        timed([*PHYLOSPARK, command, *runs, "--master", master, "-o", scratch / name])


def main():
    parts = {"summary": summary, "consensus": consensus, "heatmap": heatmap}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    print(machine())
    with tempfile.TemporaryDirectory(dir=work_folder()) as scratch:
        warm_up(Path(scratch))
        for part in arguments.parts or ["summary", "consensus"]:
            parts[part](Path(scratch), arguments.repeats)


if __name__ == "__main__":
    main()
