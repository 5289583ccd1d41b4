"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

type FilePath = str | os.PathLike[str]


def require_writable(path: FilePath) -> None:
    """Fail before long work, not after it, if ``path`` cannot be written."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist. Create it first.")
    if not target.is_char_device() and not os.access(target.parent, os.W_OK):
        raise ValueError(f"The folder {target.parent} is not writable. Choose another.")


@contextmanager
def atomic_write(path: FilePath, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a scratch file that replaces ``path`` once the block has ended without an error."""
    require_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device must be written to, never replaced.
        with Path(path).open(mode, **options) as stream:
            yield stream
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with scratch.open(mode, **options) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
