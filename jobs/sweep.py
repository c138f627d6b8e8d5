"""spark-submit jobs/sweep.py ARGS: the same as phylospark sweep ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("sweep")
