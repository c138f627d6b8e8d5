"""Log-likelihoods and their derivatives, against plain pruning."""

import math
import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from phylospark.core.alignment import DNA, PROTEIN, Alignment, alphabet_of
from phylospark.core.jit import subnormals
from phylospark.core.tree import tree_from_parents
from phylospark.io.tree_io import read_tree, write_trees
from phylospark.likelihood.api import score_likelihood
from phylospark.likelihood.data.sites import Data, sites_of
from phylospark.likelihood.models.names import parse_model
from phylospark.likelihood.pruning import partials, segments
from phylospark.likelihood.pruning.moves import Effort
from phylospark.likelihood.pruning.workspace import Workspace
from phylospark.likelihood.search.starts import bionj_start, distances_here
from phylospark.likelihood.topology import LONGEST, preorder
from tests.likelihood import plain

EQUAL, UNEQUAL = [0.25] * 4, [0.25, 0.2, 0.3, 0.25]
GIVEN = "+F{0.25,0.2,0.3,0.25}"
RISING = np.arange(1, 21) / 210
MATRICES = {
    "JC": ([1] * 6, EQUAL),
    "K80{3}": ([1, 3, 1, 1, 3, 1], EQUAL),
    "F81" + GIVEN: ([1] * 6, UNEQUAL),
    "HKY{3}" + GIVEN: ([1, 3, 1, 1, 3, 1], UNEQUAL),
    "TN{3,5}" + GIVEN: ([1, 3, 1, 1, 5, 1], UNEQUAL),
    "GTR{1,2,1.5,0.8,4}" + GIVEN: ([1, 2, 1.5, 0.8, 4, 1], UNEQUAL),
    "TIM2{2,3,4}" + GIVEN: ([2, 3, 2, 1, 4, 1], UNEQUAL),
    "TVMe{2,3,4,5}": ([2, 3, 4, 5, 3, 1], EQUAL),
    **{name: (name, plain.published(name)[190:]) for name in ("WAG", "LG", "JTT")},
    "LG+F{" + ",".join(map(str, RISING)) + "}": ("LG", RISING),
}
RATES = {
    "": {},
    "+I{0.2}": {"invariant": 0.2},
    "+G4{0.5}": {"rates": plain.gamma_rates(0.5, 4)},
    "+I{0.3}+G5{1.5}": {"rates": plain.gamma_rates(1.5, 5), "invariant": 0.3},
    "+I{0.1}+R3{.5,.2,.3,1,.2,3}": {
        "rates": [0.2, 1, 3],
        "weights": [0.5, 0.3, 0.2],
        "invariant": 0.1,
    },
}


def fixed(alignment, tree, model):
    return score_likelihood(alignment, tree, model=model, fixed_lengths=True).log_likelihood


def workspace(seed, model, dtype=np.float64, taxa=12, sites=150, mean=0.1):
    rng = np.random.default_rng(seed)
    tree = plain.random_tree(rng, taxa, mean)
    alignment = plain.simulate(rng, tree, sites, PROTEIN if model.startswith("LG") else DNA)
    data = sites_of(alignment)
    return Workspace(
        Data((data,)), (parse_model(model, data),), plain.topology(tree, alignment), dtype
    )


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("matrix", MATRICES, ids=lambda name: name[:12])
def test_every_model_equals_plain_pruning(matrix, rates):
    exchange, frequencies = MATRICES[matrix]
    rng = np.random.default_rng(1)
    tree = plain.random_tree(rng, 9)
    alignment = plain.simulate(rng, tree, 90, DNA if len(frequencies) == 4 else PROTEIN, 0.15)
    expected = plain.log_likelihood(alignment, tree, exchange, frequencies, **RATES[rates])
    assert fixed(alignment, tree, matrix + rates) == pytest.approx(expected, abs=1e-6)


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(3, 12), st.integers(1, 40), st.floats(-7, 1))
def test_any_size_and_any_length_equals_plain_pruning(seed, taxa, sites, scale):
    rng = np.random.default_rng(seed)
    alignment = plain.simulate(rng, plain.random_tree(rng, taxa), sites)
    tree, matrix = plain.random_tree(rng, taxa, 10**scale), "GTR{1,2,1.5,0.8,4}" + GIVEN
    expected = plain.log_likelihood(alignment, tree, *MATRICES[matrix], **RATES["+G4{0.5}"])
    assert fixed(alignment, tree, matrix + "+G4{0.5}") == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("states", [2, 3, 4, 7, 12])
