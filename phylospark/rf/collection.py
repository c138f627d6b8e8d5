"""A collection of trees: which files, which of their trees, and in what pieces."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phylospark.core.arrays import Array, offsets_of, weighted_spans
from phylospark.core.errors import InputError, choose, counted, log, some
from phylospark.engine import storage
from phylospark.engine.storage import PathLike
from phylospark.formats import tree_file
from phylospark.formats.text import Text
from phylospark.formats.tree_file import TreeFile
from phylospark.rf import table
from phylospark.rf.pieces import Piece, StoredPiece, TextPiece

Paths = PathLike | Iterable[PathLike]
# What MrBayes leaves beside its samples that holds trees, yet is no run.
_MRBAYES_SUMMARY = re.compile(r"\.(con|con\.tre|trprobs|ckp)$")
_TREE_EXTENSION = re.compile(r"\.(t|tre|trees?|nwk|newick|treefile)(\.gz)?$")


@dataclass(frozen=True)
class Reading:
    """How to read a collection: the options that every command on many trees shares."""

    rooted: bool = False
    common_taxa: bool = False
    burnin: int | float | str = 0
    thin: int = 1
    format: str | None = None

    def __post_init__(self) -> None:
        self.dropped(0)
        if not isinstance(self.thin, int | np.integer) or self.thin < 1:
            raise InputError(f"--thin {self.thin}: expected a whole number, 1 or more.")
        if self.format:
            choose("tree format", self.format, tree_file.FORMATS)

    def dropped(self, trees: int) -> int:
        """How many of a file's trees are burn-in. Shares round down, as in MrBayes."""
        text = str(self.burnin).strip()
        if re.fullmatch(r"[0-9]+", text):
            return int(text)
        if re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e-[0-9]{1,2})?\s*%?", text):
            share = Fraction(text.rstrip("% ")) / (100 if text.endswith("%") else 1)
            if share < 1:
                return int(share * trees)
        raise InputError(
            f"--burnin {text}: expected a count (250), a fraction below 1 (0.25) or a "
            "percentage below 100 (25%)."
        )

    def chosen(self, name: str, trees: int) -> Array:
        """The positions of a file's trees that count."""
        if self.dropped(trees) >= trees:
            raise InputError(
                f"{name}: --burnin {self.burnin} leaves none of its {counted(trees, 'tree')}. "
                "Lower it, or give it as a percentage."
            )
        return np.arange(self.dropped(trees), trees, self.thin)


class TextSource(NamedTuple):
    """`optional` marks a file that was only found in a folder, and may hold no tree."""

    name: str
    path: str
    text: Text
    nexus: bool
    optional: bool


Source = TextSource | table.StoredTable


class Run(NamedTuple):
    """One file's chosen trees.

    Attributes:
        name: the file's name, with as much of its path as tells it from the others.
        source: the position of the file or table among the sources.
        first: the first tree's position in the whole collection.
        labels: one per tree.
    """

    name: str
    source: int
    first: int
    labels: list[str]

    @property
    def trees(self) -> int:
        return len(self.labels)


