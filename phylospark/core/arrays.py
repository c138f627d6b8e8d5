"""Small array idioms that every layer uses."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]


def offsets_of(sizes: ArrayLike) -> Array:
    """Offsets of ragged rows: row i is `offsets[i]:offsets[i + 1]`."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


def even_spans(total: int, parts: int, align: int = 1) -> list[tuple[int, int]]:
    """Cut `range(total)` into at most `parts` even spans that start on multiples of `align`."""
    units = -(-total // align)
    parts = max(1, min(parts, units))
    return list(pairwise(min(total, units * i // parts * align) for i in range(parts + 1)))


def weighted_spans(weights: ArrayLike, limit: float) -> list[tuple[int, int]]:
    """Cut a sequence into consecutive, non-empty spans that each weigh about `limit` at most."""
    offsets = offsets_of(weights)
    parts = max(1, int(-(-offsets[-1] // limit)))
    cuts = np.searchsorted(offsets, offsets[-1] * np.arange(1, parts) / parts)
    return list(pairwise(sorted({0, *cuts.tolist(), len(offsets) - 1})))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
