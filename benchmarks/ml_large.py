"""The likelihood search of many taxa: python -m benchmarks.ml_large PART [DATA...]

fasttree  FastTree's tree, rescored under our model, beside a search on local[2]. Targets: we pass
          it in less than its time, and on h5n1 our whole search ends first.
genomes   all 8,284 SARS-CoV-2 genomes. Target: a tree in 10 minutes and 4 GB a process.
width     dna2000 at widths 2 and 16, in modelled time on as many cores. Targets: width 16 reaches
          width 2's final score 4 times sooner, with the driver under 15%.
mp-width  the same for mp, without a target.

The data are in PHYLOSPARK_DATA. With --saved, `fasttree` takes NAME.fasttree.nwk and the "seconds"
of NAME.fasttree.json from an earlier run, in the folder "large" of PHYLOSPARK_BENCH.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import PHYLOSPARK, Timing, machine, print_table, timed, work_folder
from benchmarks.ml import verdict

FILES = {
    "h5n1": "large/h5n1.fasta.gz",
    "dhfr": "large/dhfr.a2m",
    "genomes1000": "large/sarscov2.maple.gz",
    "16s": "large/16s.fasta.gz",
    "genomes": "large/sarscov2.maple.gz",
    "dna2000": "alignments/dna2000.phy",
}


def source(name: str) -> Path:
    return Path(os.environ["PHYLOSPARK_DATA"], FILES[name])


def kept(name: str) -> Path:
    (work_folder() / "large").mkdir(exist_ok=True)
    return work_folder() / "large" / name


def plain_fasta(name: str) -> Path:
    """The alignment as both programs read it alike: upper case, with the taxa numbered."""
    from phylospark.core.alignment import DNA_SETS
    from phylospark.io.alignment_io import read_alignment

    if not (path := kept(f"{name}.fasta")).exists():
        alignment = read_alignment(source(name))
        kind, states, masks = alignment.alphabet
        letters = states + "".join(DNA_SETS) * (kind == "dna")
        table = np.frombuffer(letters.ljust(len(masks), "-").encode(), np.uint8)
        rows = alignment.codes[: 1000 if name == "genomes1000" else None]
        path.write_bytes(b"".join(b">t%d\n%b\n" % (i, table[row]) for i, row in enumerate(rows)))
    return path


def ours(command: str, alignment: Path, output: str, *options: object) -> tuple[dict, Timing]:
    """The record of a run, and its timing."""
    timing = timed([*PHYLOSPARK, command, alignment, "-o", kept(output), *options])
    return json.loads(kept(f"{output}.run.json").read_text()), timing


def trace_of(output: str) -> np.ndarray:
    return np.loadtxt(kept(f"{output}.trace.tsv"), skiprows=1, ndmin=2)


def peer(name: str, saved: bool) -> tuple[float, float]:
    """The log-likelihood of FastTree's topology under our default model, and FastTree's seconds."""
    tree, record = kept(f"{name}.fasttree.nwk"), kept(f"{name}.fasttree.json")
    if saved:
        facts = json.loads(record.read_text())
    else:
        model = ["-lg"] if name == "dhfr" else ["-nt", "-gtr"]
        command = ["fasttree", *model, "-nosupport", "-out", tree, plain_fasta(name)]
        facts = {"seconds": timed(command).seconds}
    if "score" not in facts:
        given = "--tree", tree, "--model", "LG+G4" if name == "dhfr" else "GTR+F+G4"
        scored, _ = ours("score", plain_fasta(name), "rescored.nwk", *given)
        facts["score"] = scored["result"]["score"]
        record.write_text(json.dumps(facts))
    return facts["score"], facts["seconds"]


def fasttree(name: str, options: argparse.Namespace) -> list:
    """The searches of over 3,000 taxa end once they have passed FastTree; the others, by rule."""
    theirs, allowed = peer(name, options.saved)
    stop = ["--target-score", theirs, "--time-limit", 2 * allowed] * (name in ("dhfr", "16s"))
    given = "--master", options.master, "--seed", options.seed, *stop
    record, timing = ours("ml", plain_fasta(name), f"{name}.nwk", *given)
    trace, value = trace_of(f"{name}.nwk"), record["result"]["score"]
    passed = min(trace[trace[:, 2] >= theirs, 1], default=np.inf)
    return [
        f"{theirs:,.1f} in {allowed:.0f} s",
        f"{passed:.1f} s",
        f"{value:,.1f} in {timing.seconds:.1f} s",
        verdict(value >= theirs and (passed if stop else timing.seconds) < allowed),
    ]


def genomes(name: str, options: argparse.Namespace) -> list:
    limit = ["--time-limit", options.seconds] if options.seconds else []
    given = "--master", options.master, "--seed", options.seed, *limit
    record, timing = ours("ml", source(name), "genomes.nwk", *given)
    _, seconds, value = trace_of("genomes.nwk")[0]
    return [
        f"{value:,.1f} after {seconds:.0f} s",
        f"{record['result']['score']:,.1f} in {timing.seconds:.0f} s",
        f"{timing.peak_mb / 1000:.1f} GB",
        verdict(timing.seconds <= 600 and timing.peak_mb <= 4000),
    ]


class Modelled(NamedTuple):
    """A search on as many cores as its width. Its times include Spark's start."""

    scores: list[float]  # of the trace
    seconds: list[float]
    driver: list[float]
    result: float
    whole: float


