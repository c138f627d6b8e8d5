"""spark-submit jobs/summarize.py ARGS: the same as phylospark summarize ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("summarize")
