"""Consensus trees and supports, against their definitions and against DendroPy."""

import io
import math
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
import pytest
from Bio import Phylo

from phylospark import InputError, read_tree, read_trees, save_splits, to_newick
from phylospark.core.names import loose
from phylospark.core.tree import tree_from_parents
from phylospark.summary import consensus
from phylospark.summary.api import consensus_tree, split_support
from tests.summary.trees import branches, chain, inner, random_tree, supports, write

METHODS = ["majority", "strict", "greedy", "mcc"]


def greedy(counts, taxa):
    taken = []
    for side in sorted(counts, key=lambda s: (counts[s], sum(2 ** taxa.index(t) for t in s)))[::-1]:
        if all(side <= other or other <= side or not side & other for other in taken):
            taken.append(side)
    return set(taken)


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_methods_follow_their_definitions(tmp_path, monkeypatch, seed, rooted):
    monkeypatch.setattr(consensus, "_GROWTH", 1)  # many rounds, as on a large collection
    rng = np.random.default_rng(seed)
    kinds = [random_tree(rng, 3 + seed) for _ in range(2 + 2 * seed)]
    picks = rng.geometric(0.6 if seed % 2 else 0.05, 30) % len(kinds)
    paths = write(tmp_path, [[kinds[i] for i in part] for part in np.split(picks, [11])])
    trees = [tree for path in paths for tree in read_trees(path)]
    counts = Counter(side for tree in trees for side in inner(tree, rooted))
    lengths = defaultdict(list)
    for tree in trees:
        for side, (_, length) in branches(tree, rooted).items():
            lengths[side].append(length)

    def credibility(sides):
        return math.prod(Fraction(counts[side], 30) for side in sides)

    expected = {
        "majority": {side for side in counts if counts[side] > 15},
        "strict": {side for side in counts if counts[side] == 30},
        "greedy": greedy(counts, sorted(trees[0].tip_names)),
    }
    for method in METHODS:
        tree = consensus_tree(paths, method=method, rooted=rooted)
        found = supports(tree, rooted)
        if method == "mcc":
            assert set(found) in [set(inner(other, rooted)) for other in trees]
            assert credibility(found) == max(credibility(inner(t, rooted)) for t in trees)
        else:
            assert set(found) == expected[method]
        assert found == pytest.approx({side: counts[side] / 30 for side in found}, rel=1e-7)
        for side, (_, length) in branches(tree, rooted).items():
            assert length == pytest.approx(np.mean(lengths[side]), rel=1e-10)
        assert tree.rooted == rooted

    given = read_tree(write(tmp_path, [[random_tree(rng, 3 + seed)]], ["given"])[0])
    for tree in (given, trees[0]):
        marked = split_support(paths, tree=tree, rooted=rooted)
        wanted = {side: counts[side] / 30 for side in inner(tree, rooted)}
        assert supports(marked, rooted) == pytest.approx(wanted, rel=1e-7)
        assert marked.tip_names == tree.tip_names
        np.testing.assert_array_equal(marked.length, tree.length)


def shuffled(tree, rng):
    order = rng.permutation(len(tree))
    parent = np.append(np.argsort(order), -1)[tree.parent[order]]
    return to_newick(tree_from_parents(parent, tree.length[order], tree.labels.take(order)))


