"""spark-submit jobs/ml.py ARGS: the same as phylospark ml ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("ml")