def test_standard_characters_and_ascertainment_equal_plain_pruning(states):
    rng = np.random.default_rng(states)
    tree, alphabet = plain.random_tree(rng, 9, 0.3), plain.standard(states)
    alignment = plain.variable(plain.simulate(rng, tree, 120, alphabet, 0.1))
    given = 1, [1] * states, RATES["+G4{0.5}"]["rates"]
    for corrected in (False, True):
        expected = plain.log_likelihood(alignment, tree, *given, corrected=corrected)
        found = fixed(alignment, tree, "MK" + "+ASC" * corrected + "+G4{0.5}")
        assert found == pytest.approx(expected, abs=1e-6)


def test_polytomies_unary_nodes_and_roots(tmp_path):
    path = tmp_path / "tree.nwk"
    path.write_text("((((t0:.1,t1:.2,t2:.1,t3:.3):.1):.2,(t4:.1):.1,t5:.2,t6:.1):.5);")
    rng = np.random.default_rng(2)
    alignment = plain.simulate(rng, plain.random_tree(rng, 7), 80)
    expected = plain.log_likelihood(alignment, read_tree(path), *MATRICES["K80{3}"])
    assert fixed(alignment, path, "K80{3}") == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shape", ["random", "ladder", "star"])
def test_2000_taxa_do_not_underflow(shape):
    names, rng = [f"t{i}" for i in range(2000)], np.random.default_rng(3)
    tree = plain.random_tree(rng, 2000)
    if shape == "ladder":
        parent = np.array([2000, *range(2000, 3999), *range(2001, 3999), -1])
        tree = tree_from_parents(parent, np.ones(3999), names + [""] * 1999)
    elif shape == "star":
        tree = tree_from_parents(np.array([2000] * 2000 + [-1]), np.ones(2001), [*names, ""])
    # Long runs of one state, so that the other states fall far behind and must come back.
    alignment = Alignment(names, np.repeat(np.uint8([0, 1, 2]), [600, 900, 500])[:, None], DNA)
    far, near = (replace(tree, length=np.full(len(tree), length)) for length in (50.0, 0.05))
    assert fixed(alignment, far, "JC") == pytest.approx(-2772.589, abs=1e-3)
    expected = plain.log_likelihood(alignment, near, *MATRICES["JC"])
    assert fixed(alignment, near, "JC") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("model", ["GTR+I+G4", "HKY+G4{0.05}", "LG+I+G4"])
@pytest.mark.parametrize(("taxa", "mean"), [(12, 0.1), (1000, 0.2)])
def test_single_precision_stays_close(model, taxa, mean):
    double, single = (workspace(4, model, t, taxa, 40, mean) for t in (np.float64, np.float32))
    assert single.evaluate() == pytest.approx(double.evaluate(), rel=1e-6)


@pytest.mark.parametrize("model", ["JC", "GTR{1,2,1.5,0.8,4}+I+G4", "LG+I+G4", "HKY+ASC+R3"])
def test_derivatives_equal_finite_differences(model):
    space = workspace(5, model)
    for end in preorder(space.tree)[::3]:
        partials.project(space.state, end)
        for length in (1e-4, 0.05, 2.0):
            step = length * 1e-3
            below, above, here = (
                segments.derive(space.frame, length + move) for move in (-step, step, 0.0)
            )
            assert space.frame["slope"] == pytest.approx((above - below) / (2 * step), rel=1e-4)
            bend = (above - 2 * here + below) / step**2
            assert space.frame["curvature"] == pytest.approx(bend, rel=1e-3, abs=2e-12 / step**2)


@pytest.mark.parametrize("model", ["GTR+I+G4", "HKY+ASC+R3"])
def test_steps_give_the_same_however_long_they_wait(model):
    eager, lazy = workspace(5, model), workspace(5, model)
    eager.frame["room"] = 1
    assert eager.climb(Effort(), everywhere=True) == lazy.climb(Effort(), everywhere=True)
    assert np.array_equal(eager.tree.length, lazy.tree.length)
    lazy.run(partials.focus, 3)  # leaves steps waiting
    assert eager.evaluate() == lazy.evaluate()


