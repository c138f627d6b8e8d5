"""Many taxa: identical sequences, and sectors."""

from dataclasses import replace

import numpy as np
import pytest

from phylospark import likelihood_search, score_likelihood
from phylospark.core.alignment import DNA, Alignment
from phylospark.engine.runner import ThreadEngine
from phylospark.likelihood.data.sites import Data, sites_of
from phylospark.likelihood.models.names import parse_model
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.search.perturb import interchanged
from phylospark.likelihood.sectors import stages, supports
from phylospark.likelihood.sectors.cutting import joined, sectors_of
from phylospark.likelihood.sectors.rims import pooled, sector_data
from phylospark.likelihood.topology import checked, inner_ends, split_keys, subtree_keys
from tests.likelihood import plain


def with_copies():
    """a has four copies, on a long branch. e has two, and is the ancestor of f and g."""
    columns = {"CAAAAAA": 20, "CCAAAAA": 20, "AAAACCC": 20, "AAAAACA": 5, "AAAAAAC": 5}
    columns |= {"ACAAAAA": 5, "AACAAAA": 5, "AAACAAA": 5, "AACCAAA": 15, "GGGGGGG": 200}
    rows = [["ACGT".index(letter) for letter in column] for column in columns]
    codes = np.repeat(rows, list(columns.values()), axis=0).T[[*range(7), 0, 0, 0, 0, 4, 4]]
    return Alignment(list("abcdefghijklm"), np.ascontiguousarray(codes, np.uint8), DNA)


def test_identical_sequences_come_back_with_honest_supports():
    alignment = with_copies()
    given = {"model": "JC", "seed": 1, "width": 2}
    result = likelihood_search(alignment, alrt=200, ufboot=200, bootstrap=10, **given)
    found = plain.supports(result.tree)
    assert len(found) == 10
    assert found[frozenset("bcdefglm")] == [100, 100, 100]  # all but the copies of a
    assert found[frozenset("elm")][0] == 0
    for side, labels in found.items():
        if side < set("hijk") or side < set("elm") or side > set("bcdefglm"):
            assert labels == [0, 0, 0]
    value = score_likelihood(alignment, result.tree, model="JC").log_likelihood
    assert result.log_likelihood == pytest.approx(value, abs=0.01)
    assert result.trace[-1].score == pytest.approx(value, abs=0.01)


def test_a_constraint_may_part_identical_sequences(tmp_path):
    (tmp_path / "held.nwk").write_text("((h,c),(a,b,i));")
    given = {"model": "auto", "seed": 1, "width": 1, "iterations": 1, "alrt": 10}
    result = likelihood_search(with_copies(), constraint=tmp_path / "held.nwk", **given)
    assert any(side & set("abchi") == set("hc") for side in plain.supports(result.tree))


@pytest.mark.parametrize("taxa", [3, 4, 6])
def test_sequences_that_are_all_alike_give_a_tree(taxa):
    alignment = Alignment(list("abcdef"[:taxa]), np.tile(np.arange(4, dtype="u1"), (taxa, 5)), DNA)
    result = likelihood_search(alignment, model="JC", alrt=10, seed=1, width=1)
    assert sorted(result.tree.tip_names) == alignment.names
    assert list(plain.supports(result.tree).values()) == [[0]] * (taxa - 3)


def test_a_search_without_conflict_is_short_and_the_same_on_the_driver(monkeypatch):
    tree, alignment = simulated(130, 3000, 0.0007, 0)
    given = {"model": "JC", "seed": 1, "width": 2}
    engine = ThreadEngine(2)
    brief = likelihood_search(alignment, spark=engine, **given)
    assert len(brief.trace) <= 4 and not engine.progress.costs.batches
    assert brief.log_likelihood > score_likelihood(alignment, tree, model="JC").log_likelihood - 0.1
    monkeypatch.setattr("phylospark.likelihood.stages._WAKING_SECONDS", 0)
    assert likelihood_search(alignment, **given).log_likelihood == brief.log_likelihood


