"""Sessions, stages, storage, checkpoints and progress. Only this package imports pyspark."""
