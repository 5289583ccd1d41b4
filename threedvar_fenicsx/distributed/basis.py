"""An orthonormal basis that grows."""

import numpy as np

from ..core.arrays import Array
from .space import Space, multiply

_LOST = 1e-3  # a unit vector with no more than this outside the basis was round-off
_SETTLED = 0.7  # one that keeps this much is orthogonal to working precision (Kahan and Parlett)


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
        old, rest = len(self), np.array(vectors)
        duals = multiply(self._space.product, rest)
        floors = rtol * np.sqrt(np.abs(self._space.paired(rest, duals)))
        known = self._remove(rest, duals)
        if old == self._space.dimension:
            return known
        new, duals, mixing = self._orthonormalised(rest, floors)
        while old and len(new):
            # Cancellation has left the new vectors less than orthogonal to the old.
            known += mixing @ self._remove(new, duals)
            new, duals, change = self._orthonormalised(new, np.full(len(new), _LOST))
            mixing = mixing @ change
            if len(new) == len(change) and (change.diagonal() > _SETTLED).all():
                break
        self._append(new)
        return np.hstack([known, mixing])

    def remainder_gram(self, vectors: Array) -> Array:
        """The Gram matrix of what the vectors have outside the span."""
        self._remove(rest := np.array(vectors), multiply(self._space.product, vectors))
        return self._space.inner(rest, rest)

    def _orthonormalised(self, vectors: Array, floors: Array) -> tuple[Array, Array, Array]:
        """In place: orthonormal rows, their images under the product, and the coordinates."""
        space, count = self._space, 0
        duals, coordinates = np.empty_like(vectors), np.zeros((len(vectors), len(vectors)))
        for vector, row, floor in zip(vectors, coordinates, floors, strict=True):
            for _ in range(2 if count else 0):
                row[:count] += (shares := space.dot(duals[:count], vector))
                vector -= shares @ vectors[:count]
            dual = multiply(space.product, vector)
            if (size := abs(float(space.dot(vector, dual))) ** 0.5) > floor:
                vectors[count], duals[count], row[count] = vector / size, dual / size, size
                count += 1
        return vectors[:count], duals[:count], coordinates[:, :count]

    def _remove(self, vectors: Array, duals: Array) -> Array:
        """Subtract the parts in the span, given the vectors' images under the product."""
        return self._subtract(self.rows, vectors, duals)

    def _subtract(self, rows: Array, vectors: Array, duals: Array) -> Array:
        shares = self._space.dot(duals, rows)
        vectors -= shares @ rows
        return shares

    def _append(self, vectors: Array) -> None:
        if (count := self._count + len(vectors)) > len(self._store):
            larger = np.empty((2 * count, self._space.size))
            larger[: self._count] = self.rows
            self._store = larger
        self._store[self._count : count], self._count = vectors, count