def simulated(taxa, sites, mean=0.05, ambiguous=0.05):
    rng = np.random.default_rng(taxa)
    tree = plain.random_tree(rng, taxa, mean)
    return tree, plain.simulate(rng, tree, sites, ambiguous=ambiguous)


@pytest.mark.parametrize("seed", range(5))
def test_sectors_hold_each_node_once_and_their_changes_join(seed):
    rng, tree = np.random.default_rng(seed), plain.topology(*simulated(60, 1))
    sectors = sectors_of(tree, 8 + 3 * seed, rng)
    assert sorted(np.concatenate([s.inner for s in sectors])) == list(range(180, 354))
    assert max(len(sector.outer) for sector in sectors) <= 8 + 3 * seed
    changes = [(sector, sector.own_tree(tree)) for sector in sectors]
    assert all(map(np.array_equal, joined(tree, changes), tree))
    changes = [
        (sector, interchanged(own, inner_ends(own), 1.0, rng, None))
        for sector, own in changes
        if own.taxa > 3
    ]
    before = set(split_keys(tree))
    gained = [set(split_keys(joined(tree, [change]))) - before for change in changes]
    together = set(split_keys(checked(*joined(tree, changes), 60)))
    assert together - before == set.union(*gained) != set()


@pytest.mark.parametrize("clade", [2, 5, 12])
def test_a_backbone_is_one_piece_with_small_clades_at_its_rim(clade):
    rng, tree = np.random.default_rng(clade), plain.topology(*simulated(60, 1))
    (backbone,) = sectors_of(tree, 200, rng, clade)
    sizes = [int(key).bit_count() for key in subtree_keys(tree, 1 << np.arange(60))[backbone.outer]]
    assert sum(sizes) == 60 and 1 < max(sizes) <= clade
    assert len(backbone.outer) == len(backbone.inner) // 3 + 2


def test_a_sector_has_the_likelihood_of_the_whole_tree():
    given, alignment = simulated(40, 2500)
    tree, rng = plain.topology(given, alignment), np.random.default_rng(1)
    sparse = alignment.codes[:, :50].copy()
    sparse[rng.random(40) < 0.8] = DNA.missing
    varying = plain.variable(alignment.select(np.arange(80)))
    parts = tuple(map(sites_of, (alignment, replace(alignment, codes=sparse), varying)))
    names = "HKY{3}+F+I{0.2}+G4{0.5}", "TN{2,4}+F+G4{2}", "JC+ASC"
    models = tuple(replace(m, speed=1.5) for m in map(parse_model, names, parts))
    data = Data(parts)
    whole = Workspace(data, models, tree, np.float32, cached=False)
    for sector in sectors_of(tree, 12, rng):
        own = sector.own_tree(tree)
        if own.taxa > 3:
            own = interchanged(own, inner_ends(own), 1.0, rng, None)
        values = Workspace(sector_data(whole, sector), models, own).part_values()
        expected = Workspace(data, models, joined(tree, [(sector, own)])).part_values()
        assert values == pytest.approx(expected, abs=0.02)


def test_pooling_keeps_the_sites_and_nearly_the_differences_between_trees():
    given, alignment = simulated(80, 4000, 0.001, 0.01)
    tree, rng = plain.topology(given, alignment), np.random.default_rng(1)
    data = Data((sites_of(alignment),))
    models = (parse_model("JC+G4{1}", data.parts[0]),)
    sector = max(sectors_of(tree, 30, rng), key=lambda sector: len(sector.outer))
    exact = sector_data(Workspace(data, models, tree, cached=False), sector)
    fewer, own = pooled(exact, models), sector.own_tree(tree)
    assert fewer.total == 4000 and fewer.patterns < exact.patterns / 3
    other = interchanged(own, inner_ends(own), 0.3, rng, None)
    losses = [
        Workspace(sites, models, own).evaluate() - Workspace(sites, models, other).evaluate()
        for sites in (exact, fewer)
    ]
    assert losses[0] > 10 and losses[1] == pytest.approx(losses[0], abs=0.5)