def modelled(command: str, name: str, master: str, given: dict) -> Modelled:
    import phylospark
    from phylospark.engine.session import open_engine
    from phylospark.sweep.timing import START

    search = phylospark.likelihood_search if command == "ml" else phylospark.parsimony_search
    with closing(open_engine(master)) as engine:
        found = search(source(name), spark=engine, **given)
        costs, spark = engine.progress.costs, engine.progress.seconds.get(START, 0)
        rounds = [costs.modelled(given["width"], point.iteration) for point in found.trace]
        return Modelled(
            [point.score for point in found.trace],
            [spark + round.seconds for round in rounds],
            [round.driver for round in rounds],
            found.log_likelihood if command == "ml" else found.score,
            spark + costs.modelled(given["width"]).seconds,
        )


def width(command: str, name: str, options: argparse.Namespace) -> list:
    """Width 16 gets half as many rounds again to reach width 2's score. Each has a new process."""

    def run(**given: object) -> Modelled:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            given["seed"] = options.seed
            found = pool.submit(modelled, command, name, options.master, given).result()
        kept(f"{name}.{command}.{given['width']}.json").write_text(json.dumps(found._asdict()))
        return found

    if options.saved:
        narrow = Modelled(**json.loads(kept(f"{name}.{command}.2.json").read_text()))
    else:
        narrow = run(width=2, iterations=options.iterations)
    target = narrow.scores[-1]
    wide = run(width=16, target_score=target, iterations=3 * len(narrow.scores) // 2)
    sign = 1 if command == "ml" else -1
    common = sign * min(sign * target, sign * wide.scores[-1])
    slow, fast = (
        own.seconds[np.argmax(sign * np.subtract(own.scores, common) >= 0)]
        for own in (narrow, wide)
    )
    reached, ratio, share = common == target, slow / fast, wide.driver[-1] / wide.seconds[-1]
    return [
        f"{target:,.1f} after {narrow.seconds[narrow.scores.index(target)]:.1f} s",
        f"{wide.scores[-1]:,.1f} after {wide.seconds[-1]:.1f} s",
        f"{ratio:.1f}" + ("" if reached else ", to width 16's score"),
        f"{share:.0%}",
        *(f"{own.result:,.1f} in {own.whole:.1f} s" for own in (narrow, wide)),
        verdict(reached and ratio >= 4 and share < 0.15) if command == "ml" else "",
    ]


WIDTHS = [
    "Width 2",
    "Width 16",
    "Times sooner",
    "Driver",
    "Whole run, 2",
    "Whole run, 16",
    "Target",
]
PARTS = {
    "fasttree": (
        fasttree,
        ["h5n1", "dhfr", "genomes1000", "16s"],
        ["FastTree", "We pass it after", "Our whole run", "Target"],
    ),
    "genomes": (genomes, ["genomes"], ["First tree", "Whole run", "Largest process", "Target"]),
    "width": (partial(width, "ml"), ["dna2000"], WIDTHS),
    "mp-width": (partial(width, "mp"), ["dna2000"], WIDTHS),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="default: all")
    parser.add_argument("data", nargs="*")
    parser.add_argument(
        "--saved", action="store_true", help="do not run FastTree, or width 2, again"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--iterations", type=int, help="of width 2; default: to its own stop")
    parser.add_argument("--master", default="local[2]")
    parser.add_argument("--seconds", type=float, help="a time limit for `genomes`")
    options = parser.parse_args()
    print(machine())
    for part in [options.part] if options.part else PARTS:
        run, usual, header = PARTS[part]
        print(f"\n{part}\n")
        rows = [[name, *run(name, options)] for name in options.data or usual]
        print_table(["Data", *header], rows)


if __name__ == "__main__":
    main()
