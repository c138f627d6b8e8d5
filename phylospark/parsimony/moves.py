"""SPR and TBR moves, scored from the stored sets without touching the tree.

Cutting a branch leaves two halves. A *walk* goes outwards from the cut through one half, and
prices each branch as the place for the other half: those are the SPR moves. Prices rise with
the distance, so a walk turns back where they pass a limit. A TBR move takes a place from each
walk. Every price is exact; with no limits the walks cover the whole neighbourhood.
"""

from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.parsimony.fitch import int64, join, link_cost, step
from phylospark.parsimony.rings import UNLIMITED, Rings, insert, mark, refresh, substitute

# The columns of a table of places.
AHEAD = 0  # the end of the place's branch that is away from the cut
BEHIND = 1  # the row that holds the set of the rest of the half
FROM = 2  # the place before this one on the walk, or -1
COST = 3
PAIRED = 4  # scratch: lists the places that TBR tries
COLUMNS = 5
STAY = int64(-1)
NOISE_SIZE = 4096


class Scope(NamedTuple):
    """How far to look. Slacks are in standard deviations, sqrt(steps + 1), of the cut branch."""

    slack: float  # a walk turns back at places that cost this much more than the present one
    pair_slack: float  # the same for the two places of a TBR move together; below 0, SPR only
    reach: int  # the most places on a walk


class Chance(NamedTuple):
    """Gumbel noise. The least of `cost - temperature * noise` is a draw by Boltzmann weight."""

    noise: Array  # (NOISE_SIZE,) float64
    offset: int
    temperature: float


@kernel(inline=True, allocates=False)
def _walk(tree: Rings, places: Array, end: int, first: int, limit: int, reach: int) -> int:
    """List the places on the side of `end` from `first` on, and return where the list ends.

    The first two entries are the present place, seen in each direction.
    """
    turn, sets = tree.turn, tree.sets
    if turn[end] < 0:
        return first + 2
    left, right = turn[end] ^ 1, turn[turn[end]] ^ 1
    places[first, AHEAD], places[first, BEHIND], places[first, FROM] = left, right, -1
    places[first + 1, AHEAD], places[first + 1, BEHIND], places[first + 1, FROM] = right, left, -1
    head, tail, tried = first, first + 2, 0
    while head < tail and tail - first < reach:
        here, behind = places[head, AHEAD], places[head, BEHIND]
        if turn[here] >= 0:
            ahead, aside = int64(turn[here] ^ 1), int64(turn[turn[here]] ^ 1)
            for _ in range(2):
                row = len(turn) + tail
                cost = step(sets, row, behind, aside, ahead, end ^ 1)
                places[tail, AHEAD], places[tail, BEHIND] = ahead, row
                places[tail, FROM], places[tail, COST] = head, cost
                tail += cost <= limit
                ahead, aside = aside, ahead
            tried += 2
        head += 1
    tree.operations[0] += tried
    return tail


@kernel(inline=True, allocates=False)
def _noisy(chance: Chance, cost: int, draw: int) -> float:
    return cost - chance.temperature * chance.noise[(chance.offset + draw) & (NOISE_SIZE - 1)]


@kernel(allocates=False)
def _best_pair(
    tree: Rings, places: Array, spans: tuple[int, int], limits: tuple[int, int], chance: Chance
) -> tuple[float, int, int, int]:
    """The best TBR move: its noisy cost, its cost, and its place in each half.

    `limits` are for the cost of a move, and for the sum of its two SPR costs.
    """
    (middle, last), (limit, pair_limit) = spans, limits
    listed = split = 0
    for place in range(2, last):
        if not middle <= place < middle + 2 and places[place, COST] <= pair_limit - limit:
            row = places[place, BEHIND]  # now becomes the half's set, if rooted at this place
            join(tree.sets, row, row, places[place, AHEAD])
            places[listed, PAIRED] = place
            listed += 1
            split += place < middle
    best, tried = (np.inf, limit, STAY, STAY), 0
    for i in range(split):
        a = places[i, PAIRED]
        for j in range(split, listed):
            b = places[j, PAIRED]
            if places[a, COST] + places[b, COST] <= pair_limit:
                ceiling = limit + int(4 * chance.temperature)
                cost = link_cost(tree.sets, places[a, BEHIND], places[b, BEHIND], ceiling)
                tried += 1
                value = _noisy(chance, cost, last + tried)
                if cost <= ceiling and value < best[0]:
                    best = value, cost, a, b
    tree.operations[0] += listed + tried // 2
    return best


@kernel(allocates=False)
def _regraft(turn: Array, stale: Array, places: Array, end: int, place: int) -> None:
    """Move the node of `end` to a place of its walk, and mark the nodes on the way as stale."""
    target, start = places[place, AHEAD] ^ 1, place
    while places[start, FROM] >= 0:
        start = places[start, FROM]
        mark(turn, stale, places[start, AHEAD])
    spare, kept = places[start, AHEAD] ^ 1, places[start, BEHIND] ^ 1
    substitute(turn, spare ^ 1, kept)
    insert(turn, end, spare, target)
    stale[kept] = True
    mark(turn, stale, end)


@kernel(allocates=False)
def sweep(
    tree: Rings,
    places: Array,
    branches: Array,
    scope: Scope,
    noise: Array,
    offset: int,
    heat: Array,
) -> int:
    """At each temperature in `heat`, cut each branch and make a move. Returns the change in steps.

    At temperature 0 that is the best move, if it saves steps.
    """
    change = 0
    for temperature in heat:
        for branch in branches:
            end = 2 * branch
            now = link_cost(tree.sets, end, end ^ 1, UNLIMITED)
            spread = np.sqrt(now + 1.0)
            limit = now + int(scope.slack * spread)
            middle = last = 0
            for side in range(2):
                middle = last
                last = _walk(tree, places, end + side, middle, limit, scope.reach)

            chance = Chance(noise, offset, temperature)
            offset += last + 1
            value, cost, a, b = _noisy(chance, now, 0), now, STAY, STAY
            for place in range(2, last):
                drawn = _noisy(chance, places[place, COST], place)
                if drawn < value and not middle <= place < middle + 2:
                    value, cost = drawn, places[place, COST]
                    a, b = (place, STAY) if place < middle else (STAY, place)
            if scope.pair_slack >= 0 and middle > 2 and last > middle + 2:
                limits = now, 2 * now + int(scope.pair_slack * spread)
                pair = _best_pair(tree, places, (middle, last), limits, chance)
                if pair[0] < value:
                    value, cost, a, b = pair

            if a != STAY:
                _regraft(tree.turn, tree.stale, places, end, a)
            if b != STAY:
                _regraft(tree.turn, tree.stale, places, end + 1, b)
            if a != STAY or b != STAY:
                refresh(tree, end)
                change += cost - now
        tree.operations[0] += 2 * len(branches)
    return change
