"""A whole analysis as checkpointed stages: models, the search, the last fit and the supports."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.errors import counted, log
from phylospark.engine.memory import free_memory, require_memory
from phylospark.likelihood.choice.selection import Selection
from phylospark.likelihood.data.identical import Twins, first_alike, twins_of
from phylospark.likelihood.data.sites import Data
from phylospark.likelihood.dispatch import Dispatcher, Needs
from phylospark.likelihood.inputs.problem import Problem
from phylospark.likelihood.models.model import Model, Models
from phylospark.likelihood.pruning.workspace import evaluated, shortest_branch, workspace_bytes
from phylospark.likelihood.sectors.stages import SectorSearch, sector_bytes, sector_tips
from phylospark.likelihood.sectors.supports import tallied
from phylospark.likelihood.stages import MANY_TAXA, LikelihoodSearch, Standing
from phylospark.likelihood.supports import alrt, bootstrap, ufboot
from phylospark.likelihood.supports.bootstrap import Tally
from phylospark.likelihood.topology import Topology
from phylospark.search.rounds import Outcome, Round, Search


@dataclass(frozen=True)
class Plan:
    """The options that say which stages run, and how. `effort` scales the rounds and patience."""

    strategy: str = "pool"
    criterion: str = "bic"
    merge: bool = False
    alrt: int = 0
    ufboot: int = 0
    bootstrap: int = 0
    effort: float = 1.0
    shards: int | None = None

    @property
    def supported(self) -> bool:
        return bool(self.alrt or self.ufboot or self.bootstrap)


@dataclass
class Analysis:
    """Runs the stages, and holds what they have found so far.

    Attributes:
        best: the best tree of all the taxa, with the models of the selection's groups.
        counts: for each kind of support that is finished, its replicates at the `inner_ends`.
    """

    search: Search
    problem: Problem
    plan: Plan
    start: Topology | None
    selection: Selection | None = None
    best: Standing | None = None
    counts: dict[str, Array] = field(default_factory=dict)

    def _twins(self) -> Twins:
        """Taxa of a constraint all stay. So do those of a checkpoint whose trees hold them all."""
        data, saved = self.problem.data, self.search.saved.state
        if "back" in saved and saved["back"].shape[-1:] == (6 * data.taxa - 6,):
            return twins_of(np.arange(data.taxa))
        twins = twins_of(first_alike(data), data.constraint.rows if data.constraint else ())
        if twins.aside:
            log.info(
                f"Setting aside {counted(twins.aside, 'identical sequence')}; "
                f"the search has {len(twins.kept):,}."
            )
        return twins

    def _needs(self, data: Data, models: Models, by_sectors: bool) -> Needs:
        plan, choosing = self.plan, any(self.problem.open)
        more = 2 * data.taxa * data.total + 4 * data.taxa**2 * (plan.strategy == "iqpnni")
        draws = max(plan.ufboot, plan.alrt) * data.patterns
        whole = more + (sector_bytes(data, models) + draws if sector_tips(data, models) else 0)
        if len(models) > 1 and (choosing or plan.merge):  # the trials of the largest group
            most = data.patterns if plan.merge else max(len(s.weights) for s in data.parts)
            whole += workspace_bytes(data, models, cached=False) * most // data.patterns

        def search(shards: int) -> int:
            if by_sectors and not (plan.bootstrap or plan.merge or choosing):
                return whole
            precision = np.float64 if plan.bootstrap or choosing else np.float32
            return workspace_bytes(data, models, precision, shards) + more + draws // shards

        def fit(shards: int) -> int:
            return workspace_bytes(data, models, np.float64, shards, cached=not by_sectors) + more

        return Needs(search, fit, whole)

    def _method(
        self, whole: Data, twins: Twins, models: Models, stack: ExitStack
    ) -> LikelihoodSearch:
        """The search of the taxa that are kept. Refuses what does not fit in memory."""
        data = twins.reduced(whole)
        plan = self.plan
        by_sectors = plan.strategy == "pool" and sector_tips(data, models) > 0
        matrices = 8 * data.taxa**2 * (plan.strategy == "iqpnni" or data.taxa <= MANY_TAXA)
        require_memory("The driver", matrices, free_memory(), "Use a larger machine")
        needs = self._needs(data, models, by_sectors)
        tasks = Dispatcher(self.search.engine, data, models, plan.shards, needs)
        self.search.narrow(tasks.default_width)
        tasks.plan(self.search.width)
        start = self.start and twins.without(self.start)
        value = partial(_whole_value, whole, twins) if twins.aside else None
        kind = SectorSearch if by_sectors else LikelihoodSearch
        method = kind(tasks, models, plan.strategy, start, value)
        method.scale(plan.effort)
        stack.callback(method.release)
        return method

    def select(self, twins: Twins | None = None, *, climb: bool = True) -> Selection:
        """Choose the open models, and merge if asked, on a quick tree or else on the start."""
        problem, plan = self.problem, self.plan
        with ExitStack() as stack:
            twins = twins or twins_of(np.arange(problem.data.taxa))
            method = self._method(problem.data, twins, problem.models, stack)

            def step(state: Selection | None, round: Round) -> Selection:
                if state is not None:
                    return state.advanced(method.tasks, plan.criterion, problem.open, plan.merge)
                first = method.first(round, climb=climb)
                return Selection.first(first.tree, first.models)

            self.selection = self.search.stage(
                "models",
                step,
                save=Selection.arrays,
                load=partial(Selection.of, problem.models, method.data.taxa),
                done=lambda state: not state.pending,
            )
        names = list(dict.fromkeys(model.spelling() for model in self.selection.models))
        count = len(self.selection.choices)
        log.info(
            f"Chosen by {plan.criterion.upper()}: "
            + (names[0] if count == 1 else f"{counted(len(names), 'model')} for {count} partitions")
        )
        return self.selection

    def run(self) -> Outcome[Standing]:
        """Every stage. After Ctrl-C in the rounds or later, `best` is the best tree so far."""
        data, models, twins = self.problem.data, self.problem.models, self._twins()
        if any(self.problem.open) or self.plan.merge:
            selection = self.select(twins)
            data = data.merged([choice.group for choice in selection.choices])
            # A merged partition's frequencies were counted without the identical sequences.
            models = tuple(map(Model.recounted, selection.models, data.parts))
            self.start = twins.restored(selection.tree, shortest_branch(data))
        with ExitStack() as stack:
            method = self._method(data, twins, models, stack)
            outcome = self.search.rounds(method)
            self._reach(outcome.state, twins)
            if outcome.stopped == "interrupted":
                return outcome
            try:
                key = [len(outcome.trace)]
                best = self._fitted("fit", method, outcome.state, key)
                pairs, seconds = twins.in_pairs()
                best = replace(best, tree=seconds.restored(best.tree, shortest_branch(data)))
                self._reach(best, pairs)
                if self.plan.supported and best.tree.taxa > 3:
                    if twins.aside:
                        method.release()
                        method = self._method(data, pairs, models, stack)
                    self._support(method, pairs, best, key)
            except KeyboardInterrupt:
                return replace(outcome, stopped="interrupted")
        return outcome

    def _reach(self, state: Standing, twins: Twins) -> Standing:
        """Make this the `best`, with the identical sequences put back."""
        tree = twins.restored(state.tree, shortest_branch(self.problem.data))
        self.best = replace(state, tree=tree)
        return self.best

    def _fitted(
        self, name: str, method: LikelihoodSearch, state: Standing, key: list[int]
    ) -> Standing:
        def step(_: Standing | None, round: Round) -> Standing:
            return method.finished(state, round)

        return self.search.stage(name, step, save=method.save, load=method.load, key=key)

    def _support(
        self, method: LikelihoodSearch, twins: Twins, best: Standing, key: list[int]
    ) -> None:
        """`key` lists what decides the best tree, and so each later stage."""
        plan, tasks, stage = self.plan, method.tasks, self.search.stage

        def keep(name: str, counts: Array) -> None:
            self.counts[name] = twins.restored_counts(
                counts, best.tree, self._reach(best, twins).tree
            )

        def tally(name: str, step: Callable[..., Tally], until: int, key: list[Any]) -> None:
            def load(saved: Mapping[str, Array]) -> Tally:
                return Tally(saved["done"], _checked_counts(best.tree)(saved))

            def done(tally: Tally) -> bool:
                return bool(tally.done >= until)

            keep(name, stage(name, step, save=Tally._asdict, load=load, done=done, key=key).counts)

        def counted_once(
            name: str, stored: str, count: Callable[[Round], Array], key: list[Any]
        ) -> None:
            counts = stage(
                stored,
                lambda _, round: count(round),
                save=lambda counts: {"counts": counts},
                load=_checked_counts(best.tree),
                key=key,
            )
            keep(name, counts)

        if sector_tips(tasks.data, best.models):  # whatever the strategy of the search
            for name, kind in ("ufboot", ufboot.sector_counts), ("alrt", alrt.sector_counts):
                if replicates := getattr(plan, name):
                    given = partial(kind, replicates), tasks, best.models, best.tree
                    own = [key, replicates, "sectors"]
                    tally(name, partial(tallied, *given), best.tree.taxa - 3, own)
        else:
            if plan.ufboot:
                key = [*key, plan.ufboot]
                best, sample = self._sampled(method, best, key)
                count = partial(ufboot.counts, tasks, best.models, best.tree, sample)
                counted_once("ufboot", "ufboot_counts", count, key)
            if plan.alrt:
                count = partial(alrt.alrt_counts, tasks, best.models, best.tree, plan.alrt)
                counted_once("alrt", "alrt", count, [key, plan.alrt])
        if plan.bootstrap:
            each = tasks, best.models, best.tree, method.pooled, plan.bootstrap
            step = partial(bootstrap.tallied, *each)
            tally("bootstrap", step, plan.bootstrap, [key, plan.bootstrap])

    def _sampled(
        self, method: LikelihoodSearch, best: Standing, key: list[int]
    ) -> tuple[Standing, ufboot.Sample]:
        """The best tree, which the ultrafast bootstrap may better, and that one's sample."""
        sample = self.search.stage(
            "ufboot",
            partial(ufboot.sampled, method.tasks, best.models, best.tree, self.plan.ufboot),
            save=ufboot.Sample.arrays,
            load=partial(ufboot.Sample.of, taxa=best.tree.taxa),
            done=lambda state: state.finished,
            key=key,
        )
        if sample.correlation < ufboot.CONVERGED:
            log.warning(
                f"The ultrafast bootstrap has not converged (correlation "
                f"{sample.correlation:.3f}). Compare its supports with another seed's."
            )
        if sample.gain:
            log.info(f"The bootstrap's sample has a better tree, by {sample.gain:.3f}.")
            best = self._fitted("refit", method, replace(best, tree=sample.best), key)
        return best, sample


def _whole_value(whole: Data, twins: Twins, state: Standing) -> float:
    tree = twins.restored(state.tree, shortest_branch(whole))
    return evaluated(whole, state.models, tree)


def _checked_counts(tree: Topology) -> Callable[[Mapping[str, Array]], Any]:
    return lambda arrays: arrays["counts"].reshape(tree.taxa - 3)
