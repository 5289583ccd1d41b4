"""A table that is still being written: standard input, a pipe, or a file that grows."""

import io
import os
import select
import sys
import time
from collections.abc import Buffer
from pathlib import Path
from typing import BinaryIO

from ..core.files import FilePath
from .grid import HEAD_CHARACTERS, Notes
from .table_files import MAX_FILE_BYTES, WORKBOOK_SIGNATURE

STANDARD_INPUT = "-"

_POLL_SECONDS = 0.05  # too short to notice, and long enough to cost nothing
_BLOCK_BYTES = 1 << 16


class LiveFile(io.RawIOBase):
    """Bytes that arrive over time.

    At first :meth:`open` gives the whole lines that have been gathered, as often as it takes to
    find the table's layout. After :meth:`go_live` it gives them once more, and all that follows.

    Attributes:
        has_ended: Whether all of the table has been gathered, so that it is not live after all.
    """

    def __init__(self, path: FilePath, notes: Notes) -> None:
        self._notes, self._gathered = notes, bytearray()
        self._is_live = self._is_taken = self.has_ended = False
        self._path = None if str(path) == STANDARD_INPUT else Path(path)
        if self._path:
            self._source: BinaryIO = self._path.open("rb", buffering=0)
        elif sys.stdin is None:
            raise ValueError("It is closed. Give the name of a file.")
        else:
            self._source = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        self._grows = self._path is not None and self._path.is_file()

    def gather(self) -> None:
        """Wait for more of the table, and take all that is there at once."""
        while block := self._next_block():
            self._gathered += block
            is_workbook = self._gathered.startswith(WORKBOOK_SIGNATURE)
            if is_workbook and self._grows:
                raise ValueError("A workbook cannot be followed. Leave out --follow.")
            if len(self._gathered) > MAX_FILE_BYTES:
                raise ValueError("There is no table in all that has arrived. Check its source.")
            if not is_workbook and (len(self._gathered) > HEAD_CHARACTERS or not self._has_more()):
                return
        self.has_ended = True

    def go_live(self) -> None:
        self._is_live = not self.has_ended

    def open(self) -> BinaryIO:
        if not self._is_live:
            return io.BytesIO(self._gathered if self.has_ended else self._whole_lines())
        if self._is_taken:
            raise ValueError("A live table can be read only once. Open it again.")
        self._is_taken = True
        return io.BufferedReader(self)

    def _whole_lines(self) -> bytearray:
        end = max(map(self._gathered.rfind, b"\r\n")) + 1
        if b"\0" in self._gathered[:8]:  # UTF-16, which has two bytes to a character
            end += end % 2
        return self._gathered[:end]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Buffer) -> int:
        self._gathered = self._gathered or bytearray(self._next_block())
        view = memoryview(buffer)
        count = min(len(view), len(self._gathered))
        view[:count] = self._gathered[:count]
        del self._gathered[:count]
        return count

    def close(self) -> None:
        if getattr(self, "_path", None) and hasattr(self, "_source"):
            self._source.close()
        super().close()

    def _has_more(self) -> bool:
        if self._grows:
            return os.fstat(self._source.fileno()).st_size > self._source.tell()
        try:
            return bool(select.select([self._source], [], [], _POLL_SECONDS / 10)[0])
        except OSError:  # Windows can ask that only of sockets
            return False

    def _next_block(self) -> bytes:
        """What comes next, however long that takes; nothing at the end."""
        while not (block := self._source.read(_BLOCK_BYTES)) and self._grows:
            if self._reopen_if_replaced():
                return b"\n"  # so that a line that was cut does not run into the new first one
            time.sleep(_POLL_SECONDS)
        return block

    def _reopen_if_replaced(self) -> bool:
        assert self._path
        try:
            now = self._path.stat()
        except FileNotFoundError:  # between a logger's renaming it and starting the next
            return False
        is_same = os.path.samestat(now, os.fstat(self._source.fileno()))
        if is_same and now.st_size >= self._source.tell():
            return False
        self._source.close()
        self._source = self._path.open("rb", buffering=0)
        self._notes.add("The file was replaced or emptied, and is read from its start again.")
        return True