@pytest.mark.parametrize(
    ("pattern", "schema", "rooted", "given"),
    [
        ("mb.run?.t", "nexus", False, "mle.newick"),
        ("mlboots.newick.tre", "newick", False, "mle.newick"),
        ("beast.mcmc.trees", "nexus", True, "beast.summary.tre"),
    ],
)
def test_real_collections_equal_dendropy(data, tmp_path, pattern, schema, rooted, given):
    dendropy = pytest.importorskip("dendropy")
    paths = sorted((data / "posteriors").glob(f"pythonidae.{pattern}"))
    trees = [tree for path in paths for tree in read_trees(path)]
    # DendroPy breaks ties by the order of its namespace, as we do by the order of names.
    taxa = dendropy.TaxonNamespace(sorted(trees[0].tip_names))
    theirs = dendropy.TreeArray(taxon_namespace=taxa, use_tree_weights=False)
    rooting = "force-rooted" if rooted else "force-unrooted"
    options = {"preserve_underscores": True, "extract_comment_metadata": False, "rooting": rooting}
    theirs.read_from_files(list(map(str, paths)), schema, **options)
    distribution = theirs.split_distribution

    bits = {loose(taxon.label): taxa.taxon_bitmask(taxon) for taxon in taxa}

    def mask(side):
        return sum(bits[loose(name)] for name in side)

    rng = np.random.default_rng(1)
    mixed = write(tmp_path, [[shuffled(trees[i], rng) for i in rng.permutation(len(trees))]])
    for method, least in zip(METHODS, [0.5 + 1e-9, 1.0, 0.0, None], strict=True):
        ours = consensus_tree(paths, method=method, rooted=rooted)
        if least is None:
            reference = theirs.maximum_product_of_split_support_tree(summarize_splits=False)
        else:
            reference = theirs.consensus_tree(min_freq=least, summarize_splits=False)
        expected = {split.split_bitmask for split in reference.encode_bipartitions()}
        found = branches(ours, rooted)
        assert set(map(mask, found)) == expected - {0, taxa.all_taxa_bitmask()}
        for side, (label, length) in found.items():
            assert float(label or 1) == pytest.approx(distribution[mask(side)], rel=1e-7)
            mean = np.mean(distribution.split_edge_lengths[mask(side)])
            assert np.nan_to_num(length) == pytest.approx(mean)  # it takes no length for 0
        assert to_newick(consensus_tree(mixed, method=method, rooted=rooted)) == to_newick(ours)

    text = (data / f"posteriors/pythonidae.{given}").read_text()
    if schema == "newick":  # the bootstrap trees cut this name short
        text = text.replace("melanocephalus", "melanocepha")
    marked = split_support(paths, tree=write(tmp_path, [[text]], ["given"])[0], rooted=rooted)
    assert len(supports(marked, rooted)) >= 30
    for side, support in supports(marked, rooted).items():
        assert support == pytest.approx(distribution[mask(side)], rel=1e-7)


@pytest.mark.parametrize(
    ("trees", "options", "expected"),
    [
        (["((A,B),C,D);", "((A,C),B,D);"], {}, "(A,B,C,D);"),  # half is no majority
        (["(A,B,C,D);"] * 2, {"method": "mcc"}, "(A,B,C,D);"),
        (["(A,B,C,D);"] * 2, {"method": "greedy"}, "(A,B,C,D);"),
        (["(C:1,B:2,A:3);"], {}, "(A:3,B:2,C:1);"),
        (["((A:1,B:1):1,(C:1,D:1):2);"], {}, "(A:1,B:1,(C:1,D:1)1:3);"),
        (["(A:0.1,B,(C:1,D)):7;", "(A:0.1,B,(C,D):2);"] * 3, {}, "(A:0.1,B,(C:1,D)1:2);"),
        (["((A,B),C,D);"] * 3 + ["((A,C),B,D);"], {"percent": True}, "(A,B,(C,D)75);"),
        (["((A,B),C,D);"] * 3 + ["((A,C),B,D);"], {"min_support": 0.75}, "(A,B,(C,D)0.75);"),
        (["((A,B),C,D);"] * 3 + ["((A,C),B,D);"], {"min_support": 0.8}, "(A,B,C,D);"),
        (["((A,B),C,(D,E));", "((A,B),(C,X),D);"], {"common_taxa": True}, "(A,B,(C,D)1);"),
        (["((A:1,B:1):1,C:1,D:4);"], {"outgroup": "D"}, "((C:1,(A:1,B:1)1:1):2,D:2);"),
    ],
)
def test_small_cases(tmp_path, trees, options, expected):
    ours = consensus_tree(write(tmp_path, [trees]), **options)
    if "outgroup" in options:
        [path] = write(tmp_path, [[expected]])
        assert branches(ours, rooted=True) == branches(read_tree(path), rooted=True)
    else:
        assert to_newick(ours) == expected


def test_a_deep_ladder(tmp_path):
    ladder = "(" * 2999 + "t0" + "".join(f",t{i})" for i in range(1, 3000)) + ";"
    [path] = write(tmp_path, [[ladder] * 2])
    for tree in (consensus_tree(path, rooted=True), split_support(path, tree=path, rooted=True)):
        assert list(tree.labels).count("1") == 2998


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("((A,B)old,(C,(D,E)))root;", "((A,B)0.5,(C,(D,E)1)0.5);"),
        ("(A,(B,((C),(D,E))));", "(A,(B,((C)1,(D,E)1)0.5)1);"),
        ("((A,B),(D,E));", "((A,B)1,(D,E)1);"),
        ("(((A,X),B),C,((D,Y),E));", "(((A,X),B)0.5,C,((D,Y),E)1);"),
        ("(((B,X),C),D,E);", "(((B,X),C)1,D,E);"),
    ],
)
def test_support_on_other_shapes_and_taxa(tmp_path, given, expected):
    trees, tree = write(tmp_path, [["((A,B),C,(D,E));", "((A,C),B,(D,E));"], [given]])
    assert to_newick(split_support(trees, tree=tree, common_taxa=True)) == expected


