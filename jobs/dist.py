"""spark-submit jobs/dist.py ARGS: the same as phylospark dist ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("dist")