@pytest.mark.skipif(not subnormals.X86, reason="reads the status flags of x86")
def test_no_loop_reads_a_subnormal_number_and_the_callers_modes_come_back():
    """Intel's processors are slow on them, and every x86 raises a flag."""
    space = workspace(4, "HKY+I+G4{0.05}", np.float32, 200, 200, 0.001)

    def meets_one(run):
        space.set_lengths(np.full(len(space.tree.length), 1e-6))
        subnormals.exchange_bits(subnormals.MET_SUBNORMAL, 0)
        run()
        return subnormals.exchange_bits(subnormals.MET_SUBNORMAL, 0) != 0

    assert meets_one(lambda: partials.evaluate(space.state))  # unguarded, it would
    assert not meets_one(space.evaluate)
    assert not meets_one(lambda: space.climb(Effort(), everywhere=True))
    assert subnormals.exchange_bits(subnormals.FLUSHING, 0) == 0


@pytest.mark.skipif(not subnormals.X86, reason="reads the status flags of x86")
def test_distances_and_joining_meet_no_subnormal_number():
    data = workspace(4, "JC", taxa=100, mean=0.001).data
    subnormals.exchange_bits(subnormals.MET_SUBNORMAL, 0)
    bionj_start(data, distances_here(data))
    assert subnormals.exchange_bits(subnormals.MET_SUBNORMAL, 0) == 0


@pytest.mark.parametrize("start", [1e-6, 0.1, LONGEST])
def test_newton_and_brent_find_the_best_length(start):
    space = workspace(6, "HKY+G4", mean=0.03)
    for end in preorder(space.tree):
        partials.project(space.state, end)
        best = -optimize.minimize_scalar(
            lambda x: -segments.derive(space.frame, math.exp(x)),
            bounds=np.log([1e-6, LONGEST]),
            options={"xatol": 1e-7},
        ).fun
        value = segments.derive(space.frame, start)
        by_newton, reported, gain = partials.newton(space.frame, start, 1e-7)
        assert (reported, gain) == pytest.approx((best, best - value), abs=1e-4)
        for length in (by_newton, partials.brent(space.frame, start, value)[0]):
            assert segments.derive(space.frame, length) == pytest.approx(best, abs=1e-4)


def test_brent_takes_over_when_newton_does_not_converge():
    space = workspace(6, "HKY+G4")
    partials.project(space.state, 0)
    expected = partials.newton(space.frame, 0.1, 1e-9)[1]
    assert partials.newton(space.frame, 0.1, -1.0)[1] == pytest.approx(expected, abs=1e-6)


def test_extra_ambiguity_sets_are_exact_while_the_tables_have_room(caplog):
    rng = np.random.default_rng(7)
    tree, states = plain.random_tree(rng, 6), PROTEIN.states
    for sets, warned in ((11, False), (12, True)):
        alphabet = alphabet_of("protein", states, [states[i : i + 3] for i in range(sets)])
        alignment = plain.simulate(rng, tree, 80, alphabet, 0.4)
        value = fixed(alignment, tree, "WAG")
        assert ("will count as missing" in caplog.text) == warned
        alignment.codes[alignment.codes == 31] = alphabet.missing
        assert value == pytest.approx(plain.log_likelihood(alignment, tree, *MATRICES["WAG"]))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_the_narrowest_vectors_give_the_same_value(tmp_path):
    rng = np.random.default_rng(8)
    tree, model = plain.random_tree(rng, 8), "HKY{3}+F+I{0.1}+G4{0.5}"
    alignment = plain.write_fasta(plain.simulate(rng, tree, 101), tmp_path / "a.fasta")
    write_trees(tree, tmp_path / "t.nwk")
    script = (
        "import sys; from phylospark.likelihood import api; "
        "from phylospark.core.jit import floats; "
        "result = api.score_likelihood(*sys.argv[1:3], model=sys.argv[3], fixed_lengths=True); "
        "print(floats.register_bytes(), result.log_likelihood)"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "PHYLOSPARK_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", script, alignment, tmp_path / "t.nwk", model]
    width, value = subprocess.check_output(command, env={**os.environ, **generic}).split()
    assert (int(width), float(value)) == (16, pytest.approx(fixed(alignment, tree, model)))
