"""Sensors as functionals on Y."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array, first_dependent
from ..distributed.parallel import total
from ..model.sensors import Sensors
from .discretisation import Discretisation

_BLOCK = 32  # Riesz representatives held at once


class Functionals:
    """The matrix G, on the free entries.

    Attributes:
        blind: Which sensors read the same on every state, as on the Dirichlet boundary.
    """

    def __init__(self, problem: Discretisation, sensors: Sensors) -> None:
        if not isinstance(sensors, Sensors):
            raise ValueError(
                f"Expected sensors, such as PointSensors, not {type(sensors).__name__}."
            )
        if sensors.function_space != problem.Y.function_space:
            raise ValueError("The sensors are on another function space than the model's state.")
        self.sensors, self._problem = sensors, problem
        rows = sensors.rows
        sizes = sparse.csr_array((np.abs(rows.data), rows.indices, rows.indptr), shape=rows.shape)
        free = problem.Y.masked(np.ones(problem.Y.size))
        on_free, on_all = total(problem.comm, [sizes @ free, sizes @ np.ones_like(free)])
        self.blind = on_free <= 1e-9 * on_all

    def read(self, vectors: Array) -> Array:
        """G times a vector of Y, or times each row."""
        return self.sensors.read_vectors(vectors)

    def spread(self, weights: Array) -> Array:
        """Gᵀ times the weights: a combination of the sensors as one functional."""
        return self._problem.Y.masked(self.sensors.rows.T @ weights)

    def rows(self, which: slice | list[int] = slice(None)) -> Array:
        """Some of the sensors as dense functionals."""
        return self._problem.Y.masked(self.sensors.rows[which].toarray())


class Observation(Functionals):
    """Sensors that are checked to be independent.

    Attributes:
        gram: G X⁻¹ Gᵀ.
        offsets: What the sensors read on the Dirichlet lifting.
    """

    def __init__(self, problem: Discretisation, sensors: Sensors) -> None:
        super().__init__(problem, sensors)
        if self.blind.any():
            raise ValueError(
                f"Sensor {sensors.names[self.blind.argmax()]} reads the same on every state: it "
                "is on the Dirichlet boundary, or its form is zero. Move or remove it."
            )
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(sensors), _BLOCK)]
        gram = np.vstack([self.read(problem.riesz.solve(self.rows(block))) for block in blocks])
        self.gram = (gram + gram.T) / 2
        if (index := first_dependent(self.gram, 1e-5)) is not None:
            raise ValueError(
                f"Sensor {sensors.names[index]} is linearly dependent on those before it: a "
                "duplicate, or one too many in a cell. Remove it, or refine the mesh."
            )
        self.offsets = self.read(problem.lift)
