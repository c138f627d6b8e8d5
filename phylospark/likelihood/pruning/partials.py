"""Cached partial likelihoods on a tree, and the fitting of branch lengths.

Each inner node caches the partial of one of its three directions: the one that faces the *focus*,
the branch being worked on. A change at the focus spoils no partial beyond the nodes that it
touches, and moving the focus recomputes only the nodes on the way. Invariant: the children of a
node that faces some way face that node.
"""

import math
from typing import Any, NamedTuple

from phylospark.core.arrays import Array
from phylospark.core.jit import kernel
from phylospark.likelihood.pruning import segments
from phylospark.likelihood.pruning.segments import combine, derive
from phylospark.likelihood.topology import LONGEST, turn, walk

STALE = -1
# What remains to be tried at an end.
FIT, NNI, SPR = 1, 2, 4
EVERYTHING = FIT | NNI | SPR

_NEWTON_STEPS = 12
_SURE_STEP = 0.2
_GOLDEN = (3 - math.sqrt(5)) / 2


class State(NamedTuple):
    """A tree under work.

    Attributes:
        frame: one record of segments.FRAME.
        back, length: the Topology.
        facing: (nodes,) the end whose subtree the node's partial describes, or STALE.
        todo: (ends,) uint8, bits of FIT, NNI and SPR.
        stack, order: scratch for `focus` and for `walk`.
        keys: (nodes,) the constraint's key of the subtree that each partial describes.
        groups: the constraint's.
    """

    frame: Any
    back: Array
    length: Array
    facing: Array
    todo: Array
    stack: Array
    order: Array
    keys: Array
    groups: Array


