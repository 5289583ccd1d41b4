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
        old = self._count
        coordinates = self._sweep(np.array(vectors), rtol * self._space.norms(vectors))
        while self._count > old:
            # Cancellation has left the new vectors less than orthogonal to the old.
            new, self._count = self.rows[old:].copy(), old
            change = self._sweep(new, np.full(len(new), 1e-3))
            known, coordinates = coordinates[:, :old], coordinates[:, old:] @ change
            coordinates[:, :old] += known
            if change.shape[1] == old + len(new) and (change[:, old:].diagonal() > 0.7).all():
                break
        return coordinates

    def remainder_gram(self, vectors: Array) -> Array:
        """The Gram matrix of what the vectors have outside the span."""
        self._remove(rest := np.array(vectors), 0)
        return self._space.inner(rest, rest)

    def _sweep(self, vectors: Array, floors: Array) -> Array:
        """Orthogonalise once against the basis, all at once, and then among themselves."""
        old = self._count
        coordinates = np.zeros((len(vectors), old + len(vectors)))
        coordinates[:, :old] = self._remove(vectors, 0)
        for vector, row, floor in zip(vectors, coordinates, floors, strict=True):
            for _ in range(2 if self._count > old else 0):
                row[old : self._count] += self._remove(vector, old)
            if (size := self._space.norms(vector)) > floor:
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
