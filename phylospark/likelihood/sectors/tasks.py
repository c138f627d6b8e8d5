"""What a task does with its sectors."""

from collections.abc import Sequence
from functools import reduce
from itertools import cycle
from typing import NamedTuple

import numpy as np

from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.models.model import Models
from phylospark.likelihood.pruning.fit import fit_lengths
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.search.climber import Climber
from phylospark.likelihood.search.starts import parsimony_start
from phylospark.likelihood.sectors.cutting import Sector
from phylospark.likelihood.sectors.rims import as_characters, pooled, sector_data
from phylospark.likelihood.topology import Topology
from phylospark.search.rounds import Round

_KICKS = 1_000  # work per tip, between two candidates
_SWEEP = 0.005  # the tolerance of each length, after a search on pooled sites


class Job(NamedTuple):
    """One search of a sector. Those with the same `number` have their results fused.

    Attributes:
        rivals: such results. A job that has them only fuses.
    """

    number: int
    sector: Sector
    work: int = 0
    repeat: int = 0
    rivals: Sequence[Topology] = ()


class Found(NamedTuple):
    """A sector's new tree, and what it gains while the rest stays as it was."""

    gain: float
    tree: Topology


def _searched(data: Data, models: Models, tree: Topology, job: Job, round: Round) -> Found:
    """Climb. Then, until the work is done, fuse with trees that are built anew, and kick."""
    fewer, rng = pooled(data, models), round.rng(len(job.sector.outer), job.number, job.repeat)
    climber = Climber(fewer, models, tree, round.check, spr=True)
    before, rivals = climber.scored(tree), map(climber.scored, job.rivals)
    if job.rivals:
        best = reduce(climber.fused, rivals)
    else:  # the repeats would all make the same climb
        best = before if job.repeat else climber.climbed(tree)
    for kicking in cycle([job.repeat % 2, 1 - job.repeat % 2]):
        if climber.space.work >= job.work or tree.taxa <= 4:
            break
        if kicking:
            best = climber.kicked(best, rng, min(job.work, climber.space.work + _KICKS * tree.taxa))
        else:
            best = climber.fused(best, climber.climbed(parsimony_start(as_characters(fewer), rng)))
    if fewer is data:
        return Found(best.value - before.value, best.tree)
    space = Workspace(data, models, tree, np.float32, round.check)
    given = space.evaluate()
    space.set_tree(best.tree)
    return Found(space.sweep(_SWEEP) - given, space.tree)


def search_task(
    models: Models, tree: Topology, round: Round, data: Data, jobs: Sequence[Job]
) -> list[Found]:
    whole = Workspace(data, models, tree, np.float32, round.check, cached=False)
    return [
        _searched(sector_data(whole, job.sector), models, job.sector.own_tree(tree), job, round)
        for job in jobs
    ]


def lengths_task(
    models: Models, tree: Topology, tolerance: float, round: Round, data: Data, jobs: Sequence[Job]
) -> list[Found]:
    """Fit the lengths on all the sites, in double precision."""
    whole, found = Workspace(data, models, tree, np.float32, round.check, cached=False), []
    for job in jobs:
        own = sector_data(whole, job.sector), models, job.sector.own_tree(tree)
        space = Workspace(*own, check=round.check)
        before = space.evaluate()
        found.append(Found(fit_lengths(space, tolerance) - before, space.tree))
    return found
