"""The search of a tree of many taxa, as rounds in which tasks improve its sectors.

Start: the shortest of the tasks' parsimony trees, a rough fit of the model, and a climb in sectors.
Round: the backbone, and then the whole tree, are cut afresh. Each sector is searched with the rest
of the tree held fixed, by several tasks if there are enough, and their results are fused.
The driver only cuts, joins and checks. No process holds partials for more than one sector.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.models.model import Models
from phylospark.likelihood.pruning.fit import fit_models, normalise_speeds
from phylospark.likelihood.pruning.workspace import Check, Workspace, evaluated, workspace_bytes
from phylospark.likelihood.search.starts import shortest_start
from phylospark.likelihood.sectors.cutting import joined, sectors_of
from phylospark.likelihood.sectors.tasks import Found, Job, lengths_task, search_task
from phylospark.likelihood.stages import MANY_TAXA, ROUGH, TASK_SECONDS, LikelihoodSearch, Standing
from phylospark.likelihood.topology import Topology
from phylospark.search.checkpoint import TracePoint
from phylospark.search.rounds import Round

_TIPS = (60, 400)  # of the largest sector, as memory allows; small ones leave worse optima
_LEAST_CLADE = 4  # a backbone leaves out clades of up to so many taxa, or more
_RIVALS = 6  # results for one sector that are fused
_SECTOR_BYTES = 1 << 30
_CUTS = 2**31  # keeps the random numbers of the cuts apart from those of the sectors

# Amounts of counted work, per taxon.
_ROUND_WORK = (1_000, 4_000)  # least and most; between them, TASK_SECONDS decides
_TASK_WORK = 600  # the least of one task, per tip of a sector
_BACKBONE_WORK = 2_000  # of all the tasks together, per tip of a sector
_PATIENCE_WORK = 4_000
_MODEL_WORK = 150  # a fit of the model, in terms of single precision
_CLOSING_WORK = 800
_LEAST_PATIENCE = 3  # rounds
_PATIENT_TAXA = 2_500  # a smaller tree gets as much patience in all, since its gains are as rare

# In log-likelihood units, per taxon.
_SLOW = 0.005  # the search stops when its last rounds together gained less
_REFIT_AFTER = 0.05
_FIRST_FIT = 0.2
_FINE = 1e-4  # the last fit ends when a pass gains less

_MODEL_STEPS = 30
_MOST_PASSES = 12

Batches = list[list[Job]]
Gains = dict[int, tuple[Job, list[Found]]]


def sector_tips(data: Data, models: Models) -> int:
    """The most tips of a sector, or 0 if the data have too few taxa or too many sites for any."""
    if data.taxa <= MANY_TAXA:
        return 0
    tips = min(_TIPS[1], _SECTOR_BYTES * data.taxa // workspace_bytes(data, models))
    return tips if tips >= _TIPS[0] else 0


def sector_bytes(data: Data, models: Models) -> int:
    """The memory of a task, beside the data."""
    sector = workspace_bytes(data, models) * sector_tips(data, models) // data.taxa
    return 2 * sector + workspace_bytes(data, models, cached=False)


def _scale_lengths(space: Workspace) -> None:
    """Double all the lengths, or halve them, for as long as that gains.

    Parsimony's are far too short where most characters are gaps. A fit from there would give up
    the variation in rates, and hardly find its way back.
    """
    value = space.evaluate()
    for factor in (2, 0.5):
        while True:
            tree = space.tree
            space.set_lengths(tree.length * factor)
            before, value = value, space.evaluate()
            if not value > before:
                space.set_tree(tree)
                value = before
                break


def _with_models_fitted(
    models: Models, tree: Topology, tolerance: float, dtype: type, check: Check, data: Data
) -> tuple[Models, Topology]:
    """Some steps on the parameters and on a factor for all the lengths. They need no cache."""
    space = Workspace(data, models, tree, dtype, check, cached=False)
    _scale_lengths(space)
    fit_models(space, tolerance, speeds=True, rounds=_MODEL_STEPS)
    normalise_speeds(space)
    return space.models, space.tree


def _batches(jobs: Sequence[Job], count: int) -> Batches:
    """At most so many, with about as much work in each, or else as many tips."""
    batches: Batches = [[] for _ in range(min(count, len(jobs)))]
    loads = np.zeros(len(batches))
    for job in sorted(jobs, key=lambda job: -(job.work or len(job.sector.outer))):
        batches[least := int(loads.argmin())].append(job)
        loads[least] += job.work or len(job.sector.outer)
    return batches


def _shared_out(jobs: Sequence[Job], width: int, work: int) -> Batches:
    """So much work for each of `width` tasks. A sector may get several."""
    tips, pieces = sum(len(job.sector.outer) for job in jobs), []
    for job in jobs:
        size = len(job.sector.outer)
        repeats = max(1, (2 * width * size + tips) // (2 * tips))
        pieces += [job._replace(work=-(-size // repeats), repeat=i) for i in range(repeats)]
    batches = []
    for batch in _batches(pieces, width):
        load = sum(job.work for job in batch)
        batches.append([job._replace(work=work * job.work // load) for job in batch])
    return batches


class SectorSearch(LikelihoodSearch):
    """The "pool" strategy for many taxa. Its states have no candidates: those last for one task."""

    @cached_property
    def _tips(self) -> int:
        return sector_tips(self.data, self.models)

    def _round_work(self, width: int) -> int:
        """Per taxon. More tasks make a round shorter: new cuts gain more than longer searches."""
        affordable = TASK_SECONDS * min(width, 2) / (self.data.taxa * self.tasks.work_seconds)
        busy = _TASK_WORK * self._tips * width // self.data.taxa
        return max(int(np.clip(affordable, *_ROUND_WORK)), busy)

    def _jobs(self, tree: Topology, round: Round, cut: int = 0, clade: int = 1) -> list[Job]:
        sectors = sectors_of(tree, self._tips, round.rng(_CUTS, cut), clade)
        return [Job(*pair) for pair in enumerate(sectors)]

    def _gains(
        self, task: Callable[[Data, Sequence[Job]], list[Found]], batches: Batches, label: str
    ) -> Gains:
        """For each sector that has any, its better trees, the best first."""
        gains: dict[int, tuple[Job, list[Found]]] = {}
        for jobs, results in zip(batches, self.tasks.map_whole(task, batches, label), strict=True):
            for job, found in zip(jobs, results, strict=True):
                if found.gain > 0:
                    gains.setdefault(job.number, (job, []))[1].append(found)
        for _, own in gains.values():
            own.sort(key=lambda found: -found.gain)
        return gains

    def _improved(self, state: Standing, gains: Gains) -> Standing:
        """The state with the sectors' gains. Should those clash, it takes only the greater ones."""
        ranked = sorted(gains.values(), key=lambda pair: (-pair[1][0].gain, pair[0].number))
        while ranked:
            tree = joined(state.tree, [(job.sector, found[0].tree) for job, found in ranked])
            value = evaluated(self.data, state.models, tree)
            if value > state.value:
                return replace(state, tree=tree, value=value)
            ranked = ranked[: len(ranked) // 4]
        return state

    def _searched(self, state: Standing, batches: Batches, round: Round) -> Standing:
        task = partial(search_task, state.models, state.tree, round)
        gains = self._gains(task, batches, "Searching sectors")
        fusing = [
            [job._replace(work=0, rivals=[found.tree for found in own[:_RIVALS]])]
            for job, own in gains.values()
            if len(own) > 1
        ]
        return self._improved(state, gains | self._gains(task, fusing, "Fusing sectors"))

    def _refitted(
        self, models: Models, tree: Topology, tolerance: float, check: Check, dtype: type
    ) -> Standing:
        function = partial(_with_models_fitted, models, tree, tolerance, dtype, check)
        work = _MODEL_WORK * tree.taxa
        models, tree = self.tasks.one(function, work, "Fitting the model", stride=tree.taxa)
        value = evaluated(self.data, models, tree)
        return Standing(models, tree, value, value)

    def _with_models(self, state: Standing, round: Round) -> Standing:
        """The fit's own gain counts towards the next, since the lengths have yet to follow it."""
        fitted = self._refitted(state.models, state.tree, 10 * ROUGH, round.check, np.float32)
        return replace(fitted if fitted.value > state.value else state, fitted_at=state.value)

    def _with_lengths(self, state: Standing, tolerance: float, round: Round, cut: int) -> Standing:
        batches = _batches(self._jobs(state.tree, round, cut), self.tasks.engine.cores)
        each = tolerance / sum(map(len, batches))
        task = partial(lengths_task, state.models, state.tree, each, round)
        return self._improved(state, self._gains(task, batches, "Fitting lengths"))

    def _fitted(self, state: Standing, tolerance: float, round: Round) -> Standing:
        """The models and the lengths in turn, until a pass gains little.

        The lengths come last, since those at the least length pull the models' factor down.
        """
        state = self._with_lengths(state, tolerance, round, 0)
        for cut in range(1, _MOST_PASSES):
            fitted = self._refitted(state.models, state.tree, tolerance, round.check, np.float64)
            fitted = self._with_lengths(fitted, tolerance, round, cut)
            gain = fitted.value - state.value
            state = fitted if gain > 0 else state
            if gain < tolerance:
                break
        return state

    def first(self, round: Round, *, climb: bool = True) -> Standing:
        tree = self.first_tree or shortest_start(self.tasks, round)
        state = self._refitted(self.models, tree, _FIRST_FIT * tree.taxa, round.check, np.float32)
        if not climb:
            return self._fitted(state, ROUGH, round)
        batches = _batches(self._jobs(tree, round), max(round.width, self.tasks.engine.cores))
        return self._with_models(self._searched(state, batches, round), round)

    def advance(self, state: Standing, round: Round) -> Standing:
        taxa, width = self.data.taxa, round.width
        work = self._round_work(width) * taxa // width
        # Deep rearrangements span many sectors, unless the small clades are left out.
        clade = int(_LEAST_CLADE * (taxa / self._tips) ** round.rng(_CUTS).random())
        backbone = self._jobs(state.tree, round, 1, clade)
        deep = min(work, max(work // 3, _BACKBONE_WORK * self._tips // max(2, width)))
        state = self._searched(state, _shared_out(backbone, width, deep), round)
        state = self._searched(
            state, _shared_out(self._jobs(state.tree, round), width, work), round
        )
        if state.value > state.fitted_at + _REFIT_AFTER * self.data.taxa:
            state = self._with_models(state, round)
        return replace(state, pool=[None] * round.width)

    def finished(self, state: Standing, round: Round) -> Standing:
        return self._fitted(state, _FINE * self.data.taxa, round)

    def last_round(self, state: Standing, trace: Sequence[TracePoint]) -> float:
        work = _PATIENCE_WORK * max(1, _PATIENT_TAXA / self.data.taxa)
        patience = math.ceil(work / self._round_work(len(state.pool)))
        near = trace[-1].score - _SLOW * self.data.taxa
        first = next(point.iteration for point in trace if point.score > near)
        return first + max(patience, _LEAST_PATIENCE)

    def closing_seconds(self, state: Standing) -> float:
        return 1.5 + _CLOSING_WORK * self.data.taxa * self.tasks.work_seconds
