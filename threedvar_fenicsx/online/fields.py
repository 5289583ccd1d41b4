"""How coordinates in a reduced basis become something to look at."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..core.arrays import Array, Function, Indices

#: Functions by name, each with a row per point of a drawing and a column per component.
type PointData = Mapping[str, Array]


class CellMaps(NamedTuple):
    """How each cell's basis differs from the reference cell's, as on H(curl) and H(div) elements.

    Attributes:
        turns: For each orientation that occurs, the basis in terms of the reference basis.
        orientations: Which of them each cell has.
        piola: For each cell and node, the matrix from a reference value (a row) to the real one.
            One node stands for all where the cells are affine.
    """

    turns: Array
    orientations: Indices
    piola: Array


class Drawing(NamedTuple):
    """A finite-element space, as far as it takes to draw its functions.

    Attributes:
        points: The nodes at which functions are drawn.
        cells: The nodes of each cell, in VTK's order.
        cell_type: VTK's number for the cell.
        entries: For each cell, its entries in a function's vector.
        shape: The value of each of those basis functions on the reference cell, per node and
            component.
        maps: None if every cell has those values.
        parts: For a mixed space, each part's name and number of components.
    """

    points: Array
    cells: Indices
    cell_type: int
    entries: Indices
    shape: Array
    maps: CellMaps | None = None
    parts: tuple[tuple[str, int], ...] = ()

    def at_points(self, vector: Array) -> Array:
        """A function's values, with one row per point."""
        on_cells = self.on_cells(vector[self.entries])
        values = np.zeros((len(self.points), on_cells.shape[-1]))
        values[self.cells] = on_cells
        return values

    def on_cells(self, weights: Array, cells: Indices | slice = slice(None)) -> Array:
        """Values by cell, node and component, for a row of weights of each cell's basis."""
        if self.maps is None:
            return np.tensordot(weights, self.shape, 1)
        turned, orientations = np.empty_like(weights), self.maps.orientations[cells]
        for orientation in np.unique(orientations):
            is_such = orientations == orientation
            turned[is_such] = weights[is_such] @ self.maps.turns[orientation]
        reference = np.tensordot(turned, self.shape, 1)
        return (reference[:, :, None] @ self.maps.piola[cells])[:, :, 0]

    def split(self, values: Array) -> dict[str, Array]:
        """The columns of each part of a mixed space."""
        ends = np.cumsum([width for _, width in self.parts], dtype=int)
        return dict(zip(dict(self.parts), np.hsplit(values, ends), strict=False))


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

    def wrap(self, vector: Array, name: str) -> Array | Function:
        """A vector as users see it."""
        return vector

    def own(self, vectors: Array) -> Self:
        """The field with other rows in place of its basis."""
        return replace(self, basis=vectors)

    def at_points(self, rows: Array) -> Array:
        """Each row's values at this process's points, by point and component."""
        assert self.drawing is not None
        return np.array([self.drawing.at_points(row) for row in rows])

    def as_offsets(self, function: Function) -> Array | None:
        """The coefficients of the offsets that give a Function, if it is a multiple of one."""
        return None

    def gathered(self) -> "Field | None":
        """All of the field, for the one process that writes files."""
        return self

    def gathered_values(self, values: PointData) -> tuple[Drawing, PointData] | None:
        """The whole drawing and the values at all its points, for that process."""
        assert self.drawing is not None
        return self.drawing, values

    def once(self, action: Callable[[], None]) -> None:
        """Run ``action`` on the process that writes files."""
        action()

    def is_saved_by_default(self) -> bool:
        """Whether the field is small enough to go into every file."""
        return True


@dataclass(frozen=True, eq=False)
class Modes:
    """The expressions that span a correction, drawn where they act.

    Attributes:
        field: A row of nodal values for each, if this process holds them.
    """

    is_plain: ClassVar[bool] = True
    field: Field | None = None

    def gathered(self) -> Field | None:
        """The field, for the one process that writes files."""
        return self.field
