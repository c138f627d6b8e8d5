"""A sector's own data: its taxa's characters, and the rest of the tree as fixed partials."""

from dataclasses import replace

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.tree import tree_from_parents
from phylospark.likelihood.data.sites import Data, Rim, Sites
from phylospark.likelihood.models.model import Model, Models
from phylospark.likelihood.pruning import partials
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.sectors.cutting import Sector
from phylospark.likelihood.topology import Topology, inner_ends, preorder, restricted, subtree_keys
from phylospark.search.constraints import Constraint

_PLAUSIBLE = 0.05  # a rim allows the states that are this likely, beside its likeliest
_POOLED = 96  # patterns that stand for the unvarying ones of a partition


def sector_data(space: Workspace, sector: Sector) -> Data:
    """Under the workspace's models, the sector's tree has the whole tree's likelihood on these.

    The workspace needs no cache: the rims cost one pass over the rest of the tree.
    """
    data, tips = space.data, sector.outer // 3
    rims = np.flatnonzero(tips >= data.taxa)
    found = [_partials(space, end) for end in sector.outer[rims].tolist()]
    parts = []
    for part, sites in enumerate(data.parts):
        codes = sites.codes[np.minimum(tips, data.taxa - 1)]
        codes[rims] = len(sites.alphabet.masks) - 1
        held = [i for i, own in enumerate(found) if part in own]
        rim = None
        if held:
            invariant = [s.invariant for s in space.segments.values() if s.span.part == part]
            values = np.array([found[i][part] for i in held])
            rim = Rim(rims[held], values, np.concatenate(invariant))
        parts.append(Sites(codes, sites.weights, sites.alphabet, rim))
    return Data(tuple(parts), data.constraint and _within(data.constraint, space.tree, sector))


def _within(constraint: Constraint, tree: Topology, sector: Sector) -> Constraint | None:
    """What a constraint asks of a sector. A rim is free if all the taxa behind it are."""
    keys = subtree_keys(tree, constraint.keys)[sector.outer]
    if len(rows := np.flatnonzero(keys)) < 4:
        return None
    own = restricted(sector.own_tree(tree), rows)
    ends = inner_ends(own)
    held = ends[np.isin(subtree_keys(own, keys[rows])[ends], constraint.groups)]
    if not len(held):
        return None
    # The constraint's tree has the tips, a node for each branch that is held, and a root.
    number = np.full(2 * len(rows) - 2, -1)
    number[[*range(len(rows)), *held // 3, own.back[0] // 3]] = range(len(rows) + len(held) + 1)
    parent = np.full(len(rows) + len(held) + 1, -1)
    for end in [0, *preorder(own)[1:].tolist()]:
        node, above = end // 3, number[own.back[end] // 3]
        if number[node] < 0:
            number[node] = above
        else:
            parent[number[node]] = above
    labels = [*map(str, rows), *[""] * (len(held) + 1)]
    splits = tree_from_parents(parent, np.full(len(parent), np.nan), labels, rooted=False)
    names = [str(tip) for tip in range(len(keys))]
    return Constraint(splits, np.array(splits.tip_names, np.int64), names)


def _partials(space: Workspace, end: int) -> dict[int, Array]:
    """The subtree of an end, in each partition that has data there."""
    slot = space.run(partials.subtree, end)
    pieces: dict[int, list[Array]] = {}
    for segment in space.segments.values():
        values, length = segment.partial(slot)
        if values is not None:
            if length:
                values[:, :-1] = _changes(space.models[segment.span.part], length) @ values[:, :-1]
            pieces.setdefault(segment.span.part, []).append(values)
    return {part: np.concatenate(own, axis=-1) for part, own in pieces.items()}


def _changes(model: Model, length: float) -> Array:
    """(categories, states, states) the chance of each change along a branch."""
    values, vectors = model.eigensystem()
    terms = np.expm1(length * model.rate_classes()[1][:, None, None] * values)
    change = (vectors * terms) @ (vectors.T * model.frequencies)
    return np.maximum(np.eye(len(values)) + change, 0)


def _rim_masks(rim: Rim) -> Array:
    """(tips, patterns) the mask of the plausible states."""
    powers = rim.partials[:, :, -1:]
    chances = (rim.partials[:, :, :-1] * np.exp2(powers - powers.max(1, keepdims=True))).sum(1)
    allowed = chances >= _PLAUSIBLE * chances.max(1, keepdims=True)
    bits = np.uint32(1) << np.arange(chances.shape[1], dtype=np.uint32)
    return (allowed * bits[:, None]).sum(1, dtype=np.uint32)


def _pooled_weights(sites: Sites) -> Array:
    """The weights with those of the unvarying patterns given to an even sample of them."""
    masks, common = sites.alphabet.masks, sites.common_states.copy()
    for own in _rim_masks(sites.rim) if sites.rim else ():
        # A rim in doubt between states says something of where a subtree belongs.
        common &= np.where((np.bitwise_count(own) == 1) | (own == masks[-1]), own, 0)
    quiet = np.flatnonzero(common)
    if len(quiet) < 2 * _POOLED:
        return sites.weights
    gaps = (sites.codes >= sites.alphabet.missing).sum(axis=0, dtype=np.int32)
    quiet = quiet[np.lexsort((gaps[quiet], common[quiet]))]
    # A pattern with few taxa tells little, so it has less chance to be drawn, and then more weight.
    shares = np.cumsum(sites.weights[quiet] * (sites.taxa + 1 - gaps[quiet]) ** 0.5)
    strata = ((shares - 0.5) * (_POOLED / shares[-1])).astype(np.int64)
    firsts = np.flatnonzero(np.diff(strata, prepend=-1))
    running = np.cumsum(sites.weights[quiet])
    totals = np.add.reduceat(sites.weights[quiet], firsts)
    middles = np.searchsorted(running, np.cumsum(totals) - totals / 2)
    weights = np.where(common, 0, sites.weights)
    weights[quiet[middles]] = totals
    return weights


def pooled(data: Data, models: Models) -> Data:
    """A sector's data with the sites that vary nowhere in it pooled. Its likelihood is rough.

    Such sites bear on the lengths, but hardly on the topology. Gives `data` if little is saved.
    """
    parts = []
    for sites, model in zip(data.parts, models, strict=True):
        weights = sites.weights if model.ascertained else _pooled_weights(sites)
        if not (kept := weights > 0).all():
            rim = sites.rim and Rim(sites.rim.tips, *(own[..., kept] for own in sites.rim[1:]))
            sites = replace(sites.reweighted(weights), rim=rim)
        parts.append(sites)
    fewer = data.with_parts(parts)
    return fewer if fewer.patterns < 0.8 * data.patterns else data


def as_characters(data: Data) -> Data:
    """For parsimony: each rim as a taxon that has the states of which it is sure."""
    parts = []
    for sites in data.parts:
        codes = sites.codes.copy()
        if sites.rim:
            masks = _rim_masks(sites.rim)[:, : codes.shape[1]]
            sure = np.bitwise_count(masks) == 1
            codes[sites.rim.tips] = np.where(
                sure, np.bitwise_count(masks - 1), codes[sites.rim.tips]
            )
        parts.append(Sites(codes, sites.weights, sites.alphabet))
    return data.with_parts(parts)
