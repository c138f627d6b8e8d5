"""The map and reduce steps of the RF job, after MrsRF (Matthews and Williams 2010).

Survey:   byte ranges -> where the trees are.
Stage 1:  trees -> fingerprints, combined per task -> the global split table.
Stage 2:  blocks of that table -> packed trees, sent to cells of the grid -> tiles.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from phylospark.core.arrays import Array, weighted_spans
from phylospark.core.errors import InputError, counted, log, some
from phylospark.core.names import loose
from phylospark.engine import outputs
from phylospark.engine.matrix_output import Matrix, Sink, Tile, matrix_writer
from phylospark.engine.memory import free_memory, require_memory
from phylospark.engine.runner import Engine, Kept, Shared, T, ThreadEngine
from phylospark.engine.storage import PathLike
from phylospark.formats import survey, tree_file
from phylospark.rf import blocks, grid, table, tiles
from phylospark.rf.blocks import Block, Scan
from phylospark.rf.collection import Reading, Run, Source, TextSource, lay_out
from phylospark.rf.keys import KeyTable, key_order
from phylospark.rf.metrics import Metric
from phylospark.rf.pieces import Piece, Streams

RANGE_BYTES = 1 << 24
_TASK_BYTES = 1 << 27


@dataclass(frozen=True)
class Splits:
    """The split table of a collection. The driver holds the distinct splits, and no tree.

    Attributes:
        taxa: sorted by name.
        keys: (splits, 2) uint64, the sorted fingerprints; a split's number is its position.
        counts: (splits,) how many trees have each.
        blocks: on the executors; each item is a list of consecutive blocks.
        pieces: where each block's trees came from, to read a few of them again.
    """

    taxa: list[str]
    rooted: bool
    runs: list[Run]
    keys: Array
    counts: Array
    blocks: Kept[list[Block]]
    pieces: list[Piece]

    @property
    def trees(self) -> int:
        return sum(run.trees for run in self.runs)

    def facts(self, sources: Sequence[Source]) -> dict[str, Any]:
        """For the record of a run."""
        sizes = {"trees": self.trees, "taxa": len(self.taxa), "splits": len(self.keys)}
        return {"inputs": [source.name for source in sources], **sizes}

    @property
    def labels(self) -> list[str]:
        return [label for run in self.runs for label in run.labels]


def _tasks(engine: Engine, items: Sequence[T], weights: Sequence[int]) -> list[Sequence[T]]:
    """Group consecutive items into whole waves of tasks of even, bounded weight."""
    total = sum(weights) + len(weights)
    count = engine.cores * -(-total // (engine.cores * _TASK_BYTES))
    spans = weighted_spans([weight + 1 for weight in weights], -(-total // count))
    return [items[start:stop] for start, stop in spans]


# Survey


def _survey_all(ranges: Sequence[survey.ByteRange]) -> list[survey.Survey]:
    return [survey.survey(piece) for piece in ranges]


def find_trees(engine: Engine, sources: Sequence[TextSource]) -> list[tree_file.TreeFile]:
    """Survey every byte range; then again the few that began inside a quote or a comment."""
    ranges = [survey.byte_ranges(source.text, source.nexus, RANGE_BYTES) for source in sources]
    found = [[survey.Survey()] * len(pieces) for pieces in ranges]
    todo = {(f, i): piece for f, pieces in enumerate(ranges) for i, piece in enumerate(pieces)}
    chains: list[list[survey.Survey]] = []
    while todo:
        weights = [min(piece.stop, piece.text.size) - piece.start for piece in todo.values()]
        tasks = _tasks(engine, list(todo.values()), weights)
        results = [
            each for task in engine.map(_survey_all, tasks, "Finding trees") for each in task
        ]
        for (f, i), result in zip(todo, results, strict=True):
            found[f][i] = result
        checked = [survey.unsettled(*pair) for pair in zip(ranges, found, strict=True)]
        chains = [chain for chain, _ in checked]
        todo = {(f, i): piece for f, (_, again) in enumerate(checked) for i, piece in again.items()}
    return [tree_file.assemble(s.text, s.nexus, c) for s, c in zip(sources, chains, strict=True)]


# Stage 1


@contextmanager
def split_table(
    engine: Engine,
    sources: Sequence[Source],
    reading: Reading,
    *,
    lengths: bool = False,
    forests: bool = False,
    needs_lengths: str = "",
) -> Iterator[Splits]:
    """Run the first stage. The last three options are those of `blocks.Scan`."""
    engine.check_visible([source.path for source in sources])
    files = find_trees(engine, [source for source in sources if isinstance(source, TextSource)])
    runs, pieces = lay_out(sources, files, reading)
    tasks = _tasks(engine, pieces, [piece.weight for piece in pieces])
    taxa = _taxa(engine, tasks, reading.common_taxa)
    _check_working_space(engine, sum(run.trees for run in runs) * len(taxa), lengths, forests)
    scan = Scan(taxa, reading.rooted, reading.common_taxa, lengths, forests, needs_lengths)
    kept = engine.keep(partial(blocks.scan_pieces, scan), tasks, "Reading splits")
    try:
        buckets = engine.cores
        parts = engine.shuffle(
            partial(_emit_keys, buckets), kept, _reduce_keys, buckets, "Reading splits"
        )
        keys, counts = map(np.concatenate, zip(*parts, strict=True))
        splits = Splits(taxa, reading.rooted, runs, keys, counts, kept, pieces)
        log.info(
            f"{counted(splits.trees, 'tree')} in {counted(len(runs), 'run')}: {len(taxa):,} taxa, "
            f"{counted(len(keys), 'distinct clade' if reading.rooted else 'distinct split')}."
        )
        yield splits
    finally:
        engine.release(kept)


def _check_working_space(engine: Engine, tips: int, lengths: bool, forests: bool) -> None:
    """Spark keeps the blocks on disk, but threads keep them in memory."""
    needed = tips * (4 + 16 * lengths + 24 * forests)
    if isinstance(engine, ThreadEngine) and needed > _TASK_BYTES:
        remedy = "Run on Spark, which keeps them on disk, or use --thin"
        require_memory("these trees' splits", needed, free_memory(), remedy)


def _taxa(engine: Engine, tasks: Sequence[Sequence[Piece]], common: bool) -> list[str]:
    """The first tree's taxa, or those of them that every tree has."""
    piece = tasks[0][0]
    with Streams() as streams:
        names = next(piece.batches(streams, lengths=False)).tip_names(0)
    if problem := blocks.tip_problem(names):
        raise piece.error(0, problem)
    if len(names) < 3:
        raise piece.error(0, f"has {counted(len(names), 'tip')}. Comparing trees takes 3 or more.")
    taxa = sorted(names, key=lambda name: (loose(name), name))
    if not common:
        return taxa
    masks = engine.map(partial(blocks.shared_taxa, taxa), tasks, "Finding common taxa")
    shared = [name for name, kept in zip(taxa, np.all(masks, axis=0), strict=True) if kept]
    if len(shared) < 3:
        raise InputError(
            f"the trees share {counted(len(shared), 'taxon', 'taxa')} ({some(shared) or 'none'}), "
            "and comparing takes 3 or more. Check that the files spell their names alike."
        )
    log.info(f"Comparing on the {len(shared):,} taxa that all trees share.")
    return shared


