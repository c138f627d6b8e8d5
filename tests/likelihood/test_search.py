"""The search, as a function and as a command."""

import json
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from phylospark.core.alignment import DNA, PROTEIN, Alignment
from phylospark.core.errors import PhylosparkError
from phylospark.engine.runner import ThreadEngine
from phylospark.io.tree_io import read_tree, trees_text
from phylospark.likelihood import analysis, stages
from phylospark.likelihood.api import likelihood_search, score_likelihood
from phylospark.likelihood.data.sites import Data, sites_of
from phylospark.likelihood.dispatch import Dispatcher
from phylospark.likelihood.models.names import parse_model
from phylospark.likelihood.search.fuse import regions, transplanted
from phylospark.likelihood.search.perturb import shaken
from phylospark.likelihood.topology import checked
from phylospark.search.checkpoint import TracePoint
from phylospark.search.rounds import Round
from tests.likelihood import plain

FIXTURES = Path(__file__).parents[1] / "fixtures" / "ml-checkpoint-v1"
RNG = np.random.default_rng(5)
TRUE = plain.random_tree(RNG, 30, 0.25)
HARD = plain.simulate(RNG, TRUE, 50)
SMALL = replace(plain.random_tree(RNG, 8), length=np.full(15, 0.1))


@pytest.fixture
def fasta(tmp_path):
    return plain.write_fasta(HARD, tmp_path / "a.fasta")


def essence(result):
    scores = [point.score for point in result.trace]
    return trees_text([result.tree], "newick"), result.log_likelihood, result.model, scores


def interrupting(monkeypatch, name, when=lambda *arguments: True):
    original = getattr(stages.LikelihoodSearch, name)

    def replacement(*arguments):
        if when(*arguments):
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(stages.LikelihoodSearch, name, replacement)


@pytest.mark.parametrize("strategy", stages.STRATEGIES)
def test_a_search_improves_on_its_start_and_reports_its_tree_truly(strategy):
    rng = np.random.default_rng(1)
    true = plain.random_tree(rng, 60, 0.3)
    noisy = plain.simulate(rng, true, 30)  # so few sites that the first climb is not the last
    result = likelihood_search(noisy, model="K80+G4", strategy=strategy, seed=1, width=3)
    scores = [point.score for point in result.trace]
    assert result.stopped == "converged"
    assert scores == sorted(scores)
    assert result.log_likelihood >= scores[-1] > scores[0] + 0.5
    assert result.log_likelihood > score_likelihood(noisy, true, model="K80+G4").log_likelihood
    again = score_likelihood(noisy, result.tree, model=result.model, fixed_lengths=True)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-4)
    assert result.aic == pytest.approx(2 * (117 + 2) - 2 * result.log_likelihood)


@pytest.mark.parametrize("alphabet", [DNA, PROTEIN], ids=["dna", "protein"])
def test_plenty_of_data_gives_the_true_tree_from_a_star(tmp_path, alphabet):
    alignment = plain.simulate(
        np.random.default_rng(1), SMALL, 4000 // len(alphabet.states), alphabet
    )
    (tmp_path / "star.nwk").write_text(f"({','.join(alignment.names)});")
    result = likelihood_search(alignment, start=tmp_path / "star.nwk", iterations=1, width=1)
    assert plain.splits(result.tree) == plain.splits(SMALL)
    assert result.model.startswith("GTR{" if alphabet is DNA else "LG+G4{")


@pytest.mark.parametrize("strategy", stages.STRATEGIES)
def test_the_same_result_on_any_engine(spark, strategy):
    options = {"model": "JC", "strategy": strategy, "seed": 2, "width": 3, "iterations": 2}
    engines = ThreadEngine(1), ThreadEngine(3), spark
    first, *others = (likelihood_search(HARD, **options, bootstrap=5, spark=e) for e in engines)
    assert [essence(other) for other in others] == [essence(first)] * 2


@pytest.mark.parametrize("strategy", stages.STRATEGIES)
def test_ctrl_c_writes_the_best_tree_and_resume_goes_on(
    cli, fasta, tmp_path, monkeypatch, strategy
):
    command = "ml", fasta, "-m", "K80+G4", "--strategy", strategy, "--seed", 3, "--iterations", 3
    whole, broken = tmp_path / "whole.nwk", tmp_path / "broken.nwk"
    assert cli(*command, "-o", whole).code == 0
    with monkeypatch.context() as patch:
        interrupting(patch, "advance", lambda _self, _state, round: round.number == 2)
        assert cli(*command, "-o", broken).code == 130
    assert len(read_tree(broken).tips) == 30
    refused = cli(*command, "-o", broken, "--resume", "--model", "K80+G4{1}")
    assert (refused.code, "--model K80+G4," in refused.err) == (2, True)
    resumed = cli(*command, "-o", broken, "--resume")
    assert "Resuming after iteration 1" in resumed.err
    assert broken.read_bytes() == whole.read_bytes()


@pytest.mark.parametrize(("records", "last"), [([], 3), ([1], 7), ([1, 4], 19), ([30], 57)])
def test_a_search_waits_less_for_a_best_tree_that_came_early(monkeypatch, records, last):
    monkeypatch.setattr(stages, "TASK_SECONDS", 0)  # as on a long alignment: the least work
    sites = sites_of(HARD)
    data, models = Data((sites,)), (parse_model("JC", sites),)
    tasks = Dispatcher(ThreadEngine(1), data, models, None)
    search = stages.LikelihoodSearch(tasks, models, "pool", None)
    trace = [TracePoint(i, 0.0, float(np.searchsorted(records, i, "right"))) for i in range(31)]
    assert search.last_round(search.start(Round(0, 1, 2)), trace) == last


