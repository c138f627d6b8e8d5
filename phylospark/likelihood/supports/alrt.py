"""The SH-like approximate likelihood-ratio test (Guindon and others 2010)."""

from functools import partial

import numpy as np

from phylospark.core.arrays import Array, even_spans
from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.dispatch import Dispatcher
from phylospark.likelihood.models.model import Models
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.supports.resampling import EPSILON, Resamples
from phylospark.likelihood.topology import Topology, inner_ends
from phylospark.search.rounds import Round


def passes(changes: Array, totals: Array) -> int:
    """In how many replicates a branch's lead over its better interchange exceeds that by chance.

    Args:
        changes: (2,) what each interchange does to the log-likelihood.
        totals: (2, replicates) the same in each replicate.
    """
    centred = np.sort(np.vstack([totals - changes[:, None], np.zeros(totals.shape[1])]), axis=0)
    return int(np.sum(-changes.max() > centred[2] - centred[1] + EPSILON))


def _task(
    models: Models, tree: Topology, replicates: int, round: Round, data: Data, ends: Array
) -> list[int]:
    space = Workspace(data, models, tree, np.float32, round.check)
    return [passes(*pair) for pair in Resamples(space, replicates, round.seed).rivals(ends)]


def sector_counts(
    replicates: int, round: Round, data: Data, models: Models, tree: Topology, ends: Array
) -> tuple[Array, bool]:
    """A `sectors.supports.Count`."""
    return np.array(_task(models, tree, replicates, round, data, ends)), True


def alrt_counts(
    tasks: Dispatcher, models: Models, tree: Topology, replicates: int, round: Round
) -> Array:
    """For each of the `inner_ends`, the replicates that support its branch."""
    ends = inner_ends(tree)
    batches = [ends[start:stop] for start, stop in even_spans(len(ends), round.width)]
    task = partial(_task, models, tree, replicates, round)
    return np.concatenate(tasks.map(task, batches, "Testing branches"))
