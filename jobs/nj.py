"""spark-submit jobs/nj.py ARGS: the same as phylospark nj ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("nj")
