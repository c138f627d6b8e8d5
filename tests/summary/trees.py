"""Simulated collections, and plain definitions to check results against."""

from collections import defaultdict

import numpy as np

from phylospark import read_trees

_TRIPLETS = ("((a{0},b{0}),c{0})", "((a{0},c{0}),b{0})", "((b{0},c{0}),a{0})")


def chain(rng, trees, chances, stay=0.0):
    """A Markov chain over trees of independent triplets; `chances` is (triplets, 3).

    A triplet keeps its shape with chance `stay`, so its autocorrelation at lag k is stay ** k.
    """
    bounds = np.cumsum(chances, axis=1)[:, :2]
    draws = (rng.random((trees, len(bounds), 1)) > bounds).sum(axis=2)
    fresh = rng.random(draws.shape) >= stay
    latest = np.maximum.accumulate(fresh * np.arange(trees)[:, None], axis=0)
    shapes = [[shape.format(i) for shape in _TRIPLETS] for i in range(len(bounds))]
    return [
        "(" + ",".join(shapes[i][state] for i, state in enumerate(row)) + ",x,y);"
        for row in np.take_along_axis(draws, latest, axis=0).tolist()
    ]


def random_tree(rng, taxa, polytomies=0.2):
    """Newick with lengths, children in any order, and a root of any degree."""
    parts = [f"t{i}" for i in range(taxa)]
    while len(parts) > 1:
        rng.shuffle(parts)
        size = min(len(parts), 3 if rng.random() < polytomies else 2)
        children = ",".join(f"{part}:{rng.random():.5f}" for part in parts[-size:])
        parts[-size:] = [f"({children})"]
    return parts[0] + ";"


def write(folder, runs, names=None):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in names or [f"run{i + 1}.t" for i in range(len(runs))]]
    for path, trees in zip(paths, runs, strict=True):
        path.write_text("\n".join(trees) + "\n")
    return paths


def branches(tree, rooted=False):
    """{taxa: (label, length)}. Unrooted, a split is its side without the first taxon."""
    labels, everything = list(tree.labels), frozenset(tree.tip_names)
    below, found = defaultdict(set), {}
    for node, (parent, degree) in enumerate(zip(tree.parent[:-1], tree.degree, strict=False)):
        side = frozenset(below[node] if degree else [labels[node]])
        below[parent] |= side
        if not rooted and min(everything) in side:
            side = everything - side
        label, length = found.get(side, ("", 0.0))
        found[side] = label or (labels[node] if degree else ""), length + tree.length[node]
    return found


def inner(tree, rooted=False):
    """The branches that not every tree has."""
    most = len(tree.tips) - (1 if rooted else 2)
    return {side: value for side, value in branches(tree, rooted).items() if 1 < len(side) <= most}


def supports(tree, rooted=False):
    return {side: float(label) for side, (label, _) in inner(tree, rooted).items()}


def split_sets(path, rooted=False):
    return [set(inner(tree, rooted)) for tree in read_trees(path)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
