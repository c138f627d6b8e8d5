"""Alignments from paths."""

from phylospark.core.alignment import Alignment
from phylospark.core.errors import InputError, choose
from phylospark.engine.storage import PathLike, open_text
from phylospark.formats import alignment_file
from phylospark.formats.residues import TYPES


def read_alignment(
    path: PathLike, *, type: str | None = None, format: str | None = None
) -> Alignment:
    """Read an alignment from a file, a URL or '-'.

    Args:
        type: "dna", "protein" or "standard". By default the file declares it or its content tells.
        format: "fasta", "phylip", "phylip-interleaved", "phylip-sequential", "nexus", "clustal"
            or "stockholm". By default the content tells.
    """
    type = type and choose("sequence type", type, TYPES)
    format = format and choose("alignment format", format, alignment_file.FORMATS)
    return alignment_file.parse(open_text(path), format, type)


def as_alignment(
    source: Alignment | PathLike, *, type: str | None = None, format: str | None = None
) -> Alignment:
    """For functions that take an alignment or its path."""
    if not isinstance(source, Alignment):
        return read_alignment(source, type=type, format=format)
    if type and choose("sequence type", type, TYPES) != source.alphabet.kind:
        raise InputError(
            f"the alignment was read as {source.alphabet.kind}. Read it again with type={type!r}."
        )
    return source
