"""spark-submit jobs/rf.py ARGS: the same as phylospark rf ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("rf")
