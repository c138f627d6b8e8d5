"""The memory of one likelihood computation, and the operations on the tree that it holds."""

import ctypes
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit.subnormals import flushed
from phylospark.likelihood.data.shard import InTurn, Shard
from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.models.model import Model, Models
from phylospark.likelihood.pruning import moves, partials
from phylospark.likelihood.pruning.buffers import (
    ModelTables,
    Segment,
    shard_bounds,
    span_bytes,
    span_seconds,
    spans_of,
)
from phylospark.likelihood.pruning.moves import Effort
from phylospark.likelihood.pruning.partials import EVERYTHING, FIT, STALE, State
from phylospark.likelihood.pruning.pattern_kernels import SEGMENT
from phylospark.likelihood.pruning.segments import FRAME, STEP
from phylospark.likelihood.topology import LONGEST, Topology
from phylospark.search.constraints import NO_GROUPS

T = TypeVar("T")
Check = Callable[[], None]

_PAUSE_SECONDS = 0.2
_TURN_BYTES = 1 << 27
_REGRAFTS = 2  # places that are fitted in full, per pruned subtree


def never() -> None:
    """The `check` of work that nothing ends early."""


def shortest_branch(data: Data) -> float:
    return min(1e-6, 0.1 / data.total)


def workspace_bytes(
    data: Data, models: Models, dtype: Any = np.float64, shards: int = 1, *, cached: bool = True
) -> int:
    """The memory that a Workspace takes, in the largest of so many shards."""
    spans = spans_of(data, models)
    sizes = [span_bytes(data, models, span, dtype, cached) for span in spans]
    return max(sum(sizes[a:b]) for a, b in pairwise(shard_bounds(data, models, spans, shards)))


def work_seconds(data: Data, models: Models) -> float:
    """About what a unit of `Workspace.work` takes a current core, in single precision."""
    return 1.1e-7 + sum(span_seconds(data, models, span) for span in spans_of(data, models))


class _Exchange:
    """Fetches the other shards' sums for a kernel, which cannot pass an exception on."""

    def __init__(self, shard: Shard, frame: Any, sums: Array, bounds: list[int]) -> None:
        failures: list[BaseException] = []

        def exchange() -> None:
            try:
                if not failures:
                    shard.fill(sums, bounds, frame["work"])
            except BaseException as error:
                failures.append(error)
            if failures:
                sums[:] = 0  # a flat likelihood, on which the kernel soon ends

        self.failures, self._function = failures, ctypes.CFUNCTYPE(None)(exchange)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value


