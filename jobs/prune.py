"""spark-submit jobs/prune.py ARGS: the same as phylospark prune ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("prune")
