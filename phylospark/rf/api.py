"""The public functions of the RF job."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.errors import InputError, choose
from phylospark.engine import outputs, storage
from phylospark.engine.matrix_output import Matrix, check_matrix_output
from phylospark.engine.runner import Engine, as_engine
from phylospark.engine.storage import PathLike
from phylospark.rf import blocks, stages, table, tiles
from phylospark.rf.collection import Paths, Reading, open_sources, stored_pieces
from phylospark.rf.metrics import METRICS, WEIGHTED, Metric
from phylospark.rf.pieces import Piece

Selection = slice | Sequence[int] | Array


def rf_matrix(
    trees: Paths,
    *,
    output: PathLike | None = None,
    metric: str = "rf",
    against: Paths | None = None,
    rooted: bool = False,
    common_taxa: bool = False,
    burnin: int | float | str = 0,
    thin: int = 1,
    format: str | None = None,
    spark: Any = None,
) -> Matrix:
    """The distance between every pair of trees.

    Args:
        trees: files, folders, globs or saved split tables; paths or URLs.
        output: a .npy, .zarr, .tsv, .csv or .phy path. Without it, the values are returned.
        metric: "rf", "rf-half", "rf-rate", "wrf" or "kf".
        against: trees for the columns. By default the matrix is square.
        rooted: compare clades in place of unrooted splits.
        common_taxa: compare on the taxa that all trees share.
        burnin: trees to drop from each file: a count, a fraction, or a percentage like "25%".
        thin: keep every `thin`th tree after the burn-in.
        format: "newick" or "nexus". By default the content tells.
        spark: your SparkSession, or None to run on threads in this process.

    Returns:
        The labels, and unless there is an `output`, the (rows, columns) values.
    """
    reading = Reading(rooted, common_taxa, burnin, thin, format)
    matrix, _ = run(as_engine(spark), trees, reading, against=against, metric=metric, output=output)
    assert matrix is not None
    return matrix


def save_splits(
    trees: Paths,
    output: PathLike,
    *,
    rooted: bool = False,
    common_taxa: bool = False,
    burnin: int | float | str = 0,
    thin: int = 1,
    format: str | None = None,
    spark: Any = None,
) -> "SplitTable":
    """Store the split table of a collection in the folder `output`. Options as in `rf_matrix`."""
    run(as_engine(spark), trees, Reading(rooted, common_taxa, burnin, thin, format), table=output)
    return SplitTable(output)


def run(
    engine: Engine,
    trees: Paths,
    reading: Reading,
    *,
    against: Paths | None = None,
    metric: str | None = None,
    output: PathLike | None = None,
    table: PathLike | None = None,
) -> tuple[Matrix | None, dict[str, Any]]:
    """Save a table, compute a matrix, or both from one reading. Also returns facts to record."""
    metric = metric if metric is None else choose("metric", metric, METRICS)
    own = open_sources(trees, reading.format)
    sources = own + (open_sources(against, reading.format) if against else [])
    inputs = [source.path for source in sources]
    check_matrix_output(output, inputs)
    outputs.check_output(table, inputs, folder=True)
    if table and output and f"{storage.resolve(output)}/".startswith(f"{storage.resolve(table)}/"):
        raise InputError(f"{output}: the split table goes there. Give the matrix its own path.")
    for path in (output, table):
        if path and path != "-":
            engine.check_writable(os.fspath(path))
    if table and against:  # the table stands for TREES alone
        with stages.split_table(engine, own, reading, lengths=True, forests=True) as splits:
            stages.save(engine, splits, table)
        table = None

    weighted = metric if metric in WEIGHTED else ""
    wanted: dict[str, Any] = {"lengths": bool(weighted or table), "forests": bool(table)}
    with stages.split_table(engine, sources, reading, **wanted, needs_lengths=weighted) as splits:
        if table:
            stages.save(engine, splits, table)
        facts = splits.facts(sources)
        if metric is None:
            return None, facts
        rows = range(sum(run.trees for run in splits.runs if run.source < len(own)))
        columns = range(len(rows), splits.trees) if against else rows
        if not rows or not columns:
            raise InputError("one side of the comparison holds no tree. Check both inputs.")
        matrix = stages.matrix(engine, splits, metric, rows, columns, output)
    return matrix, {**facts, "metric": metric, "shape": [len(rows), len(columns)]}


class SplitTable:
    """A saved split table, which computes any block of the matrix on demand.

    Attributes:
        taxa: the taxon names, sorted.
        labels: one per tree, as in the matrix.
        rooted: whether it was saved with `rooted`; `block` follows that.
    """

    def __init__(self, path: PathLike) -> None:
        name = os.fspath(path)
        if not table.is_table(name):
            raise InputError(f"{name}: no split table is there. Make one with rf --save-splits.")
        self._stored = table.open_table(name)
        self.taxa = self._stored.taxa
        self.rooted = self._stored.rooted
        self.labels = [label for run in self._stored.runs for label in run.labels]

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<SplitTable of {len(self):,} trees, {len(self.taxa):,} taxa>"

    def block(
        self, rows: Selection = slice(None), columns: Selection = slice(None), *, metric: str = "rf"
    ) -> Array:
        """The (rows, columns) distances between two slices or lists of tree positions.

        The values equal those of the whole matrix. Only the parts that hold these trees are read.
        """
        name = choose("metric", metric, METRICS)
        fitted = Metric.fit(name, len(self.taxa), self.rooted, *self._splits, len(self))
        (down, row_order), (across, column_order) = map(self._positions, (rows, columns))
        if not len(down) or not len(across):
            return np.empty((len(row_order), len(column_order)), fitted.dtype)
        operands = self._packed(fitted, down), self._packed(fitted, across)
        _, values = next(fitted.stripes(*operands, len(down)))
        return values[np.ix_(row_order, column_order)]

    @cached_property
    def _splits(self) -> tuple[Array, Array]:
        return self._stored.read_splits()

    def _positions(self, selection: Selection) -> tuple[Array, Array]:
        index = selection if isinstance(selection, slice | np.ndarray) else list(selection)
        try:
            return np.unique(np.arange(len(self))[index], return_inverse=True)
        except IndexError as error:
            raise InputError(f"{self._stored.name} holds {len(self):,} trees: {error}.") from None

    def _packed(self, metric: Metric, positions: Array) -> tiles.Operand:
        pieces: list[Piece] = []
        first = 0
        for number, run in enumerate(self._stored.runs):
            chosen = positions[(positions >= first) & (positions < first + len(run.labels))]
            pieces += stored_pieces(self._stored, run, chosen - first, number, first)
            first += len(run.labels)
        weighted = metric.name if metric.name in WEIGHTED else ""
        scan = blocks.Scan(self.taxa, self.rooted, lengths=bool(weighted), needs_lengths=weighted)
        return tiles.joined([metric.pack(blocks.scan_pieces(scan, [p])[0]) for p in pieces])
