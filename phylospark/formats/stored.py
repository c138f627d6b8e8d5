"""Building blocks of our stored formats: a versioned JSON header, and checksummed arrays."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from phylospark.core.arrays import Array
from phylospark.core.errors import InputError


def dump_header(kind: str, version: int, fields: Mapping[str, Any]) -> bytes:
    header = {"format": f"phylospark {kind}", "version": version, **fields}
    return json.dumps(header, indent=1, ensure_ascii=False).encode() + b"\n"


def load_header(data: bytes, name: str, kind: str, version: int) -> dict[str, Any]:
    """The fields of a header of this kind, whose version is `version` or older."""
    with refusing_damage(name, kind):
        header: dict[str, Any] = json.loads(data)
        if header["format"] != f"phylospark {kind}":
            raise InputError(f"{name}: expected a {kind}, but this is a {header['format']}.")
        if header["version"] > version:
            raise InputError(
                f"{name}: this {kind} has format version {header['version']}, and this release "
                f"reads up to version {version}. Upgrade phylospark."
            )
    return header


def dump_arrays(arrays: Mapping[str, Array]) -> bytes:
    """An .npz file with the same bytes each time. Floats hardly compress, so they are stored."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            method = zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), method, 1)
    return out.getvalue()


def load_arrays(data: bytes) -> dict[str, Array]:
    """The arrays of an .npz file. Call it under `refusing_damage`."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


@contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in decoding a stored file into one error that names it."""
    damage = (ValueError, LookupError, TypeError, EOFError, RuntimeError, FileNotFoundError)
    try:
        yield
    except InputError:
        raise
    except (*damage, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name}: this {kind} is damaged ({error}). Restore it from a copy, or make it again."
        ) from error
