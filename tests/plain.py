"""Plain definitions on nested tuples, to check the fast code against.

A node is (name or list of children, length).
"""

import math

import numpy as np


def random_tree(rng, names, polytomies=0.2, unary=0.1):
    nodes = [(name, _length(rng)) for name in names]
    while len(nodes) > 1:
        rng.shuffle(nodes)
        size = rng.randint(3, 5) if rng.random() < polytomies else 2
        nodes[-size:] = [(nodes[-size:], _length(rng))]
        if rng.random() < unary:
            nodes[-1] = ([nodes[-1]], _length(rng))
    return nodes[0]


def _length(rng):
    return rng.choice([0.0, 1.0, -0.5, rng.random(), rng.random(), rng.random() * 1e-9])


def newick(node, tip=str):
    below, length = node
    inside = (
        tip(below) if isinstance(below, str) else f"({','.join(newick(c, tip) for c in below)})"
    )
    return f"{inside}:{length!r}"


def branches(tree, taxa, rooted):
    """Each split (or clade) of the tree restricted to `taxa`, tips included, with its length."""
    taxa, found = frozenset(taxa), {}

    def visit(node):
        below, length = node
        side = {below} & taxa if isinstance(below, str) else set().union(*map(visit, below))
        if 0 < len(side) < len(taxa):
            key = frozenset(side) if rooted or min(taxa) not in side else taxa - side
            found[key] = found.get(key, 0.0) + length
        return side

    visit(tree)
    return found


def distance(a, b, metric, taxa, rooted):
    differences = [a.get(split, 0.0) - b.get(split, 0.0) for split in a.keys() | b.keys()]
    rf = len(a.keys() ^ b.keys())
    return {
        "rf": rf,
        "rf-half": rf / 2,
        "rf-rate": 100 * rf / 2 / max(1, taxa - (2 if rooted else 3)),
        "wrf": sum(map(abs, differences)),
        "kf": math.hypot(*differences),
    }[metric]


def matrix(trees, taxa, metric, rooted=False):
    sets = [branches(tree, taxa, rooted) for tree in trees]
    return np.array([[distance(a, b, metric, len(taxa), rooted) for b in sets] for a in sets])
