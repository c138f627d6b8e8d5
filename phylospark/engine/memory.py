"""How much memory a task may take outside the JVM."""

import re
from contextlib import suppress
from pathlib import Path

from phylospark.core.errors import PhylosparkError, size_text
from phylospark.engine.runner import Engine
from phylospark.engine.spark import SparkEngine

_CGROUPS = [
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
]


def free_memory(_item: object = None) -> int:
    """The bytes that this process can still take, on this machine and in its container."""
    import psutil

    free = psutil.virtual_memory().available
    for folder, limit, used in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):
            table = dict(map(str.split, Path(folder, "memory.stat").read_text().splitlines()))
            free = min(free, int(Path(folder, limit).read_text()) - int(table[used]))
    return max(0, free)


def require_memory(who: str, needed: float, room: int, remedy: str) -> None:
    """Refuse work that cannot fit, with the estimate and the way out."""
    if needed > room:
        raise PhylosparkError(
            f"{who} would need about {size_text(needed)} of memory, and {size_text(room)} is "
            f"free. {remedy}."
        )


def property_bytes(size: str) -> int:
    """A Spark memory property, whose default unit is MiB."""
    match = re.fullmatch(r"(\d+)\s*([kmgt]?)(b?)", size.strip().lower())
    if not match:
        return 0
    return int(match[1]) << 10 * " kmgt".index(match[2] or (" " if match[3] else "m"))


def executor_room(engine: Engine) -> int:
    """The bytes that the tasks of one executor can take together."""
    if not isinstance(engine, SparkEngine):
        return free_memory()
    executors, conf = engine.grid[0], engine.context.getConf()
    if engine.local:
        room = free_memory()
    else:
        room = min(engine.map(free_memory, range(executors), "Measuring memory"))
    if granted := property_bytes(conf.get("spark.executor.pyspark.memory", "0")):
        return min(room, granted)
    if engine.context.master == "yarn":  # which kills a container that outgrows its request
        default = max(384 << 20, property_bytes(conf.get("spark.executor.memory", "1g")) // 10)
        return min(room, property_bytes(conf.get("spark.executor.memoryOverhead", "0")) or default)
    return room
