"""How sites are cut into segments and shared among shards, and the memory of each segment."""

import math
import mmap
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from phylospark.core.arrays import Array, aligned_zeros, even_spans, offsets_of
from phylospark.core.jit.floats import register_bytes
from phylospark.likelihood.data.shapes import CODES
from phylospark.likelihood.data.sites import Data, Sites
from phylospark.likelihood.models.model import Model, Models
from phylospark.likelihood.pruning.moves import SPARE_SLOTS
from phylospark.likelihood.pruning.pattern_kernels import LOOPS, compiled_loops
from phylospark.likelihood.pruning.segments import EMPTY

_SEGMENT_PATTERNS = 2048  # enough that filling a branch's tables takes a small part of the time
_MOST_LANES = 16
_ALWAYS_HELD = 1 << 40
_MAPPED_BYTES = 1 << 22


class Span(NamedTuple):
    """A segment's partition and patterns. Under +ASC, one with no patterns holds the `unseen`."""

    part: int
    start: int
    stop: int

    @property
    def unseen(self) -> bool:
        return self.start == self.stop


def spans_of(data: Data, models: Models) -> list[Span]:
    """The segments. They depend on the data alone, never on the machine or the shards."""
    spans = []
    for part, (sites, model) in enumerate(zip(data.parts, models, strict=True)):
        count = -(-len(sites.weights) // _SEGMENT_PATTERNS)
        count += count > 1 and count % 2  # so that two shards get the same
        spans += [Span(part, *span) for span in even_spans(len(sites.weights), count, _MOST_LANES)]
        spans += [Span(part, 0, 0)] * model.ascertained
    return spans


def _tips(sites: Sites) -> int:
    return len(sites.present) + (len(sites.rim.tips) if sites.rim else 0)


def span_seconds(data: Data, models: Models, span: Span) -> float:
    """About what one pass over a segment takes a current core, in single precision."""
    sites = data.parts[span.part]
    cell, tables = (0.25e-9, 0.4e-7) if sites.shape == 4 else (9.25e-12 * sites.shape**2, 4e-7)
    cells = (span.stop - span.start or _MOST_LANES) * models[span.part].categories
    return (tables + cell * cells) * min(1, (_tips(sites) + 2) / sites.taxa)


def shard_bounds(data: Data, models: Models, spans: list[Span], shards: int) -> list[int]:
    """Where each shard's segments start, and where the last one's end."""
    before = offsets_of([round(1e12 * span_seconds(data, models, span)) for span in spans])
    middles = (before[:-1] + before[1:]) / 2
    return np.searchsorted(middles, before[-1] * np.arange(shards + 1) / shards).tolist()


def _stack(taxa: int) -> int:
    """The most partials that `partials.evaluate` holds."""
    return taxa.bit_length() + 2


def span_bytes(data: Data, models: Models, span: Span, dtype: Any, cached: bool) -> int:
    """The memory that a segment comes to use."""
    sites, categories = data.parts[span.part], models[span.part].categories
    sources = _tips(sites) + SPARE_SLOTS if cached else _stack(sites.taxa)
    rows = (sources + 1) * categories * (sites.shape + 1) * np.dtype(dtype).itemsize
    return (span.stop - span.start + _MOST_LANES) * (rows + _tips(sites)) + 100 * sites.taxa


def _untouched(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros whose pages cost nothing until they are used. `calloc` would clear a reused heap."""
    size = math.prod(shape) * dtype.itemsize
    if size < _MAPPED_BYTES or not hasattr(mmap, "MAP_PRIVATE"):
        return aligned_zeros(shape, dtype)
    pages = mmap.mmap(-1, -(-size >> 21) << 21, mmap.MAP_PRIVATE)  # Linux aligns whole huge pages
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, math.prod(shape)).reshape(shape)


class ModelTables:
    """A partition's model, in the form that the loops read."""

    def __init__(self, sites: Sites, categories: int, dtype: Any) -> None:
        shape, self.dtype = sites.shape, np.dtype(dtype)
        terms = -(-categories * shape // _MOST_LANES) * _MOST_LANES
        shapes = {
            "zeros": (_MOST_LANES,),
            "tables": (categories, 2, shape, CODES[shape]),
            "terms": (3, terms),
            "frequencies": (shape,),
            "speeds": (terms,),
            "shares": (categories,),
            "basis": (shape, shape, CODES[shape]),
            "projection": (shape, CODES[shape]),
        }
        self.buffers = {name: aligned_zeros(size, dtype) for name, size in shapes.items()}
        self._speeds = self.buffers["speeds"][: categories * shape].reshape(categories, shape)
        # The loops may have more states than the data. Those never occur, and the sets follow them.
        self.codes = np.arange(len(sites.alphabet.masks), dtype=np.uint8)
        self.codes[sites.states :] += shape - sites.states
        self._allows = np.zeros((sites.states, CODES[shape]))
        self._allows[:, self.codes] = sites.allows()
        self._matrix: object = None

    def load(self, model: Model) -> None:
        buffers, states = self.buffers, len(model.frequencies)
        values, vectors = model.eigensystem()
        if model.matrix_key() != self._matrix:
            self._matrix = model.matrix_key()
            projection = (vectors.T * model.frequencies) @ self._allows
            buffers["frequencies"][:states] = model.frequencies
            buffers["projection"][:states] = projection
            buffers["basis"][:states, :states] = vectors.T[:, :, None] * projection[:, None, :]
            buffers["basis"][0, :states] = self._allows  # the identity, in place of eigenvalue 0
        buffers["shares"][:], rates = model.rate_classes()
        self._speeds[:, :states] = rates[:, None] * values


class Segment:
    """The arrays of one segment, whose addresses it writes into its record.

    There is room for every node's partial, but pages that are never used cost nothing.

    Attributes:
        weights: of its patterns.
        by_pattern: (planes, patterns) what the loops keep for each pattern.
        invariant: (patterns,) the term of the sites that cannot change.
    """

    def __init__(
        self, record: Any, sites: Sites, span: Span, tables: ModelTables, cached: bool
    ) -> None:
        self.span, self.tables, self._sites = span, tables, sites
        dtype, shape, categories = tables.dtype, sites.shape, len(tables.buffers["shares"])
        patterns = sites.states if span.unseen else span.stop - span.start
        lanes = register_bytes() // dtype.itemsize
        blocks = -(-patterns // lanes)
        padded, tips = blocks * lanes, len(sites.present) + 1
        rim = sites.rim.tips if sites.rim else np.empty(0, np.int64)
        sources = len(rim) + (sites.taxa - 2 + SPARE_SLOTS if cached else _stack(sites.taxa))
        slots = 2 * sites.taxa - 2 + SPARE_SLOTS
        zeros = _untouched if tips + len(rim) <= sites.taxa else aligned_zeros
        self._arrays = arrays = {
            "codes": np.zeros((tips, padded), np.uint8),
            "weights": aligned_zeros((padded,), dtype),
            "partials": zeros((sources, blocks, categories, shape + 1, lanes), dtype),
            "spectrum": aligned_zeros((blocks, categories * (shape - 1) + 1, lanes), dtype),
            "powers": aligned_zeros((padded,), dtype),
            "invariant": aligned_zeros((padded,), dtype),
            "by_pattern": aligned_zeros((max(3, categories), padded), np.float64),
            "source": np.full(slots, EMPTY),
            "extra": np.zeros(slots),
            "holders": np.zeros(tips + sources, np.int64),
            "closed": np.zeros(tips + sources),
            "vacant": np.arange(tips + sources - 1, tips - 1, -1),
        }
        # The padding is constant, and of weight 0.
        if span.unseen:
            arrays["codes"][:, :patterns] = np.arange(patterns)
        else:
            codes = sites.codes[sites.present, span.start : span.stop]
            arrays["codes"][:-1, :patterns] = (
                codes if shape == sites.states else tables.codes[codes]
            )
            arrays["weights"][:patterns] = sites.weights[span.start : span.stop]
        arrays["codes"][-1] = tables.codes[-1]
        arrays["source"][sites.present] = np.arange(tips - 1)
        arrays["source"][rim] = tips + np.arange(len(rim))
        arrays["holders"][: tips + len(rim)] = _ALWAYS_HELD
        arrays["closed"][:] = np.nan
        self.weights = sites.weights[span.start : span.stop]
        self.by_pattern = arrays["by_pattern"][:, :patterns]
        self.invariant = arrays["invariant"][:patterns]
        self._common: Array | None = None
        if sites.rim:
            self._fill_rim(patterns)

        for name, address in zip(LOOPS, compiled_loops(shape, 8 * dtype.itemsize)(), strict=True):
            record[name] = address
        for name, array in (tables.buffers | arrays).items():
            record[name] = array.__array_interface__["data"][0]
        record["tips"], record["blocks"], record["categories"] = tips, blocks, categories
        record["plane"], record["vacancies"] = padded, sources - len(rim)
        record["unseen"], record["sites"] = patterns * span.unseen, sites.total

    def _fill_rim(self, patterns: int) -> None:
        """A rim holds the `unseen` patterns after the others."""
        assert self._sites.rim
        start = len(self._sites.weights) if self.span.unseen else self.span.start
        given = self._sites.rim.partials[..., start : start + patterns]
        partials = self._arrays["partials"][: len(given)]
        _, blocks, categories, rows, lanes = partials.shape
        flat = np.zeros((len(given), categories, rows, blocks * lanes), partials.dtype)
        flat[:, :, : given.shape[2] - 1] = 1
        flat[:, :, : given.shape[2] - 1, :patterns] = given[:, :, :-1]
        flat.view(f"i{flat.itemsize}")[:, :, -1, :patterns] = given[:, :, -1]
        partials[:] = flat.reshape(*flat.shape[:3], blocks, lanes).transpose(0, 3, 1, 2, 4)
        self.invariant[:] = self._sites.rim.invariant[start : start + patterns]

    def load(self, model: Model) -> None:
        """Take what depends on both the model and the patterns."""
        if model.invariant is None or self._sites.rim:
            return
        if self._common is None:
            masks = self._sites.common_states[self.span.start : self.span.stop]
            self._common = self._sites.allows(masks)
        self.invariant[:] = model.invariant * (self._common.T * model.frequencies).sum(axis=1)

    def partial(self, slot: int) -> tuple[Array | None, float]:
        """A slot as (categories, states + 1, patterns), and the length that is still to come.

        The last row is a power of two. None stands for a subtree without data.
        """
        arrays, states, patterns = self._arrays, self._sites.states, len(self.invariant)
        source, tips = arrays["source"][slot], len(arrays["codes"])
        if source == EMPTY:
            return None, 0.0
        result = np.zeros((len(self.tables.buffers["shares"]), states + 1, patterns), np.float32)
        if source < tips:
            codes = arrays["codes"][source, :patterns]
            result[:, :-1] = self.tables.buffers["basis"][0, :states][:, codes]
        else:
            stored = arrays["partials"][source - tips].transpose(1, 2, 0, 3)
            flat = np.ascontiguousarray(stored).reshape(*stored.shape[:2], -1)
            result[:, :-1] = flat[:, :states, :patterns]
            result[:, -1] = flat.view(f"i{flat.itemsize}")[:, -1, :patterns]
        return result, float(arrays["extra"][slot])
