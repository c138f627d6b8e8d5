"""The search as rounds of tasks.

Start: distances in parallel, then BIONJ, a fit of the model and a climb on the driver.
Round: each task works on the best tree for a fixed amount of counted work. The driver keeps
what they gained, and refits the model.

Under "iqpnni" a task repeats the paper's step, and the driver keeps the best result. Under "pool"
a task also improves a candidate of its own, which grew from a parsimony tree, and takes its better
regions into the best tree; the driver then fuses the gains of all the tasks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from phylospark.core.arrays import Array
from phylospark.engine.runner import Shared
from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.dispatch import Dispatcher
from phylospark.likelihood.models.model import Models
from phylospark.likelihood.pruning.fit import fit, fit_given_tree
from phylospark.likelihood.pruning.workspace import Check, Workspace, evaluated
from phylospark.likelihood.search.climber import Climber
from phylospark.likelihood.search.starts import (
    bionj_start,
    distance_matrix,
    parsimony_start,
    shortest_start,
)
from phylospark.likelihood.search.stopping import last_iteration
from phylospark.likelihood.topology import Topology, checked
from phylospark.search.checkpoint import TracePoint
from phylospark.search.rounds import Method, Round, record_rounds

T = TypeVar("T")

STRATEGIES = ("pool", "iqpnni")
MANY_TAXA = 600  # with more, "pool" starts without distances, and goes by sectors if they fit

# Amounts of counted work, per taxon.
_CLIMB_WORK = 350  # about that of a climb from a parsimony tree, and of fusing it
_TASK_WORK = (1_500, 10_000)  # least and most; between them, TASK_SECONDS decides
TASK_SECONDS = 2.5
_WAKING_SECONDS = 1.5  # of the first stage, in which the executors start Python and load kernels
_PATIENCE_WORK = 80_000  # of all tasks together, without a record, before the search may stop
_HARD_PATTERNS = 15  # per taxon; with more, a partitioned search works less in proportion
_FEW_TAXA = 100  # so few are searched in full, however little their sites conflict
_CLOSING_WORK = 700  # the last fit, in terms of single precision
_REFIT_WORK, _FUSING_WORK = 250, 50
_LEAST_PATIENCE = 3  # rounds
_FUSED_AT_ONCE = 4  # trees

# In log-likelihood units.
_GAIN = 0.01
_RECORD = 0.1  # a smaller gain does not put off the stop
_DRIFT = 0.001  # per taxon: what merely resolving polytomies in other ways may gain
_REFIT_AFTER = 5.0  # a smaller gain moves the parameters too little to matter
ROUGH, FINE = 0.5, 0.002


@dataclass(frozen=True)
class Standing:
    """A search between two rounds.

    Attributes:
        value: the best tree's log-likelihood under the model, in double precision.
        fitted_at: what that was when the model was last fitted.
        pool: for each task, its candidate; None where it is to start a new one.
    """

    models: Models
    tree: Topology
    value: float
    fitted_at: float
    pool: Sequence[Topology | None] = ()


class Report(NamedTuple):
    """A task's version of the best tree, what that gained, and its candidate if that goes on."""

    tree: Topology
    gain: float
    candidate: Topology | None = None


def refitted(
    models: Models, tree: Topology, tolerance: float, check: Check, data: Data
) -> Standing:
    space = Workspace(data, models, tree, check=check)
    value = fit(space, tolerance)
    return Standing(space.models, space.tree, value, value)


def _climbed(models: Models, tree: Topology, spr: bool, check: Check, data: Data) -> Standing:
    rough = refitted(models, tree, 10 * ROUGH, check, data)
    if data.taxa == 3:
        return rough
    climbed = Climber(data, rough.models, rough.tree, check, spr=spr).climbed(rough.tree)
    return refitted(rough.models, climbed.tree, ROUGH, check, data)


def _as_given(models: Models, tree: Topology, check: Check, data: Data) -> Standing:
    space = Workspace(data, models, tree, check=check)
    value = fit_given_tree(space, ROUGH)
    return Standing(space.models, space.tree, value, value)


def iqpnni_task(
    distances: Shared[Array],
    models: Models,
    best: Topology,
    work: int,
    round: Round,
    data: Data,
    task: int,
) -> Report:
    climber = Climber(data, models, best, round.check, spr=False)
    given = climber.scored(best)
    found = climber.puzzled(given, distances.value, round.rng(task), work)
    return Report(found.tree, found.value - given.value)


