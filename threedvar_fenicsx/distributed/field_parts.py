"""The physical fields that a state consists of, such as a velocity and a pressure."""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..core.arrays import Array
from .space import Space, scaled


class FieldParts:
    """The parts of a mixed element, or else the components of a vector, or else the whole.

    Attributes:
        spaces: The subspace of each field.
        masks: For each field, a row that is 1 on its owned entries and 0 elsewhere.
    """

    def __init__(self, space: Space) -> None:
        V, self._space = space.function_space, space
        assert V is not None
        if V.ufl_element().is_mixed:
            self.spaces = _unmixed(V)
        elif len(V.value_shape) == 1 and V.num_sub_spaces:
            self.spaces = [V.sub(index) for index in range(V.num_sub_spaces)]
        else:
            self.spaces = [V]
        self.masks = np.ones((len(self.spaces), space.size))
        for mask, part in zip(self.masks, self.spaces if len(self) > 1 else (), strict=False):
            marks = space.function(0 * mask, "marks").x
            marks.array[part.dofmap.list] = 1
            marks.scatter_reverse(la.InsertMode.add)  # an entry's owner may have none of its cells
            mask[:] = marks.array[: space.size] > 0

    def __len__(self) -> int:
        return len(self.spaces)

    def spread(self, values: Array) -> Array:
        """A number for each field, on each of its entries."""
        return values @ self.masks

    def sums(self, values: Array) -> Array:
        """The sum of a vector's entries in each field."""
        return self._space.dot(self.masks, values)

    def diagonal_blocks(self, matrix: PETSc.Mat, weights: Array) -> PETSc.Mat:
        """A new matrix without the couplings between fields, and with each field's block scaled."""
        result = matrix.duplicate()
        for mask, weight in zip(self.masks, weights, strict=True):
            block = scaled(matrix, weight * mask, mask)
            result.axpy(1.0, block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            block.destroy()
        return result


def _unmixed(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        return [V]
    return [part for index in range(V.num_sub_spaces) for part in _unmixed(V.sub(index))]
