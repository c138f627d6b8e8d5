"""The ultrafast bootstrap (Minh and others 2013; Hoang and others 2018).

Each replicate picks the best of a sample of trees, by resampled site log-likelihoods. The search's
own kicks change one patch at a time, so its trees would differ from the best in too few places, and
flatter it. The sample therefore has rounds of its own, which shake the whole tree at once, climb,
and offer each optimum with its interchanges. Only *firm* branches, whose interchanges no replicate
would prefer, are left alone.

A replicate of a large tree would change many distant branches at once, and no sample holds those
combinations. So in the end it also gives up every split whose interchange it clearly prefers.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array, even_spans
from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.dispatch import Dispatcher
from phylospark.likelihood.models.model import Models
from phylospark.likelihood.pruning import moves
from phylospark.likelihood.pruning.workspace import Workspace, work_seconds
from phylospark.likelihood.search.climber import Climber
from phylospark.likelihood.search.perturb import interchanged
from phylospark.likelihood.supports.resampling import EPSILON, Change, Resamples
from phylospark.likelihood.topology import Topology, checked, inner_ends, split_keys
from phylospark.search.rounds import Round

CONVERGED = 0.99  # the correlation of the supports before and after a round
_MOST_ROUNDS = 20
# In a round: least and most, with _ROUND_SECONDS between them. Long alignments, whose climbs cost
# the most, also have the fewest optima to find.
_SHAKES = (12, 50)
_ROUND_SECONDS = 15.0
_SHAKE_WORK = 250  # for each branch that is not firm
_SHAKEN = 0.5
_FIRM = 4.0  # standard deviations
_TIE = 0.5  # trees that are closer than this win at random
_BETTER = 0.1
# The lead, in standard deviations, for which a replicate gives up a split: what a tie shows in one
# replicate of four. Any lead would calibrate better, but would not be comparable to IQ-TREE's.
_CLEAR = 0.67
_BATCH_CELLS = 1 << 22
_STREAM = 2**31  # keeps these random numbers apart from those of the search's tasks


class Winners(NamedTuple):
    """Each replicate's best tree so far.

    Attributes:
        scores: (replicates,) by how much it beats the reference tree.
        choices: (replicates,) its row of `backs`.
        backs: (trees, ends) the `Topology.back` of each.
    """

    scores: Array
    choices: Array
    backs: Array

    def joined(self, other: "Winners") -> "Winners":
        beaten = other.scores > self.scores
        choices = np.where(beaten, other.choices + len(self.backs), self.choices)
        used, choices = np.unique(choices, return_inverse=True)
        backs = np.concatenate([self.backs, other.backs])[used]
        return Winners(np.maximum(self.scores, other.scores), choices, backs)

    def _splits(self) -> list[Array]:
        return [split_keys(Topology(back.astype(np.int64), np.empty(0))) for back in self.backs]

    def split_counts(self) -> Counter[int]:
        counts = Counter[int]()
        for keys, times in zip(self._splits(), np.bincount(self.choices).tolist(), strict=True):
            counts.update(dict.fromkeys(keys.tolist(), times))
        return counts

    def holding(self, keys: Array) -> Array:
        """(keys, replicates) whether its tree has each of these splits."""
        return np.array([np.isin(keys, own) for own in self._splits()]).T[:, self.choices]


@dataclass(frozen=True)
class Sample:
    """The ultrafast bootstrap between two rounds.

    Attributes:
        firm: the keys of the firm splits.
        best, gain: the most likely tree that was met, and its lead over the reference.
    """

    winners: Winners
    firm: Array
    best: Topology
    gain: float = 0.0
    rounds: int = 0
    correlation: float = 0.0

    @property
    def finished(self) -> bool:
        return self.correlation >= CONVERGED or self.rounds >= _MOST_ROUNDS

    def arrays(self) -> dict[str, Array]:
        numbers = np.array([self.gain, self.rounds, self.correlation])
        return self.winners._asdict() | self.best._asdict() | {"firm": self.firm, "values": numbers}

    @classmethod
    def of(cls, arrays: Mapping[str, Array], taxa: int) -> "Sample":
        winners = Winners(*(arrays[name] for name in Winners._fields))
        for back in winners.backs:
            checked(back, np.ones(len(back)), taxa)
        if set(winners.choices.tolist()) != set(range(len(winners.backs))):
            raise ValueError("its replicates and its trees do not match")
        gain, rounds, correlation = arrays["values"].tolist()
        best = checked(arrays["back"], arrays["length"], taxa)
        return cls(winners, arrays["firm"], best, gain, int(rounds), correlation)


class _Sampler:
    """Offers trees to the replicates."""

    def __init__(self, data: Data, models: Models, tree: Topology, size: int, round: Round) -> None:
        self.climber = Climber(data, models, tree, round.check, spr=False, polytomies=False)
        self.space, self.seed = self.climber.space, round.seed
        self.resamples = Resamples(self.space, size, round.seed)
        self.best, self.gain = tree, 0.0
        self._seen: set[int] = set()
        self._waiting: list[tuple[int, Array, Change]] = []
        nothing = np.full(size, -np.inf), np.zeros(size, np.int64)
        self._winners = Winners(*nothing, tree.back[None].astype(np.int32))

    def offer(self, change: Change) -> tuple[bool, bool]:
        """Offer the workspace's tree. Says whether it is new, and whether it is far behind."""
        tree = self.space.tree
        signature = int((split_keys(tree).astype(np.uint64) ** 3).sum())
        total, deviation = self.resamples.moments(change)
        new, behind = signature not in self._seen, total + _FIRM * deviation + 2 * _TIE < 0
        if new and not behind:
            self._waiting.append((signature, tree.back.astype(np.int32), change))
            if total > max(self.gain, _BETTER, 2 * self.space.noise):
                self.best, self.gain = tree, total
        if len(self._waiting) * (self.space.data.patterns + len(tree.back)) > _BATCH_CELLS:
            self.winners()
        self._seen.add(signature)
        return new, behind

    def offer_neighbours(self, end: int) -> bool:
        """Says whether the branch is firm."""
        if self.space.run(moves.bars_interchange, end):
            return True
        behind = [self.offer(change)[1] for change in self.resamples.neighbours(end)]
        return all(behind)

    def winners(self) -> Winners:
        if self._waiting:
            signatures, backs, changes = zip(*self._waiting, strict=True)
            totals = self.resamples.totals(list(changes))
            for row, signature in zip(totals, signatures, strict=True):
                row += _TIE * np.random.default_rng([self.seed, signature]).random(len(row))
            found = Winners(totals.max(axis=0), totals.argmax(axis=0), np.array(backs))
            self._winners, self._waiting = self._winners.joined(found), []
        return self._winners