@pytest.fixture
def small_sectors(monkeypatch):
    for name, value in ("MANY_TAXA", 30), ("_TIPS", (10, 20)):
        monkeypatch.setattr(stages, name, value)


def test_a_search_by_sectors_passes_the_true_tree_and_resumes(small_sectors, tmp_path):
    tree, alignment = simulated(70, 200)
    given = {"model": "HKY+F+G4", "seed": 1, "width": 8}
    whole = likelihood_search(alignment, iterations=2, **given)
    true, own = (score_likelihood(alignment, t, model="HKY+F+G4") for t in (tree, whole.tree))
    assert whole.log_likelihood > true.log_likelihood
    assert whole.log_likelihood == pytest.approx(own.log_likelihood, abs=0.05)
    likelihood_search(alignment, iterations=1, checkpoint=tmp_path / "c", **given)
    resumed = likelihood_search(
        alignment, iterations=2, checkpoint=tmp_path / "c", resume=True, **given
    )
    assert resumed.log_likelihood == whole.log_likelihood


def test_a_first_fit_recovers_from_lengths_that_are_far_too_short():
    given, alignment = simulated(60, 200)
    tree, data = plain.topology(given, alignment), Data((sites_of(alignment),))
    models, values = (parse_model("HKY+F+G4", data.parts[0]),), []
    for factor in (1, 1e-3):
        short = tree._replace(length=np.maximum(tree.length * factor, 1e-9))
        fitted = stages._with_models_fitted(models, short, 12, np.float32, lambda: None, data)
        values.append(Workspace(data, *fitted).evaluate())
    assert values[1] == pytest.approx(values[0], abs=30)


def test_branches_get_like_supports_in_sectors(request, tmp_path):
    tree, alignment = simulated(50, 100)
    given = {"model": "JC", "seed": 1, "width": 1, "iterations": 1, "start": tree}
    given |= {"checkpoint": tmp_path / "c", "alrt": 200, "ufboot": 200}
    whole = plain.supports(likelihood_search(alignment, **given).tree)
    request.getfixturevalue("small_sectors")
    parts = plain.supports(likelihood_search(alignment, resume=True, **given).tree)
    (alrt, ufboot), found = (np.array([own[side] for side in whole]).T for own in (whole, parts))
    assert alrt.min() < 50 < alrt.max() and ufboot.min() < 60
    assert found[0] == pytest.approx(alrt, abs=1)
    # In sectors a replicate makes every interchange that it prefers, so their supports are lower.
    assert 0 < (ufboot - found[1]).mean() < 20 and np.corrcoef(found[1], ufboot)[0, 1] > 0.8


def test_supports_of_sectors_do_not_depend_on_the_steps(small_sectors, monkeypatch):
    monkeypatch.setattr(supports, "_TASKS_PER_CORE", 1)
    alignment = simulated(40, 100)[1]
    given = {"model": "JC", "seed": 1, "width": 1, "iterations": 0, "alrt": 50, "ufboot": 50}
    one, four = (likelihood_search(alignment, spark=ThreadEngine(n), **given) for n in (1, 4))
    assert plain.supports(one.tree) == plain.supports(four.tree)


def test_sectors_keep_a_constraint_under_partitions_chosen_models_and_supports(
    small_sectors, tmp_path
):
    _, alignment = simulated(50, 120)
    groups = [{f"t{taxon}" for taxon in range(first, first + 4)} for first in range(0, 24, 4)]
    text = ",".join(f"({','.join(sorted(group))})" for group in groups)
    (tmp_path / "held.nwk").write_text(f"({text});")
    (tmp_path / "genes.txt").write_text("DNA, a = 1-60\nDNA, b = 61-120\n")
    files = {"constraint": tmp_path / "held.nwk", "partitions": tmp_path / "genes.txt"}
    result = likelihood_search(
        alignment, model="auto", alrt=20, iterations=2, seed=1, width=2, **files
    )
    named = set.union(*groups)
    sides = [side & named for side in plain.supports(result.tree)]
    assert all(group in sides or named - group in sides for group in groups)
    assert len(sides) == 47 and result.trace[-1].score > result.trace[0].score
