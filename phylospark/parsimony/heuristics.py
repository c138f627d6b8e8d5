"""What a task does with its tree and its budget of work."""

from dataclasses import dataclass, field

import numpy as np

from phylospark.core.arrays import Array
from phylospark.parsimony.lanes import BITS
from phylospark.parsimony.searcher import EVERYWHERE, NEAR, WIDE, Searcher, operation_work

_PLATEAU = np.array([0.02])  # too cold to accept a step, but it breaks ties at random
_PLATEAU_SWEEPS = 25


@dataclass
class Finds:
    """The shortest trees that were met, by `Searcher.signature`, in the order of finding."""

    steps: int
    trees: dict[int, Array] = field(default_factory=dict)

    @property
    def first(self) -> Array:
        return next(iter(self.trees.values()))

    @classmethod
    def of(cls, searcher: Searcher) -> "Finds":
        return cls(searcher.steps, {searcher.signature(): searcher.turn()})

    def joined(self, other: "Finds", most: int | None = None) -> "Finds":
        """The shorter ones, or at a tie the first `most` of both."""
        steps = min(self.steps, other.steps)
        trees: dict[int, Array] = {}
        for finds in (self, other):
            for signature, turn in finds.trees.items() if finds.steps == steps else ():
                trees.setdefault(signature, turn)
        return Finds(steps, dict(list(trees.items())[:most]))


def task_budget(tips: Array) -> int:
    """The work of one task: a second or two, but less for small data and more for very large."""
    sweep = len(tips) * operation_work(tips)
    return min(100_000 * sweep, 2 * 10**9 + 10_000 * sweep)


def reweight(searcher: Searcher, share: float) -> None:
    """The ratchet's kick: climb without a random share of the sites, then with all of them."""
    tips = searcher.tips
    dropped = searcher.rng.random((tips.shape[1], 1, BITS)) < share
    searcher.use_tips(tips | np.packbits(dropped, axis=2, bitorder="little").view(np.uint64))
    searcher.climb(NEAR)
    searcher.use_tips(tips)
    searcher.climb(NEAR)


def ratchet(searcher: Searcher, budget: int) -> None:
    """The base search: TBR and Nixon's (1999) ratchet. It ends on the shortest tree that it met."""
    until = searcher.meter.work + budget
    searcher.settle()
    best, least = searcher.turn(), searcher.steps
    while searcher.meter.work < until:
        reweight(searcher, searcher.rng.uniform(0.05, 0.35))
        if searcher.steps <= least:
            searcher.climb(WIDE)
            best, least = searcher.turn(), searcher.steps
    searcher.load(best)


def shake(searcher: Searcher) -> None:
    """Kick the tree, cool it, and fuse the result with what it was. It never ends longer."""
    before, steps, rng = searcher.turn(), searcher.steps, searcher.rng
    reweight(searcher, rng.uniform(0.1, 0.5))
    searcher.anneal(NEAR, np.linspace(0.7, 0.2, 10))
    searcher.climb(WIDE)
    if searcher.steps > steps:
        after = searcher.turn()
        searcher.load(before)
        before = after
    searcher.fuse(before)


def explore(searcher: Searcher, budget: int) -> None:
    until = searcher.meter.work + budget
    while searcher.meter.work < until:
        shake(searcher)


def harvest(searcher: Searcher, record: int) -> Finds:
    """Finish a task. If its tree rivals the record, polish it and look for its equals."""
    budget = task_budget(searcher.tips)
    if searcher.steps < record and 20 * searcher.taxa**2 * operation_work(searcher.tips) < budget:
        searcher.climb(EVERYWHERE)
    finds, until = Finds.of(searcher), searcher.meter.work + budget // 50
    for _ in range(_PLATEAU_SWEEPS):
        if searcher.steps > record or searcher.meter.work > until:
            break
        searcher.anneal(NEAR, _PLATEAU)
        finds = finds.joined(Finds.of(searcher))
    return finds
