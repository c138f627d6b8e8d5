"""PySpark's worker daemon, with a head start. Local masters use it as spark.python.daemon.module.

Spark puts pyspark.zip first on the path, and a zip keeps no bytecode, so every worker would
compile PySpark afresh. The installed copy is the same code. What is loaded here before the
workers fork is loaded once for all of them.
"""

import gc
import os
import sys
from importlib import import_module


def main() -> None:
    gc.disable()
    archives = [entry for entry in sys.path if entry.endswith(("pyspark.zip", "-src.zip", ".jar"))]
    spark_zip = next((entry for entry in archives if entry.endswith("pyspark.zip")), "")
    installed = os.path.realpath(spark_zip).removesuffix("/python/lib/pyspark.zip")
    if os.path.dirname(installed) in map(os.path.realpath, sys.path):
        sys.path.sort(key=lambda entry: entry in archives)
    daemon = import_module("pyspark.daemon")
    import_module("pyspark.worker")
    import_module("phylospark.core.jit").start_runtime()
    gc.freeze()  # PySpark collects garbage after each task
    gc.enable()
    daemon.manager()


if __name__ == "__main__":
    main()
