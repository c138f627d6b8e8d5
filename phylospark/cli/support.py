"""phylospark support"""

from typing import Annotated

from typer import Option

from phylospark.cli import options
from phylospark.cli.consensus import Percent
from phylospark.cli.job import Job, command


@command
def support(
    job: Job,
    trees: options.Trees,
    tree: Annotated[
        str, Option("--tree", metavar="TREE", help="The file with the tree to put supports on.")
    ],
    output: options.TreeOutput = None,
    tree_name: Annotated[
        str | None, Option(metavar="NAME", help="Which tree of that file. Default: the first.")
    ] = None,
    percent: Percent = False,
    burnin: options.Burnin = "0",
    thin: options.Thin = 1,
    rooted: options.Rooted = False,
    common_taxa: options.CommonTaxa = False,
    format: options.TreeFormat = None,
) -> None:
    """Write each split's frequency among TREES on a given tree.

    The tree keeps its shape, its root and its branch lengths. Supports replace its inner labels.
    """
    from phylospark.engine.tree_io import write_trees
    from phylospark.rf.collection import Reading
    from phylospark.summary import api

    reading = Reading(rooted, common_taxa, burnin, thin, format)
    result, facts = api.run_support(job.engine, trees, reading, tree, percent, tree_name, output)
    write_trees(result, output)
    job.record(output, [*facts.pop("inputs"), tree], facts)
