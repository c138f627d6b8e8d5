"""Errors that carry a message for the user, and the logger for notes and warnings."""

import logging
from collections.abc import Iterable

log = logging.getLogger("phylospark")


class PhylosparkError(Exception):
    """A failure whose message gives the cause and the remedy. Commands exit with 1."""


class InputError(PhylosparkError, ValueError):
    """Bad input or bad usage. Commands exit with 2."""


def some(names: Iterable[object], most: int = 5) -> str:
    """List the first few names for a message: 'A, B and 7 more'."""
    items = [str(name) for name in names]
    rest = len(items) - most
    return ", ".join(items[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(number: int, noun: str, plural: str = "") -> str:
    """'1 tree', '1,200 trees'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def size_text(size: float) -> str:
    """A byte count in the unit that suits it."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def choose(what: str, value: str, choices: Iterable[str]) -> str:
    """Return `value` in lower case if it is one of `choices`."""
    allowed = list(choices)
    if value.lower() not in allowed:
        raise InputError(f"unknown {what} {value!r}. Choose from {', '.join(allowed)}.")
    return value.lower()
