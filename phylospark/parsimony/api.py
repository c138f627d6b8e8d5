"""The public functions of the parsimony jobs."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from phylospark.core.alignment import Alignment
from phylospark.core.arrays import Array
from phylospark.core.errors import InputError, choose, counted, log
from phylospark.core.rooting import check_rooting, root_tree
from phylospark.core.tree import Tree
from phylospark.engine.alignment_io import as_alignment
from phylospark.engine.checkpoint import TracePoint, digest
from phylospark.engine.memory import free_memory
from phylospark.engine.outputs import check_output
from phylospark.engine.runner import Engine, as_engine
from phylospark.engine.search import Controls, run_search
from phylospark.engine.storage import PathLike
from phylospark.engine.tree_io import read_tree
from phylospark.parsimony.decomposition import SMALLEST_LIMIT
from phylospark.parsimony.problem import Problem
from phylospark.parsimony.scoring import branch_changes
from phylospark.parsimony.shapes import Shape, from_rings, named, shape_of
from phylospark.parsimony.sites import Sites, survey_sites
from phylospark.parsimony.stages import STRATEGIES


@dataclass(frozen=True, eq=False)
class ParsimonyScore:
    """A tree and its length.

    Attributes:
        tree: its branch lengths are changes, and sum to `score`.
        score: the steps on all sites.
        informative_score: the steps on the `informative_sites`, those that can tell trees apart.
        consistency_index: the fewest steps that the sites allow one by one, over `score`.
        retention_index: where `score` lies from a star tree's (0) to those fewest steps (1).
            Either index is None where it would be 0 / 0.
    """

    tree: Tree
    score: int
    informative_score: int
    informative_sites: int
    consistency_index: float | None
    retention_index: float | None


@dataclass(frozen=True, eq=False)
class ParsimonyResult(ParsimonyScore):
    """The shortest tree of a search, and how the search went.

    Attributes:
        stopped: "converged", "iterations", "time-limit", "target-score", "optimal" (no tree can
            be shorter) or "interrupted" (Ctrl-C).
        seed, width: with `len(trace) - 1` iterations, they repeat the search.
        trace: (iteration, seconds, score), for the start and each iteration.
    """

    stopped: str
    seed: int
    width: int
    trace: list[TracePoint] = field(repr=False)
    _others: Sequence[Callable[[], Tree]] = field(repr=False)

    @cached_property
    def equal_trees(self) -> list[Tree]:
        """`tree`, and then the other equally short trees that the search met."""
        return [self.tree, *(make() for make in self._others)]


def score_parsimony(
    alignment: Alignment | PathLike,
    tree: Tree | PathLike,
    *,
    type: str | None = None,
    format: str | None = None,
) -> ParsimonyScore:
    """The parsimony length of a tree. A polytomy counts as one ancestor; gaps are missing data.

    Args:
        alignment: an Alignment, or its path or URL.
        tree: a Tree of the same taxa, or its path or URL.
        type, format: of the alignment's file. By default the content tells.
    """
    data = as_alignment(alignment, type=type, format=format)
    given, shape = _matched(tree, data)
    changes = branch_changes(data, shape)
    measured = replace(given, length=np.append(changes[:-1], np.nan))
    return ParsimonyScore(measured, *_figures(int(changes.sum()), survey_sites(data)))


def parsimony_search(
    alignment: Alignment | PathLike,
    *,
    strategy: str = "fusing",
    start: Tree | PathLike | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    target_score: float | None = None,
    width: int | None = None,
    max_subproblem: int | None = None,
    max_trees: int = 100,
    outgroup: str | Sequence[str] | None = None,
    midpoint: bool = False,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    type: str | None = None,
    format: str | None = None,
    spark: Any = None,
) -> ParsimonyResult:
    """Search for the shortest tree. Ctrl-C ends the search and returns the best so far.

    Args:
        alignment: an Alignment, or its path or URL.
        strategy: "fusing", "dcm3" (PRec-I-DCM3) or "ratchet" (the base search alone).
        start: a tree to start from, or its path or URL. By default one is built.
        iterations: stop after this many.
        time_limit: stop this many seconds after the call. With neither this nor `iterations`,
            the search stops when the score stops improving.
        target_score: stop as soon as a tree is this short.
        width: searches side by side in each iteration. Default: the cores.
        max_subproblem: the most taxa in a subproblem of "dcm3", or in a sector of "fusing".
        max_trees: the most equally short trees to keep.
        outgroup, midpoint: root the trees on these taxa, or halfway along their longest path.
        seed: by default one is drawn, and returned in the result.
        checkpoint: a path or URL at which to save the search after each iteration.
        resume: go on from `checkpoint`, to the result of an unbroken run.
        type, format: of the alignment's file. By default the content tells.
        spark: your SparkSession, or None to run on threads in this process.
    """
    controls = Controls(seed, width, iterations, time_limit, target_score, checkpoint, resume)
    check_output(checkpoint, [p for p in (alignment, start) if isinstance(p, str | os.PathLike)])
    settings = Settings(strategy, start, max_subproblem, max_trees, outgroup, midpoint)
    data = as_alignment(alignment, type=type, format=format)
    return run(as_engine(spark), data, settings, controls)


@dataclass(frozen=True)
class Settings:
    """The options of `parsimony_search` that are not those of every search."""

    strategy: str
    start: Tree | PathLike | None
    max_subproblem: int | None
    max_trees: int
    outgroup: str | Sequence[str] | None
    midpoint: bool
    writes_all: bool = False

    def __post_init__(self) -> None:
        choose("strategy", self.strategy, STRATEGIES)
        if self.max_subproblem is not None and self.max_subproblem < SMALLEST_LIMIT:
            raise InputError(
                f"--max-subproblem {self.max_subproblem}: expected {SMALLEST_LIMIT} taxa or more."
            )
        if self.max_trees < 1:
            raise InputError(f"--max-trees {self.max_trees}: expected 1 or more.")


def run(engine: Engine, data: Alignment, settings: Settings, controls: Controls) -> ParsimonyResult:
    taxa, strategy = len(data.names), settings.strategy.lower()
    if taxa < 3:
        raise InputError(f"the alignment has {counted(taxa, 'sequence')}, and a search needs 3.")
    check_rooting(data.names, settings.outgroup, settings.midpoint)
    start, shape = (None, None) if settings.start is None else _matched(settings.start, data)
    sites = survey_sites(data)
    if len(sites.informative):
        log.info(f"{len(sites.informative):,} of {data.codes.shape[1]:,} sites are informative.")
    elif taxa > 3:
        log.warning("no site is parsimony-informative, so all trees are equally short.")
    limit = settings.max_subproblem or STRATEGIES[strategy].default_subproblem(taxa)
    problem = Problem(data, sites, shape, limit, settings.max_trees, settings.writes_all)
    problem.check_memory(1, free_memory())

    method = STRATEGIES[strategy](engine, problem)
    inputs = {"alignment": digest(data), "starting tree": digest(start)}
    options = {
        "strategy": strategy,
        "max_subproblem": int(limit),
        "max_trees": int(problem.max_trees),
    }
    try:
        ended = run_search(engine, method, controls, command="mp", inputs=inputs, options=options)
    finally:
        method.close()
    first, *others = (partial(_tree, data, settings, t) for t in ended.state.best.trees.values())
    tree, score = first(), method.score(ended.state)
    # The lengths come from an independent count on the alignment itself.
    assert round(np.nansum(tree.length)) == score, "the search's score is not its tree's length"
    figures = _figures(score, sites)
    return ParsimonyResult(
        tree, *figures, ended.stopped, ended.seed, ended.width, ended.trace, others
    )


def _matched(tree: Tree | PathLike, data: Alignment) -> tuple[Tree, Shape]:
    if isinstance(tree, Tree):
        return tree, shape_of(tree, data.names, tree.name or "the given tree")
    found = read_tree(tree)
    return found, shape_of(found, data.names, os.fspath(tree))


def _tree(data: Alignment, settings: Settings, turn: Array) -> Tree:
    shape = from_rings(turn)
    tree = named(shape, branch_changes(data, shape), data.names)
    return root_tree(tree, outgroup=settings.outgroup, midpoint=settings.midpoint)


def _figures(score: int, sites: Sites) -> tuple[int, int, int, float | None, float | None]:
    steps, span = score - sites.fixed_steps, sites.most_steps - sites.least_steps
    consistency = (sites.least_steps + sites.fixed_steps) / score if score else None
    retention = (sites.most_steps - steps) / span if span else None
    return score, steps, len(sites.informative), consistency, retention


def facts(found: ParsimonyScore) -> dict[str, Any]:
    """The figures of a tree, for the record of a run."""
    return {name: getattr(found, name) for name in ParsimonyScore.__annotations__ if name != "tree"}


def summary(found: ParsimonyScore) -> str:
    indices = (("CI", found.consistency_index), ("RI", found.retention_index))
    return (
        f"Score: {found.score:,} steps; {found.informative_score:,} on the "
        f"{counted(found.informative_sites, 'informative site')}"
        + "".join(f"; {name} {value:.4f}" for name, value in indices if value is not None)
    )