@kernel(allocates=False)
def focus(state: State, end: int) -> None:
    """Make every partial face the branch of `end`."""
    frame, back, length, facing, _, stack, _, keys, _ = state
    stack[0], stack[1], top = end, back[end], 2
    while top:
        end = stack[top - 1]
        if facing[end // 3] == end:
            top -= 1
            continue
        a, b = back[turn(end)], back[turn(turn(end))]
        if facing[a // 3] == a and facing[b // 3] == b:
            combine(frame, end // 3, a // 3, length[a], b // 3, length[b])
            facing[end // 3], keys[end // 3] = end, keys[a // 3] ^ keys[b // 3]
        else:
            stack[top], stack[top + 1] = a, b
            top += 2


@kernel(allocates=False)
def project(state: State, end: int) -> None:
    """Prepare `derive` for the branch of `end`."""
    focus(state, end)
    segments.project(state.frame, end // 3, state.back[end] // 3)


@kernel(allocates=False)
def value_at(state: State, end: int) -> float:
    """The log-likelihood, from the partials at the branch of `end`."""
    project(state, end)
    return derive(state.frame, state.length[end])


@kernel(allocates=False)
def _plan(state: State, end: int) -> int:
    """Put the subtree of `end` into `order` for `_prune`, and give its size. Spoils every partial.

    It is a pre-order with the smaller child first, so `_prune` holds log2(taxa) partials at most.
    """
    frame, back, _, facing, _, size, order, _, _ = state
    count = walk(back, back[end], order)
    for i in range(count - 1, -1, -1):
        at = order[i]
        size[at // 3] = 1
        if at >= 3 * frame.taxa:
            size[at // 3] = size[back[turn(at)] // 3] + size[back[turn(turn(at))] // 3]
    order[0] = end
    for i in range(count):
        at = order[i]
        if at >= 3 * frame.taxa:
            a, b = back[turn(at)], back[turn(turn(at))]
            a, b = (a, b) if size[a // 3] <= size[b // 3] else (b, a)
            order[i + 1], order[i + 2 * size[a // 3]] = a, b
    for node in range(frame.taxa, len(facing)):
        facing[node] = STALE
    return count


@kernel(allocates=False)
def _prune(state: State, end: int) -> int:
    """The slot with the partial of the subtree of `end`, computed from nothing.

    Partials form a stack in the first few slots, which stay in the processor's cache.
    """
    frame, back, length, _, _, stack, order, _, _ = state
    top, free = 0, frame.taxa
    for i in range(_plan(state, end) - 1, -1, -1):
        end = order[i]
        slot = end // 3
        if slot >= frame.taxa:
            a, b, top = stack[top - 1], stack[top - 2], top - 2
            first = order[i + 1]
            other = turn(end) if back[first] != turn(end) else turn(turn(end))
            slot = free - (a >= frame.taxa) - (b >= frame.taxa)
            combine(frame, slot, a, length[first], b, length[other])
            free = slot + 1
        stack[top] = slot
        top += 1
    return stack[0]


@kernel(allocates=False)
def subtree(state: State, end: int) -> int:
    """The slot that holds the partial of the subtree of `end`. Leaves every other partial stale."""
    slot = _prune(state, end)
    segments.finish(state.frame)
    return slot


@kernel(allocates=False)
def evaluate(state: State) -> float:
    """The log-likelihood, from nothing. Fills no cache, and leaves every partial stale."""
    segments.project(state.frame, _prune(state, state.back[0]), 0)
    return derive(state.frame, state.length[0])


@kernel(allocates=False)
def evaluate_classes(state: State, wanted: Array) -> None:
    """Like `evaluate`, but these segments keep a value for each pattern and rate category."""
    segments.classes(state.frame, wanted, _prune(state, state.back[0]), 0, state.length[0])


@kernel(allocates=False)
def brent(frame: Any, start: float, value: float) -> tuple[float, float]:
    """Brent's (1973) search on the logarithm of the length. Never worse than `start`."""
    low, high = math.log(frame.shortest), math.log(LONGEST)
    x = second = third = math.log(start)
    second_value = third_value = value
    step = earlier = 0.0
    precision = 1e-4
    while max(x - low, high - x) > 2 * precision:
        r, q = (x - second) * (value - third_value), (x - third) * (value - second_value)
        vertex = ((x - second) * r - (x - third) * q) / (2 * (q - r))  # NaN without a parabola
        if abs(vertex) < abs(earlier) / 2 and low + precision < x + vertex < high - precision:
            earlier, step = step, vertex
        else:
            earlier = high - x if high - x > x - low else low - x
            step = _GOLDEN * earlier
        trial = x + math.copysign(max(abs(step), precision), step)
        found = derive(frame, math.exp(trial))
        if found > value:
            low, high = (x, high) if trial > x else (low, x)
            third, third_value, second, second_value = second, second_value, x, value
            x, value = trial, found
            continue
        low, high = (low, trial) if trial > x else (trial, high)
        if found >= second_value or second == x:
            third, third_value, second, second_value = second, second_value, trial, found
        elif found >= third_value or third == x or third == second:
            third, third_value = trial, found
    return math.exp(x), value


@kernel(inline=True, allocates=False)
def _newton_step(t: float, slope: float, curvature: float) -> float:
    """The next length to try.

    With k changes on a branch the log-likelihood is near k ln t - c t, so t * slope is near a
    straight line: Newton's method finds its root in far fewer steps than that of the slope.
    """
    bend = -curvature * t
    if slope < 0 and bend * t < 0.25 and bend < -slope:
        return 0.0  # no site needs a change here
    if bend > 2 * slope:
        return t * bend / (bend - slope)
    return t + max(t, slope * t / bend) if bend > 0 else 4 * t


@kernel(allocates=False)
def newton(frame: Any, t: float, tolerance: float) -> tuple[float, float, float]:
    """The best length of the projected branch, its log-likelihood, and the gain over `t`.

    Stops when a step promises less than `tolerance`. If that does not happen, or happens below
    a point already seen, Brent's method takes over.
    """
    first = value = derive(frame, t)
    best, best_value = t, value
    low, high = 0.0, math.inf
    for _ in range(_NEWTON_STEPS):
        low, high = (t, high) if frame.slope > 0 else (low, t)
        trial = min(max(_newton_step(t, frame.slope, frame.curvature), frame.shortest), LONGEST)
        if frame.slope * (trial - t) < 2 * tolerance:
            if value < best_value - frame.noise:
                break
            if abs(trial - t) < _SURE_STEP * t:  # so short that its gain need not be measured
                value, t = value + frame.slope * (trial - t) / 2, trial
            return t, value, value - first
        t = (
            trial
            if low < trial < high
            else math.sqrt(max(low, frame.shortest) * min(high, LONGEST))
        )
        value = derive(frame, t)
        if value > best_value:
            best, best_value = t, value
    best, best_value = brent(frame, best, best_value)
    return best, best_value, best_value - first


@kernel(allocates=False)
def fit_branch(state: State, end: int, tolerance: float) -> tuple[float, float]:
    """Fit one length. Gives the tree's log-likelihood and the gain."""
    project(state, end)
    if state.length[end] == 0:
        return derive(state.frame, 0.0), 0.0
    length, value, gain = newton(state.frame, state.length[end], tolerance)
    state.length[end] = state.length[state.back[end]] = length
    return value, gain


@kernel(allocates=False)
def mark(state: State, node: int, reach: int, bits: int) -> None:
    """Put `bits` on the branches of a node, and on those up to `reach` branches further out."""
    back, todo, stack, tips = state.back, state.todo, state.stack, 3 * state.frame.taxa
    count = 3 if 3 * node >= tips else 1
    for i in range(count):
        stack[i] = back[3 * node + i]
    done = 0
    for distance in range(reach + 1):
        for i in range(done, count):
            end, done = stack[i], i + 1
            todo[end] |= bits
            todo[back[end]] |= bits
            if end >= tips and distance < reach:
                stack[count], stack[count + 1] = back[turn(end)], back[turn(turn(end))]
                count += 2


@kernel(inline=True, allocates=False)
def take(state: State, end: int, bit: int) -> bool:
    """Whether a branch has this bit, which is cleared at both its ends."""
    wanted = (state.todo[end] | state.todo[state.back[end]]) & bit
    state.todo[end] &= ~bit
    state.todo[state.back[end]] &= ~bit
    return wanted != 0


@kernel(allocates=False)
def fit_lengths(state: State, tolerance: float, ripple: float) -> float:
    """Fit the branches marked FIT. One that gains over `ripple` marks its neighbours again.

    Gives the log-likelihood.
    """
    count = walk(state.back, 0, state.order)
    value, again = math.nan, True
    while again:
        again = False
        for i in range(count):
            end = state.order[i]
            if take(state, end, FIT):
                value, gain = fit_branch(state, end, tolerance)
                if gain > ripple:
                    mark(state, end // 3, 0, FIT)
                    mark(state, state.back[end] // 3, 0, FIT)
                    again = take(state, end, FIT)
    return value_at(state, max(state.facing[state.frame.taxa], 0)) if math.isnan(value) else value


@kernel(allocates=False)
def _spoil(back: Array, facing: Array, end: int) -> None:
    """Drop the partials that depend on an end: its node's, and all from there to the focus."""
    while facing[end // 3] != STALE and facing[end // 3] != end:
        onward = facing[end // 3]
        facing[end // 3] = STALE
        end = back[onward]


@kernel(allocates=False)
def adopt(state: State, back: Array, length: Array, reach: int, bits: int) -> None:
    """Become another tree, keeping the partials that the two share. Marks the nodes that differ."""
    taxa = state.frame.taxa
    for end in range(3 * taxa, len(back)):
        if state.back[end] != back[end] or state.length[end] != length[end]:
            _spoil(state.back, state.facing, end)
    count = 0
    for node in range(taxa, len(back) // 3):
        moved = False
        for end in range(3 * node, 3 * node + 3):
            moved |= state.back[end] != back[end]
        state.order[count] = node
        count += moved
    for end in range(len(back)):
        state.back[end], state.length[end] = back[end], length[end]
    for i in range(count):
        mark(state, state.order[i], reach, bits)
