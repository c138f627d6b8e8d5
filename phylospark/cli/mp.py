"""phylospark mp"""

from typing import Annotated

from typer import Option

from phylospark.cli import options, search_options
from phylospark.cli.job import Job, command
from phylospark.core.errors import counted, log


@command
def mp(
    job: Job,
    alignment: options.AlignmentFile,
    output: options.TreeOutput = None,
    strategy: Annotated[
        str, Option(metavar="NAME", help="fusing, dcm3 or ratchet; see above.")
    ] = "fusing",
    start: search_options.Start = None,
    iterations: search_options.Iterations = None,
    time_limit: search_options.TimeLimit = None,
    target_score: search_options.TargetScore = None,
    width: search_options.Width = None,
    max_subproblem: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The most taxa in a subproblem of dcm3, or in a sector of fusing. Default: from "
            "the number of taxa.",
        ),
    ] = None,
    equal_trees: Annotated[
        str | None,
        Option(metavar="PATH", help="Also write the equally short trees that were found."),
    ] = None,
    max_trees: Annotated[
        int, Option(metavar="N", help="The most equally short trees to keep.")
    ] = 100,
    outgroup: options.Outgroup = None,
    midpoint: options.Midpoint = False,
    seed: options.Seed = None,
    checkpoint: search_options.CheckpointFile = None,
    resume: search_options.Resume = False,
    trace: search_options.TraceFile = None,
    type: options.SequenceType = None,
    format: options.AlignmentFormat = None,
) -> None:
    """Search for the most parsimonious tree.

    The score is the number of changes over all sites, and the branch lengths sum to it. Gaps are
    missing data. Ctrl-C writes the best tree so far.

    \b
    fusing   ratchet, annealing and sectorial searches, with their trees fused
    dcm3     PRec-I-DCM3: divide the tree, solve the parts, merge them, search the whole
    ratchet  the base search alone: TBR and the ratchet
    """
    from phylospark.engine.alignment_io import read_alignment
    from phylospark.engine.tree_io import write_trees
    from phylospark.parsimony import api

    search = search_options.SearchCommand(
        job,
        [alignment, start],
        output,
        checkpoint=checkpoint,
        trace=trace,
        others=[equal_trees],
        seed=seed,
        width=width,
        iterations=iterations,
        time_limit=time_limit,
        target_score=target_score,
        resume=resume,
    )
    settings = api.Settings(
        strategy, start, max_subproblem, max_trees, outgroup, midpoint, bool(equal_trees)
    )
    data = read_alignment(alignment, type=type, format=format)
    result = api.run(job.engine, data, settings, search.controls)
    write_trees(result.tree, output)
    log.info(api.summary(result))
    facts = {**api.facts(result), "strategy": strategy.lower()}
    if equal_trees:
        write_trees(result.equal_trees, equal_trees)
        facts["equal_trees"] = len(result.equal_trees)
        log.info(f"{equal_trees}: {counted(len(result.equal_trees), 'tree')} of that length.")
    search.finish(result, facts)
