"""A standalone cluster on loopback, started by the commands of docker-compose.yml."""

import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import yaml

from phylospark.engine.jvm import QUICK_OPTIONS
from tests.deployment.processes import free_port, running, wait_until
from tests.files import ROOT


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.deployment)


@dataclass
class Cluster:
    url: str
    env: dict
    workers: list
    folder: Path

    def command(self, job, *arguments, spark=()):
        script = ROOT / "jobs" / f"{job}.py"
        return list(map(str, ["spark-submit", "--master", self.url, *spark, script, *arguments]))

    def submit(self, job, *arguments, spark=(), prefix=(), **options):
        command = [*prefix, *self.command(job, *arguments, spark=spark)]
        options = {"env": self.env, "cwd": self.folder, **options}
        return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)

    def executors(self):
        """The JVMs that our workers have started."""
        return [child for worker in self.workers for child in psutil.Process(worker.pid).children()]


@pytest.fixture(scope="session")
def compose():
    return yaml.safe_load((ROOT / "docker-compose.yml").read_text())


@pytest.fixture(scope="session")
def cluster(compose, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "conf").mkdir()
    (folder / "conf/spark-defaults.conf").write_text(
        f"spark.executor.extraJavaOptions {QUICK_OPTIONS}\nspark.ui.enabled false\n"
    )
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PHYLOSPARK_MASTER")}
    env |= {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SPARK_CONF_DIR": str(folder / "conf"),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_MASTER_HOST": "127.0.0.1",
        "SPARK_MASTER_PORT": str(free_port()),
        "SPARK_MASTER_WEBUI_PORT": str(free_port()),
        "SPARK_WORKER_CORES": "1",
        "SPARK_WORKER_MEMORY": "2g",
        "SPARK_DAEMON_JAVA_OPTS": QUICK_OPTIONS,
        "SPARK_SUBMIT_OPTS": QUICK_OPTIONS,
    }
    with ExitStack() as stack:

        def start(service, name, **own):
            spec, settings = compose["services"][service], {"env": env | own, "cwd": ROOT}
            check = spec["healthcheck"]["test"][1:]

            def healthy():
                return subprocess.run(check, capture_output=True, **settings).returncode == 0

            assert not healthy()
            node = stack.enter_context(running(spec["command"], folder / f"{name}.log", **settings))
            wait_until(healthy, node, every=0.5)
            return node

        start("master", "master")
        workers = [
            start(
                "worker",
                name,
                SPARK_WORKER_WEBUI_PORT=str(free_port()),
                SPARK_WORKER_DIR=str(folder / name),
            )
            for name in ("worker1", "worker2")
        ]
        yield Cluster(f"spark://127.0.0.1:{env['SPARK_MASTER_PORT']}", env, workers, folder)