def _survey_task(
    models: Models, tree: Topology, size: int, round: Round, data: Data, own: Array
) -> Sample:
    """Offer the best tree, and the interchanges at some of its branches."""
    sampler = _Sampler(data, models, tree, size, round)
    sampler.offer(sampler.resamples.change())
    firm = [sampler.offer_neighbours(end) for end in inner_ends(tree)[own].tolist()]
    return Sample(sampler.winners(), split_keys(tree)[own][firm], sampler.best, sampler.gain)


def _shaking_task(
    models: Models,
    tree: Topology,
    size: int,
    round: Round,
    firm: Array,
    data: Data,
    shakes: Array,
) -> Sample:
    def loose(of: Topology) -> Array:
        return inner_ends(of)[~np.isin(split_keys(of), firm)]

    sampler, ends = _Sampler(data, models, tree, size, round), loose(tree)
    optima = {split_keys(tree, in_order=True).tobytes()}
    for shake in shakes.tolist():
        shaken = interchanged(tree, ends, _SHAKEN, round.rng(_STREAM, shake), data.constraint)
        found = sampler.climber.climbed_after(tree, shaken).tree
        if (key := split_keys(found, in_order=True).tobytes()) not in optima:
            optima.add(key)
            _, behind = sampler.offer(sampler.resamples.change())
            for end in () if behind else loose(found).tolist():
                sampler.offer_neighbours(end)
    return Sample(sampler.winners(), firm, sampler.best, sampler.gain)


