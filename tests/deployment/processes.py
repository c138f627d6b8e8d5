"""Starting, watching and ending the processes of a test."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill_tree(pid):
    """SIGKILL a process that a test started, and all that it started in turn."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def running(command, log, **options):
    with open(log, "wb") as out:
        process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=out, **options)
    process.log = log
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_tree(process.pid)
        process.wait()


def wait_until(condition, process, every=0.02, seconds=240):
    """The first true value of `condition`, which must come while the process runs."""
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(psutil.Error, FileNotFoundError):
            if value := condition():
                return value
        time.sleep(every)
    pytest.fail(f"{process.args} never got there:\n{process.log.read_text()[-3000:]}")


def with_own_disk(folder, size):
    """A prefix that runs a command with a small disk at `folder`, which nobody else sees."""
    folder.mkdir(exist_ok=True)
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(folder)]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system offers no private mounts")
    return prefix
