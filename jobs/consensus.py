"""spark-submit jobs/consensus.py ARGS: the same as phylospark consensus ARGS."""

from phylospark.cli import main

if __name__ == "__main__":
    main("consensus")
