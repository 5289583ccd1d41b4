"""A .npz file of plain arrays with JSON metadata, read with no trust in its contents."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..core.files import FilePath, atomic_write

FORMAT = "threedvar-fenicsx"
VERSION = 2
MAX_UNPACKED = 8 * 2**30
MAX_METADATA = 64 * 2**20


def write(path: FilePath, metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the file, or leave what was there."""
    text = json.dumps({"format": FORMAT, "format_version": VERSION, **metadata}).encode()
    if len(text) + sum(array.nbytes for array in arrays.values()) > MAX_UNPACKED:
        raise ValueError(f"The model exceeds {MAX_UNPACKED >> 30} GB. Save it with fields=False.")
    with atomic_write(path) as stream:
        np.savez(stream, metadata=np.frombuffer(text, dtype=np.uint8), **arrays)


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metadata and the arrays of a file of a known version."""
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}. Check the name, or build the model first.")
    foreign = ValueError(f"{path} is not a saved model. Make one with rom.save or threedvar build.")
    with Path(path).open("rb") as stream:
        if stream.read(4) != b"PK\x03\x04":
            raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.filename: member for member in archive.infolist()}
            if (size := sum(member.file_size for member in members.values())) > MAX_UNPACKED:
                raise _RefusalError(
                    f"{path} unpacks to {size >> 30} GB, beyond the limit of {MAX_UNPACKED >> 30} "
                    "GB. Save the model with fields=False."
                )
            head = members.pop("metadata.npy", None)
            if head is None or head.file_size > MAX_METADATA:
                raise _RefusalError(str(foreign))
            metadata = json.loads(_array(archive, head).tobytes())
            if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
                raise _RefusalError(str(foreign))
            if metadata["format_version"] > VERSION:
                raise _RefusalError(
                    f"{path} has format version {metadata['format_version']}, newer than the "
                    f"{VERSION} that this installation reads. Upgrade threedvar-fenicsx."
                )
            return metadata, {
                n.removesuffix(".npy"): _array(archive, m) for n, m in members.items()
            }
    except _RefusalError as refusal:
        raise ValueError(str(refusal)) from None
    except MemoryError:
        raise
    except Exception as error:  # each decompressor, and NumPy's parser, has errors of its own
        raise damaged(path, error) from None


#: What the reading of contents that are not as documented can raise.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, ArithmeticError)


def damaged(path: FilePath, error: Exception) -> ValueError:
    """The refusal of a file that cannot be understood."""
    detail = f"no entry {error}" if isinstance(error, KeyError) else str(error)
    return ValueError(f"{path} is truncated or damaged ({detail[:120]}). Copy or build it again.")


class _RefusalError(Exception):
    """A file that is whole, but not for this reader."""


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as stream:
        major, _ = npy.read_magic(stream)
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        # Checked first, since NumPy allocates whatever a header claims.
        if (
            dtype.kind not in "fiu"
            or stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size
        ):
            raise ValueError(f"{member.filename} is not a whole array of numbers")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
