"""Times whole commands, and watches the memory of every process that they start."""

import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

PHYLOSPARK = [sys.executable, "-m", "phylospark"]


class Timing(NamedTuple):
    seconds: float
    peak_mb: float  # of the largest single process: driver, JVM or worker


def work_folder() -> Path:
    """Where generated workloads are kept between runs."""
    default = Path(tempfile.gettempdir(), "phylospark-benchmarks")
    folder = Path(os.environ.get("PHYLOSPARK_BENCH", default))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _peak_bytes(process: psutil.Process) -> int:
    with suppress(OSError, IndexError):  # Linux keeps the high-water mark
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def timed(command: list, env: dict[str, str] | None = None) -> Timing:
    """Run a command to its end. A failure stops the benchmark, with the command's messages."""
    peak = 0
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        child = psutil.Popen(
            list(map(str, command)), stdout=log, stderr=log, env={**os.environ, **(env or {})}
        )
        sampled = 0.0
        while child.poll() is None:
            if time.perf_counter() - sampled > 0.2:
                sampled = time.perf_counter()
                with suppress(psutil.Error):
                    peak = max(peak, *map(_peak_bytes, [child, *child.children(recursive=True)]))
            time.sleep(0.005)
        seconds = time.perf_counter() - start
        if child.returncode:
            log.seek(0)
            sys.stderr.write(log.read().decode(errors="replace"))
            raise subprocess.CalledProcessError(child.returncode, command)
    return Timing(seconds, peak / 1e6)


def median(timings: list[Timing]) -> Timing:
    """The median time, with the highest peak."""
    return Timing(statistics.median(t.seconds for t in timings), max(t.peak_mb for t in timings))


def machine() -> str:
    """One line on the hardware, and on how idle it is."""
    name = platform.processor()
    with suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip(": \t")
    memory = psutil.virtual_memory().total / 2**30
    busy = psutil.cpu_percent(interval=0.5)
    return f"{name}, {os.cpu_count()} cores, {memory:.0f} GiB, {busy:.0f}% busy before the run"


def print_table(header: list[str], rows: list[list]) -> None:
    """A Markdown table, as the docs hold them."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
