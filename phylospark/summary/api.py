"""The public functions for summaries, consensus trees and supports."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from phylospark.core.arrays import Array
from phylospark.core.errors import InputError, choose
from phylospark.core.rooting import check_rooting, root_tree
from phylospark.core.tree import Tree
from phylospark.engine import outputs, storage
from phylospark.engine.runner import Engine, as_engine
from phylospark.engine.storage import PathLike
from phylospark.engine.tree_io import read_tree
from phylospark.rf.collection import Paths, Reading, TextSource, open_sources
from phylospark.rf.stages import split_table
from phylospark.summary import consensus, support

MOST_RUNS = 200
Facts = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Summary:
    """Whether runs agree, and the trees that sum them up.

    Attributes:
        verdict: "agree", "disagree" or "inconclusive".
        explanation: the verdict and its reasons in plain words.
        runs: the names of the runs.
        ess: (runs,) topological effective sample sizes; NaN where there can be none.
        compared: the names of what was compared: the runs, or the two halves of a single run.
        mean_rf_rate: (compared, compared) in percent; the diagonal is over distinct trees.
        asdsf, max_sdsf: the average and the maximum standard deviation of split frequencies.
        clusters: the names in `compared`, by cluster, the largest first.
        apart: the names outside the largest cluster; all, if no cluster is the largest.
        consensus: the majority-rule consensus of all trees.
        cluster_consensus: the same for each cluster.
    """

    verdict: str
    explanation: str
    runs: list[str] = field(repr=False)
    ess: Array = field(repr=False)
    compared: list[str] = field(repr=False)
    mean_rf_rate: Array = field(repr=False)
    asdsf: float
    max_sdsf: float
    clusters: list[list[str]]
    apart: list[str]
    consensus: Tree = field(repr=False)
    cluster_consensus: list[Tree] = field(repr=False)


def summarize(
    trees: Paths,
    *,
    output: PathLike | None = None,
    min_ess: float = 200,
    max_asdsf: float = 0.05,
    rooted: bool = False,
    common_taxa: bool = False,
    burnin: int | float | str = 0,
    thin: int = 1,
    format: str | None = None,
    spark: Any = None,
) -> Summary:
    """Judge whether runs agree, on all their trees. A single run is judged by its halves.

    Args:
        trees: files, folders, globs or saved split tables. Each file is a run.
        output: a folder for the report, the tables, the figures and the consensus trees.
        min_ess: the topological effective sample size that each run must reach.
        max_asdsf: the largest average standard deviation of split frequencies that passes.
        rooted, common_taxa, burnin, thin, format, spark: as in `rf_matrix`.
    """
    reading = Reading(rooted, common_taxa, burnin, thin, format)
    return run_summarize(as_engine(spark), trees, reading, output, min_ess, max_asdsf)[0]


def consensus_tree(
    trees: Paths,
    *,
    method: str = "majority",
    min_support: float = 0.0,
    percent: bool = False,
    outgroup: str | Sequence[str] | None = None,
    midpoint: bool = False,
    rooted: bool = False,
    common_taxa: bool = False,
    burnin: int | float | str = 0,
    thin: int = 1,
    format: str | None = None,
    spark: Any = None,
) -> Tree:
    """A consensus tree, with supports as its inner labels and mean branch lengths.

    Args:
        trees: files, folders, globs or saved split tables.
        method: "majority", "strict", "greedy" or "mcc" (maximum clade credibility).
        min_support: leave out the splits that a smaller fraction of the trees has.
        percent: write supports from 0 to 100, in place of 0 to 1.
        outgroup, midpoint: root the consensus on these taxa, or halfway along its longest path.
        rooted, common_taxa, burnin, thin, format, spark: as in `rf_matrix`.
    """
    reading = Reading(rooted, common_taxa, burnin, thin, format)
    choices = method, min_support, percent, outgroup, midpoint
    return run_consensus(as_engine(spark), trees, reading, *choices)[0]


def split_support(
    trees: Paths,
    *,
    tree: Tree | PathLike,
    percent: bool = False,
    rooted: bool = False,
    common_taxa: bool = False,
    burnin: int | float | str = 0,
    thin: int = 1,
    format: str | None = None,
    spark: Any = None,
) -> Tree:
    """A given tree, with the frequency of each split among `trees` as its inner labels.

    Args:
        trees: files, folders, globs or saved split tables.
        tree: a `Tree`, or a file whose first tree is used. Its shape and lengths are kept.
        percent: write supports from 0 to 100, in place of 0 to 1.
        rooted, common_taxa, burnin, thin, format, spark: as in `rf_matrix`.
    """
    reading = Reading(rooted, common_taxa, burnin, thin, format)
    return run_support(as_engine(spark), trees, reading, tree, percent)[0]


# What the commands share with the functions above. Each also returns facts to record.


def run_summarize(
    engine: Engine,
    trees: Paths,
    reading: Reading,
    output: PathLike | None,
    min_ess: float,
    max_asdsf: float,
) -> tuple[Summary, Facts]:
    # Imported here, because a consensus has no use for SciPy or Matplotlib.
    from phylospark.summary.analysis import analyse
    from phylospark.summary.verdict import Thresholds

    limits = Thresholds(min_ess, max_asdsf)
    sources = open_sources(trees, reading.format)
    runs = sum(1 if isinstance(source, TextSource) else len(source.runs) for source in sources)
    if runs > MOST_RUNS:
        raise InputError(
            f"each file counts as a run, and a summary compares up to {MOST_RUNS}, not {runs:,}. "
            "Join the files that belong to one run."
        )
    if output is not None and (output == "-" or outputs.is_device(output)):
        raise InputError(f"{output}: a summary is a folder of files. Name a folder.")
    outputs.check_output(output, [source.path for source in sources], folder=True)
    with split_table(engine, sources, reading, lengths=True) as splits:
        analysis, facts = analyse(engine, splits, limits), splits.facts(sources)
    if output is not None:
        from phylospark.summary.report import write_folder

        with engine.progress.stage("Writing the report"):
            write_folder(analysis, reading, output)
    found, verdict, groups = analysis.found, analysis.verdict, analysis.groups
    summary = Summary(
        verdict=verdict.status,
        explanation=" ".join([verdict.headline, *verdict.reasons]),
        runs=analysis.runs,
        ess=found.ess,
        compared=groups,
        mean_rf_rate=found.rates,
        asdsf=found.asdsf,
        max_sdsf=found.max_sdsf,
        clusters=[[groups[group] for group in members] for members in found.members],
        apart=[groups[group] for group in verdict.apart],
        consensus=analysis.consensus,
        cluster_consensus=analysis.cluster_consensus,
    )
    return summary, {**facts, "verdict": verdict.status}


def run_consensus(
    engine: Engine,
    trees: Paths,
    reading: Reading,
    method: str,
    min_support: float,
    percent: bool,
    outgroup: str | Sequence[str] | None,
    midpoint: bool,
    output: PathLike | None = None,
) -> tuple[Tree, Facts]:
    method = choose("method", method, consensus.METHODS)
    if not 0 <= min_support <= 1:
        raise InputError(f"--min-support {min_support:g}: expected a fraction, such as 0.95.")
    if reading.rooted + (outgroup is not None) + midpoint > 1:
        raise InputError("--rooted, --outgroup and --midpoint each decide the root. Choose one.")
    sources = open_sources(trees, reading.format)
    outputs.check_output(output, [source.path for source in sources])
    with split_table(engine, sources, reading, lengths=True) as splits:
        check_rooting(splits.taxa, outgroup)
        tree = consensus.consensus(engine, splits, method, min_support, percent)
        facts = {**splits.facts(sources), "method": method}
    facts["resolved"] = len(tree) - len(tree.tips) - 1
    return root_tree(replace(tree, name=method), outgroup=outgroup, midpoint=midpoint), facts


def run_support(
    engine: Engine,
    trees: Paths,
    reading: Reading,
    tree: Tree | PathLike,
    percent: bool,
    tree_name: str | None = None,
    output: PathLike | None = None,
) -> tuple[Tree, Facts]:
    sources = open_sources(trees, reading.format)
    inputs, name = [source.path for source in sources], "tree"
    if not isinstance(tree, Tree):
        name = os.fspath(tree)
        inputs.append(storage.stored_path(tree))
        tree = read_tree(tree, name=tree_name)
    support.check_tree(tree, name)
    outputs.check_output(output, inputs)
    with split_table(engine, sources, reading) as splits:
        annotated = support.annotate(engine, splits, tree, name, reading.common_taxa, percent)
        return annotated, splits.facts(sources)
