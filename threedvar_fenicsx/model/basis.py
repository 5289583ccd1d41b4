"""An orthonormal basis that grows."""

import numpy as np

from ..core.arrays import Array
from .space import Space


class Basis:
    """Orthonormal vectors of a space, by block Gram–Schmidt with re-orthogonalisation."""

    def __init__(self, space: Space) -> None:
        self._space, self._count = space, 0
        self._store = np.empty((16, space.size))

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        return self._store[: self._count]

    def add(self, vectors: Array, rtol: float) -> Array:
        """Take in all that lies further than ``rtol`` from the span, and give the coordinates."""
        vectors, old = np.array(vectors), self._count
        coordinates = np.zeros((len(vectors), old + len(vectors)))
        floors = rtol * self._space.norms(vectors)
        for _ in range(2):
            coordinates[:, :old] += self._remove(vectors, 0)
        sizes = self._space.norms(vectors)
        for vector, row, size, floor in zip(vectors, coordinates, sizes, floors, strict=True):
            first, before = old, size
            while size > floor and first < self._count:
                row[first : self._count] += self._remove(vector, first)
                last, size = size, self._space.norms(vector)
                if size > last / 2:
                    break
                # After much cancellation, the rest is no longer orthogonal to the old vectors.
                first = 0 if size < before / 100 else old
            if size > floor and self._count < self._space.dimension:
                row[self._count] = size
                self._append(vector / size)
        return coordinates[:, : self._count]

    def _remove(self, vectors: Array, first: int) -> Array:
        shares = self._space.inner(self.rows[first:], vectors).T
        vectors -= shares @ self.rows[first:]
        return shares

    def _append(self, vector: Array) -> None:
        if self._count == len(self._store):
            larger = np.empty((2 * self._count, self._space.size))
            larger[: self._count] = self._store
            self._store = larger
        self._store[self._count] = vector
        self._count += 1
