"""Model choice, merging, supports and constraints, and their checkpoints."""

import csv
import io
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from phylospark.core.alignment import DNA, PROTEIN, Alignment
from phylospark.core.errors import InputError
from phylospark.core.names import match_tips
from phylospark.engine.runner import ThreadEngine
from phylospark.io.tree_io import read_tree, to_newick
from phylospark.likelihood.api import choose_models, likelihood_search, score_likelihood
from phylospark.likelihood.convert import tree_of
from phylospark.likelihood.inputs.problem import read_problem
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.stages import STRATEGIES
from phylospark.likelihood.supports.resampling import Resamples
from phylospark.likelihood.topology import inner_ends
from phylospark.search.constraints import read_constraint
from phylospark.search.rounds import Search
from tests.likelihood import plain

EXAMPLES = Path(__file__).parents[2] / "examples"
RNG = np.random.default_rng(4)
TREE = plain.random_tree(RNG, 10, 0.08)
SHORT = plain.simulate(RNG, TREE, 90)
WHOLE = {"model": "auto", "merge": True, "ufboot": 50, "alrt": 50, "bootstrap": 3}


def test_the_models_command_finds_the_simulated_scheme(cli, tmp_path):
    out, given = tmp_path / "models.tsv", EXAMPLES / "genes.phy"
    assert cli("models", given, "-p", EXAMPLES / "genes.nex", "--merge", "-o", out).code == 0
    tables = {}
    for row in csv.DictReader(io.StringIO(out.read_text()), delimiter="\t"):
        tables.setdefault(row["partition"], []).append(row)
    assert list(tables) == ["nuc1+nuc2", "mito1+mito2", "rrna"]
    assert [rows[0]["model"] for rows in tables.values()] == ["K80+G4", "HKY+F+G4", "JC+G4"]
    for rows in tables.values():
        value, free, bic, weight = (
            np.array([float(row[name]) for row in rows])
            for name in ("log_likelihood", "parameters", "bic", "bic_weight")
        )
        assert bic == pytest.approx(np.sort(free * math.log(1500) - 2 * value), abs=1e-3)
        odds = np.exp((bic[0] - bic) / 2)
        assert weight == pytest.approx(odds / odds.sum(), abs=2e-4)
    assert read_problem(given, "ml", partitions=f"{out}.partitions.nex").data.total == 1500


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_cutting_candidates_early_keeps_the_winner(criterion):
    given = EXAMPLES / "genes.phy", EXAMPLES / "genes.nwk"
    chosen = choose_models(given[0], tree=given[1], criterion=criterion)
    for matrix in ("K80", "HKY", "TN", "TIM2", "TVM", "GTR"):
        for rates in ("+G4", "+I+G4", "+R3"):
            other = score_likelihood(*given, model=matrix + rates)
            assert getattr(chosen, criterion) < getattr(other, criterion) + 0.5


def test_auto_suits_each_type_of_data():
    snps = plain.variable(plain.simulate(RNG, TREE, 200))
    digits = plain.simulate(RNG, TREE, 60, plain.standard(3))
    loci = [snps, plain.simulate(RNG, TREE, 40, PROTEIN), digits]
    found = choose_models(loci, tree=TREE, merge=True).partitions
    assert [(part.kind, "+ASC" in part.model) for part in found] == [
        ("dna", True), ("protein", False), ("standard", False)
    ]  # fmt: skip


def test_resampled_totals_are_sums_of_plain_site_likelihoods():
    problem = read_problem(SHORT, "ml", model="JC")
    space = Workspace(problem.data, problem.models, plain.topology(TREE, SHORT), np.float32)
    resamples = Resamples(space, 4000, 1)

    def logs():
        return plain.site_logs(SHORT, tree_of(space.tree, SHORT.names), 1, [1] * 4)

    reference = logs()
    for change in resamples.neighbours(inner_ends(space.tree)[2]):
        sites, totals = logs() - reference, resamples.totals([change])
        expected = sites.sum(), sites.std() * len(sites) ** 0.5
        assert resamples.moments(change) == pytest.approx(expected, abs=0.01)
        assert (totals.mean(), totals.std()) == pytest.approx(expected, abs=0.06 * expected[1])


def test_supports_tell_a_sure_split_from_a_tie_and_from_identical_sequences():
    columns = {"AAAACCCC": 30, "CCCCAACC": 8, "CCCCACAC": 8, "CCCCCCCA": 5, "GGGGGGGG": 99}
    rows = [["ACGT".index(letter) for letter in column] for column in columns]
    codes = np.repeat(rows, list(columns.values()), axis=0).T
    alignment = Alignment(list("abcdefgh"), np.ascontiguousarray(codes, np.uint8), DNA)
    result = likelihood_search(alignment, model="JC", alrt=200, ufboot=200, seed=1, width=2)
    found = plain.supports(result.tree)
    assert list(result.supports) == ["alrt", "ufboot"]
    assert found.pop(frozenset("efgh")) == [100, 100]
    found.pop(frozenset("efg"))
    assert len(found) == 3
    assert all(alrt < 50 and ufboot < 75 for alrt, ufboot in found.values())


