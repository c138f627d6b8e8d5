"""A whole analysis beside IQ-TREE's: python -m benchmarks.ml_analysis PART [DATA...]

time         ours on local[2], then `iqtree2 -T 2` with the same options. Target: a third of its
             time. IQ-TREE is stopped once it has had --bound times ours, or 20 minutes.
quality      IQ-TREE rescores the tree and the scheme that `time` found, and its own finished run is
             made if --peers lacks it. Targets: a BIC no more than 10 above that run's, and supports
             within 5 points of its own, on average over the shared splits.
calibration  simulated alignments with short inner branches. Target: 95% of the splits with an
             ultrafast bootstrap of 95 or more are true.

DATA names alignments in PHYLOSPARK_DATA. "example" is examples/genes.phy, and stands in without it.
"""

import argparse
import json
import os
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import PHYLOSPARK, machine, print_table, timed, work_folder
from benchmarks.ml import verdict
from phylospark import likelihood_search, read_tree
from tests.likelihood import plain

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
DATA = {
    "turtle29": ("partitioned/turtle29.fa", "partitioned/turtle29.nex"),
    "dna59": ("alignments/dna59.phy", "partitioned/dna59.part"),
    "dna150": ("alignments/dna150.phy", None),
    "protein140": ("alignments/protein140.phy", None),
    "metazoa20": ("partitioned/metazoa20.fasta.gz", "partitioned/metazoa20.part"),
    "example": (EXAMPLES / "genes.phy", EXAMPLES / "genes.nex"),
}
LONGEST_PEER = 20 * 60
# IQ-TREE takes minutes for each fit of free rates to these. So its finished run has fewer models
# to choose from, and it rescores our tree with our values of the parameters.
REDUCED = {
    "protein140": "-m LG+F+I+G4 -B 1000",
    "metazoa20": "-m MFP+MERGE -mset LG -mfreq FU -mrate G -rclusterf 10 -fast",
}


class Case:
    """One alignment, with the same analysis in both programs' words."""

    def __init__(self, name: str) -> None:
        root = Path(os.environ.get("PHYLOSPARK_DATA", ""))
        self.name, self.folder = name, work_folder() / "ml_analysis"
        self.path, self.parts = (given and root / given for given in DATA[name])
        self.folder.mkdir(exist_ok=True)
        self.tree = self.folder / f"{name}.nwk"

    def ours(self) -> list:
        scheme = ["--partitions", self.parts, "--merge"] if self.parts else []
        options = ["--model", "auto", "--ufboot", 1000, "--alrt", 1000, "--seed", 1]
        return [*PHYLOSPARK, "ml", self.path, *scheme, *options, "-o", self.tree]

    def peer(self, prefix: Path, threads: int, reduced: str | None = None) -> list:
        scheme = ["-p", self.parts] if self.parts else []
        analysis = reduced or f"-m {'MFP+MERGE' if self.parts else 'MFP'} -B 1000"
        options = ["--alrt", 1000, "-T", threads, "-seed", 1, "-pre", prefix]
        return ["iqtree2", "-s", self.path, *scheme, *analysis.split(), *options]


def reported(prefix: Path, label: str) -> float:
    return float(Path(f"{prefix}.iqtree").read_text().split(f"{label}: ")[1].split()[0])


def bic_of(prefix: Path) -> float:
    return reported(prefix, "(BIC) score")


def timing(case: Case, options: argparse.Namespace) -> list:
    ours = timed([*case.ours(), "--master", "local[2]"]).seconds
    allowed, start = min(options.bound * ours, LONGEST_PEER), time.perf_counter()
    if not allowed:
        return [f"{ours:.1f} s", "not run", "", ""]
    command = [*map(str, case.peer(case.folder / "timed", 2)), "-redo"]
    try:
        subprocess.run(command, capture_output=True, check=True, timeout=allowed)
    except subprocess.TimeoutExpired:
        met = "met" if allowed >= 3 * ours else "not settled"
        return [f"{ours:.1f} s", f"stopped at {allowed:.0f} s", f"< {ours / allowed:.2f}", met]
    theirs = time.perf_counter() - start
    met = verdict(theirs >= 3 * ours) if theirs > 60 else "under a minute"
    return [f"{ours:.1f} s", f"{theirs:.0f} s", f"{ours / theirs:.2f}", met]