@pytest.mark.parametrize("suffix", ["nwk", "nex"])
def test_biopython_and_dendropy_read_the_output(cli, tmp_path, suffix):
    dendropy = pytest.importorskip("dendropy")
    kinds = "(('A a':1,B:2):3,'C-c':4,D_d:5);", "(('A a':1,'C-c':4):9,B:2,D_d:5);"
    [path] = write(tmp_path, [[kinds[0]] * 3 + [kinds[1]]])
    schema, out = {"nwk": "newick", "nex": "nexus"}[suffix], tmp_path / f"out.{suffix}"
    for command in (["consensus"], ["support", "--tree", path]):
        assert cli(*command, path, "-o", out)[:2] == (0, "")
        assert (tmp_path / f"out.{suffix}.run.json").exists()
        first = dendropy.Tree.get(path=out, schema=schema, preserve_underscores=True)
        assert {taxon.label for taxon in first.taxon_namespace} == {"A a", "B", "C-c", "D_d"}
        assert [(n.label, n.edge.length) for n in first.internal_nodes(True)] == [("0.75", 3)]
        second = Phylo.read(out, schema)
        assert second.count_terminals() == 4
        assert [(c.confidence, c.branch_length) for c in second.get_nonterminals()[1:]] == [
            (0.75, 3)
        ]
    assert Phylo.read(io.StringIO(cli("consensus", path).out), "newick").count_terminals() == 4


def test_tables_burnin_and_spark_give_the_same_trees(tmp_path, spark):
    rng = np.random.default_rng(3)
    runs = [[random_tree(rng, 7) for _ in range(40)] for _ in range(2)]
    paths, cut = write(tmp_path, runs), write(tmp_path / "cut", [run[10::2] for run in runs])
    save_splits(paths, tmp_path / "table")
    for method in ("greedy", "mcc"):
        expected = to_newick(consensus_tree(cut, method=method))
        for source, session in ((paths, spark), (tmp_path / "table", None)):
            tree = consensus_tree(source, method=method, burnin="25%", thin=2, spark=session)
            assert to_newick(tree) == expected
    [small] = write(tmp_path, [["((t0,t1),t2,(t3,t4));"]], ["small"])
    options = {"tree": small, "common_taxa": True}
    ours = split_support(tmp_path / "table", burnin=10, thin=2, spark=spark, **options)
    assert to_newick(ours) == to_newick(split_support(cut, **options))


def test_splits_that_first_appear_in_later_pieces(tmp_path):
    rng = np.random.default_rng(4)
    first, second = np.tile([1.0, 0, 0], (60, 1)), np.tile([0.1, 0.9, 0], (60, 1))
    [path] = write(tmp_path, [chain(rng, 1200, first) + chain(rng, 2000, second)])
    assert path.stat().st_size > 2 << 20
    found = supports(consensus_tree(path, rooted=True), rooted=True)
    assert all(0.5 < found[frozenset({f"a{i}", f"c{i}"})] < 0.6 for i in range(60))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["consensus", "--method", "adams"], "Choose from majority, strict"),
        (["consensus", "--min-support", "95"], "expected a fraction"),
        (["consensus", "--rooted", "--midpoint"], "Choose one"),
        (["consensus", "--outgroup", "Z"], "no taxon is named 'Z'"),
        (["consensus", "-o", "run1.t"], "would overwrite an input"),
        (["support", "--tree", "other", "-o", "other"], "would overwrite an input"),
        (["support", "--tree", "absent"], "absent: no such file"),
        (["support", "--tree", "other"], "other: the tree lacks D and has X"),
        (["support", "--tree", "twice"], "more than one tip named A"),
        (["support", "--tree", "far", "--common-taxa"], "shares 1 taxon"),
    ],
)
def test_bad_input(cli, tmp_path, monkeypatch, arguments, message):
    trees = [["((A,B),C,D);"], ["((A,B),C,X);"], ["((A,B),C,A);"], ["(A,Y,Z);"]]
    write(tmp_path, trees, ["run1.t", "other", "twice", "far"])
    monkeypatch.chdir(tmp_path)
    outcome = cli(*arguments, "run1.t")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_two_spellings_of_one_taxon_are_refused(tmp_path):
    trees, tree = write(tmp_path, [["(A_a,B,C,D);"], ["('A a',A_a,B,C,D);"]])
    with pytest.raises(InputError, match="more than one tip named A_a"):
        split_support(trees, tree=tree)
