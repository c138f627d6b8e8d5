"""spark-submit jobs/score.py ARGS: the same as phylospark score ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("score")
