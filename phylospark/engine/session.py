"""Choosing an engine from --master, --grid and --conf, and starting Spark for it."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from phylospark.core.errors import InputError, PhylosparkError, log
from phylospark.engine.progress import Progress
from phylospark.engine.runner import Engine, ThreadEngine
from phylospark.engine.spark import SparkEngine, root_cause

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MASTER = re.compile(
    r"local(\[(\*|[1-9]\d*)(,\s*\d+)?\])?|local-cluster\[\d+,\s*\d+,\s*\d+\]|yarn|\w+://.+"
)
# The JVM only moves bytes for us, so a quick start beats peak speed.
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData"
_LOGGING = Path(__file__).with_name("quiet-log4j2.properties")
_EXECUTOR_WAIT_SECONDS = 120
_JAVA_REMEDY = (
    "Install Java 17 or later (apt install default-jre-headless, brew install openjdk@17 or "
    "conda install openjdk), or run with --master none, which needs no Java."
)


def submitted() -> bool:
    """Whether spark-submit started this process, and so the JVM is already up."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def parse_grid(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d*)[xX]([1-9]\d*)", text.strip())
    if not match:
        raise InputError(f"--grid {text}: expected executors x cores, such as 2x4.")
    return int(match[1]), int(match[2])


def open_engine(
    master: str | None = None,
    grid: str | None = None,
    conf: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    *,
    verbose: bool = False,
) -> Engine:
    """The engine that these options ask for. Spark itself starts at the first stage."""
    conf, progress = dict(conf or {}), progress or Progress()
    shape = parse_grid(grid) if grid else None
    master = master or conf.pop("spark.master", None)
    if not master and not submitted():
        master = os.environ.get("PHYLOSPARK_MASTER") or _local_master(shape, conf)
    if master and master.lower() == "none":
        if shape and shape[0] > 1:
            raise InputError(f"--master none is one process. Use --grid 1x{shape[0] * shape[1]}.")
        return ThreadEngine(shape[1] if shape else None, progress)
    if master and not _MASTER.fullmatch(master):
        raise InputError(
            f"--master {master}: expected none, local[N], spark://HOST:PORT, yarn or k8s://URL."
        )
    return SparkEngine(partial(_start, master, shape, conf, verbose), progress, owner=True)


def _local_master(shape: tuple[int, int] | None, conf: Mapping[str, str]) -> str:
    if shape is None:
        return "local[*]"
    if shape[0] == 1:
        return f"local[{shape[1]}]"
    size = re.fullmatch(r"(\d+)([mg])b?", conf.get("spark.executor.memory", "").lower())
    megabytes = int(size[1]) * (1024 if size[2] == "g" else 1) if size else 1024
    return f"local-cluster[{shape[0]},{shape[1]},{megabytes}]"


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if not java:
        where = f"JAVA_HOME ({home}) holds none" if home else "none was found"
        raise PhylosparkError(f"Spark needs Java, and {where}. {_JAVA_REMEDY}")
    release = Path(java).resolve().parent.parent / "release"
    if release.is_file():  # quicker than starting a JVM to ask
        report = release.read_text().partition("JAVA_VERSION=")[2]
    else:
        report = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'"(?:1\.)?(\d+)', report)
    if not version or int(version[1]) < 17:
        found = f"is Java {version[1]}" if version else "does not run"
        raise PhylosparkError(f"Spark needs Java 17, and {java} {found}. {_JAVA_REMEDY}")


def _defaults(master: str, shape: tuple[int, int] | None, verbose: bool) -> dict[str, str]:
    """Our Spark properties, each of which yields to the user's."""
    conf = {"spark.app.name": "phylospark", "spark.ui.showConsoleProgress": "false"}
    if shape and not re.fullmatch(r"local(\[.*)?", master):
        conf["spark.executor.instances"] = str(shape[0])
        conf["spark.executor.cores"] = str(shape[1])
        conf["spark.cores.max"] = str(shape[0] * shape[1])
    if not verbose:
        conf["spark.log.level"] = "OFF"
    if master.startswith("local"):
        conf |= {
            "spark.ui.enabled": "false",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.maxResultSize": "0",
            "spark.locality.wait": "0",
            "spark.shuffle.compress": "false",
            "spark.broadcast.compress": "false",
            "spark.python.unix.domain.socket.enabled": "true",
            "spark.executor.extraJavaOptions": _QUICK_JVM,
            "spark.executorEnv.PYTHONPATH": os.pathsep.join(
                filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
            ),
        }
    return conf