class Workspace:
    """A tree, the partitions' models and their cached partials. One thread uses it at a time.

    Single precision is twice as fast, and good enough to compare moves. Scores that are
    reported, and the models' parameters, take double precision.

    Args:
        check: called between kernels; it may raise to end the work.
        cached: without a cache it takes little memory, and can only evaluate the tree as it is.

    Attributes:
        segments: those of this shard, by number.
        noise: by how much rounding may change the difference of two log-likelihoods.
    """

    def __init__(
        self,
        data: Data,
        models: Models,
        tree: Topology,
        dtype: Any = np.float64,
        check: Check = never,
        *,
        cached: bool = True,
    ) -> None:
        self.data, self.check, self.dtype = data, check, np.dtype(dtype)
        self.spans = spans = spans_of(data, models)
        self._bounds = shard_bounds(data, models, spans, data.shard.size)
        own = self._bounds[data.shard.rank : data.shard.rank + 2]
        self._firsts = np.searchsorted([span.part for span in spans], range(len(models)))
        self._records, self._sums = np.zeros(len(spans), SEGMENT), np.zeros((len(spans), 3))
        self._tables: list[dict[bool, ModelTables]] = [{} for _ in models]
        self._members: list[list[int]] = [[] for _ in models]
        self.segments: dict[int, Segment] = {}
        for number in range(*own):
            span = spans[number]
            sites, tables = data.parts[span.part], self._tables[span.part]
            if span.unseen not in tables:  # 1 less the chance of the unseen needs all the digits
                precision = np.float64 if span.unseen else dtype
                tables[span.unseen] = ModelTables(sites, models[span.part].categories, precision)
            record = self._records[number]
            self.segments[number] = Segment(record, sites, span, tables[span.unseen], cached)
            self._members[span.part].append(number)
        self._keep_patterns(False)

        self.frame = frame = np.zeros(1, FRAME)[0]
        frame["table"], frame["sums"] = self._records.ctypes.data, self._sums.ctypes.data
        frame["start"], frame["stop"] = own
        self._queue = np.empty(data.taxa, STEP)  # enough for a whole tree
        frame["queue"], frame["room"] = self._queue.ctypes.data, len(self._queue)
        frame["segments"], frame["taxa"] = len(spans), data.taxa
        frame["sites"], frame["shortest"] = data.total, shortest_branch(data)
        self.noise = frame["noise"] = 1e-7 + 4 * float(np.finfo(dtype).eps) * data.total
        self._exchange = None
        if data.shard.size > 1:
            self._exchange = _Exchange(data.shard, frame, self._sums, self._bounds)
            frame["exchange"] = self._exchange.address

        nodes = 2 * data.taxa - 2
        self.state = State(
            frame,
            *tree.copy(),
            facing=3 * np.arange(nodes),
            todo=np.zeros(3 * nodes, np.uint8),
            stack=np.empty(2 * nodes + 4, np.int64),
            order=np.empty(nodes - 1, np.int64),
            keys=np.zeros(nodes, np.int64),
            groups=data.constraint.groups if data.constraint else NO_GROUPS,
        )
        if data.constraint:
            self.state.keys[: data.taxa] = data.constraint.keys
        self._ranking = np.empty(_REGRAFTS), np.empty(_REGRAFTS, np.int64)
        self._pause = max(100, int(_PAUSE_SECONDS / work_seconds(data, models)))
        self._models = list(models)
        self.set_models(models)

    @property
    def models(self) -> Models:
        return tuple(self._models)

    @property
    def tree(self) -> Topology:
        """A copy of the tree as it is now."""
        return Topology(self.state.back, self.state.length).copy()

    @property
    def work(self) -> int:
        """The passes over the patterns so far: a clock that runs alike on every machine."""
        return int(self.frame["work"])

    def run(self, kernel: Callable[..., T], *arguments: Any) -> T:
        """Call a kernel on the state. Every kernel that reaches the loops is called this way."""
        self.check()
        result = flushed(kernel, self.state, *arguments)
        if self._exchange and self._exchange.failures:
            raise self._exchange.failures[0]
        return result

    def set_model(self, part: int, model: Model) -> None:
        """Give a partition another model with as many categories."""
        self._models[part] = model
        for tables in self._tables[part].values():
            tables.load(model)
        for number in self._members[part]:
            self.segments[number].load(model)
        self.state.facing[self.data.taxa :] = STALE

    def set_models(self, models: Iterable[Model]) -> None:
        for part, model in enumerate(models):
            self.set_model(part, model)

    def set_tree(self, tree: Topology, *, mark: int = 0, reach: int = 0) -> None:
        """Take another tree, and put the bits of `mark` where it differs from the last."""
        partials.adopt(self.state, tree.back, tree.length, reach, mark)

    def set_lengths(self, length: Array) -> None:
        """Take other lengths, brought within the bounds. Polytomies stay."""
        bounded = np.clip(length, self.frame["shortest"], LONGEST)
        self.set_tree(Topology(self.state.back, np.where(self.state.length == 0, 0.0, bounded)))

    def evaluate(self) -> float:
        """The log-likelihood, computed from nothing."""
        return self.run(partials.evaluate)

    def part_values(self) -> Array:
        """Each partition's log-likelihood, computed from nothing."""
        self.evaluate()
        return np.add.reduceat(self._sums[:, 0], self._firsts)

    def class_logs(self, parts: Iterable[int]) -> dict[int, Array]:
        """For this shard's segments of these partitions, (categories, patterns) log-likelihoods."""
        wanted = [number for part in parts for number in self._members[part]]
        self.run(partials.evaluate_classes, np.array(wanted, np.int64))
        return {
            number: self.segments[number].by_pattern[: self._categories(number)].copy()
            for number in wanted
        }

    def _categories(self, number: int) -> int:
        return self._models[self.spans[number].part].categories

    def gathered(self, table: Array) -> Array:
        """A table with a row for each segment, once the other shards' rows are filled in."""
        self.data.shard.fill(table, self._bounds, self.work)
        return table

    def by_partition(self, table: Array) -> Array:
        """The `gathered` rows of each partition, summed in order."""
        return np.add.reduceat(self.gathered(table), self._firsts)

    def _keep_patterns(self, wanted: bool) -> None:
        self._records["keeping"] = wanted | (self._records["unseen"] > 0)

    def pattern_logs(self, end: int) -> tuple[Array, Array]:
        """The log-likelihoods of this shard's patterns, from the partials at a branch.

        Also gives the correction of each of its `unseen` segments, which no resampling changes.
        """
        self._keep_patterns(True)
        try:
            self.run(partials.value_at, end)
        finally:
            self._keep_patterns(False)
        seen = [s.by_pattern[0] for s in self.segments.values() if not s.span.unseen]
        unseen = [number for number, s in self.segments.items() if s.span.unseen]
        return np.concatenate([*seen, []]), self._sums[unseen, 0]

    def sweep(self, tolerance: float) -> float:
        """Fit every length once. Gives the log-likelihood."""
        self.state.todo[:] |= FIT
        return self.run(partials.fit_lengths, tolerance, math.inf)

    def settle(self, effort: Effort) -> float:
        """Fit the lengths marked FIT, and those that this disturbs. Gives the log-likelihood."""
        return self.run(partials.fit_lengths, effort.tolerance, 5 * effort.gain)

    def climb(self, effort: Effort, *, everywhere: bool = False) -> float:
        """Make moves at the marked branches until none gains. Gives the log-likelihood."""
        if everywhere:
            self.state.todo.fill(EVERYTHING)
        while True:
            self.settle(effort)
            if self.run(moves.nni_pass, effort, self._pause):
                continue
            if effort.radius < 2 or not self.run(
                moves.spr_pass, effort, self._pause, *self._ranking
            ):
                self.state.todo.fill(0)
                return self.settle(effort)


def _in_turns(data: Data, models: Models, tree: Topology, value: Callable[[Workspace], T]) -> T:
    """A value that takes one evaluation, with only some of the segments in memory at a time."""
    turns = -(-workspace_bytes(data, models, cached=False) // _TURN_BYTES)
    shard = InTurn(min(turns, len(spans_of(data, models))))
    for rank in range(shard.size):
        shard.rank = rank
        found = value(Workspace(replace(data, shard=shard), models, tree, cached=False))
    return found


def evaluated(data: Data, models: Models, tree: Topology) -> float:
    """`Workspace.evaluate` in little memory."""
    return _in_turns(data, models, tree, Workspace.evaluate)


def evaluated_parts(data: Data, models: Models, tree: Topology) -> Array:
    """`Workspace.part_values` in little memory."""
    return _in_turns(data, models, tree, Workspace.part_values)
