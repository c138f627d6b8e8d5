"""Plain definitions of what the kernels compute."""

import math

import numpy as np

from phylospark.core.alignment import DNA, Alignment
from phylospark.core.tree import subtree_starts, tree_from_parents


def plain_nj(matrix, names, bionj=False, variance_matrix=False):
    """O(n^3) neighbor joining with the documented storage and tie rule.

    BIONJ's variances are a matrix, as published, or distances plus a term for each node. The two
    round differently, and so only agree where nothing ties.
    """
    d = np.array(matrix, np.float32).astype(float)
    v, n, excess = d.copy(), len(d), np.zeros(len(d))
    grain = 2.0 ** (math.frexp(d.sum() / (n * (n - 1)))[1] - 30)
    live, parent, length = list(range(n)), [-1] * (2 * n - 2), [np.nan] * (2 * n - 2)
    last_taxon_under = n - 1
    for new in range(n, 2 * n - 2):
        m, total = len(d), d.sum(axis=1)
        grade = np.floor((d - total / (m - 2) - total[:, None] / (m - 2)) / grain + 0.381966)
        backwards = np.where(np.tri(m, k=-1), grade, np.inf).ravel()[::-1]
        b, a = divmod(m * m - 1 - np.argmin(backwards), m)
        if m == 4 and last_taxon_under in (live[a], live[b]):
            a, b = sorted({0, 1, 2, 3} - {a, b})
        lean = (total[a] - total[b]) / (m - 2)
        to_a = (d[a, b] + lean) / 2
        to_b, share, offset = d[a, b] - to_a, 0.5, d[a, b] / 2
        if bionj:
            variance, spread = d[a, b] + excess[a] + excess[b], excess[b] - excess[a] - lean
            if variance_matrix:
                variance, spread = v[a, b], (v[b].sum() - v[a].sum()) / (m - 2)
            if abs(variance) > grain + abs(d[a, b]) / 2**20:
                share = np.clip(0.5 + spread / (2 * variance), 0, 1)
            offset, loss = share * to_a + (1 - share) * to_b, share * (1 - share) * variance
            v[b] = v[:, b] = share * v[a] + (1 - share) * v[b] - loss
            excess[b] = share * excess[a] + (1 - share) * excess[b] + offset - loss
        d[b] = d[:, b] = (share * d[a] + (1 - share) * d[b] - offset).astype(np.float32)
        d[b, b] = v[b, b] = 0
        parent[live[a]] = parent[live[b]] = new
        length[live[a]], length[live[b]] = to_a, to_b
        last_taxon_under = new if last_taxon_under in (live[a], live[b]) else last_taxon_under
        order = [k for k in range(m) if k not in (a, b)] + [b]
        d, v, excess = d[np.ix_(order, order)], v[np.ix_(order, order)], excess[order]
        live = [live[k] for k in order[:-1]] + [new]
    parent[live[0]], length[live[0]] = live[1], d[0, 1]
    return tree_from_parents(np.array(parent), np.array(length), [*names, *[""] * (n - 2)])


def plain_distance(x, y, model, states=4, frequencies=None):
    """The textbook formula on two rows of codes; NaN where it has no value."""
    both = (x < states) & (y < states)
    x, y = x[both].astype(int), y[both].astype(int)
    if not len(x):
        return np.nan
    p = np.mean(x != y)
    purine, pyrimidine = (np.mean((x != y) & (x % 2 == i) & (y % 2 == i)) for i in (0, 1))
    q = np.mean(x % 2 != y % 2)

    def ln(value):
        return math.log(value) if value > 1e-12 else np.nan

    if model == "tn93":
        a, c, g, t = frequencies
        r, w = a + g, c + t
        return (
            -2 * a * g / r * ln(1 - r * purine / (2 * a * g) - q / (2 * r))
            - 2 * c * t / w * ln(1 - w * pyrimidine / (2 * c * t) - q / (2 * w))
            - 2 * (r * w - a * g * w / r - c * t * r / w) * ln(1 - q / (2 * r * w))
        )
    return {
        "p": p,
        "jc69": -0.75 * ln(1 - 4 * p / 3),
        "k80": -0.5 * ln(1 - 2 * (purine + pyrimidine) - q) - 0.25 * ln(1 - 2 * q),
        "poisson": -ln(1 - p),
        "kimura": -ln(1 - p - 0.2 * p * p),
    }[model]


def sides(tree):
    """For each node but the root, the side of its split that lacks the first name."""
    starts, labels, tip = subtree_starts(tree.parent), list(tree.labels), tree.degree == 0
    everyone, first = frozenset(tree.tip_names), min(tree.tip_names)
    for node in range(len(tree) - 1):
        below = frozenset(labels[i] for i in range(starts[node], node + 1) if tip[i])
        yield everyone - below if first in below else below


def branches(tree):
    """Split to length."""
    found = {}
    for side, length in zip(sides(tree), tree.length.tolist(), strict=False):
        found[side] = found.get(side, 0) + length
    return found


def supports(tree):
    """Split to inner label."""
    inner = zip(sides(tree), tree.labels, tree.degree, strict=False)
    return {side: label for side, label, degree in inner if degree and label}


def path_lengths(tree, names):
    """The matrix of distances along the tree."""
    d = np.zeros((len(names), len(names)))
    for side, length in branches(tree).items():
        inside = np.array([name in side for name in names])
        d += length * (inside != inside[:, None])
    return d


def random_tree(rng, taxa):
    """A rooted binary tree on t0, t1, ..., with lengths from 0.05 to 1."""
    parent, roots = np.full(2 * taxa - 1, -1), list(range(taxa))
    for new in range(taxa, 2 * taxa - 1):
        for _ in range(2):
            parent[roots.pop(rng.integers(len(roots)))] = new
        roots.append(new)
    labels = [f"t{i}" for i in range(taxa)] + [""] * (taxa - 1)
    return tree_from_parents(parent, rng.uniform(0.05, 1, len(parent)), labels)


def aligned(codes, alphabet=DNA):
    return Alignment([f"t{i}" for i in range(len(codes))], codes, alphabet)