def _joined(samples: list[Sample]) -> Sample:
    winners = samples[0].winners
    for sample in samples[1:]:
        winners = winners.joined(sample.winners)
    firm = np.unique(np.concatenate([sample.firm for sample in samples]))
    return replace(max(samples, key=lambda sample: sample.gain), winners=winners, firm=firm)


def _correlation(before: Counter[int], after: Counter[int]) -> float:
    table = np.array([(before[key], after[key]) for key in sorted(before | after)] + [(0, 0)])
    return float(np.corrcoef(table.T)[0, 1])


def _shakes(loose: int, seconds: float) -> int:
    """For a round, with so many branches that are not firm, and so long for a unit of work."""
    affordable = _ROUND_SECONDS / (_SHAKE_WORK * loose * seconds)
    return min(int(np.clip(affordable, *_SHAKES)), 3 * loose)


def _sampled(
    each: Callable[[Callable[[Data, Array], Sample], list[Array]], list[Sample]],
    seconds: float,
    models: Models,
    tree: Topology,
    replicates: int,
    before: Sample | None,
    round: Round,
) -> Sample:
    def batches(count: int) -> list[Array]:
        return [np.arange(*span) for span in even_spans(count, round.width)]

    given, inner = (models, tree, replicates, round), tree.taxa - 3
    if before is None:
        first = _joined(each(partial(_survey_task, *given), batches(inner)))
        return replace(first, correlation=float(len(first.firm) == inner))
    shakes = batches(_shakes(inner - len(before.firm), seconds))
    found = each(partial(_shaking_task, *given, before.firm), shakes)
    after = replace(_joined([before, *found]), rounds=before.rounds + 1, correlation=0.0)
    if before.rounds:
        counts = before.winners.split_counts(), after.winners.split_counts()
        after = replace(after, correlation=_correlation(*counts))
    return after


def sampled(
    tasks: Dispatcher,
    models: Models,
    tree: Topology,
    replicates: int,
    before: Sample | None,
    round: Round,
) -> Sample:
    """The sample after one more round. `tree` is the reference, the same in every round."""
    each = partial(tasks.map, label="Sampling trees")
    return _sampled(each, tasks.work_seconds, models, tree, replicates, before, round)


def _counting_task(
    models: Models,
    tree: Topology,
    winners: Winners,
    clear: float,
    round: Round,
    data: Data,
    ends: Array,
) -> Array:
    space = Workspace(data, models, tree, np.float32, round.check)
    keys, inner = np.zeros(len(tree.back), np.int64), inner_ends(tree)
    keys[inner] = keys[tree.back[inner]] = split_keys(tree)
    held = winners.holding(keys[ends])
    free = np.flatnonzero([not space.run(moves.bars_interchange, end) for end in ends.tolist()])
    rivals = Resamples(space, len(winners.choices), round.seed).rivals(ends[free])
    for row, (_, totals) in zip(free.tolist(), rivals, strict=True):
        held[row] &= (totals < clear * totals.std(axis=1, keepdims=True) + EPSILON).all(axis=0)
    return held.sum(axis=1)


def counts(
    tasks: Dispatcher, models: Models, tree: Topology, sample: Sample, round: Round
) -> Array:
    """For each of a tree's `inner_ends`, the replicates that support its branch."""
    ends = inner_ends(tree)
    batches = [ends[start:stop] for start, stop in even_spans(len(ends), round.width)]
    task = partial(_counting_task, models, tree, sample.winners, _CLEAR, round)
    return np.concatenate(tasks.map(task, batches, "Counting supports"))


def sector_counts(
    replicates: int, round: Round, data: Data, models: Models, tree: Topology, ends: Array
) -> tuple[Array, bool]:
    """A `sectors.supports.Count`: all the rounds, inside one task. Any lead counts as clear."""

    def each(task: Callable[[Data, Array], Sample], batches: list[Array]) -> list[Sample]:
        round.check()
        return [task(data, batch) for batch in batches]

    step = partial(_sampled, each, work_seconds(data, models), models, tree, replicates)
    sample = step(None, Round(0, round.seed, 1))
    while not sample.finished:
        sample = step(sample, Round(sample.rounds + 1, round.seed, 1))
    found = _counting_task(models, tree, sample.winners, 0.0, round, data, ends)
    return found, sample.correlation >= CONVERGED