def open_sources(paths: Paths, format: str | None = None) -> list[Source]:
    """Expand folders and globs, and check what can be checked without reading the trees."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise InputError("no trees were given. Name at least one file.")
    sources: list[Source] = []
    for path in (match for pattern in given for match in storage.expand_glob(os.fspath(pattern))):
        if table.is_table(path):
            sources.append(table.open_table(path))
        elif storage.is_folder(path):
            sources += _folder_sources(path, format)
        else:
            text = storage.open_text(path)
            kind = format or tree_file.sniff(text)
            sources.append(_text_source(path, text, kind, optional=False))
    return sources


def _text_source(path: str, text: Text, kind: str, optional: bool) -> TextSource:
    nexus = kind.lower() == "nexus"
    return TextSource(text.name, storage.stored_path(path), text, nexus, optional)


def _folder_sources(folder: str, format: str | None) -> list[TextSource]:
    files = storage.files_in(folder)
    from_mrbayes = any(file.endswith((".t", ".t.gz")) for file in files)
    sources, skipped = [], []
    for file in files:
        if from_mrbayes and _MRBAYES_SUMMARY.search(file):
            skipped.append(os.path.basename(file))
            continue
        try:
            text = storage.open_text(file)
            kind = tree_file.sniff(text)
        except InputError:
            if _TREE_EXTENSION.search(file):
                raise  # named as trees, so to skip it would hide a lost run
            skipped.append(os.path.basename(file))
        else:
            sources.append(_text_source(file, text, format or kind, optional=True))
    if not sources:
        raise InputError(f"{folder}: this folder holds no Newick or NEXUS file.")
    if skipped:
        log.info(f"{folder}: not samples of trees, so left out: {some(skipped)}.")
    return sources


def _short_names(paths: Sequence[str]) -> dict[str, str]:
    """The shortest endings, all of one depth, that tell the paths apart."""
    parts = {path: path.split("/") for path in paths}
    depth = 1
    while len({tuple(pieces[-depth:]) for pieces in parts.values()}) < len(parts):
        depth += 1
    return {path: "/".join(pieces[-depth:]) for path, pieces in parts.items()}


def lay_out(
    sources: Sequence[Source], files: Sequence[TreeFile], reading: Reading
) -> tuple[list[Run], list[Piece]]:
    """Choose the trees and cut them into pieces. `files` has an entry for each text source.

    Pieces depend on the input alone, never on the grid, so a saved table has the same bytes
    wherever it was made.
    """
    texts = [source for source in sources if isinstance(source, TextSource)]
    short = _short_names(["stdin" if s.name == "standard input" else s.path for s in texts])
    total = sum(int(file.spans[-1, 1]) for file in files if len(file))
    limit = min(max(total // 16, 1 << 20), 1 << 25)
    runs: list[Run] = []
    pieces: list[Piece] = []
    remaining, first = iter(files), 0
    for position, source in enumerate(sources):
        if isinstance(source, table.StoredTable):
            for run in source.runs:
                chosen = reading.chosen(f"{source.name}, run {run.name}", len(run.labels))
                pieces += stored_pieces(source, run, chosen, len(runs), first)
                runs.append(Run(run.name, position, first, [run.labels[i] for i in chosen]))
                first += len(chosen)
            continue
        file = next(remaining)
        if not len(file):
            if not source.optional:
                raise InputError(f"{source.name}: the file holds no tree.")
            log.info(f"{source.name} holds no tree, so it is left out.")
            continue
        name, chosen = short.get(source.path, "stdin"), reading.chosen(source.name, len(file))
        named = all(file.names) and len(set(file.names)) == len(file)
        labels = [f"{name}:{file.names[i] if named else i + 1}" for i in chosen.tolist()]
        pieces += _text_pieces(file, chosen, len(runs), first, limit)
        runs.append(Run(name, position, first, labels))
        first += len(chosen)
    if not runs:
        raise InputError(f"{some(source.name for source in sources)}: no file holds a tree.")
    return runs, pieces


def _text_pieces(
    file: TreeFile, chosen: Array, run: int, first: int, limit: int
) -> Iterator[TextPiece]:
    spans, scope = file.spans[chosen], file.scope[chosen]
    cuts = {cut for span in weighted_spans(spans[:, 1] - spans[:, 0] + 1, limit) for cut in span}
    cuts |= set((np.flatnonzero(np.diff(scope)) + 1).tolist())
    for a, b in pairwise(sorted(cuts)):
        yield TextPiece(run, first + a, chosen[a:b], file.text, spans[a:b], file.aliases[scope[a]])


def stored_pieces(
    source: table.StoredTable, stored: table.StoredRun, chosen: Array, run: int, first: int
) -> Iterator[StoredPiece]:
    """The pieces that hold the chosen trees of a stored run. `chosen` ascends."""
    bases = offsets_of([part.trees for part in stored.parts])
    bounds = np.searchsorted(chosen, bases).tolist()
    for part, base, (a, b) in zip(stored.parts, bases.tolist(), pairwise(bounds), strict=False):
        if a < b:
            where = source.name, source.path, source.taxa
            yield StoredPiece(run, first + a, chosen[a:b], *where, part, base, stored.name)
