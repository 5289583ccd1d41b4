"""An orthonormal basis that may outgrow the memory."""

import tempfile
from typing import IO

import numpy as np

from ..core.arrays import Array
from .basis import Basis
from .parallel import collectively
from .space import Space

_MOST_IN_MEMORY = 2**28  # bytes on a rank: enough for a usual model of some 50,000 unknowns
_PAGE = 16  # vectors read at once


class ScratchBasis(Basis):
    """A basis that only gives coordinates, and moves to a temporary file when it grows large.

    Each sweep reads the file once and in order, which the system's cache makes cheap where there
    is memory to spare. :attr:`rows` is then empty.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._file: IO[bytes] | None = None
        self._written = 0
        self._most = _MOST_IN_MEMORY // (8 * max(space.comm.allgather(space.size)))
        # Rows take memory only once they are written, and so the store is never copied to grow.
        self._store = np.empty((min(self._most, space.dimension), space.size))

    def __len__(self) -> int:
        return self._written + len(self.rows)

    def _remove(self, vectors: Array, duals: Array) -> Array:
        if self._file is None:
            return super()._remove(vectors, duals)
        shares, page = [], np.empty((_PAGE, self._space.size))
        self._file.seek(0)
        for start in range(0, self._written, _PAGE):
            rows = page[: self._written - start]
            self._file.readinto(rows.reshape(-1).data)  # type: ignore[attr-defined]
            shares.append(self._subtract(rows, vectors, duals))
        return np.hstack(shares)

    def _append(self, vectors: Array) -> None:
        if self._file is None and len(self) + len(vectors) <= self._most:
            super()._append(vectors)
            return
        with collectively(self._space.comm):
            try:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.seek(0, 2)
                for rows in (self.rows, vectors):
                    self._file.write(rows.reshape(-1).data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"The offline phase cannot write its scratch file in {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a disk with room, or use more MPI ranks."
                ) from None
        self._written, self._count = len(self) + len(vectors), 0
        self._store = np.empty((0, self._space.size))

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()
