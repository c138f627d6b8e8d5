"""Phylogenetics on Apache Spark.

The names in `__all__` are the public API; every submodule is internal. A function that does
parallel work takes `spark=`: your SparkSession, or None to run on threads in this process.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from phylospark.core.version import VERSION as __version__

if TYPE_CHECKING:
    from phylospark.core.errors import InputError as InputError
    from phylospark.core.errors import PhylosparkError as PhylosparkError
    from phylospark.core.tree import Tree as Tree
    from phylospark.engine.matrix_output import Matrix as Matrix
    from phylospark.engine.tree_io import read_tree as read_tree
    from phylospark.engine.tree_io import read_trees as read_trees
    from phylospark.engine.tree_io import write_trees as write_trees
    from phylospark.formats.tree_writer import to_newick as to_newick
    from phylospark.rf.api import SplitTable as SplitTable
    from phylospark.rf.api import rf_matrix as rf_matrix
    from phylospark.rf.api import save_splits as save_splits

# Imported on first use, so that --help and Spark workers load only what they need.
_HOMES = {
    "InputError": "core.errors",
    "PhylosparkError": "core.errors",
    "Tree": "core.tree",
    "Matrix": "engine.matrix_output",
    "read_tree": "engine.tree_io",
    "read_trees": "engine.tree_io",
    "write_trees": "engine.tree_io",
    "to_newick": "formats.tree_writer",
    "SplitTable": "rf.api",
    "rf_matrix": "rf.api",
    "save_splits": "rf.api",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'phylospark' has no attribute {name!r}")
    return getattr(import_module(f"phylospark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
