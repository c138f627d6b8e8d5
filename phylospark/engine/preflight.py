"""Checks that executors can do the work, before it starts."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

from phylospark.core.errors import InputError, PhylosparkError, log, some
from phylospark.engine import storage

PACKAGES = ("phylospark", "numpy", "numba", "scipy", "fsspec", "zarr", "psutil", "threadpoolctl")
SHIPPING = (
    "Install it there, or ship it with spark-submit: --py-files for phylospark alone, "
    "--archives for a packed environment."
)
Inventory = tuple[str, dict[str, str | None]]


def inventory_task() -> Callable[[Any], Inventory]:
    """A task that lists its host and its packages' versions.

    It is a closure, so that it travels by value and runs where phylospark is missing.
    """
    names = PACKAGES

    def inventory(_: Any) -> Inventory:
        import importlib
        import importlib.metadata
        import importlib.util
        import socket

        def version(name: str) -> str | None:
            if importlib.util.find_spec(name) is None:
                return None
            if name != "phylospark":  # which may come from a zip, beside an older install
                try:
                    return importlib.metadata.version(name)
                except importlib.metadata.PackageNotFoundError:
                    pass
            return str(getattr(importlib.import_module(name), "__version__", "of no version"))

        return socket.gethostname(), {name: version(name) for name in names}

    return inventory


def check_packages(executors: Sequence[Inventory]) -> None:
    _, ours = inventory_task()(None)
    differences = set()
    for host, theirs in executors:
        if missing := [name for name in PACKAGES if ours[name] and not theirs[name]]:
            raise PhylosparkError(
                f"the Python of the executor on {host} lacks {some(missing, 10)}. {SHIPPING}"
            )
        for name in PACKAGES:
            if ours[name] and theirs[name] != ours[name]:
                text = f"the executor on {host} has {name} {theirs[name]}, the driver {ours[name]}"
                if name == "phylospark":
                    raise PhylosparkError(f"{text}. They need the same version. {SHIPPING}")
                differences.add(text)
    if differences:
        log.warning(f"{some(sorted(differences), 3)}. Results may differ in their last digits.")


def glimpse(path: str) -> tuple[int, int] | None:
    """A file's size and a checksum of its start; zeros for a folder; None if it is out of reach."""
    try:
        if storage.is_folder(path):
            return 0, 0
        with storage.open_file(path) as stream:
            checksum = zlib.crc32(stream.read(256))
            return stream.seek(0, 2), checksum
    except Exception:  # each file system has its own errors, for credentials above all
        return None


def check_paths(expected: dict[str, tuple[int, int] | None], _: Any) -> None:
    """On an executor. A file may have grown since the driver saw it."""
    import socket

    for path, theirs in expected.items():
        ours = glimpse(path)
        if theirs is None or ours == theirs:
            continue
        if ours and ours[0] > theirs[0] and (ours[1] == theirs[1] or theirs[0] < 256):
            continue
        fault = "sees a different file there" if ours else "cannot see it"
        place = path.partition("/.")[0] if ".partial" in path else path
        raise InputError(
            f"{place}: the executor on {socket.gethostname()} {fault}. Use a folder that every "
            "node mounts, or a URL such as s3:// or hdfs:// for which executors have credentials."
        )