def test_among_many_doubtful_branches_a_tie_gets_no_high_ultrafast_bootstrap():
    """The sample's trees differ in few places, and those are seldom where little is at stake."""
    rng = np.random.default_rng(0)
    tree = plain.random_tree(rng, 60)
    tree = replace(tree, length=np.where(tree.degree, tree.length * 0.08, tree.length))
    alignment = plain.simulate(rng, tree, 300, ambiguous=0)
    given = {"model": "JC", "alrt": 1000, "ufboot": 1000, "iterations": 0, "seed": 1, "width": 1}
    alrt, ufboot = np.array(
        [*plain.supports(likelihood_search(alignment, **given).tree).values()]
    ).T
    assert (alrt < 60).sum() >= 5 and (ufboot >= 95).sum() >= 5
    assert ufboot[alrt < 60].max() < 95


@plain.needs_iqtree
def test_supports_are_close_to_iqtrees(tmp_path):
    path = plain.write_fasta(SHORT, tmp_path / "a.fasta")
    ours = likelihood_search(path, model="JC+G4", alrt=2000, ufboot=2000, seed=1, width=2).tree
    plain.iqtree(tmp_path, path, None, "JC+G4", "-B", "2000", "--alrt", "2000")
    mine, theirs = plain.supports(ours), plain.supports(read_tree(tmp_path / "iqtree.treefile"))
    gaps = np.array([np.subtract(mine[side], theirs[side]) for side in mine.keys() & theirs.keys()])
    assert len(gaps) >= 5
    assert np.abs(gaps).mean(axis=0).max() < 5


@pytest.fixture
def whole(file):
    """Run every stage, and give all that it found."""
    options = {"partitions": file("DNA, a = 1-30\nDNA, b = 31-60\nDNA, c = 61-90"), **WHOLE}

    def run(**more):
        result = likelihood_search(SHORT, **options, iterations=1, seed=1, width=2, **more)
        return to_newick(result.tree), result.model, result.candidates_text(), result.stopped

    return run


def test_every_stage_gives_the_same_on_any_engine(whole, spark):
    assert whole(spark=ThreadEngine(1)) == whole(spark=ThreadEngine(3)) == whole(spark=spark)


def test_a_run_that_is_broken_after_every_step_ends_as_an_unbroken_one(
    whole, tmp_path, monkeypatch
):
    expected, save, breaks = whole(), Search.save, []

    def saving(search, **changes):
        save(search, **changes)
        if not changes.get("finished"):
            breaks.append(list(search.saved.stages))
            raise KeyboardInterrupt

    monkeypatch.setattr(Search, "save", saving)
    found = None
    while not found or found[-1] == "interrupted":
        try:
            found = whole(checkpoint=tmp_path / "c", resume=True)
        except KeyboardInterrupt:  # before there is a tree
            continue
    assert found == expected
    assert {"models", "fit", "ufboot", "alrt", "bootstrap"} <= set(breaks[-1])


def test_the_stored_checkpoint_with_stages_still_resumes(cli, tmp_path):
    stored = EXAMPLES.parent / "tests" / "fixtures" / "ml-checkpoint-v2"
    saved = shutil.copy(stored / "tree.nwk.checkpoint", tmp_path)
    given = stored.parent / "ml-checkpoint-v1" / "alignment.fasta", "-p", stored / "genes.part"
    options = "-m", "auto", "--ufboot", 10, "--alrt", 10, "--bootstrap", 2, "--iterations", 0
    done = cli("ml", *given, *options, "--checkpoint", saved, "--resume")
    assert (done.code, done.out) == (0, (stored / "tree.nwk").read_text())


def test_a_checkpoint_of_other_partitions_is_refused(tmp_path, file):
    options = {"model": "JC", "iterations": 0, "checkpoint": tmp_path / "c", "resume": True}
    likelihood_search(SHORT, partitions=file("DNA, a = 1-30\nDNA, b = 31-90"), **options)
    with pytest.raises(InputError, match="different set of partitions"):
        likelihood_search(SHORT, partitions=file("DNA, a = 1-31\nDNA, b = 32-90"), **options)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "newick", ["((t0,t1,t2),(t3,t4),t5,t6,t7,t8,t9);", "((t0,t9),(t3,t4,(t1,t8)),t2);"]
)
def test_a_constraint_holds_in_the_tree_and_in_every_replicate(file, newick, strategy):
    options = {"model": "JC", "iterations": 1, "seed": 1, "width": 2, "strategy": strategy}
    free = likelihood_search(SHORT, **options)
    held = likelihood_search(SHORT, constraint=file(newick), ufboot=20, bootstrap=3, **options)
    constraint = read_constraint(file(newick), SHORT.names)
    broken = [
        constraint.broken_by(tree, match_tips(tree.tip_names, SHORT.names, "tree"))
        for tree in (free.tree, held.tree)
    ]
    assert (bool(broken[0]), broken[1]) == (True, [])
    if "t5" in newick:
        assert plain.supports(held.tree)[frozenset({"t3", "t4"})] == [100, 100]
    with pytest.raises(InputError, match="starting tree lacks"):
        likelihood_search(SHORT, constraint=file(newick), start=free.tree)


def test_a_true_constraint_costs_nothing(file):
    tree = replace(TREE, length=np.full(len(TREE), 0.1))
    alignment = plain.simulate(np.random.default_rng(1), tree, 800)
    side = next(side for side in plain.splits(tree) if 2 < len(side) < 7)
    rest = sorted(set(alignment.names) - side)[:2]
    constraint = file(f"(({','.join(side)}),{','.join(rest)});")
    found = likelihood_search(alignment, model="JC", constraint=constraint, iterations=1, seed=1)
    assert plain.splits(found.tree) == plain.splits(tree)
