"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

type FilePath = str | os.PathLike[str]

_MOST_LINKS = 40  # that Linux follows in one path


def require_writable(path: FilePath) -> None:
    """Fail before long work, not after it, if ``path`` cannot be written."""
    if _descriptor(path := Path(path)) is not None:
        return
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    # The mode counts too, since root has access to everything.
    may_be_written = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & may_be_written):
        raise ValueError(f"{path} is read-only. Choose another name, or make it writable.")
    if _is_stream(path):
        return
    folder = path.resolve().parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        raise ValueError(f"The folder {folder} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"The folder {folder} is not writable. Choose another.")


@contextmanager
def atomic_write(
    path: FilePath, mode: str = "wb", encoding: str | None = None, newline: str | None = None
) -> Iterator[IO[Any]]:
    """Open a scratch file that replaces ``path`` once the block has ended without an error.

    A pipe, a device or an open descriptor such as ``/dev/stdout`` is written in place.
    """
    require_writable(path := Path(path))
    if not _is_stream(path):
        with _replacing(path.resolve(), mode, encoding, newline) as stream:
            yield stream
    elif "b" in mode:
        # Writers of archives go back to mend headers, which a stream does not allow.
        with tempfile.TemporaryFile() as scratch:
            yield scratch
            scratch.seek(0)
            with write_in_place(path, mode) as stream:
                shutil.copyfileobj(scratch, stream)
    else:
        with write_in_place(path, mode, encoding, newline) as stream:
            yield stream


@contextmanager
def _replacing(
    target: Path, mode: str, encoding: str | None, newline: str | None
) -> Iterator[IO[Any]]:
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.part")
    try:
        with scratch.open(mode, encoding=encoding, newline=newline) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_in_place(
    path: Path, mode: str, encoding: str | None = None, newline: str | None = None
) -> IO[Any]:
    """Open a file whose readers are to see it grow."""
    if (descriptor := _descriptor(path)) is None:
        return path.open(mode, encoding=encoding, newline=newline)
    # Opening it by name would empty the file that the shell has put behind it.
    sys.stdout.flush()
    return os.fdopen(os.dup(descriptor), mode, encoding=encoding, newline=newline)


def _is_stream(path: Path) -> bool:
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _descriptor(path: Path) -> int | None:
    """The open descriptor that the path names, as ``/dev/stdout`` and ``/dev/fd/3`` do."""
    folders = Path("/dev/fd").resolve(), Path("/proc/self/fd").resolve()
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() in folders and path.exists():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None