def pool_task(
    models: Models,
    best: Topology,
    work: int,
    round: Round,
    data: Data,
    item: tuple[int, Topology | None],
) -> Report:
    task, tree = item
    rng = round.rng(task)
    climber = Climber(data, models, best, round.check, spr=True)
    before = climber.scored(tree) if tree else climber.climbed(parsimony_start(data, rng))
    candidate = climber.kicked(before, rng, work // 2)
    given = climber.scored(best)
    found = climber.kicked(climber.fused(given, candidate), rng, work)
    # A candidate that is stuck, or has caught up, has nothing more to give.
    promising = before.value + _RECORD < candidate.value < found.value - _RECORD
    return Report(found.tree, found.value - given.value, candidate.tree if promising else None)


def _in_turn(task: Callable[[Data, T], Report], items: Sequence[T], data: Data) -> list[Report]:
    return [task(data, item) for item in items]


def fuse_task(models: Models, round: Round, data: Data, trees: list[Topology]) -> Topology:
    if len(trees) == 1:
        return trees[0]
    climber = Climber(data, models, trees[0], round.check, spr=True)
    return reduce(climber.fused, map(climber.scored, trees)).tree


class LikelihoodSearch(Method[Standing]):
    """Both strategies, for the shared search loop.

    Args:
        whole_value: a state's log-likelihood with the taxa that `tasks` lacks, if there are any.
    """

    maximize = True

    def __init__(
        self,
        tasks: Dispatcher,
        models: Models,
        strategy: str,
        first_tree: Topology | None,
        whole_value: Callable[[Standing], float] | None = None,
    ) -> None:
        self._whole_value = whole_value
        self.tasks, self.data, self.models = tasks, tasks.data, models
        self.first_tree, self.pooled = first_tree, strategy == "pool"
        # Concatenated genes leave few local optima, so they need less of a search.
        ease = min(1, _HARD_PATTERNS * self.data.taxa / self.data.patterns) if models[1:] else 1
        least, most = (int(self.data.taxa * max(ease * work, _CLIMB_WORK)) for work in _TASK_WORK)
        self.work = max(min(int(TASK_SECONDS / tasks.work_seconds), most), least)
        self.patience = ease * _PATIENCE_WORK * self.data.taxa

    def scale(self, effort: float) -> None:
        """Multiply the work of a round, and the work without a record that ends the search."""
        self.work = max(int(effort * self.work), min(self.work, self.data.taxa * _TASK_WORK[0]))
        self.patience *= effort

    @cached_property
    def distances(self) -> Array:
        return distance_matrix(self.tasks)

    @cached_property
    def shared_distances(self) -> Shared[Array]:
        return self.tasks.engine.share(self.distances)

    def release(self) -> None:
        self.tasks.close()
        if "shared_distances" in vars(self):
            self.tasks.engine.release(vars(self).pop("shared_distances"))

    def _one(self, function: Callable[[Data], T], label: str, work: int = _CLOSING_WORK) -> T:
        """On the driver, unless the alignment is long."""
        return self.tasks.one(function, work * self.data.taxa, label, here=True)

    def first(self, round: Round, *, climb: bool = True) -> Standing:
        """The first tree with its models fitted, after one climb if that is wanted."""
        tree = self.first_tree
        if tree is None and (self.data.constraint or (self.pooled and self.data.taxa > MANY_TAXA)):
            tree = shortest_start(self.tasks, round)
        tree = tree or bionj_start(self.data, self.distances)
        if self.pooled:
            vars(self).pop("distances", None)  # large, and not needed again
        climbing = partial(_climbed, self.models, tree, self.pooled, round.check)
        function = climbing if climb else partial(_as_given, self.models, tree, round.check)
        return self._one(function, "Fitting the first tree")

    def start(self, round: Round) -> Standing:
        return replace(self.first(round), pool=[None] * round.width)

    def _conflict(self, state: Standing) -> float:
        """From 0 to 1. Where sites seldom change twice, as in an outbreak, optima are few."""
        if not self.pooled or self.data.taxa < _FEW_TAXA:
            return 1.0
        changes = state.tree.length.sum() / 2 * self.data.total
        repeated = changes - sum(sites.fewest_changes for sites in self.data.parts)
        return float(np.clip(repeated / self.data.taxa, 0, 1))

    def _task_work(self, state: Standing) -> int:
        least = min(self.work, self.data.taxa * _TASK_WORK[0])
        return max(least, int(self._conflict(state) ** 2 * self.work))

    def _idle_rounds(self, state: Standing) -> int:
        """The patience, in rounds."""
        conflict, work = self._conflict(state), self._task_work(state) * len(state.pool)
        return math.ceil(max(conflict**4 * self.patience / work, conflict * _LEAST_PATIENCE, 1))

    def _brief(self, state: Standing, round: Round) -> bool:
        """Whether the whole search is likely to end before the executors' Python would start."""
        rounds = self._idle_rounds(state)
        seconds = rounds * round.width * self._task_work(state) * self.tasks.work_seconds
        return self._conflict(state) < 1 and round.number <= rounds and seconds < _WAKING_SECONDS

    def advance(self, state: Standing, round: Round) -> Standing:
        work = self._task_work(state)
        given = state.models, state.tree, work, round
        items = list(enumerate(state.pool))
        if self._brief(state, round):
            each = partial(_in_turn, partial(pool_task, *given), items)
            reports = self.tasks.one(each, work * len(items), "Rounds", here=True)
        elif self.pooled:
            reports = self.tasks.map(partial(pool_task, *given), items, "Rounds", work)
        else:
            step = partial(iqpnni_task, self.shared_distances, *given)
            reports = self.tasks.map(step, range(round.width), "Rounds", work)
        tree = self._merged(state.models, reports, round)
        value = evaluated(self.data, state.models, tree)
        if value > state.fitted_at + _REFIT_AFTER:
            refit = partial(refitted, state.models, tree, ROUGH, round.check)
            state = self._one(refit, "Fitting the model", _REFIT_WORK)
        elif value > state.value + _GAIN:
            state = replace(state, tree=tree, value=value)
        return replace(state, pool=[report.candidate for report in reports])

    def _merged(self, models: Models, reports: list[Report], round: Round) -> Topology:
        """The best result, with the others' gains. A wide round fuses in tasks, level by level."""
        first, *others = sorted(reports, key=lambda report: -report.gain)
        trees = [first.tree, *(o.tree for o in others if self.pooled and o.gain > _RECORD)]
        while len(trees) > _FUSED_AT_ONCE:
            groups = [trees[i : i + _FUSED_AT_ONCE] for i in range(0, len(trees), _FUSED_AT_ONCE)]
            trees = self.tasks.map(partial(fuse_task, models, round), groups, "Fusing")
        if len(trees) == 1:
            return trees[0]
        return self._one(partial(fuse_task, models, round, trees=trees), "Fusing", _FUSING_WORK)

    def finished(self, state: Standing, round: Round) -> Standing:
        """The best tree with its lengths and models fitted in full."""
        function = partial(refitted, state.models, state.tree, FINE, round.check)
        return self._one(function, "Fitting the best tree")

    def score(self, state: Standing) -> float:
        return self._whole_value(state) if self._whole_value else state.value

    def optimal(self, state: Standing) -> bool:
        return self.data.taxa == 3

    def last_round(self, state: Standing, trace: Sequence[TracePoint]) -> float:
        record = _RECORD + (1 - self._conflict(state)) * _DRIFT * self.data.taxa
        records = record_rounds(trace, record)
        # A best tree that came at once is easy to find, and a long wait seldom betters it.
        patience = min(self._idle_rounds(state), _LEAST_PATIENCE * (records[-1] + 1))
        return last_iteration(records, patience)

    def closing_seconds(self, state: Standing) -> float:
        return 0.1 + _CLOSING_WORK * self.data.taxa * self.tasks.work_seconds

    def save(self, state: Standing) -> Mapping[str, Array]:
        trees = [state.tree, *filter(None, state.pool)]
        return {
            "model": np.concatenate([model.values() for model in state.models]),
            "speeds": np.array([model.speed for model in state.models]),
            "values": np.array([state.value, state.fitted_at]),
            "held": np.array([tree is not None for tree in state.pool], np.bool_),
            "back": np.array([tree.back for tree in trees], np.int32),
            "length": np.array([tree.length for tree in trees]),
        }

    def load(self, arrays: Mapping[str, Array]) -> Standing:
        stored = zip(arrays["back"], arrays["length"], strict=True)
        best, *others = (checked(back, length, self.data.taxa) for back, length in stored)
        value, fitted_at = arrays["values"].tolist()
        held = dict(zip(np.flatnonzero(arrays["held"]).tolist(), others, strict=True))
        pool = [held.get(task) for task in range(len(arrays["held"]))]
        cuts = np.cumsum([len(model.values()) for model in self.models])[:-1]
        speeds = arrays["speeds"].tolist() if "speeds" in arrays else [1.0]  # as in version 1
        models = tuple(
            replace(model.with_values(values), speed=speed)
            for model, values, speed in zip(
                self.models, np.split(arrays["model"], cuts), speeds, strict=True
            )
        )
        return Standing(models, best, value, fitted_at, pool)