def _count(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Add up (keys, counts) pairs, and sort by key."""
    distinct = KeyTable()
    numbers = [distinct.add(keys) for keys, _ in parts]
    counts = np.zeros(len(distinct.keys), np.int64)
    for where, (_, more) in zip(numbers, parts, strict=True):
        counts[where] += more
    order = key_order(distinct.keys)
    return distinct.keys[order], counts[order]


def _emit_keys(buckets: int, task: list[Block]) -> Iterator[tuple[int, tuple[Array, Array]]]:
    """A bucket is a range of keys, so the reduced buckets join into one sorted table."""
    keys, counts = _count([(block.keys, block.counts) for block in task])
    bounds = np.array([(i << 64) // buckets for i in range(buckets)], np.uint64)
    cuts = [*np.searchsorted(keys[:, 0], bounds), len(keys)]
    for bucket, (start, stop) in enumerate(pairwise(cuts)):
        yield bucket, (keys[start:stop], counts[start:stop])


def _reduce_keys(bucket: int, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return _count(parts)


def save(engine: Engine, splits: Splits, path: PathLike) -> None:
    """Store a table whose blocks hold forests and lengths. Executors write the parts."""
    with outputs.staged(path, folder=True) as folder:
        outputs.put(f"{folder}/{table.HEADER}", b"")
        engine.check_visible([f"{folder}/{table.HEADER}"])
        write = partial(_write_parts, folder, len(splits.taxa))
        runs = [table.StoredRun(run.name, run.labels, []) for run in splits.runs]
        for task in engine.map(write, splits.blocks, "Saving the split table"):
            for run, part in task:
                runs[run].parts.append(part)
        table.write_header(folder, splits.taxa, splits.rooted, runs, splits.keys, splits.counts)


def _write_parts(folder: str, taxa: int, task: list[Block]) -> list[tuple[int, table.Part]]:
    return [(b.run, table.write_part(folder, b.first, b.forest, taxa)) for b in task if b.forest]


# Stage 2


def matrix(
    engine: Engine, splits: Splits, name: str, rows: range, columns: range, output: PathLike | None
) -> Matrix:
    """The distances between two ranges of the table's trees."""
    metric = Metric.fit(
        name, len(splits.taxa), splits.rooted, splits.keys, splits.counts, splits.trees
    )
    labels = splits.labels
    sides = labels[rows.start : rows.stop], labels[columns.start : columns.stop]
    with matrix_writer(engine, output, *sides, metric.dtype) as writer:
        shape, align = (len(rows), len(columns)), writer.sink.align
        cells = grid.cells(shape, engine.grid, align, metric.tree_bytes, metric.dtype.itemsize)
        shared = engine.share(metric)
        try:
            send = partial(_emit_operands, shared, cells, rows.start, columns.start)
            compute = partial(_compute_cell, shared, cells, writer.sink)
            writer.receive(engine.shuffle(send, splits.blocks, compute, len(cells), "Distances"))
        finally:
            engine.release(shared)
    return writer.matrix


def _emit_operands(
    metric: Shared[Metric], cells: list[grid.Cell], row0: int, column0: int, task: list[Block]
) -> Iterator[tuple[int, tuple[int, tiles.Operand]]]:
    """Send each cell the trees of this task that are among its rows (0) or columns (1)."""
    packed = tiles.joined([metric.value.pack(block) for block in task])
    first, count = task[0].first, len(packed.dense)
    for number, cell in enumerate(cells):
        spans = (row0 + cell.top, row0 + cell.bottom), (column0 + cell.left, column0 + cell.right)
        for side, (start, stop) in enumerate(spans):
            start, stop = max(start - first, 0), min(stop - first, count)
            if start < stop:
                yield number, (side, tiles.rows_of(packed, start, stop))


def _compute_cell(
    metric: Shared[Metric],
    cells: list[grid.Cell],
    sink: Sink,
    number: int,
    parts: list[tuple[int, tiles.Operand]],
) -> list[Tile]:
    rows, columns = (tiles.joined([part for s, part in parts if s == side]) for side in (0, 1))
    cell, returned = cells[number], []
    for start, values in metric.value.stripes(rows, columns, sink.align):
        returned += sink.write(cell.top + start, cell.left, values)
    return returned