def test_a_wide_round_adds_up_the_gains_of_all_its_tasks():
    rng = np.random.default_rng(2)
    tree = replace(plain.random_tree(rng, 120), length=np.full(239, 0.08))
    alignment = plain.simulate(rng, tree, 600)
    sites, true = sites_of(alignment), plain.topology(tree, alignment)
    damaged = true
    for node in rng.integers(120, 238, 14):
        damaged = shaken(damaged, node, 2, 0.5, rng)
    found = regions(damaged, true)
    reports = [stages.Report(transplanted(damaged, true, region), 1.0) for region in found]
    engine, model = ThreadEngine(), parse_model("JC+G4{1}", sites)
    tasks = Dispatcher(engine, Data((sites,)), (model,), 1)
    search = stages.LikelihoodSearch(tasks, (model,), "pool", None)
    assert regions(search._merged((model,), reports, Round(1, 1, len(reports))), true) == []
    assert "Fusing" in engine.progress.seconds


def test_ctrl_c_in_the_bootstrap_keeps_the_tree(cli, fasta, monkeypatch):
    interrupting(monkeypatch, "finished")
    done = cli("ml", fasta, "-m", "JC", "--iterations", 0, "--bootstrap", 5)
    assert (done.code, done.out.count(","), "no supports" in done.err) == (130, 29, True)


def test_the_stored_checkpoint_still_resumes(cli, tmp_path):
    saved = shutil.copy(FIXTURES / "search.checkpoint", tmp_path)
    options = "--checkpoint", saved, "--resume", "--iterations", 2, "-m", "HKY+G4"
    done = cli("ml", FIXTURES / "alignment.fasta", *options)
    assert (done.code, "Resuming after iteration 1" in done.err) == (0, True)


def test_stored_arrays_that_are_no_tree_are_refused():
    back, length = plain.topology(TRUE, HARD)
    pieces = back.copy()  # two tips joined to each other, and so their two nodes
    pieces[[0, 3, back[0], back[3]]] = 3, 0, back[3], back[0]
    for arrays in ((back[:-3], length), (back + 1, length), (back, -length), (pieces, length**0)):
        with pytest.raises(ValueError, match="a tree"):
            checked(*arrays, 30)


def test_the_time_limit_ends_a_round_in_its_middle(monkeypatch):
    likelihood_search(HARD, model="JC", iterations=1)  # compiles
    monkeypatch.setattr(stages, "_TASK_WORK", (10**12, 10**12))
    started = time.time()
    result = likelihood_search(HARD, model="JC", time_limit=1.0)
    assert (result.stopped, len(result.trace)) == ("time-limit", 1)
    assert time.time() - started < 30


def test_supports_tell_a_sure_split_from_a_tie():
    columns = {"AACCCC": 30, "CCAACC": 8, "CCACAC": 8, "ACCCCC": 5, "CCCCCA": 5, "GGGGGG": 99}
    codes = np.repeat(
        [["ACGT".index(c) for c in column] for column in columns], list(columns.values()), axis=0
    )
    alignment = Alignment(list("abcdef"), np.ascontiguousarray(codes.T, np.uint8), DNA)
    result = likelihood_search(alignment, model="JC", bootstrap=40, seed=1, outgroup="f")
    supports = sorted(int(label) for label in result.tree.labels if label.isdigit())
    assert supports[-1] == 100
    assert 10 < supports[0] < 80


@pytest.mark.parametrize("strategy", stages.STRATEGIES)
@pytest.mark.parametrize(
    "rows", [["ACGT"] * 4 + ["ACGA"], ["AC", "A-", "GT"], ["A", "C", "G", "-"]]
)
def test_tiny_and_repeated_sequences(cli, tmp_path, rows, strategy):
    (tmp_path / "a.fasta").write_text("".join(f">s{i}\n{row}\n" for i, row in enumerate(rows)))
    options = "--strategy", strategy, "--iterations", 1, "--bootstrap", 2, "--width", 1
    done = cli("ml", tmp_path / "a.fasta", *options)
    assert (done.code, done.out.count("s"), "nan" in done.out + done.err) == (0, len(rows), False)


def test_the_command_writes_the_tree_the_record_and_the_trace(cli, fasta, tmp_path):
    out = tmp_path / "t.nwk"
    done = cli("ml", fasta, "-m", "hky+i", "--iterations", 1, "--outgroup", "t3", "-o", out)
    assert (done.code, done.out) == (0, "")
    result = json.loads(Path(f"{out}.run.json").read_text())["result"]
    for fact in ("of memory for each task", result["model"], f"AIC: {result['aic']:.4f}"):
        assert fact in done.err
    assert len(Path(f"{out}.trace.tsv").read_text().splitlines()) == 3
    tree = read_tree(out)
    assert tree.parent[list(tree.labels).index("t3")] == len(tree) - 1
    scored = cli("score", fasta, "--tree", out, "--model", result["model"], "--fixed-lengths")
    assert float(scored.out) == pytest.approx(result["score"], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [("--model", "LG"), ("--strategy", "spr"), ("--outgroup", "x"), ("--start", "none.nwk")],
)
def test_bad_usage_is_refused_before_spark_starts(cli, fasta, options):
    done = cli("ml", fasta, *options, "--master", "local[1]")
    assert (done.code, done.out, "Spark" in done.err) == (2, "", False)
    assert options[1] in done.err


@pytest.mark.parametrize(("probe", "who"), [("free_memory", "driver"), ("executor_room", "task")])
def test_work_that_does_not_fit_is_refused(monkeypatch, probe, who):
    monkeypatch.setattr(analysis if who == "driver" else ThreadEngine, probe, lambda *_: 100)
    with pytest.raises(PhylosparkError, match=f"{who}s? would need about"):
        likelihood_search(HARD)
