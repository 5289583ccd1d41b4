"""How coordinates in a reduced basis become something to look at."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..core.arrays import Array, Indices


class Drawing(NamedTuple):
    """A finite-element space, as far as it takes to draw its functions.

    Attributes:
        points: The nodes at which functions are drawn.
        cells: The nodes of each cell, in VTK's order.
        cell_type: VTK's number for the cell.
        entries: For each cell, its entries in a function's vector.
        shape: The value of each of those basis functions, per node and component.
    """

    points: Array
    cells: Indices
    cell_type: int
    entries: Indices
    shape: Array

    def at_points(self, vector: Array) -> Array:
        """A function's values, with one row per point."""
        values = np.zeros((len(self.points), self.shape.shape[-1]))
        values[self.cells] = np.tensordot(vector[self.entries], self.shape, 1)
        return values


@dataclass(frozen=True, eq=False)
class Field:
    """A reduced basis held whole by this process.

    Attributes:
        basis: One row per basis function: a finite-element vector, or without a ``drawing`` the
            coefficients of the correction's expressions.
        offsets: One row per term of the Dirichlet lifting.
    """

    is_plain: ClassVar[bool] = True  # whether users get arrays, not Functions
    basis: Array
    offsets: Array
    drawing: Drawing | None = None

    def wrap(self, vector: Array, name: str) -> Any:
        """A vector as users see it."""
        return vector

    def own(self, vectors: Array) -> Self:
        """The field with other rows in place of its basis."""
        return replace(self, basis=vectors, offsets=vectors[:0])

    def gathered(self) -> "Field | None":
        """All of the field, for the one process that writes files."""
        return self

    def once(self, action: Callable[[], None]) -> None:
        """Run ``action`` on the process that writes files."""
        action()

    def is_saved_by_default(self) -> bool:
        """Whether the field can be drawn, and is small enough to go into every file."""
        return True
