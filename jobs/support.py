"""spark-submit jobs/support.py ARGS: the same as phylospark support ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("support")
