"""spark-submit jobs/mp.py ARGS: the same as phylospark mp ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("mp")