def _launch_jvm(master: str, conf: Mapping[str, str], verbose: bool) -> None:
    _check_java()
    if "SPARK_HOME" in os.environ:
        import findspark

        try:
            findspark.init()
        except Exception as error:
            raise PhylosparkError(
                f"SPARK_HOME ({os.environ['SPARK_HOME']}) holds no Spark. Correct or unset it."
            ) from error
    from pyspark import SparkConf, SparkContext

    options = [] if verbose else [f"-Dlog4j2.configurationFile={_LOGGING.as_uri()}"]
    if master.startswith("local"):
        options.append(_QUICK_JVM)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if master.startswith("local-cluster"):
        from pyspark.find_spark_home import _find_spark_home

        os.environ.setdefault("SPARK_HOME", _find_spark_home())
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    # These come first on the JVM's command line, so the user's own options win.
    os.environ["SPARK_SUBMIT_OPTS"] = " ".join([*options, os.environ.get("SPARK_SUBMIT_OPTS", "")])
    launch = SparkConf(loadDefaults=False).setAll([*conf.items(), ("spark.master", master)])
    # The JVM inherits our descriptors, and standard output is for results alone.
    saved = [os.dup(1), os.dup(2)]
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(2 if verbose else null.fileno(), 1)
            os.dup2(1, 2)
        SparkContext._ensure_initialized(conf=launch)
    finally:
        for target, descriptor in enumerate(saved, 1):
            os.dup2(descriptor, target)
            os.close(descriptor)


def _start(
    master: str | None, shape: tuple[int, int] | None, user: dict[str, str], verbose: bool
) -> Any:
    warnings.filterwarnings("ignore", message=".*pandas", module="pyspark")  # we use no pandas
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        if not submitted():
            _launch_jvm(master or "local[*]", user, verbose)
        from pyspark import SparkConf, SparkContext

        SparkContext._ensure_initialized()
        conf = SparkConf().setAll(list(user.items()))
        if not master and conf.get("spark.master", "local[*]") == "local[*]":
            master = _local_master(shape, user)  # local[*] is what spark-submit sets unasked
        master = master or str(conf.get("spark.master"))
        conf.setMaster(master)
        for key, value in _defaults(master, shape, verbose).items():
            conf.setIfMissing(key, value)
        for variable in THREAD_VARIABLES:
            conf.setIfMissing(f"spark.executorEnv.{variable}", conf.get("spark.task.cpus") or "1")
        context = SparkContext(conf=conf)
    except PhylosparkError:
        raise
    except Exception as error:
        raise PhylosparkError(f"Spark did not start: {root_cause(error)}") from error
    signal.signal(signal.SIGINT, interrupt)  # PySpark's handler calls the JVM in mid-call
    return context


def granted_grid(context: Any) -> tuple[int, int]:
    """The executors that Spark gave us and the cores of each, after waiting for them to join."""
    backend, conf = context._jsc.sc().schedulerBackend(), context.getConf()
    if re.fullmatch(r"local(\[.*)?", context.master):
        return 1, int(backend.totalCores())
    match = re.match(r"local-cluster\[(\d+)", context.master)
    wanted = int(match[1] if match else conf.get("spark.executor.instances", "0"))
    elastic = conf.get("spark.dynamicAllocation.enabled", "false").lower() == "true"
    start = changed = time.monotonic()
    count = 0
    while not count or count < wanted or not wanted:
        now, joined = time.monotonic(), backend.getExecutorIds().size()
        if joined != count:
            count, changed = joined, now
            continue
        # With no number to wait for, a quiet moment says that all have joined.
        if (count or elastic) and now - changed > (20 if wanted else 1.5):
            break
        if context._jsc.sc().isStopped() or now - start > _EXECUTOR_WAIT_SECONDS:
            raise PhylosparkError(
                f"{context.master} granted no executor. Check that its workers are up, and have "
                "the cores and memory that --grid and spark.executor.memory ask for."
            )
        time.sleep(0.05)
    if not count:
        return max(1, wanted), int(conf.get("spark.executor.cores", "1"))
    if count < wanted:
        log.warning(f"Spark granted {count} of the {wanted} executors that were asked for.")
    cores = conf.get("spark.executor.cores") or backend.defaultParallelism() // count
    return count, max(1, int(cores))
