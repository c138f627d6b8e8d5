"""Simulated trees and taxon lists for the pruning benchmarks, made once and kept."""

from pathlib import Path

import numba
import numpy as np

from benchmarks.harness import work_folder

_CONSONANTS = np.frombuffer(b"bcdfghlmnprstvxz", np.uint8)
_VOWELS = np.frombuffer(b"aeio", np.uint8)
_OTT = np.frombuffer(b"_ott", np.uint8)
_COMMA, _CLOSE, _CLOSE_ROOT = -1, -2, -3
_BYTES_PER_TIP = 80  # at the most, with its share of the inner nodes


@numba.njit
def _word(out, at, syllables):
    for _ in range(syllables):
        out[at] = _CONSONANTS[np.random.randint(16)]
        out[at + 1] = _VOWELS[np.random.randint(4)]
        at += 2
    return at


@numba.njit
def _digits(out, at, value, width):
    for place in range(width - 1, -1, -1):
        out[at + place] = ord("0") + value % 10
        value //= 10
    return at + width


@numba.njit
def _name(out, at, number, species):
    start, at = at, _word(out, at, np.random.randint(3, 6))
    out[start] -= 32
    if species:
        out[at] = ord("_")
        at = _word(out, at + 1, np.random.randint(3, 6))
    for byte in _OTT:
        out[at] = byte
        at += 1
    return _digits(out, at, number, int(np.log10(number)) + 1)


@numba.njit
def _length(out, at):
    out[at], out[at + 1], out[at + 2] = ord(":"), ord("0"), ord(".")
    return _digits(out, at + 3, np.random.randint(1, 10**6), 6)


@numba.njit
def _newick(tips, ladder, out, spans):
    """A Yule tree or a ladder, labelled like the Open Tree of Life. One clade in ten is named."""
    np.random.seed(tips)
    pending = [tips]  # sizes of the subtrees to write, and the marks between them
    at = tip = named = 0
    while pending:
        item = pending.pop()
        if item > 1:
            left = item - 1 if ladder else np.random.randint(1, item)
            pending += [_CLOSE_ROOT if item == tips else _CLOSE, item - left, _COMMA, left]
            out[at] = ord("(")
            at += 1
        elif item == 1:
            named += 1
            spans[tip, 0], spans[tip, 1] = at, _name(out, at, named, True)
            at = _length(out, spans[tip, 1])
            tip += 1
        else:
            out[at] = ord(",") if item == _COMMA else ord(")")
            at += 1
            if item == _CLOSE:
                if np.random.random() < 0.1:
                    named += 1
                    at = _name(out, at, named, False)
                at = _length(out, at)
    out[at], out[at + 1] = ord(";"), ord("\n")
    return at + 2


def simulated(tips: int, *, ladder: bool = False) -> tuple[Path, list[str]]:
    """A tree file, and some of its tips in random order: half of a ladder's, else 100,000."""
    tree = work_folder() / f"prune-{'ladder' if ladder else 'yule'}-{tips}.nwk"
    names = tree.with_suffix(".names")
    if not (tree.exists() and names.exists()):
        out, spans = np.empty(_BYTES_PER_TIP * tips, np.uint8), np.empty((tips, 2), np.int64)
        tree.write_bytes(out[: _newick(tips, ladder, out, spans)].data)
        count = tips // 2 if ladder else min(tips, 100_000)
        drawn = spans[np.random.default_rng(1).choice(tips, count, replace=False)]
        names.write_bytes(b"".join(out[start:end].tobytes() + b"\n" for start, end in drawn))
    return tree, names.read_text().split()


def list_file(name: str, taxa: list[str]) -> Path:
    path = work_folder() / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(taxa) + "\n")
    return path
