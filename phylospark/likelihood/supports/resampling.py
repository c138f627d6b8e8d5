"""Scoring trees on bootstrap replicates without refitting them (RELL: Kishino and others 1990).

A site's log-likelihood is rounded to a multiple of 2**-14. Sums of such numbers are exact, so they
do not depend on the order in which a matrix product, or a group of shards, adds them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array
from phylospark.likelihood.pruning import moves, partials
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.topology import turn

EPSILON = 0.05  # a smaller lead is a tie, as in IQ-TREE
_GRAIN = 2.0**14
_TOLERANCE = 0.005
_REFITS = 3
_BATCH = 32  # branches to a matrix product
_STREAM = 2**32  # keeps these random numbers apart from any round's


class Change(NamedTuple):
    """How a tree's log-likelihood differs from the reference: by pattern, and by +ASC."""

    patterns: Array
    correction: float


class Resamples:
    """Replicates of a workspace's sites, drawn within each partition.

    The tree that the workspace holds at first is the reference.
    """

    def __init__(self, space: Workspace, replicates: int, seed: int) -> None:
        self.space, self.replicates, self._seed = space, replicates, seed
        self._seen = [n for n, segment in space.segments.items() if not segment.span.unseen]
        self._weights = np.concatenate([*(space.segments[n].weights for n in self._seen), []])
        self._counts: list[Array] = []
        self._reference = self._logs(0)

    def _logs(self, end: int) -> Change:
        logs, corrections = self.space.pattern_logs(end)
        return Change(np.rint(logs * _GRAIN) / _GRAIN, np.rint(corrections * _GRAIN).sum() / _GRAIN)

    def change(self, end: int = 0) -> Change:
        """Of the workspace's tree, from the partials at the branch of `end`."""
        logs, reference = self._logs(end), self._reference
        return Change(logs.patterns - reference.patterns, logs.correction - reference.correction)

    def neighbours(self, end: int, refits: int = 0) -> Iterator[Change]:
        """Hold in turn each interchange at an inner branch, with its five lengths fitted.

        Args:
            refits: more rounds of fitting at most. One round can leave a tie far behind.
        """
        tree = self.space.tree
        for side in (turn(end), turn(turn(end))):
            self.space.run(moves.interchange, end, side, -np.inf, _TOLERANCE)
            for _ in range(refits):
                five = [3 * (e // 3) + i for e in (end, tree.back[end]) for i in range(3)]
                five.remove(end)
                if sum(self.space.run(partials.fit_branch, e, _TOLERANCE)[1] for e in five) < 0.05:
                    break
            yield self.change(end)
            self.space.set_tree(tree)

    def rivals(self, ends: Array) -> Iterator[tuple[Array, Array]]:
        """What each branch's two interchanges change: (2,) on the data, and (2, replicates)."""
        for start in range(0, len(ends), _BATCH):
            batch = ends[start : start + _BATCH]
            changes = [change for end in batch for change in self.neighbours(end, _REFITS)]
            observed = np.reshape([self.moments(change)[0] for change in changes], (-1, 2))
            totals = self.totals(changes).reshape(-1, 2, self.replicates)
            yield from zip(observed, totals, strict=True)

    def _drawn(self, number: int) -> Array:
        """(patterns, replicates) how often each pattern of a segment is drawn."""
        spans, part = self.space.spans, self.space.spans[number].part
        weights = self.space.data.parts[part].weights
        own = [n for n, span in enumerate(spans) if span.part == part and not span.unseen]
        sizes = np.array([weights[spans[n].start : spans[n].stop].sum() for n in own])
        between, within = (
            np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(_STREAM, *key)))
            for key in ((part,), (part, own.index(number)))
        )
        drawn = between.multinomial(sizes.sum(), sizes / sizes.sum(), self.replicates)
        weights = self.space.segments[number].weights
        counts = within.multinomial(drawn[:, own.index(number)], weights / weights.sum())
        return counts.T.astype(np.min_scalar_type(counts.max()))

    def _summed(self, own: Array) -> Array:
        shard = self.space.data.shard
        table = np.zeros((shard.size, *own.shape))
        table[shard.rank] = own
        shard.fill(table, range(shard.size + 1))
        return table.sum(axis=0)

    def moments(self, change: Change) -> tuple[float, float]:
        """The change in the log-likelihood, and its standard deviation among replicates."""
        weighted = change.patterns * self._weights
        squares = np.rint(weighted * change.patterns * _GRAIN).sum() / _GRAIN
        total, squares, correction = self._summed(
            np.array([weighted.sum(), squares, change.correction])
        ).tolist()
        return total + correction, max(0.0, squares - total**2 / self.space.data.total) ** 0.5

    def totals(self, changes: list[Change]) -> Array:
        """(changes, replicates) each change in each replicate."""
        self._counts = self._counts or [self._drawn(number) for number in self._seen]
        logs, start = np.array([change.patterns for change in changes]), 0
        totals = np.zeros((len(changes), self.replicates))
        totals += np.array([change.correction for change in changes])[:, None]
        for counts in self._counts:
            totals += logs[:, start : start + len(counts)] @ counts.astype(np.float64)
            start += len(counts)
        return self._summed(totals)
