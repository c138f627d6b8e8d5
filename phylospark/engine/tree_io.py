"""Whole trees from and to paths."""

import os
import re
from collections.abc import Callable, Sequence

from phylospark.core.errors import InputError, choose, log, some
from phylospark.core.names import NameIndex
from phylospark.core.tree import Tree
from phylospark.engine.outputs import write_output
from phylospark.engine.storage import PathLike, open_text
from phylospark.formats import tree_file, tree_writer

_WRITERS: dict[str, Callable[[Sequence[Tree]], str]] = {
    "newick": tree_writer.newick_file,
    "nexus": tree_writer.nexus_file,
}
_EXTENSIONS = {"nex": "nexus", "nexus": "nexus", "nxs": "nexus"}


def _scan(path: PathLike, format: str | None) -> tree_file.TreeFile:
    text = open_text(path)
    found = tree_file.scan(text, format and choose("tree format", format, tree_file.FORMATS))
    if not len(found):
        raise InputError(f"{text.name}: the file holds no tree.")
    return found


def read_trees(path: PathLike, *, format: str | None = None) -> list[Tree]:
    """Read every tree of a file or URL. The format comes from the content unless it is given."""
    return list(_scan(path, format).trees())


def read_tree(path: PathLike, *, name: str | None = None, format: str | None = None) -> Tree:
    """Read the tree of this name, or else the first, from a file or URL."""
    found = _scan(path, format)
    position = 0 if name is None else NameIndex(found.names).find(name)
    if position < 0:
        known = some(filter(None, found.names)) or "no names"
        raise InputError(f"{found.text.name}: no tree is named {name!r}. Its trees have {known}.")
    if name is None and len(found) > 1:
        log.info(f"{found.text.name} holds {len(found):,} trees; using the first.")
    [tree] = found.trees([position])
    return tree


def write_trees(
    trees: Tree | Sequence[Tree], path: PathLike | None = None, *, format: str | None = None
) -> None:
    """Write trees to a path or URL, or to standard output.

    The extension picks the format unless it is given; Newick is the default.
    """
    if format is None:
        match = re.search(r"\.(\w+?)(\.gz)?$", os.fspath(path or "").lower())
        format = _EXTENSIONS.get(match[1] if match else "", "newick")
    writer = _WRITERS[choose("tree format", format, _WRITERS)]
    write_output(path, writer([trees] if isinstance(trees, Tree) else trees))
