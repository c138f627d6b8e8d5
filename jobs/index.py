"""spark-submit jobs/index.py ARGS: the same as phylospark index ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("index")
