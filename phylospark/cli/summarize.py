"""phylospark summarize"""

from typing import Annotated

from typer import Option

from phylospark.cli import options
from phylospark.cli.job import Job, command


@command
def summarize(
    job: Job,
    trees: options.Trees,
    output: Annotated[
        str, Option("-o", "--output", metavar="DIR", help="The folder to write; a path or URL.")
    ],
    burnin: options.Burnin = "0",
    thin: options.Thin = 1,
    min_ess: Annotated[
        float,
        Option(metavar="N", help="The topological effective sample size that a run must reach."),
    ] = 200,
    max_asdsf: Annotated[
        float,
        Option(metavar="X", help="The largest average deviation of split frequencies to pass."),
    ] = 0.05,
    rooted: options.Rooted = False,
    common_taxa: options.CommonTaxa = False,
    format: options.TreeFormat = None,
) -> None:
    """Did the runs converge? A report on all their trees.

    Writes DIR/report.html, with summary.json, tables, figures and consensus trees beside it.
    A single run is judged by its halves. The exit code is 0 whatever the verdict:

    \b
    agree         every check passed, on enough independent trees
    disagree      split frequencies differ by more than chance explains
    inconclusive  there is too little evidence for either
    """
    from phylospark.core.errors import log
    from phylospark.rf.collection import Reading
    from phylospark.summary import api

    reading = Reading(rooted, common_taxa, burnin, thin, format)
    summary, facts = api.run_summarize(job.engine, trees, reading, output, min_ess, max_asdsf)
    job.record(output, facts.pop("inputs"), facts)
    log.info(summary.explanation)
    log.info(f"Report: {output.rstrip('/')}/report.html")
