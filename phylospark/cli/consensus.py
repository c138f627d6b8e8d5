"""phylospark consensus"""

from typing import Annotated

from typer import Option

from phylospark.cli import options
from phylospark.cli.job import Job, command

Percent = Annotated[
    bool, Option("--percent", help="Write supports from 0 to 100, in place of 0 to 1.")
]


@command
def consensus(
    job: Job,
    trees: options.Trees,
    output: options.TreeOutput = None,
    method: Annotated[
        str, Option(metavar="NAME", help="majority, strict, greedy or mcc; see above.")
    ] = "majority",
    min_support: Annotated[
        float,
        Option(metavar="F", help="Leave out the splits that a smaller fraction of the trees has."),
    ] = 0.0,
    percent: Percent = False,
    burnin: options.Burnin = "0",
    thin: options.Thin = 1,
    rooted: options.Rooted = False,
    outgroup: options.Outgroup = None,
    midpoint: options.Midpoint = False,
    common_taxa: options.CommonTaxa = False,
    format: options.TreeFormat = None,
) -> None:
    """A consensus tree, with supports and mean branch lengths.

    \b
    majority  the splits that are in more than half of the trees
    strict    the splits that are in all of them
    greedy    splits by falling frequency, each unless it conflicts with an earlier one
    mcc       the sampled topology with the largest product of supports

    A support is the fraction of the trees that have the split, and its length is their mean.
    """
    from phylospark.engine.tree_io import write_trees
    from phylospark.rf.collection import Reading
    from phylospark.summary import api

    reading = Reading(rooted, common_taxa, burnin, thin, format)
    choices = method, min_support, percent, outgroup, midpoint
    tree, facts = api.run_consensus(job.engine, trees, reading, *choices, output)
    write_trees(tree, output)
    job.record(output, facts.pop("inputs"), facts)
