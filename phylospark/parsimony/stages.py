"""The search strategies, as the map and reduce steps of one iteration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array, weighted_spans
from phylospark.engine.checkpoint import TracePoint
from phylospark.engine.memory import executor_room
from phylospark.engine.runner import Engine, Shared
from phylospark.engine.search import Method, Round, record_rounds
from phylospark.parsimony import heuristics
from phylospark.parsimony.decomposition import decompose
from phylospark.parsimony.heuristics import Finds, harvest, task_budget
from phylospark.parsimony.merger import merge_all
from phylospark.parsimony.problem import Problem
from phylospark.parsimony.regions import contested_sites
from phylospark.parsimony.scoring import branch_changes
from phylospark.parsimony.searcher import Meter, Searcher, check_rings
from phylospark.parsimony.shapes import Shape, from_rings, to_rings

# Each use of random numbers in an iteration has its own stream.
_DRIVER, _WHOLE, _PART = range(3)
_SMALL_BYTES = 10**8  # a task that needs less is not worth asking the executors about


class State(NamedTuple):
    best: Finds
    guides: list[Array]  # the trees from which the next iteration starts


@dataclass
class Strategy(Method[State]):
    """What all strategies share: the start, the stopping rule and the checkpoint."""

    engine: Engine
    problem: Problem

    @cached_property
    def tips(self) -> Shared[Array]:
        return self.engine.share(self.problem.tips)

    def close(self) -> None:
        if "tips" in vars(self):
            self.engine.release(self.tips)

    def start(self, round: Round) -> State:
        if self.problem.task_bytes > _SMALL_BYTES:
            at_once = min(round.width, self.engine.cores // self.engine.grid[0])
            self.problem.check_memory(at_once, executor_room(self.engine))
        rng, given = round.rng(_DRIVER), self.problem.start
        with self.engine.progress.stage("Building a starting tree"):
            turn = None if given is None else to_rings(given, rng)
            searcher = Searcher(self.problem.tips, rng, Meter(), turn)
            if given is None:
                searcher.settle()
        return State(Finds.of(searcher), [searcher.turn()])

    def score(self, state: State) -> int:
        return state.best.steps + self.problem.sites.fixed_steps

    def optimal(self, state: State) -> bool:
        return len(self.problem.tips) < 4 or state.best.steps == self.problem.sites.least_steps

    def last_round(self, state: State, trace: Sequence[TracePoint]) -> float:
        """Six idle iterations, or half as many as it took to reach the score if that is more."""
        record = record_rounds(trace)[-1]
        return record + max(6, record // 2)

    def closing_seconds(self, state: State) -> float:
        return self.problem.output_seconds(len(state.best.trees))

    def save(self, state: State) -> Mapping[str, Array]:
        return {
            "steps": np.array(state.best.steps),
            "trees": np.array(list(state.best.trees.values())),
            "signatures": np.array(list(state.best.trees), np.int64),
            "guides": np.array(state.guides),
        }

    def load(self, arrays: Mapping[str, Array]) -> State:
        trees, guides = list(arrays["trees"]), list(arrays["guides"])
        for turn in [trees[0], guides[0], *trees[1:], *guides[1:]]:
            check_rings(turn, len(self.problem.tips))
        found = dict(zip(arrays["signatures"].tolist(), trees, strict=True))
        return State(Finds(int(arrays["steps"]), found), guides)

    def _with(self, best: Finds, results: Sequence[Finds]) -> Finds:
        for finds in results:
            best = best.joined(finds, self.problem.max_trees)
        return best


class Ratchet(Strategy):
    """The base search alone: `width` independent ratchets."""

    def advance(self, state: State, round: Round) -> State:
        chains = [(i, state.guides[i % len(state.guides)]) for i in range(round.width)]
        task = partial(_ratchet_task, self.tips, round, state.best.steps)
        results = self.engine.map(task, chains, "Searching the whole tree")
        return State(self._with(state.best, results), [finds.first for finds in results])


def _ratchet_task(tips: Shared[Array], round: Round, record: int, item: tuple[int, Array]) -> Finds:
    number, turn = item
    searcher = Searcher(tips.value, round.rng(_WHOLE, number), Meter(round.check), turn)
    heuristics.ratchet(searcher, task_budget(tips.value))
    return harvest(searcher, record)


class Dcm3(Strategy):
    """PRec-I-DCM3 (Coarfa, Dotsenko, Mellor-Crummey, Nakhleh and Roshan), on the base search."""

    def advance(self, state: State, round: Round) -> State:
        guide = from_rings(state.guides[0])
        lengths = branch_changes(self.problem.alignment, guide)
        problems = decompose(guide, lengths, self.problem.max_subproblem)

        leaves = [(i, problem.guide) for i, problem in enumerate(problems) if not problem.parts]
        leaves.sort(key=lambda leaf: -len(leaf[1].parent))
        sizes = [len(shape.parent) for _, shape in leaves]
        # Subproblems too small to be worth a task each go in batches.
        spans = weighted_spans(sizes, sum(sizes) / (8 * self.engine.cores))
        task = partial(_solve_subproblems, self.tips, round, sum(sizes))
        batches = self.engine.map(task, [leaves[a:b] for a, b in spans], "Solving subproblems")
        solved = {number: shape for batch in batches for number, shape in batch}

        rng = round.rng(_DRIVER)
        for number, problem in reversed(list(enumerate(problems))):
            if problem.parts:
                merged = merge_all([solved.pop(part) for part in problem.parts])
                # The whole tree keeps its polytomies, for each task to resolve its own way.
                solved[number] = (
                    from_rings(to_rings(merged, rng), merged.taxa) if number else merged
                )
                round.check()

        whole = partial(_search_merged, self.tips, round, state.best.steps, solved[0])
        results = self.engine.map(whole, range(round.width), "Searching the whole tree")
        winner = min(results, key=lambda finds: finds.steps)
        return State(self._with(state.best, results), [winner.first])


def _solve_subproblems(
    tips: Shared[Array], round: Round, all_nodes: int, batch: list[tuple[int, Shape]]
) -> list[tuple[int, Shape]]:
    solved = []
    for number, guide in batch:
        rng, taxa = round.rng(_PART, number), guide.taxa
        own = contested_sites(tips.value, taxa)
        searcher = Searcher(own, rng, Meter(round.check), to_rings(guide, rng))
        # Together the subproblems get as much work as the searches of the whole tree.
        share = round.width * len(guide.parent) / all_nodes
        heuristics.ratchet(searcher, int(share * task_budget(tips.value)))
        solved.append((number, from_rings(searcher.turn(), taxa)))
    return solved


def _search_merged(
    tips: Shared[Array], round: Round, record: int, merged: Shape, number: int
) -> Finds:
    turn = to_rings(merged, round.rng(_PART, number, 0))
    return _ratchet_task(tips, round, record, (number, turn))


class Fusing(Strategy):
    """Each task shakes the best tree and its sectors, and the driver fuses what they return."""

    def advance(self, state: State, round: Round) -> State:
        task = partial(_explore_task, self.tips, round, state.best.steps, state.guides[0])
        results = self.engine.map(task, range(round.width), "Searching the whole tree")
        ranked = sorted(results, key=lambda finds: finds.steps)
        fused = Searcher(self.problem.tips, round.rng(_DRIVER), Meter(round.check), ranked[0].first)
        for finds in ranked[1:]:
            fused.fuse(finds.first)
        return State(self._with(state.best, [*results, Finds.of(fused)]), [fused.turn()])


def _explore_task(
    tips: Shared[Array], round: Round, record: int, turn: Array, number: int
) -> Finds:
    searcher = Searcher(tips.value, round.rng(_WHOLE, number), Meter(round.check), turn)
    heuristics.explore(searcher, task_budget(tips.value))
    return harvest(searcher, record)


STRATEGIES: dict[str, type[Strategy]] = {"fusing": Fusing, "dcm3": Dcm3, "ratchet": Ratchet}