def quality(case: Case, options: argparse.Namespace) -> list:
    if not case.tree.exists():
        timed(case.ours())
    peer, rescored = (options.peers or case.folder) / case.name, case.folder / "rescored"
    if not Path(f"{peer}.iqtree").exists():
        timed(case.peer(peer, 1, REDUCED.get(case.name)))  # it resumes from its own checkpoint
    result = json.loads(Path(f"{case.tree}.run.json").read_text())["result"]
    own, fixed = result["bic"], case.name in REDUCED
    if case.parts:
        scheme = ["-p", f"{case.tree}.{'fitted' if fixed else 'partitions'}.nex"]
    else:
        best = Path(f"{case.tree}.models.tsv").read_text().splitlines()[1].split("\t")[1]
        scheme = ["-m", result["model"] if fixed else best]
    timed(["iqtree2", "-s", case.path, *scheme, "-te", case.tree, "-pre", rescored, "-redo"])
    # It does not count parameters that are fixed.
    lost = result["score"] - reported(rescored, "Log-likelihood of the tree")
    above = (own + 2 * lost if fixed else bic_of(rescored)) - bic_of(peer)
    mine, theirs = (plain.supports(read_tree(path)) for path in (case.tree, f"{peer}.treefile"))
    pairs = [(mine[side], theirs[side]) for side in mine.keys() & theirs.keys()]
    gaps = np.array([np.subtract(a[: len(b)], b) for a, b in pairs])  # -fast has no UFBoot
    sizes = np.abs(gaps).mean(axis=0)
    return [
        f"{bic_of(peer):,.1f}",
        f"{above:+.1f} ({own - bic_of(peer):+.1f})",
        f"{len(gaps)} of {len(mine)}",
        *(f"{size:.1f} ({lean:+.1f})" for size, lean in zip(sizes, gaps.mean(axis=0), strict=True)),
        *["not run"] * (2 - len(sizes)),
        verdict(above <= 10 and sizes.max() <= 5),
    ]


def calibration(options: argparse.Namespace) -> None:
    """500 sites under JC+G, with a mean of 4 changes on an inner branch."""
    found = []
    for seed in range(options.alignments):
        rng = np.random.default_rng(seed)
        tree = plain.random_tree(rng, options.taxa)
        tree = replace(tree, length=np.where(tree.degree, tree.length * 0.08, tree.length))
        alignment, true = plain.simulate(rng, tree, 500, ambiguous=0), plain.splits(tree)
        given = {"model": "JC+G4", "alrt": 1000, "ufboot": 1000, "iterations": 1, "width": 1}
        labels = plain.supports(likelihood_search(alignment, seed=seed, **given).tree)
        found += [(*numbers, side in true) for side, numbers in labels.items()]
    alrt, ufboot, right = np.array(found).T
    bands = {
        "UFBoot under 50": ufboot < 50,
        "UFBoot 50 to 69": (ufboot >= 50) & (ufboot < 70),
        "UFBoot 70 to 94": (ufboot >= 70) & (ufboot < 95),
        "UFBoot 95 or more": ufboot >= 95,
        "SH-aLRT 80 or more": alrt >= 80,
    }
    rows = [[name, band.sum(), f"{right[band].mean():.1%}"] for name, band in bands.items()]
    print_table(["Support", "Splits", "True"], rows)
    print(f"\nTarget: {verdict(right[ufboot >= 95].mean() >= 0.95)}")


PARTS = {
    "time": (timing, ["Ours", "IQ-TREE", "Ratio", "Target"]),
    "quality": (
        quality,
        ["IQ-TREE's BIC", "Ours above (by our fit)", "Shared", "SH-aLRT", "UFBoot", "Target"],
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=[*PARTS, "calibration"])
    parser.add_argument("data", nargs="*")
    parser.add_argument("--bound", type=float, default=3, help="0 leaves IQ-TREE out")
    parser.add_argument("--peers", type=Path, help="a folder with NAME.iqtree and NAME.treefile")
    parser.add_argument("--alignments", type=int, default=50, help="how many to simulate")
    parser.add_argument("--taxa", type=int, default=20, help="over 600 are taken by sectors")
    options = parser.parse_args()
    print(machine())
    if options.part == "calibration":
        return calibration(options)
    real = [name for name in DATA if name != "example"]
    names = options.data or (real if "PHYLOSPARK_DATA" in os.environ else ["example"])
    run, header = PARTS[options.part]
    return print_table(["Data", *header], [[name, *run(Case(name), options)] for name in names])


if __name__ == "__main__":
    main()
